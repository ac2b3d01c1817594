"""Total variation along an ordered mode, such as stages or times."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpmr.penalties.base import Penalty, soft_threshold
from jaxpmr.penalties.names import prox_of


def _segment_levels(x: Array, tau: Array, jumps: Array) -> Array:
    """The prox, once the sign of each of its steps is known (0 where neighbours are fused)."""
    segment = jnp.concatenate([jnp.zeros(1, int), jnp.cumsum(jumps != 0)])
    pull = jnp.pad(jumps, (0, 1)) - jnp.pad(jumps, (1, 0))
    totals = jax.ops.segment_sum(x + tau * pull, segment, len(x))
    sizes = jax.ops.segment_sum(jnp.ones_like(x), segment, len(x))
    return totals[segment] / sizes[segment]


def _surviving_jumps(x: Array, tau: Array) -> Array:
    """Follow the solution from 0 to ``tau``, fusing neighbours in the order that they meet.

    As tau grows, neighbours never part again, and an unfused step keeps its sign (Friedman,
    Hastie, Hoefling and Tibshirani, 2007).
    """

    def meetings(jumps: Array) -> Array:
        gap = jumps * jnp.diff(_segment_levels(x, 0 * tau, jumps))
        closing = -jumps * jnp.diff(_segment_levels(0 * x, 1 + 0 * tau, jumps))
        return jnp.where(closing > 0, gap / closing, jnp.inf)

    def fuse(state: tuple[Array, Array]) -> tuple[Array, Array]:
        jumps = jnp.where(state[1] == state[1].min(), 0, state[0])
        return jumps, meetings(jumps)

    signs = jnp.sign(jnp.diff(x))
    return lax.while_loop(lambda state: (state[1] <= tau).any(), fuse, (signs, meetings(signs)))[0]


def _denoise(x: Array, tau: Array) -> Array:
    """The exact prox of ``tau * sum |x[j+1] - x[j]|``."""
    return _segment_levels(x, tau, _surviving_jumps(*lax.stop_gradient((x, tau))))


def _value(factor: Array, lam: Array, l1: Any) -> Array:
    return lam * (abs(jnp.diff(factor, axis=0)).sum() + l1 * abs(factor).sum())


@prox_of("fused")
def _prox(factor: Array, lam: Array, step: Array, l1: Any) -> Array:
    smooth = jax.vmap(_denoise, (1, None), 1)(jnp.asarray(factor), step * lam)
    return soft_threshold(smooth, step * lam * l1)


def fused(l1: ArrayLike = 1.0) -> Penalty:
    """``lam * (sum |u[j+1] - u[j]| + l1 * sum |u[j]|)``: piecewise constant along the mode.

    With ``l1=0`` it is total variation alone, which fuses neighbours but gives no zeros.
    """
    return Penalty(_value, _prox, {"l1": l1}, "fused lasso", couples_rows=True)
