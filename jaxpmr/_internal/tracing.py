"""Telling concrete values from traced ones. It is for input validation and results, never for solvers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def under_trace(*trees: Any) -> bool:
    """Whether work on these would be traced. Inside ``jit`` that holds for concrete values too."""
    return is_traced(trees, jax.device_put(0))


def namespace(*arrays: Any) -> Any:
    """NumPy, unless one of the arrays has to stay with JAX."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def surely(condition: Any) -> bool:
    """Whether ``condition`` is concrete and true anywhere. A traced one is left to show in ``status``."""
    return not isinstance(condition, jax.core.Tracer) and bool(np.any(condition))


def as_dtype(value: Any, dtype: Any) -> Any:
    """An array of that dtype, which stays with JAX if it was there."""
    return namespace(value).asarray(value, dtype)
