"""The design of one factor, with the others held. Only the active part of X is read."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.bayes.sampler.state import Position
from jaxpmr.bayes.sampler.target import Target

_TILES = 12, 4  # indices that are worked on together, with few samples and with many
_MANY = 256  # samples
_TERMS = 4  # cells that are added to each of those in one pass
_FEW = 8  # outputs times components, up to which a library's product is slower than a plain sum


def design_of(target: Target, position: Position, mode: Array, window: Array, used: Array) -> Array:
    """(outputs, window, width, n), in the units of eta. Beyond the first ``used`` indices it is 0.

    Each index gets a sum over all combinations of the other modes' active indices.
    """
    (modes, outputs, size, width), n = position.factors.shape, target.X.shape[-1]
    is_used = jnp.arange(len(window)) < used
    units = target.unit[:, None, None, None] * is_used[:, None, None]
    if modes == 1:
        return units * target.X.reshape(size, -1, n)[window]
    is_own, seen = jnp.arange(modes) == mode, jnp.cumsum(position.active, 1)
    counts = jnp.where(is_own, 1, seen[:, -1])
    strides = jnp.stack([math.prod(counts[:m], start=counts[0] * 0 + 1) for m in range(modes)])
    factors = jnp.where(is_own[:, None, None, None], 1, position.factors)
    terms = _TERMS if outputs * width <= _FEW else 2 * _TERMS
    tile = min(_TILES[n > _MANY], len(window))

    def of_tile(number: Array, design: Array) -> Array:
        first = jnp.minimum(number * tile, len(window) - tile)  # the last overlaps the one before
        own = lax.dynamic_slice_in_dim(window, first, tile)

        def add_terms(start: Array, total: Array) -> Array:
            numbers = start * terms + jnp.arange(terms)
            places = lax.rem(lax.div(numbers[None], strides[:, None]), counts[:, None])
            indices = (seen[:, None] <= places[..., None]).sum(2).clip(max=size - 1)
            weights = jnp.take_along_axis(
                factors, indices[:, None, :, None], 2, "promise_in_bounds"
            )
            weights = math.prod(weights) * (numbers < counts.prod())[:, None]
            layers = target.expanded(jnp.where(is_own[:, None, None], own, indices[..., None]))
            if terms > _TERMS:
                return total + jnp.tensordot(weights.mT, layers, 1)
            return total + sum(weights[:, k, :, None, None] * layers[k] for k in range(terms))

        zeros = jnp.zeros((outputs, width, tile, n), design.dtype)
        total = lax.fori_loop(0, -(-counts.prod() // terms), add_terms, zeros).swapaxes(1, 2)
        total *= lax.dynamic_slice_in_dim(units, first, tile, 1)
        return lax.dynamic_update_slice_in_dim(design, total, first, 1)

    zeros = jnp.zeros((outputs, len(window), width, n), target.X.dtype)
    return lax.fori_loop(0, -(-used // tile), of_tile, zeros)
