"""The CP (CANDECOMP/PARAFAC) model: B is a sum of outer products, which for a matrix is ``U V'``.

``B[i, j, ...] = sum_r U[i, r] V[j, r] ...``. Zhou, Li and Zhu (2013),
https://doi.org/10.1080/01621459.2013.776499.
"""

from __future__ import annotations

import math
import string
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr.models.base import Factors, Model, contract

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Scalar

_POWER_STEPS = 30


def reduce_to(array: Array, keep: tuple[int, ...], factors: Factors) -> Array:
    """Contract ``array`` (components, *modes) with the factor of each mode that is not kept."""
    modes = string.ascii_lowercase[: len(factors)]
    others = [m for m in range(len(factors)) if m not in keep]
    inputs = ",".join([f"C{modes}", *(f"{modes[m]}C" for m in others)])
    output = "".join(modes[m] for m in keep) + "C"
    return jnp.einsum(f"{inputs}->{output}", array, *(factors[m] for m in others))


def fixed_random_array(shape: tuple[int, ...], like: Array) -> Array:
    """Normal draws from a fixed seed, with columns of about unit norm, in the dtype of ``like``.

    The leading columns do not depend on how many follow, so a fit does not depend on ``max_rank``.
    """
    draws = np.random.default_rng(shape[0]).normal(size=shape[::-1]).T
    return jnp.asarray(draws / math.sqrt(shape[0]), like.dtype)


