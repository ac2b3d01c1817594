"""Taking in arrays that are sharded over a mesh."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpmr._internal.tracing import is_traced

P = ParamSpec("P")


T = TypeVar("T")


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
            return call(jax.tree.map(with_automatic_axes, arrays))

    return wrapped


def with_automatic_axes(array: jax.Array) -> jax.Array:
    """The same shards under a mesh of automatic axes. No data moves."""
    sharding = array.sharding
    if not isinstance(sharding, NamedSharding):
        return array
    mesh = Mesh(sharding.mesh.devices, sharding.mesh.axis_names)  # type: ignore[arg-type]
    shards = [shard.data for shard in array.addressable_shards]
    automatic = NamedSharding(mesh, PartitionSpec(*sharding.spec))
    return jax.make_array_from_single_device_arrays(array.shape, automatic, shards)
