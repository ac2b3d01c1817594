"""A folder that keeps a sweep's finished cells.

``sweep-function.json`` says whose it is. Each run appends to a log of its own, which begins with that
run's grid. So a cell is known by its arguments, and any later grid that holds it can take it.
"""

import json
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

from jaxpmr.storage.nodes import Encoder
from jaxpmr.support.files import write_atomically
from jaxpmr.support.version import __version__
from jaxpmr.sweeping import first_format, log
from jaxpmr.sweeping.fingerprint import fingerprint
from jaxpmr.sweeping.finished import Finished
from jaxpmr.sweeping.grid import Grid
from jaxpmr.sweeping.store import Store

_FORMAT = 2
_SYNC_SECONDS = 5.0
_RECORD_BYTES = 32 << 20

Keys = dict[str, list[str]]  #: a grid, as :meth:`Grid.keys` gives it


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
        self.folder, self._function, self._store = Path(folder).expanduser(), function, store
        self._owner_file = self.folder / "sweep-function.json"
        self._logs: list[Path] = []  # those of this very grid
        self._log: IO[bytes] | None = None
        self._synced, self._records, self._is_broken = -math.inf, 0, False
        self.folder.mkdir(parents=True, exist_ok=True)
        files, (parts, unseen) = sorted(self.folder.glob("cells-*.log")), fingerprint(function)
        self._keys, unchecked = grid.keys(unseen), list[str]()
        self._owner: dict[str, Any] = {"format": _FORMAT, "jaxpmr": __version__}
        self._owner |= {"version": repr(version), "states": [parts]}
        if files and self._owner_file.exists():  # a folder without cells is anyone's
            self._claim(parts, unchecked)
        for file in files:
            self._replay(file, grid, unchecked)
        self._write_owner()
        if store.done.any() and (doubts := unchecked + unseen * (version is None)):
            warnings.warn(
                f"{store.done.sum():,} cells come from the checkpoint {self.folder}, but it cannot be "
                f"sure that nothing has changed: {'; '.join(list(dict.fromkeys(doubts))[:3])}. If "
                "anything has, use another folder. A sweep that is given version= vouches for its "
                "function itself.",
                stacklevel=3,
            )

    def _claim(self, parts: dict[str, str], unchecked: list[str]) -> None:
        """Refuse the cells of another function."""
        known = first_format.read(self._owner_file)
        if "states" not in known:
            changed = first_format.changes(known, self._function, parts)
            unchecked.append("an earlier jaxpmr wrote it, whose hash covers other things")
        elif known["format"] > _FORMAT:
            raise ValueError(f"A newer jaxpmr wrote the checkpoint {self.folder}. Upgrade jaxpmr.")
        else:
            each = [
                [k for k in parts | old if parts.get(k) != old.get(k)] for old in known["states"]
            ]
            changed = min(each, key=len) + ["version"] * (
                known["version"] != self._owner["version"]
            )
            unchecked += [f"jaxpmr {known['jaxpmr']} wrote it"] * (known["jaxpmr"] != __version__)
            self._owner["states"] = known["states"]
        if changed:
            raise ValueError(
                f"The checkpoint {self.folder} belongs to another function: there is a change in "
                f"{', '.join(changed[:5])}. Use another folder, or delete {self._owner_file.name} "
                "if no result can differ."
            )

    def _write_owner(self) -> None:
        write_atomically(self._owner_file, json.dumps(self._owner, indent=1).encode())

    def _replay(self, file: Path, grid: Grid, unchecked: list[str]) -> None:
        store, records = self._store, log.records(file)
        if (header := next(records, None)) is None:
            return
        if "keys" not in header:
            keys = first_format.keys_in(self.folder, grid, self._keys, unchecked)
            header, records = (
                header | {"keys": keys, "signature": None},
                map(first_format.cells, records),
            )
        if list(header["keys"].items()) == list(self._keys.items()):
            self._logs.append(file)
        renumbered = _renumbering(header["keys"], self._keys)
        for numbers, leaves, errors, said in records:
            self._records += 1
            if not (kept := (new := renumbered(numbers)) >= 0).any():
                continue
            store.signature = store.signature or header["signature"]
            if header["signature"] not in (None, store.signature):
                return
            if header["pattern"] and store.structure is None:
                store.accepts(jax.tree.structure(header["pattern"][0]))
            places = dict(zip(numbers[kept].tolist(), new[kept].tolist(), strict=True))
            notes = ({places[n]: x for n, x in d.items() if n in places} for d in (errors, said))
            store.put(Finished(new[kept], None, [leaf[kept] for leaf in leaves], *notes))

    def add(self, cells: Finished) -> None:
        """Write down cells that the store has taken in."""
        if self._is_broken:
            return
        try:
            self._log = self._log or self._begin()
            _append(self._log, cells)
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
        file = self._logs[-1].open("xb")
        log.write(
            file, {"signature": self._store.signature, "pattern": pattern, "keys": self._keys}
        )
        return file

    def close(self) -> None:
        """Note what the function has become by running, and merge this grid's logs into one."""
        store, old = self._store, list(self._logs)
        try:
            if self._log is not None:
                with self._log:
                    os.fsync(self._log.fileno())
            # A function may count its calls. That is no edit, so the next sweep is to know it.
            if (parts := fingerprint(self._function).parts) not in self._owner["states"]:
                self._owner["states"].append(parts)
                self._write_owner()
            cell_bytes = 8 + sum(leaf[:1].nbytes for leaf in store.leaves or ())
            numbers = np.flatnonzero(store.done)
            pieces = min(math.ceil(len(numbers) * cell_bytes / _RECORD_BYTES), len(numbers))
            if self._log is None or self._is_broken or self._records <= 2 * pieces:
                return
            with self._begin() as file:
                for piece in np.array_split(numbers, pieces):
                    _append(file, store.part(piece))
                os.fsync(file.fileno())
        except OSError:  # the old logs are still whole
            old = self._logs[len(old) :]
        for needless in old:
            needless.unlink(missing_ok=True)


def _append(file: IO[bytes], cells: Finished) -> None:
    log.write(file, (cells.numbers, tuple(cells.leaves or ()), cells.errors, cells.said))


def _renumbering(old: Keys, new: Keys) -> Callable[[np.ndarray], np.ndarray]:
    """From the numbers of cells on one grid to those on another; -1 for a cell that is not on it."""
    if old.keys() != new.keys():
        return lambda numbers: np.full(len(numbers), -1)
    moves = {}
    for name, keys in new.items():
        places = {key: place for place, key in enumerate(keys)}
        moves[name] = np.array([places.get(key, -1) for key in old[name]])

    def renumbered(numbers: np.ndarray) -> np.ndarray:
        before = dict(zip(old, np.unravel_index(numbers, [*map(len, old.values())]), strict=True))
        after = np.array([moves[name][before[name]] for name in new])
        found = np.ravel_multi_index(tuple(after), [*map(len, new.values())], mode="clip")
        return np.where((after >= 0).all(0), found, -1)

    return renumbered
