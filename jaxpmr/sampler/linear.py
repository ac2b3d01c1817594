"""The model with all factors but one held, in which it is linear."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.sampler import noise
from jaxpmr.sampler.prior import log_choose
from jaxpmr.sampler.state import Chain, Position
from jaxpmr.sampler.target import Target

_AT_ONCE = 3  # slices of X that are added to a design in one pass


class Linear(NamedTuple):
    """``eta = base + coefficients @ rows``, for one mode's factor and then the fixed coefficients."""

    mode: Array
    window: Any  #: the indices of that mode that take part
    log_sizes: Array  #: the log prior of a support of each size among those
    design: Array  #: (outputs, window, width, n), before the components' scales
    rows: Array  #: (outputs, coefficients, n)
    base: Array
    coefficients: Array  #: as they are now

    @classmethod
    def of(cls, target: Target, chain: Chain, mode: Array) -> "Linear":
        """Hold the other factors where the chain has them."""
        position = chain.position
        window, log_sizes = _window(target, chain, mode)
        branches = [functools.partial(_design, mode=m) for m in range(len(target.live))]
        design = lax.switch(mode, branches, target.X, position.factors, position.active)[:, window]
        design *= target.unit[:, None, None, None]
        fixed = (
            target.prior.fixed_spread * target.unit[:, None, None] * target.likelihood.covariates
        )
        rows = joined(design * position.scales[:, None], fixed, target.width)
        base = target.likelihood.baseline(target.fixed) + position.effects.sum(0)
        now = joined(position.factors[mode][:, window], position.fixed, target.width)
        return cls(mode, window, log_sizes, design, rows, base, now)

    def fitted(self, coefficients: Array) -> Array:
        """What these add to ``base``."""
        return (coefficients[:, None] @ self.rows)[:, 0]

    def placed(self, position: Position, support: Array, coefficients: Array) -> Position:
        """``position`` with a new support and new coefficients."""
        (outputs, room, width, _), mode = self.design.shape, self.mode
        own = coefficients[:, : room * width].reshape(outputs, room, width)
        factor = position.factors[mode].at[:, self.window].set(own)
        active = position.active[mode].at[self.window].set(support)
        return position._replace(
            factors=position.factors.at[mode].set(factor),
            active=position.active.at[mode].set(active),
            fixed=coefficients[:, room * width : room * width + position.fixed.shape[1]],
        )

    def parts(self, position: Position) -> Array:
        """(outputs, width, n): each component's part of eta, before its scale."""
        return (position.factors[self.mode][:, self.window, :, None] * self.design).sum(1)


def joined(own: Array, fixed: Array, width: int) -> Array:
    """A factor's entries and then the fixed ones, filled up to whole blocks of ``width``."""
    (outputs, count, *rest), dtype = fixed.shape, fixed.dtype
    filler = jnp.zeros((outputs, -count % width, *rest), dtype)
    return jnp.concatenate([own.reshape(outputs, -1, *rest), fixed, filler], 1)


def _design(X: Array, factors: Array, active: Array, mode: int) -> Array:
    """The design (outputs, size, width, n) of one factor. It reads only the active part of X."""
    (modes, outputs, size, width), n = factors.shape, X.shape[-1]
    if modes == 1:
        return jnp.broadcast_to(X.reshape(size, -1, n), (outputs, size, width, n))
    first = max((m for m in range(modes) if m != mode), key=lambda m: X.shape[m])
    left, seen = [m for m in range(modes) if m != first], jnp.cumsum(active[first])

    def add_some(start: Array, total: Array) -> Array:
        places = _AT_ONCE * start + jnp.arange(_AT_ONCE)
        for place, index in zip(places, (seen <= places[:, None]).sum(1), strict=True):
            weights = factors[first, :, index] * (place < seen[-1])
            layer = lax.dynamic_index_in_dim(X, index, first, keepdims=False)
            total += weights.reshape(outputs, *[1] * len(left), width, 1) * layer[..., None, :]
        return total

    zeros = jnp.zeros((outputs, *(X.shape[m] for m in left), width, n), X.dtype)
    design = lax.fori_loop(0, -(-seen[-1] // _AT_ONCE), add_some, zeros)
    for axis, m in reversed(list(enumerate(left, 1))):
        if m != mode:
            between = [*range(1, axis), *range(axis + 1, design.ndim - 2), -1]
            design = (design * jnp.expand_dims(factors[m, :, : X.shape[m]], between)).sum(axis)
    return jnp.pad(design, [(0, 0), (0, size - X.shape[mode]), (0, 0), (0, 0)])


def _window(target: Target, chain: Chain, mode: Array) -> tuple[Any, Array]:
    """The indices to work on, and the log prior of a support of each size among them.

    Of a long mode these are the active indices and a random few of the others.
    """
    active, live, prior, room = chain.position.active, target.live[mode], target.prior, target.room
    sizes, is_own = jnp.arange(room + 1, dtype=target.X.dtype), jnp.arange(len(active)) == mode
    has_signal = (active.any(1) | is_own).all() & (sizes > 0)
    log_sizes = target.log_sizes[mode] + prior.log_signal() * has_signal
    cells = target.log_root_cells(jnp.where(is_own, sizes[:, None], active.sum(1)))
    log_sizes += prior.strength.log_density(chain.position.log_scales + cells[:, None]).sum(1)
    if len(live) == room:
        return slice(None), log_sizes
    (luck,) = noise.uniforms(chain.key, 1, sizes.dtype, live.shape)
    outside = jnp.maximum(live.sum() - room, 0)
    window = lax.top_k(luck + active[mode] + live, room)[1]
    return window, log_sizes - log_choose(outside + room - sizes, room - sizes)
