"""The model and its prior, in one place.

On standardised X, the linear predictor is::

    eta = offset + b + covariates + lot effect + drift + unit * sum_k scale_k <u_k v_k', X>

``unit`` is the spread of y on the scale of ``eta``, in the model without X. The prior is:

- No signal, with probability one half.
- Otherwise each mode has at least one active index. Their share is Beta(1, 1 + sqrt(size)), which
  expects about the root of the size, and finds fewer likelier than more. An active index has
  standard normal entries in its factor, and the others have zeros.
- Each rank from the lowest that is allowed to the highest is as likely as any other.
- A component's strength is log-normal. Its scale is that over the root of the number of active
  cells, so a signal is expected to be as strong whether it lies in few cells or in many.
- The spreads of the lot effects and of the drift, a first-order autoregression, are log-normal, and
  so is the number of samples that the drift remembers.
- The intercept, the covariates' coefficients and a family's learnt parameters are nearly flat.

The likelihood is ``exp(-loss / dispersion)``. Where the family leaves the dispersion open, it
follows Pearson's statistic, which for the normal family is the exact posterior.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln, logsumexp

from jaxpmr.models.likelihood import Likelihood
from jaxpmr.support.tracing import namespace


class LogNormal(NamedTuple):
    """A prior on a positive number, which is handled through its logarithm."""

    median: float
    spread: float

    def log_density(self, log_value: Any) -> Any:
        """Of the logarithm, up to a constant."""
        return -0.5 * ((log_value - math.log(self.median)) / self.spread) ** 2


NO_SIGNAL = 0.5
STATED_FIRMNESS = 4.0  #: the smaller beta parameter, where the user states an expected number
STRENGTH = LogNormal(0.5, 1.25)  #: spread of one component's part of eta, in units
EFFECT = LogNormal(0.2, 1.5)  #: spread of the lot effects or the drift, in units
MEMORY = LogNormal(10.0, 1.5)  #: samples over which the drift's correlation falls to 1 / e
FIXED_SPREAD = 10.0  #: units, about the model without X
PARAMETER_SPREAD = 3.0  #: of a learnt parameter, unconstrained, about the model without X
MOST_ACTIVE = 64  #: indices of one mode


class Effect(NamedTuple):
    """Lot effects or drift, as a Markov chain that runs through the samples."""

    path: Array  #: the samples, in the chain's order
    linked: Array  #: whether each of those follows on from the one before
    decays: Array  #: true for drift; within a lot the effect stays as it is


class Target(NamedTuple):
    """The data and the prior, as the sampler reads them. Modes are padded to one size."""

    X: Any  #: (*modes, n)
    likelihood: Likelihood
    effects: tuple[Effect, ...]
    live: Array  #: (modes, size): the indices that are not frozen
    log_sizes: Array  #: (modes, room + 1): log prior of one subset with that many indices
    log_signal: Array  #: added to those if no mode is empty
    log_ranks: Array  #: (components + 1,): log prior of one choice of that many components
    unit: Array  #: (outputs,); 0 for a reference class
    fixed: Array  #: (1 + covariates, outputs): the centre of their prior
    dispersion: Array  #: its lowest value, its highest, and its value without X

    @property
    def width(self) -> int:
        """Entries for each index and output. One factor for a matrix X has one for each column."""
        return self.X.shape[1] if self.X.ndim > len(self.live) + 1 else len(self.log_ranks) - 1

    def log_root_cells(self, sizes: Array) -> Array:
        """From a log scale to a log strength, for supports of these sizes (..., modes)."""
        cells = jnp.maximum(sizes, 1).astype(self.unit.dtype).prod(-1)
        return 0.5 * jnp.log(cells * (self.width // (len(self.log_ranks) - 1)))

    def likelihood_at(self, parameters: Array) -> Likelihood:
        """The likelihood at some values of the family's learnt parameters."""
        return (
            self.likelihood.with_unconstrained(parameters) if parameters.size else self.likelihood
        )


class State(NamedTuple):
    """One point of the posterior, in the units of the prior."""

    factors: Array  #: (modes, outputs, size, width)
    active: Array  #: (modes, size)
    log_scales: Array  #: (components,)
    in_use: Array  #: (components,)
    fixed: Array  #: (outputs, 1 + covariates)
    dispersion: Array
    parameters: Array  #: the family's learnt ones, unconstrained
    effects: Array  #: (effects, outputs, n), on the scale of eta
    effect_shapes: Array  #: (effects, 2): the logs of the spread and of the memory


