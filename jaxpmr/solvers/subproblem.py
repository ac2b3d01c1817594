"""What a Newton iteration minimises: a damped quadratic model of the loss, plus the penalties."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpmr.models.curvature import unflatten
from jaxpmr.models.problem import Params, Problem
from jaxpmr.solvers.linearization import resolution

if TYPE_CHECKING:
    from jaxtyping import Float, Scalar

_NEGLIGIBLE, _ALL = 0.03, 0.9  # the damping's share of the curvature
_NEAR_FLOOR = 64  # times the least curvature that the floats resolve


class Subproblem(NamedTuple):
    """``gradient' d + d' (hessian + damping * metric) d / 2 + penalty(start + d)``, on flat vectors."""

    problem: Problem
    params: Params
    start: Float[Array, "p"]  #: ``params``, flattened
    gradient: Float[Array, "p"]
    hessian: Float[Array, "p p"]
    coupling: Float[Array, "p p"]  #: the part of ``hessian`` that can make it indefinite
    metric: Float[Array, "p"]  #: a positive curvature for each parameter
    needed: Array | None  #: the parameters that may be nonzero, if not all
    probe: Float[Array, "p"]  #: the gradient of a random linear function of the coefficient
    residual: Scalar  #: the stationarity residual at the start
    damping: Scalar

    def slope(self, point: Float[Array, "p"]) -> Float[Array, "p"]:
        """The gradient of the quadratic part."""
        shift = point - self.start
        return self.gradient + self.hessian @ shift + self.damping * self.metric * shift

    def value(self, point: Float[Array, "p"]) -> Scalar:
        """The quadratic model plus the penalties, at a flat vector of parameters."""
        quadratic = 0.5 * jnp.vdot(self.gradient + self.slope(point), point - self.start)
        return quadratic + self.problem.penalty(unflatten(point, self.params))

    def steps(self, share: Array | float) -> Params:
        """A step size for each factor's prox: ``share`` over the largest curvature among its rows."""
        metric = unflatten(self.metric, self.params)
        steps = Params(tuple(share / rows.max() for rows in metric.factors), share / metric.fixed)
        return self.problem.allowed_steps(steps)


class Proposal(NamedTuple):
    """A point that lowers a :class:`Subproblem`, or NaN if the damping is too light to find one."""

    point: Array
    newton_point: Array  #: where the whole Newton step leads, or NaN if it was not found
    response: Array  #: the Newton step if the gradient were the probe
    damping: Array  #: for each parameter, relative to the metric, and with any error in the Hessian

    def understatement(self, step: Array, probe: Array, metric: Array, scale: Array) -> Array:
        """By how many times the damping may have shortened the Newton ``step``.

        Along a direction of curvature c, damping d shortens a step by ``1 + d / c``. The flattest
        directions in which the coefficient can move dominate the response to the probe, so the
        damping's share of the curvature there tells these cases apart:

        - Next to none: the step is Newton's, and the result is 1. The probe misses a plateau along which
          the coefficient hardly moves, so once the damping is near its floor the next test holds too.
        - Some: c is taken to be the least that the floats resolve. But if the damping holds back a
          gradient that is more than rounding error, c may be far less, and the result is infinite.
        - All, and that gradient is rounding error: the optimum is not unique, as with a repeated
          row. The step then leads to no better one, and the result is 0.

        Args:
            step: From the start to ``newton_point``.
            probe: See :class:`Subproblem`.
            metric: The positive curvature for each parameter that the damping multiplied.
            scale: The size of the loss that X could explain.
        """
        least = resolution(metric.dtype)
        damped = jnp.sum(self.damping * metric * jnp.square(self.response))
        whole = jnp.vdot(probe, self.response)
        held_back = jnp.sqrt(metric @ jnp.square(self.damping * step) / scale)
        bound = 1 + jnp.where(self.response != 0, self.damping, 0).max() / least
        is_flat = (damped > _ALL * whole) & (held_back <= least / 2)
        is_open = ~(held_back <= 2 * least)
        is_negligible = (damped <= _NEGLIGIBLE * whole) & ~(is_open & (bound < _NEAR_FLOOR))
        return jnp.select([is_negligible, is_flat, is_open], [1, 0, jnp.inf], bound)
