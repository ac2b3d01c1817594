"""The few samples that are further from the prediction than the family allows."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr.bayes.sampler.scores import deviances
from jaxpmr.families.common import weighted_quantile
from jaxpmr.models.levenberg_marquardt import descend, expand
from jaxpmr.models.likelihood import Likelihood

_MOST_SAID = 9.0  # the deviance that an outlier keeps: that of three standard deviations
_REFITS = 6
#: Without a dispersion, an outlier's weight falls with this power of its deviance. Its loss can grow
#: exponentially with a learnt shape, so at a power of 2 it still holds that shape down.
STEEP = 4


def most_of(dispersion: Array) -> Array:
    """The share that can be outliers. It is less with a dispersion, where y may be skewed by right."""
    return jnp.where(dispersion[1] == 1, 0.1, 0.03).astype(dispersion.dtype)


def factors(sizes: Array, weights: Array, few: Array) -> Array:
    """If any of these deviances is beyond chance, the few largest over what they may be."""
    return jnp.where(sizes.max() > 2 * jnp.log(100 * weights.sum()), _over(sizes, weights, few), 1)


def _over(sizes: Array, weights: Array, few: Array) -> Array:
    most = jnp.maximum(weighted_quantile(sizes, weights, 1 - few), _MOST_SAID)
    return jnp.maximum(sizes / most, 1)


def unmasked(
    likelihood: Likelihood, eta: Array, parameters: Array, unit: Array, few: Array
) -> Array:
    """The deviances at the chains' draws, (outputs, n).

    A learnt scale or shape stretches until outliers look ordinary. So it is fitted again without
    them, with the intercept.
    """
    if not parameters.size or len(unit) > 1:
        return deviances(likelihood, eta, parameters, unit)
    unitless = np.concatenate([[False], likelihood.unitless()])

    def refit(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        point, weights = state[0], likelihood.weights
        found = deviances(likelihood, eta + point[0], jnp.tile(point[1:], (len(eta), 1)), unit)
        own = replace(likelihood, weights=weights / _over(found[0], weights, few) ** STEEP)

        def loss(point: Array) -> Array:
            return jax.vmap(own.with_unconstrained(point[1:]).loss)(eta + point[0]).mean()

        return descend(functools.partial(expand, loss), point, unitless, weights.sum()), found

    return lax.fori_loop(0, _REFITS, refit, (jnp.pad(parameters.mean(0), (1, 0)), 0 * eta[0]))[1]
