"""Operations on whole pytrees."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_AT_ONCE = 2**18  # entries of an intermediate array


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


def in_chunks(function: Callable[..., Any], arrays: tuple[Array, ...], entries_each: int) -> Any:
    """``jax.vmap(function)(*arrays)``, a few at a time. Unlike ``lax.map``, it copies no remainder."""
    count, each = len(arrays[0]), jax.vmap(function)
    size = max(_AT_ONCE // entries_each, 1)
    if size >= count:
        return each(*arrays)

    def add(number: Array, found: Any) -> Any:
        first = jnp.minimum(number * size, count - size)  # the last chunk overlaps the one before
        new = each(*(lax.dynamic_slice_in_dim(array, first, size) for array in arrays))
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, first, 0), found, new
        )

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(each, *arrays))
    return lax.fori_loop(0, -(-count // size), add, blank)


def padded(array: Array, size: int, axis: int = 0) -> Array:
    """``array`` with zeros appended along one axis, up to ``size``."""
    return jnp.pad(array, [(0, (size - n) * (a == axis)) for a, n in enumerate(array.shape)])
