"""Step 1: any family as a linear model with normal noise, for the length of one step.

Pseudo-data are drawn around a Newton step from the linear predictor, and a Metropolis test puts
right what the linear model then proposes. This is the auxiliary gradient sampler of Titsias and
Papaspiliopoulos (2018), about a quadratic that the warm-up tunes. For the normal family nothing is
ever refused. Nor is it for the logistic one, which takes the Polya-Gamma variables of Polson, Scott
and Windle (2013) where y is 0 or 1 and weights are whole: they mix three times as fast, unless
one label is rare.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpmr.bayes.sampler import random_numbers
from jaxpmr.families import bernoulli
from jaxpmr.models.likelihood import Likelihood

_RARE = 0.04  # share of the rarer label; the two routes mix equally well at about 5%
_ACCEPTANCE = 0.65
#: While a chain has no signal every proposal passes. If that could take the damping to nothing, none
#: with a signal would pass afterwards. The normal family needs no damping, so has a floor of its own.
_DAMPING_RANGE, _NORMAL_DAMPING = (1.0, 1e4), 0.01


class Tuning(NamedTuple):
    """What the warm-up learns about the likelihood."""

    curvature: Array  #: (outputs, n): each sample's mean curvature
    variation: Array  #: its mean absolute departure from that
    damping: Array  #: the pseudo-data are more precise than the data by this times ``variation``
    stride: Array  #: of a Hamiltonian leap

    @classmethod
    def at(cls, weights: Array, curvature: Array) -> "Tuning":
        """Where the warm-up begins."""
        curvature = _positive(weights, curvature)
        return cls(curvature, curvature, *jnp.array([1, 0.3], curvature.dtype))

    def updated(
        self, likelihood: Likelihood, curvature: Array, accepted: Array, rate: Array
    ) -> "Tuning":
        """Move toward what one step met. ``accepted`` is for the linear model, and for any leaps."""
        departure = abs(curvature - self.curvature) + 0.1 * self.curvature
        shortfall = jnp.nan_to_num(rate**0.5 * (_ACCEPTANCE - accepted))
        least = _NORMAL_DAMPING if _is_normal(likelihood) else _DAMPING_RANGE[0]
        return Tuning(
            self.curvature + rate * (_positive(likelihood.weights, curvature) - self.curvature),
            self.variation + rate * (departure - self.variation),
            jnp.clip(self.damping * jnp.exp(shortfall[0]), least, _DAMPING_RANGE[1]),
            self.stride * jnp.exp(-0.5 * shortfall[1]),
        )


def _positive(weights: Array, curvature: Array) -> Array:
    typical = abs(curvature).sum(1, keepdims=True) / weights.sum()
    return jnp.maximum(curvature, 1e-4 * typical * weights)


class PseudoData(NamedTuple):
    """Observations of the linear predictor, each (outputs, n), and the point they were drawn at."""

    likelihood: Likelihood
    dispersion: Array
    eta: Array
    loss: Array
    slope: Array
    gap: Array  #: the observations less ``eta``
    precision: Array
    added: Array  #: the part of the precision that the data do not give
    untested: Array  #: Polya-Gamma variables need no Metropolis test

    def test(self, eta: Array) -> tuple[Array, Array]:
        """The loss at a proposal of the linear model, and the chance that it is accepted."""
        loss, slope = jax.value_and_grad(self.likelihood.loss)(eta)
        odds = self._log_weight(loss, slope, self.gap - (eta - self.eta))
        odds -= self._log_weight(self.loss, self.slope, self.gap)
        usable = jnp.isfinite(loss) & ~jnp.isnan(odds)
        return loss, jnp.where(usable, jnp.exp(jnp.minimum(odds, 0)), 0)

    def _log_weight(self, loss: Array, slope: Array, gap: Array) -> Array:
        """The density of data and pseudo-data together, over the linear model's."""
        drawn = (self.precision * gap + slope / self.dispersion) ** 2
        squares = self.precision * gap**2 - drawn / jnp.where(self.added > 0, self.added, 1)
        return jnp.where(self.untested, 0, 0.5 * squares.sum() - loss / self.dispersion)


def _is_normal(likelihood: Likelihood) -> bool:
    return likelihood.family.name in ("gaussian", "multi_gaussian")


def _is_logistic(likelihood: Likelihood) -> bool:
    return likelihood.family.nll is bernoulli().nll


def may_creep(likelihood: Likelihood) -> bool:
    """Whether the pseudo-data may need much damping."""
    return not _is_logistic(likelihood) and not _is_normal(likelihood)


def uniforms_needed(likelihood: Likelihood) -> int:
    """For each sample and output."""
    return random_numbers.POLYA_GAMMA_UNIFORMS if _is_logistic(likelihood) else 1


def draw(
    likelihood: Likelihood, tuning: Tuning, eta: Array, dispersion: Array, uniforms: Array
) -> PseudoData:
    """Pseudo-data at ``eta``."""
    loss, slope = jax.value_and_grad(likelihood.loss)(eta)
    added = tuning.damping * tuning.variation / dispersion
    precision, untested = tuning.curvature / dispersion + added, jnp.asarray(False)
    pull = jnp.sqrt(added) * random_numbers.normal(uniforms[0]) - slope / dispersion
    if _is_logistic(likelihood):
        y, weights = likelihood.y, likelihood.weights
        untested = (((y == 0) | (y == 1)) & (weights % 1 == 0)).all() & (dispersion == 1)
        untested &= abs(weights @ y / weights.sum() - 0.5) < 0.5 - _RARE
        precision = jnp.where(
            untested, random_numbers.polya_gamma(weights, eta, uniforms), precision
        )
        pull = jnp.where(untested, weights * (y - 0.5) - precision * eta, pull)
    gap = pull / jnp.where(precision > 0, precision, 1)
    return PseudoData(likelihood, dispersion, eta, loss, slope, gap, precision, added, untested)
