"""The model with all factors but one held, in which it is linear."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.bayes.sampler import group_effects, random_numbers
from jaxpmr.bayes.sampler.design import design_of
from jaxpmr.bayes.sampler.state import Chain, Position
from jaxpmr.bayes.sampler.support_prior import Local
from jaxpmr.bayes.sampler.target import MOST_FEATURES, Target


class Linear(NamedTuple):
    """``eta = base + coefficients @ rows``, for one mode's factor and then the fixed coefficients."""

    mode: Array
    window: Array  #: the indices of that mode that take part
    log_sizes: Array  #: the log prior of a support of each size among those
    local: Local | None  #: what else the prior says of them
    design: Array  #: (outputs, window, width, n), before the components' scales and shares
    rows: Array  #: (outputs, coefficients, n)
    base: Array
    coefficients: Array  #: as they are now

    @classmethod
    def of(cls, target: Target, chain: Chain, mode: Array) -> "Linear":
        """Hold the other factors where the chain has them."""
        position = chain.position
        window, used, log_sizes = _window(target, chain, mode)
        local = None
        if (structure := target.structure) is not None:
            levels = (0, 0) if position.levels is None else position.levels[mode]
            local = Local.of(structure, levels, mode, window)
            log_sizes -= structure.log_means[mode, levels[0]]
        design = design_of(target, position, mode, window, used)
        fixed = (
            target.prior.fixed_spread * target.unit[:, None, None] * target.likelihood.covariates
        )
        own = as_acting(target, position, design) * position.scales[:, None]
        rows = joined(own, jnp.concatenate([fixed, target.nuisance], 1), target.width)
        base = target.likelihood.baseline(target.fixed) + position.effects.sum(0)
        now = joined(position.factors[mode][:, window], position.fixed, target.width)
        return cls(mode, window, log_sizes, local, design, rows, base, now)

    def fitted(self, coefficients: Array) -> Array:
        """What these add to ``base``."""
        return (coefficients[:, None] @ self.rows)[:, 0]

    def pulled(self, coefficients: Array) -> Array:
        """The prior's precision times these."""
        if self.local is None or self.local.links is None:
            return coefficients
        blocks = coefficients.reshape(len(coefficients), -1, self.design.shape[2])
        return (self.local.precision(blocks.shape[1]) @ blocks).reshape(coefficients.shape)

    def shaken(self, normals: Array, key: Array, stream: int) -> Array:
        """From a standard normal for each coefficient, those whose covariance is that precision."""
        if self.local is None or self.local.links is None:
            return normals
        outputs, capacity, width, _ = self.design.shape
        own = normals[:, : capacity * width].reshape(outputs, capacity, width)
        own = self.local.shaken(own, key, stream).reshape(outputs, -1)
        return normals.at[:, : capacity * width].set(own)

    def placed(self, position: Position, support: Array, coefficients: Array) -> Position:
        """``position`` with a new support and new coefficients."""
        (outputs, capacity, width, _), mode = self.design.shape, self.mode
        own = coefficients[:, : capacity * width].reshape(outputs, capacity, width)
        factor = position.factors[mode].at[:, self.window].set(own)
        active = position.active[mode].at[self.window].set(support)
        return position._replace(
            factors=position.factors.at[mode].set(factor),
            active=position.active.at[mode].set(active),
            fixed=coefficients[:, capacity * width : capacity * width + position.fixed.shape[1]],
        )

    def parts(self, position: Position) -> Array:
        """(outputs, width, n): each component's part of eta, before its scale and share."""
        return (position.factors[self.mode][:, self.window, :, None] * self.design).sum(1)


def as_acting(target: Target, position: Position, values: Array) -> Array:
    """``values``, (..., width, n), with each component's share of what varies within lots."""
    if position.within is None:
        return values
    return group_effects.mixed(
        target.ties.lots, target.likelihood.weights, position.within.shares, values
    )


def joined(own: Array, fixed: Array, width: int) -> Array:
    """A factor's entries and then the fixed ones, filled up to whole blocks of ``width``."""
    (outputs, count, *rest), dtype = fixed.shape, fixed.dtype
    filler = jnp.zeros((outputs, -count % width, *rest), dtype)
    return jnp.concatenate([own.reshape(outputs, -1, *rest), fixed, filler], 1)


def _window(target: Target, chain: Chain, mode: Array) -> tuple[Array, Array, Array]:
    """The indices to work on, how many of them count, and the log prior of a support of each size among them.

    Of a long mode these are the active indices and a random few of the others.
    """
    active, live, prior, capacity = (
        chain.position.active,
        target.live[mode],
        target.prior,
        target.capacity,
    )
    sizes, is_own = jnp.arange(capacity + 1, dtype=target.X.dtype), jnp.arange(len(active)) == mode
    has_signal = (active.any(1) | is_own).all() & (sizes > 0)
    log_sizes = target.log_sizes[mode] + prior.log_signal() * has_signal
    counts = jnp.where(is_own, sizes[:, None], active.sum(1))
    strengths = chain.position.log_scales + target.log_spreads(chain.position.factors, counts)
    log_sizes += prior.log_strength(strengths).sum(1)
    available = (live | active[mode]).sum()
    used = jnp.minimum(
        jnp.where(target.is_basis(mode), min(MOST_FEATURES, capacity), capacity), available
    )
    (luck,) = random_numbers.uniforms(chain.key, 1, jnp.float32, live.shape)
    window = lax.top_k(luck + 2 * active[mode] + live, capacity)[1]
    # A smaller support leaves more places to chance, so it is in any one window less often.
    ways = jnp.log1p((available - used) / sizes[1:])
    return window, used, log_sizes - (ways * (sizes[1:] <= used - sizes[:, None])).sum(1)
