"""Any family as a linear model with normal noise, for the length of one step.

Pseudo-data are drawn around a Newton step from the linear predictor, and a Metropolis test puts
right what the linear model then proposes. This is the auxiliary gradient sampler of Titsias and
Papaspiliopoulos (2018), about a quadratic that the warm-up tunes. For the normal family nothing is
ever refused. Nor is it for the logistic one, which takes the Polya-Gamma variables of Polson, Scott
and Windle (2013) where y is 0 or 1 and weights are whole: they mix three times as fast.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpmr.bayes import noise
from jaxpmr.families import bernoulli
from jaxpmr.models.likelihood import Likelihood

_ACCEPTANCE = 0.65
_DAMPING_RANGE = (0.01, 1e4)


class Tuning(NamedTuple):
    """What the warm-up learns about the likelihood."""

    curvature: Array  #: (outputs, n): each sample's mean curvature
    variation: Array  #: its mean absolute departure from that
    damping: Array  #: the pseudo-data are more precise than the data by this times ``variation``

    @classmethod
    def at(cls, weights: Array, curvature: Array) -> "Tuning":
        """Where the warm-up begins."""
        curvature = _positive(weights, curvature)
        return cls(curvature, curvature, jnp.ones((), curvature.dtype))

    def updated(self, weights: Array, curvature: Array, accepted: Array, rate: Array) -> "Tuning":
        """Move toward what one step met."""
        departure = abs(curvature - self.curvature) + 0.1 * self.curvature
        damping = self.damping * jnp.exp(rate**0.5 * (_ACCEPTANCE - accepted))
        return Tuning(
            self.curvature + rate * (_positive(weights, curvature) - self.curvature),
            self.variation + rate * (departure - self.variation),
            jnp.clip(damping, *_DAMPING_RANGE),
        )


def _positive(weights: Array, curvature: Array) -> Array:
    typical = abs(curvature).sum(1, keepdims=True) / weights.sum()
    return jnp.maximum(curvature, 1e-4 * typical * weights)


class PseudoData(NamedTuple):
    """Observations of the linear predictor, each (outputs, n)."""

    gap: Array  #: from the linear predictor that they were drawn at
    precision: Array
    added: Array  #: the part of the precision that the data do not give
    exact: Array  #: whether no Metropolis test is needed

    def log_weight(self, loss: Array, slope: Array, moved: Array | int = 0) -> Array:
        """The density of data and pseudo-data together, over the linear model's."""
        gap = self.gap - moved
        drawn = (self.precision * gap + slope) ** 2 / jnp.where(self.added > 0, self.added, 1)
        return jnp.where(self.exact, 0, 0.5 * (self.precision * gap**2 - drawn).sum() - loss)


def _is_logistic(likelihood: Likelihood) -> bool:
    return likelihood.family.nll is bernoulli().nll


def uniforms_needed(likelihood: Likelihood) -> int:
    """For each sample and output."""
    return noise.POLYA_GAMMA_UNIFORMS if _is_logistic(likelihood) else 1


def draw(
    likelihood: Likelihood,
    tuning: Tuning,
    eta: Array,
    slope: Array,
    dispersion: Array,
    uniforms: Array,
) -> PseudoData:
    """Pseudo-data at ``eta``."""
    added = tuning.damping * tuning.variation / dispersion
    precision, exact = tuning.curvature / dispersion + added, jnp.asarray(False)
    pull = jnp.sqrt(added) * noise.normal(uniforms[0]) - slope / dispersion
    if _is_logistic(likelihood):
        y, weights = likelihood.y, likelihood.weights
        exact = (((y == 0) | (y == 1)) & (weights % 1 == 0)).all() & (dispersion == 1)
        precision = jnp.where(exact, noise.polya_gamma(weights, eta, uniforms), precision)
        pull = jnp.where(exact, weights * (y - 0.5) - precision * eta, pull)
    return PseudoData(pull / jnp.where(precision > 0, precision, 1), precision, added, exact)
