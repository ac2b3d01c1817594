"""Refuse at once a request that cannot fit in memory."""

from typing import Any

import jax

from jaxpmr._internal.machine import host_memory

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
