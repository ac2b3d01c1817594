"""The model with all factors but one held, in which it is linear."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.sampler import lots, noise
from jaxpmr.sampler.design import design_of
from jaxpmr.sampler.prior import log_choose
from jaxpmr.sampler.state import Chain, Position
from jaxpmr.sampler.target import MOST_FEATURES, Target


class Linear(NamedTuple):
    """``eta = base + coefficients @ rows``, for one mode's factor and then the fixed coefficients."""

    mode: Array
    window: Any  #: the indices of that mode that take part
    log_sizes: Array  #: the log prior of a support of each size among those
    design: Array  #: (outputs, window, width, n), before the components' scales and shares
    rows: Array  #: (outputs, coefficients, n)
    base: Array
    coefficients: Array  #: as they are now

    @classmethod
    def of(cls, target: Target, chain: Chain, mode: Array) -> "Linear":
        """Hold the other factors where the chain has them."""
        position = chain.position
        window, log_sizes = _window(target, chain, mode)
        design = design_of(target, position, mode, window)
        design *= target.unit[:, None, None, None]
        fixed = (
            target.prior.fixed_spread * target.unit[:, None, None] * target.likelihood.covariates
        )
        own = as_acting(target, position, design) * position.scales[:, None]
        rows = joined(own, jnp.concatenate([fixed, target.nuisance], 1), target.width)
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
        """(outputs, width, n): each component's part of eta, before its scale and share."""
        return (position.factors[self.mode][:, self.window, :, None] * self.design).sum(1)


def as_acting(target: Target, position: Position, values: Array) -> Array:
    """``values``, (..., width, n), with each component's share of what varies within lots."""
    if position.within is None:
        return values
    return lots.mixed(target.ties.lots, target.likelihood.weights, position.within.shares, values)


def joined(own: Array, fixed: Array, width: int) -> Array:
    """A factor's entries and then the fixed ones, filled up to whole blocks of ``width``."""
    (outputs, count, *rest), dtype = fixed.shape, fixed.dtype
    filler = jnp.zeros((outputs, -count % width, *rest), dtype)
    return jnp.concatenate([own.reshape(outputs, -1, *rest), fixed, filler], 1)


def _window(target: Target, chain: Chain, mode: Array) -> tuple[Any, Array]:
    """The indices to work on, and the log prior of a support of each size among them.

    Of a long mode these are the active indices and a random few of the others.
    """
    active, live, prior, room = chain.position.active, target.live[mode], target.prior, target.room
    sizes, is_own = jnp.arange(room + 1, dtype=target.X.dtype), jnp.arange(len(active)) == mode
    has_signal = (active.any(1) | is_own).all() & (sizes > 0)
    log_sizes = target.log_sizes[mode] + prior.log_signal() * has_signal
    counts = jnp.where(is_own, sizes[:, None], active.sum(1))
    strengths = chain.position.log_scales + target.log_spreads(chain.position.factors, counts)
    log_sizes += prior.strength.log_density(strengths).sum(1)
    if len(live) == room and target.features is None:
        return slice(None), log_sizes
    (luck,) = noise.uniforms(chain.key, 1, sizes.dtype, live.shape)
    window = lax.top_k(luck + 2 * active[mode] + live, room)[1]
    taken = jnp.where(target.is_basis(mode), min(MOST_FEATURES, room), room)
    outside, spare = jnp.maximum((live | active[mode]).sum() - taken, 0), (taken - sizes).clip(0)
    return window, log_sizes - log_choose(outside + spare, spare)
