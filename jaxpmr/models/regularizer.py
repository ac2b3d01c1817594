"""A penalty bound to one factor, and what the solvers may assume of it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxpmr._internal.basics import STATIC
from jaxpmr.penalties.base import Penalty, soft_threshold

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Scalar

_WRONG_SHAPE: dict[str, Any] = {
    "custom_message": "a penalty's value must be one number, and its prox a whole factor",
    "exception_type": ValueError,
}


class Kinks(NamedTuple):
    """Where a penalty is not smooth. Each is a bool if it was declared, and traced if it was probed."""

    at_zero_rows: Any
    at_zero_entries: Any
    elsewhere: Any  #: such as where neighbours are equal, or on the edge of a ball
    constrains: Any  #: the prox moves some factors even with a step of zero


class Growth(NamedTuple):
    """How a penalty of strength 1 responds to the scale of its factor."""

    may_grow: Array  #: no constraint limits the factor's size
    bounded: Array  #: the value levels off as the factor grows
    rewards_shrinking: Array  #: a smaller factor is allowed, and costs less


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regularizer:
    """A penalty bound to its strength, and to the entries of its factor that may be nonzero."""

    penalty: Penalty
    lam: Scalar
    free: Bool[Array, "size components"]
    n_outputs: int = field(default=1, metadata=STATIC)
    probed_kinks: Kinks | None = None  #: where the penalty declares none
    growth: Growth | None = None  #: where the factors' scales might drift apart
    shape: tuple[int, ...] = field(default=(), metadata=STATIC)  #: of one predictor

    @property
    def kinks(self) -> Kinks:
        """What the penalty declares, or else what probing it found."""
        kinks, constrains = self.penalty.kinks, self.penalty.constrains
        if kinks is None:
            return self.probed_kinks or Kinks(True, True, True, self.penalty.may_constrain)
        return Kinks(kinks != "none", kinks == "entries", False, constrains)

    @jax.jit
    def value(self, factor: Float[Array, "size components"]) -> Scalar:
        """The penalty at ``factor``."""
        return self._apply(self.penalty.value, factor, out_axis=0).sum().astype(factor.dtype)

    @jax.jit
    def prox(
        self, factor: Float[Array, "size components"], step: Scalar
    ) -> Float[Array, "size components"]:
        """The proximal map, with the entries that are not free held at zero."""
        moved = self._apply(self.penalty.prox, jnp.where(self.free, factor, 0), step, out_axis=1)
        return jnp.where(self.free, moved.reshape(factor.shape), 0).astype(factor.dtype)

    def df(self, factor: Float[Array, "size components"]) -> Array:
        """The degrees of freedom by the penalty's own rule, which it must have."""
        return self._apply(self.penalty.df, factor, out_axis=0).sum()

    def project(self, factor: Float[Array, "size components"]) -> Float[Array, "size components"]:
        """The nearest factor that the penalty allows, which is its prox with a step of zero."""
        if not self.penalty.may_constrain:
            return jnp.where(self.free, factor, 0)
        projected = self.prox(factor, jnp.zeros((), factor.dtype))
        return jnp.where(self.kinks.constrains, projected, jnp.where(self.free, factor, 0))

    def allows(self, factor: Float[Array, "size components"]) -> Any:
        """Whether ``factor`` meets the penalty's constraint, if it has one."""
        if not self.penalty.may_constrain:
            return True
        return (self.project(factor) == jnp.where(self.free, factor, 0)).all()

    def difference(self, factor: Float[Array, "size components"], moved: Array) -> Array:
        """``factor - moved``, less the error that a prox without a simple closed form may leave."""
        if self.penalty.kinks is not None:
            return factor - moved
        error = self.kinks.elsewhere * jnp.finfo(factor.dtype).eps ** 0.75 * abs(factor).max()
        return soft_threshold(factor - moved, error)

    def row_totals(self, entries: Array) -> Array:
        """For each entry, the sum over its row; with ``per_class``, over its class's part of the row."""
        groups = entries.reshape(len(entries), self.n_outputs if self.penalty.per_class else 1, -1)
        return jnp.broadcast_to(groups.sum(-1, keepdims=True), groups.shape).reshape(entries.shape)

    def _apply(
        self, function: Any, factor: Float[Array, "size components"], *step: Array, out_axis: int
    ) -> Array:
        def call(part: Array) -> Array:
            given = part
            if self.penalty.on == "coef":  # from (cells, outputs)
                given = part.T.reshape(*part.shape[1:] * (part.shape[1] > 1), *self.shape)
            result = jnp.asarray(function(given, self.lam, *step, **self.penalty.params))
            chex.assert_shape(result, given.shape if step else (), **_WRONG_SHAPE)
            return result.reshape(part.shape[::-1]).T if step and given is not part else result

        if not self.penalty.per_class:
            return call(factor)
        return jax.vmap(call, 1, out_axis)(factor.reshape(len(factor), self.n_outputs, -1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JointRegularizer:
    """A penalty on all factors together, bound to its strength."""

    penalty: Penalty
    lam: Array

    def value(self, factors: tuple[Array, ...]) -> Array:
        """The penalty at ``factors``."""
        value = jnp.asarray(self.penalty.value(factors, self.lam, **self.penalty.params))
        chex.assert_shape(value, (), **_WRONG_SHAPE)
        return value.astype(factors[0].dtype)

    def prox(self, factors: tuple[Array, ...], step: Scalar) -> tuple[Array, ...]:
        """The proximal map, with one step for all factors."""
        moved = self.penalty.prox(factors, self.lam, step, **self.penalty.params)
        chex.assert_trees_all_equal_shapes(tuple(moved), factors, **_WRONG_SHAPE)
        return tuple(jnp.asarray(factor, factors[0].dtype) for factor in moved)