@dataclass(frozen=True)
class CP(Model):
    """One CP tensor for each of ``n_outputs`` linear predictors."""

    sum_of_terms: ClassVar[bool] = True

    def coef(self, factors: Factors) -> Float[Array, "outputs *modes"]:
        """The coefficient, of shape (outputs, *modes)."""
        modes = string.ascii_lowercase[: len(factors)]
        split = [factor.reshape(len(factor), self.n_outputs, -1) for factor in factors]
        return jnp.einsum(",".join(f"{m}KR" for m in modes) + f"->K{modes}", *split)

    def design(
        self, X: Float[Array, "*modes n"], factors: Factors, mode: int
    ) -> Float[Array, "size components n"]:
        """The design (size, components, n) of one factor with the rest held fixed: one pass over X."""
        others = [m for m in range(len(factors)) if m != mode]
        width = factors[mode].shape[1]
        if not others:
            return jnp.broadcast_to(X[:, None], (len(X), width, X.shape[-1]))
        first = max(others, key=lambda m: X.shape[m])
        partial = jnp.moveaxis(contract(X, factors[first], first), first, -2)
        left = [m for m in range(len(factors)) if m != first]
        for axis in reversed(range(len(left))):
            if left[axis] != mode:
                weights = jnp.expand_dims(
                    factors[left[axis]], [*range(1, partial.ndim - axis - 2), -1]
                )
                partial = (partial * weights).sum(axis)
        return partial

    def coupling(self, score: Float[Array, "outputs *modes"], factors: Factors) -> Array:
        """The Hessian of ``<score, coef>``. Only entries of one component and two modes interact."""
        width = factors[0].shape[1]
        per_component = jnp.repeat(score, width // self.n_outputs, axis=0)
        blocks = [[jnp.zeros((a.size, b.size), score.dtype) for b in factors] for a in factors]
        same_component = jnp.eye(width, dtype=score.dtype)[:, None]
        for b in range(len(factors)):
            for a in range(b):
                pairs = reduce_to(per_component, (a, b), factors)
                block = pairs.transpose(0, 2, 1)[..., None] * same_component
                blocks[a][b] = block.reshape(factors[a].size, factors[b].size)
                blocks[b][a] = blocks[a][b].T
        return jnp.block(blocks)

    def leverage(self, factors: Factors, mode: int) -> Scalar:
        """The mean squared change of the coefficient for a unit step in one entry of a factor."""
        others = [jnp.square(f).sum(0) for m, f in enumerate(factors) if m != mode]
        return jnp.mean(math.prod(others, start=jnp.ones((), factors[0].dtype)))

    def imbalance(self, factors: Factors) -> Array:
        """``U'U - V'V`` for each output. A tensor's components can only trade their own lengths."""
        split = [factor.reshape(len(factor), self.n_outputs, -1) for factor in factors]
        if len(factors) == 2:
            U, V = (jnp.einsum("jkr,jks->krs", factor, factor) for factor in split)
            return U - V
        squares = jnp.stack([jnp.square(factor).sum(0) for factor in split])
        return 2**0.5 * (squares - squares.mean(0))

    def free(
        self, live: Bool[Array, "*modes"], outputs: Array, rank: Array, capacity: Any
    ) -> Factors:
        """Which entries may be nonzero: components in use, in rows with a cell that varies."""
        components = (outputs[:, None] & (jnp.arange(capacity) < rank)).ravel()
        return tuple((share > 0)[:, None] & components for share in self.mode_means(live))

    def factorize(self, coef: Float[Array, "outputs *modes"], rank: int) -> Factors:
        """Balanced factors of the leading ``rank`` terms of ``coef`` (outputs, *modes).

        Power iteration with deflation: the truncated SVD of a matrix, and a greedy CP
        approximation of a tensor.
        """
        tiny = jnp.finfo(coef.dtype).tiny
        shape = coef.shape[1:]

        def refine(_: int, state: tuple[Factors, Array, Array]) -> tuple[Factors, Array, Array]:
            vectors, size, rest = state
            for m in range(len(shape)):
                vector = reduce_to(rest, (m,), vectors)
                size = jnp.linalg.norm(vector, axis=0)
                vectors = (*vectors[:m], vector / (size + tiny), *vectors[m + 1 :])
            return vectors, size, rest

        def peel(rest: Array, _: None) -> tuple[Array, Factors]:
            guess = tuple(fixed_random_array((d, self.n_outputs), coef) for d in shape)
            start = (guess, jnp.zeros(self.n_outputs, coef.dtype), rest)
            vectors, size, _ = lax.fori_loop(0, _POWER_STEPS, refine, start)
            term = tuple(vector * size ** (1 / len(shape)) for vector in vectors)
            return rest - self.coef(term), term

        _, terms = lax.scan(peel, coef, length=rank)
        return tuple(jnp.moveaxis(term, 0, -1).reshape(term.shape[1], -1) for term in terms)

    def width(self, shape: tuple[int, ...], rank: int) -> int:
        """How many columns each of the reported factors needs for one output."""
        return rank

    def n_parameters(self, sizes: Array, rank: Array) -> Array:
        """Free parameters of one output on a support: ``r (p + q - r)`` for a matrix."""
        rank = jnp.minimum(rank, sizes.prod() // sizes.max().clip(1))
        if len(sizes) == 2:
            return rank * (sizes.sum() - rank)
        return jnp.minimum(rank * (sizes.sum() - len(sizes) + 1), sizes.prod())


def max_rank_of(shape: tuple[int, ...]) -> int:
    """The rank that suffices for any array of this shape: ``min(s, t)`` for a matrix."""
    return math.prod(shape) // max(*shape, 1)


def symmetrised_factors(factors: tuple[Any, ...], xp: Any = jnp) -> tuple[Any, ...]:
    """The factors of ``(U V' + V U') / 2``, from (..., size, components). Each component becomes two."""
    U, V, *rest = factors
    pairs = [(U / 2, V / 2), (V, U), *((factor, factor) for factor in rest)]
    return tuple(xp.stack(pair, -1).reshape(*pair[0].shape[:-1], 2 * U.shape[-1]) for pair in pairs)


def unsymmetrised_factors(factors: tuple[Any, ...]) -> tuple[Any, ...]:
    """The inverse of :func:`symmetrised_factors`: U and V from those of ``(U V' + V U') / 2``."""
    first, *others = (factor[..., ::2] for factor in factors)
    return 2 * first, *others
