"""Run a function over a named grid, in bounded memory, on all cores or devices."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxpmr._parallel import core_count, in_threads, progress_bar
from jaxpmr._support import lookup
from jaxpmr.fitting.memory import check_memory
from jaxpmr.fitting.options import check_count
from jaxpmr.sweeping.results import Store, Sweep

_CHUNK_ON_ACCELERATORS = 64
Outcome = tuple[Any, str | None]  # a cell's value, or why it has none


def sweep(
    function: Callable[..., Any],
    /,
    *,
    strategy: str = "auto",
    chunk_size: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **grid: Any,
) -> Sweep:
    """Call ``function`` at every combination of the keywords' values.

    A cell that fails is flagged, with one warning for the sweep, and the rest finish.

    >>> sweep(lambda a, b: a * b, a=[1, 2, 3], b=[10, 20]).values.tolist()
    [[10, 20], [20, 40], [30, 60]]

    Args:
        function: Takes the grid's names as keywords, and returns a pytree of fixed shapes.
        strategy: ``"threads"`` compiles the function and calls it from a thread for each core or
            device. ``"vmap"`` batches chunks of cells, which suits accelerators. ``"python"`` calls
            it as it is, from threads, for host-side code such as :func:`select`. ``"auto"`` takes
            the last if the function cannot be traced, and otherwise goes by the hardware.
        chunk_size: Cells in one batch, for ``"vmap"``. It bounds the memory in use.
        workers: The number of threads.
        progress: Show a progress bar. By default one is shown in a terminal and in Jupyter.
        **grid: For each axis, its values: numbers, arrays, keys, names, families, anything.
    """
    lookup("strategy", strategy, dict.fromkeys(["auto", "threads", "vmap", "python"]))
    axes = {name: _as_axis(name, values) for name, values in grid.items()}
    if not axes:
        raise ValueError(
            "sweep needs at least one keyword with its values, such as seed=range(10)."
        )
    shape = tuple(map(len, axes.values()))
    workers = None if workers is None else check_count("workers", workers)
    outcomes = _outcomes(function, axes, shape, strategy, chunk_size, workers)
    store = Store(shape)
    with progress_bar(math.prod(shape), "sweep", progress) as advance:
        for index, outcome in zip(np.ndindex(shape), outcomes, strict=True):
            store.put(index, *outcome)
            advance(1)
    first = next(iter(store.errors.items()), None)
    if store.structure is None:
        raise RuntimeError(f"Every cell of the sweep failed. The first: {first and first[1]}")
    if first:
        count = f"{len(store.errors)} of {store.failed.size}"
        warnings.warn(
            f"{count} cells failed; see .errors. Cell {first[0]}: {first[1]}", stacklevel=2
        )
    return Sweep(store.structure.unflatten(store.leaves), axes, store.failed, store.errors)


def _as_axis(name: str, values: Any) -> Any:
    """An array if the values are numbers, arrays or keys; otherwise a list."""
    if isinstance(values, str) or not np.iterable(values):
        raise TypeError(f"{name} must be a sequence of values, such as [{values!r}].")
    if isinstance(values, jax.Array) and jax.dtypes.issubdtype(values.dtype, jax.dtypes.prng_key):
        return values
    values = np.asarray(values) if hasattr(values, "__array__") else list(values)
    if len(values) == 0:
        raise ValueError(f"{name} has no values.")
    if isinstance(values, np.ndarray):
        return values if values.dtype.kind in "biuf" else values.tolist()
    return (
        np.array(values) if all(isinstance(v, int | float | np.number) for v in values) else values
    )


def _outcomes(
    function: Callable[..., Any],
    axes: dict[str, Any],
    shape: tuple[int, ...],
    strategy: str,
    chunk_size: int | None,
    workers: int | None,
) -> Iterator[Outcome]:
    def cell(number: Any) -> dict[str, Any]:
        places = np.unravel_index(number, shape)
        return {
            name: values[place] for (name, values), place in zip(axes.items(), places, strict=True)
        }

    def compiled(arguments: dict[str, Any]) -> Any:
        return jax.device_get(jitted(**arguments))

    def plain(arguments: dict[str, Any]) -> Any:
        return function(
            **{k: v.item() if isinstance(v, np.generic) else v for k, v in arguments.items()}
        )

    jitted, size = jax.jit(function), math.prod(shape)
    check_memory(f"A grid of {size:,} cells", 8 * size)
    if strategy == "auto":
        strategy = "threads" if jax.default_backend() == "cpu" else "vmap"
        if (
            any(isinstance(values, list) for values in axes.values())
            or _attempt(lambda: jitted.trace(**cell(0)))[1]
        ):
            strategy = "python"
    if strategy != "vmap":
        call = compiled if strategy == "threads" else plain
        yield from in_threads(
            lambda number: _attempt(lambda: call(cell(number))), range(size), workers
        )
        return

    share = math.ceil(size / (workers or max(core_count(), jax.local_device_count())))
    length = (
        min(share, _CHUNK_ON_ACCELERATORS)
        if chunk_size is None
        else min(size, check_count("chunk_size", chunk_size))
    )
    batched = jax.jit(jax.vmap(function))

    def run_chunk(first: int) -> list[Outcome]:
        numbers = np.minimum(np.arange(first, first + length), size - 1)  # padded to one shape
        values, error = _attempt(lambda: jax.device_get(batched(**cell(numbers))))
        return [
            (jax.tree.map(lambda leaf, i=i: leaf[i], values), error)
            for i in range(min(length, size - first))
        ]

    for chunk in in_threads(run_chunk, range(0, size, length), workers):
        yield from chunk


def _attempt(call: Callable[[], Any]) -> Outcome:
    try:
        return call(), None
    except Exception as error:  # one bad cell must not end the sweep
        return None, f"{type(error).__name__}: {error}"
