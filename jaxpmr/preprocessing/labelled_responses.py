"""Responses that are not plain numbers: named grades, and tables of survival times."""

import re
from typing import Any

import numpy as np

from jaxpmr._internal.basics import number_label
from jaxpmr._internal.tracing import is_traced
from jaxpmr.families import Family
from jaxpmr.families.labels import n_labels
from jaxpmr.preprocessing.arrays import as_numbers, is_pandas
from jaxpmr.preprocessing.axis_labels import Axis
from jaxpmr.results.cautions import warn_once

_MINUS_ONE = (
    "y's -1 is read as the lowest grade. If it is a code for an unknown one, make it NaN and pass "
    "missing='drop'."
)


def as_response(
    family: Family, y: Any, grades: Axis = None, weights: Any = None
) -> tuple[Any, Axis]:
    """y as the family takes it, and the labels of its grades if they are not 0, 1, 2 and so on.

    Args:
        grades: The labels that a model was fitted with.
        weights: The grade of a sample of weight 0 is passed over.
    """
    if is_traced(y):
        return y, None
    if family.kind == "survival":
        return _survival(y), None
    return _graded(family, y, grades, weights) if family.kind == "grades" else (y, None)


def _graded(family: Family, y: Any, known: Axis, weights: Any) -> tuple[Any, Axis]:
    if is_pandas(y) and y.ndim == 2 and y.shape[1] == 1:
        y = y.iloc[:, 0]
    if is_pandas(y) and getattr(getattr(y, "dtype", None), "ordered", False):
        column = getattr(y, "array", y).remove_unused_categories()
        codes, labels = np.asarray(column.codes), tuple(map(str, column.categories))
    else:
        try:
            values = as_numbers("y", y)
        except TypeError as error:
            raise TypeError(
                f"{error} Grades that are text need an order: pass pandas.Categorical(y, "
                "categories=[...], ordered=True)."
            ) from None
        used = values == values
        if weights is not None and not is_traced(weights) and values.shape[:1] == weights.shape:
            used = (used.T & (weights > 0)).T
        found = np.unique(values[used])
        is_run = len(found) > 1 and found[0] % 1 == 0 and (np.diff(found) == 1).all()
        if not known and not (is_run and found[0] != 0 and n_labels(family) in (1, len(found))):
            return y, None
        codes = np.where(values == values, np.searchsorted(found, values) * used, -1)
        labels = tuple(map(number_label, found))
        if not known and found[0] == -1 and found[-1] != 1:
            warn_once([_MINUS_ONE])
    if known:
        if unseen := set(labels) - set(known):
            raise ValueError(f"y has the grade {min(unseen)!r}, but the model's are {known}.")
        places = np.array([known.index(label) for label in labels])
        codes, labels = np.where(codes < 0, -1, places[codes]), known
    is_plain = labels == tuple(map(str, range(len(labels))))
    return np.where(codes < 0, np.nan, codes), None if is_plain else labels


def _survival(y: Any) -> Any:
    """Time and then event, with a warning of whatever may be misread."""
    names = list(map(str, getattr(y, "columns", ())))
    if fields := getattr(getattr(y, "dtype", None), "names", None):
        # scikit-survival has the event first.
        names = sorted(fields[:2], key=lambda name: y.dtype[name].kind == "b") + list(fields[2:])
        y = np.column_stack([y[name] for name in names])
    values, doubts = as_numbers("y", y), []
    if values.ndim != 2 or values.shape[1] < 2:
        return y
    if names and re.search(
        r"(?<!un)(?<!not.)(?<!non.)cens|alive|surviv(ed|ing)", names[1], re.IGNORECASE
    ):
        doubts.append(
            f"y's column {names[1]!r} is read as 1 where the event happened, and 0 where it is "
            "censored. If it means the opposite, pass 1 minus it; if not, name it 'event'."
        )
    if values.shape[1] == 3 and not (names and "strat" in names[2].lower()):
        count = len(np.unique(values[:, 2]))
        if names or count > len(values) / 5 or (values[:, 2] % 1).any():
            doubts.append(
                f"y's third column{f', {names[2]!r},' if names else ''} is read as {count:,} strata, "
                "and samples are compared only within one. If it is something else, leave it out."
            )
    if (negative := values[:, 0] < 0).any():
        doubts.append(
            f"{negative.sum():,} time(s) in y are negative, such as {values[negative.argmax(), 0]:g} "
            f"at sample {negative.argmax()}, and count as the earliest. If that is a code for an "
            "unknown time, make it NaN and pass missing='drop'."
        )
    warn_once(doubts)
    return y
