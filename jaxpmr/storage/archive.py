"""The zip file: a JSON header, and arrays that are read on request and within a limit."""

import io
import json
import math
import os
import pathlib
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from jaxpmr._internal.files import write_atomically

FORMAT_VERSION = 3
_HEADER = "model.json"
# A part may inflate to its own allowance, or to a multiple of the file's size if that is more.
_HEADER_BYTES, _ARRAY_BYTES, _INFLATION = 16 << 20, 256 << 20, 100


class Refusal(ValueError):
    """The file may be whole, but it cannot be loaded as asked."""


def _limits(file_size: int) -> tuple[int, int]:
    return max(_HEADER_BYTES, _INFLATION * file_size), max(_ARRAY_BYTES, _INFLATION * file_size)


def write(
    path: str | os.PathLike[str], entries: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write an archive: compressed, unless it would then inflate past the limits of a reader."""
    header = json.dumps({"format": "jaxpmr", "version": FORMAT_VERSION, **entries}, indent=1)
    for compression in (zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED):
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", compression) as archive:
            archive.writestr(_HEADER, header)
            for name, array in arrays.items():
                with archive.open(name, "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)
        header_size, *sizes = (info.file_size for info in archive.infolist())
        header_limit, array_limit = _limits(buffer.tell())
        if header_size <= header_limit and sum(sizes) <= array_limit:
            break
    write_atomically(path, buffer.getvalue())


class Archive:
    """An archive whose header has been read."""

    def __init__(self, path: str, content: bytes, max_bytes: int | None) -> None:
        self._path, self._zip = path, zipfile.ZipFile(io.BytesIO(content))
        header_limit, self._limit = _limits(len(content)) if max_bytes is None else [max_bytes] * 2
        self._spent = 0
        size = self._zip.getinfo(_HEADER).file_size
        with self._member(_HEADER, size, header_limit) as member:
            self.header: dict[str, Any] = json.loads(member.read(size))

    def _member(self, name: str, total: int, limit: int) -> IO[bytes]:
        if total > limit:
            raise Refusal(
                f"{self._path} inflates to {total:,} bytes or more, past the limit of {limit:,}. "
                "If you trust it, pass a larger max_bytes."
            )
        if self._zip.getinfo(name).compress_type not in (zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED):
            raise ValueError(f"{name} has a compression that zipfile inflates without a bound")
        return self._zip.open(name)

    def array(self, name: str) -> np.ndarray:
        """One member. Its size is checked before any memory is set aside for it."""
        size = self._zip.getinfo(name).file_size
        self._spent += size
        with self._member(name, self._spent, self._limit) as member:
            is_short = npy.read_magic(member) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
            shape, _, dtype = read_header(member)
            if member.tell() + math.prod(shape) * dtype.itemsize != size:
                raise ValueError(f"{name} is not of the size that its shape {shape} needs")
            member.seek(0)
            return npy.read_array(member, allow_pickle=False)


def opened(path: str | os.PathLike[str], max_bytes: int | None) -> Archive:
    """The archive at ``path``, or an error that says why it is none that we can read."""
    content = pathlib.Path(path).read_bytes()
    try:
        archive = Archive(str(path), content, max_bytes)
        version = archive.header["version"]
        if archive.header["format"] != "jaxpmr" or version < 1:
            raise KeyError("format")
    except Refusal:
        raise
    except Exception as error:  # zipfile, zlib and json each have their own errors
        raise ValueError(f"{path} is damaged, or is not a jaxpmr model file.") from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the "
            f"{FORMAT_VERSION} that this jaxpmr reads. Upgrade jaxpmr."
        )
    return archive
