"""Which layout a sheet has, and which column plays which part."""

import re
from collections import Counter
from dataclasses import dataclass, replace

from jaxpmr.tables.keys import Keys, stage_key
from jaxpmr.tables.sheet import Sheet
from jaxpmr.tables.table import TableError, listing

LAYOUTS = ("long", "stages", "profiles", "wide")
_STAGE_WORDS = "stage|step|phase|station|machine|stand|slice"
#: Header names that give a column its part. The second pattern counts only if the first finds none.
_USUAL_NAMES = {
    "sample": (
        "(sample|batch)(id|no|number|name)?|id",
        "(lot|run|unit|wafer|part|product|serial|coil)(id|no|number)?",
    ),
    "variable": ("(variable|sensor|tag|parameter|signal|channel|feature)(id|name)?", "var|name"),
    "stage": (f"({_STAGE_WORDS})(id|no|number|name)?", "time|timepoint"),
    "value": ("value", "val|reading|measurement"),
}


@dataclass(frozen=True)
class Roles:
    """The layout and its columns. ``None`` means absent, or yet to be inferred."""

    layout: str | None = None
    sample: str | None = None
    variable: str | None = None
    stage: str | None = None
    value: str | None = None
    time: str | None = None
    slices: int | None = None
    pattern: str | None = None

    @property
    def columns(self) -> dict[str, str]:
        """The column of each part that has one."""
        parts = ("sample", "variable", "stage", "value", "time")
        return {part: name for part in parts if (name := getattr(self, part)) is not None}


def usual_column(role: str, names: list[str]) -> str | None:
    """The one column whose name suggests this part."""
    for pattern in _USUAL_NAMES[role]:
        found = [
            name for name in names if re.fullmatch(pattern, re.sub(r"[\W_]", "", name.casefold()))
        ]
        if len(found) > 1:
            raise TableError(f"The {role} column could be any of {listing(found)}. Pass --{role}.")
        if found:
            return found[0]
    return None


def infer(sheet: Sheet, given: Roles, candidates: list[str]) -> Roles:
    """Complete ``given`` from the names among ``candidates``, or say which flag is needed."""
    if given.layout not in (None, *LAYOUTS):
        raise TableError(f"Unknown layout {given.layout!r}. Choose from: {', '.join(LAYOUTS)}.")
    named = {part: sheet.find(name, f"--{part}") for part, name in given.columns.items()}
    if len(set(named.values())) < len(named):
        raise TableError(
            f"One column cannot play two parts: {listing(f'--{k} {v}' for k, v in named.items())}."
        )
    free = [name for name in candidates if name not in named.values()]

    def column(role: str) -> str | None:
        return named.get(role) or usual_column(role, free)

    sample, layout = column("sample"), given.layout
    if layout is None and (given.slices or given.time):
        layout = "profiles"
    elif layout is None and not given.pattern:
        repeats = sample is not None and len(sheet.encoded(sample).dictionary) < len(sheet)
        if column("variable") and (repeats or column("value")):
            layout = "long"
        elif column("stage") and (repeats or "stage" in named):
            layout = "stages"
        elif repeats and not _splits_evenly([name for name in free if name != sample]):
            raise TableError(
                f"Values of {sample!r} repeat, so a sample has several lines. Name the stage "
                "column with --stage, or cut each sample's lines into time slices with --slices."
            )
    if layout in (None, "wide"):
        first = next(iter(sheet.columns))
        if (
            sample is None
            and first in free
            and "_" not in first
            and len(Keys.of(sheet.encoded(first)).labels) == len(sheet)
        ):
            sample = first
        return Roles("wide", sample, pattern=given.pattern)

    is_long = layout == "long" or (layout == "profiles" and column("variable") and column("value"))
    needed = ["sample", *["variable", "value"] * bool(is_long), *["stage"] * (not given.slices)]
    found = {role: column(role) for role in needed}
    if absent := [f"--{role}" for role, name in found.items() if name is None]:
        hint = " (or --slices)" if layout == "profiles" and "--stage" in absent else ""
        raise TableError(
            f"The {layout} layout needs {' and '.join(absent)}{hint}. Columns: "
            f"{listing(sheet.columns, 10)}."
        )
    if given.slices and (given.stage or layout != "profiles"):
        raise TableError(
            "--slices cuts profiles by time, so it goes with neither --stage nor another --layout."
        )
    if given.time and not given.slices:
        raise TableError(
            "--time needs --slices, the number of equal spans to cut each sample's time into."
        )
    return replace(Roles(layout, slices=given.slices, time=named.get("time")), **found)  # type: ignore[arg-type]


