"""Delimited text, as people really save it. It is read in pieces, and every cell stays text."""

import csv
import gzip
import io
import itertools
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any

import charset_normalizer
import numpy as np
import pyarrow as pa
import pyarrow.csv

from jaxpmr.tables.cells.numbers import is_number
from jaxpmr.tables.cells.sheet import Sheet
from jaxpmr.tables.cleaning.header import ROWS_TO_SNIFF, read_header
from jaxpmr.tables.cleaning.strays import below_header, is_remark
from jaxpmr.tables.cleaning.summaries import sounds_like_summary
from jaxpmr.tables.limits import check_bytes
from jaxpmr.tables.table import Log, TableError

Record = tuple[int, list[str]]  #: the number of its last line, and its cells
_SEPARATORS = "\t;|,"  # a comma comes last, since it may be a decimal mark
#: Those that are detected. A header is too short to tell the other code pages apart.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_FORMATS = "CSV, TSV, xlsx, xls, ods, Parquet, rds, rda, npz, mat and HDF5"
_AHEAD = 2  # pieces that are parsed at once
_PIECE = 2**20
_CODED = pa.dictionary(pa.int32(), pa.string())


def _binary(path: Path) -> Any:
    with path.open("rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_packed else path.open("rb")


def memory_needed(path: Path) -> tuple[int, float]:
    """The size of a text file once unpacked, and the bytes that reading it takes at the most."""
    with _binary(path) as file:
        head, size = file.read(2**18), path.stat().st_size
        if isinstance(file, gzip.GzipFile):  # scaled up from how well its start was packed
            size = max(size * len(head) // max(file.fileobj.tell(), 1), len(head))  # type: ignore[union-attr]
    cells = max(head.count(mark.encode()) for mark in _SEPARATORS) + head.count(b"\n")
    return size, size * (1.2 + 16 * cells / max(len(head), 1))


def _records(lines: Iterable[str], separator: str, before: int = 0) -> Iterator[Record]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    last = before
    try:
        for record in reader:
            yield (last := before + reader.line_num), record
    except csv.Error as error:
        is_open = before + reader.line_num > last + 1
        raise TableError(
            f"A cell in line {last + 1} is longer than the limit of {csv.field_size_limit():,} "
            + (
                "characters; is its quote unclosed?"
                if is_open
                else "characters. Shorten or remove it."
            )
        ) from error


def _top(head: str, separator: str) -> list[Record]:
    records = _records(io.StringIO(head, newline=""), separator)
    top, cells = list[Record](), 0
    for line, record in records:
        if "".join(record).strip():
            top.append((line, record))
        cells += len(record)
        if len(top) == ROWS_TO_SNIFF or (len(top) > 40 and cells > 100 * ROWS_TO_SNIFF):
            break
    return top


def _separator(head: str, may_be_one_column: bool) -> str:
    if declared := re.match(r'"?sep=([^\r\n"])"?[\r\n]', head):
        return declared[1]
    first, *lines = head.splitlines()[:ROWS_TO_SNIFF]
    if may_be_one_column and "," not in first and all(map(is_number, filter(str.strip, lines))):
        return "\t"  # any comma is a decimal mark
    agreement = {}
    for separator in filter(head.__contains__, _SEPARATORS):
        widths = [len(record) for _, record in _top(head, separator)] or [0]
        width, count = Counter(widths[len(widths) // 2 :]).most_common(1)[0]
        if width > 1:
            agreement[separator] = min(count / (len(widths) - len(widths) // 2), 0.6)
    if agreement:
        return max(agreement, key=agreement.__getitem__)
    widths = [len(line.split()) for line in head.splitlines()[:ROWS_TO_SNIFF] if line.strip()]
    is_even = len(widths) > 1 and len(set(widths[len(widths) // 2 :])) == 1 and widths[-1] > 1
    if is_even and (widths[-1] > 2 or all(map(is_number, head.split()[-2:]))):
        return " "
    if may_be_one_column:
        return "\t"
    raise TableError(
        "No columns were found: the file has no comma, semicolon, tab or bar. If another "
        "character parts them, pass it as --sep."
    )


def _count(mark: str, text: str) -> int:
    """Of an ASCII character. On long texts it is several times as fast as ``str.count``."""
    if mark not in text:
        return 0
    return int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == ord(mark)))


def _piece(file: IO[str]) -> str:
    """The next whole lines, which do not end inside quotes."""
    parts = [file.read(_PIECE) + file.readline()]
    quotes = _count('"', parts[0])
    while quotes % 2 and (line := file.readline()):
        parts.append(line)
        quotes += line.count('"')
    piece = "".join(parts).rstrip("\x1a\0")
    if (padding := _count("\0", piece)) > len(piece) / 20:  # of fixed-width fields
        raise TableError(f"The file is not text. Supported: {_FORMATS}.")
    return piece.replace("\0", "") if padding else piece


def _encoding_of(path: Path, log: Log) -> str:
    """The file's encoding, as charset-normalizer detects it in the first piece that is not plain ASCII."""
    with _binary(path) as file:
        sample = piece = file.read(_PIECE)
        if b"\0" not in piece:  # UTF-16 has many, and its lines do not end at a byte
            while piece and piece.isascii():
                piece = file.read(_PIECE)
            sample = piece + file.readline() or sample
    found = charset_normalizer.from_bytes(sample, cp_isolation=_ENCODINGS).best()
    if found is None:
        raise TableError(
            "The file is not text in UTF-8, UTF-16 or cp1252, or it has a stray byte. If it has another "
            f"code page, name that, as in --encoding gbk. Supported: {_FORMATS}."
        )
    if found.encoding == "cp1252":
        log.note(
            "The file is not UTF-8, and was read as cp1252; if names look wrong, pass --encoding."
        )
    return found.encoding


def read_text(
    path: Path,
    encoding: str | None,
    separator: str | None,
    log: Log,
    has_header: bool | None = None,
    may_be_one_column: bool = False,
) -> Sheet:
    """Decode the file, find its separator and its header, and read the cells below."""
    check_bytes(path.name, *memory_needed(path))
    encoding = encoding or _encoding_of(path, log)
    try:
        return _read(path, encoding, separator, has_header, may_be_one_column, log)
    except (UnicodeError, LookupError) as error:
        if isinstance(error, IndexError | KeyError):
            raise
        raise TableError(
            f"The file cannot be read as {encoding} ({error}); pass the right --encoding."
        ) from error


def _read(
    path: Path,
    encoding: str,
    given: str | None,
    has_header: bool | None,
    may_be_one_column: bool,
    log: Log,
) -> Sheet:
    def opened(skip: int = 0) -> IO[str]:
        file = io.TextIOWrapper(_binary(path), encoding, newline="")
        for _ in range(skip):
            file.readline()
        return file

    with opened() as file:
        head = _piece(file).lstrip("\ufeff")
        if head.count("\n") < 10:  # very long lines
            head += "".join(itertools.islice(file, 10))
    if not head.strip():
        raise TableError("The file is empty.")
    if re.match(r"\s*<(\?xml|!doctype|html|table)", head, re.IGNORECASE):
        raise TableError("The file is a web page or XML. Open it, and save it as xlsx or CSV.")
    separator = {"tab": "\t", r"\t": "\t", "space": " "}.get(given or "", given) or _separator(
        head, may_be_one_column
    )
    if len(separator) != 1:
        raise TableError(f"--sep takes one character, or 'tab', not {separator!r}.")
    top = _top(head, separator)
    header = read_header([record for _, record in top], log, has_header)
    if header.first:
        what = "The header is" if header.rows else "The data start at"
        log.note(f"{what} line {top[header.first][0]}; the text above it was skipped.")
    body, skip = (
        [record for _, record in top[header.end :]],
        top[header.end - 1][0] * (header.end > 0),
    )
    if not body:
        raise TableError("The table has a header but no data.")
    width = Counter(map(len, body)).most_common(1)[0][0]
    named = len(top[header.end - 1][1]) if header.rows else width
    if width == named + 1 and all(record[-1].strip() for record in body) and len(body) > 2:
        header = _with_row_names(header, body, log)
    elif any(header.names[width:]) or any("".join(record[named:]).strip() for record in body):
        width = max(named, max(i + 1 for i, name in enumerate(header.names) if name))
    # A column that repeats itself is held as codes, which takes far less room.
    types = [
        _CODED
        if 2 * len({"".join(record[i : i + 1]) for record in body}) <= len(body)
        else pa.string()
        for i in range(width)
    ]
    with opened(skip) as file:
        pieces = list(_parsed(file, path.name, separator, types, skip))
    columns = [pa.chunked_array([piece[i] for piece in pieces], types[i]) for i in range(width)]
    pa.default_memory_pool().release_unused()

    def locate(row: int) -> str:
        with opened(skip) as file:
            lines = (line for line, record in _records(file, separator, skip) if record)
            return f"line {next(itertools.islice(lines, row, None), '?')}"

    sheet = below_header(header, columns, locate, log)
    sheet.point_by_default = separator == ","
    return sheet


def _parsed(
    file: IO[str], name: str, separator: str, types: list[Any], line: int
) -> Iterator[list[pa.Array]]:
    """The columns of each piece. Other threads parse some while the next is read."""
    size, waiting = 0, deque[tuple[str, int, Future[Any]]]()

    def oldest() -> list[pa.Array]:
        piece, line, running = waiting.popleft()
        return running.result() or _irregular(piece, separator, types, line)

    with ThreadPoolExecutor(_AHEAD) as pool:
        while piece := _piece(file):
            check_bytes(name, size := size + len(piece), 0)
            waiting.append((piece, line, pool.submit(_regular, piece, separator, types)))
            line += _count("\n", piece) or _count("\r", piece)
            if len(waiting) > _AHEAD:
                yield oldest()
        while waiting:
            yield oldest()


def _with_row_names(header: Any, body: list[list[str]], log: Log) -> Any:
    """R's ``write.table`` gives the first column no header at all."""
    if len({record[0] for record in body}) < len(body) or not all(r[0].strip() for r in body):
        raise TableError(
            f"The lines have {len(body[0])} cells, but the header has one fewer. Name every column."
        )
    log.warn("The header is one cell short, so the first column was taken for R's row names.")
    rows = [["", *row] for row in header.rows]
    return header._replace(names=["", *header.names], units=["", *header.units], rows=rows)


def _regular(piece: str, separator: str, types: list[Any]) -> list[pa.Array] | None:
    """The fast reader, which knows neither ragged lines nor a space before a quote."""
    keys, has_quotes = [str(i) for i in range(len(types))], '"' in piece
    if separator == " " or (has_quotes and re.search(re.escape(separator) + ' +"', piece)):
        return None
    content = piece.encode()
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(content),
            pyarrow.csv.ReadOptions(
                column_names=keys, use_threads=False, block_size=len(content) + 1
            ),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=has_quotes),
            pyarrow.csv.ConvertOptions(column_types=dict(zip(keys, types, strict=True))),
        )
    except pa.ArrowInvalid:
        return None
    return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]


def _irregular(piece: str, separator: str, types: list[Any], before: int) -> list[pa.Array]:
    rows, width = [], len(types)
    for line, record in _records(io.StringIO(piece, newline=""), separator, before):
        if record and (len(record) < width or "".join(record[width:]).strip()):
            first = record[0].strip()
            is_aside = (
                sounds_like_summary(first)
                or first.startswith("#")
                or (len(record) <= 2 and is_remark(first))
            )
            if "".join(record).strip() and not is_aside:
                raise TableError(
                    f"Line {line} has {len(record)} cells, but the header has {width}: it starts "
                    f"{first[:30]!r}. Mend or remove it."
                )
            record = [first] + [""] * width
        if record:
            rows.append(record[:width])
    return [pa.array([row[i] for row in rows], kind) for i, kind in enumerate(types)]
