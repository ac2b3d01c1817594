"""The files that a function or its arguments name, each known by its size and its time."""

import contextlib
import os
import stat
from collections.abc import Collection, Iterator
from itertools import islice

Stamps = dict[str, list[int]]  #: for each path, the size in bytes and the time of the last change

_MOST_IN_A_FOLDER = 10_000


def stamps_of(paths: Collection[str]) -> Stamps:
    """The size and time of each of ``paths`` that is a regular file. Any text may be passed."""
    stamps = {}
    for path in paths:
        with contextlib.suppress(OSError, ValueError):
            if stat.S_ISREG((status := os.stat(path)).st_mode):
                stamps[path] = [status.st_size, status.st_mtime_ns]
    return stamps


def _entries(folder: str) -> Iterator[os.DirEntry[str]]:
    if folder.strip("./\\"):  # a lone dot or slash is mostly a separator
        with contextlib.suppress(OSError, ValueError), os.scandir(folder) as entries:
            yield from islice(entries, _MOST_IN_A_FOLDER)


def files_among(texts: Collection[str]) -> tuple[Stamps, Stamps]:
    """The files that ``texts`` name, whole or as a folder and a name; and those folders' other files."""
    entries = [entry for text in texts for entry in _entries(text)]
    named = stamps_of([*texts, *(entry.path for entry in entries if entry.name in texts)])
    return named, stamps_of([entry.path for entry in entries if entry.path not in named])


def changed_since(stamps: Stamps) -> list[str]:
    """The files that now have another size or time, or are gone."""
    now = stamps_of(stamps)
    return [path for path, stamp in stamps.items() if now.get(path) != stamp]
