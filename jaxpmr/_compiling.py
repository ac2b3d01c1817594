"""``jax.jit`` for the programs that host-side calls run, with the compiler's quickest settings."""

from collections.abc import Callable
from typing import Any

import jax
import jaxlib

# On jaxlib 0.10 the older emitters compile in half the time, and their code is no slower.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile ``function``. The result cannot be called under another trace."""
    settings = _OPTIONS if jaxlib.__version__.startswith("0.10.") else None  # type: ignore[attr-defined]
    return jax.jit(function, compiler_options=settings, **options)
