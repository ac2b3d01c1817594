"""Damped Newton steps on a few unpenalised numbers: intercepts, and a family's own parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.models.linalg import solve_positive

_MAX_STEPS = 200
_LONGEST = 2.0  # step in a log or a logit; a longer one can land on a plateau and stay there

Derivatives = Callable[[Array], tuple[Array, Array]]


def derivatives_of(loss: Callable[[Array], Array]) -> Derivatives:
    """The gradient and the Hessian of a function of a vector."""

    def both(point: Array) -> tuple[Array, Array]:
        gradient, along = jax.linearize(jax.grad(loss), point)
        return gradient, jax.vmap(along)(jnp.eye(len(point), dtype=point.dtype))

    return both


def newton_step(
    derivatives: Derivatives, point: Array, damping: Any, unitless: Any = None
) -> Array:
    """The Levenberg-Marquardt step, or NaN if the damping is too light to make the loss convex."""
    gradient, hessian = derivatives(point)
    diagonal = abs(jnp.diag(hessian))
    flat = abs(gradient).max() + jnp.finfo(point.dtype).tiny ** 0.5  # where no curvature is
    hessian += jnp.diag(damping * jnp.where(diagonal > 0, diagonal, flat))
    if unitless is not None:
        hessian += jnp.diag(unitless * lax.stop_gradient(abs(gradient)) / _LONGEST)
    step = -solve_positive(hessian, gradient)
    if unitless is None:
        return step
    return step / lax.stop_gradient(jnp.maximum(abs(step * unitless).max() / _LONGEST, 1))


def descend(
    loss: Callable[[Array], Array],
    derivatives: Derivatives,
    point: Array,
    unitless: Any = None,
    magnitude: Any = 0,
) -> Array:
    """Minimise ``loss`` until rounding hides its changes.

    Args:
        loss: A function of a vector.
        derivatives: Its gradient and Hessian.
        point: The start.
        unitless: Marks the entries that are logs or logits, whose steps are kept short.
        magnitude: The size of the terms that ``loss`` sums, if they may cancel.
    """
    eps = jnp.finfo(point.dtype).eps
    State = tuple[Array, Array, Array, Array, Array]

    def improve(state: State) -> State:
        point, value, damping, count, _ = state
        trial = point + newton_step(derivatives, point, damping, unitless)
        trial_value = loss(trial)
        slack = 8 * eps * (abs(value) + magnitude)
        accept = trial_value <= value + slack
        done = accept & (trial_value >= value - slack) & (damping < 1e-3)
        damping = jnp.where(accept, jnp.maximum(damping / 10, eps**0.5), damping * 10)
        point, value = jnp.where(accept, trial, point), jnp.where(accept, trial_value, value)
        return point, value, damping, count + 1, done | (damping > 1e30)

    start = (point, loss(point), jnp.asarray(1e-2, point.dtype), jnp.asarray(0), jnp.asarray(False))
    return lax.while_loop(lambda state: ~state[4] & (state[3] < _MAX_STEPS), improve, start)[0]


def polished(derivatives: Derivatives, point: Array, unitless: Any = None) -> Array:
    """At the optimum a further Newton step changes no value, but carries the exact derivative."""
    step = newton_step(derivatives, point, jnp.finfo(point.dtype).eps ** 0.5, unitless)
    return point + jnp.where(jnp.isfinite(step), step, 0)
