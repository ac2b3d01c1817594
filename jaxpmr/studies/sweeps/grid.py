"""A sweep's axes. Cells are numbered in C order."""

import itertools
import math
import operator
import os
import sys
import uuid
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sized
from typing import Any

import jax
import numpy as np

from jaxpmr._internal.basics import is_key
from jaxpmr._internal.limits import MAX_AXIS_VALUES, MAX_SWEEP_CELLS, check_limit
from jaxpmr.storage.file_stamps import Stamps, files_among
from jaxpmr.storage.fingerprint import digest

#: For each keyword, its values: over an axis, or over some cells.
Columns = dict[str, Any]
Keys = dict[str, list[str]]  #: a grid, as :meth:`Grid.keys` gives it

_SPLIT = "Split the sweep, or let each cell do more."


class Grid:
    """Every combination of the keywords' values."""

    def __init__(self, keywords: Mapping[str, Any]) -> None:
        if not keywords:
            raise ValueError(
                "sweep needs at least one keyword with its values, such as seed=range(10)."
            )
        given = {name: _counted(name, values) for name, values in keywords.items()}
        self.shape = tuple(map(len, given.values()))
        self.size = math.prod(self.shape)
        check_limit("The number of the sweep's cells", self.size, MAX_SWEEP_CELLS, _SPLIT)
        self.axes: Columns = {name: _as_axis(values) for name, values in given.items()}
        #: The axes that were given as JAX arrays. Here they are held in NumPy.
        self.of_jax = frozenset(
            name for name, v in keywords.items() if isinstance(v, jax.Array) and not is_key(v)
        )

    def take(self, numbers: np.ndarray) -> Columns:
        """The arguments of these cells."""
        places = np.unravel_index(numbers, self.shape)
        return {
            name: [values[i] for i in place] if isinstance(values, list) else values[place]
            for (name, values), place in zip(self.axes.items(), places, strict=True)
        }

    def keys(self, unseen: list[str], home: str, nearby: Stamps) -> tuple[Keys, dict[str, Stamps]]:
        """For each axis, a text for each value that is the same on any grid that holds it.

        Also, by that text, the stamps of the files and folders that a value names, by its
        path or as one of the ``nearby`` files.
        """
        keys, stamps = dict[str, list[str]](), {}
        by_name = {os.path.basename(path): path for path in nearby}
        for name, values in self.axes.items():
            repeats: dict[str, Iterator[int]] = defaultdict(itertools.count)
            keys[name] = []
            for value in _each(values):
                texts: set[str] = set()
                # A value without a hash is never taken for one that was met before.
                key = (
                    repr(value)
                    if type(value) in (bool, int, float)
                    else digest(value, unseen, home, texts) or uuid.uuid4().hex
                )
                keys[name].append(key := f"{key} {next(repeats[key])}")
                texts |= {by_name[text] for text in texts if text in by_name}
                if texts and (files := operator.or_(*files_among(texts))):
                    stamps[key] = files
        return keys, stamps

    def of_objects(self) -> list[str]:
        """The axes that hold something other than numbers, arrays or keys."""
        return [name for name, values in self.axes.items() if isinstance(values, list)]

    def too_wide(self) -> dict[str, Any]:
        """For each axis that JAX would corrupt in narrowing it to 32 bits, one such value."""
        found = {name: _lost_in_32_bits(values) for name, values in self.axes.items()}
        return {name: lost[0] for name, lost in found.items() if len(lost)}

    def merged_seeds(self) -> list[str]:
        """The axes with whole numbers that would give one JAX key, as they differ only past 32 bits."""
        whole = {
            name: np.unique(values)
            for name, values in self.axes.items()
            if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "iu"
        }
        narrow = jax.dtypes.canonicalize_dtype(np.uint64)
        return [name for name, v in whole.items() if len(np.unique(v.astype(narrow))) < len(v)]

    def unsigned(self) -> frozenset[str]:
        """The axes of whole numbers that JAX can hold only without a sign, as many seeds are."""
        largest = np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
        return frozenset(
            name
            for name, values in self.axes.items()
            if isinstance(values, np.ndarray)
            and values.dtype.kind in "iu"
            and values.max(initial=0) > largest
        )


def cells(columns: Columns) -> Iterator[dict[str, Any]]:
    """The keywords of each cell, with single numbers as Python's own."""
    values = map(_each, columns.values())
    return (dict(zip(columns, cell, strict=True)) for cell in zip(*values, strict=True))


def _each(values: Any) -> Any:
    return values.tolist() if isinstance(values, np.ndarray) and values.ndim == 1 else values


def is_axis(values: Any) -> bool:
    """Whether these are several values, and not one."""
    return np.iterable(values) and not isinstance(values, str)


def _counted(name: str, values: Any) -> Any:
    """An axis whose length is known and allowed. An iterator may never end."""
    if not is_axis(values):
        raise TypeError(f"{name} must be a sequence of values, such as [{values!r}].")
    if isinstance(values, range):  # whose length may be too large for len
        values = values[: sys.maxsize]
    elif not isinstance(values, Sized):
        values = list(itertools.islice(values, MAX_AXIS_VALUES + 1))
    check_limit(f"The number of values of {name}", len(values), MAX_AXIS_VALUES, _SPLIT)
    if len(values) == 0:
        raise ValueError(f"{name} has no values.")
    return values


def _as_axis(values: Any) -> Any:
    """An array if the values are keys, arrays, or numbers that one holds exactly; else a list."""
    if not is_key(values):
        values = np.asarray(values) if hasattr(values, "__array__") else list(values)
    if isinstance(values, np.ndarray):
        return values if values.dtype.kind in "biuf" else values.tolist()
    if is_key(values) or not all(isinstance(v, int | float | np.number) for v in values):
        return values
    array = np.array(values)
    is_rounded = array.dtype.kind == "f" and any(
        isinstance(v, int | np.integer) and abs(int(v)) > 2**53 for v in values
    )
    return values if is_rounded or array.dtype == object else array


def _lost_in_32_bits(values: Any) -> Any:
    if isinstance(values, list):
        return [v for v in values if isinstance(v, int) and not -(2**63) <= v < 2**63]
    if is_key(values) or jax.dtypes.canonicalize_dtype(values.dtype) == values.dtype:
        return []
    if values.dtype.kind in "iu":
        end = 2**32 if values.min(initial=0) >= 0 else 2**31
        return values[(values < -(2**31)) | (values >= end)]
    limits, size = np.finfo(np.float32), np.abs(values)
    lost = (size > limits.max) & np.isfinite(size)
    if values.ndim > 1:  # within an array of data, the rest is mere rounding
        return values[lost]
    lost |= (size > 0) & (size < limits.tiny)
    distinct = np.unique(values[~lost])
    narrow = distinct.astype(np.float32)
    merged = distinct[1:][narrow[1:] == narrow[:-1]]
    # A few of many random draws always merge, and harmlessly so.
    return values[lost] if lost.any() or 10 * len(merged) < len(distinct) else merged
