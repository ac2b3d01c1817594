"""Step 3: the scales, the rank, the family's parameters, the neighbours' levels and the dispersion."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpmr._internal.trees import choose
from jaxpmr.bayes.sampler import group_effects, random_numbers, support_prior
from jaxpmr.bayes.sampler.conditional_model import Linear, as_acting
from jaxpmr.bayes.sampler.pseudo_data import Tuning
from jaxpmr.bayes.sampler.state import Chain, Phase, Position
from jaxpmr.bayes.sampler.step_uniforms import StepUniforms
from jaxpmr.bayes.sampler.target import Target


def move(
    target: Target,
    chain: Chain,
    linear: Linear,
    accepted: Array,
    count: Array,
    phase: Phase,
    luck: StepUniforms,
) -> Chain:
    """Move them all. In warm-up, also tune the pseudo-data by the chance that was ``accepted``."""
    parts = linear.parts(chain.position)
    chain = _metropolis(
        target, chain, as_acting(target, chain.position, parts), phase, luck.scalars
    )
    if chain.position.within is not None:
        chain = _within_lots(target, chain, parts, luck.within)
    position = _rebalance(target, chain.position, linear, luck.balance)
    if position.levels is not None:
        position = _neighbours(target, position, linear, chain.key)

    def observe() -> tuple[Array, Tuning]:
        likelihood = target.likelihood_at(position.parameters)
        slope, curvature = likelihood.derivatives(chain.eta)
        curvature, rate = jnp.einsum("kkn->kn", curvature), (4 / (count + 4)).astype(slope.dtype)
        drawn = _dispersion(target, position, slope, curvature, luck.dispersion)
        tuning = chain.tuning.updated(likelihood, curvature, accepted, rate)
        return drawn, choose(phase.tune, tuning, chain.tuning)

    needed = phase.tune | (target.dispersion[0] < target.dispersion[1])
    dispersion, tuning = lax.cond(needed, observe, lambda: (position.dispersion, chain.tuning))
    return chain._replace(position=position._replace(dispersion=dispersion), tuning=tuning)


def _metropolis(target: Target, chain: Chain, parts: Array, phase: Phase, uniforms: Array) -> Chain:
    """Metropolis steps that stretch one component or all, switch one, and move each parameter."""
    components, unitless = jnp.arange(len(chain.position.log_scales)), target.likelihood.unitless()
    centre = target.likelihood.family.unconstrained().astype(parts.dtype)
    sizes = jnp.where(unitless, 1, jnp.maximum(abs(centre), target.unit[0])) if centre.size else 1
    strides = random_numbers.normal(uniforms[:, 0]) * 0.02 * 50 ** uniforms[:, 1]

    spread = target.log_spreads(chain.position.factors, chain.position.active.sum(1))

    def signal(position: Position) -> Array:
        return (parts * position.scales[:, None]).sum(1)

    def log_prior(position: Position) -> Array:
        moved = (position.parameters - centre) / (target.prior.parameter_spread * sizes)
        scales = target.prior.log_strength(position.log_scales + spread).sum()
        return scales + target.prior.log_ranks[position.in_use.sum()] - 0.5 * (moved**2).sum()

    rest = chain.eta - signal(chain.position)

    def move(i: Array, carry: tuple[Position, Array, Array]) -> tuple[Position, Array, Array]:
        position, _, loss = carry
        picked = jnp.floor(uniforms[i, 2] * len(components) * (1 + (i == 0)))
        touched = (components == picked) | (picked >= len(components))
        trial = position._replace(
            log_scales=position.log_scales + strides[i] * (touched & (i == 0)),
            in_use=position.in_use ^ (touched & (i == 1) & phase.rank),
            parameters=position.parameters
            + strides[i] * sizes * (jnp.arange(2, len(uniforms)) == i),
        )
        eta = rest + signal(trial)
        trial_loss = target.likelihood_at(trial.parameters).loss(eta)
        odds = (loss - trial_loss) / position.dispersion + log_prior(trial) - log_prior(position)
        return choose(jnp.log(uniforms[i, 3]) < odds, (trial, eta, trial_loss), carry)

    position, eta, loss = lax.fori_loop(
        0, len(uniforms), move, (chain.position, chain.eta, chain.loss)
    )
    return chain._replace(position=position, eta=eta, loss=loss)


def _within_lots(target: Target, chain: Chain, parts: Array, uniforms: Array) -> Chain:
    position: Any = chain.position
    loss = target.likelihood_at(position.parameters).loss
    within, change = group_effects.redrawn(
        target.ties.lots,
        target.likelihood.weights,
        position.within.shares,
        parts * position.scales[:, None],
        lambda change: -loss(chain.eta + change) / position.dispersion,
        target.prior.within,
        uniforms,
    )
    eta = chain.eta + change
    return chain._replace(position=position._replace(within=within), eta=eta, loss=loss(eta))


def _rebalance(target: Target, position: Position, linear: Linear, uniforms: Array) -> Position:
    """Trade size between a factor and the scales, which leaves the coefficient alone."""
    mode, count = linear.mode, len(position.log_scales)
    factor = position.factors[mode]
    squares = (factor**2).reshape(-1, count).sum(0)
    if position.levels is not None:
        own = factor[:, linear.window].reshape(len(factor), -1)
        squares = (own * linear.pulled(own)).reshape(-1, count).sum(0)
    entries = (position.active[mode].sum() * (factor[:, 0].size // count)).astype(factor.dtype)
    normals = random_numbers.normal(uniforms[0])
    shift = 1.7 * normals / jnp.sqrt(entries + 0.5)
    odds = 0.5 * squares * (1 - jnp.exp(-2 * shift)) - entries * shift
    spread = target.log_spreads(position.factors, position.active.sum(1))
    strengths = position.log_scales + spread
    prior = target.prior
    growth = shift * ~target.is_basis(mode)
    odds += prior.log_strength(strengths + growth) - prior.log_strength(strengths)
    # An idle component's scale is a draw from its prior.
    idle = position.idle
    shift *= (jnp.log(uniforms[1]) < odds) & ~idle
    fresh = jnp.log(prior.strength) + prior.strength_spread * normals - spread
    return position._replace(
        factors=position.factors.at[mode].set(factor * jnp.exp(-shift)),
        log_scales=jnp.where(idle, fresh, position.log_scales + shift),
    )


def _neighbours(target: Target, position: Position, linear: Linear, key: Array) -> Position:
    """Redraw how strongly this mode's neighbours matter together, and are alike."""
    assert target.structure is not None and linear.local is not None
    mode, window, prior = linear.mode, linear.window, target.prior
    levels = support_prior.redrawn_levels(
        linear.local,
        target.structure.log_tilts(position.active)[mode],
        position.active[mode, window],
        position.factors[mode][:, window],
        jnp.stack([prior.together, prior.alike]),
        *random_numbers.uniforms(key, 5, position.factors.dtype, (2,)),
    )
    return position._replace(levels=position.levels.at[mode].set(levels))


def _dispersion(
    target: Target, position: Position, slope: Array, curvature: Array, uniform: Array
) -> Array:
    likelihood, (lowest, highest, _) = target.likelihood_at(position.parameters), target.dispersion
    total = likelihood.weights.sum()
    drawn = likelihood.pearson(slope, curvature) / random_numbers.gamma(total / 2, uniform)
    for effect, values, shape in zip(
        target.effects, position.effects, position.effect_shapes, strict=True
    ):
        # Drift can stand in for all of the noise, and the chain would freeze if none were left.
        fresh = effect.decays * -jnp.expm1(-2 * jnp.exp(-shape[1])) * (values**2 * curvature).sum()
        lowest = jnp.maximum(lowest, 0.05 * fresh / total)
    usable = (drawn >= 0) & jnp.isfinite(drawn)
    return jnp.where(usable, jnp.clip(drawn, lowest, highest), position.dispersion)
