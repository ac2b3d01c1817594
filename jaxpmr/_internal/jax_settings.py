"""JAX's settings are local to a thread. These carry them to other threads and processes."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import jax

#: Each is a context manager in ``jax``, and an entry of ``jax.config`` with ``jax_`` before it.
_CARRIED = (
    "enable_x64",
    "default_matmul_precision",
    "default_device",
    "default_prng_impl",
    "threefry_partitionable",
    "legacy_prng_key",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "debug_nans",
    "debug_infs",
    "debug_key_reuse",
    "disable_jit",
    "enable_checks",
    "check_tracer_leaks",
    "log_compiles",
    "explain_cache_misses",
    "transfer_guard_host_to_device",
    "transfer_guard_device_to_device",
    "transfer_guard_device_to_host",
)


def _current_values() -> dict[str, Any]:
    return {name: getattr(jax.config, f"jax_{name}") for name in _CARRIED}


class Settings(NamedTuple):
    """Settings that were captured in one thread, to be applied in another."""

    values: dict[str, Any]
    mesh: jax.sharding.Mesh | None = None

    @classmethod
    def for_threads(cls) -> "Settings":
        """This thread's settings, with its mesh of devices."""
        has_mesh = not jax.sharding.get_abstract_mesh().empty
        return cls(_current_values(), jax.sharding.get_mesh() if has_mesh else None)

    @classmethod
    def for_processes(cls) -> "Settings":
        """This thread's settings in a form that pickles: the default device is given by its platform."""
        values = _current_values()
        if isinstance(device := values["default_device"], jax.Device):
            values["default_device"] = device.platform
        return cls(values)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put the settings in force in this thread, for the length of a block."""
        with ExitStack() as stack:
            for name, value in _current_values().items():
                if value != self.values[name]:
                    stack.enter_context(getattr(jax, name)(self.values[name]))
            if self.mesh is not None:
                stack.enter_context(jax.set_mesh(self.mesh))
            yield


@contextmanager
def usual_promotion() -> Iterator[None]:
    """NumPy's broadcasting and JAX's standard dtypes, which the package's own code relies on.

    A user may have turned on the strict rules to check their own. This also serves as a decorator.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
