"""A coefficient in Tucker form: a small core, multiplied along each mode by that mode's factor.

The core is the last factor, flattened to ``(product of the ranks, outputs)``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr._internal.linalg import thin_svd
from jaxpmr.models.base import Factors, Model, contract
from jaxpmr.models.cp import CP

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Scalar

_BALANCING_SWEEPS = 10


def _along(array: Array, matrix: Array, axis: int) -> Array:
    """Multiply one axis of ``array`` by ``matrix`` (new size, old size)."""
    return jnp.moveaxis(jnp.tensordot(matrix, array, (1, axis)), 0, axis)


def _unfolded(array: Array, axis: int) -> Array:
    return jnp.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)


@dataclass(frozen=True)
class Tucker(Model):
    """One Tucker tensor for each of ``n_outputs`` linear predictors."""

    ranks: tuple[int, ...] = ()

    def _split(self, factors: Factors) -> tuple[list[Array], Array]:
        """Each output's factors and core, along a first axis."""
        sides = [f.reshape(len(f), self.n_outputs, -1).swapaxes(0, 1) for f in factors[:-1]]
        return sides, factors[-1].T.reshape(self.n_outputs, *self.ranks)

    def _joined(self, sides: list[Array], cores: Array) -> Factors:
        factors = (side.swapaxes(0, 1).reshape(side.shape[1], -1) for side in sides)
        return *factors, cores.reshape(self.n_outputs, -1).T

    def coef(self, factors: Factors) -> Float[Array, "outputs *modes"]:
        def expand(sides: list[Array], core: Array) -> Array:
            for m, side in enumerate(sides):
                core = _along(core, side, m)
            return core

        return jax.vmap(expand)(*self._split(factors))

    def design(
        self, X: Float[Array, "*modes n"], factors: Factors, mode: int
    ) -> Float[Array, "size components n"]:
        def of_one(sides: list[Array], core: Array) -> Array:
            partial = X
            for m, side in enumerate(sides):
                if m != mode:
                    partial = contract(partial, side, m)
            if mode == len(sides):
                return partial.reshape(-1, 1, X.shape[-1])
            partial = jnp.moveaxis(partial, mode, 0).reshape(X.shape[mode], -1, X.shape[-1])
            return contract(partial, _unfolded(core, mode).T, 1)

        sides, cores = self._split(factors)
        designs = [of_one([side[k] for side in sides], core) for k, core in enumerate(cores)]
        return jnp.concatenate(designs, axis=1)

    def free(
        self, live: Bool[Array, "*modes"], outputs: Array, rank: Array, capacity: Any
    ) -> Factors:
        used = [jnp.arange(size) < rank[m] for m, size in enumerate(self.ranks)]
        rows = Model.mode_means(self, live)
        sides = [
            (share > 0)[:, None] & (outputs[:, None] & columns).ravel()
            for share, columns in zip(rows, used, strict=True)
        ]
        core = jnp.stack(jnp.meshgrid(*used, indexing="ij")).all(0)
        return *sides, core.reshape(-1, 1) & outputs

    def factorize(self, coef: Float[Array, "outputs *modes"], rank: int) -> Factors:
        """The truncated higher-order SVD, with each column as long as its slice of the core."""

        def of_one(core: Array) -> tuple[list[Array], Array]:
            sides = []
            for m, width in enumerate(self.ranks):
                side = thin_svd(_unfolded(core, m))[0][:, :width]
                sides.append(side * jnp.where(side.sum(0) < 0, -1, 1))  # suits a lower bound of 0
                core = _along(core, sides[m].T, m)
            return lax.fori_loop(0, _BALANCING_SWEEPS, balance, (sides, core))

        def balance(_: int, state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            sides, core = list(state[0]), state[1]
            for m, side in enumerate(sides):
                slices, columns = jnp.square(_unfolded(core, m)).sum(1), jnp.square(side).sum(0)
                change = jnp.where(slices > 0, slices / columns, 1) ** 0.25
                sides[m], core = side * change, _along(core, jnp.diag(1 / change), m)
            return sides, core

        return self._joined(*lax.map(of_one, coef))

    def leading_term(self, coef: Float[Array, "outputs *modes"]) -> Factors:
        vectors = CP(self.n_outputs).factorize(coef, 1)
        sides = [
            v.T[:, :, None] * (jnp.arange(width) == 0)
            for v, width in zip(vectors, self.ranks, strict=True)
        ]
        corner = jnp.zeros((self.n_outputs, math.prod(self.ranks)), coef.dtype).at[:, 0].set(1)
        return self._joined(sides, corner)

    def leverage(self, factors: Factors, mode: int) -> Scalar:
        sides, cores = self._split(factors)
        squares = jnp.square(cores) if mode < len(sides) else jnp.ones_like(cores)
        for m, side in enumerate(sides):
            if m != mode:
                shape = [-1 if axis == m else 1 for axis in range(len(sides))]
                squares *= jnp.square(side).sum(1).reshape(self.n_outputs, *shape)
        entries = self.ranks[mode] if mode < len(sides) else cores[0].size
        return squares.sum() / (entries * self.n_outputs)

    def imbalance(self, factors: Factors) -> Array:
        """For each mode, its factor's Gram matrix less that of the core unfolded along it."""

        def of_one(sides: list[Array], core: Array) -> Array:
            pairs = [(side, _unfolded(core, m)) for m, side in enumerate(sides)]
            return jnp.concatenate([(a.T @ a - b @ b.T).ravel() for a, b in pairs])

        return jax.vmap(of_one)(*self._split(factors))

    def mode_means(self, cells: Array) -> Factors:
        return *super().mode_means(cells), jnp.full(math.prod(self.ranks), cells.mean())

    def n_parameters(self, sizes: Array, rank: Array) -> Array:
        ranks = jnp.minimum(sizes, rank)
        return ranks.prod() + (ranks * (sizes - ranks)).sum()

    def reported(self, factors: Factors) -> tuple[Factors, Array | None]:
        return factors[:-1], self._split(factors)[1]
