"""Samples of variables by stages from a file of named arrays."""

from functools import partial
from typing import Any

import numpy as np

from jaxpmr._internal.basics import listing
from jaxpmr.tables.arranging.readings import Readings
from jaxpmr.tables.arranging.responses import Response, from_labels
from jaxpmr.tables.arranging.statistics import in_slices
from jaxpmr.tables.cells.keys import Keys
from jaxpmr.tables.cells.names import find, matching, split_unit, tidy
from jaxpmr.tables.cells.numbers import as_number
from jaxpmr.tables.cleaning.quality import Codes
from jaxpmr.tables.formats.archives import Arrays
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, TableError


def _labels(arrays: Arrays, candidates: list[str], size: int) -> list[str] | None:
    """Names for an axis, from the first of ``candidates`` that has the right length."""
    by_key = {name.casefold().replace("_", ""): array for name, array in arrays.items()}
    for candidate in candidates:
        array = by_key.get(candidate.casefold().replace("_", ""))
        if array is not None and array.size == size:
            text = array.astype(str) if array.dtype.kind != "f" else np.char.mod("%.15g", array)
            labels = [tidy(label) for label in text.ravel().tolist()]
            if len(set(labels)) < size:
                raise TableError(
                    f"{candidate} holds a name twice: "
                    f"{next(x for x in labels if labels.count(x) > 1)!r}."
                )
            return labels
    return None


def response_of(
    arrays: Arrays, response: str, na: list[str], flag: str = "--response"
) -> tuple[str, Response]:
    """A vector; or one column of a matrix, as ``Y:2`` (from 1) or ``Y:name``. Also the array's name."""
    name, _, column = (response, "", "") if response in arrays else response.partition(":")
    name = find(name, list(arrays), "array", flag)
    values = np.atleast_1d(arrays[name].squeeze())
    if values.ndim > 2 or (values.ndim == 2) != bool(column):
        advice = (
            f"Pick a column, as in {flag} {name}:1." if values.ndim == 2 else "It must be a vector."
        )
        raise TableError(f"The array {name!r} has shape {values.shape}. {advice}")
    if column:
        numbers = [str(i + 1) for i in range(values.shape[1])]
        labels = (
            numbers
            if column in numbers
            else _labels(arrays, [f"{name}names"], len(numbers)) or numbers
        )
        values = values[:, labels.index(find(column, labels, f"column of {name} called", flag))]
    is_long_code = values.dtype.kind in "iu" and abs(values).max(initial=0) >= 2**53
    if values.dtype.kind in "US" or (is_long_code and 2 * len(np.unique(values)) <= len(values)):
        return name, from_labels(Keys.of(values.astype(str).tolist()), na)
    return name, Response(_floats(name, values, na))


def _floats(name: str, array: np.ndarray, na: list[str]) -> np.ndarray:
    if array.dtype.kind not in "biuf" or array.size == 0:
        raise TableError(f"{name!r} holds no real numbers.")
    values = array.astype(np.float64)
    for code in map(as_number, na):
        if code is not None:
            values[array == code] = np.nan
    if np.isinf(values).any():
        raise TableError(
            f"{name!r} is infinite at index {np.argwhere(np.isinf(values))[0].tolist()}."
        )
    return values


def _predictor_name(arrays: Arrays, response: str | None) -> str:
    numeric = [
        name for name, array in arrays.items() if array.dtype.kind in "biuf" and name != response
    ]
    for plausible in (
        lambda n: n.casefold() == "x",
        lambda n: arrays[n].ndim >= 3,
        lambda n: arrays[n].squeeze().ndim == 2,
    ):
        if len(found := list(filter(plausible, numeric))) == 1:
            return found[0]
    raise TableError(
        f"It is unclear which array holds the predictors: {listing(numeric)}. Pass --array."
    )


def _sample_axis(
    name: str, shape: tuple[int, ...], n: int | None, given: int | None, kind: str
) -> int:
    if given is not None:
        if not -len(shape) <= given < len(shape) or n not in (None, shape[given]):
            raise TableError(
                f"--sample-axis {given} does not fit {name!r} of shape {shape} and {n} responses."
            )
        return given % len(shape)
    axes = [axis for axis, size in enumerate(shape) if n in (None, size)]
    if not axes:
        advice = " If the samples' readings are stacked, pass --slices." if len(shape) == 2 else ""
        raise TableError(f"{name!r} has shape {shape}, but there are {n} responses.{advice}")
    # Only MATLAB has no habit of putting the samples first.
    if len(axes) > 1 and (kind == "mat" or axes[0] != 0):
        raise TableError(
            f"It is unclear which axis of {name!r}, of shape {shape}, holds the samples. Pass "
            "--sample-axis."
        )
    return axes[0]


