"""R's rds and rda files. They are parsed as data, and no R code is run."""

import bz2
import contextlib
import gzip
import lzma
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpmr._internal.basics import require
from jaxpmr._internal.missing import unmasked
from jaxpmr.tables.cells.sheet import Sheet
from jaxpmr.tables.formats.frames import from_frame
from jaxpmr.tables.limits import MAX_FILE_BYTES, check_bytes
from jaxpmr.tables.table import Log

_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_WORKSPACE = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n")
_OBJECT = (b"X\n\0\0\0", b"A\n2\n", b"A\n3\n")


def _unpacked(path: Path) -> Any:
    with path.open("rb") as file:
        head = file.read(6)
    return next((way for mark, way in _PACKINGS.items() if head.startswith(mark)), open)(path, "rb")


def is_r(path: Path) -> bool:
    """Whether R saved this file."""
    with _unpacked(path) as file:
        return file.read(5).startswith(_WORKSPACE + _OBJECT)


def _times(seconds: Any, attributes: Any) -> Any:
    """In their zone, if they have one that is known."""
    times, zone = (
        pd.to_datetime(unmasked(seconds), unit="s"),
        np.ravel(attributes.get("tzone", ""))[0],
    )
    with contextlib.suppress(KeyError, ValueError):
        return times.tz_localize("UTC").tz_convert(str(zone)) if zone not in ("", "UTC") else times
    return times


def _long_integers(doubles: Any, _: Any) -> Any:
    """The package bit64 keeps them in the bits of doubles, and the least of all means NA."""
    whole = np.ascontiguousarray(np.ma.getdata(doubles), np.float64).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


class RFile:
    """The data frames and arrays in an R file, by name. An item of a list is ``list.item``."""

    def __init__(self, path: Path) -> None:
        rdata = require("rdata", "tables")
        with _unpacked(path) as file:
            is_workspace, size = file.read(5).startswith(_WORKSPACE), 0
            while size <= MAX_FILE_BYTES and (block := file.read(2**22)):
                size += len(block)
        check_bytes(path.name, size, 5 * size)
        classes = {
            **rdata.conversion.DEFAULT_CLASS_MAP,
            "Date": lambda days, _: pd.to_datetime(unmasked(days), unit="D"),
            "POSIXct": _times,
            "integer64": _long_integers,
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a tibble, say, is read as the data frame that it is
            content = (rdata.read_rda if is_workspace else rdata.read_rds)(
                path, constructor_dict=classes
            )
        self.frames: dict[str, pd.DataFrame] = {}
        self.arrays: dict[str, np.ndarray] = {}
        self.axis_names: dict[str, list[Any]] = {}  #: an array's dimnames
        for name, item in content.items() if isinstance(content, dict) else [("X", content)]:
            self._add(str(name), item)
        self.titles = list(self.frames)

    def _add(self, name: str, item: Any) -> None:
        if isinstance(item, pd.DataFrame):
            self.frames[name] = item
        if isinstance(item, dict | pd.DataFrame):
            for key, part in item.items():
                self._add(f"{name}.{key}", part)
            return
        if hasattr(item, "coords"):
            self.axis_names[name] = [
                item.coords[d].values if d in item.coords else None for d in item.dims
            ]
        if isinstance(item, np.ma.MaskedArray) and item.dtype.kind in "biuf":
            item = unmasked(item)
        if isinstance(getattr(item, "dtype", None), pd.Int64Dtype | pd.Int32Dtype):
            item = item.to_numpy(float, na_value=np.nan)
        if hasattr(item, "shape"):
            array = np.asarray(item)
            self.arrays[name] = (
                np.where(pd.isna(array), "", array).astype(str) if array.dtype == object else array
            )

    @property
    def holds_tables(self) -> bool:
        """Whether it has data frames, and no array of matrices."""
        return bool(self.frames) and all(array.ndim < 3 for array in self.arrays.values())

    def tables(self) -> list[str]:
        """The names of the data frames."""
        return self.titles

    def sheet(self, title: str, log: Log, has_header: bool | None = None) -> Sheet:
        """One data frame, with its row names if they are more than its rows' numbers."""
        frame = self.frames[title]
        if len(self.frames) > 1:
            log.note(f"Read the data frame {title!r}.")
        is_named = not all(str(name).isdigit() for name in frame.index[:100])
        return from_frame(frame.rename_axis("rownames" if is_named else None), log)
