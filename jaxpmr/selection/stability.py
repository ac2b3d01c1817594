"""How often each row and column is selected when the samples change."""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpmr._internal.limits import MAX_RUNS
from jaxpmr._internal.parallel import with_progress
from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr.families import Family
from jaxpmr.preprocessing.argument_types import (
    Key,
    PerSample,
    Predictors,
)
from jaxpmr.preprocessing.options import check_count
from jaxpmr.preprocessing.samples import Names, Samples
from jaxpmr.results.accessors import RowsAndColumns
from jaxpmr.results.cautions import warn_once, warn_unused
from jaxpmr.results.summary import Summarised, forced_lines, support_lines
from jaxpmr.selection.folds import generator_of, shuffled_units
from jaxpmr.selection.host import applied, on_host
from jaxpmr.selection.resampling import Resampling, null_model, recurring
from jaxpmr.selection.select import select

_FRACTION = 0.8
_ATTEMPTS = 20  # at a subsample of lots or blocks that holds every class


@pickled_by_name
@dataclass(frozen=True, repr=False, eq=False)
class Stability(RowsAndColumns, Summarised):
    """Selection rates over subsamples.

    Attributes:
        selections: For each mode, a boolean array (subsample, index).
        threshold: An index is crucial if its rate is above this.
        names: For each mode, its names or ``None``.
        cautions: Reasons to doubt the rates.
        notes: What was done to the data.
        forced: For each mode, a mask of the indices that were not open to selection.
    """

    selections: tuple[np.ndarray, ...]
    threshold: float
    names: Names
    cautions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    forced: tuple[np.ndarray, ...] | None = None

    @property
    def rates(self) -> tuple[np.ndarray, ...]:
        """For each mode, the share of subsamples that selected each index."""
        return tuple(selected.mean(0) for selected in self.selections)

    @property
    def supports(self) -> tuple[np.ndarray, ...]:
        """For each mode, a mask of the crucial indices."""
        return tuple(rate > self.threshold for rate in self.rates)

    @property
    def row_rates(self) -> np.ndarray:
        """The selection rate of each row."""
        return self.rates[0]

    @property
    def col_rates(self) -> np.ndarray:
        """The selection rate of each column."""
        return self.rates[1]

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        title = (
            f"Stability over {len(self.selections[0])} subsamples: rates above {self.threshold:g}"
        )
        lines = support_lines(self.supports, self.names, self.rates)
        lines += forced_lines(self.forced, self.names)
        return title, lines + [("note", note) for note in self.notes]


def _subsamples(
    samples: Samples, fraction: float, sides: int, draws: np.random.Generator
) -> list[np.ndarray]:
    """A stratified share of the samples; with two ``sides``, also the rest."""
    for _ in range(_ATTEMPTS):
        units = shuffled_units(samples, samples.groups, draws)
        taken = np.diff(np.floor(draws.random() + fraction * np.arange(len(units) + 1))) > 0
        parts = [
            np.concatenate([np.zeros(0, int), *itertools.compress(units, side)])
            for side in (taken, ~taken)[:sides]
        ]
        with contextlib.suppress(ValueError):  # the last attempt's is raised when it is used
            for part in parts:
                samples.weights_of(part, "a subsample")
            break
    return parts


@on_host
def stability(
    X: Predictors,
    y: PerSample,
    family: str | Family = "gaussian",
    *,
    n_subsamples: int = 100,
    fraction: float = _FRACTION,
    threshold: float = 0.5,
    complementary: bool = False,
    groups: PerSample | None = None,
    order: PerSample | None = None,
    key: Key | None = None,
    selector: Callable[..., Any] = select,
    progress: bool | None = None,
    **options: Any,
) -> Stability:
    """Select on many subsamples, as in Jeong and Fang's case study.

    Args:
        n_subsamples: How many. They are drawn without replacement, stratified if y holds classes.
        fraction: The share of the samples in each.
        threshold: An index is crucial if its rate is above this.
        complementary: Use both halves of each of ``n_subsamples / 2`` random splits instead.
        groups: A label for each sample. Groups are drawn whole.
        order: Each sample's time. Subsamples are then made of blocks in time.
        key: A JAX key or a seed.
        selector: :func:`select`, or a rival from :mod:`jaxpmr.studies`.
        progress: Show a progress bar. By default one is shown in a terminal and in Jupyter.
        **options: Passed to the selector, as ``groups`` and ``order`` are. ``precision`` is 0.05
            by default, since the subsamples are averaged.
    """
    count = check_count("n_subsamples", n_subsamples, 1 + complementary, MAX_RUNS)
    if not (0 < fraction <= 1 and 0 <= threshold < 1):
        raise ValueError(
            f"Need 0 < fraction <= 1 and 0 <= threshold < 1, not {fraction} and {threshold}."
        )
    if complementary and fraction not in (_FRACTION, 0.5):
        warn_unused("fraction", "complementary subsamples are halves")
    runs = Resampling.of(X, y, family, selector, groups=groups, order=order, **options)
    samples, draws = runs.samples, generator_of(key)
    share, sides = (0.5, 2) if complementary else (fraction, 1)
    subsamples = [
        rows for _ in range(count // sides) for rows in _subsamples(samples, share, sides, draws)
    ]

    def drift(fit: Any) -> tuple[str, ...]:
        rows = np.flatnonzero(samples.weights > 0)
        if hasattr(fit, "linear_predictor"):
            return runs.drift(fit.family, applied(fit.linear_predictor, samples, rows), rows)
        return runs.drift(*null_model(samples, rows), rows)

    def run(number: int) -> tuple[Any, Any, tuple[str, ...], tuple[str, ...]]:
        fit = runs.select(samples.restricted_to(subsamples[number], f"subsample {number}"))
        forced, cautions = getattr(fit, "forced", None), getattr(fit, "cautions", ())
        return fit.supports, forced, cautions, drift(fit) if number == 0 else ()

    outcomes = with_progress(run, range(len(subsamples)), "stability", progress)
    found, forced, inner, drifts = zip(*outcomes, strict=True)
    cautions = runs.cautions + drifts[0]
    cautions += recurring(inner, cautions)
    warn_once(cautions)
    selections = tuple(map(np.stack, zip(*found, strict=True)))
    return Stability(selections, threshold, samples.names, cautions, samples.notes, forced[0])
