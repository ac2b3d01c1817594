"""Undo lots and drift, so that the rows of X and Y can be taken for independent samples.

The effects, their prior and their filter are those of ``select``. All responses must share one
transformation, or W would lose its rank. So an effect's shape is not sampled, but is the likeliest
one for the response in which it accounts for the most variance.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr._internal.compiling import compiled
from jaxpmr.bayes.find_dependence import effects_of
from jaxpmr.bayes.sampler.bound_prior import log_shape
from jaxpmr.bayes.sampler.kalman import Effect, filtered, whitened
from jaxpmr.bayes.sampler.prior import Prior
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.selection.reduced_rank.autoregression import autoregression, sequence, without_cycles

# The shapes that are tried: an effect's spread over the noise's, and its memory. Lots have no memory,
# but as many shapes, so that both share a compilation.
_OF_DRIFT = np.log([*itertools.product(np.geomspace(0.02, 30, 12), np.geomspace(1, 500, 6))])
_OF_LOTS = np.log([*itertools.product(np.geomspace(0.02, 30, len(_OF_DRIFT)), [1])])
_AT_ONCE = 2**14  # residuals, up to which all shapes are weighed side by side


@compiled
def _likeliest_shape(effect: Effect, weights: Array, residuals: Array) -> Array:
    """With each response's mean and noise level at their best. ``residuals`` is (responses, n)."""
    prior, n = Prior(), jnp.count_nonzero(weights)
    residuals -= jnp.average(residuals, 1, weights, keepdims=True)
    variances = jnp.square(residuals) @ weights / n
    columns = jnp.concatenate([jnp.ones_like(residuals[:1]), residuals])[None]

    def weigh(shape: Array) -> tuple[Array, Array]:
        innovations, sharpness, _, _ = filtered(effect, jnp.ones(1), weights[None], shape, columns)
        white = innovations[:, 0] * jnp.sqrt(sharpness)
        ones, white = white[:, 0], white[:, 1:]
        noise = (jnp.square(white).sum(0) - (ones @ white) ** 2 / (ones @ ones)) / n
        shrinks = jnp.where(sharpness > 0, sharpness / weights[effect.path, None], 1)
        left = noise * jnp.exp(-jnp.log(shrinks).sum() / n)  # of each response's variance
        spread = shape[0] + 0.5 * jnp.log(noise / variances)
        return log_shape(prior, (spread, shape[1])) - 0.5 * n * jnp.log(left), variances - left

    shapes = jnp.where(effect.decays, _OF_DRIFT, _OF_LOTS)
    weighed = lax.map(weigh, shapes, batch_size=len(shapes) if residuals.size <= _AT_ONCE else 4)
    log_posteriors, explained = map(jnp.nan_to_num, weighed)
    best = log_posteriors.argmax(0)
    return shapes[best[explained[best, jnp.arange(len(best))].argmax()]]


@compiled
def _whitened(effect: Effect, weights: Array, shape: Array, values: Array) -> Array:
    """Prewhiten ``values``, (n, columns), for a group or AR(1) effect. Samples keep their places."""
    along = whitened(effect, jnp.ones(1), weights[None], shape, values.T[None])[0].T
    roots = jnp.sqrt(jnp.where(weights > 0, weights, 1))
    return jnp.zeros_like(values).at[effect.path].set(along) / roots[:, None]


class Whitening(NamedTuple):
    """Generalised least squares for the lots, then for the drift, and last for any cycles."""

    weights: np.ndarray
    shapes: tuple[tuple[Effect, np.ndarray], ...] = ()
    cycles: tuple[np.ndarray, np.ndarray] | None = None  #: filters, and the samples in time order

    @classmethod
    def of(cls, samples: Samples, residuals: np.ndarray) -> "Whitening":
        """Estimate what ``samples.groups`` and ``samples.order`` allow for."""
        found = cls(samples.weights / samples.weights[samples.weights > 0].mean())
        for effect in effects_of(samples):
            shape = _likeliest_shape(effect, found.weights, found.apply(residuals).T)
            found = found._replace(shapes=(*found.shapes, (effect, np.asarray(shape))))
        if samples.order is None:
            return found
        rows = sequence(samples)
        filters = autoregression(found.apply(residuals - residuals[rows].mean(0))[rows])
        return found._replace(cycles=(filters, rows)) if len(filters) > 1 else found

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Transform an (n, columns) array."""
        for effect, shape in self.shapes:
            values = np.asarray(_whitened(effect, self.weights, shape, values))
        return without_cycles(*self.cycles, values) if self.cycles else values

    def independent(self, samples: Samples, intercept: bool) -> tuple[Samples, list[np.ndarray]]:
        """The transformed samples, which need no intercept, and the means of X and Y."""
        both, used = np.c_[samples.X, samples.y], samples.weights > 0
        anchor = both[used.argmax()] * intercept  # keeps a constant exact
        ones, white = np.split(self.apply(np.c_[np.ones(len(both)), both - anchor]), [1], 1)
        shift = samples.weights * ones[:, 0] @ white / (samples.weights @ ones**2) * intercept
        X, y = np.split(white - ones * shift, samples.shape, 1)
        return replace(samples, X=X, y=y, gaps=None), np.split(anchor + shift, samples.shape)

    def notes(self) -> tuple[str, ...]:
        """What was allowed for, in words."""
        notes = tuple(
            f"Allowed for {'drift' if effect.decays else 'lots'}, with "
            f"{1 / (1 + np.exp(-2 * shape[0])):.0%} of the noise."
            for effect, shape in self.shapes
        )
        return (*notes, "Allowed for cycles, by an autoregression.") if self.cycles else notes
