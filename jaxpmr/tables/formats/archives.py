"""Files of named arrays: npz, HDF5, and MATLAB's mat in its old and its HDF5 (7.3) forms."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxpmr.support.basics import require
from jaxpmr.tables.limits import check_bytes
from jaxpmr.tables.table import TableError

Arrays = dict[str, np.ndarray]


def load_arrays(path: Path, kind: str, by_columns: bool) -> Arrays:
    """The file's numbers and text by name. A field of a struct is ``struct.field``.

    ``by_columns`` reverses the axes of HDF5 arrays even if MATLAB did not write them.
    """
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
            by_columns |= file.userblock_size > 0 and kind == "mat"  # where MATLAB signs its name
            file.visititems(lambda name, item: _visit(arrays, name, item, h5py, by_columns))
        return arrays
    matlab = require("scipy.io", "tables")
    size = sum(8 * math.prod(shape) for _, shape, _ in matlab.whosmat(path))
    check_bytes(path.name, size, 3 * size)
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


def _decoded(text: Any) -> str:
    """HDF5 does not hold its writers to an encoding."""
    try:
        return text.decode() if isinstance(text, bytes) else str(text)
    except UnicodeDecodeError:
        return text.decode("latin-1")


def _visit(arrays: Arrays, name: str, item: Any, h5py: Any, by_columns: bool) -> None:
    def is_text(dataset: Any) -> bool:
        return dataset.attrs.get("MATLAB_class") in (b"char", "char")

    def lines(dataset: Any) -> list[str]:
        return ["".join(map(chr, line)) for line in np.atleast_2d(dataset[()].T)]

    if (name := _decoded(name)).startswith("#") or not isinstance(item, h5py.Dataset):
        return
    size = 8 * (item.size or 0)
    check_bytes(name, size, 3 * size)
    name = name.replace("/", ".")
    if h5py.check_ref_dtype(item.dtype):
        cells = [item.file[reference] for reference in item[()].flat]
        if all(map(is_text, cells)):
            arrays[name] = np.array(["".join(lines(cell)) for cell in cells])
    elif h5py.check_string_dtype(item.dtype):
        texts: Any = np.asarray(item[()], object)
        arrays[name] = np.array(list(map(_decoded, texts.flat)), np.str_).reshape(texts.shape)
    elif is_text(item):
        arrays[name] = np.array(lines(item))
    else:
        array = np.asarray(item[()])
        arrays[name] = array.T if by_columns or "MATLAB_class" in item.attrs else array
