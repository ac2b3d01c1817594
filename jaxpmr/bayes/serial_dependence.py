"""Signs of serial correlation, groups or seasonality that were not declared, in the samples' own order."""

from typing import Any, NamedTuple

import numpy as np

from jaxpmr.bayes.seasonality import beside, on_unit_scale, peak_of, powers, standard_scores
from jaxpmr.preprocessing.samples import Samples

_SURE = 2.45  # standard errors; chance goes beyond it in 0.7% of data sets
_LIKELY = 1.28  # where X and y both drift, so that a fit pulls the residuals' correlation down
_LEAST_CORRELATION = 0.05  # below which nothing is harmed, however many samples show it
_LONGEST_LAG = 20
_PROBED = 2_000, 64  # samples and cells of X that show how it drifts


def alike_neighbours(residuals: Any, samples: Samples, drawn: Any = None) -> tuple[str, ...]:
    """A caution if the residuals of neighbouring samples are alike, through drift or lots, or repeat.

    Two tests are made: of next neighbours, and, if X drifts too, of all lags in proportion to X's
    own autocorrelation. The second measures how far the evidence is overstated, and still sees
    drift that a spurious fit has mostly absorbed. Data that are sorted by y get no caution, since
    their order says nothing about how they were made.

    Args:
        residuals: (n,) or (n, k), of mean zero under the model.
        samples: Those of weight 0 are passed over.
        drawn: The residuals at a few posterior draws, side by side. A draw puts back as much
            correlation as a fit can be expected to absorb, so no allowance is needed for that.
    """
    rows = np.flatnonzero(np.asarray(samples.weights) > 0)
    errors = np.asarray(residuals, float)[rows].reshape(len(rows), -1)
    responses = np.asarray(samples.y)[rows].reshape(len(rows), -1)
    if len(rows) < 12 or not np.isfinite(errors).all() or any(map(_is_sorted, responses.T)):
        return ()
    if period := _period(errors, samples, rows):
        return (
            f"The response repeats every {period:.3g} samples, as with shifts or weeks, so anything "
            "that has the same cycle can pass for signal. Pass order= with each sample's time, and "
            "groups= with its lot if there are lots.",
        )
    lags = range(1, min(_LONGEST_LAG, len(rows) // 8) + 1)
    ours = _Lagged.of(errors if drawn is None else np.asarray(drawn, float)[rows], lags)
    drift = _drift(samples.X, rows, lags)
    suspect = drawn is None and _Lagged.of(responses.astype(float), lags).shows(drift, _SURE)
    if not (
        ours.shows(np.eye(len(lags))[0], _SURE) or ours.shows(drift, _LIKELY if suspect else _SURE)
    ):
        return ()
    most = ours.correlations[:3].max()
    return (
        f"Neighbouring samples have similar residuals (correlation {most:.2f}), as with "
        "drift over time or with lots, so chance can pass for signal. Pass order= with each "
        "sample's time, or groups= with its lot.",
    )


def _period(errors: np.ndarray, samples: Samples, rows: np.ndarray) -> float | None:
    """Of a cycle in the residuals; or in y, since a spurious fit can take all of it."""
    used, responses = np.ones(len(rows), bool), np.asarray(samples.observed, float)[rows]
    told = np.column_stack([a for a in (samples.covariates, samples.offset) if a is not None])
    series = np.c_[errors, beside(responses.reshape(len(rows), -1), told[rows], used)]
    times, span, allowed = on_unit_scale(rows * 1.0, used)
    power = powers(standard_scores(series.astype(float), used), times, used)
    turns, margin = peak_of(power, allowed, series.shape[1])
    if margin <= 0:
        return None
    _, first, turn = np.unique(rows % round(span / turns), return_index=True, return_inverse=True)
    is_dealt = np.array_equal(responses, responses[first[turn]])  # classes that come in turn
    return None if is_dealt else span / turns


class _Lagged(NamedTuple):
    """A series' products with its own past, at each lag."""

    sums: np.ndarray
    squares: np.ndarray  #: which give a standard error that skew does not mislead
    correlations: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, lags: range) -> "_Lagged":
        columns = _standardised(columns)
        products = [(columns[lag:] * columns[:-lag]).sum(1) for lag in lags]
        sums, squares = np.array([(p.sum(), p @ p) for p in products]).T
        return cls(sums, squares, sums / max((columns**2).sum(), 1e-300))

    def shows(self, profile: np.ndarray, errors: float) -> bool:
        """Whether the correlations, weighted by ``profile``, are this many standard errors above 0."""
        clear = profile @ self.sums > errors * np.sqrt(profile**2 @ self.squares)
        return bool(clear and profile @ self.correlations > _LEAST_CORRELATION)


def _standardised(columns: np.ndarray) -> np.ndarray:
    """Mean 0 and variance 1, with the extremes pulled in so that they hide nothing."""
    low, high = np.quantile(columns, [0.02, 0.98], axis=0)
    reach = np.where(high > low, high - low, np.ptp(columns, axis=0))
    columns = columns.clip(low - reach, high + reach)
    spread = columns.std(0)
    varies = np.ptp(columns, axis=0) > 0
    return (columns - columns.mean(0)) * varies / np.where(varies, spread, 1)


def _drift(X: Any, rows: np.ndarray, lags: range) -> np.ndarray:
    """The cells' mean autocorrelation at each lag, up to the first at which it is only chance."""
    X = np.asarray(X)
    size, rows = X[0].size, rows[: _PROBED[0]]
    chosen = np.random.default_rng(0).permutation(size)[: _PROBED[1]]
    cells = _standardised(X[(rows[:, None], *np.unravel_index(chosen, X.shape[1:]))].astype(float))
    total = max((cells**2).sum(), 1e-300)
    profile = np.array([(cells[lag:] * cells[:-lag]).sum() / total for lag in lags])
    return profile * np.logical_and.accumulate(profile > 2 / np.sqrt(len(rows)))


def _is_sorted(y: np.ndarray) -> bool:
    """Whether y only rises or only falls, or holds classes that each come in a stretch or two."""
    steps, values = np.diff(y.astype(float)), np.unique(y)
    if len(values) < 2:
        return False
    if min((steps > 0).sum(), (steps < 0).sum()) <= (len(y) >= 30):
        return True
    are_classes = len(values) == 2 or (np.diff(values) == 1).all()
    stretches = np.count_nonzero(steps) + 1
    return bool(are_classes and stretches <= min(len(values) + 2, len(y) / 4))