def _compile(pattern: str) -> re.Pattern[str]:
    if "{variable}" in pattern or "{stage}" in pattern:
        groups = {"{variable}": "(?P<variable>.+)", "{stage}": "(?P<stage>.+?)"}
        pattern = "".join(
            groups.get(piece, re.escape(piece))
            for piece in re.split(r"(\{variable\}|\{stage\})", pattern)
        )
    try:
        compiled = re.compile(pattern, re.IGNORECASE)
    except re.error as error:
        raise TableError(f"--pattern is not a valid expression: {error}.") from error
    if not {"variable", "stage"} <= set(compiled.groupindex):
        raise TableError(
            "--pattern needs both {variable} and {stage}, as in 'Machine{stage}_{variable}'."
        )
    return compiled


def _split(names: list[str], pattern: str) -> dict[str, tuple[str, str]]:
    matches = zip(names, map(_compile(pattern).fullmatch, names), strict=True)
    parts = {
        name: ((m["variable"] or "").strip(), (m["stage"] or "").strip())
        for name, m in matches
        if m
    }
    return {name: pair for name, pair in parts.items() if all(pair)}


def _split_at(names: list[str], mark: str) -> tuple[str, dict[str, tuple[str, str]]] | None:
    """The headers split at ``mark``, if it gives a grid that is at least half full."""
    stage_first = sum(
        bool(re.match(rf"({_STAGE_WORDS}) ?\d+{re.escape(mark)}", name, re.IGNORECASE))
        for name in names
    )
    pattern = mark.join(["{variable}", "{stage}"][:: -1 if stage_first > len(names) / 2 else 1])
    parts = _split(names, pattern)
    variables = Counter(variable.casefold() for variable, _ in parts.values())
    stages = Counter(stage_key(stage) for _, stage in parts.values())
    # A header that shares neither part with another, like operator_id, is no cell of the grid.
    parts = {
        name: (v, s)
        for name, (v, s) in parts.items()
        if variables[v.casefold()] + stages[stage_key(s)] > 2
    }
    cells = len({v.casefold() for v, _ in parts.values()}) * len(
        {stage_key(s) for _, s in parts.values()}
    )
    return (pattern, parts) if parts and 2 * len(parts) >= max(cells, len(names)) else None


def _splits_evenly(names: list[str]) -> tuple[str, dict[str, tuple[str, str]]] | None:
    return next(filter(None, (_split_at(names, mark) for mark in "_ .-")), None)


def split_headers(names: list[str], pattern: str | None) -> tuple[str, dict[str, tuple[str, str]]]:
    """The pattern, and the (variable, stage) of each header of a wide sheet that fits it."""
    if pattern is None:
        if found := _splits_evenly(names):
            return found
        raise TableError(
            f"The layout is unclear: headers such as {listing(map(repr, names), 3)} are no grid of "
            "<variable>_<stage>. Pass --pattern, as in 'Machine{stage}_{variable}', or name the "
            "key columns with --sample and --stage."
        )
    if not (parts := _split(names, pattern)):
        raise TableError(f"No header fits --pattern {pattern!r}. Headers: {listing(names)}.")
    return pattern, parts
