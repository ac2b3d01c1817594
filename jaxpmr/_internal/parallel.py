"""Run independent jobs on all cores and devices, with a progress bar."""

import contextvars
import importlib.util
import logging
import queue
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, TypeVar

import jax

from jaxpmr._internal.basics import require
from jaxpmr._internal.jax_settings import Settings
from jaxpmr._internal.machine import core_count

T = TypeVar("T")

#: Set within a job that runs beside others: the event that tells it to stop.
_stop: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("stop", default=None)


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


def _default_devices() -> list[Any]:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def _committed(data: Any) -> list[Any]:
    arrays = [leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array)]
    return [a for a in arrays if not isinstance(a, jax.core.Tracer) and a.committed]


def devices_for(data: Any = None) -> list[Any]:
    """The devices that hold work on ``data``: those it is committed to, or else the default ones."""
    held = [sorted(a.sharding.addressable_devices, key=lambda d: d.id) for a in _committed(data)]
    return max(held, key=lambda ds: (len(ds), ds[0].platform != "cpu"), default=_default_devices())


def _is_spread(data: Any) -> bool:
    """Whether each job needs several devices at once."""
    has_mesh = jax.sharding.get_abstract_mesh().size > 1
    return has_mesh or any(len(array.sharding.device_set) > 1 for array in _committed(data))


def worker_count(workers: int | None = None, data: Any = None) -> int:
    """How many jobs :func:`in_threads` would run at once."""
    if _stop.get() is not None or _is_spread(data):
        return 1
    devices = devices_for(data)
    if devices[0].platform == "cpu":
        return workers or max(core_count(), len(devices))
    return min(workers or len(devices), len(devices))


@contextmanager
def beside_others(stop: threading.Event | None = None) -> Iterator[None]:
    """Mark a block as one of several that share the cores, so that it starts no threads itself."""
    token = _stop.set(stop or threading.Event())
    try:
        yield
    finally:
        _stop.reset(token)


def stop_if_interrupted() -> None:
    """End this job if its caller has gone. Ctrl-C reaches the main thread only, so long jobs ask."""
    if (stop := _stop.get()) is not None and stop.is_set():
        raise KeyboardInterrupt


def wait_for_running(jobs: Iterable[Future[Any]]) -> None:
    """After Ctrl-C: cancel the jobs that have not begun, and wait for the rest or another Ctrl-C."""
    if begun := [job for job in jobs if not (job.cancel() or job.done())]:
        logging.getLogger("jaxpmr").warning(
            "Waiting for the cells that are running. Press Ctrl-C again to abandon them."
        )
        with suppress(KeyboardInterrupt):
            futures.wait(begun)


def in_threads(
    function: Callable[[Any], T],
    jobs: Sequence[Any],
    workers: int | None = None,
    *,
    first_alone: bool = True,
    data: Any = None,
    keeps_late: bool = False,
) -> Iterator[T]:
    """Yield ``function(job)`` in order, with few jobs in flight and under the caller's JAX settings.

    Compiled JAX code releases the GIL, so threads scale. Within another call's job, the jobs run one
    after another. Ctrl-C returns at once, and jobs that have not begun never do.

    Args:
        function: Called with each job.
        jobs: The jobs.
        workers: The number of threads. By default one for each core; never more than one for each
            accelerator.
        first_alone: Run the first job alone, so that not every thread repeats its compilation.
        data: Arrays that the jobs work on. See :func:`devices_for`.
        keeps_late: The jobs hand on their own results, so Ctrl-C waits for those that are running.
    """
    devices, workers = devices_for(data), min(worker_count(workers, data), len(jobs))
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for place in range(max(workers, len(devices))):
        free.put(devices[place % len(devices)])
    # A default device is part of a compiled program's key, so none is set without need.
    stays = _is_spread(data) or devices == _default_devices()[:1]

    def placed(job: Any) -> T:
        stop_if_interrupted()
        device = free.get()
        try:
            with nullcontext() if stays else jax.default_device(device):
                return function(job)
        finally:
            free.put(device)

    if workers <= 1:
        yield from map(placed, jobs)
        return
    settings, stop = Settings.for_threads(), threading.Event()

    def work(job: Any) -> T:
        with settings.applied(), beside_others(stop):
            return placed(job)

    def oldest() -> T:
        result = running[0].result()  # it counts as running until then
        running.popleft()
        return result

    pool, wait = ThreadPoolExecutor(workers, "jaxpmr"), True
    running: deque[Future[T]] = deque()
    try:
        for number, job in enumerate(jobs):
            running.append(pool.submit(contextvars.copy_context().run, work, job))
            if len(running) > 4 * workers or (first_alone and number == 0):
                yield oldest()
        while running:
            yield oldest()
    except (KeyboardInterrupt, GeneratorExit):
        wait = False
        if keeps_late:
            stop.set()
            wait_for_running(running)
        raise
    finally:
        stop.set()
        pool.shutdown(wait, cancel_futures=True)


def with_progress(
    function: Callable[[Any], T], jobs: Sequence[Any], label: str, progress: bool | None
) -> list[T]:
    """All the results of :func:`in_threads`, with a bar that counts them."""
    results = []
    with progress_bar(len(jobs), label, progress) as advance:
        for result in in_threads(function, jobs):
            results.append(result)
            advance(1)
    return results
