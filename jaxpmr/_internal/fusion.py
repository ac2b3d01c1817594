"""A way to keep XLA from fusing a computation into its readers."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def stored(x: Array) -> Array:
    """A moderate ``x >= 0`` as it is, but computed only once.

    On a CPU, XLA repeats cheap work for each reader of its result, whatever barrier stands between
    them. It does store a root.
    """
    return 2 * jnp.sqrt(x**2 / 4)


stored.defjvps(lambda tangent, *_: tangent)
