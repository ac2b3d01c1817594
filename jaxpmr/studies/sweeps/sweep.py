"""Run a function over a named grid, in bounded memory, on all cores, devices or machines."""

import math
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpmr._internal.basics import check_choice
from jaxpmr._internal.parallel import in_threads, progress_bar, worker_count
from jaxpmr.preprocessing.options import check_count
from jaxpmr.results.cautions import warn_once, warn_unused
from jaxpmr.studies.sweeps.checkpoint import Checkpoint
from jaxpmr.studies.sweeps.executors import on_executor
from jaxpmr.studies.sweeps.finished import Finished
from jaxpmr.studies.sweeps.grid import Grid, is_axis
from jaxpmr.studies.sweeps.results import Sweep
from jaxpmr.studies.sweeps.runner import Emit, Runner
from jaxpmr.studies.sweeps.store import Store

STRATEGIES = ("auto", "threads", "vmap", "python")
_BATCH = 64  # cells, unless chunk_size says otherwise
_CHUNKS = 1000  # for an executor, and the most cells in one


def sweep(
    function: Callable[..., Any],
    /,
    *,
    strategy: str = "auto",
    chunk_size: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    **grid: Any,
) -> Sweep:
    """Call ``function`` at every combination of the keywords' values.

    A cell that fails is flagged, with one warning for the sweep, and the rest finish. Ctrl-C waits
    for the cells that are running, and returns all that have finished. A second Ctrl-C does not wait.

    >>> sweep(lambda a, b: a * b, a=[1, 2, 3], b=[10, 20]).values.tolist()
    [[10, 20], [20, 40], [30, 60]]

    Args:
        function: Takes the grid's names as keywords, and returns a pytree of fixed shapes.
        strategy: By default each cell runs as it is written, from a thread for each core or device;
            ``"python"`` is the same. ``"threads"`` compiles the whole cell first, under the rules
            of ``jax.jit``. ``"vmap"`` also batches chunks of cells, which suits accelerators.
        chunk_size: Cells in one batch for ``"vmap"``, where it bounds the memory in use, and in one
            task for an executor.
        workers: The number of threads.
        progress: Show a progress bar. By default one is shown in a terminal and in Jupyter.
        checkpoint: A folder that keeps the finished cells, by their arguments. A later call with
            the same function runs only the cells that are missing, so the grid can grow.
        executor: A ``concurrent.futures`` executor or a Dask client, to run the cells on.
        **grid: For each axis, its values: numbers, arrays, keys, names, families, anything.
            ``version``, if it is one number or text, is no axis: it is part of what a checkpoint
            knows the function by. Change it when a library that the function uses does.
    """
    check_choice("strategy", strategy, STRATEGIES)
    chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)
    workers = None if workers is None else check_count("workers", workers)
    _check_places(checkpoint, executor, workers)
    version = None if is_axis(grid.get("version")) else grid.pop("version", None)
    if version is not None and checkpoint is None:
        warn_unused("version", "it is for checkpoint=; for an axis, pass a list")
    cells = Grid(grid)
    _check_axes(cells, strategy)
    store = Store(cells.size)
    folder = None if checkpoint is None else Checkpoint(checkpoint, function, version, cells, store)
    todo, interrupted = np.flatnonzero(~store.done), False
    if store.structure is None and not len(todo):  # the checkpoint could not hold its class
        todo = np.zeros(1, int)
    runner = Runner(function, strategy, cells.unsigned(), cells.of_jax)
    try:
        with _receiving(store, folder, progress) as emit:
            if len(todo) and executor is None:
                _run_here(runner, cells, todo, chunk_size, workers, list(grid.values()), emit)
            elif len(todo):
                _run_on(executor, runner, cells, todo, chunk_size, emit)
    except KeyboardInterrupt:
        if store.structure is None or not store.done.any():
            raise
        interrupted = not store.done.all()
    return replace(_result(store, cells, interrupted), reused=folder.reused if folder else 0)


