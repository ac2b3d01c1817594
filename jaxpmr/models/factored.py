"""A coefficient in CP form: a sum of outer products, of which ``U V'`` is the two-mode case.

Inside the engine the samples are the *last* axis of X, so that every contraction is a plain or
batched matrix product and none transposes X. A factor is ``(size, components)``. With K classes
the components are K runs of ``rank`` columns, side by side.
"""

import math
import string
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr.models.linalg import solve_positive

Factors = tuple[Array, ...]

_POWER_STEPS = 30


def reduce_to(array: Array, keep: tuple[int, ...], factors: Factors) -> Array:
    """Contract ``array`` (components, *modes) with the factor of each mode that is not kept."""
    modes = string.ascii_lowercase[: len(factors)]
    others = [m for m in range(len(factors)) if m not in keep]
    inputs = ",".join([f"C{modes}", *(f"{modes[m]}C" for m in others)])
    output = "".join(modes[m] for m in keep) + "C"
    return jnp.einsum(f"{inputs}->{output}", array, *(factors[m] for m in others))


def generic_direction(shape: tuple[int, ...], like: Array) -> Array:
    """A fixed array in general position, whose leading columns do not depend on how many follow."""
    draws = np.random.default_rng(shape[0]).normal(size=shape[::-1]).T
    return jnp.asarray(draws / math.sqrt(shape[0]), like.dtype)


@dataclass(frozen=True)
class Factored:
    """One CP tensor for each of ``n_outputs`` linear predictors."""

    n_outputs: int = 1

    def coef(self, factors: Factors) -> Array:
        """The coefficient, of shape (outputs, *modes)."""
        modes = string.ascii_lowercase[: len(factors)]
        split = [factor.reshape(len(factor), self.n_outputs, -1) for factor in factors]
        return jnp.einsum(",".join(f"{m}KR" for m in modes) + f"->K{modes}", *split)

    def as_cp(self, factors: Factors) -> Factors:
        """One factor for each mode of the coefficient."""
        return factors

    def design(self, X: Array, factors: Factors, mode: int) -> Array:
        """The design (size, components, n) of one factor with the rest held fixed: one pass over X."""
        others = [m for m in range(len(factors)) if m != mode]
        width = factors[mode].shape[1]
        if not others:
            return jnp.broadcast_to(X[:, None], (len(X), width, X.shape[-1]))
        first = max(others, key=lambda m: X.shape[m])
        lead = tuple(range(first))
        # Folding this transpose into the product would pick a much slower CPU kernel.
        transposed = lax.optimization_barrier(factors[first].T)
        stacked = jnp.broadcast_to(transposed, (*X.shape[:first], width, X.shape[first]))
        partial = lax.dot_general(stacked, X, (((first + 1,), (first,)), (lead, lead)))
        partial = jnp.moveaxis(partial, first, -2)  # (*other modes, components, n)
        left = [m for m in range(len(factors)) if m != first]
        for axis in reversed(range(len(left))):
            if left[axis] != mode:
                weights = jnp.expand_dims(
                    factors[left[axis]], [*range(1, partial.ndim - axis - 2), -1]
                )
                partial = (partial * weights).sum(axis)
        return partial

    def coupling(self, slope: Array, factors: Factors, a: int, b: int) -> Array:
        """Second derivatives (size a, size b, components) of ``<slope, coef>`` between two modes."""
        per_component = jnp.repeat(slope, factors[0].shape[1] // self.n_outputs, axis=0)
        return reduce_to(per_component, (a, b), factors)

    def leverage(self, factors: Factors, mode: int, unit: Array) -> Array:
        """The mean squared change of the coefficient for a unit step in one entry of a factor."""
        others = [jnp.square(f).sum(0) for m, f in enumerate(factors) if m != mode]
        floor = 1e-4 * unit ** (2 * len(others) / len(factors))
        return jnp.mean(math.prod(others, start=jnp.ones_like(unit))) + floor

    def mode_means(self, cells: Array) -> Factors:
        """Average a quantity given for each cell over all but one mode, for each mode."""
        axes = range(cells.ndim)
        return tuple(cells.mean([other for other in axes if other != m]) for m in axes)

    def free(self, live: Array, components: Array) -> Factors:
        """Which entries may be nonzero: components in use, in rows with a cell that varies."""
        return tuple((share > 0)[:, None] & components for share in self.mode_means(live))

    def factorize(self, coef: Array, rank: int) -> Factors:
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
            guess = tuple(generic_direction((d, self.n_outputs), coef) for d in shape)
            start = (guess, jnp.zeros(self.n_outputs, coef.dtype), rest)
            vectors, size, _ = lax.fori_loop(0, _POWER_STEPS, refine, start)
            term = tuple(vector * size ** (1 / len(shape)) for vector in vectors)
            return rest - self.coef(term), term

        _, terms = lax.scan(peel, coef, length=rank)
        return tuple(jnp.moveaxis(term, 0, -1).reshape(term.shape[1], -1) for term in terms)

    def balance(self, factors: Factors) -> Factors:
        """The same coefficient from factors with a smaller sum of squares."""
        tiny = 1e4 * jnp.finfo(factors[0].dtype).eps * (1e-30 + jnp.square(factors[0]).sum())
        if len(factors) != 2:
            norms = jnp.sqrt(jnp.stack([jnp.square(f).sum(0) for f in factors]) + tiny)
            level = jnp.exp(jnp.log(norms).mean(0))
            return tuple(f * level / norm for f, norm in zip(factors, norms, strict=True))
        # Newton's step toward U'U = V'V is a symmetric change of basis, from a Lyapunov equation.
        U, V = factors
        same_output = np.kron(np.eye(self.n_outputs), np.ones((U.shape[1] // self.n_outputs,) * 2))
        in_use = U.any(0) | V.any(0)
        mask = same_output * (in_use & in_use[:, None])
        left, right = (U.T @ U) * mask, (V.T @ V) * mask
        values, vectors = jnp.linalg.eigh(left + right)
        shift = vectors.T @ (right - left) @ vectors / (values + values[:, None] + tiny)
        change = np.eye(len(mask)) + (vectors @ shift @ vectors.T) * mask
        return U @ change, solve_positive(change, V.T).T

    def width(self, shape: tuple[int, ...], rank: int) -> int:
        """How many columns each of :meth:`as_cp`'s factors needs for one output."""
        return rank

    def n_parameters(self, sizes: tuple[int, ...], rank: int) -> int:
        """Free parameters of one output on a support: ``r (p + q - r)`` for a matrix."""
        if min(sizes) == 0:
            return 0
        rank = min(rank, max_rank_of(sizes))
        if len(sizes) == 2:
            return rank * (sum(sizes) - rank)
        return min(rank * (sum(sizes) - len(sizes) + 1), math.prod(sizes))


def max_rank_of(shape: tuple[int, ...]) -> int:
    """The rank that suffices for any array of this shape: ``min(s, t)`` for a matrix."""
    return math.prod(shape) // max(*shape, 1)
