"""The points from which chains start."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpmr._internal.trees import choose, in_chunks, padded
from jaxpmr.bayes.sampler.group_effects import Within
from jaxpmr.bayes.sampler.random_numbers import normal, uniforms
from jaxpmr.bayes.sampler.state import Position
from jaxpmr.bayes.sampler.target import Target, along_modes
from jaxpmr.preprocessing.data import outer

_FEATURES = 3  # of a basis, that a chain starts with


class Guess(NamedTuple):
    """Fits to start from, for standardised data. Each array has a leading axis of fits."""

    factors: tuple[Any, ...]  #: (outputs, size, components), for each mode that has one
    fixed: Any  #: (outputs, 1 + covariates)
    parameters: Any


def first_position(
    target: Target, slope: Array, key: Array, number: Array, guesses: Guess | None
) -> Position:
    """By turns all indices and the strongest cell, by ``slope``; or a guess, unless it is empty.

    With a basis, every other pair of chains looks at the straight lines alone.
    """
    X, prior, (modes, size), (outputs, n) = target.X, target.prior, target.live.shape, slope.shape
    scores = jnp.nan_to_num(_scores(target, slope))
    if target.structure is not None:  # so that the strongest cell is one that may be in
        allowed = (target.live | target.structure.forced).astype(X.dtype)
        masks = outer(tuple(own[:n] for own, n in zip(allowed, scores.shape, strict=False)))
        scores *= masks if target.features is None else masks.max(-1, keepdims=True)
    if target.features is not None:
        scores *= (number // 2 % 2 == (guesses is not None)) | (jnp.arange(scores.shape[-1]) == 0)
        # The power lets a few telling cells stand out among the many features.
        scores = (scores / jnp.maximum(scores.max(), jnp.finfo(X.dtype).tiny)) ** 3
    ways = [along_modes(cells, modes) for cells in (scores, scores * (scores == scores.max()))]
    active = _strongest(target, padded(jnp.stack(ways)[number % 2], size, 1))
    noise = normal(*uniforms(key, 0, X.dtype, (size, modes, outputs, target.width)))
    noise = noise.transpose(1, 2, 0, 3)
    factors = (noise * active[:, None, :, None]).at[0].set(0)
    log_scales = jnp.log(prior.strength) - target.log_spreads(factors, active.sum(1))
    shape = jnp.log(jnp.array([1.0, prior.memory], X.dtype))
    position = Position(
        factors=factors,
        active=active,
        log_scales=jnp.broadcast_to(log_scales, prior.components),
        in_use=jnp.ones(prior.components, bool),
        fixed=jnp.zeros((outputs, len(target.fixed) + target.nuisance.shape[1]), X.dtype),
        dispersion=target.dispersion[2],
        parameters=target.likelihood.family.unconstrained().astype(X.dtype),
        effects=jnp.zeros((len(target.effects), outputs, n), X.dtype),
        effect_shapes=jnp.tile(shape, (len(target.effects), 1)),
        within=None if target.ties.lots is None else Within.whole(prior.components, target.unit),
        levels=target.structure and target.structure.first_levels(),
    )
    if guesses is None:
        return position
    fit = jax.tree.map(lambda leaf: leaf[jnp.minimum(number, len(leaf) - 1)], guesses)
    fitted = _from_fit(target, fit, position, noise)
    return choose((number < len(guesses.fixed)) & fitted.active.any(1).all(), fitted, position)


def _scores(target: Target, slope: Array) -> Array:
    """How strongly each cell pulls at the model without X; with a basis, each of its features."""
    (*shape, n), features = target.X.shape, target.features
    if features is None:
        return ((target.X.reshape(-1, n) @ slope.T) ** 2).sum(1).reshape(shape)
    indices = jnp.arange(1 + len(features.sizes))

    def of_cell(*cell: Array) -> Array:
        values = target.expanded(jnp.broadcast_arrays(*cell, indices))
        sizes = values**2 @ target.likelihood.weights
        return ((values @ slope.T) ** 2).sum(1) / jnp.where(sizes > 0, sizes, 1)

    cells = tuple(jnp.indices(shape).reshape(len(shape), -1))
    return in_chunks(of_cell, cells, n * len(indices)).reshape(*shape, -1)


def _strongest(target: Target, strengths: Array) -> Array:
    """As many of each mode's indices as there is room for. Of a basis, the line and a few more."""
    allowed = target.live
    if target.structure is not None:
        strengths = jnp.where(target.structure.forced, jnp.inf, strengths * allowed)
        allowed |= target.structure.forced
    places = jnp.argsort(jnp.argsort(-strengths))
    active = allowed & (strengths > 0) & (places < target.capacity)
    if target.features is None:
        return active
    return active.at[-1].set((active[-1] & (places[-1] < _FEATURES)).at[0].set(True))


def _from_fit(target: Target, fit: Guess, position: Position, noise: Array) -> Position:
    """A penalised fit as a position. Components that it lacks start small, in a random direction."""
    _, outputs, size, width = noise.shape
    leading = [padded(padded(f[..., :width], size, 1), width, 2) for f in fit.factors]
    factors = jnp.nan_to_num(jnp.stack(leading))
    if target.features is not None:  # the fit is straight
        factors = jnp.concatenate([factors, jnp.zeros_like(factors[:1]).at[:, :, 0].set(1)])
    unit = jnp.where(target.unit > 0, target.unit, 1)
    factors = factors.at[0].divide(unit[:, None, None])
    active = _strongest(target, (factors**2).sum((1, 3)))
    mask, n_scales = active[:, None, :, None], len(position.log_scales)
    squares = ((factors * mask) ** 2).reshape(len(factors), -1, n_scales).sum(1)
    sizes = jnp.sqrt(squares / (active.sum(1, keepdims=True) * (outputs * width // n_scales)))
    scales = sizes.prod(0)
    alive = scales > 1e-3 * scales.max()
    fresh = noise.at[0].set(0).at[len(fit.factors) :].set(factors[len(fit.factors) :])
    fixed = (fit.fixed - target.fixed.T) / (target.prior.fixed_spread * unit[:, None])
    factors = jnp.where(alive, factors / sizes[:, None, None], fresh)
    return position._replace(
        factors=jnp.where(mask, factors, 0),
        active=active,
        log_scales=jnp.log(jnp.where(alive, scales, 0.2 * scales.max())),
        fixed=padded(jnp.nan_to_num(fixed), position.fixed.shape[1], 1),
        parameters=jnp.where(jnp.isfinite(fit.parameters), fit.parameters, position.parameters),
    )
