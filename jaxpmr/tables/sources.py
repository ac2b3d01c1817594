"""Open a DataFrame, a text file, a workbook or a Parquet file as a sheet."""

import io
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxpmr._support import require
from jaxpmr.tables.sheet import Sheet, find, header_row
from jaxpmr.tables.table import TableError, check_bytes, listing
from jaxpmr.tables.text import read_text

_ROWS_TO_SNIFF = 200


def kind_of(path: Path) -> str:
    """What a file is, by its first bytes: names are often wrong."""
    check_bytes(path.name, path.stat().st_size)
    with path.open("rb") as file:
        head = file.read(8)
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            check_bytes(path.name, sum(member.file_size for member in archive.infolist()))
            names = archive.namelist()
        if any(name.startswith("xl/") for name in names):
            return "xlsx"
        if names and all(name.endswith(".npy") for name in names):
            return "npz"
    if head.startswith((b"PK", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise TableError(
            f"{path.name} is an archive, or an old or protected workbook. Unpack it, or save it as "
            "xlsx or CSV."
        )
    if head.startswith(b"PAR1"):
        return "parquet"
    return (
        "mat"
        if head.startswith(b"\x89HDF")
        or path.suffix.lower() == ".mat"
        or head in (b"MATLAB 5", b"MATLAB 7")
        else "text"
    )


def open_sheet(
    source: Any,
    notes: list[str],
    encoding: str | None,
    sep: str | None,
    decimal: str | None,
    sheet: str | None,
) -> Sheet:
    """The table in ``source``."""
    if decimal not in (None, ".", ","):
        raise TableError(f"--decimal takes '.' or ',', not {decimal!r}.")
    if isinstance(source, pd.DataFrame):
        opened = _from_frame(source)
    elif (kind := kind_of(Path(source))) == "parquet":
        opened = _from_frame(pd.read_parquet(source))
    elif kind == "xlsx":
        opened = _from_workbook(Path(source), sheet, notes)
    elif kind == "text":
        opened = read_text(Path(source).read_bytes(), encoding, sep, notes)
    else:
        raise TableError(f"{source} holds arrays, where a table is needed.")
    opened.decimal = decimal
    return opened


def _as_text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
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
    except (pa.ArrowException, OverflowError):
        pass
    return pa.array(map(_as_text, cells), pa.large_string())


def _from_frame(frame: pd.DataFrame) -> Sheet:
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    names = [
        "_".join(str(part) for part in name if part != "") if isinstance(name, tuple) else name
        for name in frame.columns
    ]
    columns = [_column(frame.iloc[:, i]) for i in range(frame.shape[1])]
    return Sheet.of(names, columns, lambda row: f"row {row + 1}")


def _from_workbook(path: Path, name: str | None, notes: list[str]) -> Sheet:
    book = require("openpyxl", "tables").load_workbook(
        io.BytesIO(path.read_bytes()), read_only=True, data_only=True
    )
    pages = {}
    for page in (
        book.worksheets if name is None else [book[find(name, book.sheetnames, "sheet", "--sheet")]]
    ):
        page.reset_dimensions()  # some programs record them wrongly
        rows = list(page.iter_rows(values_only=True))
        # A cover page, with a lone cell on each line, is no table.
        if sum(sum(cell is not None for cell in row) > 1 for row in rows) > 1:
            pages[page.title] = rows
    if len(pages) != 1:
        raise TableError(
            f"Several sheets hold a table: {listing(pages)}. Pass --sheet."
            if pages
            else "No sheet holds a table."
        )
    ((title, rows),) = pages.items()
    start = header_row([list(map(_as_text, row)) for row in rows[:_ROWS_TO_SNIFF]])
    notes.append(f"Read sheet {title!r}, with its header in row {start + 1}.")
    width = max(map(len, rows))
    header, *body = ((*row, *[None] * (width - len(row))) for row in rows[start:])
    if not body:
        raise TableError("The table has a header but no data.")
    columns = [_column(list(cells)) for cells in zip(*body, strict=True)]
    return Sheet.of(map(_as_text, header), columns, lambda row: f"row {start + row + 2}")
