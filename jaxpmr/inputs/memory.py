"""Refuse at once a request that cannot fit in memory."""

import math
from typing import Any

import jax
import numpy as np

from jaxpmr.engine.options import StaticOptions
from jaxpmr.support.machine import host_memory

_HOST_MEMORY = host_memory()


def check_memory(what: str, needed: float, array: Any = None) -> None:
    """Raise ``MemoryError`` if ``needed`` bytes exceed the memory where ``array`` lives."""
    available = _HOST_MEMORY
    if isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer):
        stats = array.addressable_shards[0].device.memory_stats() or {}
        if "bytes_limit" in stats:
            available = stats["bytes_limit"] * len(array.sharding.device_set)
        elif not array.is_fully_addressable:
            available *= jax.process_count()
    if needed > available:
        raise MemoryError(
            f"{what} would need about {needed / 2**30:,.1f} GiB, and there is only "
            f"{available / 2**30:,.1f} GiB. Ask for less, use float32, or shard X over more "
            "devices."
        )


def check_fit_memory(
    X: Any, shape: tuple[int, ...], static: StaticOptions, n_fits: int, dtype: np.dtype
) -> None:
    """A fit holds one standardised copy of X, each factor's design, and its results.

    With a basis, ``shape`` has its mode too, and there is a copy before the standardised one.
    """
    n, copies = len(X), 1 + (shape != X.shape[1:])
    cells, components = math.prod(shape), int(np.max(static.max_rank)) * static.model.n_outputs
    entries = copies * n * cells + 3 * n * components * sum(shape) + 3 * n_fits * cells
    check_memory(f"Making {n_fits:,} fit(s) on X of shape {X.shape}", entries * dtype.itemsize, X)
