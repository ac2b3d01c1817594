"""The cores and the memory that this process may use, within its control groups' quotas."""

import contextlib
import ctypes
import math
import os
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _words(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except (OSError, ValueError):
        return []


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's groups and of their ancestors, whose quotas bind it too.

    joblib and Dask look at one folder, which misses the limits that SLURM and systemd set.
    """
    places = [(_GROUPS, ""), (_GROUPS / controller, "")]  # all that a container may see
    for line in _words(_MEMBERSHIP):
        controllers, _, group = line.partition(":")[2].partition(":")
        if controller in controllers.split(",") or not controllers:  # version 1, or version 2
            places.append((_GROUPS / controllers, group))
    for mount, group in places:
        below = Path(group.lstrip("/"))
        yield from (mount / part for part in (below, *below.parents))


def _limit(words: list[str]) -> float:
    """The first of the words, where it is a number. "max" and -1 stand for no limit."""
    return int(words[0]) if words and words[0].isdigit() and int(words[0]) else math.inf


def core_count() -> int:
    """The cores that this process may use. A fraction of a core counts as one."""
    try:
        from joblib import cpu_count  # also knows Windows's limits, and LOKY_MAX_CPU_COUNT

        count = cpu_count()
    except ImportError:
        has_affinity = hasattr(os, "sched_getaffinity")
        count = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    for group in _groups("cpu"):
        words = _words(group / "cpu.max") or [
            *_words(group / "cpu.cfs_quota_us"),
            *_words(group / "cpu.cfs_period_us"),
        ]
        quota, period = _limit(words), _limit(words[1:])
        if math.isfinite(quota + period):
            count = min(count, math.ceil(quota / period))
    return count


def host_memory() -> float:
    """Bytes of memory that this process may use; infinite if it cannot be told."""
    total = math.inf
    with contextlib.suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    names = ("memory.max", "memory.limit_in_bytes")
    total = min(total, _after("space", "self/limits"))  # as by ulimit -v
    return min(total, *(_limit(_words(g / name)) for g in _groups("memory") for name in names))


def _after(label: str, file: str) -> float:
    """The number that follows a word in one of Linux's reports; infinite if there is none."""
    words = _words(Path("/proc", file))
    return _limit(words[words.index(label) + 1 :] if label in words else [])


def free_memory() -> float:
    """Bytes that this process can still take; infinite if that cannot be told."""
    resident, mapped = (1024 * _after(label, "self/status") for label in ("VmRSS:", "VmSize:"))
    if math.isinf(resident + mapped):
        return host_memory()
    available, addresses = 1024 * _after("MemAvailable:", "meminfo"), _after("space", "self/limits")
    return max(min(available, host_memory() - resident, addresses - mapped), 0)


def share_of_maps_in_use() -> float:
    """The share of Linux's limit on memory maps that this process uses; 0 on other systems.

    Each compiled kernel takes three maps.
    """
    with contextlib.suppress(OSError):
        count = Path("/proc/self/maps").read_bytes().count(b"\n")
        return count / _limit(_words(Path("/proc/sys/vm/max_map_count")))
    return 0.0


def give_back_memory() -> None:
    """Return what is free to the system. glibc keeps what the compiler's threads once used."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # other systems lack the call
        ctypes.CDLL(None).malloc_trim(0)
