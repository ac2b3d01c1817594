"""Which layout a sheet has, and which column plays which part."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxpmr._internal.basics import listing
from jaxpmr.tables.cells.keys import Keys
from jaxpmr.tables.cells.names import lookup, stage_likeness, usual_columns
from jaxpmr.tables.cells.numbers import numbers, share_of_numbers
from jaxpmr.tables.cells.sheet import Sheet
from jaxpmr.tables.cells.wide import FLAT, is_grid, split_headers
from jaxpmr.tables.formats.files import files_are_samples
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, TableError, flag


@dataclass(frozen=True)
class Roles:
    """The layout and its columns. ``None`` means absent."""

    layout: str
    sample: tuple[str, ...] = ()
    variable: str | None = None
    stage: str | None = None
    value: str | None = None
    time: str | None = None
    slices: int | None = None
    pattern: str | None = None

    @property
    def columns(self) -> list[tuple[str, str]]:
        """Each column that has a part, after its part."""
        parts = [(part, getattr(self, part)) for part in ("variable", "stage", "value", "time")]
        return [
            *(("sample", name) for name in self.sample),
            *(p for p in parts if p[1] is not None),
        ]

    def samples(self, sheet: Sheet) -> Keys:
        """The sample of each line. With no column for it, the lines are numbered."""
        if not self.sample:
            return Keys(np.arange(len(sheet)), [str(i + 1) for i in range(len(sheet))])
        return Keys.joined([sheet.keys(name) for name in self.sample])

    def as_options(self) -> dict[str, Any]:
        """Keywords for ``read``."""
        sample = self.sample[0] if len(self.sample) == 1 else list(self.sample) or None
        return {k: v for k, v in {**vars(self), "sample": sample}.items() if v is not None}

    def __str__(self) -> str:
        parts = [f"{part} in {name!r}" for part, name in self.columns]
        if self.pattern == FLAT:
            parts.append(
                "no header names a stage, so each column is a variable that is measured once"
            )
        elif self.pattern:
            parts.append(f"headers split as {self.pattern}")
        if self.layout == "profiles":
            parts.append(
                f"averaged within {f'{self.slices} equal slices' if self.slices else 'each stage'}"
            )
        return f"Layout: {self.layout}; {', '.join(parts)}."


def usual_column(role: str, names: list[str]) -> str | None:
    """The one column whose name suggests this part."""
    if len(found := usual_columns(role, names)) > 1:
        both = f"Pass {flag('sample', *found)} for a key of them all, or name just one."
        raise TableError(
            f"The {role} column could be any of {listing(found)}. "
            + (both if role == "sample" else f"Pass --{role}.")
        )
    return found[0] if found else None


def _is_reading(sheet: Sheet, name: str, free: list[str], pattern: str | None) -> bool:
    """Whether a first column whose cells all differ holds readings, and not identifiers."""
    share, is_flat = share_of_numbers(sheet.some(name)), False
    with contextlib.suppress(TableError):
        split = split_headers(free, pattern)
        if not (is_flat := split.pattern == FLAT) and name in split.parts:
            return True
    if "_" in name and share > 0:
        return True
    try:
        values = numbers(sheet, name).values
    except TableError:
        return is_flat and share > 0.5
    is_measure, steps = stage_likeness([name]) < 0 or bool((values % 1).any()), np.diff(values)
    if is_flat:  # where numbers name the samples, they count up
        return is_measure or bool((steps < 0).any()) or 2 * (steps == 1).sum() < len(steps)
    return is_measure and bool((steps < 0).any())


def _wide(sheet: Sheet, sample: tuple[str, ...], free: list[str], pattern: str | None) -> Roles:
    first = sheet.names[0]
    if not sample and first in free and len(sheet.keys(first).labels) == len(sheet):
        sample = () if _is_reading(sheet, first, free, pattern) else (first,)
    return Roles("wide", sample, pattern=pattern)


def _repeats(sheet: Sheet, samples: Keys, columns: list[str]) -> bool:
    """Whether a sample has several lines, of files that share one of the columns."""
    for name in {sheet.files_with.get(name): name for name in columns or sheet.names}.values():
        present = sheet.present(name)
        own = samples if present is None else samples._replace(codes=samples.codes[present])
        if own.counts().max(initial=0) > 1:
            return True
    return False


def check_flat(sheet: Sheet, response: str, sample: tuple[str, ...]) -> None:
    """Refuse to take each line for a sample, if the response is the same along some column."""
    if sheet.files_with or usual_columns("sample", sample):
        return
    outcomes = sheet.keys(response)
    for name in (name for name in sheet.names[:5] if name != response):
        keys = sheet.keys(name)
        is_key = 4 <= len(keys.labels) <= len(sheet) / 2 and len(outcomes.labels) > 1
        if is_key and not outcomes.varies_within(keys):
            raise TableError(
                f"The layout is unclear: no header names a stage, and lines that share {name!r} share "
                f"their response. If it names the samples, pass {flag('sample', name)}, with --stage or "
                "--slices; if each line is a sample, pass --layout wide."
            )


def _refuse_lacking(sheet: Sheet, layout: str, absent: list[str], free: list[str]) -> TableError:
    numeric = [name for name in free if share_of_numbers(sheet.some(name)) > 0.5]
    if absent == ["value"] and numeric:
        advice = flag("value", numeric[-1]) + (
            f" or another of {listing(numeric)}" * (len(numeric) > 1)
        )
        return TableError(
            f"A column names the variables, so another holds their values. Pass {advice}."
        )
    hint = " (or --slices)" if layout == "profiles" and "stage" in absent else ""
    return TableError(
        f"The {layout} layout needs {' and '.join(f'--{role}' for role in absent)}{hint}. Columns: "
        f"{listing(sheet.names, 10)}."
    )


def _ask_for_stages(sheet: Sheet, keys: list[Keys], free: list[str]) -> str:
    """Advice that names a column, if one tells apart the lines of each sample as stages would."""
    profiles = Keys.joined(keys)
    count = min(8, max(profiles.counts().min() // 2, 2))
    by_time = f"or cut the readings into time slices, as with --slices {count}."
    for name in [*free, *filter(None, [sheet.file_column])]:
        is_few = len(sheet.some(name).unique()) <= min(2 * profiles.counts().max(), 30) < len(sheet)
        if is_few and len(Keys.joined([profiles, sheet.keys(name)]).labels) == len(sheet):
            return f"If {name!r} names the stages, pass {flag('stage', name)}; {by_time}"
    return f"Name their column (--stage), {by_time}"


def infer(sheet: Sheet, options: Options, candidates: list[str], log: Log) -> Roles:
    """Complete the options from the names among ``candidates``, or say which flag is needed."""
    named = {
        part: sheet.find(name, f"--{part}")
        for part, name in options.given("variable", "stage", "value", "time").items()
    }
    sample = tuple(sheet.find(name, "--sample") for name in options.sample)
    if len({*named.values(), *sample}) < len(named) + len(sample):
        parts = [*(("sample", name) for name in sample), *named.items()]
        raise TableError(f"One column cannot play two parts: {listing(flag(*p) for p in parts)}.")
    free = [name for name in candidates if name not in (*named.values(), *sample)]
    if not sample:
        # A column that --group or --order names is the sample only if no other is as likely.
        sides = [name for side in options.sides if (name := lookup(side, sheet.names))]
        pool = free + [name for name in sides if usual_columns("sample", [*free, name]) == [name]]
        if len(likely := usual_columns("sample", pool)) > 1 and (
            options.slices or usual_columns("stage", free)
        ):
            # Where a sample has several lines, an "id" that differs on every line is not its name.
            pool = [n for n in pool if n not in likely or len(sheet.keys(n).labels) < len(sheet)]
        if sheet.file_column and files_are_samples(sheet, pool, bool(options.slices)):
            is_numbered = (
                len(sheet.keys(sheet.file_column).labels) < len(sheet) and not options.slices
            )
            sample = (
                () if is_numbered and (options.pattern or is_grid(free)) else (sheet.file_column,)
            )
        elif usual := usual_column("sample", pool):
            sample = (usual,)
        free = [name for name in free if name not in sample]

    def column(role: str) -> str | None:
        return named.get(role) or usual_column(role, free)

    samples, layout = Roles("", sample).samples(sheet) if sample else None, options.layout
    repeats = samples is not None and _repeats(sheet, samples, free)

    def is_long() -> bool:
        """A ``name`` or ``channel`` that never changes within a sample names no variables."""
        if (variable := column("variable")) is None:
            return "value" in named
        if options.first_reader and options.layout == "profiles" and "variable" not in named:
            return False
        if "variable" in named or column("value"):
            return True
        varies = samples is not None and sheet.keys(variable).varies_within(samples)
        is_label = share_of_numbers(sheet.some(variable)) < 1 or len(free) <= 3
        return varies and is_label and not options.keeps(variable)

    if layout is None and options.slices:
        layout = "profiles"
    elif layout is None and not options.pattern:
        if options.time and not column("stage"):
            raise TableError(
                "A time column needs the number of equal spans to cut each sample into. Pass --slices 3, say."
            )
        if column("variable") and is_long():
            layout = "long"
        elif column("stage") and (repeats or "stage" in named):
            layout = "stages"
        elif samples and repeats and not is_grid(free):
            raise TableError(
                f"Values of {listing(map(repr, sample))} repeat, so a sample has several lines, but "
                f"no column is called a stage. {_ask_for_stages(sheet, [samples], free)}"
            )
    if layout in (None, "wide"):
        # A lot or a product that many lines share names no samples; a repeated batch is a mistake.
        is_vague = not options.sample and usual_columns("sample", [*sample, "id"]) == ["id"]
        if is_vague and samples and 2 * len(samples.labels) <= len(sheet) and not sheet.files_with:
            sample = ()
        if options.time:
            log.warn(
                "--time has no effect on a wide table. For the samples' order in time, use --order."
            )
        return _wide(sheet, sample, free, options.pattern)

    if options.slices and (options.stage or layout != "profiles"):
        raise TableError(
            "--slices cuts profiles by time, so it goes with neither --stage nor another --layout."
        )
    if options.pattern:
        log.warn(f"--pattern has no effect on the {layout} layout.")
    long = layout == "long" or (layout == "profiles" and is_long())
    found: dict[str, Any] = {
        role: column(role)
        for role in ["variable", "value"] * long + ["stage"] * (not options.slices)
    }
    if absent := ["sample"] * (not sample) + [role for role, name in found.items() if name is None]:
        if absent == ["stage"] and layout == "long" and options.layout is None and samples:
            advice = _ask_for_stages(sheet, [samples, sheet.keys(str(found["variable"]))], free)
            raise TableError(f"No column is called a stage. {advice}")
        raise _refuse_lacking(
            sheet, layout, absent, [name for name in free if name not in found.values()]
        )
    return replace(Roles(layout, sample, slices=options.slices, time=named.get("time")), **found)
