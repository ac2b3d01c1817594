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


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*arrays: Any) -> Any:
    """NumPy, unless one of the arrays has to stay with JAX."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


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
        array = np.asarray(
            np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else value
        )
        if array.dtype.kind in "biuf":
            return array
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


def check_finite(name: str, array: Any, axes: tuple[str, ...], names: tuple[Any, ...] = ()) -> None:
    """Raise an error that says where the first NaN or infinity is."""
    if is_traced(array) or array.dtype.kind != "f":
        return
    xp = namespace(array)
    with jax.ensure_compile_time_eval():
        finite = xp.isfinite(array)
        if finite.all():
            return
        index = np.unravel_index(int(xp.argmin(finite)), array.shape)
        count, value = array.size - int(finite.sum()), float(array[index])
    labels = (None, *names, *[None] * len(axes))
    place = ", ".join(
        f"{axis} {i}" + (f" ({label[i]})" if label else "")
        for axis, i, label in zip(axes, index, labels, strict=False)
    )
    more = f", and {count - 1} more" if count > 1 else ""
    raise ValueError(
        f"{name} has a non-finite value ({'NaN' if math.isnan(value) else value}) at {place}{more}."
    )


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
