"""Each sample's score, beside the size that the model expects of it.

They are taken at the chains' draws and not at their mean, so a close fit does not make them small.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.families.common import weighted_quantile
from jaxpmr.models.likelihood import Likelihood

_STEPS = 2.0 ** (-14), 2**0.5, 39  # the shortest in units, their ratio, and their count


class Scores(NamedTuple):
    """For a weight of 1."""

    slopes: Array  #: (chains, outputs, n)
    curvature: Array  #: (outputs, outputs, n), as a mean over the chains

    @classmethod
    def at(cls, likelihood: Likelihood, eta: Array, parameters: Array) -> "Scores":
        """``eta`` and ``parameters`` have a leading axis of chains."""
        each = jax.vmap(lambda eta, p: likelihood.with_unconstrained(p).derivatives(eta))
        (slopes, curvature), weights = each(eta, parameters), likelihood.weights
        return cls(ratio(slopes, weights), ratio(curvature.mean(0), weights))

    @property
    def squares(self) -> Array:
        """(outputs, n): the squared slopes, which average ``expected`` times the dispersion."""
        return (self.slopes**2).mean(0)

    @property
    def expected(self) -> Array:
        """(outputs, n)."""
        return jnp.einsum("kkn->kn", self.curvature)


def ratio(top: Any, bottom: Any) -> Array:
    """0 where ``bottom`` is not positive."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def deviances(likelihood: Likelihood, eta: Array, parameters: Array, unit: Array) -> Array:
    """(outputs, n): twice what each sample's loss would fall, if one linear predictor suited it alone.

    Unlike a squared score, this has nearly the same distribution in every family.
    """

    def of_chain(eta: Array, parameters: Array, own: Array) -> Array:
        at = likelihood.with_unconstrained(parameters)
        terms, way = at.terms, own[:, None] * jnp.sign(at.gradient(eta))

        def further(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.fmin(state[0], terms(eta - state[1] * way)), state[1] * _STEPS[1]

        start = terms(eta), jnp.asarray(_STEPS[0], eta.dtype)
        return 2 * (start[0] - lax.fori_loop(0, _STEPS[2], further, start)[0])

    each = jax.vmap(of_chain, (0, 0, None))
    found = lax.map(lambda own: each(eta, parameters, own).mean(0), jnp.diag(unit))
    return jnp.where(likelihood.weights > 0, found, 0)


def typical(sizes: Array, weights: Array, few: Array) -> Array:
    """(outputs, 1): the mean of ``sizes``, with that share of the largest pulled in."""
    most = jax.vmap(weighted_quantile, (0, None, None))(sizes, weights, 1 - few)
    return (jnp.minimum(sizes, most[:, None]) @ weights / weights.sum())[:, None]
