"""Taking in arrays that may be NumPy, traced, on an accelerator or sharded."""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

P = ParamSpec("P")
T = TypeVar("T")

_ALIGNMENT = 64  # bytes; JAX uses such a buffer on a CPU without copying it
_CACHED = 2**16  # values taken at a time, so that a second pass finds them in the cache


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*arrays: Any) -> Any:
    """NumPy, unless one of the arrays has to stay with JAX."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def is_pandas(value: Any) -> bool:
    """Whether this is one of pandas' containers, without importing it."""
    return any(kind.__module__.partition(".")[0] == "pandas" for kind in type(value).__mro__)


def as_numbers(name: str, value: Any, keep_on_device: bool = False) -> Any:
    """A NumPy view of ``value`` where there is one to be had, checked to be real numbers.

    Traced values pass through, and so, with ``keep_on_device``, do arrays that are sharded or on
    an accelerator.
    """
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(value)
    if is_traced(value):
        return value
    if isinstance(value, jax.Array):
        devices: Any = value.sharding.device_set
        if keep_on_device and (len(devices) > 1 or next(iter(devices)).platform != "cpu"):
            return _with_automatic_axes(value)
        if not value.is_fully_addressable:
            from jax.experimental.multihost_utils import process_allgather

            value = process_allgather(value, tiled=True)
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} is a sparse matrix; pass a dense array, such as {name}.toarray().")
    try:
        if isinstance(value, list | tuple) and any(map(np.ma.isMA, value)):
            value = np.ma.stack(value)
        array = np.asarray(
            np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else value
        )
        if array.dtype.kind in "biuf":
            return array
        if array.dtype.kind == "O" and is_pandas(value):
            array = np.where(np.asarray(value.isna()), np.nan, array)
        if array.dtype.kind in "OV":
            return array.astype(float)
        found = f"values such as {array.ravel()[:1].tolist()}"
    except (TypeError, ValueError) as error:
        found = f"something else ({error})"
    raise TypeError(f"{name} must be an array of real numbers, but holds {found}.")


def on_any_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """Let the compiler place intermediate results, also where the user's mesh has explicit axes."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        given = [*enumerate(args), *kwargs.items()]
        arrays = {str(k): v for k, v in given if isinstance(v, jax.Array)}
        meshes = [jax.typeof(array).sharding.mesh for array in arrays.values()]
        explicit = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if explicit is None:
            return function(*args, **kwargs)

        def call(arrays: dict[str, Any]) -> T:
            positional: Any = [arrays.get(str(i), value) for i, value in enumerate(args)]
            keywords: Any = {name: arrays.get(name, value) for name, value in kwargs.items()}
            return function(*positional, **keywords)

        if is_traced(arrays):
            with jax.sharding.use_abstract_mesh(explicit):
                return jax.sharding.auto_axes(call, out_sharding=PartitionSpec())(arrays)
        with jax.set_mesh(None):
            return call(jax.tree.map(_with_automatic_axes, arrays))

    return wrapped


def _with_automatic_axes(array: jax.Array) -> jax.Array:
    """The same shards under a mesh of automatic axes. No data moves."""
    sharding = array.sharding
    if not isinstance(sharding, NamedSharding):
        return array
    mesh = Mesh(sharding.mesh.devices, sharding.mesh.axis_names)  # type: ignore[arg-type]
    shards = [shard.data for shard in array.addressable_shards]
    automatic = NamedSharding(mesh, PartitionSpec(*sharding.spec))
    return jax.make_array_from_single_device_arrays(array.shape, automatic, shards)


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
        f"{axis} {i}" + (f" ({labels[i]})" if labels else "")
        for axis, i, labels in zip(axes, index, (*names, *[None] * len(axes)), strict=False)
    )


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
