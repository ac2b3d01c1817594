"""``jax.jit`` for the programs that host-side calls run, with the compiler's quickest settings."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib

from jaxpmr.support import lowered
from jaxpmr.support.tracing import under_trace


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
        self.alone = self.jit(function, static_argnums=self.static)
        self.nested = jax.jit(function, static_argnums=self.static)

    def __call__(self, *args: Any) -> Any:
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
    program = lowered.program(call, folder)
    return program and owner.jit(program)
