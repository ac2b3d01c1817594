"""``jax.jit`` for the programs that host-side calls run, with the compiler's quickest settings.

JAX would keep thousands of them, and a process dies when their memory maps reach the system's limit.
So once many have built up JAX's caches are cleared, and what is still needed compiles again.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib

from jaxpmr._internal import lowered
from jaxpmr._internal.machine import give_back_memory, share_of_maps_in_use
from jaxpmr._internal.tracing import under_trace

_MOST_PROGRAMS = 128
_FEWEST_PROGRAMS = 16  # more than one call needs, so that none releases its own again and again
_MOST_MAPS = 1 / 3  # of those that the system allows


class _Programs:
    """Counts the programs that were traced since the last release."""

    def __init__(self) -> None:
        self.count = self._checked = 0

    def release_if_many(self) -> None:
        if self.count == self._checked or self.count < _FEWEST_PROGRAMS:
            return
        self._checked = self.count
        if self.count < _MOST_PROGRAMS and share_of_maps_in_use() < _MOST_MAPS:
            return
        self.count = self._checked = 0
        _kept.cache_clear()
        jax.clear_caches()  # clearing only our own functions would leave megabytes for each shape
        give_back_memory()


_programs = _Programs()


class compiled:
    """``jax.jit`` for positional arguments. Under another trace, that one's settings hold instead.

    ``optimised`` is for a long loop of small operations. It is worth optimising even where the
    optimiser is turned off, and runs better with library kernels for its products alone. ``False`` is
    for a long program that seldom runs: it compiles in half the time, and runs a third as fast.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        optimised: bool | None = None,
        static_argnums: int | tuple[int, ...] = (),
    ) -> None:
        settings: dict[str, Any] = {
            "xla_llvm_disable_expensive_passes": not optimised,
            "xla_cpu_prefer_vector_width": 512,
        }
        if optimised is not None:
            settings["xla_backend_optimization_level"] = 2 if optimised else 0
        if jaxlib.__version__.startswith("0.10."):  # type: ignore[attr-defined]
            # The older emitters compile in half the time.
            settings["xla_cpu_use_fusion_emitters"] = False
            if optimised:
                settings["xla_cpu_experimental_ynn_fusion_type"] = (
                    "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
                )
        self.function = function
        self.static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums
        self.jit = functools.partial(jax.jit, compiler_options=settings)

        @functools.wraps(function, updated=())
        def counted(*args: Any) -> Any:
            _programs.count += 1
            return function(*args)

        self.alone = self.jit(counted, static_argnums=self.static)
        self.nested = jax.jit(counted, static_argnums=self.static)

    def __call__(self, *args: Any) -> Any:
        _programs.release_if_many()
        if under_trace(args):
            return self.nested(*args)
        program, args = self._chosen(args)
        return program(*args)

    def eval_shape(self, *args: Any) -> Any:
        """The shapes of the result. A call then needs no second trace."""
        program, args = self._chosen(args)
        return program.eval_shape(*args)

    def _chosen(self, args: tuple) -> tuple[Any, tuple]:
        if folder := lowered.folder_in_use():
            call, arrays = lowered.Call.of(self.function, args, self.static)
            if program := _kept(self, call, folder):
                return program, tuple(arrays)
        return self.alone, args


@functools.lru_cache(512)
def _kept(owner: compiled, call: lowered.Call, folder: Path) -> Any:
    _programs.count += 1
    program = lowered.program(call, folder)
    return program and owner.jit(program)
