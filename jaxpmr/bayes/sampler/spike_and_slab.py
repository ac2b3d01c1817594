"""The collapsed spike-and-slab step: draw the support and coefficients of a normal linear model.

The coefficients are integrated out while the support moves. Everything is read off one matrix, the
precision with the active blocks *swept* (Goodnight, 1979), so nothing is factorised.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpmr._internal.trees import padded
from jaxpmr.bayes.sampler.support_prior import Local


def _whitening(matrix: Array) -> tuple[Array, Array]:
    """Of small definite matrices (outputs, width, width): ``L^-1`` and ``d``, where it is ``L d L'``."""
    width = matrix.shape[-1]
    unit = jnp.broadcast_to(jnp.eye(width, dtype=matrix.dtype), matrix.shape)

    def eliminate(k: Array, both: Array) -> Array:
        ratios = (jnp.arange(width) > k) * both[:, :, k] / both[:, k, k, None]
        return both - ratios[..., None] * both[:, k, None]

    both = lax.fori_loop(
        0, width - 1, eliminate, jnp.concatenate([matrix, unit], 2), unroll=width <= 4
    )
    return both[..., width:], jnp.diagonal(both, axis1=1, axis2=2)


def _sweep(table: Array, block: Array, width: int) -> Array:
    """Bring one block into the model, or take it out. ``table`` is (outputs, size, size + 2).

    The block's own inverse would lose all precision where components are alike and noise is slight.
    """
    size, first = table.shape[1], block * width
    lines = lax.dynamic_slice_in_dim(table, first, width, 1)
    corner = lax.dynamic_slice_in_dim(lines, first, width, 2)
    root, pivots = _whitening(corner)
    place = jnp.arange(size + 2) - first
    inside = (place >= 0) & (place < width)
    sign = jnp.sign(corner[:, :1, :1])
    unit = -sign * (place == jnp.arange(width)[:, None])
    edge = jnp.where(inside, unit, lines)
    white: Any = sum(root[:, :, k, None] * edge[:, None, k] for k in range(width))
    # XLA would work `white` out afresh for each entry of the table, if a division did not end it.
    white /= jnp.sqrt(abs(pivots))[..., None]
    rest = jnp.where(inside | inside[:size, None], 0, table)
    return rest - sign * sum(white[:, k, :size, None] * white[:, None, k] for k in range(width))


def _gains(table: Array, moves: Array, width: int) -> Array:
    """The change of the log marginal likelihood from toggling each pair of blocks in ``moves``.

    A pair that names one block twice toggles it once.
    """
    index = (moves[:, None] * width + jnp.arange(width)[:, None]).reshape(2 * width, -1)
    columns = jnp.concatenate([index, jnp.full_like(index[:1], table.shape[1])])
    flat = index[:, None] * table.shape[2] + columns
    small = table.reshape(len(table), -1).at[:, flat].get(mode="promise_in_bounds")
    unused = (jnp.arange(2 * width) >= width)[:, None, None] & (moves[0] == moves[1])
    small = jnp.where(
        unused, jnp.eye(2 * width, 2 * width + 1, dtype=table.dtype)[..., None], small
    )
    gain = jnp.zeros((), table.dtype)
    for _ in range(2 * width):  # Gaussian elimination, with the right side as a last column
        pivot, line = small[:, 0, 0], small[:, 0, 1:]
        gain += line[:, -1] ** 2 / pivot - jnp.log(abs(pivot))
        small = small[:, 1:, 1:] - small[:, 1:, :1] * line[:, None] / pivot[:, None, None]
    return 0.5 * gain.sum(0)


def _partners(gram: Array, count: int, width: int, uniform: Array) -> Array:
    """For each index another one to trade places with; most often a near-copy."""
    blocks = gram[:, : count * width, : count * width].reshape(-1, count, width, count, width)
    inner = jnp.sum(sum(blocks[:, :, k, :, k] for k in range(width)), 0)
    sizes = jnp.sqrt(jnp.diagonal(inner))
    likeness = abs(inner) / jnp.maximum(sizes * sizes[:, None], jnp.finfo(gram.dtype).tiny)
    odds = jnp.where(jnp.eye(count, dtype=bool) | (sizes == 0), 0, 1 / (1.1 - likeness))
    below = odds @ jnp.triu(jnp.ones((count, count), gram.dtype))
    return jnp.minimum((below < uniform[:, None] * below[:, -1:]).sum(1), count - 1)


