"""A matrix of free coefficients whose rows are the groups: the ordinary group lasso's model."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpmr.models.base import Factors
from jaxpmr.models.cp import CP


@dataclass(frozen=True)
class Grouped(CP):
    """``B = U V'`` with V fixed at the identity, so that the one factor is the coefficient."""

    def n_parameters(self, sizes: Array, rank: Array) -> Array:
        return sizes.prod()

    def coef(self, factors: Factors) -> Array:
        return factors[0][None]

    def reported(self, factors: Factors) -> tuple[Factors, None]:
        return (factors[0], jnp.eye(factors[0].shape[1], dtype=factors[0].dtype)), None

    def design(self, X: Array, factors: Factors, mode: int) -> Array:
        return X

    def mode_means(self, cells: Array) -> Factors:
        return (cells.mean(1),)

    def free(self, live: Array, outputs: Array, rank: Array, capacity: Any) -> Factors:
        return (live,)

    def factorize(self, coef: Array, rank: int) -> Factors:
        return (coef[0],)

    def width(self, shape: tuple[int, ...], rank: int) -> int:
        return shape[1]
