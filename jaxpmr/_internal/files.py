"""Writing a file so that it appears whole or not at all."""

import os
import stat
import uuid
from contextlib import suppress
from pathlib import Path


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether ``path`` is a pipe, a device or an open descriptor, which cannot be replaced."""
    is_descriptor = os.path.abspath(path).startswith(("/dev/std", "/dev/fd/", "/proc/"))
    return os.path.exists(path) and (is_descriptor or not os.path.isfile(path))


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside ``path`` and then rename, so that a failure leaves an older file whole.

    An older file keeps its permissions, and a symbolic link is followed. A stream is written directly.
    """
    try:
        if is_stream(path):
            with open(path, "ab") as stream:
                stream.write(content)
        else:
            target = Path(os.path.realpath(path))
            _replace(target, content, target.stat() if target.exists() else None)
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