def _tables(products: Array, width: int, local: Local | None) -> tuple[Array, ...]:
    """The precision with the right sides; and then the prior's own, unless that is the identity."""
    size = products.shape[1]
    # The second term keeps the precision definite where rounding would not.
    ridge = 1 + 8 * jnp.finfo(products.dtype).eps * products
    table = products + jnp.where(jnp.eye(size, size + 2, dtype=bool), ridge, 0)
    if local is None or local.links is None:
        return (table,)
    prior, unit = local.precision(size // width), jnp.eye(width, dtype=table.dtype)
    shared = jnp.kron(prior, unit) - jnp.eye(size, dtype=table.dtype)
    return table + padded(shared, size + 2, 1), padded(prior, len(prior) + 2, 1)[None]


def _wanted(active: Array, blocks: int) -> tuple[Array, Array]:
    """The blocks that are in the model, at the front of an array; and how many they are."""
    wanted = jnp.concatenate([active, jnp.ones(blocks - len(active), bool)])
    return (jnp.cumsum(wanted) <= jnp.arange(blocks)[:, None]).sum(1), wanted.sum()


def _all_swept(tables: tuple, queue: Array, length: Array, width: int) -> tuple[Array, ...]:
    def each(i: Array, tables: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(map(_sweep, tables, [queue[i]] * 2, (width, 1)))

    return lax.fori_loop(0, length, each, tables)


def covariance(products: Array, active: Array, width: int, local: Local | None = None) -> Array:
    """Of the coefficients on that support, (outputs, size, size); 0 for the others."""
    size, tables = products.shape[1], _tables(products, width, local)[:1]
    table = _all_swept(tables, *_wanted(active, size // width), width)[0][..., :size]
    inside = jnp.diagonal(table, axis1=1, axis2=2) < 0
    return jnp.where(inside[:, None] & inside[..., None], -table, 0)


def draw(
    products: Array,
    active: Array,
    movable: Array,
    log_sizes: Array,
    uniforms: Array,
    width: int,
    local: Local | None = None,
) -> tuple[Array, Array]:
    """Try to flip each index and to swap it with another, in random order; then draw coefficients.

    The kernel is reversible. Most moves are refused, so all are weighed at once and the scan jumps
    to the next that is accepted.

    Args:
        products: (outputs, size, size + 2): ``D'D``, ``D'z``, and ``D'z`` plus normal noise whose
            covariance is the precision. Blocks beyond those of ``active`` are always in the model.
        active: The indices that are in the model now.
        movable: Those that may change.
        log_sizes: The log prior of a support of each size.
        uniforms: (5, indices).
        width: Coefficients in a block.
        local: What the prior says of single indices.

    Returns:
        The new support, and coefficients (outputs, size).
    """
    count, size = len(active), products.shape[1]
    own, blocks = jnp.arange(count), jnp.arange(size // width)
    partners = _partners(products, count, width, uniforms[0])
    moves = jnp.stack([jnp.tile(own, 2), jnp.concatenate([own, partners])])
    turns, thresholds = uniforms[1:3].ravel(), jnp.log(uniforms[3:].ravel())
    is_flip, allowed = moves[0] == moves[1], movable[moves].all(0)

    def is_swept(table: Array, blocks: Array) -> Array:
        return table[0, blocks * width, blocks * width] < 0

    def advance(scan: tuple[Any, Array, Array, Array]) -> tuple[Any, Array, Array, Array]:
        tables, queue, length, turn = scan
        table, *of_prior = tables = _all_swept(tables, queue, length, width)
        inside, now = is_swept(table, moves), is_swept(table, own).sum()
        prior = log_sizes[now + is_flip * jnp.where(inside[0], -1, 1)] - log_sizes[now]
        if local is not None:
            prior += local.log_gains(is_swept(table, own), moves)
        for one in of_prior:  # its determinant, for each column of the factor
            prior -= len(table) * width * _gains(one, moves, 1)
        accepted = _gains(table, moves, width) + prior > thresholds
        accepted &= allowed & (turns > turn) & (is_flip | (inside[0] != inside[1]))
        waiting = jnp.where(accepted, turns, 2)
        chosen = jnp.argmin(waiting)
        queue = jnp.where(blocks == 0, moves[0, chosen], moves[1, chosen])
        return tables, queue, accepted[chosen] * (2 - is_flip[chosen]), waiting[chosen]

    tables = _tables(products, width, local)
    start = (tables, *_wanted(active, len(blocks)), -jnp.ones((), turns.dtype))
    table = lax.while_loop(lambda scan: scan[2] > 0, advance, start)[0][0]
    swept = is_swept(table, blocks)
    return swept[:count], jnp.where(jnp.repeat(swept, width), table[:, :, -1], 0)