def _check_axes(grid: Grid, strategy: str) -> None:
    remedy = "Use smaller seeds, an axis of keys from jax.random.split, or jax.enable_x64."
    if strategy in ("threads", "vmap"):
        for name, value in grid.too_wide().items():
            raise ValueError(
                f"{name} holds {value}, which JAX would not keep apart from other values. {remedy}"
            )
    for name in grid.merged_seeds():
        warnings.warn(
            f"{name} holds numbers that jax.random.key would not keep apart. {remedy}", stacklevel=3
        )
    if strategy == "vmap" and (names := grid.of_objects()):
        raise TypeError(
            f'strategy="vmap" needs numbers, arrays or keys, and {names[0]} holds none.'
        )


def _check_places(checkpoint: Any, executor: Any, workers: int | None) -> None:
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise TypeError(f"checkpoint must be a folder's path, not {type(checkpoint).__name__}.")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            "executor must be a concurrent.futures executor or a Dask client, not "
            f"{type(executor).__name__}."
        )
    if executor is not None and workers is not None:
        warn_unused("workers", "the executor has its own")


def _split(numbers: np.ndarray, length: int) -> list[np.ndarray]:
    return [numbers[first : first + length] for first in range(0, len(numbers), length)]


def _run_here(
    runner: Runner,
    grid: Grid,
    todo: np.ndarray,
    chunk_size: int | None,
    workers: int | None,
    data: Any,
    emit: Emit,
) -> None:
    share = math.ceil(len(todo) / worker_count(workers, data))
    batch = min(chunk_size, len(todo)) if chunk_size else min(share, _BATCH)
    if runner.strategy == "vmap":
        chunks = _split(todo, batch)
    else:  # long enough to hide the cost of a thread's turn, and short enough to end together
        chunks = [todo[:1], *_split(todo[1:], min(math.ceil(share / 64), 256))]

    def run(numbers: np.ndarray) -> None:
        runner.run(numbers, grid.take(numbers), batch, emit)

    for _ in in_threads(run, chunks, workers, data=data, keeps_late=True):
        pass


def _run_on(
    executor: Any, runner: Runner, grid: Grid, todo: np.ndarray, chunk_size: int | None, emit: Emit
) -> None:
    length = chunk_size or min(math.ceil(len(todo) / _CHUNKS), _CHUNKS)
    if runner.strategy == "vmap" and chunk_size is None:
        length = max(length, min(_BATCH, math.ceil(len(todo) / 16)))
    batch = min(chunk_size or _BATCH, length, len(todo))
    on_executor(executor, runner, grid, _split(todo, length), batch, emit)


@contextmanager
def _receiving(store: Store, folder: Checkpoint | None, progress: bool | None) -> Iterator[Emit]:
    """Yield a function that takes in results, from any thread, until the block ends."""
    lock, is_open = threading.Lock(), True

    def emit(cells: Finished) -> None:
        with lock:
            if not is_open:
                return
            if store.done[cells.numbers[0]]:  # it ran again, only to show its structure
                store.accepts(cells.structure)
                store.errors.update(cells.errors if cells.leaves is None else {})
                return
            if store.put(cells) and folder:
                folder.add(cells)
            advance(len(cells.numbers))

    with progress_bar(len(store.done), "sweep", progress) as advance:
        advance(int(store.done.sum()))
        try:
            yield emit
        finally:
            with lock:
                is_open = False
            if folder:
                folder.close()


def _result(store: Store, grid: Grid, interrupted: bool) -> Sweep:
    if store.structure is None:
        first = store.errors[min(store.errors)] if store.errors else "unlike its checkpoint"
        if store.done.any():
            raise RuntimeError(
                f"The checkpoint needs one cell to run, for its result's class: {first}"
            )
        raise RuntimeError(f"Every cell of the sweep failed. The first: {first}")
    result = store.result(grid, interrupted)
    if interrupted:
        warnings.warn(
            f"The sweep was interrupted after {store.done.sum()} of {grid.size} cells. They are "
            "kept, and the rest are marked in .failed.",
            stacklevel=3,
        )
    elif result.errors:
        index, reason = next(iter(result.errors.items()))
        count = f"{len(result.errors)} of {grid.size}"
        warnings.warn(f"{count} cells failed; see .errors. Cell {index}: {reason}", stacklevel=3)
    if named := result._named_cautions():
        warn_once([f"{len(named)} of {grid.size} cells have cautions; see .cautioned. {named[0]}"])
    return result
