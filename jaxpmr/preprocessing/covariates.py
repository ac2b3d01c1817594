"""Covariates as numbers: columns are found by name, and categories become indicators."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpmr._internal.basics import listing
from jaxpmr._internal.tracing import is_traced, namespace
from jaxpmr.preprocessing.arrays import as_numbers, is_pandas
from jaxpmr.preprocessing.axis_labels import Axis, Names, canonical, is_xarray, names_of, places
from jaxpmr.preprocessing.label_codes import as_column, blanks, by_value

_TRACED = "{} is a category, so it cannot be traced. Pass it as it is, or fit on indicator columns."


class Coding(NamedTuple):
    """How the columns that were given became numbers."""

    names: Axis = None
    levels: Names = ()  #: of each column, or None for a number; empty if all are numbers

    @property
    def columns(self) -> Axis:
        """The name of each column of numbers, such as ``shift=night``."""
        if not self.levels:
            return self.names
        names = self.names or tuple(map(str, range(len(self.levels))))
        return tuple(
            column
            for name, levels in zip(names, self.levels, strict=True)
            for column in ([name] if levels is None else [f"{name}={x}" for x in levels[1:]])
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence for each category."""
        return tuple(
            f"The covariate {name!r} is a category of {len(levels)} levels, each compared with "
            f"{levels[0]!r}."
            for name, levels in zip(
                self.names or range(len(self.levels)), self.levels, strict=False
            )
            if levels
        )


def encoded(covariates: Any, known: Coding | None = None) -> tuple[Any, Coding]:
    """The covariates as numbers, coded as ``known`` says or else as their types suggest.

    A category gets an indicator for each level but its first, and NaNs where it is blank.
    """
    if not isinstance(covariates, Mapping) and is_traced(covariates):
        if known and known.levels:
            raise TypeError(_TRACED.format("One of the covariates"))
        return covariates, Coding()
    if getattr(getattr(covariates, "dtype", None), "kind", "O") in "biuf" and not (
        is_xarray(covariates) or is_pandas(covariates) or (known and known.levels)
    ):
        return covariates, Coding()
    names, columns = _columns(covariates)
    if known is not None and known.names and names and (len(names) > 1 or len(known.names) > 1):
        columns = [columns[i] for i in places(known.names, names, "covariates", "column")]
        names = known.names
    if not columns:
        return covariates, Coding()
    titles = [f"The covariate {name!r}" for name in names or range(len(columns))]
    if known is None:
        levels = tuple(map(_levels, titles, columns))
    elif len(levels := known.levels or (None,) * len(columns)) != len(columns):
        raise ValueError(
            f"The model was fitted with {len(levels)} covariates, but {len(columns)} were passed."
        )
    blocks = list(map(_numbers, titles, columns, levels))
    if len(lengths := {len(block) for block in blocks}) > 1:
        raise ValueError(f"The covariates differ in length: {listing(sorted(lengths))}.")
    coding = Coding(names, levels if any(levels) else ())
    return namespace(*blocks).concatenate(blocks, axis=1), coding


def _columns(covariates: Any) -> tuple[Axis, list[Any]]:
    if isinstance(covariates, Mapping):
        return tuple(map(str, covariates)), list(covariates.values())
    if is_pandas(covariates):
        if covariates.ndim == 2:
            return names_of(covariates.columns), [column for _, column in covariates.items()]
        name = getattr(covariates, "name", None)
        return None if name is None else (str(name),), [covariates]
    if hasattr(covariates, "columns"):  # another library's frame
        return tuple(map(str, covariates.columns)), [covariates[c] for c in covariates.columns]
    array = as_column(covariates)
    if array.ndim != 2:
        return None, [array] if array.ndim == 1 else []
    labelled = is_xarray(covariates)
    return names_of(covariates.indexes.get(covariates.dims[1])) if labelled else None, list(array.T)


def _levels(title: str, column: Any) -> Axis:
    """The levels that occur, or ``None`` if the column holds numbers."""
    if is_traced(column):
        return None
    values = as_column(column).ravel()
    values = values[~blanks(values)]
    if (declared := getattr(getattr(column, "dtype", None), "categories", None)) is not None:
        present = {canonical(str(value)) for value in values.tolist()}
        return tuple(str(x) for x in declared.tolist() if canonical(str(x)) in present) or None
    if values.dtype.kind not in "OUST":
        return None
    texts = sorted(set(map(str, values.tolist())), key=by_value)
    words = [text for text in texts if not _is_number(text)]
    if not words or set(texts) <= {"True", "False"}:
        return None
    if len(texts) > max(len(values) // 2, 2) or len(texts) - len(words) > max(10, len(words)):
        raise ValueError(
            f"{title} holds text such as {words[0]!r}, with {len(texts)} different values in "
            f"{len(values)} samples, which is too many for a category. Make it numbers, or, if it "
            "labels lots, pass it as groups=."
        )
    return tuple(texts)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _numbers(title: str, column: Any, levels: Axis) -> Any:
    if is_traced(column):
        if levels:
            raise TypeError(_TRACED.format(title))
        return column.reshape(-1, 1)
    values = as_column(column).ravel()
    blank = blanks(values)
    if levels is None:
        if values.dtype.kind in "OUST":
            values = np.where(blank, np.nan, values.astype(object))
        return as_numbers(title, values).astype(float)[:, None]
    codes = {canonical(x): i for i, x in enumerate(levels)} | {x: i for i, x in enumerate(levels)}
    texts = list(map(str, values.tolist()))
    found = np.array([codes.get(text, codes.get(canonical(text), -1)) for text in texts], int)
    if (unknown := (found < 0) & ~blank).any():
        raise ValueError(
            f"{title} is {texts[unknown.argmax()]!r} at sample {unknown.argmax()}, a level that "
            f"the model was not fitted on. It knows {listing(map(repr, levels), 12)}."
        )
    return np.where(blank[:, None], np.nan, found[:, None] == np.arange(1, len(levels)))
