"""The dependence between samples that was declared or detected: groups, time, seasonality, duplicates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpmr.bayes.sampler.kalman import Effect

#: The grades of nearness, as shares of the mean squared distance between two samples.
NEAR = np.array([0.05, 0.02, 0.005, 0.0005])


class Ties(NamedTuple):
    """Arrays have the samples last. By default there are no ties."""

    effects: tuple[Effect, ...] = ()  #: of the lots, and then of the drift
    lots: Any = None  #: a number below n for each sample's lot, if lots have effects
    cycles: Any = None  #: (waves, n): sines and cosines, whose coefficients are not reported
    copies: Any = None  #: (grades of nearness, n): a number below n, which near samples share
    repeats: Any = None  #: how many of the user's samples were merged into each
    gaps: Any = None  #: (cells, n): a mask of the entries of X that were imputed


def totals(labels: Array, values: Array) -> Array:
    """Along the last axis, the sum for each label. Labels that no sample has get 0."""
    return jax.ops.segment_sum(values.T, labels, len(labels), mode="promise_in_bounds").T


def means_within(labels: Array, weights: Array, values: Array) -> Array:
    """For each sample, the weighted mean of ``values`` over all that have its label."""
    sizes = totals(labels, weights)
    return (totals(labels, weights * values) / jnp.where(sizes > 0, sizes, 1))[..., labels]
