"""Columns that fit no pattern. Those with one value for each sample are variables too."""

from collections.abc import Sequence

import numpy as np

from jaxpmr._internal.basics import listing
from jaxpmr._internal.missing import ONCE
from jaxpmr.tables.arranging.readings import Readings, united
from jaxpmr.tables.arranging.responses import Lines, Response
from jaxpmr.tables.cells.keys import Keys
from jaxpmr.tables.cells.sheet import UNSAVED
from jaxpmr.tables.cleaning.columns import screen
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, TableError, flag

_MOST_LABELS = 20
_NOT = " rather than "


def _indicators(name: str, found: Response, options: Options, log: Log) -> dict[str, Response]:
    """A variable of 0 and 1 for each label; of two labels, one that names both."""
    own, prefix = found.classes or (), f"{name} = "
    if options.like is not None:
        rows = [row.removeprefix(prefix) for row in options.like.names[0] if row.startswith(prefix)]
    elif len(rows := [_NOT.join(own[::-1])] if len(own) == 2 else list(own)) > _MOST_LABELS:
        raise TableError(f"It has {len(own):,} different labels, and {_MOST_LABELS} is the most.")
    known = {label.casefold() for row in rows for label in row.split(_NOT)}
    if new := [label for label in own if label.casefold() not in known]:
        log.warn(
            f"{name!r} has labels that the model has not seen, and counts as missing: {listing(new)}."
        )
    codes = np.where(np.isin(found.y, [own.index(label) for label in new]), np.nan, found.y)
    places = {label.casefold(): k for k, label in enumerate(own)}
    return {
        prefix + row: Response((codes == places.get(row.split(_NOT)[0].casefold(), -1)) + 0 * codes)
        for row in rows
    }


def _variables_in(
    lines: Lines, name: str, is_text: bool, options: Options, log: Log
) -> dict[str, Response]:
    """None if the column is empty, unless a model expects it."""
    if options.like is not None:
        is_text = any(row.startswith(f"{name} = ") for row in options.like.names[0])
    values = lines.values(name, "value", log, as_labels=is_text)
    if options.like is None and np.isnan(values.y).all():
        return {}
    if is_text:
        return _indicators(name, values, options, log)
    return {} if values.classes else {name: values}


def _read(
    lines: Lines, names: Sequence[str], options: Options, log: Log
) -> dict[str, dict[str, Response]]:
    """The variables in each column that gives any. None of these columns stops the reading."""
    sheet, found = lines.sheet, {}
    if options.like is not None:
        names = [name for name in names if options.keeps(name)]
    screened = screen(sheet, list(names), lines.samples, options, log)
    labels = screened.labels + [name for name in screened.variables if not lines.is_numeric(name)]
    for name in (name for name in names if name in (*screened.variables, *labels)):
        try:
            if name not in labels or options.keeps(name):
                found[name] = _variables_in(lines, name, name in labels, options, log)
        except TableError as error:
            cells = Keys.of(sheet.column(name))
            is_no_variable = cells.labels == [UNSAVED] or cells.varies_within(lines.samples)
            if options.keeps(name) or not is_no_variable:
                log.warn(f"{name!r} was left out. {error}")
    found = {name: variables for name, variables in found.items() if variables}
    if aside := [n for n in names if n not in found and n not in screened.noted]:
        log.note(f"Columns left out, as they are not variables of this layout: {listing(aside)}.")
    for name in (name for name in aside if name in labels):
        keys = sheet.keys(name)
        is_few = 1 < len(keys.labels) <= min(_MOST_LABELS, len(lines.samples.labels) / 2)
        if is_few and not keys.varies_within(lines.samples):
            log.note(
                f"{name!r} is text. To weigh its labels as variables, pass {flag('keep', name)}."
            )
    return found


def with_once(
    grid: Readings, spare: Sequence[tuple[Lines, Sequence[str]]], options: Options, log: Log
) -> tuple[Readings, list[str]]:
    """The grid with the variables among some columns of each table; and the columns that gave them.

    They get a stage of their own, or among slices of time the same value in each.
    """
    columns: dict[str, dict[str, Response]] = {}
    for lines, names in spare:
        columns |= _read(lines, names, options, log)
    if not (found := {name: values for rows in columns.values() for name, values in rows.items()}):
        return grid, []
    X = np.stack([values.y for values in found.values()], 1)
    if options.like is None:
        log.note(
            f"Measured once, and weighed beside the rest: {listing(found)}. Use --ignore for another "
            "outcome, and --covariate for what is only to be adjusted for."
        )
    if options.blank is not None:
        X = np.nan_to_num(X, nan=options.blank)
    if (blank := np.isnan(X)).any() and options.like is None and options.missing != "impute":
        counts = (f"{name} ({k:,})" for name, k in zip(found, blank.sum(0), strict=True) if k)
        say = log.warn if blank.mean(0).max() > 0.25 else log.note
        say(f"Blanks were filled with their column's mean: {listing(counts)}.")
        X = np.where(blank, np.nanmean(X, 0), X)
    units, stages = [values.unit for values in found.values()], None if grid.timing else [ONCE]
    part = grid.of_the_same_samples(X[..., None], list(found), units, stages)
    return united([grid, part]), list(columns)


def spread_out(grid: Readings, counts: np.ndarray, options: Options, log: Log) -> None:
    """A variable that no sample has twice gets that value in every slice, whenever it was read."""
    is_once = (counts == 1) & (counts.max() > 1)
    if (model := options.like) is not None:
        is_level = np.ptp(model.center, axis=1) == 0
        level = {name for name, yes in zip(model.names[0], is_level, strict=True) if yes}
        is_once = (counts == 1) & [name in level for name in grid.variables]
    if is_once.any():
        for X in (grid.X, *grid.extra.values()):
            X[:, is_once] = np.fmax.reduce(X[:, is_once], 2, keepdims=True)
        if grid.profiles is not None:
            grid.profiles[:, is_once] = np.nan
        names = (name for name, once in zip(grid.variables, is_once, strict=True) if once)
        log.note(f"Measured once, and so the same in every slice: {listing(names)}.")