def room_for(size: int, width: int, most: int = MOST_ACTIVE) -> int:
    """How many indices of a mode can be active at once."""
    return min(size, most, max(16, 8 * MOST_ACTIVE // width))


def log_choose(total: Any, count: Any) -> Array:
    """The log of the number of subsets of that size."""
    return -jnp.log(total + 1.0) - betaln(count + 1.0, total - count + 1.0)


def support_prior(available: Array, expected: Array, room: int) -> tuple[Array, Array]:
    """``log_sizes`` and ``log_signal``. ``expected`` is NaN for a mode where nothing is stated."""
    available, count = available[:, None], jnp.arange(room + 1, dtype=expected.dtype)
    # One index is certain given a signal, so the share applies to the others.
    share = jnp.clip((expected[:, None] - 0.9) / jnp.maximum(available - 0.8, 0.2), 1e-4, 0.99)
    firmness = STATED_FIRMNESS / jnp.minimum(share, 1 - share)
    a = jnp.where(jnp.isnan(share), 1, firmness * share)
    b = jnp.where(jnp.isnan(share), 1 + jnp.sqrt(available), firmness * (1 - share))
    possible, kept = count <= available, jnp.minimum(count, available)
    subsets = jnp.where(possible, betaln(kept + a, available - kept + b), -jnp.inf)
    by_size = subsets + log_choose(available, kept)
    # A mode is as often empty as not: any value would do, and this one helps chains to cross over.
    subsets = jnp.where(count > 0, subsets - logsumexp(by_size[:, 1:], 1, keepdims=True), 0)
    ways_to_be_empty = 2 ** len(available) - 1
    log_signal = math.log(ways_to_be_empty * (1 - NO_SIGNAL) / NO_SIGNAL)
    return jnp.where(possible, subsets, -jnp.inf), jnp.asarray(log_signal, expected.dtype)


def rank_prior(ranks: tuple[int, ...]) -> np.ndarray:
    """``log_ranks``, for components that are alike and are switched on and off."""
    low, top = min(ranks), max(ranks)  # chains move by one component, so there can be no gaps
    return np.array([-math.log(math.comb(top, r)) if r >= low else -np.inf for r in range(top + 1)])


def effects_of(groups: Any, order: Any, weights: Any) -> tuple[Effect, ...]:
    """The chains for lots and for drift. Samples of weight 0 come last, so they change nothing."""
    effects = []
    for labels, decays in ((groups, False), (order, True)):
        if labels is not None:
            xp = namespace(labels, weights)
            path = xp.lexsort((labels, weights == 0))
            same = decays | (labels[path][1:] == labels[path][:-1])
            linked = xp.concatenate([xp.zeros(1, bool), same])
            effects.append(Effect(path.astype(np.int32), linked, xp.asarray(decays)))
    return tuple(effects)


def pearson(likelihood: Likelihood, slope: Array, curvature: Array) -> Array:
    """Squared slopes over curvatures: the dispersion that makes the likelihood's width honest."""
    weights = likelihood.weights
    return (slope**2 / jnp.where(weights > 0, weights, 1)).sum() / curvature.sum()


def dispersion_range(likelihood: Likelihood, at_null: Array) -> Array:
    """``Target.dispersion``, by the family's rule."""
    family, y = likelihood.family, likelihood.y
    fixed, over = (
        jnp.asarray(family.dispersion == "fixed"),
        jnp.asarray(family.dispersion == "over"),
    )
    if family.dispersion == "auto":
        is_label = ((y == 0) | (y == 1)).all() | (abs(y) == 1).all()
        fixed = is_label | (family.n_outputs > 1) | bool(family.learn)
        over = ((y >= 0) & (y % 1 == 0)).all()
    # Less noise than this is taken for rounding, and not for signal to explain.
    floor = max(1e-6, 1e3 * float(jnp.finfo(at_null.dtype).eps)) * at_null
    lowest, highest = jnp.where(fixed | over, 1, floor), jnp.where(fixed, 1, jnp.inf)
    return jnp.stack([lowest, highest, jnp.clip(at_null, lowest, highest)])
