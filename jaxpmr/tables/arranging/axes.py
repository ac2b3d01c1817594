"""The sample, variable and stage of every value, in each layout."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxpmr._internal.basics import listing
from jaxpmr.tables.arranging.lines import ignored_labels
from jaxpmr.tables.arranging.logs import logs_of, sliced
from jaxpmr.tables.arranging.roles import Roles
from jaxpmr.tables.arranging.slices import (
    Timing,
    by_time,
    check_order,
    found_clock,
    paced,
    slice_names,
)
from jaxpmr.tables.cells.clocks import Clock, read_clock
from jaxpmr.tables.cells.keys import Keys, spelling, stage_key, stage_order
from jaxpmr.tables.cells.names import bare, is_unit, matching, split_unit, squeezed, usual_columns
from jaxpmr.tables.cells.numbers import share_of_numbers
from jaxpmr.tables.cells.sheet import Sheet
from jaxpmr.tables.cells.times import is_times
from jaxpmr.tables.cells.wide import FLAT, split_headers
from jaxpmr.tables.cleaning.columns import Screened, screen
from jaxpmr.tables.cleaning.quality import quality_flags
from jaxpmr.tables.cleaning.summaries import summary_stages
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, TableError, flag


@dataclass
class Axes:
    """Where values go. Samples have a code for each line; the others, for each line or column."""

    roles: Roles
    columns: list[str]  #: that hold the values
    samples: Keys
    variables: Keys
    stages: Keys
    bad: dict[str | None, np.ndarray]  #: the lines that quality flags condemn
    units: dict[str, str] = field(default_factory=dict)  #: of each column
    line_units: Keys | None = None
    clock: Clock | None = None
    shares: np.ndarray | None = None  #: of its profile, for each line
    timing: Timing | None = None
    times: np.ndarray | None = None  #: of each line, if more than means are wanted
    pace: str = "reading"  #: their unit
    spare: list[str] = field(default_factory=list)  #: the columns that fit no pattern

    @property
    def by_line(self) -> tuple[bool, bool]:
        """Whether the variables, and the stages, have a code for each line."""
        return self.roles.value is not None, self.roles.layout != "wide"


def wide_axes(
    sheet: Sheet, roles: Roles, others: list[str], options: Options, matched: set[str], log: Log
) -> Axes:
    """A line for each sample. ``matched`` gains the patterns of --ignore that match a label."""
    samples, model = roles.samples(sheet), options.like
    flags, bad = quality_flags(sheet, others, others, samples, log)
    others = [name for name in others if name not in flags]
    known = () if model is None else model.names[1]
    units_in_stages = any(split_unit(stage)[1] for stage in known)
    pattern, parts, units = split_headers(others, roles.pattern, not units_in_stages, known)
    noted = []
    if pattern == FLAT:
        found = screen(sheet, others, samples, options, log)
        numeric = [
            n for n in found.variables if not share_of_numbers(sheet.some(n), sheet.na) < 0.5
        ]
        numeric, noted = _wanted(numeric, options), found.noted
        parts = {name: parts[name] for name in numeric}
    spare = [name for name in others if name not in parts and name not in noted]
    for axis, noun in enumerate(["variable", "stage"]):
        labels = list(dict.fromkeys(pair[axis] for pair in parts.values()))
        unwanted = ignored_labels(labels, noun, sheet, options, matched, log)
        if axis and (totals := summary_stages(labels, options)):
            log.note(f"Left out, as a summary of the other stages: {listing(totals)}.")
            unwanted += totals
        parts = {name: pair for name, pair in parts.items() if pair[axis] not in unwanted}
    if not parts:
        raise TableError("--ignore leaves no variable.")
    variables, stages = (Keys.of([pair[i] for pair in parts.values()]) for i in (0, 1))
    units = {name: sheet.units.get(name) or units[name] for name in parts}
    roles = replace(roles, pattern=pattern)
    return Axes(roles, list(parts), samples, variables, stages, bad, units, spare=spare)


def _wanted(columns: list[str], options: Options) -> list[str]:
    """A column that a model lacks need not even be readable."""
    if not columns:
        raise TableError("No column holds numbers. For a long table, pass --variable and --value.")
    if options.like is None:
        return columns
    wanted = {
        bare(name.partition(" of ")[2]) for name in options.like.names[0] if options.statistic
    }
    wanted |= set(map(bare, options.like.names[0]))
    return [name for name in columns if bare(name) in wanted or options.keeps(name)] or columns


def _unit_column(sheet: Sheet, names: list[str]) -> str | None:
    for name in names:
        is_named = re.fullmatch(
            "(eng(ineering)?)?units?(ofmeasure)?|uom|eu|einheit", squeezed(name)
        )
        if is_named and (squeezed(name) != "unit" or any(map(is_unit, sheet.keys(name).labels))):
            return name
    return None


def _check_mixtures(
    sheet: Sheet, axes: Axes, labels: list[str], options: Options, log: Log
) -> None:
    """A text column that changes within a sample may name things that must not be averaged."""
    for name in labels:
        keys = sheet.keys(name)
        pairs = len(pd.unique(axes.samples.codes * np.int64(len(keys.labels) + 1) + keys.codes))
        is_everywhere = 0.8 * len(axes.samples.labels) * len(keys.labels) < pairs < len(sheet)
        if len(keys.labels) < 2 or not is_everywhere or usual_columns("stage", [name]):
            continue
        lines = pd.DataFrame(
            {"sample": axes.samples.codes, "time": 0 if axes.clock is None else axes.clock.ways[0]}
        )
        is_parallel = lines.duplicated().mean() > 0.4
        if (
            axes.roles.value is None
            and len(axes.columns) == 1
            and is_parallel
            and options.like is None
        ):
            raise TableError(
                f"{name!r} ({listing(keys.labels, 3)}) seems to name the variables in "
                f"{axes.columns[0]!r}, which would be averaged together. Pass {flag('variable', name)} "
                f"{flag('value', axes.columns[0])}; or {flag('ignore', name)}, to average them."
            )
        if axes.roles.value is None and axes.clock is not None and is_parallel:
            log.warn(
                f"Lines of different {name!r} ({listing(keys.labels, 3)}) share their times, and were "
                f"averaged together. To use one, pass {flag('where', f'{name}=={keys.labels[0]}')}."
            )


def line_axes(
    sheet: Sheet, roles: Roles, others: list[str], timers: list[str], options: Options, log: Log
) -> Axes:
    """Several lines for each sample. ``timers`` are no variables, but may be clocks."""
    samples = roles.samples(sheet)
    flags, bad = quality_flags(
        sheet, others, [roles.value] if roles.value else others, samples, log
    )
    unit_column = _unit_column(sheet, others) if roles.value else None
    others = [name for name in others if name not in (*flags, unit_column)]
    # In a long table no other column is a variable, so only its clocks are of interest.
    found = screen(sheet, others, samples, options, Log() if roles.value else log)
    found.clocks.extend(screen(sheet, timers, samples, options, Log()).clocks)
    if roles.value and roles.variable:
        columns, variables = [roles.value], sheet.keys(roles.variable)
    else:
        variables = Keys.of(columns := _wanted(found.variables, options))

    stages = sheet.keys(roles.stage) if roles.stage else Keys(np.zeros(0, int), [])
    if all(re.fullmatch(r"\d+[.,]0+", label) for label in stages.labels):  # saved as floats
        stages = stages._replace(
            labels=[re.split("[.,]", label)[0] for label in stages.labels]
        ).merged(str)
    axes = Axes(roles, columns, samples, variables, stages, bad)
    axes.units = {name: sheet.unit(name) for name in columns}
    axes.line_units = sheet.keys(unit_column) if unit_column else None
    _time(sheet, axes, found, options, log)
    if roles.layout == "profiles":
        _check_mixtures(sheet, axes, found.labels, options, log)
    clocks = axes.timing.clocks if axes.timing else [axes.clock and axes.clock.name]
    used = [*columns, *clocks, *([] if roles.value else found.noted)]
    axes.spare = [name for name in others if name not in used]
    return axes


def _time(sheet: Sheet, axes: Axes, found: Screened, options: Options, log: Log) -> None:
    """Find the clock, and cut any slices. A profile is a sample's lines of one variable, or log."""
    roles, samples, logs = axes.roles, axes.samples.merged(str.casefold), None
    profiles, tags = samples.codes, axes.variables if roles.value else None
    if roles.layout == "profiles":
        logs = logs_of(sheet, axes.columns, tags, samples, log) if roles.slices else None
        if (finer := tags.merged(spelling).codes if tags else logs) is not None:
            profiles = pd.factorize(profiles * np.int64(finer.max() + 1) + finer)[0].astype(
                np.int32
            )
    timed = [roles.stage] if roles.stage and is_times(sheet.some(roles.stage)) else []
    if roles.slices:
        if merged := set(axes.samples.labels) - set(samples.labels):
            log.note(f"Merged with another spelling of the same label: {listing(sorted(merged))}.")
        codes, axes.shares, axes.timing, axes.clock = sliced(
            sheet, samples, profiles, logs, roles.time, found.clocks, options, log
        )
        axes.samples, axes.stages = samples, Keys(codes, slice_names(roles.slices))
        if (most := axes.timing.lengths.max()) < roles.slices and options.like is None:
            log.warn(
                f"No sample has {roles.slices} readings, so some slices are empty. Pass --slices "
                f"{most} or fewer."
            )
    elif roles.time:
        axes.clock = read_clock(sheet, roles.time, options.dates, samples, profiles)
    elif timed or options.summaries or stage_order(axes.stages.labels) is None:
        axes.clock = found_clock(sheet, timed + found.clocks, samples, profiles, options, Log())
    if roles.slices and axes.clock is None:
        ignored = [n for n in sheet.names if any(matching(text, [n]) for text in options.ignore)]
        hints = screen(sheet, ignored, samples, options, Log())
        counters = found.counters + hints.counters
        check_order(sheet, hints.clocks, counters, samples, profiles, options, log)
    if options.summaries and roles.layout == "profiles":
        axes.times, axes.pace = paced(axes.clock, samples, profiles)


