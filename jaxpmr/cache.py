"""Keep compiled programs between processes, in a folder of bounded size."""

import atexit
import contextlib
import os
import tempfile
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxpmr._internal import lowered

__all__ = ["enable_cache"]

_SWITCH = "JAXPMR_CACHE"


def enable_cache(
    folder: str | os.PathLike[str] | None = None, *, max_bytes: int = 1 << 30
) -> Path | None:
    """Keep compiled programs on disk, so that later processes need not compile them again.

    This turns on JAX's persistent cache for the whole process. It changes nothing if you have set
    up that cache yourself or turned it off, if the environment has ``JAXPMR_CACHE=off``, or if the
    folder cannot be written. With the ``cache`` extra, jaxpmr's own programs are not traced again
    either.

    Args:
        folder: By default, ``jaxpmr`` in your cache folder. Whoever can write to it can run code
            as you.
        max_bytes: The programs that were used longest ago are deleted to keep within this, now and
            when the process ends.

    Returns:
        The folder in use, or ``None`` if there is none.
    """
    from platformdirs import user_cache_path

    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return None
    if settings["jax_compilation_cache_dir"]:
        return Path(settings["jax_compilation_cache_dir"])
    if os.environ.get(_SWITCH, "").strip().lower() in ("0", "off", "false", "no"):
        return None
    try:
        place = user_cache_path() / "jaxpmr" if folder is None else Path(folder)
        place = place.expanduser().absolute()
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=place).close()
    except (OSError, RuntimeError):  # the latter where there is no home folder
        return None
    trim_cache(place, max_bytes)
    atexit.register(trim_cache, place, max_bytes)
    jax.config.update("jax_compilation_cache_dir", str(place))
    threshold = "jax_persistent_cache_min_compile_time_secs"
    if settings[threshold] == 1 and threshold.upper() not in os.environ:  # JAX's own default
        jax.config.update(threshold, 0)
    compilation_cache.reset_cache()  # JAX looks for a cache once, and may have looked already
    lowered.keep_in(place)
    return place


def trim_cache(folder: Path, max_bytes: int) -> None:
    """Delete the entries that were used longest ago. JAX's own bound would miss the lowered programs."""
    entries = []
    for file in [*folder.glob("*-cache"), *folder.glob(f"*{lowered.SUFFIX}")]:
        with contextlib.suppress(OSError):  # another process may be trimming too
            facts = file.stat()
            entries.append((max(facts.st_atime, facts.st_mtime), facts.st_size, file))
    total = 0
    for _, size, file in sorted(entries, reverse=True):
        total += size
        if total > max_bytes:
            with contextlib.suppress(OSError):
                file.unlink()