def readings_in(
    arrays: Arrays,
    axis_names: dict[str, list[Any]],
    kind: str,
    response: str | None,
    n: int | None,
    options: Options,
    log: Log,
) -> tuple[Readings, dict[str, Any]]:
    """The predictors, and the options that would read another such file alike."""
    name = (
        find(options.array, list(arrays), "array", "--array")
        if options.array
        else _predictor_name(arrays, response)
    )
    X, slices, readings = _floats(name, arrays[name], options.na), options.slices, options.readings
    own = list(axis_names.get(name, [None] * X.ndim))
    while X.ndim > 3 and 1 in X.shape:
        del own[X.shape.index(1)]
        X = X.squeeze(X.shape.index(1))
    if X.ndim not in (2, 3):
        raise TableError(
            f"{name!r} has shape {X.shape}, where samples by variables by stages are needed."
        )
    if X.ndim == 2 and (readings or (slices and n not in X.shape)):
        readings = readings or (len(X) // n if n else 0)
        if not readings or len(X) % readings or n not in (None, len(X) // readings):
            raise TableError(
                f"The {len(X)} rows of {name!r} are not whole samples of equal length. Check "
                "--readings."
            )
        X, own = X.reshape(-1, readings, X.shape[1]).swapaxes(1, 2), [None, own[1], None]
        log.note(
            f"{name!r} was read as {len(X)} samples stacked one below another, of {readings} "
            "readings each."
        )
        used = {"readings": readings}
    else:
        axis = _sample_axis(name, X.shape, n, options.sample_axis, kind)
        X = np.atleast_3d(np.moveaxis(X, axis, 0))  # MATLAB drops a last axis of length 1
        own = [own.pop(axis), *own, None]
        log.note(f"The predictors are {name!r}, with the samples along axis {axis}.")
        used = {"sample_axis": axis}

    def labels(axis: int, *candidates: str) -> list[str]:
        source = arrays if own[axis] is None else {candidates[0]: np.asarray(own[axis]).astype(str)}
        found = _labels(source, list(candidates), X.shape[axis])
        return found or [str(i + 1) for i in range(X.shape[axis])]

    samples = labels(0, "sample_names", "batch_names", "sample_ids", "ids")
    variables = labels(1, "row_names", f"{name}names", "variables", "variable_names")
    stages, codes = labels(2, "col_names", "stages", "stage_names"), Codes()

    def place(variable: str, cell: int) -> str:
        i, k = divmod(cell, len(stages))
        return f"sample {samples[i]}, {variable} at stage {stages[k]}"

    for j, variable in enumerate(variables):
        codes.look(X[:, j].ravel(), partial(place, variable))
    codes.warn(log)
    if options.blank is not None:
        X[np.isnan(X)] = options.blank
    grid = Readings(X, samples, variables, stages, [split_unit(v)[1] for v in variables])
    if slices:
        if slices > X.shape[2]:
            raise TableError(
                f"--slices {slices} is more than the {X.shape[2]} readings of a sample."
            )
        lines = (X[:, j].ravel() for j in range(X.shape[1]))
        grid = in_slices(grid, lines, np.full(len(X), X.shape[2]), options)
        log.note(f"Each profile was cut into {slices} equal slices, and averaged within them.")
    return _without_ignored(grid, options, log), {"array": name, **options.given("slices"), **used}


def _without_ignored(grid: Readings, options: Options, log: Log) -> Readings:
    for pattern in options.ignore:
        axis = 1 if matching(pattern, grid.variables) else 2
        labels = (grid.variables, grid.stages)[axis - 1]
        if unwanted := matching(pattern, labels):
            grid = grid.take(axis, np.flatnonzero([label not in unwanted for label in labels]))
            log.note(f"Left out, as asked: {listing(unwanted)}.")
        elif options.like is None:
            raise TableError(
                f"No variable or stage matches {pattern!r} (--ignore). Found: {listing(grid.variables, 10)}."
            )
    return grid
