"""Named columns of cells, whatever file they came from."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxpmr._internal.basics import listing
from jaxpmr.tables.cells.keys import Keys
from jaxpmr.tables.cells.names import find, split_unit, tidy
from jaxpmr.tables.table import TableError

#: Stands in a workbook's cell that has a formula but no value, until the cell is needed.
UNSAVED = "=formula"
_SAMPLED = 2000
_PIECE = 2**16


def is_text(column: Any) -> bool:
    """Whether the cells are still as they were typed."""
    return not (pa.types.is_integer(column.type) or pa.types.is_floating(column.type))


def mask(truths: Any) -> np.ndarray:
    """Arrow's truth values as NumPy's, with false for null."""
    return np.asarray(pc.fill_null(truths, False))


def blanks(column: pa.Array) -> np.ndarray:
    """A mask of the empty cells."""
    if is_text(column):
        return ~mask(pc.not_equal(column, ""))
    return mask(pc.is_null(column, nan_is_null=True))


def _plain(column: pa.ChunkedArray) -> pa.Array:
    """One array of numbers, or of trimmed text."""
    if not is_text(column):
        return column.combine_chunks()
    text = column.cast(pa.large_string()).combine_chunks()
    # Trimming is slow, and needless if every byte is visible ASCII. Other scripts' are negative.
    signed = np.frombuffer(text.buffers()[2] or b"", np.int8)
    return text if signed.min(initial=127) > ord(" ") else pc.utf8_trim_whitespace(text)


@dataclass
class Sheet:
    """Columns by name. They are stored compactly, and spelled out one at a time.

    Attributes:
        stored: Arrow arrays of numbers, text, or codes for text.
        locate: Says where a stored row is in the file, as in ``line 12``.
        rows: The stored rows that are still in use, or ``None`` for all.
        units: What a line of units says about each column.
        decimal: The decimal mark, if it was stated.
        na: Further codes for a missing value.
        point_by_default: Whether ``1.234`` means a fraction if nothing else in the file tells.
        marks_seen: The decimal marks that some cell has proved.
        file_column: The column that was added to name each line's file, if any.
        files_with: For a column that only some of the files have, their names.
    """

    stored: dict[str, pa.ChunkedArray]
    locate: Callable[[int], str]
    rows: np.ndarray | None = None
    units: dict[str, str] = field(default_factory=dict)
    decimal: str | None = None
    na: Sequence[str] = ()
    point_by_default: bool = True
    marks_seen: set[str] = field(default_factory=set)
    file_column: str | None = None
    files_with: dict[str, frozenset[str]] = field(default_factory=dict)
    known_keys: dict[str, Keys] = field(default_factory=dict)

    @classmethod
    def of(
        cls, names: Iterable[str], columns: Iterable[Any], locate: Callable[[int], str]
    ) -> "Sheet":
        """Name the nameless columns by their numbers, or drop them if they are empty."""
        named = []
        for number, (name, column) in enumerate(zip(names, columns, strict=True), start=1):
            column = pa.chunked_array([column]) if isinstance(column, pa.Array) else column
            if name or not blanks(_plain(column)).all():
                named.append((name or f"column {number}", column))
        if twice := [name for name, n in Counter(name for name, _ in named).items() if n > 1]:
            raise TableError(
                f"More than one column is called {listing(map(repr, twice))}; rename one."
            )
        if not named:
            raise TableError("The table is empty.")
        return cls(dict(named), locate)

    def __len__(self) -> int:
        return len(next(iter(self.stored.values())) if self.rows is None else self.rows)

    @property
    def names(self) -> list[str]:
        """The columns that the file itself has."""
        return [name for name in self.stored if name != self.file_column]

    def find(self, name: str, flag: str) -> str:
        """The column that ``name`` means."""
        return find(name, self.stored, "column", flag)

    def unit(self, name: str) -> str:
        """A column's unit, from a line of units or from its header."""
        return self.units.get(name) or split_unit(name)[1]

    def column(self, name: str, rows: np.ndarray | None = None) -> pa.Array:
        """A column's cells, or those of some rows."""
        if self.rows is not None:
            rows = self.rows if rows is None else self.rows[rows]
        stored = self.stored[name]
        if rows is not None and len(rows):  # taking from many chunks would first join them all
            stored, rows = stored.slice(first := rows.min(), rows.max() + 1 - first), rows - first
        return _plain(stored if rows is None else stored.take(rows))

    def map(self, name: str, convert: Callable[[pa.Array], np.ndarray]) -> np.ndarray:
        """A value for each cell, found a piece at a time so that no copy of the column is made."""
        stored, parts = self.stored[name], []
        for start in range(0, len(stored), _PIECE):
            parts.append(convert(_plain(stored.slice(start, _PIECE))))
        values = np.concatenate(parts or [convert(_plain(stored))])
        return values if self.rows is None else values[self.rows]

    def some(self, name: str) -> pa.Array:
        """Enough of a column's cells, from all over it, to tell what kind they are."""
        if len(self) <= _SAMPLED:
            return self.column(name)
        if (present := self.present(name)) is not None:
            rows = np.flatnonzero(present)
            return self.column(name, rows[:: len(rows) // _SAMPLED + 1])
        starts = np.linspace(0, len(self) - _SAMPLED // 5, 5, dtype=int)
        return pa.concat_arrays([self.column(name, i + np.arange(_SAMPLED // 5)) for i in starts])

    def keys(self, name: str) -> Keys:
        """A column as codes and their labels."""
        if name not in self.known_keys:
            stored = self.stored[name]
            found = Keys.of(stored.combine_chunks() if is_text(stored) else _whole(stored))
            found = found if self.rows is None else found.take(self.rows)
            if UNSAVED in found.labels:
                raise self.unsaved(name, int(found.where(UNSAVED.__eq__).argmax()))
            self.known_keys[name] = found
        return self.known_keys[name]

    def present(self, name: str) -> np.ndarray | None:
        """A mask of the lines whose file has this column, or ``None`` if all do."""
        if self.file_column is None or name not in self.files_with:
            return None
        return self.keys(self.file_column).where(self.files_with[name].__contains__)

    def has(self, name: str) -> bool:
        """Whether the file of any line has this column."""
        return (present := self.present(name)) is None or bool(present.any())

    def without(self, dropped: np.ndarray) -> "Sheet":
        """The sheet less the lines of a mask."""
        if not dropped.any():
            return self
        kept = np.flatnonzero(~dropped)
        rows = kept if self.rows is None else self.rows[kept]
        known = {name: keys.take(kept) for name, keys in self.known_keys.items()}
        return replace(self, rows=rows, known_keys=known)

    def place(self, row: Any) -> str:
        """Where a row is in the file."""
        return self.locate(int(row if self.rows is None else self.rows[row]))

    def text(self, name: str, row: Any) -> str:
        """One cell, as text."""
        cell = self.column(name, np.array([row]))[0].as_py()
        return "" if cell is None else tidy(str(cell))

    def cell(self, name: str, row: Any) -> str:
        """A cell's text and place, for a message."""
        return f"{self.text(name, row)[:200]!r} at {self.place(row)}, column {name!r}"

    def unsaved(self, name: str, row: int) -> TableError:
        """The error for a formula whose value is needed."""
        return TableError(
            f"The workbook has formulas with no saved values, as at {self.place(row)}, column "
            f"{name!r}. Open it in a spreadsheet program, which computes them, and save it."
        )


def _whole(column: pa.ChunkedArray) -> pa.Array:
    """Whole floats as integers, which are never written with an exponent."""
    try:
        return column.cast(pa.int64()).combine_chunks()
    except pa.ArrowInvalid:
        return column.combine_chunks()
