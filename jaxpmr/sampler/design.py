"""The design of one factor, with the others held. Only the active part of X is read."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.sampler.state import Position
from jaxpmr.sampler.target import MOST_FEATURES, Target, padded

_SLICES = 4  # of X, that are added to a design in one pass
_CELLS = 8  # the same for the design of the basis


def design_of(target: Target, position: Position, mode: Array, window: Any) -> Array:
    """(outputs, window, width, n)."""
    branches: list[Any] = [
        functools.partial(_of_mode, mode=m) for m in range(len(target.prior.expected))
    ]
    branches += [_of_basis] * (target.features is not None)
    return lax.switch(mode, [functools.partial(one, target, position, window) for one in branches])


def _summed(
    position: Position, modes: list[int], step: int, part: Callable[..., Array], total: Array
) -> Array:
    """Add ``part(indices, weights)`` over the combinations of these modes' active indices.

    It gets ``step`` of them at a time, with the products of their factors: (outputs, width, step).
    """
    seen = jnp.cumsum(position.active, 1)

    def add_some(start: Array, total: Array) -> Array:
        places, indices = step * start + jnp.arange(step), []
        for m in modes:
            places, place = jnp.divmod(places, jnp.maximum(seen[m, -1], 1))
            indices.append((seen[m] <= place[:, None]).sum(1))
        entries = (position.factors[m].mT[..., i] for m, i in zip(modes, indices, strict=True))
        return total + part(indices, math.prod(entries) * (places == 0))

    count = math.prod(seen[m, -1] for m in modes)
    return lax.fori_loop(0, -(-count // step), add_some, total)


def _of_mode(target: Target, position: Position, window: Any, mode: int) -> Array:
    """Sum over the longest other mode and the basis slice by slice, and then over the rest."""
    X, factors, modes = target.X, position.factors, range(len(target.prior.expected))
    (_, outputs, size, width), n = factors.shape, X.shape[-1]
    if len(factors) == 1:
        return jnp.broadcast_to(X.reshape(size, -1, n), (outputs, size, width, n))[:, window]
    first = sorted((m for m in modes if m != mode), key=lambda m: -X.shape[m])[:1]
    left, sliced = [m for m in modes if m not in first], [*first, *range(len(modes), len(factors))]

    def layer(*index: Array) -> Array:
        return target.expanded(
            tuple(index[0] if m in first else slice(None) for m in modes), index[-1]
        )

    def part(indices: list[Array], weights: Array) -> Array:
        return jnp.tensordot(weights, jax.vmap(layer)(*indices), 1)

    zeros = jnp.zeros((outputs, width, *(X.shape[m] for m in left), n), X.dtype)
    design = _summed(position, sliced, _SLICES, part, zeros)
    for axis, m in reversed(list(enumerate(left, 2))):
        if m != mode:
            between = [*range(2, axis), *range(axis + 1, design.ndim)]
            design = (design * jnp.expand_dims(factors[m, :, : X.shape[m]].mT, between)).sum(axis)
    return padded(design.swapaxes(1, 2), size, 1)[:, window]


def _of_basis(target: Target, position: Position, window: Array) -> Array:
    """Sum over the active cells, a few at a time."""
    (modes, outputs, _, width), n = position.factors.shape, target.X.shape[-1]
    taken = window[:MOST_FEATURES]

    def part(indices: list[Array], weights: Array) -> Array:
        layers = jax.vmap(target.expanded, (None, 0), 1)(tuple(indices), taken)
        return jnp.tensordot(weights, layers, 1)

    zeros = jnp.zeros((outputs, width, len(taken), n), target.X.dtype)
    design = _summed(position, list(range(modes - 1)), _CELLS, part, zeros)
    return padded(design.swapaxes(1, 2), len(window), 1)
