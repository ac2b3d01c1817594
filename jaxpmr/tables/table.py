"""The result of reading a file, and the limits on its size."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

MAX_CELLS = 250_000_000  #: samples x variables x stages; 2 GB as float64
MAX_FILE_BYTES = 4 * 2**30  #: after decompression
_EMPTIEST = 20  # a large array with more cells than this for each value came from a wrong key
_LARGE = 1_000_000


class TableError(ValueError):
    """A file cannot be read as asked. The message names the cause, and the option that helps."""


@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """Samples of variables by stages. Pass it as X, and its names reach every summary and plot.

    Attributes:
        X: (samples, variables, stages). Structural gaps hold 0, so they are frozen cells.
        y: The response, or ``None``. Text labels are numbered from 0.
        row_names: The variables.
        col_names: The stages.
        sample_names: The identifiers, as text.
        gaps: A mask (variables, stages) of the cells that no sample has.
        classes: The labels behind y's numbers, if it was text.
        notes: What was inferred, and what was done to the data.
        options: Keywords for :func:`read` that give the same layout for another such file.
    """

    X: np.ndarray
    row_names: tuple[str, ...]
    col_names: tuple[str, ...]
    sample_names: tuple[str, ...]
    gaps: np.ndarray
    y: np.ndarray | None = None
    classes: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.X, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.X)

    def __repr__(self) -> str:
        title = "Table: {} samples x {} variables x {} stages".format(*self.X.shape)
        return "\n  ".join([title, *self.notes])


def listing(items: Iterable[Any], most: int = 6, total: int | None = None) -> str:
    """The first few items, and how many more there are."""
    items = list(map(str, items))
    rest = (len(items) if total is None else total) - min(len(items), most)
    return ", ".join(items[:most]) + (f" and {rest:,} more" if rest > 0 else "")


def check_size(shape: tuple[int, ...], n_values: int) -> None:
    """Refuse an array that is huge, or large and nearly empty, before it is made."""
    cells = math.prod(shape)
    if cells > MAX_CELLS or cells > max(_LARGE, _EMPTIEST * n_values):
        samples, variables, stages = shape
        raise TableError(
            f"This would make {samples:,} samples x {variables:,} variables x {stages:,} stages "
            f"({cells * 8 / 2**30:,.2f} GiB) from {n_values:,} values. The limit is {MAX_CELLS:,} "
            f"cells, at least 1 in {_EMPTIEST} of them filled; check the key columns (--sample, "
            "--variable, --stage)."
        )


def check_bytes(name: str, size: int) -> None:
    """Refuse a file that is too large to hold."""
    if size > MAX_FILE_BYTES:
        raise TableError(
            f"{name} holds {size / 2**30:,.1f} GiB, above the limit of {MAX_FILE_BYTES / 2**30:g} "
            "GiB."
        )
