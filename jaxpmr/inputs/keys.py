"""Labels and times of the samples, as integers."""

import re
from typing import Any

import numpy as np

from jaxpmr.inputs.arrays import is_pandas
from jaxpmr.support.tracing import is_traced

_LOCAL_DATE = re.compile(r"\s*\d{1,2}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{2,4}\b")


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


def _checked(name: str, value: Any, n: int) -> Any:
    column = value if hasattr(value, "shape") and is_traced(value) else as_column(value)
    if column.shape not in [(n,), (n, 1)]:
        raise ValueError(
            f"{name} has shape {column.shape} but X has {n} samples; it needs one entry for each."
        )
    column = column.reshape(n)
    if not is_traced(column) and (blank := blanks(column)).any():
        raise ValueError(f"{name} is blank at sample {blank.argmax()} ({blank.sum()} such in all).")
    return column


def group_codes(name: str, value: Any, n: int) -> Any:
    """A code from 0 for each sample's label. ``None`` and traced values pass through."""
    if value is None:
        return None
    column = _checked(name, value, n)
    if is_traced(column):
        return column
    try:
        return np.unique(column, return_inverse=True)[1]
    except TypeError:  # labels of mixed types
        return np.unique(list(map(str, column)), return_inverse=True)[1]


def time_ranks(name: str, value: Any, n: int) -> Any:
    """Each sample's rank in time, from 0. Ties share one. ``None`` and traced values pass through."""
    if value is None:
        return None
    column = _checked(name, value, n)
    if is_traced(column):
        return column
    if is_pandas(value) and getattr(getattr(value, "dtype", None), "ordered", False):
        column = np.asarray(getattr(value, "cat", value).codes)
    elif column.dtype.kind in "OUST" and all(isinstance(item, str) for item in column.tolist()):
        column = _text_as_times(name, column.tolist())
    try:
        return np.unique(column, return_inverse=True)[1]
    except TypeError as error:
        raise TypeError(f"{name} must hold values that can be sorted, but {error}.") from error


def _text_as_times(name: str, texts: list[str]) -> np.ndarray:
    try:
        return np.array(texts, float)
    except ValueError:
        pass
    if date := next(filter(_LOCAL_DATE.match, texts), None):
        raise ValueError(
            f"{name} holds text such as {date!r}, which does not sort by time. Convert it to "
            "dates first, as pandas.to_datetime does."
        )
    ranks = {text: rank for rank, text in enumerate(sorted(set(texts), key=by_value))}
    return np.array([ranks[text] for text in texts])
