"""``jax.jit`` for the programs that host-side calls run, with the compiler's quickest settings."""

from collections.abc import Callable
from typing import Any

import jax
import jaxlib

# On jaxlib 0.10 the older emitters compile in half the time, and their code is no slower.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}


def compiled(function: Callable[..., Any], optimised: bool = False, **options: Any) -> Any:
    """Compile ``function``. The result cannot be called under another trace.

    ``optimised`` is for a loop that runs so long that it pays even where the optimiser is turned off.
    """
    settings: dict[str, Any] = {"xla_backend_optimization_level": 2} if optimised else {}
    if jaxlib.__version__.startswith("0.10."):  # type: ignore[attr-defined]
        settings |= _OPTIONS
    return jax.jit(function, compiler_options=settings, **options)
