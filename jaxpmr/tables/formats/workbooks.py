"""Workbooks: xlsx, xlsb, xls and ods. calamine gives the values, and the XML what it leaves out."""

import datetime
import inspect
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

from jaxpmr._internal.basics import require
from jaxpmr.tables.cells.sheet import UNSAVED, Sheet
from jaxpmr.tables.formats.frames import from_rows
from jaxpmr.tables.limits import check_bytes
from jaxpmr.tables.table import Log

Cell = tuple[int, int]  #: a row and a column, from 0
_FILLED = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_FORMULA = re.compile(
    rb"<(?:\w+:)?c ([^>]*)(?<!/)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*<[^>]*>)"
    rb"\s*(?:<(?:\w+:)?v\b[^>]*>([^<]*))?"
)
_BYTES_PER_CELL = 80  # calamine and Python both hold every cell of the sheet's rectangle


@dataclass
class _Marks:
    """What a sheet's XML tells, beyond its values."""

    unsaved: list[Cell] = field(default_factory=list)
    merged: list[tuple[Cell, Cell]] = field(default_factory=list)
    corner: Cell = (0, 0)


def _cell(letters: bytes, row: bytes) -> Cell:
    return int(row) - 1, sum((c - 64) * 26**i for i, c in enumerate(letters[::-1])) - 1


def _rows_of_xml(file: IO[bytes]) -> Iterator[bytes]:
    rest = b""
    while block := file.read(2**22):
        whole, _, rest = (rest + block).rpartition(b"row>")
        yield whole


def _xlsx_marks(archive: zipfile.ZipFile, title: str) -> _Marks:
    book = archive.read("xl/workbook.xml")
    sheet = next(
        s for s in ElementTree.fromstring(book).findall(".//{*}sheet") if s.get("name") == title
    )
    link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(item.attrib["Target"] for item in links if item.get("Id") == link)
    marks, zeros, is_computed = _Marks(), [], False
    with archive.open(posixpath.normpath(posixpath.join("/xl", target))[1:]) as file:
        for xml in _rows_of_xml(file):
            if filled := _FILLED.findall(xml):
                letters = max({name for name, _ in filled}, key=lambda name: (len(name), name))
                row, column = _cell(letters, filled[-1][1])
                marks.corner = row, max(column, marks.corner[1])
            for attributes, value in _FORMULA.findall(xml) if re.search(rb"[<:]f[ >]", xml) else []:
                place = re.search(rb'\br="([A-Z]+)(\d+)"', attributes)
                if place and value == b"0":
                    zeros.append(_cell(*place.groups()))
                elif place and not value and b't="str"' not in attributes:
                    marks.unsaved.append(_cell(*place.groups()))
                else:
                    is_computed = True
    # Some libraries store 0 for every formula, and ask for them to be computed on opening.
    if not is_computed and re.search(rb'fullCalcOnLoad="(1|true)"', book):
        marks.unsaved += zeros
    return marks


def _ods_marks(archive: zipfile.ZipFile, title: str) -> _Marks:
    marks, row, is_wanted = _Marks(), 0, False

    def attributes(element: ElementTree.Element) -> dict[str, str]:
        return {key.rpartition("}")[2]: value for key, value in element.attrib.items()}

    with archive.open("content.xml") as file:
        for event, element in ElementTree.iterparse(file, ("start", "end")):
            if event == "start" and element.tag.endswith("}table"):
                row, is_wanted = 0, attributes(element).get("name") == title
            elif event == "end" and element.tag.endswith("}table-row"):
                column, height = 0, int(attributes(element).get("number-rows-repeated", 1))
                for child in element if is_wanted else []:
                    cell = attributes(child)
                    down, across = (
                        int(cell.get(f"number-{n}-spanned", 1)) for n in ("rows", "columns")
                    )
                    if down * across > 1:
                        marks.merged.append(((row, column), (row + down - 1, column + across - 1)))
                    if "formula" in cell and "value-type" not in cell and not len(child):
                        marks.unsaved.append((row, column))
                    column += int(cell.get("number-columns-repeated", 1))
                    if "value-type" in cell:
                        marks.corner = row + height - 1, max(column - 1, marks.corner[1])
                row += height
                element.clear()
    return marks


