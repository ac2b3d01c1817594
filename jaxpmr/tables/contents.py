"""From a source to its readings, its response, and what else describes its samples."""

import contextlib
import copy
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpmr._internal.basics import listing
from jaxpmr.tables.arranging import arrays, lines, sides
from jaxpmr.tables.arranging.axes import Axes, line_axes, wide_axes
from jaxpmr.tables.arranging.drift import doubt_times
from jaxpmr.tables.arranging.layouts import arrange
from jaxpmr.tables.arranging.once import with_once
from jaxpmr.tables.arranging.readings import Readings
from jaxpmr.tables.arranging.responses import Lines, Response, joined_lines, own_lines
from jaxpmr.tables.arranging.roles import check_flat, infer
from jaxpmr.tables.arranging.statistics import last_readings, with_statistics
from jaxpmr.tables.cells.names import lookup, matching
from jaxpmr.tables.cells.sheet import Sheet
from jaxpmr.tables.cells.wide import FLAT
from jaxpmr.tables.cleaning import where
from jaxpmr.tables.cleaning.columns import doubt_variables, note_constants
from jaxpmr.tables.cleaning.strays import skipped, without_summaries
from jaxpmr.tables.cleaning.summaries import (
    is_total_or_average,
    sounds_like_summary,
    summary_samples,
)
from jaxpmr.tables.formats import files, sources
from jaxpmr.tables.formats.archives import load_arrays
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, TableError, flag

_ONLY_TABLES = (
    "layout",
    "sample",
    "variable",
    "stage",
    "value",
    "pattern",
    "time",
    "dates",
    "keep",
    "filename",
)
_ONLY_ARRAYS = ("array", "sample_axis", "readings")


class Contents(NamedTuple):
    """What a source holds, before missing cells are dealt with."""

    grid: Readings
    response: Response | None
    sides: sides.Sides
    used: dict[str, Any]  #: the options that would read another such file alike
    left_out: Sequence[str] = ()


def _no_effect(options: Options, names: Sequence[str], what: str, log: Log) -> None:
    if (given := options.given(*names)) and options.like is None:
        log.warn(
            f"{listing('--' + name.replace('_', '-') for name in given)} has no effect on {what}."
        )


def contents_of(source: Any, options: Options, log: Log) -> Contents:
    """Open a source, and arrange what it holds."""
    if paths := files.paths_of(source, options, log):
        sheet, second = files.joined_sheet(paths, options, log)
    else:
        source = source[0] if isinstance(source, list | tuple) and len(source) == 1 else source
        kind, item = sources.opened(source)
        if kind != "text" and options.responses is None:
            _no_effect(options, ["encoding", "sep"], "this kind of file", log)
        if kind not in ("workbook", "r"):
            _no_effect(options, ["sheet"], "a file without sheets", log)
        if sources.holds_arrays(kind, item, options):
            return _from_arrays(kind, item, options, log)
        with sources.opening(source):
            sheet, second = sources.data_sheet(kind, item, options, log)
        if kind == "frame":
            _no_effect(options, ["filename"], "a DataFrame", log)
        else:
            sheet = files.named_after(sheet, Path(source), options)
        del item
    _no_effect(options, _ONLY_ARRAYS, "a table", log)
    if options.responses is not None:
        second = sources.responses_sheet(options, log)
    for part in (sheet, second):
        if part is not None:
            part.decimal, part.na = options.decimal, options.na
    return _from_sheets(sheet, second, options, log)


def _from_arrays(kind: str, item: Any, options: Options, log: Log) -> Contents:
    if options.responses is not None or options.where:
        raise TableError("--responses and --where apply to tables, not to files of arrays.")
    _no_effect(options, _ONLY_TABLES, "a file of arrays", log)
    with sources.opening(item):
        named = item.arrays if kind == "r" else load_arrays(item, kind, options.first_reader)
    name, response = (
        arrays.response_of(named, options.response, options.na)
        if options.response and not options.last
        else (None, None)
    )
    n = None if response is None else len(response.y)
    axis_names = item.axis_names if kind == "r" else {}
    grid, used = arrays.readings_in(named, axis_names, kind, name, n, options, log)

    doubt_variables(grid.X, grid.variables, options, log)
    if options.last and options.response:
        grid, response = last_readings(grid, options.response, log)
    grid = with_statistics(grid, options, log)

    def fetch(given: str, part: str) -> tuple[str, Response]:
        found = arrays.response_of(named, given, options.na, f"--{part}")[1]
        if len(found.y) != len(grid.X):
            raise TableError(
                f"{given!r} (--{part}) has {len(found.y)} values for {len(grid.X)} samples."
            )
        return given, found

    return Contents(grid, response, sides.gathered(fetch, options, log), used)


