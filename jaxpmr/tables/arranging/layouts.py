"""Arrange a sheet's numbers as samples by variables by stages."""

from collections import Counter, defaultdict
from functools import partial

import numpy as np
import pandas as pd

from jaxpmr._internal.basics import listing
from jaxpmr.tables.arranging.axes import Axes, in_stage_order, loosened
from jaxpmr.tables.arranging.once import spread_out
from jaxpmr.tables.arranging.readings import Readings
from jaxpmr.tables.arranging.statistics import summaries
from jaxpmr.tables.cells.keys import Keys
from jaxpmr.tables.cells.names import split_unit, unit_key, usual_columns
from jaxpmr.tables.cells.numbers import each_column, numbers, share_of_numbers
from jaxpmr.tables.cells.sheet import Sheet, blanks
from jaxpmr.tables.cells.times import is_times
from jaxpmr.tables.cleaning.quality import Codes
from jaxpmr.tables.limits import check_size
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, TableError, flag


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
            if axes.roles.layout == "wide":
                relation = " and ".join(map(repr, axes.roles.sample))
                advice = "Remove or rename one."
            else:
                advice = _if_no_stage(sheet, axes) or "To average them, pass --layout profiles."
            advice = _missing_key(sheet, axes, cells) or advice
            return TableError(f"A duplicate: {second} has the {relation} of {first}. {advice}")
    return None


def _if_no_stage(sheet: Sheet, axes: Axes) -> str | None:
    """Advice, if the stages are numbers that few samples all have: they may be a measurement."""
    name, samples = str(axes.roles.stage), axes.samples
    visits = Keys.joined([samples, axes.stages])
    is_sparse = len(visits.labels) < 0.75 * len(samples.labels) * len(axes.stages.labels)
    if not is_sparse or len(visits.labels) > 0.9 * len(sheet) or axes.roles.value:
        return None
    if share_of_numbers(sheet.some(name)) < 1:
        return None
    count = min(8, max(samples.counts().min() // 2, 1))
    for column in axes.columns:
        steps = pd.Series(numbers(sheet, column).values).groupby(samples.codes).diff().dropna()
        if clock := f" {flag('time', column)}" * bool((steps > 0).all()):
            break
    return (
        f"Few samples have every value of {name!r}, so it may be a measurement and no stage. If so, "
        f"pass --slices {count}{clock} {flag('keep', name)}."
    )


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


def arrange(sheet: Sheet, exact: Axes, options: Options, log: Log) -> Readings:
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
        if not axes.by_line[axis - 1] or label not in keys.labels:
            return None
        return sheet.place((keys.codes == keys.labels.index(label)).argmax())

    labels = axes.samples.labels, axes.variables.labels, axes.stages.labels
    grid = Readings(np.full(shape, np.nan), *labels, [], axes.timing, None, first_place)
    if axes.timing is not None and (points := axes.timing.points(shape[1])):
        grid.profiles = np.full((*shape[:2], points), np.nan, np.float32)
    if axes.times is not None:
        grid.extra = {name: np.full(shape, np.nan) for name in options.summaries}
        grid.pace = axes.pace
    counts = _fill(grid, sheet, axes, np.nan if options.blank is None else options.blank, log)
    if axes.timing is not None:
        spread_out(grid, counts, options, log)
    return grid


def _fill(grid: Readings, sheet: Sheet, axes: Axes, blank: float, log: Log) -> np.ndarray:
    """Gives the most readings that a sample's profile has of each variable.

    ``blank`` is the value of an empty cell, and of one that has no line.
    """
    cells, size = _line_cells(axes, axes.stages)
    if grid.profiles is not None and axes.shares is not None:
        points = grid.profiles.shape[2]
        finer = np.minimum(axes.shares * points, points - 1).astype(np.int32)
        fine_cells, fine_size = _line_cells(axes, Keys(finer, [""] * points))
    tags = axes.variables if axes.by_line[0] else None
    words, codes, units = Counter[str](), Codes(), defaultdict[int, set[str]](set)
    skipped, counts = 0, np.zeros(len(grid.variables), int)
    places = {name: i for i, name in enumerate(axes.columns)}

    def place(name: str, row: int) -> str:
        return (
            f"sample {grid.samples[axes.samples.codes[row]]} at {sheet.place(row)}, column {name!r}"
        )

    for name, values, own_units, found in each_column(sheet, axes.columns, tags):
        words += found
        if not np.isnan(blank):
            values = np.where(sheet.map(name, blanks), blank, values)
        for bad in filter(lambda lines: lines is not None, map(axes.bad.get, (None, name))):
            values = np.where(bad, np.nan, values)  # type: ignore[arg-type]
        codes.look(values, partial(place, name), tags)
        j = slice(None) if tags else int(axes.variables.codes[places[name]])
        k = slice(None) if axes.by_line[1] else int(axes.stages.codes[places[name]])
        X, present = grid.X[:, j, k], sheet.present(name)
        rows = slice(None) if present is None else present
        if axes.roles.layout == "profiles":
            times = None if axes.times is None else axes.times[rows]
            kept = summaries(cells[rows], values[rows], size, times, grid.extra)
            flat, counts[j] = kept.pop("mean"), kept.pop("count").reshape(X.shape).sum(-1).max(0)
            skipped += int((~np.isnan(flat[cells[rows][np.isnan(values[rows])]])).sum())
            if not np.isnan(blank):
                flat[np.bincount(cells[rows], minlength=size) == 0] = blank
            for what, summary in kept.items():
                grid.extra[what][:, j, k] = summary.reshape(X.shape)
        else:
            flat = X.reshape(-1) if tags else np.empty(size)
            flat[:], flat[cells[rows]] = blank, values[rows]
        X[...] = flat.reshape(X.shape)
        if grid.profiles is not None:
            fine = grid.profiles[:, j]
            fine[...] = summaries(fine_cells[rows], values[rows], fine_size)["mean"].reshape(
                fine.shape
            )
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
    if skipped:
        log.note(
            f"{skipped:,} reading(s) are missing beside others, which were averaged without them."
        )
    if words:
        said = listing(f"{word!r} ({count:,})" for word, count in words.most_common())
        log.note(f"These count as missing: {said}.", is_cause=True)
    return counts
