"""The dispersion phi: whether a response has one, its estimate, and the likelihood under it.

The likelihood is the extended quasi-likelihood ``exp(-deviance / 2 phi) / phi^(n / 2)``, which is
exact for the normal family and needs nothing from a family but its loss.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmr.fitting.arrays import namespace
from jaxpmr.fitting.samples import Samples
from jaxpmr.models.problem import Problem
from jaxpmr.selection.prior import BOUNDED_MEAN, UNBOUNDED_MEAN, Strength

#: Noise below this share of the null deviance is taken for rounding, not for signal to explain.
_NOISE_FLOOR = 1e-6


class Noise(NamedTuple):
    """The dispersion's range, and what is needed to turn a loss into a deviance."""

    n: Any  #: the total weight of the samples
    least_loss: Any
    lowest: Any
    highest: Any
    null_dispersion: Any  #: the estimate without X
    strength: Strength  #: what the prior expects of the signal, which depends on the link

    def deviance(self, loss: Any) -> Any:
        """Twice the loss's excess over the best that any model could reach."""
        return 2 * (loss - self.least_loss)

    def estimate(self, loss: Any, n_parameters: Any = 0) -> Any:
        """The deviance for each residual degree of freedom, kept within range."""
        xp = namespace(loss)
        spare = xp.maximum(self.n - n_parameters, 1)
        return xp.clip(self.deviance(loss) / spare, self.lowest, self.highest)

    def cost(self, loss: Any, dispersion: Any) -> Any:
        """The negative log-likelihood at this dispersion, up to a constant."""
        log = namespace(loss, dispersion).log
        return 0.5 * (self.deviance(loss) / dispersion + self.n * log(dispersion))


def _kind(samples: Samples) -> str:
    family, y = samples.family, samples.y[samples.weights > 0]
    if family.dispersion != "auto":
        return family.dispersion
    if family.n_outputs > 1 or np.isin(y, (0, 1)).all() or np.isin(y, (-1, 1)).all():
        return "fixed"
    return "over" if ((y >= 0) & (y % 1 == 0)).all() else "free"


@jax.jit
def _probe(problem: Problem) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The least loss, the null model's loss, and whether the mean levels off like a probability."""
    likelihood, null = problem.likelihood, problem.null
    if likelihood.family.n_outputs > 1:
        return jnp.zeros(()), jnp.zeros(()), jnp.asarray(True)
    near, far = jax.vmap(likelihood.family.mean)(jnp.array([50.0, 100.0]))
    return (
        likelihood.saturated_loss(null),
        likelihood.loss(likelihood.baseline(null.fixed)),
        near == far,
    )


def noise_of(samples: Samples, problem: Problem) -> Noise:
    """Apply the family's ``dispersion`` rule to this response."""
    n, kind = float(samples.weights.sum()), _kind(samples)
    least, null, levels_off = map(float, _probe(problem))
    strength = BOUNDED_MEAN if levels_off else UNBOUNDED_MEAN
    if kind == "fixed":
        return Noise(n, 0.0, 1.0, 1.0, 1.0, strength)
    at_null = 2 * (null - least) / n
    lowest = 1.0 if kind == "over" else _NOISE_FLOOR * at_null
    return Noise(n, least, lowest, np.inf, max(at_null, lowest), strength)
