"""What is sampled: the data and the prior together, in the form that a step reads.

The likelihood is ``exp(-loss / dispersion)``. Where the family leaves the dispersion open, it
follows Pearson's statistic, which for the normal family is the exact posterior.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr._internal.trees import padded
from jaxpmr.bayes.sampler.bound_prior import BoundPrior
from jaxpmr.bayes.sampler.dependence import Ties
from jaxpmr.bayes.sampler.group_effects import COLUMNS
from jaxpmr.bayes.sampler.kalman import Effect
from jaxpmr.bayes.sampler.support_prior import Structure, may_move
from jaxpmr.models.likelihood import Likelihood
from jaxpmr.preprocessing.data import Data, active_modes
from jaxpmr.preprocessing.features import LEVELS, Features

MOST_ACTIVE = 64  #: indices of one mode
MOST_FEATURES = 12  #: of a basis, with the line


class Target(NamedTuple):
    """Made by :func:`make_target`. Modes are padded to one size.

    A basis is one more mode, the last. Its index 0 is the line, which is always active. X is never
    stored with that mode: a step computes the few features that it needs.
    """

    likelihood: Likelihood
    ties: Ties
    prior: BoundPrior
    live: Array  #: (modes, size): the indices that may come and go
    log_sizes: Array  #: (modes, room + 1): the prior's, for those indices
    structure: Structure | None  #: if the prior says anything of single indices
    unit: Array  #: (outputs,); 0 for a reference class
    fixed: Array  #: (1 + covariates, outputs): the centre of their prior
    dispersion: Array  #: its lowest value, its highest, and its value without X
    trust: Array  #: (n,): what the check of the noise leaves of each sample's weight
    nuisance: Array  #: (outputs, columns, n): the cycles, and then the lots' own slopes
    X: Any  #: (*modes, n)
    features: Features | None
    ranks: Any  #: of the entries of X, for the features

    @property
    def effects(self) -> tuple[Effect, ...]:
        """Of the lots, and then of the drift."""
        return self.ties.effects

    @property
    def capacity(self) -> int:
        """How many indices of a mode can be active at once."""
        return self.log_sizes.shape[1] - 1

    @property
    def width(self) -> int:
        """Entries for each index and output."""
        return _width(self.X, self.prior)

    def is_basis(self, mode: Array) -> Array:
        """Whether that mode is the basis."""
        return mode == len(self.prior.expected)

    def expanded(self, indices: Any) -> Array:
        """(..., n): X at an array of indices for each mode, the basis among them."""
        features, shape = self.features, self.X.shape[:-1]
        cells = tuple(jnp.minimum(indices[m], size - 1) for m, size in enumerate(shape))

        def at_cells(array: Array) -> Array:
            return array.at[cells].get(mode="promise_in_bounds", wrap_negative_indices=False)

        if features is None:
            return at_cells(self.X)

        def curved() -> Array:
            x, number = at_cells(self.X), jnp.maximum(indices[-1] - 1, 0)
            u = at_cells(self.ranks).astype(x.dtype) * (1 / LEVELS)
            values = features.of_cells(at_cells).one(number, x, u)
            return jnp.where(indices[-1][..., None] == 0, x, values)

        return lax.cond(indices[-1].any(), curved, lambda: at_cells(self.X))

    def log_root_cells(self, sizes: Array) -> Array:
        """Of supports of these sizes (..., modes)."""
        cells = jnp.maximum(sizes[..., : len(self.prior.expected)], 1).astype(self.unit.dtype)
        return 0.5 * jnp.log(cells.prod(-1) * (self.width // self.prior.components))

    def log_shape_sizes(self, factors: Array) -> Array:
        """Of each component's factor for the basis. The prior is on its direction alone."""
        if self.features is None:
            return jnp.zeros((), factors.dtype)
        return 0.5 * jnp.log((factors[-1] ** 2).sum(1).mean(0))

    def log_spreads(self, factors: Array, sizes: Array) -> Array:
        """From each component's log scale to its log strength, for supports of these sizes."""
        return self.log_root_cells(sizes)[..., None] + self.log_shape_sizes(factors)

    def likelihood_at(self, parameters: Array) -> Likelihood:
        """The likelihood at some values of the family's learnt parameters, as far as it is trusted."""
        likelihood = self.likelihood.with_unconstrained(parameters)
        return replace(likelihood, weights=likelihood.weights * self.trust)


