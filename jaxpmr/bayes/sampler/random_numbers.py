"""Random numbers for the sampler. Padding the data leaves those of the real entries as they are."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr._internal.fusion import stored

_EXACT_TERMS = 3
POLYA_GAMMA_UNIFORMS = _EXACT_TERMS + 1


def uniforms(key: Array, stream: int, dtype: Any, *shapes: tuple[int, ...]) -> list[Array]:
    """Arrays strictly inside (0, 1), from raw key data. The last one's leading axis may be padded."""
    key = jax.random.wrap_key_data(key + jnp.array([stream, 0], key.dtype), impl="philox4x32")
    sizes = [math.prod(shape) for shape in shapes]
    whole = (jax.random.bits(key, (sum(sizes),), jnp.uint32) >> 9).astype(jnp.float32) + 0.5
    flat = stored(whole / 2**23).astype(dtype)
    return [part.reshape(s) for part, s in zip(lax.split(flat, sizes), shapes, strict=True)]


def normal(uniform: Array) -> Array:
    """Standard normals. The uniforms have no more than single precision, which is much quicker."""
    return (2**0.5 * lax.erf_inv(2 * uniform.astype(jnp.float32) - 1)).astype(uniform.dtype)


def gamma(shape: Array, uniform: Array) -> Array:
    """Gamma variates over their mean, by Wilson and Hilferty's rule for shapes that are not small."""
    return jnp.maximum(1 - 1 / (9 * shape) + normal(uniform) / jnp.sqrt(9 * shape), 0.01) ** 3


def polya_gamma(count: Array, eta: Array, uniform: Array) -> Array:
    """PG(count, eta) for whole counts: the first terms of its series, and a gamma for the rest."""
    dtype = eta.dtype
    count, eta, uniform = (jnp.asarray(array, jnp.float32) for array in (count, eta, uniform))
    size = jnp.maximum(abs(eta), 0.3)  # below this the closed forms cancel, and the rest is level

    def weights(eta: Array) -> list[Array]:
        return [2 / ((2 * k + 1) ** 2 * math.pi**2 + eta**2) for k in range(_EXACT_TERMS)]

    slope = jnp.tanh(size / 2)
    mean = slope / (2 * size) - sum(weights(size))
    whole_variance = (2 * slope - size * (1 - slope**2)) / (4 * size**3)
    variance = whole_variance - sum(w**2 for w in weights(size))
    shape = jnp.maximum(mean**2 / jnp.maximum(variance, jnp.finfo(eta.dtype).tiny), 9)
    several = jnp.maximum(count, 1)
    terms = jnp.where(count > 1, gamma(several, uniform[:-1]), -jnp.log(uniform[:-1]))
    head = sum(weight * term for weight, term in zip(weights(eta), terms, strict=True))
    return (count * (head + mean * gamma(several * shape, uniform[-1]))).astype(dtype)
