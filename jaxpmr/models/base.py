"""The interface of a model: how factors make the coefficient B. Solvers, starts and paths use no more.

Inside a compiled fit the samples are the *last* axis of X, so that every contraction is a plain or
batched matrix product and none transposes X. A factor is ``(size, components)``. With K outputs the
components are K runs of columns, side by side.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Scalar

Factors = tuple[Array, ...]


@dataclass(frozen=True)
class Model(ABC):
    """How factors make the coefficient, which is linear in each of them.

    The first factors belong to the modes of X, in order, and get those modes' penalties. Any
    further one, such as a core, gets a ridge.
    """

    n_outputs: int = 1
    sum_of_terms: ClassVar[bool] = False  #: column j of every factor makes one outer product

    @abstractmethod
    def coef(self, factors: Factors) -> Float[Array, "outputs *modes"]:
        """The coefficient, of shape (outputs, *modes)."""

    @abstractmethod
    def design(
        self, X: Float[Array, "*modes n"], factors: Factors, mode: int
    ) -> Float[Array, "size components n"]:
        """The design (size, components, n) of one factor with the rest held fixed."""

    @abstractmethod
    def free(
        self, live: Bool[Array, "*modes"], outputs: Array, rank: Array, capacity: Any
    ) -> Factors:
        """A mask for each factor, which also gives its shape: the entries that may be nonzero.

        Args:
            live: The cells that vary.
            outputs: The outputs that have a coefficient.
            rank: The rank in use, which may be traced.
            capacity: The highest rank that the arrays can hold.
        """

    @abstractmethod
    def factorize(self, coef: Float[Array, "outputs *modes"], rank: int) -> Factors:
        """Balanced factors that come close to ``coef``. ``rank`` is the first one's width per output."""

    @abstractmethod
    def leverage(self, factors: Factors, mode: int) -> Scalar:
        """The mean squared change of the coefficient for a unit step in one entry of a factor."""

    @abstractmethod
    def n_parameters(self, sizes: Array, rank: Array) -> Array:
        """The number of free parameters for one output, if the modes keep ``sizes`` indices."""

    @abstractmethod
    def imbalance(self, factors: Factors) -> Array:
        """Differences that are zero just where no equivalent factors have a smaller sum of squares."""

    def leading_term(self, coef: Float[Array, "outputs *modes"]) -> Factors:
        """Factors of the simplest coefficient that resembles ``coef``."""
        return self.factorize(coef, 1)

    def mode_means(self, cells: Array) -> Factors:
        """For each row of each factor, the mean of a quantity over the cells that it touches."""
        axes = range(cells.ndim)
        return tuple(cells.mean(tuple(other for other in axes if other != m)) for m in axes)

    def coupling(self, score: Float[Array, "outputs *modes"], factors: Factors) -> Array:
        """The Hessian of ``<score, coef(factors)>``: what Newton's matrix adds to Gauss-Newton's.

        ``score`` is the loss's gradient in the coefficient, (outputs, *modes). The factors are
        flattened one after another.
        """
        flat, unravel = ravel_pytree(factors)
        return jax.hessian(lambda flat: jnp.vdot(score, self.coef(unravel(flat))))(flat)

    def reported(self, factors: Factors) -> tuple[Factors, Array | None]:
        """What a result shows: a factor for each mode, and a core (outputs, *ranks) or ``None``."""
        return factors, None

    def rank_of(self, sides: Factors, asked: Array) -> Array:
        """The rank that a result shows, given the factors that it reports."""
        return asked


def contract(X: Array, factor: Array, axis: int) -> Array:
    """``X`` with one axis replaced by the columns of ``factor``: one pass over X."""
    lead = tuple(range(axis))
    # Folding this transpose into the product would pick a much slower CPU kernel.
    transposed = lax.optimization_barrier(factor.T)
    stacked = jnp.broadcast_to(transposed, (*X.shape[:axis], *transposed.shape))
    return lax.dot_general(stacked, X, (((axis + 1,), (axis,)), (lead, lead)))
