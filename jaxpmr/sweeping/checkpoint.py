"""A folder that keeps a sweep's finished cells.

``sweep-grid.json`` and ``sweep-function.json`` say whose it is. Each run appends records to a log of its
own, so a kill can tear only a last record, which its checksum gives away. Nothing is pickled.
"""

import json
import math
import os
import struct
import time
import uuid
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from jaxpmr.storage.nodes import Decoder, Encoder
from jaxpmr.support.files import write_atomically
from jaxpmr.support.version import __version__
from jaxpmr.sweeping.blocks import Block
from jaxpmr.sweeping.grid import Grid
from jaxpmr.sweeping.reach import Reach
from jaxpmr.sweeping.store import Store

_FRAME = struct.Struct("<QQI")  # the lengths of a record's JSON and of its arrays, and their CRC
_SYNC_SECONDS = 5.0
_RECORD_BYTES = 32 << 20
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)


class Checkpoint:
    """Fills a store from a folder, and then writes down what the store gains."""

    def __init__(
        self, folder: str | os.PathLike[str], function: Callable[..., Any], grid: Grid, store: Store
    ) -> None:
        self.folder, self._store = Path(folder).expanduser(), store
        self._logs = sorted(self.folder.glob("cells-*.log"))
        self._claim(function, grid)
        self._log: IO[bytes] | None = None
        self._synced, self._records, self._is_broken = -math.inf, 0, False
        for log in self._logs:
            self._replay(log)

    def _claim(self, function: Callable[..., Any], grid: Grid) -> None:
        reach, settings = Reach(function, lasting=True), jax.config.values
        axes = {name: reach.digest(values) for name, values in grid.axes.items()}
        owners: dict[str, dict[str, Any]] = {
            "grid": axes | {"the order of the axes": list(axes)},
            "function": reach.parts
            | {name: str(settings[name]) for name in _SETTINGS}
            | {"jaxpmr": __version__},
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        if self._logs and not (self.folder / "sweep-grid.json").exists():
            raise ValueError(
                f"{self.folder} holds cells but no sweep-grid.json. Use another folder."
            )
        for kind, parts in owners.items():
            file = self.folder / f"sweep-{kind}.json"
            if not (self._logs and file.exists()):  # a folder without cells is anyone's
                write_atomically(file, json.dumps(parts, indent=1).encode())
            try:
                known = dict(json.loads(file.read_bytes()))
            except (ValueError, TypeError) as error:
                raise ValueError(f"{file} is damaged.") from error
            if changed := [name for name in parts | known if parts.get(name) != known.get(name)]:
                remedy = f", or delete {file.name} if no result can differ" * (kind == "function")
                raise ValueError(
                    f"The checkpoint {self.folder} belongs to another {kind}: there is a change in "
                    f"{', '.join(changed[:5])}. Use another folder{remedy}."
                )

    def _replay(self, log: Path) -> None:
        store = self._store
        for record in _records(log):
            self._records += 1
            if isinstance(record, dict):  # each log starts with the structure of its results
                store.signature = store.signature or record["signature"]
                if store.signature != record["signature"]:
                    return
                if record["pattern"]:
                    store.accepts(jax.tree.structure(record["pattern"][0]))
            else:
                numbers, leaves, errors = record
                store.put(Block(numbers, None, list(leaves), errors))

    def add(self, block: Block) -> None:
        """Write down cells that the store has taken in."""
        if self._is_broken:
            return
        try:
            self._log = self._log or self._begin()
            _append(self._log, block)
            self._records += 1
            if time.monotonic() > self._synced + _SYNC_SECONDS:
                os.fsync(self._log.fileno())
                self._synced = time.monotonic()
        except TypeError as error:
            raise TypeError(
                f"checkpoint= needs results of numbers, arrays and text: {error}"
            ) from error
        except OSError as error:  # the cells in memory are worth more than the checkpoint
            self._is_broken = True
            warnings.warn(f"No more cells can be written to {self.folder}: {error}.", stacklevel=2)

    def _begin(self) -> IO[bytes]:
        structure = self._store.structure
        try:
            pattern: Any = (structure.unflatten([0] * structure.num_leaves),)
            Encoder(exact=True).node(pattern, "")
        except TypeError:  # it holds a class of the user's, which only running a cell can give
            pattern = None
        self._logs.append(self.folder / f"cells-{uuid.uuid4().hex}.log")
        log = self._logs[-1].open("xb")
        _write(log, {"signature": self._store.signature, "pattern": pattern})
        return log

    def close(self) -> None:
        """Replace the logs by one of few records, which is quick to read."""
        if self._log is None:
            return
        store, old = self._store, list(self._logs)
        try:
            with self._log:
                os.fsync(self._log.fileno())
            cell_bytes = 8 + sum(leaf[:1].nbytes for leaf in store.leaves or ())
            numbers = np.flatnonzero(store.done)
            pieces = min(math.ceil(len(numbers) * cell_bytes / _RECORD_BYTES), len(numbers))
            if self._is_broken or self._records <= 2 * pieces:
                return
            with self._begin() as log:
                for piece in np.array_split(numbers, pieces):
                    _append(log, store.block(piece))
                os.fsync(log.fileno())
            for file in old:
                file.unlink(missing_ok=True)
        except OSError:  # the old logs are still whole
            for file in self._logs[len(old) :]:
                file.unlink(missing_ok=True)


def _append(log: IO[bytes], block: Block) -> None:
    _write(log, (block.numbers, tuple(block.leaves or ()), block.errors))


def _write(log: IO[bytes], record: Any) -> None:
    encoder = Encoder(exact=True)
    node = encoder.node(record, "the result")
    layout = [(name, array.dtype.str, array.shape) for name, array in encoder.arrays.items()]
    text = json.dumps([node, layout]).encode()
    data = b"".join(array.tobytes() for array in encoder.arrays.values())
    log.write(_FRAME.pack(len(text), len(data), zlib.crc32(data, zlib.crc32(text))) + text + data)
    log.flush()


def _records(file: Path) -> Iterator[Any]:
    """The records of a log, up to the first that is torn."""
    with file.open("rb") as log:
        size = os.fstat(log.fileno()).st_size
        while len(frame := log.read(_FRAME.size)) == _FRAME.size:
            text_size, data_size, checksum = _FRAME.unpack(frame)
            if not 0 < text_size <= size - log.tell() - data_size:
                return
            text, data = log.read(text_size), log.read(data_size)
            if zlib.crc32(data, zlib.crc32(text)) != checksum:
                return
            (node, layout), arrays, offset = json.loads(text), {}, 0
            for name, dtype, shape in layout:
                arrays[name] = np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape)
                offset += arrays[name].nbytes
            yield Decoder(arrays.__getitem__, None).value(node)
