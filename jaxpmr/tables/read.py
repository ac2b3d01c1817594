"""The one way in."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from jaxpmr.tables import arrays
from jaxpmr.tables import responses as response_columns
from jaxpmr.tables.layouts import arrange
from jaxpmr.tables.missing import POLICIES, aligned, completed
from jaxpmr.tables.roles import Roles, infer
from jaxpmr.tables.sources import kind_of, open_sheet
from jaxpmr.tables.table import Table, TableError


@contextmanager
def _opening(source: Any) -> Iterator[None]:
    """Each format's library has its own errors for a damaged file; give them one form."""
    try:
        yield
    except (
        TableError,
        ImportError,
        MemoryError,
        FileNotFoundError,
        IsADirectoryError,
        PermissionError,
    ):
        raise
    except Exception as error:
        name = source if isinstance(source, str | os.PathLike) else "The table"
        raise TableError(
            f"{name} is damaged, or not in a supported format ({type(error).__name__}: {error})."
        ) from error


def read(
    source: Any,
    response: str | None = None,
    *,
    responses: Any = None,
    layout: str | None = None,
    sample: str | None = None,
    variable: str | None = None,
    stage: str | None = None,
    value: str | None = None,
    pattern: str | None = None,
    slices: int | None = None,
    time: str | None = None,
    ignore: Sequence[str] = (),
    missing: str = "error",
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    array: str | None = None,
    sample_axis: int | None = None,
    readings: int | None = None,
    like: Any = None,
) -> Table:
    """Read samples of variables by stages. What is left out is inferred, or asked for by name.

    Each keyword is also a flag of ``jaxpmr select``, and errors name the flag.

    Args:
        source: A DataFrame, or the path of a CSV, TSV, xlsx, Parquet, npz or mat file.
        response: The response's column or array; ``"Y:2"`` is the second column of the array Y.
        responses: A second table that holds the response, joined by the samples' identifiers.
        layout: ``"long"``, ``"stages"``, ``"wide"`` or ``"profiles"``.
        sample: The column of the samples' identifiers.
        variable: The column of the variables' names, in a long table.
        stage: The column of the stages.
        value: The column of the values, in a long table.
        pattern: How a wide table's headers split, as in ``"Machine{stage}_{variable}"``; or a
            regular expression with those two named groups.
        slices: Cut each sample's readings into this many equal slices, and average within them.
        time: The column of times to slice by. Without it, slices are equal runs of lines.
        ignore: Columns to leave out.
        missing: For missing cells: ``"error"``, ``"drop"`` their samples, or ``"impute"`` the mean.
        encoding: Of a text file.
        sep: Its separator.
        decimal: Its decimal mark.
        sheet: Of a workbook.
        array: The predictors' name in an npz or mat file.
        sample_axis: That array's axis of samples, from 0.
        readings: The rows for each sample, if that array has the samples stacked.
        like: A model with names. Its variables and stages are picked out by name, in its order.
    """
    if missing not in POLICIES:
        raise TableError(f"--missing takes one of {', '.join(POLICIES)}, not {missing!r}.")
    for flag, count in [("--slices", slices), ("--readings", readings)]:
        if count is not None and count < 1:
            raise TableError(f"{flag} must be at least 1, not {count}.")
    if responses is not None and response is None:
        raise TableError("--responses needs --response, the name of the column in it.")
    if like is not None and (len(like.names) != 2 or None in like.names):
        raise TableError(
            "The model has no row and column names to align by; fit it with row_names and "
            "col_names."
        )
    ignore = [ignore] if isinstance(ignore, str) else list(ignore)
    notes: list[str] = []
    found = None
    with _opening(source):
        kind = kind_of(Path(source)) if isinstance(source, str | os.PathLike) else "frame"
        named = arrays.load_arrays(Path(source), kind) if kind in ("npz", "mat") else None
        table = (
            None if named is not None else open_sheet(source, notes, encoding, sep, decimal, sheet)
        )

    if table is None:
        if responses is not None or ignore:
            raise TableError("--responses and --ignore apply to tables, not to npz or mat files.")
        name, found = (
            (None, None) if response is None else arrays.response_of(named or {}, response)
        )
        given = {"array": array, "sample_axis": sample_axis, "slices": slices, "readings": readings}
        grid, options = arrays.grid_of(
            named or {}, kind, name, found and len(found.y), given, notes
        )
    else:
        own = table.find(response, "--response") if response and responses is None else None
        # A file to be scored need not have the columns that were set aside in training.
        folded = {name.casefold() for name in table.columns}
        ignored = [
            table.find(name, "--ignore")
            for name in ignore
            if like is None or name.casefold() in folded
        ]
        candidates = [name for name in table.columns if name not in (own, *ignored)]
        roles = infer(
            table, Roles(layout, sample, variable, stage, value, time, slices, pattern), candidates
        )
        if own in roles.columns.values():
            raise TableError(
                f"The column {own!r} cannot be both the response and a key or the values."
            )
        others = [name for name in candidates if name not in roles.columns.values()]
        first_note = len(notes)
        grid, roles = arrange(table, roles, others, missing != "error", notes)
        notes.insert(first_note, _describe(roles))
        if own:
            found = response_columns.of_samples(table, own, grid.samples)
        elif response:
            with _opening(responses):
                second = open_sheet(responses, notes, encoding, None, decimal, None)
            found = response_columns.joined(
                second, response, roles.sample, grid.samples.labels, notes
            )
        options = {**asdict(roles), "ignore": [*ignored, *filter(None, [own])]}

    if like is not None:
        grid = aligned(grid, like, notes)
    options = {name: option for name, option in options.items() if option is not None}
    return replace(completed(grid, found, missing, like, notes), options=options)


def _describe(roles: Roles) -> str:
    parts = [f"{part} in {name!r}" for part, name in roles.columns.items()]
    if roles.pattern:
        parts.append(f"headers split as {roles.pattern}")
    if roles.layout == "profiles":
        parts.append(
            f"averaged within {f'{roles.slices} equal slices' if roles.slices else 'each stage'}"
        )
    return f"Layout: {roles.layout}; {', '.join(parts)}."
