"""Lines that are no data: blank ones, repeated headers, remarks, totals and averages."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxpmr._internal.basics import listing
from jaxpmr.tables.cells.names import shape_of
from jaxpmr.tables.cells.sheet import Sheet, blanks, is_text, mask
from jaxpmr.tables.cleaning.header import Header
from jaxpmr.tables.cleaning.summaries import unplaced_summaries
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, TableError


def is_remark(text: str) -> bool:
    """Whether a line's only text reads like a footer or a comment."""
    return bool(re.search(r"^#|^[-=*_`~]{3}|[^\W\d].*[ :]| [^\W\d]", text))


def _note_skipped(sheet: Sheet, lines: np.ndarray, what: str, name: str, log: Log) -> None:
    if lines.any():
        rows = np.flatnonzero(lines)
        texts = dict.fromkeys(repr(sheet.text(name, row)[:40]) for row in rows[:6])
        log.note(f"Skipped {len(rows):,} {what}, from {sheet.place(rows[0])}: {listing(texts, 4)}.")


def skipped(sheet: Sheet, lines: np.ndarray, what: str, name: str, log: Log) -> Sheet:
    """The sheet less some lines, with a note that quotes their cells in the column ``name``."""
    _note_skipped(sheet, lines, what, name, log)
    return sheet.without(lines)


def _blank_in(sheet: Sheet, names: Sequence[str]) -> np.ndarray:
    """A mask of the lines that are blank in all of these columns."""
    rows = None
    for name in names:
        blank = sheet.map(name, blanks) if rows is None else blanks(sheet.column(name, rows))
        rows = np.flatnonzero(blank) if rows is None else rows[blank]
        if not len(rows):
            break
    lines = np.zeros(len(sheet), bool)
    lines[rows if rows is not None else []] = True
    return lines


def _repeats_of(sheet: Sheet, typed: dict[str, str]) -> np.ndarray:
    """A mask of the lines that repeat a line of the header."""
    lines = np.zeros(len(sheet), bool)
    if not typed or not all(is_text(sheet.stored[name]) for name in typed):
        return lines
    spellings = [mark + text for text in typed.values() for mark in ("", "\ufeff")]
    known = pa.array(spellings, pa.large_string())
    rows = np.flatnonzero(sheet.map(next(iter(typed)), lambda cells: mask(pc.is_in(cells, known))))
    if not len(rows):
        return lines
    cells = np.array([sheet.column(name, rows).to_pylist() for name in typed], str).T
    cells, wanted = np.char.strip(cells, "\ufeff"), np.array(list(typed.values()))
    lines[rows[(cells == wanted).all(1)]] = True
    if len(typed) == 1:
        return lines & _blank_in(sheet, [name for name in sheet.names if name not in typed])
    if (mixed := (np.sort(cells) == np.sort(wanted)).all(1) & ~lines[rows]).any():
        raise TableError(
            f"The header comes again at {sheet.place(rows[mixed.argmax()])}, with its columns in "
            "another order. Save the parts as separate files, and pass them all."
        )
    return lines


def below_header(
    header: Header, columns: list[Any], locate: Callable[[int], str], log: Log
) -> Sheet:
    """The sheet of the data lines alone."""
    names = (header.names + [""] * len(columns))[: len(columns)]
    sheet = Sheet.of(names, columns, locate)
    sheet.units = {name: unit for name, unit in zip(names, header.units, strict=False) if unit}
    for row in header.rows:
        typed = {name: cell for name, cell in zip(names, row, strict=False) if name and cell}
        repeats = _repeats_of(sheet, typed)
        sheet = skipped(sheet, repeats, "repeat(s) of the header", next(iter(typed), ""), log)
    first, *others = sheet.names
    if (sparse := _blank_in(sheet, others[:0:-1] or others or [first])).any():
        sheet, sparse = sheet.without(empty := _blank_in(sheet, sheet.names)), sparse[~empty]
    if not len(sheet):
        raise TableError("The table has a header but no data.")
    if len(others) > 1 and sparse.any() and not sparse.all() and is_text(sheet.stored[first]):
        # A sample with no readings is no remark: its label is shaped like the others.
        keys = sheet.keys(first)
        shapes = {shape_of(keys.labels[k]) for k in np.unique(keys.codes[~sparse]) if k >= 0}
        odd = keys.where(lambda text: is_remark(text) and shape_of(text) not in shapes)
        sheet = skipped(sheet, sparse & odd, "line(s) of remarks", first, log)
    return sheet


def without_summaries(sheet: Sheet, options: Options, log: Log) -> Sheet:
    """Drop the summary lines that could have no place among the samples."""
    dropped = np.zeros(len(sheet), bool)
    for name, lines in unplaced_summaries(sheet, options):
        _note_skipped(sheet, lines & ~dropped, "summary line(s)", name, log)
        dropped |= lines
    return sheet if dropped.all() else sheet.without(dropped)
