"""Cells to numbers, whichever decimal mark the file uses. What is in doubt is refused."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxpmr.tables.sheet import Sheet, is_text
from jaxpmr.tables.table import TableError

MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?", "<na>"]
_SPACES = "[ \u00a0\u202f\u2009'\u2019]"
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1.234 may be a fraction or a thousand


def _grammar(mark: str) -> str:
    decimal, thousands = (r"\.", ",") if mark == "." else (",", r"\.")
    whole = rf"(\d+|[1-9]\d{{0,2}}(({thousands}|{_SPACES})\d{{3}})+)"
    return rf"^[+-]?({whole}({decimal}\d*)?|{decimal}\d+)(e[+-]?\d+)?$"


def _matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return pc.fill_null(pc.match_substring_regex(cells, pattern), False).to_numpy(
        zero_copy_only=False
    )


def _spelled_out(column: pa.Array) -> pa.Array:
    """Lower case, with a plain minus, truth values as digits, and nulls for what is missing."""
    cells = pc.replace_substring(pc.utf8_lower(column), "\u2212", "-")
    for word, digit in [("true", "1"), ("false", "0")]:
        cells = pc.if_else(pc.equal(cells, word), digit, cells)
    return pc.if_else(pc.is_in(cells, pa.array(MISSING, cells.type)), None, cells)


def share_of_numbers(column: pa.Array) -> float:
    """Of the first cells that are not missing, the share that look like numbers; NaN if none."""
    if not is_text(column):
        return 1.0
    cells = _spelled_out(column[:5000]).drop_null()
    return (
        (_matches(cells, _grammar(".")) | _matches(cells, _grammar(","))).mean()
        if len(cells)
        else np.nan
    )


def _floats(cells: pa.Array) -> np.ndarray:
    return pc.cast(cells, pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _plain(sheet: Sheet, column: pa.Array) -> np.ndarray | None:
    """The quick way, for a column that is numbers already or is certain to use decimal points."""
    if not is_text(column):
        return _floats(column)
    head = column[:2000]
    proven = (_matches(head, r"\.") & ~_matches(head, _EITHER)).any()
    if sheet.decimal == "," or not (proven or sheet.decimal == "." or sheet.point_by_default):
        return None
    try:
        values = _floats(column)
    except pa.ArrowInvalid:
        return None
    sheet.marks_seen.update("." * bool(proven))
    return values


def _own_mark(sheet: Sheet, name: str, cells: pa.Array) -> str | None:
    """The decimal mark that this column's cells prove, if any."""
    fits = {mark: _matches(cells, _grammar(mark)) for mark in sheet.decimal or ".,"}
    present = cells.is_valid().to_numpy(zero_copy_only=False)
    if (unreadable := present & ~np.logical_or.reduce(list(fits.values()))).any():
        raise TableError(
            f"{sheet.cell(name, int(unreadable.argmax()))} is not a number"
            + (f" with the decimal mark {sheet.decimal!r}" if sheet.decimal else "")
            + ". Mend or empty the cell, or leave the column out with --ignore."
        )
    if sheet.decimal:
        return sheet.decimal
    proofs = {mark: fits[mark] & ~fits[other] for mark, other in [(".", ","), (",", ".")]}
    proofs = {mark: rows for mark, rows in proofs.items() if rows.any()}
    if len(proofs) > 1:
        point, comma = (sheet.cell(name, int(rows.argmax())) for rows in proofs.values())
        raise TableError(f"Decimal marks are mixed: {point}, but {comma}.")
    sheet.marks_seen.update(proofs)
    return next(iter(proofs), None)


def _borrowed_mark(sheet: Sheet, name: str, cells: pa.Array) -> str:
    """The mark for a column that proves none, taken from the rest of the file."""
    doubtful = _matches(cells, _EITHER)
    if len(sheet.marks_seen) == 1:
        return next(iter(sheet.marks_seen))
    if not doubtful.any() or (sheet.point_by_default and not _matches(cells, ",").any()):
        return "."
    raise TableError(
        f"{sheet.cell(name, int(doubtful.argmax()))} is ambiguous: its mark may be a decimal or a "
        "thousands separator. Pass --decimal '.' or --decimal ','."
    )


def numbers(sheet: Sheet, names: Sequence[str]) -> np.ndarray:
    """The named columns as floats (rows, columns), with NaN for missing cells."""
    values = np.empty((len(names), len(sheet)))
    waiting = []
    for i, name in enumerate(names):
        if (quick := _plain(sheet, sheet.columns[name])) is not None:
            values[i] = quick
        else:
            cells = _spelled_out(sheet.columns[name])
            waiting.append((i, cells, _own_mark(sheet, name, cells)))
    for i, cells, mark in waiting:
        mark = mark or _borrowed_mark(sheet, names[i], cells)
        bare = pc.replace_substring_regex(
            cells, f"{_SPACES}|^\\+|" + ("," if mark == "." else r"\."), ""
        )
        values[i] = _floats(pc.replace_substring(bare, ",", "."))
    if np.isinf(values).any():
        i, row = np.argwhere(np.isinf(values))[0]
        raise TableError(f"{sheet.cell(names[i], row)} is infinite. Mend or empty the cell.")
    return values.T
