"""Checkpoints of format 1, which knew one grid, by a hash of each whole axis in ``sweep-grid.json``."""

import hashlib
import json
from dataclasses import is_dataclass
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import jax
import numpy as np

from jaxpmr._internal.basics import is_key
from jaxpmr._internal.files import write_atomically
from jaxpmr.results.remarks import from_stored
from jaxpmr.storage.checkpoint_log import read_json
from jaxpmr.storage.fingerprint import held_by

_ORDER = "the order of the axes"
_REMARK_BYTES = 8192
_PARTS = ("jaxpmr.families", "jaxpmr.penalties")
_LATER_FIELDS = ("on", "df")  # of a penalty, which this format did not know


def changes(known: dict[str, Any], function: Any, now: dict[str, str]) -> list[str]:
    """What is sure to differ from the function that wrote ``known``: code, data or settings."""
    parts = held_by(function) if isinstance(function, FunctionType) else {}
    found = {name: _digest_or_none(part) for name, part in parts.items()}
    found |= {name: setting for name, setting in now.items() if name.startswith("jax_")}
    return [name for name, text in found.items() if text and (known.get(name) or text) != text]


def keys_in(
    folder: Path, axes: dict[str, Any], keys: dict[str, list[str]], doubts: list[str]
) -> dict[str, list[str]]:
    """The keys of the old cells' grid. They are learnt from a sweep that is seen to have that grid."""
    if (learnt := folder / "sweep-keys.json").exists():
        return read_json(learnt)
    known = read_json(folder / "sweep-grid.json")
    found = {name: _digest_or_none(values) for name, values in axes.items()}
    changed = [name for name, text in found.items() if text and text != known.get(name)]
    if changed := changed + [_ORDER] * (known[_ORDER] != list(found)):
        raise ValueError(
            f"The checkpoint {folder} belongs to another grid: there is a change in "
            f"{', '.join(changed)}. An earlier jaxpmr wrote it, so run the same grid once; after "
            "that it can grow."
        )
    if unread := [name for name, text in found.items() if not text]:
        doubts.insert(0, f"its cells are misplaced unless the axis {unread[0]} is just as it was")
    else:
        write_atomically(learnt, json.dumps(keys).encode())
    return keys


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


def _digest_or_none(value: Any) -> str | None:
    try:
        return _digest(value)
    except (LookupError, RecursionError):
        return None


def _digest(value: Any) -> str:
    """Format 1's hash of code, data, families and penalties. Anything else raises ``LookupError``."""
    kind = type(value).__name__
    content: Any
    if isinstance(value, str | bytes | int | float | complex | range | None):
        return repr(value)
    if isinstance(value, jax.Array | np.ndarray) and value.dtype != object:
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        hashed = hashlib.sha256(array.tobytes()).hexdigest()
        kind, content = "array", (array.shape, array.dtype.str, hashed, [[], []])
    elif isinstance(value, list | tuple):
        content = [*map(_digest, value)]
    elif isinstance(value, dict):
        content = [*map(_digest, value)], [*map(_digest, value.values())]
    elif isinstance(value, CodeType):
        content = value.co_code, value.co_names, [*map(_digest, value.co_consts)]
    elif not getattr(value, "__module__", "").startswith(_PARTS):
        raise LookupError(kind)
    elif isinstance(value, FunctionType) and not value.__closure__:
        content = {"code": _hashed(value.__qualname__, _digest({}))}
    elif is_dataclass(value):
        defaults = [
            v
            for k, v in vars(type(value)).items()
            if k[0] != "_" and k not in _LATER_FIELDS and isinstance(v, str | int | float | tuple)
        ]
        of_class = _hashed("type", (kind, [*map(_digest, defaults)]))
        own = {k: v for k, v in vars(value).items() if k not in _LATER_FIELDS}
        content = [of_class, _hashed("tuple", [of_class]), _digest(own)]
    else:
        raise LookupError(kind)
    return _hashed(kind, content)


def _hashed(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]
