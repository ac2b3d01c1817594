"""Small helpers that every layer shares."""

import importlib
import os
import stat
import uuid
from collections.abc import Mapping
from contextlib import suppress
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


def is_key(value: object) -> bool:
    """Whether ``value`` is a typed JAX key, or an array of them."""
    import jax  # here, so that the command line can answer without loading JAX

    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside ``path`` and then rename, so that a failure leaves an older file whole.

    An older file keeps its permissions, and a symbolic link is followed. A pipe, a device or an
    open descriptor cannot be replaced, so it is written directly.
    """
    try:
        try:
            old = os.stat(path)
        except FileNotFoundError:
            old = None
        is_descriptor = os.path.abspath(path).startswith(("/dev/std", "/dev/fd/", "/proc/"))
        if old and (is_descriptor or not stat.S_ISREG(old.st_mode)):
            with open(path, "ab") as stream:
                stream.write(content)
        else:
            _replace(Path(os.path.realpath(path)), content, old)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from error


def _replace(target: Path, content: bytes, old: os.stat_result | None) -> None:
    draft = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex}.tmp")
    mode = 0o600 if old else 0o666  # a private file's content is never readable by others
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if old:
            for owner in ((-1, old.st_gid), (old.st_uid, -1)):
                with suppress(OSError, AttributeError):  # not ours to give away, or Windows
                    os.chown(draft, *owner)
            with suppress(OSError):  # a file system without modes
                draft.chmod(stat.S_IMODE(old.st_mode))
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
