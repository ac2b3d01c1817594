"""Hand chunks of cells to a ``concurrent.futures`` executor or a Dask client, which schedules them."""

import functools
import itertools
import multiprocessing
import pickle
import queue
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from jaxpmr._internal.jax_settings import Settings
from jaxpmr._internal.parallel import beside_others, devices_for, wait_for_running
from jaxpmr.studies.sweeps.finished import Finished, raised
from jaxpmr.studies.sweeps.grid import Columns, Grid
from jaxpmr.studies.sweeps.runner import Emit, Runner

_IN_FLIGHT = 2048  # chunks that are submitted and not yet taken in


def _pickled(value: Any) -> bytes:
    try:
        from cloudpickle import dumps  # also takes lambdas, and what a notebook defines
    except ImportError:
        from pickle import dumps
    return dumps(value)


class _Job:
    """What all chunks share. A worker builds it once, and so compiles once."""

    def __init__(self, runner: Runner, settings: Settings, batch: int) -> None:
        self.runner, self.settings, self.batch = runner, settings, batch
        self.stop, self._accelerator = threading.Event(), threading.Lock()

    def run(self, numbers: np.ndarray, columns: Columns, emit: Emit) -> None:
        with self.settings.applied(), beside_others(self.stop):
            on_cpu = devices_for()[0].platform == "cpu"
            with nullcontext() if on_cpu else self._accelerator:
                self.runner.run(numbers, columns, self.batch, emit)


_unpacking = threading.Lock()


@functools.lru_cache(maxsize=2)
def _unpacked(parcel: bytes) -> _Job:
    return _Job(*pickle.loads(parcel)[1:])


def _run_in_worker(parcel: bytes, numbers: np.ndarray, columns: bytes) -> bytes:
    with _unpacking:
        job = _unpacked(parcel)
    results: list[Finished] = []
    try:
        with job.settings.applied():
            job.run(numbers, pickle.loads(columns), results.append)
    except KeyboardInterrupt:  # a terminal sends it to the workers too
        job.stop.set()
    return _pickled((results, job.stop.is_set()))


def _parcel(runner: Runner, batch: int) -> bytes:
    try:
        return _pickled((uuid.uuid4(), runner, Settings.for_processes(), batch))
    except Exception as error:
        raise TypeError(
            f"The function cannot be sent to a worker: {error}. A lambda or a local function needs "
            "cloudpickle, from the 'cluster' extra."
        ) from error


@contextmanager
def _without_fork(executor: Any) -> Iterator[Any]:
    """The executor; or, for a pool that forks, its like that spawns. JAX hangs in a forked process."""
    pool: Any = executor
    if (
        type(executor) is not futures.ProcessPoolExecutor
        or pool._mp_context.get_start_method() != "fork"
    ):
        yield executor
        return
    warnings.warn(
        "This ProcessPoolExecutor forks, which makes JAX hang, so a pool of spawned processes stands "
        'in for it. Give it mp_context=multiprocessing.get_context("spawn").',
        stacklevel=5,
    )
    context = multiprocessing.get_context("spawn")
    pool = futures.ProcessPoolExecutor(
        pool._max_workers, context, pool._initializer, pool._initargs
    )
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def on_executor(
    executor: Any, runner: Runner, grid: Grid, chunks: Sequence[np.ndarray], batch: int, emit: Emit
) -> None:
    """Run the chunks, and hand on their results as they arrive."""
    if isinstance(executor, futures.ThreadPoolExecutor):
        job = _Job(runner, Settings.for_threads(), batch)
        _gather(
            executor, lambda part: (job.run, part, grid.take(part), emit), chunks, emit, job.stop
        )
        return
    parcel: Any = _parcel(runner, batch)
    if hasattr(executor, "get_executor"):  # a Dask client
        # As a task, it goes to each worker once, and outlives any of them; scattered data would not.
        parcel = executor.submit(bytes, parcel, pure=False)
        executor = executor.get_executor(pure=False)

    def task(part: np.ndarray) -> tuple[Any, ...]:
        return _run_in_worker, parcel, part, _pickled(grid.take(part))

    with _without_fork(executor) as pool:
        _gather(pool, task, chunks, emit, threading.Event())


def _gather(
    executor: Any,
    task: Callable[[np.ndarray], Any],
    chunks: Sequence[np.ndarray],
    emit: Emit,
    stop: threading.Event,
) -> None:
    waiting, running = iter(chunks), dict[Any, np.ndarray]()
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def take_in(future: Any) -> bool:
        """Hand on a chunk's cells, and tell whether Ctrl-C cut it short."""
        numbers = running.pop(future)
        try:
            outcome = future.result()
            results, is_cut = pickle.loads(outcome) if outcome else ([], False)
        except Exception as error:  # the executor has given up on it
            if isinstance(executor, futures.ThreadPoolExecutor):
                raise  # from taking in a result, since a cell's own errors are caught
            results, is_cut = [raised(numbers, error)], False
        for cells in results:
            emit(cells)
        return is_cut

    try:
        while True:
            for numbers in itertools.islice(waiting, _IN_FLIGHT - len(running)):
                try:
                    future = executor.submit(*task(numbers))
                except futures.BrokenExecutor as error:
                    emit(raised(numbers, error))
                    continue
                running[future] = numbers
                future.add_done_callback(finished.put)
            if not running:
                return
            if take_in(finished.get()):
                raise KeyboardInterrupt
    except KeyboardInterrupt:
        stop.set()
        wait_for_running(running)
        raise
    finally:
        stop.set()
        for future in list(running):
            if not future.cancel() and future.done() and future.exception() is None:
                take_in(future)