def _width(X: Array, prior: BoundPrior) -> int:
    """One for each component. A lone factor for a matrix X has one for each column instead."""
    return X.shape[1] if X.ndim > len(prior.expected) + 1 else prior.components


def make_target(data: Data, ties: Ties, prior: BoundPrior, most: int = MOST_ACTIVE) -> Target:
    """Centre the prior on the model without X, with room for ``most`` indices of a mode."""
    cells, prior = jax.tree.map(jnp.asarray, (cells_of(data), prior))
    X, live = cells["X"], data.scaling.live.reshape(cells["X"].shape[:-1])
    likelihood = data.likelihood.without_unused_intercept().calibrated()
    fixed, weights = likelihood.null().fixed, likelihood.weights
    slope, curvature = likelihood.derivatives(likelihood.baseline(fixed))
    curvature = jnp.einsum("kkn->kn", curvature)
    squares = (slope**2 / jnp.where(weights > 0, weights, 1)).sum(1)
    unit = jnp.sqrt(weights.sum() * squares) / curvature.sum(1)
    if likelihood.family.reference:
        unit = unit.at[-1].set(0)
    dispersion = likelihood.dispersion_range(likelihood.pearson(slope, curvature))
    live = along_modes(live, len(prior.expected)) > 0
    if prior.known is not None:
        live = jnp.stack(list(map(may_move, prior.known, live)))
    bends = None if data.features is None else jnp.pad(data.features.sizes != 0, (1, 0))
    at_once = 0 if bends is None else min(len(bends), MOST_FEATURES)
    capacity = capacity_for(max(live.shape[1], at_once), _width(X, prior), most)
    log_sizes = prior.log_sizes(live.sum(1).astype(X.dtype), capacity)
    if bends is not None:
        size = max(live.shape[1], len(bends))
        live = jnp.vstack([padded(live, size, 1), padded(bends, size)])
        own = prior.log_features(bends.sum().astype(X.dtype), at_once, capacity)
        log_sizes = jnp.vstack([log_sizes, own])
    nuisance = jnp.zeros((len(unit), COLUMNS * (ties.lots is not None), len(weights)), X.dtype)
    if ties.cycles is not None:
        cycles = prior.cycle_spread * unit[:, None, None] * ties.cycles
        nuisance = jnp.concatenate([cycles, nuisance], 1)
    noise = dispersion, jnp.ones_like(weights), nuisance
    structure = None if prior.known is None else Structure.of(prior.known, live, capacity, X.dtype)
    supports = live, log_sizes, structure
    return Target(likelihood, ties, prior, *supports, unit, fixed, *noise, **cells)


def cells_of(data: Data) -> dict[str, Any]:
    """The target's fields that have the modes of X, without those of length 1."""
    shape = data.X.shape[:-1]

    def squeezed(array: Any) -> Any:
        return array.reshape(*(shape[m] for m in active_modes(shape)), *array.shape[len(shape) :])

    X, ranks = jax.tree.map(squeezed, (data.X, data.ranks))
    return {"X": X, "features": data.features and data.features.of_cells(squeezed), "ranks": ranks}


def capacity_for(size: int, width: int, most: int = MOST_ACTIVE) -> int:
    """How many indices of a mode can be active at once."""
    return min(size, most, max(16, 8 * MOST_ACTIVE // width))


def along_modes(cells: Array, modes: int) -> Array:
    """The sums over all but one axis, for each of the first ``modes`` axes: (modes, size)."""
    size, axes = max(cells.shape[:modes]), range(cells.ndim)
    sums = (cells.sum(tuple(a for a in axes if a != m)) for m in range(modes))
    return jnp.stack([padded(total, size) for total in sums])
