"""Delimited text, as people really save it. Every cell stays text until its use is known."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.csv

from jaxpmr._support import require
from jaxpmr.tables.sheet import Sheet, header_row
from jaxpmr.tables.table import TableError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SEPARATORS = "\t;|,"  # a comma comes last, since it may be a decimal mark
_LINES_TO_SNIFF = 200


def _encoding(content: bytes, notes: list[str]) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        if not content.isascii():
            content.decode("utf-8")
        return "utf-8"
    except UnicodeDecodeError as error:
        lenient = content.decode("utf-8", "replace")
        if len(re.findall("[^\x00-\x7f\ufffd]", lenient)) > lenient.count("\ufffd"):
            line = content.count(b"\n", 0, error.start) + 1
            raise TableError(
                f"The file is UTF-8 but for a stray byte in line {line}. Mend it, or pass --encoding."
            ) from error
    # Western text has its accented letters singly or in pairs; whole words of them are another script.
    if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", content):
        guess = require("charset_normalizer", "tables").from_bytes(content[:100_000]).best()
        hint = f", perhaps {guess.encoding}" if guess else ""
        raise TableError(
            f"The file is neither UTF-8 nor Western European text; pass --encoding{hint}."
        )
    notes.append(
        "The file is not UTF-8, and was read as cp1252; if names look wrong, pass --encoding."
    )
    return "cp1252"


def _as_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    encoding = encoding or _encoding(content, notes)
    try:
        if encoding != "utf-8" or not content.isascii():
            content = content.decode(encoding).lstrip("\ufeff").encode()
    except (UnicodeError, LookupError) as error:
        raise TableError(
            f"The file cannot be read as {encoding} ({error}); pass --encoding."
        ) from error
    content = content.rstrip(b"\x1a\0")
    if b"\0" in content:
        raise TableError("The file is not text. Supported: CSV, TSV, xlsx, Parquet, npz and mat.")
    return content


def _records(content: bytes, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the number of its last line."""
    reader = csv.reader(
        io.TextIOWrapper(io.BytesIO(content), "utf-8", newline=""),
        delimiter=separator,
        skipinitialspace=True,
    )
    try:
        yield from ((reader.line_num, record) for record in reader)
    except csv.Error as error:
        raise TableError(
            f"The text cannot be split near line {reader.line_num}; is a quote unclosed?"
        ) from error


def _top(content: bytes, separator: str) -> list[tuple[int, list[str]]]:
    filled = (
        item for item in _records(content, separator) if any(cell.strip() for cell in item[1])
    )
    return list(itertools.islice(filled, _LINES_TO_SNIFF))


def _separator(content: bytes) -> str:
    if declared := re.match(rb'"?sep=([^\r\n"])"?[\r\n]', content):
        return declared[1].decode()
    agreement = {}
    for separator in _SEPARATORS:
        if separator.encode() in content[:1_000_000]:
            widths = [len(record) for _, record in _top(content, separator)] or [0]
            width, count = Counter(widths[len(widths) // 2 :]).most_common(1)[0]
            if width > 1:
                agreement[separator] = min(count / (len(widths) - len(widths) // 2), 0.9)
    if not agreement:
        raise TableError(
            "No columns were found: the file has no comma, semicolon, tab or bar. Pass --sep."
        )
    return max(agreement, key=agreement.__getitem__)


def read_text(
    content: bytes, encoding: str | None, separator: str | None, notes: list[str]
) -> Sheet:
    """Decode the file, find its separator and its header, and read the cells below."""
    content = _as_utf8(content, encoding, notes)
    if not content[:1_000_000].strip():
        raise TableError("The file is empty.")
    separator = {"tab": "\t", r"\t": "\t"}.get(separator or "", separator) or _separator(content)
    if len(separator) != 1:
        raise TableError(f"--sep takes one character, or 'tab', not {separator!r}.")
    top = _top(content, separator)
    start = header_row([record for _, record in top])
    header_line, names = top[start]
    if start:
        notes.append(f"The header is line {header_line}; the text above it was skipped.")
    if start + 1 == len(top):
        raise TableError("The table has a header but no data.")
    width = Counter(len(record) for _, record in top[start + 1 :]).most_common(1)[0][0]
    if any(name.strip() for name in names[width:]) or any(
        cell.strip() for _, r in top[start:] for cell in r[len(names) :]
    ):
        width = len(names)
    names = (names + [""] * width)[:width]

    def below() -> Iterator[tuple[int, list[str]]]:
        return (
            (line, record) for line, record in _records(content, separator) if line > header_line
        )

    end_of_header = next(
        itertools.islice(re.finditer(rb"\r\n|\r|\n", content), header_line - 1, None)
    ).end()
    # The fast reader knows neither ragged lines nor a space before a quote.
    padded = re.search(rb'%s +"' % re.escape(separator.encode()), content[:100_000])
    columns = None if padded else _read_regular(content, end_of_header, separator, width)
    if columns is None:
        columns = _read_irregular(below(), width)

    def place(row: int) -> str:
        return f"line {next(itertools.islice((line for line, record in below() if record), row, None), '?')}"

    sheet = Sheet.of(names, columns, place)
    sheet.point_by_default = separator == ","
    return sheet


def _read_regular(content: bytes, start: int, separator: str, width: int) -> list[Any] | None:
    keys, has_quotes = [str(i) for i in range(width)], content.find(b'"', start) >= 0
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(content)[start:],
            pyarrow.csv.ReadOptions(column_names=keys),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=has_quotes),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns]


def _read_irregular(records: Iterator[tuple[int, list[str]]], width: int) -> list[Any]:
    rows = []
    for line, record in records:
        is_blank = not "".join(record).strip()
        if not is_blank and (len(record) < width or "".join(record[width:]).strip()):
            raise TableError(
                f"Line {line} has {len(record)} cells, but the header has {width}: it starts "
                f"{record[0][:30]!r}. Mend or remove it; if the separator is wrong, pass --sep."
            )
        if record:
            rows.append([""] * width if is_blank else record[:width])
    return [pa.array(cells, pa.large_string()) for cells in zip(*rows, strict=True)]
