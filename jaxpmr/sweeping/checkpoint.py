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
from jaxpmr.sweeping.fingerprint import fingerprint, home_of
from jaxpmr.sweeping.finished import Finished
from jaxpmr.sweeping.grid import Grid
from jaxpmr.sweeping.store import Store

_FORMAT = 2
_SYNC_SECONDS = 5.0
_RECORD_BYTES = 32 << 20

Keys = dict[str, list[str]]  #: a grid, as :meth:`Grid.keys` gives it

#: What the function of each checkpoint has become by running in this process, as by counting its
#: calls. That is no edit. A new process starts from the function as it was written.
_became: dict[str, list[dict[str, str]]] = {}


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
        self._pattern: Any = None  # the structure that the open log begins with
        self._may_merge = True
        self._synced, self._records, self._is_broken = -math.inf, 0, False
        self.folder.mkdir(parents=True, exist_ok=True)
        files = sorted(self.folder.glob("cells-*.log"))
        self._parts, unseen = fingerprint(function)
        self._keys, doubts = grid.keys(unseen, home_of(function)), list[str]()
        owner: dict[str, Any] = {
            "format": _FORMAT,
            "jaxpmr": __version__,
            "parts": self._parts,
            "doubts": [],
        }
        owner["version"] = None if version is None else str(version)
        if files and self._owner_file.exists():  # a folder without cells is anyone's
            owner |= self._claimed(owner, doubts)
        for file in files:
            self._replay(file, grid, doubts)
        write_atomically(self._owner_file, json.dumps(owner, indent=1).encode())
        self._identity = json.dumps([str(self.folder.resolve()), owner["parts"]])
        if store.done.any() and (doubts := doubts + unseen * (version is None)):
            warnings.warn(
                f"The checkpoint {self.folder} gives {store.done.sum():,} of the cells, but it cannot "
                f"be sure that nothing has changed: {'; '.join(list(dict.fromkeys(doubts))[:3])}. If "
                f"anything has, use another folder. If not, delete {self._owner_file.name}"
                + ", and vouch for the function with version=" * (version is None and bool(unseen))
                + ".",
                stacklevel=3,
            )

    def _claimed(self, now: dict[str, Any], doubts: list[str]) -> dict[str, Any]:
        """What to keep of the folder's owner. The cells of another function are refused."""
        known, parts = log.read_json(self._owner_file), self._parts
        if known.get("format", 1) > _FORMAT:
            raise ValueError(f"A newer jaxpmr wrote the checkpoint {self.folder}. Upgrade jaxpmr.")
        if "format" not in known:
            changed = first_format.changes(known, self._function, parts)
            kept = {"doubts": ["an earlier jaxpmr wrote it, whose hash covers other things"]}
        else:
            kept, old = {name: known[name] for name in ("parts", "doubts")}, known["parts"]
            is_itself = parts in _became.get(json.dumps([str(self.folder.resolve()), old]), ())
            changed = [] if is_itself else [k for k in parts | old if parts.get(k) != old.get(k)]
            if known["jaxpmr"] != __version__:
                kept["doubts"].append(f"jaxpmr {known['jaxpmr']} wrote it")
            if known["version"] is None and now["version"] is not None:
                doubts.append("its cells were run without version=")
            elif known["version"] != now["version"]:
                changed.append("version")
        if changed:
            raise ValueError(
                f"The checkpoint {self.folder} belongs to another function: there is a change in "
                f"{', '.join(changed[:5])}. Use another folder, or delete {self._owner_file.name} "
                "if no result can differ."
            )
        doubts += kept["doubts"]
        return kept

    def _replay(self, file: Path, grid: Grid, doubts: list[str]) -> None:
        store, records = self._store, log.records(file)
        if (header := next(records, None)) is None:
            return
        if "keys" not in header:
            keys = first_format.keys_in(self.folder, grid, self._keys, doubts)
            self._may_merge = False  # that would lose what format 1 knows its cells by
            header = header | {"keys": keys, "signature": None}
            records = map(first_format.cells, records)
        if list(header["keys"].items()) == list(self._keys.items()):
            self._logs.append(file)
        renumbered = _renumbering(header["keys"], self._keys)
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
        structure = self._pattern = self._store.structure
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
        _became.setdefault(self._identity, []).append(fingerprint(self._function).parts)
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
