"""The top of a table: titles, one or two lines of names, and a line of units."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from jaxpmr._internal.basics import listing
from jaxpmr.tables.cells.names import is_unit, shape_of, stage_likeness, tidy
from jaxpmr.tables.cells.numbers import as_number, is_number, share_of_numbers
from jaxpmr.tables.cells.sheet import UNSAVED
from jaxpmr.tables.table import Log, TableError

Row = list[str]
ROWS_TO_SNIFF = 200


class Header(NamedTuple):
    """What the first rows say."""

    names: Row
    units: Row
    first: int  #: the row where the header starts
    end: int  #: the row where the data start
    rows: list[Row]  #: the header as it was typed, to know it again further down


def _share(cells: Sequence[str]) -> float:
    return share_of_numbers(pa.array(cells, pa.large_string()))


def _first_full_row(rows: list[Row]) -> int:
    """The first row that is as full as a header must be; titles and notes above it are not."""
    filled = [{i for i, cell in enumerate(row) if cell} for row in rows]
    body = [cells for cells in filled if cells]
    usual = set().union(*body[len(body) // 2 :])
    for number, cells in enumerate(filled):
        # One nameless column is allowed, since an index is often saved that way.
        if cells and len(cells) >= min(2, len(usual)) and len(usual - cells) <= 1:
            below = next((row for row in rows[number + 1 :] if any(row)), [])
            is_title = min(usual - cells, default=-1) > min(usual, default=0) and all(
                below and below[i] and not is_number(below[i]) for i in usual
            )
            if not is_title or _repeated(rows[number]):
                return number
    raise TableError("No header was found: no line near the top names every column.")


def _repeated(row: Row) -> set[str]:
    return {cell for cell, count in Counter(row).items() if cell and count > 1}


def _joined(upper: Row, lower: Row) -> Row | None:
    """Names as ``variable_stage``, if a line of groups stands over a line of names that repeat."""
    spread = upper.copy()
    for i in range(1, len(spread)):
        spread[i] = spread[i] or spread[i - 1]
    repeated = _repeated(lower)
    groups = {
        group for group, name in zip(spread, lower, strict=True) if group and name in repeated
    }
    if len(groups) < 2:
        return None
    last = max(i for i, name in enumerate(lower) if name in repeated)
    grid = {
        i: (spread[i], name)
        for i, name in enumerate(lower)
        if name and spread[i] in groups and (i <= last or upper[i])
    }
    if len(set(grid.values())) < len(grid):
        return None
    above, below = (stage_likeness(labels) for labels in zip(*grid.values(), strict=True))
    names = [name or group for group, name in zip(upper, lower, strict=True)]
    for i, pair in grid.items():
        stage, variable = pair[::-1] if below > above else pair
        names[i] = f"{variable}_{stage.replace('_', ' ')}"
    return names


def _two_lines(rows: list[Row], start: int) -> tuple[int, Row] | None:
    """The first row and the names of a header of two lines, of which ``start`` may be either."""
    for first in (start - 1, start, start - 2):
        if first < 0 or first + 2 >= len(rows):
            continue
        upper, lower = rows[first : first + 2]
        if first == start and not _repeated(upper):
            continue
        repeated = _repeated(lower)
        is_header = all(cell.isdigit() and cell in repeated for cell in filter(is_number, lower))
        if first == start and any(map(is_number, lower)):  # stages 1, 2, 1, 2, or else data
            is_header &= lower[0] in ("", upper[0]) or not any(rows[first + 2][1:])
        if is_header and not all(map(is_unit, repeated)) and (names := _joined(upper, lower)):
            return first, names
    return None


def _describes(row: Row, below: list[Row]) -> bool:
    """Whether a row has words where the rows below have numbers, and nothing that they have."""
    if any(map(is_number, row)):
        return False
    if not "".join(row).strip("-=") and (not row[0] or all(row)):  # dashes for no units, or a rule
        return any(row)
    over_numbers = []
    for i, cell in enumerate(row):
        column = [line[i] for line in below[:30]]
        if cell and _share(column) > 0.5:
            over_numbers.append(cell)
        elif cell and cell in column:
            return False
    if _share(over_numbers) != 0:
        return False
    return not row[0] or len(over_numbers) > 1 or is_unit(over_numbers[0])


def _is_data(row: Row, below: list[Row]) -> bool:
    """Whether each cell is of its column's kind. Evenly spaced or outlying numbers are names."""
    numbers, outlying = [], 0
    for i, cell in enumerate(row):
        column = [line[i] for line in below[:30] if line[i]]
        known = [value for value in map(as_number, column) if value is not None]
        if (value := as_number(cell)) is not None and known:
            numbers.append(value)
            reach = 10 * (max(known) - min(known)) if len(set(known)) > 2 else math.inf
            outlying += not min(known) - reach <= value <= max(known) + reach
        elif cell and shape_of(cell) not in map(shape_of, column):
            return False
    if not row[0] and any(line[0] for line in below):  # a saved index
        return False
    steps = {round(b - a, 9) for a, b in itertools.pairwise(numbers)}
    is_even = (
        len(steps) == 1 and 0 not in steps and (len(numbers) > 2 or numbers in ([0, 1], [1, 2]))
    )
    return 2 * outlying < len(numbers) and not is_even


def read_header(
    typed: Sequence[Sequence[str]], log: Log, has_header: bool | None, start: int | None = None
) -> Header:
    """Find the header among the first rows, unless its ``start`` is known."""
    width = max(map(len, typed))
    rows = [[*map(tidy, row), *[""] * (width - len(row))] for row in typed]
    start = _first_full_row(rows) if start is None else start
    names, end, units = rows[start], start + 1, [""] * width
    if has_header is not False and (two := _two_lines(rows, start)):
        (start, names), end = two, two[0] + 2
        if rows[end][0] and not any(rows[end][1:]):  # pandas gives the index's name its own line
            names[0], end = rows[end][0], end + 1
        example = next(
            name
            for name, cell in zip(names, rows[start + 1], strict=True)
            if cell and name != cell and "_" in name
        )
        log.note(f"Two header lines were joined as variable_stage, as in {example!r}.")
    elif has_header is False or (has_header is None and _is_data(names, rows[start + 1 :])):
        why = "The first line is like the others, so there" if has_header is None else "There"
        advice = " If it holds names, pass --header yes." * (has_header is None)
        log.note(f"{why} is no header. The columns are V1, V2 and so on.{advice}")
        names = [f"V{i + 1}" * any(row[i] for row in rows) for i in range(width)]
        return Header(names, units, start, start, [])
    elif has_header is None and 2 * sum(map(is_number, names)) > width:
        is_whole = all(name.isdigit() for name in filter(is_number, names))
        (log.note if is_whole else log.warn)(
            "The first line is mostly numbers, but was taken for names. If it is data, pass --header no; "
            "if not, --header yes."
        )
    if UNSAVED in names:
        raise TableError(
            "The header has formulas with no saved values. Open the workbook in a spreadsheet "
            "program, which computes them, and save it."
        )
    for _ in range(3):
        if end + 1 >= len(rows) or not _describes(rows[end], rows[end + 1 :]):
            break
        cells = [cell.strip("()[] ") if cell.strip("-=") else "" for cell in rows[end]]
        are_units = any(map(is_unit, cells))
        units, end = cells if are_units else units, end + 1
        said = listing(dict.fromkeys(filter(None, cells))) or "only dashes"
        log.note(f"A line under the header holds {'units' if are_units else 'no data'}: {said}.")
    return Header(names, units, start, end, rows[start:end])
