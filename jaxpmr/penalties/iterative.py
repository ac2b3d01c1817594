"""Proximal maps that have no closed form, iterated to the precision of the floats.

Derivatives come from the fixed point, not from the loop. An iteration that fails gives NaN.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr._internal.linalg import inverse

Prox = Callable[[Array, Array], Array]  #: of a point and a step

_MAX_ITER = 10_000
_REFINEMENTS = 5
_PATIENCE = 50  # iterations without a shorter move, once moves are near rounding error


class _Loop(NamedTuple):
    point: Array
    previous: Array
    k: Array  # steps since the momentum restarted
    rate: Array
    shortest: Array
    idle: Array
    n_iter: Array


def _fixed_point(
    update: Callable[[Array, Array], Array],
    start: Array,
    size: Array,
    slope: Callable[[Array], Array] | None = None,
) -> Array:
    """Iterate a proximal gradient ``update(point, rate)``, with momentum and restarts.

    Args:
        update: Its fixed points must not depend on the rate.
        start: The first point.
        size: Of the numbers involved, which sets their rounding error.
        slope: The gradient in ``update``, if the rate must be searched for. Otherwise it is 1.
    """
    eps = float(jnp.finfo(start.dtype).eps)

    def advance(loop: _Loop) -> _Loop:
        ahead = loop.point + (loop.k - 1) / (loop.k + 2) * (loop.point - loop.previous)
        point = update(ahead, loop.rate)
        move = point - ahead
        length, noise = abs(move).max(), eps * (abs(point).max() + loop.rate * size)
        rate, kept = loop.rate, jnp.asarray(True)
        if slope is not None:
            curvature = jnp.vdot(slope(point) - slope(ahead), move) / jnp.vdot(move, move)
            kept = (rate * curvature <= 1) | (length <= 100 * noise)
            rate = jnp.where(kept, rate, jnp.fmax(0.9 / curvature, 0.1 * rate))
        restart = ~kept | (jnp.vdot(move, point - loop.point) < 0)
        idle = jnp.where((length < loop.shortest) | (length > 1e3 * noise), 0, loop.idle + 1)
        return _Loop(
            jnp.where(kept, point, loop.point),
            loop.point,
            jnp.where(restart, 1, loop.k + 1),
            rate,
            jnp.fmin(length, loop.shortest),
            jnp.where((length <= noise) | (rate < eps**2), _PATIENCE, idle),
            loop.n_iter + 1,
        )

    def solve(_: Callable[[Array], Array], start: Array) -> Array:
        one, zero = jnp.ones((), start.dtype), jnp.zeros((), int)
        end = lax.while_loop(
            lambda loop: (
                (loop.idle < _PATIENCE) & (loop.n_iter < _MAX_ITER) & ~jnp.isnan(loop.point).any()
            ),
            advance,
            _Loop(start, start, one, one, jnp.inf * one, zero, zero),
        )
        close = end.shortest <= eps ** (1 / 3) * end.rate * jnp.fmax(size, abs(end.point).max())
        return jnp.where(close & (end.rate > eps), end.point, jnp.nan)

    def tangent_solve(linear: Callable[[Array], Array], right: Array) -> Array:
        # The system may be singular, so a slightly shifted one is solved, and the result refined.
        matrix = jax.jacfwd(linear)(jnp.zeros_like(start)).reshape(start.size, start.size)
        shifted = inverse(matrix + max(8 * eps, 1e-10) * jnp.eye(start.size, dtype=start.dtype))

        def refined(_: int, guess: Array) -> Array:
            return guess + (shifted @ (right - linear(guess)).ravel()).reshape(start.shape)

        return lax.fori_loop(0, _REFINEMENTS, refined, jnp.zeros_like(right))

    rate = jnp.ones((), start.dtype)
    return lax.custom_root(lambda point: point - update(point, rate), start, solve, tangent_solve)


def as_floats(factor: Array) -> Array:
    """``factor`` as a JAX array of floats, whatever a user has passed."""
    return jnp.asarray(factor, jnp.result_type(factor, float))


def smooth_prox(
    value: Callable[[Array], Array], factor: Array, step: Array, rest: Prox | None = None
) -> Array:
    """The prox of a differentiable ``value``, plus the penalty whose prox is ``rest``."""
    factor = as_floats(factor)

    def slope(z: Array) -> Array:
        return (z - factor + step * jax.grad(value)(z)).astype(z.dtype)

    def update(z: Array, rate: Array) -> Array:
        moved = z - rate * slope(z)
        return moved if rest is None else rest(moved, rate * step).astype(z.dtype)

    return _fixed_point(update, factor, abs(factor).max(), slope)


def dykstra(proxes: Sequence[Prox], factor: Array, step: Array) -> Array:
    """The prox of a sum of convex penalties, from their own.

    This is proximal gradient ascent on the dual, which for two terms is Dykstra's algorithm with
    momentum. Each term but the last keeps a correction: its share of ``factor - prox``.
    """
    factor = as_floats(factor)
    *others, last = proxes
    count, size = len(others), abs(factor).max()

    def primal(shares: Array) -> Array:
        return last(factor - shares.sum(0), step).astype(factor.dtype)

    def update(shares: Array, _: Array) -> Array:
        targets = count * shares + primal(shares)
        moved = [prox(target, count * step) for prox, target in zip(others, targets, strict=True)]
        return (targets - jnp.stack(moved).astype(factor.dtype)) / count

    z = primal(_fixed_point(update, jnp.zeros((count, *factor.shape), factor.dtype), size))
    return _with_zeros(z, size)


def composed_prox(prox: Prox, operator: Array, factor: Array, step: Array) -> Array:
    """The prox of a convex penalty on ``operator @ z``, from that penalty's own ``prox``.

    This too is proximal gradient ascent on the dual (Beck and Teboulle, 2009).
    """
    factor = as_floats(factor)
    operator, size = jnp.asarray(operator, factor.dtype), abs(factor).max()
    times = functools.partial(jnp.matmul, precision="highest")
    sizes = lax.stop_gradient(abs(operator))
    bound = times(sizes.T, sizes.sum(1)).max()  # on the operator's squared norm
    bound = jnp.where(bound > 0, bound, 1)
    mapped = times(operator, factor)

    def primal(dual: Array) -> Array:
        return factor - times(operator.T, dual) / bound**0.5

    def update(dual: Array, _: Array) -> Array:
        # A small dual would be lost in rounding if it were first added to the factor.
        target = bound**0.5 * dual + (
            mapped - times(operator, times(operator.T, dual)) / bound**0.5
        )
        return (target - prox(target, bound * step).astype(factor.dtype)) / bound**0.5

    start = jnp.zeros((len(operator), factor.shape[1]), factor.dtype)
    return _with_zeros(primal(_fixed_point(update, start, size)), size)


def _with_zeros(z: Array, size: Array) -> Array:
    """Round tiny entries to the zeros that an iteration reaches only in the limit.

    The derivative stays that of the prox, which Newton's method needs to be symmetric.
    """
    return z - lax.stop_gradient(jnp.where(abs(z) <= jnp.finfo(z.dtype).eps ** 0.75 * size, z, 0))
