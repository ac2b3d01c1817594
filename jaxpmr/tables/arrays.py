"""Files of named arrays: npz, and MATLAB's mat in its old and its HDF5 (7.3) forms."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxpmr._support import require
from jaxpmr.tables.keys import Keys
from jaxpmr.tables.layouts import Grid, slice_names, slice_of
from jaxpmr.tables.responses import Response, from_labels
from jaxpmr.tables.sheet import find, tidy
from jaxpmr.tables.table import TableError, check_bytes, listing

Arrays = dict[str, np.ndarray]


def load_arrays(path: Path, kind: str) -> Arrays:
    """The file's numbers and text by name. A field of a struct is ``struct.field``."""
    if kind == "npz":
        with np.load(path, allow_pickle=False) as archive:
            try:
                return dict(archive)
            except ValueError as error:
                raise TableError(
                    f"{path.name} holds pickled objects, which are not safe to load; save plain "
                    "arrays."
                ) from error
    h5py = require("h5py", "tables")
    arrays: Arrays = {}
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            file.visititems(lambda name, item: _visit(arrays, name, item, h5py))
        return arrays
    matlab = require("scipy.io", "tables")
    check_bytes(path.name, sum(8 * math.prod(shape) for _, shape, _ in matlab.whosmat(path)))
    for name, value in matlab.loadmat(path).items():
        if not name.startswith("__"):
            _unpack(arrays, name, value.toarray() if hasattr(value, "toarray") else value)
    return arrays


def _unpack(arrays: Arrays, name: str, value: np.ndarray) -> None:
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            _unpack(arrays, f"{name}.{field}", np.asarray(value[field].item()))
    elif value.dtype == object:
        if all(np.asarray(cell).dtype.kind == "U" for cell in value.flat):
            arrays[name] = np.array(["".join(np.ravel(cell)) for cell in value.flat])
    else:
        arrays[name] = value


def _visit(arrays: Arrays, name: str, item: Any, h5py: Any) -> None:
    def is_text(dataset: Any) -> bool:
        return dataset.attrs.get("MATLAB_class") in (b"char", "char")

    def lines(dataset: Any) -> list[str]:
        return ["".join(map(chr, line)) for line in np.atleast_2d(dataset[()].T)]

    if name.startswith("#") or not isinstance(item, h5py.Dataset):
        return
    check_bytes(name, 8 * (item.size or 0))
    name = name.replace("/", ".")
    if h5py.check_ref_dtype(item.dtype):
        cells = [item.file[reference] for reference in item[()].flat]
        if all(map(is_text, cells)):
            arrays[name] = np.array(["".join(lines(cell)) for cell in cells])
    else:
        arrays[name] = (
            np.array(lines(item)) if is_text(item) else np.asarray(item[()]).T
        )  # stored by columns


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


def response_of(arrays: Arrays, response: str) -> tuple[str, Response]:
    """A vector; or one column of a matrix, as ``Y:2`` (from 1) or ``Y:name``. Also the array's name."""
    name, _, column = (response, "", "") if response in arrays else response.partition(":")
    name = find(name, list(arrays), "array", "--response")
    values = np.atleast_1d(arrays[name].squeeze())
    if values.ndim > 2 or (values.ndim == 2) != bool(column):
        advice = (
            f"Pick a column, as in --response {name}:1."
            if values.ndim == 2
            else "It must be a vector."
        )
        raise TableError(f"The response {name!r} has shape {values.shape}. {advice}")
    if column:
        numbers = [str(i + 1) for i in range(values.shape[1])]
        labels = (
            numbers
            if column in numbers
            else _labels(arrays, [f"{name}names"], len(numbers)) or numbers
        )
        values = values[
            :, labels.index(find(column, labels, f"column of {name} called", "--response"))
        ]
    if values.dtype.kind in "US":
        return name, from_labels(Keys.of(values.astype(str).tolist()))
    return name, Response(_floats(name, values))


def _floats(name: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "biuf" or array.size == 0:
        raise TableError(f"{name!r} holds no real numbers.")
    if np.isinf(array).any():
        raise TableError(
            f"{name!r} is infinite at index {np.argwhere(np.isinf(array))[0].tolist()}."
        )
    return array.astype(np.float64)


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
    if len(axes) > 1 and not (kind == "npz" and axes[0] == 0):  # NumPy's habit is samples first
        raise TableError(
            f"It is unclear which axis of {name!r}, of shape {shape}, holds the samples. Pass "
            "--sample-axis."
        )
    return axes[0]


def grid_of(
    arrays: Arrays,
    kind: str,
    response: str | None,
    n: int | None,
    options: dict[str, Any],
    notes: list[str],
) -> tuple[Grid, dict[str, Any]]:
    """The predictors, and the options that would read another such file alike."""
    name = (
        find(options["array"], list(arrays), "array", "--array")
        if options["array"]
        else _predictor_name(arrays, response)
    )
    X, slices, readings = _floats(name, arrays[name]), options["slices"], options["readings"]
    while X.ndim > 3 and 1 in X.shape:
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
        X = X.reshape(-1, readings, X.shape[1]).swapaxes(1, 2)
        notes.append(
            f"{name!r} was read as {len(X)} samples stacked one below another, of {readings} "
            "readings each."
        )
        used = {"readings": readings}
    else:
        axis = _sample_axis(name, X.shape, n, options["sample_axis"], kind)
        X = np.atleast_3d(np.moveaxis(X, axis, 0))  # MATLAB drops a last axis of length 1
        notes.append(f"The predictors are {name!r}, with the samples along axis {axis}.")
        used = {"sample_axis": axis}

    def labels(candidates: list[str], size: int) -> list[str]:
        return _labels(arrays, candidates, size) or [str(i + 1) for i in range(size)]

    stages, incomplete = labels(["col_names", "stages", "stage_names"], X.shape[2]), np.isnan(X)
    if slices:
        if slices > X.shape[2]:
            raise TableError(
                f"--slices {slices} is more than the {X.shape[2]} readings of a sample."
            )
        member = slice_of(np.arange(X.shape[2]), np.asarray(X.shape[2]), slices)[
            :, None
        ] == np.arange(slices)
        counts, totals = ~incomplete @ member.astype(float), np.nan_to_num(X) @ member
        X = np.divide(totals, counts, out=np.full(totals.shape, np.nan), where=counts > 0)
        stages, incomplete = slice_names(slices), counts < member.sum(0)
        notes.append(f"Each profile was cut into {slices} equal slices, and averaged within them.")
    samples = labels(["sample_names", "batch_names", "sample_ids", "ids"], len(X))
    variables = labels(["row_names", f"{name}names", "variables", "variable_names"], X.shape[1])
    grid = Grid(X, incomplete, Keys(np.arange(len(X)), samples), variables, stages)
    return grid, {"array": name, "slices": slices, **used}
