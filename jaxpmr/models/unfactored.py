"""A coefficient that is its own parameter, for penalties on the coefficient itself."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpmr._internal.linalg import thin_svd
from jaxpmr.models.base import Factors
from jaxpmr.models.cp import CP, max_rank_of


@dataclass(frozen=True)
class Unfactored(CP):
    """One "factor" of shape (cells, outputs) holds all of B, so a convex penalty gives a convex problem."""

    sizes: tuple[int, ...] = ()  #: of the modes

    def coef(self, factors: Factors) -> Array:
        return factors[0].T.reshape(self.n_outputs, *self.sizes)

    def design(self, X: Array, factors: Factors, mode: int) -> Array:
        return super().design(X.reshape(-1, X.shape[-1]), factors, mode)

    def mode_means(self, cells: Array) -> Factors:
        return (cells.ravel(),)

    def free(self, live: Array, outputs: Array, rank: Array, capacity: Any) -> Factors:
        """Constant cells too: the prox of a matrix with holes is not the prox with holes."""
        return (jnp.ones((live.size, 1), bool) & outputs,)

    def factorize(self, coef: Array, rank: int) -> Factors:
        return (coef.reshape(self.n_outputs, -1).T,)

    def width(self, shape: tuple[int, ...], rank: int) -> int:
        return rank if len(self.sizes) == 2 else max_rank_of(shape)

    def reported(self, factors: Factors) -> tuple[Factors, None]:
        """Exact CP factors: a matrix's balanced SVD, or a tensor's fibres along its longest mode."""
        split = _balanced_svd if len(self.sizes) == 2 else _fibres
        sides = jax.vmap(split, out_axes=1)(self.coef(factors))
        return tuple(side.reshape(len(side), -1) for side in sides), None

    def rank_of(self, sides: Factors, asked: Array) -> Array:
        used = (sides[0] != 0).any(0).reshape(self.n_outputs, -1)
        return used.sum(1).max().astype(asked.dtype)


def _balanced_svd(matrix: Array) -> Factors:
    left, values, right = thin_svd(matrix)
    roots = jnp.sqrt(values) * (values > jnp.finfo(values.dtype).eps ** 0.75 * values[0])
    return left * roots * matrix.any(1)[:, None], right.T * roots * matrix.any(0)[:, None]


def _fibres(tensor: Array) -> Factors:
    longest = int(np.argmax(tensor.shape))
    others = [size for mode, size in enumerate(tensor.shape) if mode != longest]
    fibres = jnp.moveaxis(tensor, longest, 0).reshape(-1, math.prod(others))
    places = np.indices(others).reshape(len(others), math.prod(others))
    units = [
        jnp.eye(size, dtype=tensor.dtype)[:, place] * fibres.any(0)
        for size, place in zip(others, places, strict=True)
    ]
    return (*units[:longest], fibres, *units[longest:])
