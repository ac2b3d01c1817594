"""Small helpers that every layer shares."""

import importlib
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import TypeVar

T = TypeVar("T")

#: Dataclass field metadata for what is part of a pytree's structure and not a leaf.
STATIC = {"static": True}


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module.split('.')[0]} is needed here. Install jaxpmr with its '{extra}' extra: "
            f'pip install ".[{extra}]" in the checkout.'
        ) from error


def lookup(kind: str, name: object, table: Mapping[str, T]) -> T:
    """Return ``table[name]``, or list the names that exist."""
    if not isinstance(name, str) or name not in table:
        raise ValueError(f"Unknown {kind} {name!r}. Choose from: {', '.join(table)}.")
    return table[name]


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside ``path`` and then rename, so that a failure leaves an older file whole."""
    target = Path(path)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(target)) from error
    finally:
        draft.unlink(missing_ok=True)
