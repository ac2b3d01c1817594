"""Named columns of cells, whatever file they came from."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxpmr.tables.table import TableError, listing


def tidy(text: str) -> str:
    """One spelling for text that looks the same: composed accents, and single plain spaces."""
    return " ".join(
        unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").split()
    )


def find(name: str, names: Sequence[str], what: str, flag: str) -> str:
    """The one of ``names`` that ``name`` means, ignoring letter case if that leaves no doubt."""
    name = tidy(name)
    matches = [name] if name in names else [n for n in names if n.casefold() == name.casefold()]
    if len(matches) != 1:
        raise TableError(f"There is no {what} {name!r} ({flag}). Found: {listing(names, 10)}.")
    return matches[0]


def is_text(column: pa.Array) -> bool:
    """Whether the cells are still as they were typed."""
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def _trimmed(column: pa.Array) -> pa.Array:
    """Trimming is slow, and needless if every byte is visible ASCII."""
    signed = np.frombuffer(column.buffers()[2] or b"", np.int8)  # other scripts' are negative
    return column if signed.min(initial=127) > ord(" ") else pc.utf8_trim_whitespace(column)


def blanks(column: pa.Array) -> np.ndarray:
    """A mask of the empty cells."""
    empty = (
        pc.fill_null(pc.equal(column, ""), True)
        if is_text(column)
        else pc.is_null(column, nan_is_null=True)
    )
    return empty.to_numpy(zero_copy_only=False)


@dataclass
class Sheet:
    """Columns by name. Text is trimmed, and wholly empty lines are gone.

    Attributes:
        columns: Arrow arrays of text or numbers.
        place: Says where a row is in the file, as in ``line 12``.
        decimal: The decimal mark, once it is known.
        point_by_default: Whether ``1.234`` means a fraction if nothing else in the file tells.
    """

    columns: dict[str, pa.Array]
    place: Callable[[int], str]
    decimal: str | None = None
    point_by_default: bool = True
    marks_seen: set[str] = field(default_factory=set)
    _encoded: dict[str, pa.Array] = field(default_factory=dict)

    @classmethod
    def of(
        cls, names: Iterable[object], columns: Iterable[pa.Array], place: Callable[[int], str]
    ) -> "Sheet":
        """Tidy the header, and drop empty lines and nameless empty columns."""
        named = []
        for number, (name, column) in enumerate(zip(names, columns, strict=True), start=1):
            column = _trimmed(column) if is_text(column) else column
            label = tidy("" if name is None else str(name))
            if label or not blanks(column).all():
                named.append((label or f"column {number}", column))
        if twice := [
            name for name, count in Counter(name for name, _ in named).items() if count > 1
        ]:
            raise TableError(
                f"More than one column is called {listing(map(repr, twice))}; rename one."
            )
        if not named:
            raise TableError("The table is empty.")
        empty = blanks(named[0][1])
        for _, column in named[1:]:
            empty = empty & blanks(column) if empty.any() else empty
        if empty.all():
            raise TableError("The table has a header but no data.")
        if not empty.any():
            return cls(dict(named), place)
        kept = np.flatnonzero(~empty)
        return cls(
            {name: column.take(kept) for name, column in named}, lambda row: place(int(kept[row]))
        )

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def find(self, name: str, flag: str) -> str:
        """The column that ``name`` means."""
        return find(name, list(self.columns), "column", flag)

    def encoded(self, name: str) -> pa.Array:
        """A column as codes and their labels."""
        if name not in self._encoded:
            self._encoded[name] = self.columns[name].dictionary_encode()
        return self._encoded[name]

    def cell(self, name: str, row: int) -> str:
        """A cell's text and place, for a message."""
        return (
            f"{self.columns[name][int(row)].as_py()!r} at {self.place(int(row))}, column {name!r}"
        )


def header_row(rows: Sequence[Sequence[str]]) -> int:
    """The first row that is as full as a header must be; titles and notes above it are not."""
    filled = [{i for i, cell in enumerate(row) if cell.strip()} for row in rows]
    body = [cells for cells in filled if cells]
    usual = set().union(*body[len(body) // 2 :])
    for number, cells in enumerate(filled):
        # One nameless column is allowed, since an index is often saved that way.
        if len(cells) >= min(2, len(usual)) and len(usual - cells) <= 1 and cells:
            return number
    raise TableError("No header was found: no line near the top names every column.")