def in_stage_order(axes: Axes, log: Log) -> Keys:
    """Numbered stages by their numbers; named ones by the clock, or else as they appear."""
    stages = axes.stages
    order = stage_order(stages.labels)
    is_timed = axes.clock is not None and axes.clock.name == axes.roles.stage
    if (
        axes.clock is not None
        and not axes.roles.slices
        and (order is None or is_timed or axes.roles.time)
    ):
        return by_time(stages, axes.clock, axes.samples, log)
    return stages if order is None else stages.sorted_by(order)


def loosened(axes: Axes) -> Axes:
    """Spellings of one label merged. Steps 1.1 and 1.10 are two, if one sample has both."""
    stages = axes.stages.merged(stage_key)
    cased = axes.stages.merged(spelling)
    if len(stages.labels) < len(cased.labels) and axes.by_line[1]:
        fractions = cased.where(lambda label: re.fullmatch(r"\d+\.\d*[1-9]\d*", label))
        spelled = Keys(np.where(fractions, cased.codes, -1), cased.labels)
        if spelled.varies_within(Keys.joined([axes.samples, stages])):
            stages = cased
    samples, variables = axes.samples.merged(str.casefold), axes.variables.merged(spelling)
    return replace(axes, samples=samples, variables=variables, stages=stages)
