"""Cells that already have types, as a DataFrame or a workbook gives them."""

import datetime
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxpmr.tables.cells.sheet import Sheet
from jaxpmr.tables.cleaning.header import ROWS_TO_SNIFF, read_header
from jaxpmr.tables.cleaning.strays import below_header
from jaxpmr.tables.table import Log, TableError


def as_text(value: Any) -> str:
    """A cell as it would be typed."""
    if isinstance(value, str):
        return value
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        return str(pd.Timedelta(value))
    return "" if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)) else str(value)


def _column(cells: Any) -> pa.Array:
    """Numbers if every cell is one; otherwise text."""
    try:
        column = pa.array(cells, from_pandas=True)
        column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            return column
        if not pa.types.is_temporal(column.type):
            return column.cast(pa.large_string())
        encoded = column.dictionary_encode()
        texts = pa.array(map(as_text, encoded.dictionary.to_pylist()), pa.large_string())
        return texts.take(encoded.indices)
    except (pa.ArrowException, OverflowError):
        return pa.array(map(as_text, cells), pa.large_string())


def from_frame(frame: pd.DataFrame, log: Log) -> Sheet:
    """A DataFrame, with its index if that has a name."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    if not frame.shape[1]:
        raise TableError("The table is empty.")
    names = [
        "_".join(str(part) for part in name if part != "") if isinstance(name, tuple) else name
        for name in frame.columns
    ]
    top = [["" if name is None else str(name) for name in names]]
    top += [list(map(as_text, row)) for row in frame.head(30).itertuples(index=False)]
    header = read_header(top, log, True, start=0)
    columns = [_column(frame.iloc[header.end - 1 :, i]) for i in range(frame.shape[1])]
    return below_header(header, columns, lambda row: f"row {row + header.end}", log)


def from_rows(
    rows: list[list[Any]],
    numbers: Sequence[int],
    fill: Callable[[int], None],
    has_header: bool | None,
    log: Log,
) -> tuple[Sheet, int]:
    """The filled rows of a workbook's sheet, and the number of the header's row.

    ``numbers`` are the rows' own. ``fill`` spreads merged cells sideways, from a given row down.
    """
    header = read_header([list(map(as_text, row)) for row in rows[:ROWS_TO_SNIFF]], log, has_header)
    if header.end == len(rows):
        raise TableError("The table has a header but no data.")
    fill(numbers[header.end])
    columns = []
    for cells in zip(*rows[header.end :], strict=True):
        kinds = set(map(type, cells)) - {type(None)}
        columns.append(
            _column(
                list(cells if len(kinds) == 1 or kinds == {int, float} else map(as_text, cells))
            )
        )
    sheet = below_header(header, columns, lambda row: f"row {numbers[header.end + row]}", log)
    return sheet, numbers[header.first]
