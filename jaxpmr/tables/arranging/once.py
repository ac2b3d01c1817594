"""Columns that fit no pattern. Those with one value for each sample are variables too."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxpmr.support.basics import listing
from jaxpmr.support.missing import ONCE
from jaxpmr.tables.arranging.readings import Readings, united
from jaxpmr.tables.arranging.responses import Lines, Response
from jaxpmr.tables.cells.keys import Keys
from jaxpmr.tables.cells.sheet import UNSAVED
from jaxpmr.tables.cleaning.columns import screen
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, TableError, flag

_MOST_LABELS = 20


def _indicators(name: str, found: Response, options: Options) -> Iterator[tuple[str, Response]]:
    """A variable of 0 and 1 for each label; of two labels, only for the second."""
    own, prefix = found.classes or (), f"{name} = "
    if options.like is not None:
        labels = [
            row.removeprefix(prefix) for row in options.like.names[0] if row.startswith(prefix)
        ]
    elif len(labels := list(own[len(own) == 2 :])) > _MOST_LABELS:
        raise TableError(f"It has {len(own):,} different labels, and {_MOST_LABELS} is the most.")
    for label in labels:
        codes = [k for k, other in enumerate(own) if other.casefold() == label.casefold()]
        yield prefix + label, Response(np.isin(found.y, codes) + 0 * found.y)


def _read(
    lines: Lines, names: Sequence[str], options: Options, log: Log
) -> dict[str, dict[str, Response]]:
    """The variables in each column that gives any. None of these columns stops the reading."""
    sheet, found = lines.sheet, {}
    if options.like is not None:
        names = [name for name in names if options.keeps(name)]
    screened = screen(sheet, list(names), lines.samples, options, log)
    aside = [*screened.clocks, *screened.labels]
    for name in [*screened.variables, *filter(options.keeps, screened.labels)]:
        try:
            values = lines.values(name, "value", log)
            if not np.isnan(values.y).all():
                is_text = values.classes is not None
                found[name] = (
                    dict(_indicators(name, values, options)) if is_text else {name: values}
                )
                continue
        except TableError as error:
            cells = Keys.of(sheet.column(name))
            if options.keeps(name) or not (
                cells.labels == [UNSAVED] or cells.varies_within(lines.samples)
            ):
                log.warn(f"{name!r} was left out. {error}")
                continue
        aside.append(name)
    if aside := [n for n in names if n in aside and n not in found and n not in screened.noted]:
        log.note(f"Columns left out, as they are not variables of this layout: {listing(aside)}.")
    for name in (name for name in aside if name in screened.labels):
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
    if (blank := np.isnan(X)).any():
        counts = (f"{name} ({k:,})" for name, k in zip(found, blank.sum(0), strict=True) if k)
        fill = "the mean" if options.blank is None else f"{options.blank:g}"
        log.note(f"Blanks were filled with {fill}: {listing(counts)}.")
        if options.blank is not None or options.like is None:  # a model has means of its own
            X = np.where(blank, np.nanmean(X, 0) if options.blank is None else options.blank, X)
    units, stages = [values.unit for values in found.values()], None if grid.timing else [ONCE]
    part = grid.of_the_same_samples(X[..., None], list(found), units, stages)
    part.incomplete[...] = False
    return united([grid, part]), list(columns)


def spread_out(grid: Readings, options: Options, log: Log) -> None:
    """A variable that no sample has twice gets that value in every slice, whenever it was read."""
    read = ~np.isnan(grid.X)
    is_once = (read.sum(2).max(0) == 1) & (read.sum(2).max() > 1)
    if (model := options.like) is not None:
        is_level = (np.ptp(model.center, axis=1) == 0) & (read.shape[2] > 1)
        level = {name for name, yes in zip(model.names[0], is_level, strict=True) if yes}
        is_once = (read.sum(2).max(0) == 1) & [name in level for name in grid.variables]
    if is_once.any():
        for X in (grid.X, *grid.extra.values()):
            X[:, is_once] = np.fmax.reduce(X[:, is_once], 2, keepdims=True)
        grid.incomplete[:, is_once] = np.isnan(grid.X[:, is_once])
        if grid.profiles is not None:
            grid.profiles[:, is_once] = np.nan
        names = (name for name, once in zip(grid.variables, is_once, strict=True) if once)
        log.note(f"Measured once, and so the same in every slice: {listing(names)}.")
