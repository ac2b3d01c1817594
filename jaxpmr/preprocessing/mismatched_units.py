"""Cells that vary far less than their rows and columns, as one in other units does.

Standardising scales whole rows and columns, so such a cell would need a huge coefficient, which a
penalty or a prior forbids. If it matters, the fit would miss it and blame its neighbours.
"""

import numpy as np

from jaxpmr._internal.tracing import namespace
from jaxpmr.preprocessing.arrays import place_of
from jaxpmr.preprocessing.axis_labels import mode_labels
from jaxpmr.preprocessing.data import Data
from jaxpmr.preprocessing.samples import Samples

_FAINT = 1e-2  # the variance after standardising, where 1 is typical
_FEW = 3  # or one cell in 100. Where more are faint, that is the nature of the data
_RIVALS = 50  # cells that get the first chance to explain y
_LEFT = 1e-4  # of a sum of squares
_SURE = 4.5  # standard errors


def refuse_mismatched_units(data: Data, samples: Samples) -> None:
    """Raise if y follows a faint cell of the standardised ``data``, beyond what other cells explain."""
    if namespace(data.X, samples.y, samples.weights) is not np:
        return
    extra_modes = (0,) * (data.scaling.live.ndim - len(samples.shape))  # a basis's straight line
    own = (*map(slice, samples.shape), *extra_modes)
    mean_square, live = data.scaling.mean_square[own], data.scaling.live[own]
    faint = live & (mean_square < _FAINT)
    if not 0 < faint.sum() <= max(_FEW, live.sum() // 100) * (1 + samples.symmetric):
        return
    used = np.flatnonzero(samples.weights > 0)
    root = np.sqrt(samples.weights[used] / samples.weights[used].mean())
    cells = data.X[own][..., used] * root / np.sqrt(np.where(live, mean_square, 1))[..., None]
    covariates = np.asarray(data.likelihood.covariates)[:, used] * root
    responses = _centred_responses(samples, used) * root[:, None]
    scores = _partial_t(cells[faint], cells[live & ~faint], covariates, responses)
    if scores.max() > _SURE:
        index = np.argwhere(faint)[scores.argmax()]
        raise ValueError(
            f"y follows the cell at {place_of(index, mode_labels(len(index)), samples.names)}, which "
            f"varies {mean_square[*index] ** -0.5:,.0f} times less than the rest of its row and column. "
            "Is it in other units? Only whole rows and columns are scaled, so the fit would miss it. "
            "Rescale that cell, or standardise every cell: X / X.std(0)."
        )


def _centred_responses(samples: Samples, used: np.ndarray) -> np.ndarray:
    """(samples, columns), with a column for each class, and the mean in place of a gap."""
    values = np.asarray(samples.observed)[used].reshape(len(used), -1)
    if samples.family.classes:
        values = 1.0 * (values == np.unique(values))
    return np.nan_to_num(values - np.nanmean(values, 0))


def _partial_t(
    tested: np.ndarray, others: np.ndarray, covariates: np.ndarray, responses: np.ndarray
) -> np.ndarray:
    """For each of ``tested``, its largest robust t statistic, given the best of the ``others``."""
    n = len(responses)
    strength = (np.square(others @ responses) / np.square(responses).sum(0).clip(1e-300)).sum(1)
    given = np.concatenate([covariates, others[np.argsort(-strength)[: min(_RIVALS, n // 4)]]]).T
    both = np.concatenate([tested.T, responses], axis=1)
    left = both - given @ np.linalg.lstsq(given, both)[0]
    x, y = left[:, : len(tested)], left[:, len(tested) :]
    error = np.sqrt(np.square(x).T @ np.square(y)).clip(1e-300)
    # Where the others explain all of y, or of the cell, what is left is rounding error.
    is_left = np.square(left).sum(0) > _LEFT * np.square(both).sum(0)
    counts = np.outer(is_left[: len(tested)], is_left[len(tested) :])
    return (counts * abs(x.T @ y) / error).max(1) * np.sqrt(max(1 - given.shape[1] / n, 0))
