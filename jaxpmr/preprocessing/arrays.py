"""Taking in arrays that may be NumPy, traced, on an accelerator or sharded."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmr._internal.basics import printable
from jaxpmr._internal.missing import known_means, unmasked
from jaxpmr._internal.tracing import is_traced, namespace
from jaxpmr.preprocessing.sharding import with_automatic_axes

_ALIGNMENT = 64  # bytes; JAX uses such a buffer on a CPU without copying it
_CACHED = 2**16  # values taken at a time, so that a second pass finds them in the cache


def is_pandas(value: Any) -> bool:
    """Whether this is one of pandas' containers, without importing it."""
    return any(kind.__module__.partition(".")[0] == "pandas" for kind in type(value).__mro__)


def as_numbers(name: str, value: Any, keep_on_device: bool = False) -> Any:
    """A NumPy view of ``value`` where there is one to be had, checked to be real numbers.

    Traced values pass through, and so, with ``keep_on_device``, do arrays that are sharded or on
    an accelerator.
    """
    if is_traced(value):
        return jnp.asarray(value) if isinstance(value, list | tuple) else value
    if isinstance(value, jax.Array):
        devices: Any = value.sharding.device_set
        if keep_on_device and (len(devices) > 1 or next(iter(devices)).platform != "cpu"):
            return with_automatic_axes(value)
        if not value.is_fully_addressable:
            from jax.experimental.multihost_utils import process_allgather

            value = process_allgather(value, tiled=True)
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} is a sparse matrix; pass a dense array, such as {name}.toarray().")
    try:
        if isinstance(value, list | tuple) and any(map(np.ma.isMA, value)):
            value = np.ma.stack(value)
        array = np.asarray(unmasked(value) if np.ma.isMA(value) else value)
        if array.dtype.kind in "biuf":  # float16 would overflow in any sum of squares
            return array.astype(np.float32) if array.dtype == np.float16 else array
        if array.dtype.kind == "O" and is_pandas(value):
            array = np.where(np.asarray(value.isna()), np.nan, array)
        if array.dtype.kind in "OV":
            return array.astype(float)
        found = f"values such as {array.ravel()[:1].tolist()}"
    except (TypeError, ValueError) as error:
        found = f"something else ({error})"
        if name == "X" and isinstance(value, list | tuple | dict | np.ndarray):
            found += ". For blocks of different shapes, or runs of unequal length, use pmr.tables.combine"
    raise TypeError(f"{name} must be an array of real numbers, but holds {found}.")


def check_finite(
    name: str,
    array: Any,
    axes: tuple[str, ...],
    names: tuple[Any, ...] = (),
    allow_nan: bool = False,
    remedy: str = "",
) -> None:
    """Raise an error that says where the first NaN or infinity is."""
    if is_traced(array) or array.dtype.kind != "f":
        return
    xp = namespace(array)
    with jax.ensure_compile_time_eval():
        finite = ~xp.isinf(array) if allow_nan else xp.isfinite(array)
        if finite.all():
            return
        index = np.unravel_index(int(xp.argmin(finite)), array.shape)
        count, value = array.size - int(finite.sum()), float(array[index])
    place = place_of(index, axes, (None, *names))
    more = f", and {count - 1} more" if count > 1 else ""
    raise ValueError(
        f"{name} has a non-finite value ({'NaN' if math.isnan(value) else value}) at {place}{more}."
        + remedy * math.isnan(value)
    )


def place_of(index: Any, axes: tuple[str, ...], names: tuple[Any, ...]) -> str:
    """For example ``sample 7, row 2 (speed), column 3``."""
    return ", ".join(
        f"{axis} {i}" + (f" ({printable(str(labels[i]))})" if labels else "")
        for axis, i, labels in zip(axes, index, (*names, *[None] * len(axes)), strict=False)
    )


def centred(columns: Any, used: Any) -> Any:
    """(n, k) less each column's mean over the samples in use. The others, and NaN, become 0."""
    xp = namespace(columns, used)
    known = used[:, None] & ~xp.isnan(columns)
    return xp.where(known, columns - known_means(columns, known, xp), 0)


def cell_range(X: Any, used: Any) -> tuple[Any, Any]:
    """The least and the greatest value of each cell, over the samples that are used."""
    if namespace(X, used) is not np:
        return _cell_range(X, used)
    low, high = np.full(X.shape[1:], np.inf), np.full(X.shape[1:], -np.inf)
    step = max(8, _CACHED // X[0].size)
    for first in range(0, len(X), step):
        block, kept = X[first : first + step], used[first : first + step]
        if len(block := block if kept.all() else block[kept]):
            low, high = np.minimum(low, block.min(0)), np.maximum(high, block.max(0))
    return low, high


@jax.jit
def _cell_range(X: jax.Array, used: jax.Array) -> tuple[jax.Array, jax.Array]:
    X, used = jax.lax.stop_gradient(X), used.reshape(-1, *[1] * (X.ndim - 1))
    return jnp.where(used, X, jnp.inf).min(0), jnp.where(used, X, -jnp.inf).max(0)


def working_dtype(X: Any) -> np.dtype:
    """float32 for narrow floats; otherwise the widest float that JAX allows just now."""
    narrow = jnp.issubdtype(X.dtype, jnp.floating) and X.dtype.itemsize <= 4
    return np.dtype(np.float32 if narrow else jax.dtypes.canonicalize_dtype(np.float64))


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An uninitialised array that JAX can use in place."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)
