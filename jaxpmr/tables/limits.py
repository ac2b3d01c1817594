"""Refuse, before the work, what cannot fit in memory."""

import math

from jaxpmr._internal.limits import MAX_FILE_BYTES, MAX_FILE_CELLS
from jaxpmr._internal.machine import free_memory
from jaxpmr.tables.table import TableError

_EMPTIEST = 20  # a large array with more cells than this for each value came from a wrong key
_BYTES_PER_CELL = 24  # as read, as float64, and as arranged
_LARGE = 1_000_000
_SMALL = 2**24  # bytes that are not worth asking the system about


def check_bytes(name: str, size: float, needed: float | None = None) -> None:
    """Refuse ``size`` bytes of data, whose reading takes ``needed`` bytes of memory."""
    advice = "Export fewer columns or a shorter period."
    if size > MAX_FILE_BYTES:
        raise TableError(
            f"{name} holds {size / 2**30:,.1f} GiB, above the limit of {MAX_FILE_BYTES / 2**30:g} "
            f"GiB. {advice}"
        )
    needed = size if needed is None else needed
    if needed > _SMALL and needed > (free := free_memory()):
        raise TableError(
            f"Reading {name} would need about {needed / 2**30:,.2f} GiB of memory, and "
            f"{free / 2**30:,.2f} GiB is free. {advice}"
        )


def check_cells(name: str, cells: int) -> None:
    """Refuse a file that says it holds so many values, before any is read."""
    if cells > MAX_FILE_CELLS:
        raise TableError(
            f"{name} holds {cells:,} cells, above the limit of {MAX_FILE_CELLS:,}. Export fewer "
            "columns or a shorter period."
        )
    check_bytes(name, 0, _BYTES_PER_CELL * cells)


def check_size(shape: tuple[int, ...], n_values: int) -> None:
    """Refuse an array that is huge, or large and nearly empty, before it is made."""
    cells = math.prod(shape)
    size = "{:,} samples x {:,} variables x {:,} stages".format(*shape)
    if cells > MAX_FILE_CELLS or cells > max(_LARGE, _EMPTIEST * n_values):
        raise TableError(
            f"This would make {size} ({cells * 8 / 2**30:,.2f} GiB) from {n_values:,} values. The "
            f"limit is {MAX_FILE_CELLS:,} cells, at least 1 in {_EMPTIEST} of them filled; check the "
            "columns that were taken as sample, variable and stage."
        )
    check_bytes(size, 0, 12 * cells)
