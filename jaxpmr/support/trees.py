"""Operations on whole pytrees."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def cast_floats(tree: Any, dtype: np.dtype) -> Any:
    """Give every float leaf one dtype, so that nothing is promoted and nothing recompiles."""

    def cast(leaf: Any) -> Any:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        return (
            array.astype(dtype, copy=False) if jnp.issubdtype(array.dtype, jnp.floating) else array
        )

    return jax.tree.map(cast, tree)


def stack(trees: list[Any]) -> Any:
    """Stack pytrees of one structure along a new first axis, in NumPy."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    """``jnp.where`` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
