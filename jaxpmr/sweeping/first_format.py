"""Checkpoints of format 1, which knew one grid, by a hash of each whole axis in ``sweep-grid.json``."""

import hashlib
import json
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import jax
import numpy as np

from jaxpmr.reporting.remarks import from_stored
from jaxpmr.support.basics import is_key
from jaxpmr.support.files import write_atomically
from jaxpmr.sweeping.fingerprint import parts_of
from jaxpmr.sweeping.grid import Grid

_ORDER = "the order of the axes"
_REMARK_BYTES = 8192


def read(file: Path) -> dict[str, Any]:
    """One of a checkpoint's JSON files."""
    try:
        return dict(json.loads(file.read_bytes()))
    except (ValueError, TypeError, FileNotFoundError) as error:
        raise ValueError(f"{file} is damaged or missing.") from error


def changes(known: dict[str, Any], function: Any, now: dict[str, str]) -> list[str]:
    """What is sure to differ from the function that wrote ``known``: code, plain data or settings."""
    parts = parts_of(function) if isinstance(function, FunctionType) else {}
    found = {name: _digest(part) for name, part in parts.items()}
    found |= {name: setting for name, setting in now.items() if name.startswith("jax_")}
    return [name for name, text in found.items() if text and (known.get(name) or text) != text]


def keys_in(
    folder: Path, grid: Grid, keys: dict[str, list[str]], unchecked: list[str]
) -> dict[str, list[str]]:
    """The keys of the old cells' grid. They are learnt from the first sweep over that same grid."""
    learnt = folder / "sweep-keys.json"
    if not learnt.exists():
        known = read(folder / "sweep-grid.json")
        found = {name: _digest(values) for name, values in grid.axes.items()}
        changed = [name for name, text in found.items() if text and text != known.get(name)]
        if changed := changed + [_ORDER] * (known[_ORDER] != list(found)):
            raise ValueError(
                f"The checkpoint {folder} belongs to another grid: there is a change in "
                f"{', '.join(changed)}. An earlier jaxpmr wrote it, so run the same grid once; after "
                "that it can grow."
            )
        unchecked += [
            f"the axis {name} is taken to be as it was" for name in found if not found[name]
        ]
        write_atomically(learnt, json.dumps(keys).encode())
    return read(learnt)


def cells(record: Any) -> tuple[Any, ...]:
    """A record as format 2 has it. Remarks were leaves of the results, and now stand apart."""
    numbers, given, errors = record
    leaves, said = list[np.ndarray](), dict[int, tuple[Any, ...]]()
    for leaf in given:
        if leaf.dtype != np.uint8 or leaf.shape[1:][-1:] != (_REMARK_BYTES,):
            leaves.append(leaf)
            continue
        for number, stored in zip(numbers.tolist(), leaf, strict=True):
            own = ((len(leaves) - 1, label, text) for label, text, _ in from_stored(stored))
            said[number] = (*said.get(number, ()), *own)
    return numbers, leaves, errors, said


def _digest(value: Any) -> str | None:
    """Format 1's hash of plain data and of code; ``None`` for anything else."""
    kind, content = type(value).__name__, list[Any]()
    if isinstance(value, str | bytes | int | float | complex | range | None):
        return repr(value)
    if isinstance(value, jax.Array | np.ndarray) and value.dtype != object:
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        hashed = hashlib.sha256(array.tobytes()).hexdigest()
        return _hashed("array", (array.shape, array.dtype.str, hashed, [[], []]))
    if isinstance(value, CodeType):
        content = [*map(_digest, value.co_consts)]
        return None if None in content else _hashed(kind, (value.co_code, value.co_names, content))
    if isinstance(value, list | tuple) and None not in (content := [*map(_digest, value)]):
        return _hashed(kind, content)
    return None


def _hashed(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]
