"""JAX's settings are local to a thread. These carry them to other threads and processes."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import jax
from jax._src import config, mesh  # JAX has no public list of its settings

#: What decides a result or a check, as against what describes one machine.
_OF_RESULTS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_device",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
    "jax_legacy_prng_key",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_debug_",
    "jax_disable_jit",
    "jax_enable_checks",
    "jax_check_tracer_leaks",
    "jax_transfer_guard_",
)
#: Contexts that have no name among the settings: the mesh, and what is attached to operations.
_CONTEXTS = {
    name: getattr(home, name)
    for home in (config, mesh)  # which of the two depends on JAX's version
    for name in (
        "abstract_mesh_context_manager",
        "device_context",
        "compute_on_context_manager",
        "xla_metadata_context_manager",
    )
    if hasattr(home, name)
}


def _is_set_here(setting: Any) -> bool:
    return setting.get_local() is not config.config_ext.unset


class Settings(NamedTuple):
    """Settings that were captured in one thread, to be applied in another."""

    named: dict[str, Any]
    contexts: dict[str, Any]

    @classmethod
    def for_threads(cls) -> "Settings":
        """All that this thread has set for itself."""
        return cls(
            {name: s.value for name, s in config.config_states.items() if _is_set_here(s)},
            {name: s.value for name, s in _CONTEXTS.items() if _is_set_here(s)},
        )

    @classmethod
    def for_processes(cls) -> "Settings":
        """The same and the global settings that decide results, with a device as its platform."""
        named = {
            name: s.value.platform if isinstance(s.value, jax.Device) else s.value
            for name, s in config.config_states.items()
            if _is_set_here(s) or name.startswith(_OF_RESULTS)
        }
        return cls(named, {})

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put the settings in force in this thread, for the length of a block."""
        with ExitStack() as stack:
            for name, value in self.named.items():
                setting = config.config_states.get(name)
                if setting is not None and setting.value != value:
                    stack.enter_context(setting(value))
            for name, value in self.contexts.items():
                context = _CONTEXTS[name]
                stack.callback(context.set_local, context.swap_local(value))
            yield


@contextmanager
def usual_promotion() -> Iterator[None]:
    """NumPy's broadcasting and JAX's standard dtypes, which the package's own code relies on.

    A user may have turned on the strict rules to check their own. This also serves as a decorator.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
