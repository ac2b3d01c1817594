"""A Hamiltonian Monte Carlo move of one factor, where the pseudo-data allow only short steps.

Where classes are nearly separated, the loss is far from a quadratic, and pseudo-data have to hold
the linear predictor so tightly that it creeps. This is Hamiltonian Monte Carlo on the true loss
(Neal, 2011), with the linear model's precision as the mass.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.bayes.sampler import random_numbers
from jaxpmr.bayes.sampler.conditional_model import Linear
from jaxpmr.bayes.sampler.pseudo_data import PseudoData, Tuning

_LEAPS = 8
_NEEDED = 2.0  # damping, below which the pseudo-data do as well alone


def proposal(
    linear: Linear, data: PseudoData, tuning: Tuning, start: Array, covariance: Array, key: Array
) -> tuple[Array, Array]:
    """New coefficients, and the chance that they are accepted."""
    length, prior, samples = random_numbers.uniforms(
        key, 2, start.dtype, (), start.shape, data.eta.T.shape
    )
    shaken = jnp.sqrt(data.precision) * random_numbers.normal(samples.T)
    momentum = linear.shaken(random_numbers.normal(prior), key, 4)
    momentum += (linear.rows @ shaken[..., None])[..., 0]
    stride, leaps = tuning.stride * (0.5 + length), _LEAPS * (tuning.damping > _NEEDED)

    def potential(coefficients: Array) -> Array:
        loss = data.likelihood.loss(linear.base + linear.fitted(coefficients))
        return loss / data.dispersion + 0.5 * (coefficients * linear.pulled(coefficients)).sum()

    def velocity(momentum: Array) -> Array:
        return (covariance * momentum[:, None]).sum(2)

    def leap(count: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """The first goes nowhere, and finds the force and the energy at the start."""
        point, momentum, force, first, _ = state
        own = stride * (count > 0)
        momentum -= 0.5 * own * force
        point += own * velocity(momentum)
        height, force = jax.value_and_grad(potential)(point)
        momentum -= 0.5 * own * force
        energy = height + 0.5 * (momentum * velocity(momentum)).sum()
        return point, momentum, force, jnp.where(count > 0, first, energy), energy

    state = start, momentum, 0 * start, 0 * stride, 0 * stride
    point, _, _, first, last = lax.fori_loop(0, leaps + (leaps > 0), leap, state)
    chance = jnp.where(jnp.isfinite(last), jnp.exp(jnp.minimum(first - last, 0)), 0)
    return point, jnp.where(leaps > 0, chance, jnp.nan)
