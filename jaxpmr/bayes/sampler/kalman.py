"""Random intercepts for groups and an AR(1) effect in time, under normal noise, by the Kalman filter.

Arrays have the samples last, in the user's order. ``shape`` holds the logs of an effect's spread,
in units, and of its memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.bayes.sampler.bound_prior import BoundPrior, log_shape

_CANDIDATES = 8


class Effect(NamedTuple):
    """Lot effects or drift, as a Markov chain that runs through the samples."""

    path: Array  #: the samples, in the chain's order
    linked: Array  #: whether each of those follows on from the one before
    decays: Array  #: true for drift; within a lot the effect stays as it is


def _links(effect: Effect, shape: Array) -> Array:
    """Each sample's correlation with the one before it on the chain."""
    return effect.linked * jnp.where(effect.decays, jnp.exp(-jnp.exp(-shape[1])), 1)


def filtered(effect: Effect, unit: Array, precision: Array, shape: Array, columns: Array) -> tuple:
    """Along the chain: innovations, their precisions, and the effect's mean and variance so far."""
    variance = (unit * jnp.exp(shape[0])) ** 2

    def update(carry: tuple[Array, Array], sample: tuple[Array, ...]) -> tuple:
        link, precision, values = sample
        mean, doubt = link * carry[0], link**2 * carry[1] + (1 - link**2) * variance
        shrink, innovation = 1 / (1 + precision * doubt), values - mean
        carry = (mean + (doubt * precision * shrink)[:, None] * innovation, doubt * shrink)
        return carry, (innovation, precision * shrink, *carry)

    along = (jnp.moveaxis(array, -1, 0)[effect.path] for array in (precision, columns))
    start = (jnp.zeros_like(columns[..., 0]), variance)
    return lax.scan(update, start, (_links(effect, shape), *along))[1]


def whitened(effect: Effect, unit: Array, precision: Array, shape: Array, columns: Array) -> Array:
    """``columns`` (outputs, columns, n) as independent samples of variance 1, in the chain's order."""
    innovation, precision, _, _ = filtered(effect, unit, precision, shape, columns)
    return jnp.moveaxis(innovation * jnp.sqrt(precision)[..., None], 0, -1)


def draw_shape(
    prior: BoundPrior,
    effect: Effect,
    unit: Array,
    precision: Array,
    shape: Array,
    residual: Array,
    uniforms: Array,
) -> Array:
    """A Gibbs step among points on a random line through ``shape``, with the effect integrated out."""
    angle, stride = 2 * jnp.pi * uniforms[0], 0.1 * 10 ** uniforms[1]
    steps = jnp.arange(_CANDIDATES) - jnp.floor(_CANDIDATES * uniforms[2])
    candidates = shape + stride * steps[:, None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)])

    def log_posterior(shape: Array) -> Array:
        innovation, sharpness, _, _ = filtered(effect, unit, precision, shape, residual[:, None])
        logs = jnp.log(jnp.where(sharpness > 0, sharpness, 1)) - sharpness * innovation[..., 0] ** 2
        return 0.5 * logs.sum() + log_shape(prior, shape)

    below = jnp.cumsum(jax.nn.softmax(jax.vmap(log_posterior)(candidates)))
    return candidates[jnp.minimum((below < uniforms[3]).sum(), _CANDIDATES - 1)]


def draw(
    effect: Effect, unit: Array, precision: Array, shape: Array, residual: Array, normals: Array
) -> Array:
    """The effect given ``residual``, (outputs, n): filter forward, and sample backward."""
    _, _, means, doubts = filtered(effect, unit, precision, shape, residual[:, None])
    link = jnp.roll(_links(effect, shape), -1)[:, None]  # to the next sample; 0 at the end
    fresh = (1 - link**2) * (unit * jnp.exp(shape[0])) ** 2
    ahead = jnp.maximum(link**2 * doubts + fresh, jnp.finfo(doubts.dtype).tiny)
    gains = link * doubts / ahead
    own = (1 - gains * link) * means[..., 0] + jnp.sqrt(doubts * fresh / ahead) * normals.T

    def back(following: Array, sample: tuple[Array, Array]) -> tuple[Array, Array]:
        value = sample[0] + sample[1] * following
        return value, value

    values = lax.scan(back, jnp.zeros_like(unit), (own, gains), reverse=True)[1]
    return jnp.zeros_like(values).at[effect.path].set(values).T
