"""Wild cells: the odd value, such as -9999, that lies far beyond all others of its row.

Distance from the bulk does not tell a wild value from a skewed sensor's honest peak, but a gap
does. Each row's largest deviations are ranked, and those above a gap are wild if they are few, and
if the gap is much wider than the spacing of the deviations below it would lead one to expect.
"""

import re
from dataclasses import replace

import numpy as np

from jaxpmr.fitting.arrays import as_numbers, cell_range, is_traced, place_of
from jaxpmr.fitting.labels import mode_labels
from jaxpmr.fitting.samples import Samples

_LEAST_GAP = 4.0  # a wild value is at least this many times as far out as any tame one
_FALSE_ALARMS = 0.001  # for each data set, if its tails fall like a power
_FEW = 0.02  # of the samples; more are a regime of their own, unless they hold a code
_TAIL = 0.15  # of the samples
_FEWEST = 10  # deviations from which to judge a tail
_PROBED = 256  # samples, from which medians and scales are taken
# Codes for a missing reading: runs of nines, the ends of 16-bit integers, and 1e20 or more.
_CODE = re.compile(r"-?9{3,}(\.9+|\.0|\.25)|-?3276[78]\.0|65535\.0|.*e\+[2-9]\d")


def tame_wild_cells(samples: Samples) -> tuple[Samples, tuple[str, ...]]:
    """A copy in which each wild value is its cell's median, and a caution that names them.

    Under a trace nothing is done.
    """
    if is_traced(samples.X, samples.weights):
        return samples, ()
    X = as_numbers("X", samples.X)
    index, medians = find_wild_cells(X, np.asarray(samples.weights) > 0)
    if not len(medians):
        return samples, ()
    tamed = X.astype(X.dtype if X.dtype.kind == "f" else float)
    tamed[index] = medians
    axes = ("sample", *mode_labels(X.ndim - 1))
    places = [
        f"{X[cell]:.6g} at {place_of(cell, axes, (samples.sample_names, *samples.names))}"
        for cell in list(zip(*index, strict=True))[:3]
    ]
    more = f"; and {len(medians) - 3:,} more" * (len(medians) > 3)
    caution = (
        f"X has {len(medians):,} wild cell(s), far beyond the rest of their row: "
        f"{'; '.join(places)}{more}. Each was replaced by its cell's median. Correct them, or "
        "set them to NaN and pass missing='drop' or missing='impute'."
    )
    return replace(samples, X=tamed), (caution,)


def find_wild_cells(X: np.ndarray, used: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The index into X of the wild cells of the samples used, and the median of each such cell."""
    rows, height = np.flatnonzero(used), X.shape[1]
    probed = np.random.default_rng(0).permutation(rows)[:_PROBED]
    probe = X[probed].reshape(len(probed), height, -1).astype(float)
    median = np.median(probe, 0)
    spread = np.quantile(abs(probe - median), 1 - _TAIL, axis=0)
    unit = _units(spread)
    low, high = (end.reshape(median.shape) for end in cell_range(X, used))
    reach = (np.maximum(high - median, median - low) / unit).max(1)

    found = [np.zeros((3, 0), int)]
    for row in np.flatnonzero((reach > _LEAST_GAP) | ~spread.any(1)):
        values = X[rows, row].reshape(len(rows), -1)
        deviations = abs(values - median[row]) / unit[row]
        peaks = values[np.arange(len(rows)), deviations.argmax(1)]
        sample, column = np.nonzero(deviations > _limit(deviations.max(1), peaks, height))
        found.append(np.stack([rows[sample], np.full_like(sample, row), column]))
    sample, row, column = np.unique(np.concatenate(found, 1), axis=1)
    rest = np.unravel_index(column, X.shape[2:]) if X.ndim > 2 else ()
    return (sample, row, *rest), median[row, column]


def _units(spread: np.ndarray) -> np.ndarray:
    """A scale for each row times one for each column, which is at least each cell's own spread."""
    by_row = spread.max(1, keepdims=True)
    by_row = np.where(by_row > 0, by_row, 1)
    by_column = (spread / by_row).max(0)
    return by_row * np.where(by_column > 0, by_column, 1)


def _limit(deviations: np.ndarray, values: np.ndarray, n_rows: int) -> float:
    """The deviation above which one row's values are wild, given each sample's largest."""
    ranked = np.argsort(-deviations)[: np.count_nonzero(deviations)]
    logs = np.log(deviations[ranked])
    gaps, depth = -np.diff(logs), max(_FEWEST, int(_TAIL * len(logs)))
    for last in np.flatnonzero(gaps[: int(_TAIL * len(deviations))] > np.log(_LEAST_GAP))[::-1]:
        tail = logs[last + 1 : last + 2 + depth]
        if all(_CODE.fullmatch(str(float(x))) for x in np.unique(values[ranked[: last + 1]])):
            needed = 2 * np.log(_LEAST_GAP)
        elif last < max(2, int(_FEW * len(deviations))) and len(tail) > _FEWEST:
            heaviness = (tail[:-1] - tail[-1]).mean()  # Hill's estimate
            needed = heaviness * np.log(n_rows / _FALSE_ALARMS) / min(last + 1, 2)
        else:
            continue
        if gaps[last] > needed:
            return float(np.exp(logs[last + 1] + gaps[last] / 2))
    return np.inf
