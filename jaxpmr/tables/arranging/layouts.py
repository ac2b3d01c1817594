"""Arrange a sheet's numbers as samples by variables by stages."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from jaxpmr.support.basics import listing
from jaxpmr.tables.arranging.axes import Axes, in_stage_order, loosened
from jaxpmr.tables.arranging.slices import Timing
from jaxpmr.tables.cells.keys import Keys
from jaxpmr.tables.cells.names import split_unit, unit_key, usual_columns
from jaxpmr.tables.cells.numbers import each_column, share_of_numbers
from jaxpmr.tables.cells.sheet import Sheet
from jaxpmr.tables.cells.times import is_times
from jaxpmr.tables.cleaning.quality import Codes
from jaxpmr.tables.limits import check_size
from jaxpmr.tables.table import Log, TableError, flag


@dataclass
class Readings:
    """An array whose missing cells have not been dealt with yet."""

    X: np.ndarray  #: NaN where a cell has no reading
    incomplete: np.ndarray  #: cells that lack their value, or some of the readings in it
    samples: list[str]
    variables: list[str]
    stages: list[str]
    units: list[str]
    timing: Timing | None = None
    profiles: np.ndarray | None = None
    #: Where a variable (axis 1) or a stage (axis 2) first appears in the file, if that is known.
    first_place: Callable[[int, str], str | None] = lambda axis, label: None

    def take(self, axis: int, kept: np.ndarray) -> "Readings":
        """Some of the variables (axis 1) or stages (axis 2), by their indices."""
        grid = replace(self, X=self.X.take(kept, axis), incomplete=self.incomplete.take(kept, axis))
        if axis == 2:
            return replace(grid, stages=[self.stages[k] for k in kept], timing=None, profiles=None)
        grid.variables, grid.units = (
            [labels[j] for j in kept] for labels in (self.variables, self.units)
        )
        grid.profiles = None if self.profiles is None else self.profiles[:, kept]
        return grid


def _line_cells(axes: Axes, stages: Keys) -> tuple[np.ndarray, int]:
    """A number for each line's place along the axes that change from line to line, and their count."""
    cells, size = axes.samples.codes.astype(np.int32), len(axes.samples.labels)
    for keys, by_line in zip((axes.variables, stages), axes.by_line, strict=True):
        if by_line:
            cells *= len(keys.labels)
            cells += keys.codes
            size *= len(keys.labels)
    return cells, size


def _repeat(sheet: Sheet, axes: Axes) -> TableError | None:
    """The error for two values that would go in one cell, if there are such."""
    across = [
        keys
        for keys, by_line in zip((axes.variables, axes.stages), axes.by_line, strict=True)
        if not by_line
    ]
    if across and len(Keys.joined(across).labels) < len(axes.columns):
        codes = pd.Series(Keys.joined(across).codes)
        same = [axes.columns[i] for i in np.flatnonzero(codes == codes[codes.duplicated()].iloc[0])]
        return TableError(
            f"The columns {listing(map(repr, same))} name the same variable and stage."
        )
    if axes.roles.layout == "profiles":
        return None
    cells, size = _line_cells(axes, axes.stages)
    for name in {sheet.files_with.get(name): name for name in axes.columns}.values():
        present = sheet.present(name)
        own, seen = cells if present is None else cells[present], np.zeros(size, bool)
        seen[own] = True
        if seen.sum() < len(own):
            rows = np.arange(len(cells)) if present is None else np.flatnonzero(present)
            again = int(pd.Series(own).duplicated().argmax())
            first = sheet.place(rows[(own == own[again]).argmax()])
            second = sheet.place(rows[again])
            relation = "sample, variable and stage"
            advice = "To average them, pass --layout profiles."
            if axes.roles.layout == "wide":
                relation = " and ".join(map(repr, axes.roles.sample))
                advice = "Remove or rename one."
            advice = _missing_key(sheet, axes, cells) or advice
            return TableError(f"A duplicate: {second} has the {relation} of {first}. {advice}")
    return None


def _missing_key(sheet: Sheet, axes: Axes, cells: np.ndarray) -> str | None:
    """Advice, if a column without a part tells the repeated lines apart."""
    roles, taken = axes.roles, [name for _, name in axes.roles.columns]
    for name in (name for name in sheet.names if name not in taken):
        is_key = bool(usual_columns("sample", [name]))
        is_tag = roles.layout == "stages" and len(axes.columns) == 1 and name not in axes.columns
        if not (is_key or is_tag):
            continue
        if pd.DataFrame({"cell": cells, "key": sheet.keys(name).codes}).duplicated().any():
            continue
        if is_key:
            return f"If {name!r} is part of the key, pass {flag('sample', *roles.sample, name)}."
        if len(sheet.keys(name).labels) < len(sheet) / 2:
            both = f"{flag('variable', name)} {flag('value', axes.columns[0])}"
            return f"If {name!r} names the variables, pass {both}."
    return None


def _check_stages(sheet: Sheet, axes: Axes) -> None:
    """Stages that hardly any two samples share came from a wrong column, such as a clock."""
    name, n, stages = axes.roles.stage, len(axes.samples.labels), axes.stages
    if (
        name is None
        or n < 3
        or len(sheet) > n * len(stages.labels) * len(axes.variables.labels) / 2
    ):
        return
    visits = pd.unique(axes.samples.codes * np.int64(len(stages.labels)) + stages.codes)
    visitors = np.bincount(visits % len(stages.labels))
    if (visitors == 1).sum() > len(visits) / 2 or len(visits) < n * len(stages.labels) / 20:
        cells = sheet.some(name)
        advice = "Name another column with --stage."
        if is_times(cells) or share_of_numbers(cells) == 1:
            advice = f"If it is a clock, pass --slices 3 {flag('time', name)}, and no stage."
        raise TableError(
            f"{name!r} does not name stages that samples share: it has {len(stages.labels):,} values, "
            f"and a sample has about {len(visits) // n:,} of them, so most cells would be empty. {advice}"
        )