def _filtered(
    sheet: Sheet, conditions: list[str], options: Options, log: Log
) -> tuple[Sheet, list[str]]:
    """The lines that meet the conditions on this sheet's columns, and the other conditions."""
    rest = [text for text in conditions if where.parse(text, list(sheet.stored))[0] is None]
    for condition in (text for text in conditions if text not in rest):
        sheet = where.filtered(sheet, condition, options.dates, log)
    return sheet, rest


def _readings(
    sheet: Sheet, own: str | None, described: list[str], options: Options, log: Log
) -> tuple[Readings, Axes, list[str]]:
    """The grid, its axes, and the columns left out; ``own`` is the response's column."""
    ignored = {pattern: matching(pattern, sheet.names) for pattern in options.ignore}
    matched = {pattern for pattern, names in ignored.items() if names}
    unwanted = {name for names in ignored.values() for name in names} - {own, *described}
    free = [name for name in sheet.names if name not in {own, *unwanted, *described}]
    roles = infer(sheet, options, free, log)
    parts = [name for _, name in roles.columns]
    if own in [*parts, *described]:
        raise TableError(f"The column {own!r} cannot be the response and have another part too.")
    if asked := [name for name in sheet.names if name in unwanted and name not in parts]:
        log.note(f"Left out, as asked: {listing(asked)}.")
    others = [name for name in free if name not in parts]
    sheet, first_note = lines.usable(sheet, roles, options, matched, log), len(log.notes)
    if roles.layout == "wide":
        axes = wide_axes(sheet, roles, others, options, matched, log)
        if own and axes.roles.pattern == FLAT and not options.given("layout", "pattern", "group"):
            check_flat(sheet, own, roles.sample)
        if options.last and axes.roles.pattern == FLAT:
            raise TableError(
                "--last needs several readings of each sample, but each line seems to be one. Name the "
                "samples' column with --sample, and pass --slices or --stage."
            )
    else:  # the column of the samples' times may be that of the readings' too
        timers = [name for name in described if name == lookup(options.order or "", described)]
        axes = line_axes(sheet, roles, others, timers, options, log)
    # A file to be scored need not have the columns that were set aside in training.
    if (idle := set(options.ignore) - matched) and options.like is None:
        raise TableError(
            f"There is no column, variable or stage {min(idle)!r} (--ignore). Found: "
            f"{listing(sheet.names, 10)}."
        )
    log.notes.insert(first_note, str(axes.roles))
    grid = arrange(sheet, axes, options, log)
    if roles.layout != "wide" and not roles.value:
        note_constants(grid.X, grid.variables, log)
    elif axes.roles.pattern != FLAT:
        doubt_variables(grid.X, grid.variables, options, log)
    clocks = grid.timing.clocks if grid.timing else [axes.clock and axes.clock.name]
    used = {own, *described, *parts, *axes.columns, *clocks}
    return grid, axes, [name for name in sheet.names if name not in used]


def _samples_alone(
    sheet: Sheet,
    unfiltered: Sheet,
    own: str | None,
    described: list[str],
    options: Options,
    log: Log,
) -> tuple[Sheet, Readings, Axes, list[str]]:
    """:func:`_readings`; read once more if the values show that some samples are summaries."""
    before = copy.deepcopy(log)
    grid, axes, left_out = _readings(sheet, own, described, options, log)
    found = summary_samples(grid.X, grid.samples, options)
    if len(sheet) < len(unfiltered) and any(map(sounds_like_summary, grid.samples)):
        with contextlib.suppress(TableError):  # a summary is of the lines that --where drops too
            whole = _readings(unfiltered, own, described, options, Log())[0]
            found += summary_samples(whole.X, whole.samples, options)
    if labels := set(map(str.casefold, found)):
        vars(log).update(vars(before))
        are_summaries = axes.roles.samples(sheet).where(lambda label: label.casefold() in labels)
        name = (*axes.roles.sample, sheet.names[0])[0]
        sheet = skipped(sheet, are_summaries, "summary line(s)", name, log)
        grid, axes, left_out = _readings(sheet, own, described, options, log)
    named = [x for x in grid.samples if sounds_like_summary(x) and not options.keeps(x)]
    if named and axes.roles.sample:
        is_odd = any(is_total_or_average(x) or x.casefold() in ("target", "nominal") for x in named)
        (log.warn if is_odd else log.note)(
            f"Kept as samples, since their values are no summary of the others: {listing(named)}. "
            f"To leave one out, pass {flag('where', f'{axes.roles.sample[0]}!={named[0]}')}."
        )
    return sheet, grid, axes, left_out


