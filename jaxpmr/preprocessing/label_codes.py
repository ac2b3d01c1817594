"""Labels of the samples, as integers."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpmr._internal.tracing import is_traced


def as_column(value: Any) -> np.ndarray:
    """Values of any type as an array, in which a NaN among text stays a NaN."""
    array = np.asarray(value)
    if np.ma.isMA(value):
        return np.where(np.ma.getmaskarray(value), np.array(None), array)
    is_text = array.dtype.kind in "US" and isinstance(value, list | tuple)
    return np.array(value, object) if is_text else array


def blanks(column: np.ndarray) -> np.ndarray:
    """A mask of None, NaN, NaT, NA and empty text."""
    if column.dtype.kind not in "OUST":
        return column != column

    def is_blank(item: Any) -> bool:
        if isinstance(item, str | bytes):
            return not item.strip()
        return item is None or type(item).__name__ == "NAType" or bool(item != item)

    return np.array([is_blank(item) for item in column.tolist()], bool)


def by_value(text: str) -> list[Any]:
    """A sort key that puts ``lot2`` before ``lot10``, and ``1.25mm`` before ``1.5mm``."""
    parts = re.split(r"(\d+(?:\.\d+)?)", text)
    return [[float(part) if i % 2 else part for i, part in enumerate(parts)], text]


def coded(name: str, value: Any, n: int, comparable: Callable[[np.ndarray], np.ndarray]) -> Any:
    """A code from 0 for each sample, in sorted order. ``None`` and traced values pass through."""
    if value is None:
        return None
    passes = hasattr(value, "shape") and is_traced(value)
    column = value if passes else as_column(value)
    if column.shape not in [(n,), (n, 1)]:
        raise ValueError(
            f"{name} has shape {column.shape} but X has {n} samples; it needs one entry for each."
        )
    column = column.reshape(n)
    if passes:
        return column
    if (blank := blanks(column)).any():
        raise ValueError(f"{name} is blank at sample {blank.argmax()} ({blank.sum()} such in all).")
    try:
        return np.unique(comparable(column), return_inverse=True)[1]
    except TypeError as error:
        raise TypeError(f"{name} must hold values that can be sorted, but {error}.") from error


def group_codes(name: str, value: Any, n: int) -> Any:
    """A code for each sample's label."""

    def comparable(column: np.ndarray) -> np.ndarray:
        try:
            return np.unique(column, return_inverse=True)[1]
        except TypeError:  # labels of mixed types
            return np.array(list(map(str, column)))

    return coded(name, value, n, comparable)
