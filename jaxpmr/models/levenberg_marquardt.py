"""Damped Newton steps on a few unpenalised numbers: intercepts, and a family's own parameters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr._internal.linalg import solve_positive
from jaxpmr._internal.trees import choose

_MAX_STEPS = 200
_SUFFICIENT = 0.05
_LONGEST = 2.0  # step in a log or a logit; a longer one can land on a plateau and stay there


class Expansion(NamedTuple):
    """A function of a vector, to second order at one point."""

    value: Array
    gradient: Array
    hessian: Array


def expand(loss: Callable[[Array], Array], point: Array) -> Expansion:
    """By automatic differentiation."""
    (value, gradient), along = jax.linearize(jax.value_and_grad(loss), point)
    return Expansion(value, gradient, jax.vmap(along)(jnp.eye(len(point), dtype=point.dtype))[1])


def _damped(at: Expansion, damping: Any, unitless: Any) -> Array:
    diagonal = abs(jnp.diag(at.hessian))
    flat = abs(at.gradient).max() + jnp.finfo(diagonal.dtype).tiny ** 0.5  # where no curvature is
    extra = damping * jnp.where(diagonal > 0, diagonal, flat)
    return at.hessian + jnp.diag(extra + unitless * abs(at.gradient) / _LONGEST)


def descend(
    expansion: Callable[[Array], Expansion], point: Array, unitless: Any = False, magnitude: Any = 0
) -> Array:
    """Take Levenberg-Marquardt steps until rounding hides the loss's changes.

    Args:
        expansion: The loss and its derivatives at a point.
        point: The start.
        unitless: Marks the entries that are logs or logits, whose steps are kept short.
        magnitude: The size of the terms that the loss sums, if they may cancel.
    """
    eps = jnp.finfo(point.dtype).eps
    State = tuple[Array, Expansion, Array, Array, Array]

    def improve(state: State) -> State:
        point, here, damping, count, _ = state
        step = -solve_positive(_damped(here, damping, unitless), here.gradient)  # NaN if concave
        trial = point + step / jnp.maximum(abs(step * unitless).max() / _LONGEST, 1)
        there = expansion(trial)
        slack = 8 * eps * (abs(here.value) + magnitude)
        # A periodic loss can be lower at the end of an absurd step, but not by what its slope promised.
        promised = _SUFFICIENT * here.gradient @ (trial - point)
        accept = (count == 0) | (there.value <= here.value + promised + slack)
        done = accept & (there.value >= here.value - slack) & (damping < 1e-3)
        done |= ~accept & (-here.gradient @ step < slack)  # a shorter step would gain even less
        damping = jnp.where(accept, jnp.maximum(damping / 10, eps**0.5), damping * 10)
        point, here = choose(accept, (trial, there), (point, here))
        return point, here, damping, count + 1, done | (damping > 1e30)

    # The first step is of length zero, so that the loss is compiled only once.
    zero = jnp.zeros((), point.dtype)
    nowhere = Expansion(zero, jnp.zeros_like(point), jnp.eye(len(point), dtype=point.dtype))
    start = (point, nowhere, zero + 0.1, jnp.asarray(0), jnp.asarray(False))
    return lax.while_loop(lambda state: ~state[4] & (state[3] < _MAX_STEPS), improve, start)[0]


def minimum(
    expansion: Callable[[Any, Array], Expansion], data: Any, start: Array, *options: Any
) -> Array:
    """:func:`descend` on ``expansion(data, point)``, with a derivative in ``data``."""
    detached, start, options = lax.stop_gradient((data, start, options))
    return _stationary(
        expansion, data, descend(functools.partial(expansion, detached), start, *options)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stationary(expansion: Any, data: Any, point: Array) -> Array:
    return point


@_stationary.defjvp
@usual_promotion()
def _stationary_jvp(expansion: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    data, point = primals
    at, moved = jax.jvp(lambda data: expansion(data, point), (data,), tangents[:1])
    inverse = solve_positive(
        _damped(at, jnp.finfo(point.dtype).eps ** 0.5, False),
        jnp.eye(len(point), dtype=point.dtype),
    )
    # A parameter that has gone to infinity leaves no curvature to divide by.
    return point, -jnp.where(jnp.isfinite(inverse), inverse, 0) @ moved.gradient
