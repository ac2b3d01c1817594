"""Undo drift and lots, so that the rows of X and Y can be taken for independent samples.

All responses must share one transformation, or W would lose its rank. So it is estimated from the
response in which drift, or lots, account for the most variance.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpmr.inputs.samples import Samples

_LONGEST_LAG = 8
_BLOCKS = 50  # that are flipped as wholes, unless lots are
_FEWEST_LOTS = 15  # with fewer, flipping whole lots could hardly show anything
_FLIPS = 999


def sequence(samples: Samples) -> np.ndarray:
    """The samples in use, in time order. Lots that run side by side come one after another."""
    used = np.flatnonzero(samples.weights > 0)
    keys = [key[used] for key in (samples.order, samples.groups) if key is not None]
    if len(keys) == 2 and len(np.unique(keys[0])) == len(used):
        del keys[1]
    return used[np.lexsort(keys)] if keys else used


def _lot_means(samples: Samples, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each lot's weighted mean, and its total weight."""
    sizes = np.bincount(samples.groups, samples.weights)
    totals = np.zeros((len(sizes), values.shape[1]))
    np.add.at(totals, samples.groups, samples.weights[:, None] * values)
    return totals / np.where(sizes > 0, sizes, 1)[:, None], sizes


def _lot_ratio(samples: Samples, residuals: np.ndarray) -> float:
    """The variance between lots over that within them, by analysis of variance."""
    means, sizes = _lot_means(samples, residuals)
    lots, n = np.count_nonzero(sizes), np.count_nonzero(samples.weights)
    if not 1 < lots < n:
        return 0.0
    within = samples.weights @ np.square(residuals - means[samples.groups]) / (n - lots)
    squares = sizes @ np.square(means - np.average(means, 0, sizes))
    between = (squares - (lots - 1) * within) / (sizes.sum() - sizes @ sizes / sizes.sum())
    worst = between.argmax()
    return (
        float(between[worst] / max(within[worst], 1e-8 * between[worst]))
        if between.max() > 0
        else 0.0
    )


def _autoregression(series: np.ndarray) -> np.ndarray:
    """Filters from the Yule-Walker equations: row j whitens a sample given the j before it."""
    n, series = len(series), series - series.mean(0)
    lags = np.arange(min(_LONGEST_LAG, n // 10) + 1)
    covariances = np.stack(
        [(series[lag:] * series[: n - lag]).mean(0) * (1 - lag / n) for lag in lags]
    )
    best, most = np.ones((1, 1)), 0.0
    for own in covariances.T[covariances[0] > 0]:
        root = np.linalg.cholesky(
            own[abs(lags - lags[:, None])] / own[0] + 1e-10 * np.eye(len(lags))
        )
        left = np.square(np.diag(root))
        size = 1 + int(np.argmin(n * np.log(left) + 0.75 * math.log(n) * lags))
        if (explained := own[0] * (1 - left[size - 1])) > most:
            best, most = np.linalg.inv(root[:size, :size]), explained
    return best


class Whitening(NamedTuple):
    """Generalised least squares for a random effect of each lot, and an autoregression in time."""

    lot_ratio: float = 0.0
    filters: np.ndarray = np.ones((1, 1))

    @classmethod
    def of(cls, samples: Samples, residuals: np.ndarray) -> "Whitening":
        """Estimate what ``samples.groups`` and ``samples.order`` allow for."""
        found = cls(0.0 if samples.groups is None else _lot_ratio(samples, residuals))
        if samples.order is None:
            return found
        series = found.apply(samples, residuals)[sequence(samples)]
        return found._replace(filters=_autoregression(series))

    def apply(self, samples: Samples, values: np.ndarray) -> np.ndarray:
        """Transform an (n, columns) array. Each sample keeps its place."""
        if self.lot_ratio:
            means, sizes = _lot_means(samples, values)
            shares = 1 - (1 + self.lot_ratio * sizes) ** -0.5
            values = values - (shares[:, None] * means)[samples.groups]
        rows, size = sequence(samples), len(self.filters)
        series, result = values[rows], np.zeros(values.shape)
        result[rows[:size]] = self.filters @ series[:size]
        for j, tap in enumerate(self.filters[-1]):
            result[rows[size:]] += tap * series[1 + j : len(rows) - size + 1 + j]
        return result

    def independent(self, samples: Samples, intercept: bool) -> tuple[Samples, list[np.ndarray]]:
        """The transformed samples, which need no intercept, and the means of X and Y."""
        ones = self.apply(samples, np.ones((len(samples.X), 1)))
        shares = samples.weights * ones[:, 0] / (samples.weights @ np.square(ones))
        arrays, means = [], []
        for values in (samples.X, samples.y):
            anchor = values[np.argmax(samples.weights > 0)] * intercept  # keeps a constant exact
            white = self.apply(samples, values - anchor)
            shift = shares @ white * intercept
            arrays.append(white - ones * shift)
            means.append(anchor + shift)
        return replace(samples, X=arrays[0], y=arrays[1]), means

    def describe(self, samples: Samples) -> str:
        """What was allowed for, in words."""
        parts = []
        if samples.groups is not None:
            parts.append(f"lots, with {self.lot_ratio / (1 + self.lot_ratio):.0%} of the noise")
        if samples.order is not None:
            parts.append(f"drift, by an autoregression of order {len(self.filters) - 1}")
        return f"Allowed for {', and '.join(parts)}."


def chance(samples: Samples, draws: np.random.Generator) -> float:
    """The p-value for any link between centred X and Y, from flipping the signs of whole blocks.

    It does not rely on the transformation being right within a lot or a block. It looks for one
    strong predictor, and for many weak ones.
    """
    rows = sequence(samples)
    units = np.arange(len(rows))
    if samples.groups is not None and len(np.unique(samples.groups[rows])) >= _FEWEST_LOTS:
        _, first, lots = np.unique(samples.groups[rows], return_index=True, return_inverse=True)
        units = first.argsort().argsort()[lots]
    blocks = units * _BLOCKS // (units.max() + 1)
    root = np.sqrt(samples.weights[rows, None])
    X, Y = root * samples.X[rows], root * samples.y[rows]
    X /= np.maximum(np.linalg.norm(X, axis=0), 1e-300)
    scores = np.stack([X[blocks == block].T @ Y[blocks == block] for block in np.unique(blocks)])
    signs = np.r_[np.ones((1, len(scores))), draws.choice([-1.0, 1.0], (_FLIPS, len(scores)))]
    strengths = sum(np.square(signs @ scores[..., k]) for k in range(Y.shape[1]))
    both = np.stack([np.max(strengths, 1), np.sum(strengths, 1)])
    rarest = (both[:, None] >= both[:, :, None]).sum(2).min(0)
    return float(np.mean(rarest <= rarest[0]))
