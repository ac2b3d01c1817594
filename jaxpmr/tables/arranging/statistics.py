"""What is kept of the readings in a slice or a stage: their mean, and more on request."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpmr._internal.basics import listing
from jaxpmr.tables.arranging.readings import Readings, united
from jaxpmr.tables.arranging.responses import Response
from jaxpmr.tables.arranging.slices import Timing, in_minutes, slice_names, slice_of
from jaxpmr.tables.cells.names import find
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, TableError

_ROUNDING = 1e-12  # of a reading; a constant has no spread and no slope


def summaries(
    cells: np.ndarray,
    values: np.ndarray,
    size: int,
    times: Any = None,
    wanted: Collection[str] = (),
) -> dict[str, np.ndarray]:
    """Each cell's count and mean, and what else is wanted; NaN where the values are too few."""
    if (absent := np.isnan(values)).any():
        cells, values, times = cells[~absent], values[~absent], times[~absent] if wanted else None
    counts = np.bincount(cells, minlength=size)

    def total(terms: np.ndarray) -> np.ndarray:
        return np.bincount(cells, terms, minlength=size)

    def centred(terms: np.ndarray) -> np.ndarray:
        first = terms - extreme(np.fmin, terms)[cells]
        gaps = first - (total(first) / counts)[cells]
        return np.where(abs(gaps) > _ROUNDING * abs(terms), gaps, 0)

    def extreme(pick: np.ufunc, terms: np.ndarray) -> np.ndarray:
        pick.at(found := np.full(size, np.nan), cells, terms)
        return found

    def mean() -> np.ndarray:
        anchors = np.zeros(size)
        anchors[cells] = values  # so that a constant's mean is exact, however many readings it has
        return anchors + total(values - anchors[cells]) / counts

    def last() -> np.ndarray:
        found, order = np.full(size, np.nan), np.argsort(times, kind="stable")
        found[cells[order]] = values[order]
        return found

    ways = {
        "mean": mean,
        "spread": lambda: np.sqrt(total(centred(values) ** 2) / (counts - 1).clip(0)),
        "slope": lambda: total((t := centred(times)) * centred(values)) / total(t**2),
        "least": lambda: extreme(np.fmin, values),
        "greatest": lambda: extreme(np.fmax, values),
        "duration": lambda: extreme(np.fmax, times) - extreme(np.fmin, times),
        "last": last,
    }
    with np.errstate(invalid="ignore", divide="ignore"):
        return {name: ways[name]() for name in ("mean", *wanted)} | {"count": counts}


def in_slices(
    grid: Readings, variables: Iterable[np.ndarray], lengths: np.ndarray, options: Options
) -> Readings:
    """The grid of equal slices. Each variable has all its readings, one sample after another."""
    n, timing = len(lengths), Timing(options.slices or 1, lengths)
    owners = np.repeat(np.arange(n), lengths)
    places = np.arange(len(owners)) - (lengths.cumsum() - lengths)[owners]
    counts = list(filter(None, [timing.count, timing.points(len(grid.variables))]))
    cells = [count * owners + slice_of(places, lengths[owners], count) for count in counts]
    rows, finer = [], []
    for values in variables:
        rows.append(summaries(cells[0], values, n * counts[0], 1.0 * places, options.summaries))
        finer += [summaries(fine, values, n * counts[1])["mean"] for fine in cells[1:]]
    extra = {
        what: np.stack([row[what].reshape(n, -1) for row in rows], 1)
        for what in rows[0]
        if what != "count"
    }
    profiles = np.stack([row.reshape(n, -1) for row in finer], 1, dtype="f4") if finer else None
    X, stages = extra.pop("mean"), slice_names(timing.count)
    grid = replace(grid, X=X, stages=stages)
    return replace(grid, timing=timing, profiles=profiles, extra=extra)


def last_readings(grid: Readings, name: str, log: Log) -> tuple[Readings, Response]:
    """The grid without a variable; and each sample's last reading of it."""
    j = grid.variables.index(name := find(name, grid.variables, "variable", "--response, --last"))
    if len(grid.variables) == 1:
        raise TableError(f"There is no variable besides the response, {name!r}.")
    values = grid.extra.get("last", grid.X)[:, j, ::-1]
    y = values[np.arange(len(values)), np.isnan(values).argmin(1)]
    log.note(f"The response is each sample's last reading of {name!r}, which is no variable.")
    others = np.delete(np.arange(len(grid.variables)), j)
    return grid.take(1, others), Response(y, unit=grid.units[j])


def _durations(grid: Readings) -> Readings:
    """One row. Equal slices all last alike, so it then holds the whole sample's."""
    if (timing := grid.timing) is None:
        X = np.fmax.reduce(grid.extra["duration"], 1, keepdims=True) + (grid.pace == "reading")
    elif timing.durations is None:
        X = 1.0 * timing.lengths[:, None, None]
    else:
        X = in_minutes(timing.durations, timing.unit)[:, None, None]
    name = "duration of the readings" if "duration" in grid.variables else "duration"
    return grid.of_the_same_samples(X, [name], [grid.pace.replace("reading", "readings")])


def with_statistics(grid: Readings, options: Options, log: Log) -> Readings:
    """Below the means, a row for each variable and statistic, unless it says nothing new."""
    if not options.statistic:
        return grid
    if not grid.extra:
        raise TableError(
            "--statistic needs several readings for each cell. Pass --slices, or --layout profiles."
        )
    parts = [replace(grid, measures={name: (name, "mean") for name in grid.variables})]
    for what in (what for what in options.statistic if what != "duration"):
        X = grid.extra[what]
        idle = np.isclose(
            X, grid.X * (what in ("least", "greatest")), 1e3 * _ROUNDING, 0
        ) | np.isnan(X)
        rows = np.flatnonzero(~idle.all((0, 2)) | (options.like is not None))
        measures = {f"{what} of {grid.variables[j]}": (grid.variables[j], what) for j in rows}
        rate = f" per {grid.pace or 'unit of time'}" * (what == "slope")
        units = [(grid.units[j] + rate).strip() for j in rows]
        part = grid.of_the_same_samples(X[:, rows], list(measures), units)
        parts += [replace(part, measures=measures)] * bool(len(rows))
    parts += [_durations(grid)] if "duration" in options.statistic else []
    log.note(
        f"Beside the mean of each {'slice' if grid.timing else 'stage'}: {listing(options.statistic)}."
    )
    return united(parts)
