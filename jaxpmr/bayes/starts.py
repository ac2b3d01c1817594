"""From standardised data to a :class:`Target`, and the points from which chains start."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpmr.bayes import model
from jaxpmr.bayes.chain import Chain
from jaxpmr.bayes.model import FIXED_SPREAD, MEMORY, STRENGTH, Effect, State, Target
from jaxpmr.bayes.noise import normal, uniforms
from jaxpmr.bayes.options import Prior
from jaxpmr.bayes.pseudo_data import Tuning
from jaxpmr.engine.data import Data, active_modes
from jaxpmr.support.trees import choose


class Guess(NamedTuple):
    """Fits to start from, for standardised data. Each array has a leading axis of fits."""

    factors: tuple[Any, ...]  #: (outputs, size, components), for each mode that has one
    fixed: Any  #: (outputs, 1 + covariates)
    parameters: Any


def _padded(array: Array, size: int, axis: int = 0) -> Array:
    return jnp.pad(array, [(0, (size - n) * (a == axis)) for a, n in enumerate(array.shape)])


def _along_modes(cells: Array, modes: int) -> Array:
    """The sums over all but one axis, for each of the first ``modes`` axes: (modes, size)."""
    size, axes = max(cells.shape[:modes]), range(cells.ndim)
    return jnp.stack([_padded(cells.sum([a for a in axes if a != m]), size) for m in range(modes)])


def make_target(
    data: Data, effects: tuple[Effect, ...], prior: Prior, most: int = model.MOST_ACTIVE
) -> Target:
    """Centre the prior on the model without X."""
    (*shape, n), (log_ranks, expected) = data.X.shape, map(jnp.asarray, prior)
    sizes = [shape[m] for m in active_modes(tuple(shape))]
    X, live = data.X.reshape(*sizes, n), data.scaling.live.reshape(sizes)
    likelihood = data.likelihood.without_idle_intercept().calibrated()
    fixed, weights = likelihood.null().fixed, likelihood.weights
    slope, curvature = likelihood.derivatives(likelihood.baseline(fixed))
    curvature = jnp.einsum("kkn->kn", curvature)
    squares = (slope**2 / jnp.where(weights > 0, weights, 1)).sum(1)
    unit = jnp.sqrt(weights.sum() * squares) / curvature.sum(1)
    if likelihood.family.reference:
        unit = unit.at[-1].set(0)
    dispersion = model.dispersion_range(likelihood, model.pearson(likelihood, slope, curvature))
    live = _along_modes(live, len(expected)) > 0
    target = Target(X, likelihood, effects, live, X, X, log_ranks, unit, fixed, dispersion)
    room = model.room_for(live.shape[1], target.width, most)
    log_sizes, log_signal = model.support_prior(live.sum(1).astype(X.dtype), expected, room)
    return target._replace(log_sizes=log_sizes, log_signal=log_signal)


def first_chains(target: Target, keys: Array, given: Guess | None) -> Chain:
    """A chain for each key. They start by turns from all indices and from the strongest cell.

    The first few start from ``given``, unless those are empty.
    """
    likelihood, X, (modes, size) = target.likelihood, target.X, target.live.shape
    eta, room = likelihood.baseline(target.fixed), target.log_sizes.shape[1] - 1
    (outputs, n), width = eta.shape, target.width
    slope, curvature = likelihood.derivatives(eta)
    scores = ((X.reshape(-1, n) @ slope.T) ** 2).sum(1).reshape(X.shape[:-1])
    scores = jnp.nan_to_num(scores)

    def strongest(strengths: Array) -> Array:
        places = jnp.argsort(jnp.argsort(-strengths))
        return target.live & (strengths > 0) & (places < room)

    supports = jnp.stack(
        [_along_modes(s, modes) for s in (scores, scores * (scores == scores.max()))]
    )
    tuning = Tuning.at(likelihood.weights, jnp.einsum("kkn->kn", curvature))
    n_scales, n_effects = len(target.log_ranks) - 1, len(target.effects)

    def start(number: Array, key: Array) -> Chain:
        active = strongest(supports[number % 2])
        noise = normal(*uniforms(key, 0, X.dtype, (size, modes, outputs, width))).transpose(
            1, 2, 0, 3
        )
        state = State(
            (noise * active[:, None, :, None]).at[0].set(0),
            active,
            jnp.full(n_scales, math.log(STRENGTH.median), X.dtype)
            - target.log_root_cells(active.sum(1)),
            jnp.ones(n_scales, bool),
            jnp.zeros_like(target.fixed.T),
            target.dispersion[2],
            likelihood.family.unconstrained().astype(X.dtype),
            jnp.zeros((n_effects, outputs, n), X.dtype),
            jnp.tile(jnp.log(jnp.array([1.0, MEMORY.median], X.dtype)), (n_effects, 1)),
        )
        if given is not None:
            fit = jax.tree.map(lambda leaf: leaf[jnp.minimum(number, len(leaf) - 1)], given)
            fitted = _from_fit(target, fit, state, noise, strongest)
            state = choose((number < len(given.fixed)) & fitted.active.any(1).all(), fitted, state)
        return Chain(state, tuning, key, eta, jnp.zeros((), X.dtype))

    return jax.vmap(start)(jnp.arange(len(keys)), keys)


def _from_fit(target: Target, fit: Guess, state: State, noise: Array, strongest: Any) -> State:
    """A penalised fit as a state. Components that it lacks start small, in a random direction."""
    _, outputs, size, width = noise.shape
    factors = jnp.nan_to_num(
        jnp.stack([_padded(_padded(f, size, 1), width, 2) for f in fit.factors])
    )
    unit = jnp.where(target.unit > 0, target.unit, 1)
    factors = factors.at[0].divide(unit[:, None, None])
    active = strongest((factors**2).sum((1, 3)))
    mask, n_scales = active[:, None, :, None], len(state.log_scales)
    squares = ((factors * mask) ** 2).reshape(len(factors), -1, n_scales).sum(1)
    sizes = jnp.sqrt(squares / (active.sum(1, keepdims=True) * (outputs * width // n_scales)))
    scales = sizes.prod(0)
    alive = scales > 1e-3 * scales.max()
    factors = jnp.where(alive, factors / sizes[:, None, None], noise.at[0].set(0))
    return state._replace(
        factors=jnp.where(mask, factors, 0),
        active=active,
        log_scales=jnp.log(jnp.where(alive, scales, 0.2 * scales.max())),
        fixed=jnp.nan_to_num((fit.fixed - target.fixed.T) / (FIXED_SPREAD * unit[:, None])),
        parameters=jnp.where(jnp.isfinite(fit.parameters), fit.parameters, state.parameters),
    )
