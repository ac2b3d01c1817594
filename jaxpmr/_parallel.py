"""Run independent jobs on all cores and devices, with a progress bar."""

import importlib.util
import itertools
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax

from jaxpmr._support import require

T = TypeVar("T")


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def progress_bar(total: int, label: str, progress: bool | None) -> Iterator[Callable[[int], Any]]:
    """Yield a function that advances a bar. ``None`` shows one where someone is there to see it."""
    if progress is None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        progress = watched and importlib.util.find_spec("tqdm") is not None
    if not progress:
        yield lambda _: None
        return
    widgets = "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets") is not None
    tqdm = require("tqdm.auto" if widgets else "tqdm", "progress").tqdm
    with tqdm(total=total, desc=label, leave=False) as bar:
        yield bar.update


def in_threads(
    function: Callable[[Any], T], jobs: Sequence[Any], workers: int | None = None
) -> Iterator[T]:
    """Yield ``function(job)`` in order, with few jobs in flight and the devices taken in turn.

    Compiled JAX code releases the GIL, so threads scale. The first job runs alone, so that its
    compilation is not repeated by every thread.
    """
    devices, x64 = jax.local_devices(), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    workers = workers or max(core_count(), len(devices))

    def work(number: int) -> T:
        device = devices[number % len(devices)] if len(devices) > 1 else None
        with jax.enable_x64(x64), jax.default_device(device):  # both are local to a thread
            return function(jobs[number])

    numbers = iter(range(len(jobs)))
    yield from map(work, itertools.islice(numbers, 1 if workers > 1 else None))
    pool = ThreadPoolExecutor(workers)
    try:
        running: deque[Future[T]] = deque()
        for number in numbers:
            running.append(pool.submit(work, number))
            if len(running) > 4 * workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