def _value(cell: Any) -> Any:
    if type(cell) is datetime.date:  # a time at midnight
        return datetime.datetime(cell.year, cell.month, cell.day)
    return None if cell == "" else cell


def _loaded(book: Any, title: str) -> tuple[Any, list[tuple[Cell, Cell]] | None]:
    """calamine's sheet, and its merged ranges if calamine reads those of this format."""
    if "load_merged_cells" not in inspect.signature(book.get_sheet_by_name).parameters:
        page = book.get_sheet_by_name(title)
        return page, page.merged_cell_ranges
    try:
        page = book.get_sheet_by_name(title, load_merged_cells=True)
        return page, page.merged_cell_ranges
    except require("python_calamine", "tables").MergedCellsNotSupported:
        return book.get_sheet_by_name(title, load_merged_cells=False), None


class Page:
    """One sheet of a workbook, with only its filled rows."""

    def __init__(self, path: Path, book: Any, title: str) -> None:
        marks = _Marks()
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if "xl/workbook.xml" in archive.namelist():
                    marks = _xlsx_marks(archive, title)
                elif "content.xml" in archive.namelist():
                    marks = _ods_marks(archive, title)
        height, width = (side + 1 for side in marks.corner)
        what = f"sheet {title!r}, of {height:,} rows by {width:,} columns,"
        check_bytes(what, 0, _BYTES_PER_CELL * height * width)
        page, merged = _loaded(book, title)
        rows = {
            i: list(map(_value, row))
            for i, row in enumerate(page.to_python(skip_empty_area=False))
            if row.count("") < len(row)
        }
        width = max([width, *map(len, rows.values())])
        for i, _ in marks.unsaved:
            rows.setdefault(i, [])
        self.rows = {i: rows[i] + [None] * (width - len(rows[i])) for i in sorted(rows)}
        for i, j in marks.unsaved:
            self.rows[i][j] = UNSAVED
        self.title = title
        self.merged = [
            (first, last)
            for first, last in merged or marks.merged
            if first[0] in self.rows and first[1] < width
        ]

    @property
    def is_table(self) -> bool:
        """A cover page, with a lone cell on each line, is no table."""
        return sum(len(row) - row.count(None) > 1 for row in self.rows.values()) > 1

    def _spread(self, below: int | None) -> None:
        for (top, left), (bottom, right) in self.merged:
            right = right if below is not None and top + 1 >= below else left
            for row in filter(None, map(self.rows.get, range(top, bottom + 1))):
                row[left : right + 1] = [self.rows[top][left]] * len(row[left : right + 1])

    def sheet(self, log: Log, has_header: bool | None) -> Sheet:
        """Its table, in which each cell of a merged range has the range's value."""
        self._spread(None)
        sheet, start = from_rows(
            list(self.rows.values()), [i + 1 for i in self.rows], self._spread, has_header, log
        )
        log.note(f"Read sheet {self.title!r}, with its header in row {start}.")
        if any(top >= start for (top, _), _ in self.merged):
            log.note("Merged cells were filled with their value.")
        return sheet


class Workbook:
    """An open workbook. Its sheets are read when they are first asked for."""

    def __init__(self, path: Path) -> None:
        calamine = require("python_calamine", "tables")
        with path.open("rb") as file:  # opened by content, as the name may have the wrong suffix
            self._book = calamine.CalamineWorkbook.from_filelike(file)
        sheets = [
            s for s in self._book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet
        ]
        self.titles = [s.name for s in sheets]
        self._visible = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
        self._path, self._pages = path, dict[str, Page]()

    def _page(self, title: str) -> Page:
        if title not in self._pages:
            self._pages[title] = Page(self._path, self._book, title)
        return self._pages[title]

    def tables(self) -> list[str]:
        """The sheets that hold a table. Hidden ones count only if no other does."""
        for titles in (self._visible, self.titles):
            if found := [title for title in titles if self._page(title).is_table]:
                return found
        return []

    def sheet(self, title: str, log: Log, has_header: bool | None = None) -> Sheet:
        """The table on one sheet."""
        return self._page(title).sheet(log, has_header)