def _means(cells: np.ndarray, values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each cell's values, and how many of them are not missing."""
    if (absent := np.isnan(values)).any():
        cells, values = cells[~absent], values[~absent]
    counts = np.bincount(cells, minlength=size)
    with np.errstate(invalid="ignore"):
        return np.bincount(cells, values, minlength=size) / counts, counts


def _units(found: dict[int, set[str]], variables: list[str], log: Log) -> list[str]:
    units = []
    for j, name in enumerate(variables):
        if len(set(map(unit_key, found[j] - {""}))) > 1:
            log.warn(
                f"{name!r} is given in several units, which were not converted: "
                f"{listing(sorted(found[j] - {''}))}."
            )
            found[j] = set()
        units.append(max(found[j], default="") or split_unit(name)[1])
    return units


def arrange(sheet: Sheet, exact: Axes, log: Log) -> Readings:
    """Place every number, a column at a time."""
    _check_stages(sheet, exact)
    # Spellings that differ in case are one label, unless that puts two values in one cell.
    for axes in (loosened(exact), exact):
        shape = tuple(len(keys.labels) for keys in (axes.samples, axes.variables, axes.stages))
        check_size(shape, len(sheet) * len(axes.columns))
        if (error := _repeat(sheet, axes)) is None:
            break
    else:
        assert error is not None
        raise error
    pairs = [
        (getattr(exact, axis), getattr(axes, axis)) for axis in ("samples", "variables", "stages")
    ]
    if merged := [
        label for before, after in pairs for label in set(before.labels) - set(after.labels)
    ]:
        log.note(f"Merged with another spelling of the same label: {listing(sorted(merged))}.")
    axes.stages = in_stage_order(axes, log)

    def first_place(axis: int, label: str) -> str | None:
        keys = (axes.variables, axes.stages)[axis - 1]
        first = int((keys.codes == keys.labels.index(label)).argmax())
        return sheet.place(first) if axes.by_line[axis - 1] else f"column {axes.columns[first]!r}"

    labels = axes.samples.labels, axes.variables.labels, axes.stages.labels
    grid = Readings(
        np.full(shape, np.nan), np.ones(shape, bool), *labels, [], axes.timing, None, first_place
    )
    if axes.timing is not None and (points := axes.timing.points(shape[1])):
        grid.profiles = np.full((*shape[:2], points), np.nan, np.float32)
    _fill(grid, sheet, axes, log)
    return grid


def _fill(grid: Readings, sheet: Sheet, axes: Axes, log: Log) -> None:
    cells, size = _line_cells(axes, axes.stages)
    if grid.profiles is not None and axes.shares is not None:
        points = grid.profiles.shape[2]
        finer = np.minimum(axes.shares * points, points - 1).astype(np.int32)
        fine_cells, fine_size = _line_cells(axes, Keys(finer, [""] * points))
    tags = axes.variables if axes.by_line[0] else None
    words, codes, units = Counter[str](), Codes(), defaultdict[int, set[str]](set)
    numbers = {name: i for i, name in enumerate(axes.columns)}

    def place(name: str, row: int) -> str:
        return (
            f"sample {grid.samples[axes.samples.codes[row]]} at {sheet.place(row)}, column {name!r}"
        )

    for name, values, own_units, found in each_column(sheet, axes.columns, tags):
        words += found
        for bad in filter(lambda lines: lines is not None, map(axes.bad.get, (None, name))):
            values = np.where(bad, np.nan, values)  # type: ignore[arg-type]
        codes.look(values, partial(place, name), tags)
        j = slice(None) if tags else int(axes.variables.codes[numbers[name]])
        k = slice(None) if axes.by_line[1] else int(axes.stages.codes[numbers[name]])
        X, incomplete = grid.X[:, j, k], grid.incomplete[:, j, k]
        present = sheet.present(name)
        rows = slice(None) if present is None else present
        if axes.roles.layout == "profiles":
            means, counts = _means(cells[rows], values[rows], size)
            X[...] = means.reshape(X.shape)
            incomplete[...] = (
                counts < np.maximum(np.bincount(cells[rows], minlength=size), 1)
            ).reshape(X.shape)
        else:
            flat = X.reshape(-1) if tags else np.full(size, np.nan)
            flat[cells[rows]] = values[rows]
            X[...] = flat.reshape(X.shape)
            incomplete[...] = np.isnan(X)
        if grid.profiles is not None:
            fine = grid.profiles[:, j]
            fine[...] = _means(fine_cells, values, fine_size)[0].reshape(fine.shape)
        for variable in range(len(grid.variables)) if isinstance(j, slice) else [j]:
            units[variable].add(axes.units[name])
        for keys in filter(None, (own_units, axes.line_units)):
            owners = tags.codes if tags else np.full(len(values), j)
            for variable, unit in (
                pd.DataFrame({"j": owners, "unit": keys.codes}).drop_duplicates().to_numpy()
            ):
                units[variable].add(keys.labels[unit] if unit >= 0 else "")
    grid.units = _units(units, grid.variables, log)
    codes.warn(log)
    if words:
        said = listing(f"{word!r} ({count:,})" for word, count in words.most_common())
        log.note(f"These count as missing: {said}.", is_cause=True)
