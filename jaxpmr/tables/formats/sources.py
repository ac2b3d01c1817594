"""Open a DataFrame or a file, and find the data and the responses among its tables."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.parquet

from jaxpmr._internal.basics import listing
from jaxpmr.tables.cells.names import find, lookup
from jaxpmr.tables.cells.sheet import Sheet
from jaxpmr.tables.formats.frames import from_frame
from jaxpmr.tables.formats.rfiles import RFile, is_r
from jaxpmr.tables.formats.text import read_text
from jaxpmr.tables.formats.workbooks import Workbook
from jaxpmr.tables.limits import check_bytes, check_cells
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, TableError, flag


@contextmanager
def opening(source: Any) -> Iterator[None]:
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
            f"{name} is damaged, protected, or not in a supported format "
            f"({type(error).__name__}: {error})."
        ) from error


def kind_of(path: Path) -> str:
    """What a file is, by its first bytes: names are often wrong."""
    check_bytes(path.name, path.stat().st_size, 0)
    with path.open("rb") as file:
        head = file.read(8)
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        with zipfile.ZipFile(path) as archive:
            size, names = sum(member.file_size for member in archive.infolist()), archive.namelist()
        if any(name.startswith("xl/") or name == "content.xml" for name in names):
            check_bytes(path.name, size)
            return "workbook"
        if names and all(name.endswith(".npy") for name in names):
            check_bytes(path.name, size, 0)
            return "npz"
        raise TableError(f"{path.name} is an archive. Unpack it, and pass the folder.")
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return "workbook"
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith(b"\x89HDF"):
        return "hdf5"
    if is_r(path):
        return "r"
    return "mat" if path.suffix.lower() == ".mat" or head in (b"MATLAB 5", b"MATLAB 7") else "text"


def opened(source: Any) -> tuple[str, Any]:
    """The kind of a source, and its workbook or R file, or else the source itself."""
    if isinstance(source, pd.DataFrame):
        return "frame", source
    if not isinstance(source, str | os.PathLike):
        raise TableError(
            f"A DataFrame, a path or several paths are needed, not {type(source).__name__}."
        )
    with opening(source):
        kind = kind_of(path := Path(source))
        return kind, {"workbook": Workbook, "r": RFile}.get(kind, Path)(path)


def holds_arrays(kind: str, item: Any, options: Options) -> bool:
    """Whether an opened source is to be read as named arrays."""
    if kind == "r":
        return options.array is not None or not (item.holds_tables or options.sheet)
    return kind in ("npz", "mat", "hdf5")


def _readable(book: Any, titles: list[str]) -> dict[str, Sheet]:
    sheets = {}
    for title in titles:
        try:
            sheets[title] = book.sheet(title, Log())
        except TableError:
            continue
    return sheets


def _with_response(sheets: dict[str, Sheet], response: str | None) -> list[str]:
    return [title for title, sheet in sheets.items() if lookup(response or "", sheet.names)]


def _data_title(book: Any, options: Options) -> str:
    if options.sheet is not None:
        return find(options.sheet, book.titles, "sheet", "--sheet")
    if len(titles := book.tables()) == 1:
        return titles[0]
    if not titles:
        raise TableError("No sheet holds a table.")
    # Beside a small sheet of results, a lone other table must be the readings.
    sheets = _readable(book, titles)
    largest = max(sheets, key=lambda t: len(sheets[t]) * len(sheets[t].names), default=titles[0])
    results = _with_response(sheets, options.sought)
    if len(sheets) == 2 and len(results) == 1 and results != [largest]:
        shared = [name for name in sheets[results[0]].names if lookup(name, sheets[largest].names)]
        if shared:
            return largest
    raise TableError(
        f"Several sheets hold a table: {listing(titles)}. Name the one with the readings, as in "
        f"{flag('sheet', largest)}."
    )


def _responses_title(book: Any, options: Options, besides: str | None = None) -> str | None:
    if options.responses_sheet is not None:
        return find(options.responses_sheet, book.titles, "sheet", "--responses-sheet")
    titles = [title for title in book.tables() if title != besides]
    if len(found := _with_response(_readable(book, titles), options.sought)) > 1:
        raise TableError(
            f"Several sheets have {options.sought!r}: {listing(found)}. Name one, as in "
            f"{flag('responses-sheet', found[0])}."
        )
    return found[0] if found else None


def _sheet(kind: str, item: Any, options: Options, log: Log) -> Sheet:
    if kind == "text":
        return read_text(item, options.encoding, options.sep, log, options.header)
    if kind == "parquet":
        about = pyarrow.parquet.read_metadata(item)
        check_cells(item.name, about.num_rows * about.num_columns)
        return from_frame(pd.read_parquet(item), log)
    if kind == "frame":
        return from_frame(item, log)
    raise TableError(f"{item} holds arrays, where a table is needed.")


def data_sheet(kind: str, item: Any, options: Options, log: Log) -> tuple[Sheet, Sheet | None]:
    """The readings; and the responses, if another of the file's sheets has them."""
    if kind not in ("workbook", "r"):
        return _sheet(kind, item, options, log), None
    sheet = item.sheet(title := _data_title(item, options), log, options.header)
    if options.sought is None or options.responses is not None:
        return sheet, None
    if lookup(options.sought, sheet.names) and options.responses_sheet is None:
        return sheet, None
    other = _responses_title(item, options, title)
    return sheet, None if other is None else item.sheet(other, log)


def responses_sheet(options: Options, log: Log) -> Sheet:
    """The table that ``--responses`` names."""
    kind, item = opened(options.responses)
    with opening(options.responses):
        if kind == "text":
            try:
                return read_text(item, options.encoding, None, log, may_be_one_column=True)
            except TableError as error:
                raise TableError(f"In {item.name} (--responses): {error}") from error
        if kind not in ("workbook", "r"):
            return _sheet(kind, item, options, log)
        if (title := _responses_title(item, options)) is None:
            raise TableError(
                f"There is no column {options.sought!r} (--response) in any sheet of "
                f"{Path(options.responses).name}: {listing(item.titles)}."
            )
        return item.sheet(title, log)
