"""Files of named arrays: npz, HDF5, and MATLAB's mat in its old and its HDF5 (7.3) forms."""

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from jaxpmr._internal.basics import require
from jaxpmr.tables.limits import check_bytes, check_cells
from jaxpmr.tables.table import TableError

Arrays = dict[str, np.ndarray]


def load_arrays(path: Path, kind: str, by_columns: bool) -> Arrays:
    """The file's numbers and text by name. A field of a struct is ``struct.field``.

    ``by_columns`` reverses the axes of HDF5 arrays even if MATLAB did not write them.
    """
    if kind == "npz":
        _check_npz(path)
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
            sizes: list[int] = []
            file.visititems(lambda _, item: sizes.append(getattr(item, "size", 0) or 0))
            check_cells(path.name, sum(sizes))
            file.visititems(lambda name, item: _visit(arrays, name, item, h5py, by_columns))
        return arrays
    return _load_mat(path)


def _check_npz(path: Path) -> None:
    cells = size = 0
    with zipfile.ZipFile(path) as archive:
        for info in archive.infolist():
            with archive.open(info) as member:
                is_short = npy.read_magic(member) == (1, 0)
                read_header = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
                cells, size = cells + math.prod(read_header(member)[0]), size + info.file_size
    check_cells(path.name, cells)
    check_bytes(path.name, size)


def _load_mat(path: Path) -> Arrays:
    """The old form. MATLAB's objects, such as strings and tables, are opaque to SciPy."""
    matlab = require("scipy.io.matlab", "tables")
    with path.open("rb") as file:
        is_version_5 = matlab.matfile_version(file)[0] == 1
        variables = matlab.varmats_from_mat(file) if is_version_5 else [(path.name, path)]
    # whosmat raises on an object, whose header has no name.
    readable = [content for name, content in variables if name not in ("None", "")]
    shapes = [shape for content in readable for _, shape, _ in matlab.whosmat(content)]
    check_cells(path.name, sum(map(math.prod, shapes)))
    arrays: Arrays = {}
    for name, value in (item for content in readable for item in matlab.loadmat(content).items()):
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
