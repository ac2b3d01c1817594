"""How often each row and column is selected when the samples change."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpmr._parallel import in_threads, progress_bar
from jaxpmr.families import Family
from jaxpmr.fitting.options import check_count
from jaxpmr.fitting.samples import Names, Samples
from jaxpmr.fitting.summary import Summarised, support_lines
from jaxpmr.selection.folds import generator_of, shuffled_units
from jaxpmr.selection.host import on_host, samples_of
from jaxpmr.selection.select import select


@dataclass(frozen=True, repr=False, eq=False)
class Stability(Summarised):
    """Selection rates over subsamples.

    Attributes:
        selections: For each mode, a boolean array (subsample, index).
        threshold: An index is crucial if its rate is above this.
        names: For each mode, its names or ``None``.
    """

    selections: tuple[np.ndarray, ...]
    threshold: float
    names: Names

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

    @property
    def rows(self) -> np.ndarray:
        """A mask of the crucial rows."""
        return self.supports[0]

    @property
    def cols(self) -> np.ndarray:
        """A mask of the crucial columns."""
        return self.supports[1]

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        title = (
            f"Stability over {len(self.selections[0])} subsamples: rates above {self.threshold:g}"
        )
        return title, support_lines(self.supports, self.names, self.rates)


def _subsample(
    samples: Samples, groups: Any, fraction: float, draws: np.random.Generator
) -> list[np.ndarray]:
    """A stratified share of the samples, and the rest."""
    units = shuffled_units(samples, groups, draws)
    taken = np.diff(np.floor(draws.random() + fraction * np.arange(len(units) + 1))) > 0
    parts = (
        [unit for unit, t in zip(units, taken, strict=True) if t == side] for side in (True, False)
    )
    return [np.concatenate([np.zeros(0, int), *part]) for part in parts]


@on_host
def stability(
    X: Any,
    y: Any,
    family: str | Family = "gaussian",
    *,
    n_subsamples: int = 100,
    fraction: float = 0.8,
    threshold: float = 0.5,
    complementary: bool = False,
    groups: Any = None,
    key: Any = None,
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
        key: A JAX key or a seed.
        selector: :func:`select`, or a rival from :mod:`jaxpmr.studies`.
        progress: Show a progress bar. By default one is shown in a terminal and in Jupyter.
        **options: Passed to the selector.
    """
    count = check_count("n_subsamples", n_subsamples, least=1 + complementary)
    if not (0 < fraction <= 1 and 0 <= threshold < 1):
        raise ValueError(
            f"Need 0 < fraction <= 1 and 0 <= threshold < 1, not {fraction} and {threshold}."
        )
    samples, draws = samples_of(X, y, family, options), generator_of(key)
    if complementary:
        subsamples = [
            half for _ in range(count // 2) for half in _subsample(samples, groups, 0.5, draws)
        ]
    else:
        subsamples = [_subsample(samples, groups, fraction, draws)[0] for _ in range(count)]
    if groups is not None:
        options["groups"] = groups

    def run(number: int) -> tuple[np.ndarray, ...]:
        weights = samples.restricted_to(subsamples[number], f"subsample {number}").weights
        return selector(samples.X, y, samples.family, **{**options, "weights": weights}).supports

    found = []
    with progress_bar(len(subsamples), "stability", progress) as advance:
        for supports in in_threads(run, range(len(subsamples))):
            found.append(supports)
            advance(1)
    return Stability(tuple(map(np.stack, zip(*found, strict=True))), threshold, samples.names)
