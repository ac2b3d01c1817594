"""An autoregression, for what a drift leaves behind: cycles, and smoothness.

Left in, these pass for a link between X and Y, and flipping the signs of short blocks does not show it.
"""

import math

import numpy as np

from jaxpmr.preprocessing.samples import Samples

_LONGEST_LAG = 8


def sequence(samples: Samples) -> np.ndarray:
    """The samples in use, in time order. Lots that run side by side come one after another."""
    used = np.flatnonzero(samples.weights > 0)
    keys = [key[used] for key in (samples.order, samples.groups) if key is not None]
    if len(keys) == 2 and len(np.unique(keys[0])) == len(used):
        del keys[1]
    return used[np.lexsort(keys)] if keys else used


def autoregression(series: np.ndarray) -> np.ndarray:
    """Yule-Walker filters for the column that they explain most of. Row j looks j samples back."""
    n, series = len(series), series - series.mean(0)
    lags = np.arange(min(_LONGEST_LAG, n // 10) + 1)
    covariances = np.stack([(series[lag:] * series[: n - lag]).sum(0) / n for lag in lags])
    best, most = np.ones((1, 1)), 0.0
    for own in covariances.T[covariances[0] > 0]:
        correlations = own[abs(lags - lags[:, None])] / own[0]
        root = np.linalg.cholesky(correlations + 1e-10 * np.eye(len(lags)))
        left = np.square(np.diag(root))
        size = 1 + int(np.argmin(n * np.log(left) + 0.75 * math.log(n) * lags))
        if (explained := own[0] * (1 - left[size - 1])) > most:
            best, most = np.linalg.inv(root[:size, :size]), explained
    return best


def without_cycles(filters: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Filter ``values`` along ``rows``. Each sample keeps its place."""
    size, series, result = len(filters), values[rows], np.zeros(values.shape)
    result[rows[:size]] = filters @ series[:size]
    for j, tap in enumerate(filters[-1]):
        result[rows[size:]] += tap * series[1 + j : len(rows) - size + 1 + j]
    return result
