"""A folder that keeps a sweep's finished cells.

``sweep-function.json`` says whose it is. Each run appends to a log of its own, which begins with that
run's grid. So a cell is known by its arguments, and any later grid that holds it can take it.
"""

import contextlib
import logging
import math
import os
import time
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from jaxpmr.storage import checkpoint_log, checkpoint_v1
from jaxpmr.storage.file_stamps import changed_since
from jaxpmr.storage.fingerprint import home_of
from jaxpmr.storage.nodes import Encoder
from jaxpmr.studies.sweeps.finished import Finished
from jaxpmr.studies.sweeps.grid import Grid, Keys
from jaxpmr.studies.sweeps.owner import FILE_NAME, Owner
from jaxpmr.studies.sweeps.store import Store

_SYNC_SECONDS = 5.0
_RECORD_BYTES = 32 << 20


class Checkpoint:
    """Fills a store from a folder, and then writes down what the store gains."""

    def __init__(
        self,
        folder: str | os.PathLike[str],
        function: Callable[..., Any],
        version: Any,
        grid: Grid,
        store: Store,
    ) -> None:
        self.folder, self._store = Path(folder).expanduser(), store
        self._logs: list[Path] = []  # those of this very grid
        self._log: IO[bytes] | None = None
        self._pattern: Any = None  # the structure that the open log begins with
        self._may_merge = True
        self._synced, self._records, self._is_broken = -math.inf, 0, False
        self.folder.mkdir(parents=True, exist_ok=True)
        headers = {
            file: next(checkpoint_log.records(file), None)
            for file in self.folder.glob("cells-*.log")
        }
        writers = {file: header.get("writer") for file, header in headers.items() if header}
        self._owner = owner = Owner(self.folder, function, version, {*writers.values()})
        self._keys, self._stamps = grid.keys(owner.unseen, home_of(function), owner.nearby_files)
        for file in sorted(file for file in writers if writers[file] in owner.accepted):
            self._replay(file, grid, owner.doubts)
        self.reused, unseen = int(store.done.sum()), owner.unseen * (version is None)
        if self.reused and (doubts := list(dict.fromkeys(owner.doubts + unseen))):
            warnings.warn(
                f"The checkpoint {self.folder} gives {self.reused:,} of the cells, but it cannot "
                f"be sure that nothing has changed: {'; '.join(doubts[:3])}. If anything has, use "
                f"another folder. If not, delete {FILE_NAME}"
                + ", and vouch for the function with version=" * bool(unseen)
                + ".",
                stacklevel=3,
            )
        elif self.reused:
            logging.getLogger("jaxpmr").warning(
                "Reusing %d of %d cells from the checkpoint %s.", self.reused, grid.size, folder
            )

    def _replay(self, file: Path, grid: Grid, doubts: list[str]) -> None:
        store, records = self._store, checkpoint_log.records(file)
        if (header := next(records, None)) is None:
            return
        if "keys" not in header:
            keys = checkpoint_v1.keys_in(self.folder, grid.axes, self._keys, doubts)
            self._may_merge = False  # that would lose what format 1 knows its cells by
            header = header | {"keys": keys, "signature": None}
            records = map(checkpoint_v1.cells, records)
        stale = {key for key, stamps in header.get("files", {}).items() if changed_since(stamps)}
        if list(header["keys"].items()) == list(self._keys.items()):
            self._logs.append(file)
        renumbered = _renumbering(header["keys"], self._keys, stale)
        for numbers, leaves, errors, said in records:
            self._records += 1
            if numbers.max() >= math.prod(map(len, header["keys"].values())):
                raise ValueError(f"The checkpoint {self.folder} belongs to a larger grid.")
            if not (kept := (new := renumbered(numbers)) >= 0).any():
                continue
            store.signature = store.signature or header["signature"]
            stacks = header["pattern"] and store.accepts(jax.tree.structure(header["pattern"][0]))
            if not stacks and header["signature"] not in (None, store.signature):
                return
            places = dict(zip(numbers[kept].tolist(), new[kept].tolist(), strict=True))
            notes = ({places[n]: x for n, x in d.items() if n in places} for d in (errors, said))
            store.put(Finished(new[kept], None, [leaf[kept] for leaf in leaves], *notes))

    def add(self, cells: Finished) -> None:
        """Write down cells that the store has taken in."""
        if self._is_broken:
            return
        try:
            if self._log and self._pattern is not self._store.structure:  # it has gained a basis
                with self._log:
                    os.fsync(self._log.fileno())
            if self._log is None or self._log.closed:
                self._log = self._begin()
            if is_due := time.monotonic() > self._synced + _SYNC_SECONDS:
                self._owner.note_written_files()  # now, since a kill leaves no later chance
            _append(self._log, cells)
            self._records += 1
            if is_due:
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
        structure = self._pattern = self._store.structure
        try:
            pattern: Any = (structure.unflatten([0] * structure.num_leaves),)
            Encoder(exact=True).node(pattern, "")
        except TypeError:  # it holds a class of the user's, which only running a cell can give
            pattern = None
        self._logs.append(self.folder / f"cells-{uuid.uuid4().hex}.log")
        file = self._logs[-1].open("xb")
        header = {"signature": self._store.signature, "pattern": pattern, "keys": self._keys}
        checkpoint_log.write(
            file, header | {"writer": self._owner.signature, "files": self._stamps}
        )
        return file

    def close(self) -> None:
        """Note what the function has become by running, and merge this grid's logs into one."""
        with contextlib.suppress(OSError):  # the cells in memory are worth more
            self._owner.note_own_changes()
        if self._log is None or self._log.closed:
            return
        store, needless = self._store, list(self._logs)
        cell_bytes = 8 + sum(leaf[:1].nbytes for leaf in store.leaves or ())
        numbers = np.flatnonzero(store.done)
        pieces = min(math.ceil(len(numbers) * cell_bytes / _RECORD_BYTES), len(numbers))
        try:
            with self._log:
                os.fsync(self._log.fileno())
            if self._is_broken or not self._may_merge or self._records <= 2 * pieces:
                return
            with self._begin() as merged:
                for piece in np.array_split(numbers, pieces):
                    _append(merged, store.part(piece))
                os.fsync(merged.fileno())
        except OSError:  # the old logs are still whole, and the merged one is not
            needless = self._logs[len(needless) :]
        for file in needless:
            file.unlink(missing_ok=True)


def _append(file: IO[bytes], cells: Finished) -> None:
    checkpoint_log.write(file, (cells.numbers, tuple(cells.leaves or ()), cells.errors, cells.said))


def _renumbering(old: Keys, new: Keys, stale: set[str]) -> Callable[[np.ndarray], np.ndarray]:
    """From the numbers of cells on one grid to those on another.

    A cell gets -1 if it is not on the new grid, or if the key of one of its arguments is ``stale``.
    """
    if old.keys() != new.keys():
        return lambda numbers: np.full(len(numbers), -1)
    moves = {}
    for name, keys in new.items():
        places = {key: place for place, key in enumerate(keys) if key not in stale}
        moves[name] = np.array([places.get(key, -1) for key in old[name]])

    def renumbered(numbers: np.ndarray) -> np.ndarray:
        before = dict(zip(old, np.unravel_index(numbers, [*map(len, old.values())]), strict=True))
        after = np.array([moves[name][before[name]] for name in new])
        found = np.ravel_multi_index(tuple(after), [*map(len, new.values())], mode="clip")
        return np.where((after >= 0).all(0), found, -1)

    return renumbered
