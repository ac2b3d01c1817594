"""One chain's steps: a factor, then the scales, the rank and the parameters, then the dispersion."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.bayes import factor_step, noise
from jaxpmr.bayes.chain import Chain, Phase, Trace
from jaxpmr.bayes.model import PARAMETER_SPREAD, STRENGTH, State, Target, pearson
from jaxpmr.support.trees import choose


def _move_scalars(
    target: Target, chain: Chain, parts: Array, phase: Phase, uniforms: Array
) -> Chain:
    """Metropolis steps that stretch one component or all, switch one, and move each parameter."""
    components, unitless = jnp.arange(len(chain.state.log_scales)), target.likelihood.unitless()
    centre = target.likelihood.family.unconstrained().astype(parts.dtype)
    sizes = jnp.where(unitless, 1, jnp.maximum(abs(centre), target.unit[0])) if centre.size else 1
    strides = noise.normal(uniforms[:, 0]) * 0.02 * 50 ** uniforms[:, 1]

    spread = target.log_root_cells(chain.state.active.sum(1))

    def signal(state: State) -> Array:
        return (parts * (jnp.exp(state.log_scales) * state.in_use)[:, None]).sum(1)

    def log_prior(state: State) -> Array:
        learnt = (((state.parameters - centre) / (PARAMETER_SPREAD * sizes)) ** 2).sum()
        scales = STRENGTH.log_density(state.log_scales + spread).sum()
        return scales + target.log_ranks[state.in_use.sum()] - 0.5 * learnt

    rest = chain.eta - signal(chain.state)

    def move(i: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, _, loss = carry
        picked = jnp.floor(uniforms[i, 2] * len(components) * (1 + (i == 0)))
        touched = (components == picked) | (picked >= len(components))
        trial = state._replace(
            log_scales=state.log_scales + strides[i] * (touched & (i == 0)),
            in_use=state.in_use ^ (touched & (i == 1) & phase.rank),
            parameters=state.parameters + strides[i] * sizes * (jnp.arange(2, len(uniforms)) == i),
        )
        eta = rest + signal(trial)
        trial_loss = target.likelihood_at(trial.parameters).loss(eta)
        odds = (loss - trial_loss) / state.dispersion + log_prior(trial) - log_prior(state)
        return choose(jnp.log(uniforms[i, 3]) < odds, (trial, eta, trial_loss), carry)

    state, eta, loss = lax.fori_loop(0, len(uniforms), move, (chain.state, chain.eta, chain.loss))
    return chain._replace(state=state, eta=eta, loss=loss)


def _rebalance(target: Target, state: State, mode: Array, uniforms: Array) -> State:
    """Trade size between a factor and the scales, which leaves the coefficient alone."""
    factor, count = state.factors[mode], len(state.log_scales)
    squares = (factor**2).reshape(-1, count).sum(0)
    entries = (state.active[mode].sum() * (factor[:, 0].size // count)).astype(factor.dtype)
    normals = noise.normal(uniforms[0])
    shift = 1.7 * normals / jnp.sqrt(entries + 0.5)
    odds = 0.5 * squares * (1 - jnp.exp(-2 * shift)) - entries * shift
    spread = target.log_root_cells(state.active.sum(1))
    strengths = state.log_scales + spread
    odds += STRENGTH.log_density(strengths + shift) - STRENGTH.log_density(strengths)
    idle = ~(state.in_use & state.active.any(1).all())  # then the scale is a draw from its prior
    shift *= (jnp.log(uniforms[1]) < odds) & ~idle
    fresh = math.log(STRENGTH.median) + STRENGTH.spread * normals - spread
    return state._replace(
        factors=state.factors.at[mode].set(factor * jnp.exp(-shift)),
        log_scales=jnp.where(idle, fresh, state.log_scales + shift),
    )


def _dispersion(
    target: Target, state: State, slope: Array, curvature: Array, uniform: Array
) -> Array:
    total, (lowest, highest, _) = target.likelihood.weights.sum(), target.dispersion
    drawn = pearson(target.likelihood, slope, curvature) / noise.gamma(total / 2, uniform)
    for effect, values, shape in zip(
        target.effects, state.effects, state.effect_shapes, strict=True
    ):
        # Drift can stand in for all of the noise, and the chain would freeze if none were left.
        fresh = effect.decays * -jnp.expm1(-2 * jnp.exp(-shape[1])) * (values**2 * curvature).sum()
        lowest = jnp.maximum(lowest, 0.05 * fresh / total)
    usable = (drawn >= 0) & jnp.isfinite(drawn)
    return jnp.where(usable, jnp.clip(drawn, lowest, highest), state.dispersion)


def step(target: Target, chain: Chain, count: Array, phase: Phase) -> Chain:
    """Update the mode whose turn it is, and then everything else."""
    chain = chain._replace(key=chain.key + jnp.array([0, 1], chain.key.dtype))
    shapes = [(2 + chain.state.parameters.size, 4), (2, len(chain.state.log_scales)), ()]
    for_scalars, for_balance, for_dispersion, *for_factor = noise.uniforms(
        chain.key, 0, target.X.dtype, *shapes, *factor_step.shapes_of_noise(target, chain.state)
    )
    chain, parts, accepted = factor_step.update(target, chain, count, phase, for_factor)
    chain = _move_scalars(target, chain, parts, phase, for_scalars)
    state = _rebalance(target, chain.state, count % len(target.live), for_balance)

    def observe() -> tuple:
        likelihood = target.likelihood_at(state.parameters)
        slope, curvature = likelihood.derivatives(chain.eta)
        curvature, rate = jnp.einsum("kkn->kn", curvature), (4 / (count + 4)).astype(slope.dtype)
        drawn = _dispersion(target, state, slope, curvature, for_dispersion)
        tuning = chain.tuning.updated(likelihood.weights, curvature, accepted, rate)
        return drawn, choose(phase.tune, tuning, chain.tuning)

    needed = phase.tune | (target.dispersion[0] < target.dispersion[1])
    dispersion, tuning = lax.cond(needed, observe, lambda: (state.dispersion, chain.tuning))
    return chain._replace(state=state._replace(dispersion=dispersion), tuning=tuning)


@jax.default_matmul_precision("highest")
def advance(target: Target, chain: Chain, phase: Phase, room: int) -> tuple[Chain, Trace, Array]:
    """Run at most ``room`` sweeps over the modes. Also returns the sum of eta over them."""
    modes = len(target.live)

    def record(chain: Chain) -> Trace:
        return Trace(chain.state._replace(effects=chain.state.effects[..., :0]), chain.loss)

    def once(count: Array, carry: tuple[Chain, Trace, Array]) -> tuple[Chain, Trace, Array]:
        chain = step(target, carry[0], count, phase)
        trace = jax.tree.map(
            lambda kept, new: lax.dynamic_update_index_in_dim(kept, new, count // modes, 0),
            carry[1],
            record(chain),
        )
        return chain, trace, carry[2] + chain.eta / modes

    blank = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), record(chain))
    return lax.fori_loop(0, phase.sweeps * modes, once, (chain, blank, jnp.zeros_like(chain.eta)))