def _asked_of(results: Lines, options: Options, log: Log) -> list[str]:
    """The columns of the responses' table that --keep names. The others are taken for outcomes."""
    parts = [lookup(name or "", results.sheet.names) for name in (options.response, *options.sides)]
    others = [name for name in results.sheet.names if name not in (*results.key, *parts)]
    if rest := [name for name in others if not options.keeps(name)]:
        log.note(
            f"The other columns beside the response were taken for outcomes too: {listing(rest)}. "
            f"{flag('keep', rest[0])} makes one a variable."
        )
    return list(filter(options.keeps, others))


def _doubt_kept(grid: Readings, tables: list[Lines], options: Options, log: Log) -> None:
    """A misspelt --keep would leave its column out. A file to be scored need not have that."""
    columns = [name for table in tables for name in table.sheet.names]
    known = {name.casefold() for name in (*columns, *grid.variables, *grid.stages, *grid.samples)}
    for name in options.keep if options.like is None else ():
        if name.casefold() not in known:
            log.warn(
                f"{flag('keep', name)} names no column or label. Found: {listing(columns, 10)}."
            )


def _from_sheets(sheet: Sheet, second: Sheet | None, options: Options, log: Log) -> Contents:
    sheet = without_summaries(sheet, options, log)
    lines.fill_keys_down(sheet, options, log)
    is_own = second is None and not options.last
    own = sheet.find(options.response, "--response") if options.response and is_own else None
    unfiltered = sheet
    sheet, later = _filtered(sheet, options.where, options, log)
    rest = later
    if second is not None:
        second = without_summaries(second, replace(options, stage=None), log)
        second, rest = _filtered(second, later, options, log)
    for condition in rest:
        complaint = f"There is no column for {flag('where', condition)}"
        if options.like is None:
            raise TableError(f"{complaint}. Found: {listing(sheet.names, 10)}.")
        log.warn(f"{complaint}, so it has no effect on this file.")
    described = [name for side in options.sides if (name := lookup(side, sheet.names))]
    sheet, grid, axes, left_out = _samples_alone(sheet, unfiltered, own, described, options, log)
    roles = axes.roles

    # Lines without a stage are no readings, but may be the very ones that hold the response.
    tables = [own_lines(sheet, roles.samples(sheet), roles.sample, grid.samples)]
    if second is not None and options.sought:
        tables.append(joined_lines(second, options.sought, roles.sample, grid.samples, log))
    _doubt_kept(grid, tables, options, log)
    response = None
    if options.response and options.last:
        grid, response = last_readings(grid, options.response, log)
    elif options.response:
        name = tables[-1].sheet.find(options.response, "--response")
        response = tables[-1].values(name, "response", log)
    spare = [(tables[0], axes.spare), *((t, _asked_of(t, options, log)) for t in tables[1:])]
    grid, taken = with_once(with_statistics(grid, options, log), spare, options, log)
    left_out = [name for name in left_out if name not in taken]
    found = sides.gathered(sides.from_lines(tables, options, log), options, log)
    if response is not None:
        doubt_times(tables, left_out, response, options, log)
    if later != rest:
        found.excluded = ~np.isin(np.arange(len(grid.X)), tables[-1].samples.codes)
    parts = [name for _, name in roles.columns]
    needed = {*found.covariates, *parts, *(grid.timing.clocks if grid.timing else ())}
    aside = [name for name in [own, *described] if name and name not in needed]
    used = (
        roles.as_options()
        | {"ignore": [*options.ignore, *aside]}
        | options.given("sheet", "filename", "header")
    )
    if lasting := [
        c for c in options.where if c not in later and not where.parse(c, [own or ""])[0]
    ]:
        used["where"] = lasting
    return Contents(grid, response, found, used, left_out)
