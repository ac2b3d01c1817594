"""Newton's matrices on a working set of parameters, where that saves enough to be worth compiling.

Shapes are fixed when a program is compiled, so each operation is compiled for a short ladder of
sizes, and takes the smallest that holds the parameters that are needed.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr._internal.linalg import solve_positive
from jaxpmr.models.curvature import Jacobian, flatten, gauss_newton_matrix
from jaxpmr.models.problem import Params, Problem

_DEAR_PRODUCT = 2e7  # parameters squared times samples
_DEAR_SOLVE = 256  # parameters
_SHARES = (0.36, 0.68, 1.0)  # ranks 1 and 2 of 3, with room for the intercept
_PIECES = 2  # into which one output's parameters are cut, so that symmetry spares a block


def _on_ladder(function: Callable[[int], Array], count: Array, most: int) -> Array:
    sizes = sorted({math.ceil(share * most) for share in _SHARES})
    rung = (count > np.array(sizes[:-1], int)).sum()
    return lax.switch(rung, [functools.partial(function, size) for size in sizes])


def working_set_of(problem: Problem, params: Params, gradient: Params) -> Array | None:
    """A flat mask of the parameters that are nonzero or about to be; ``None`` if taking all is cheaper."""
    size = sum(part.size for part in (*params.factors, params.fixed))
    if size**2 * problem.X.shape[-1] < _DEAR_PRODUCT or problem.likelihood.family.coupling:
        return None
    slopes = problem.proximal_gradient(params, gradient).factors
    anywhere = problem.has_kinks_off_zero()
    masks = tuple(
        # What a limit or a splitting step lets in depends on the length of the step.
        (factor != 0) | (slope != 0) | (r.free & (anywhere | r.kinks.constrains))
        for r, factor, slope in zip(problem.regularizers, params.factors, slopes, strict=True)
    )
    return flatten(Params(masks, jnp.ones_like(params.fixed, bool)))


def gauss_newton(problem: Problem, params: Params, curvature: Array, needed: Array | None) -> Array:
    """The Gauss-Newton matrix, with zeros in the rows and columns that are not ``needed``."""
    if needed is None:
        return gauss_newton_matrix(problem, params, curvature)
    jacobian, size, outputs = Jacobian.at(problem, params), len(needed), len(curvature)

    # Each parameter gets a piece and a place in it, with those that are needed in front.
    if outputs > 1:
        pieces, piece = outputs, jnp.asarray(jacobian.output)
        mine = np.arange(outputs)[:, None] == jacobian.output
        place = (mine * jnp.cumsum(mine & needed, 1)).sum(0) - 1
    else:
        pieces = _PIECES
        place, piece = jnp.divmod(jnp.cumsum(needed) - 1, pieces)
    most = math.ceil(size / pieces)
    members = jnp.zeros((pieces, most), int)
    members = members.at[piece, jnp.where(needed, place, most)].set(np.arange(size), mode="drop")
    pairs = np.triu_indices(pieces)

    def blocks(length: int) -> Array:
        rows = jacobian.rows[members[:, :length]]

        def block(pair: tuple[Array, Array]) -> Array:
            weights = curvature[pair] if outputs > 1 else curvature[0, 0]
            return rows[pair[0]] @ (rows[pair[1]] * weights).T

        return jnp.pad(lax.map(block, pairs), [(0, 0), *[(0, most - length)] * 2])

    upper = _on_ladder(blocks, jnp.where(needed, place, 0).max() + 1, most)
    number = np.zeros((pieces, pieces), int)
    number[pairs] = np.arange(len(upper))
    below = np.tri(pieces, k=-1, dtype=bool)[:, :, None, None]
    whole = jnp.where(below, upper[number.T].mT, upper[number]).swapaxes(1, 2)
    index = piece * most + jnp.maximum(place, 0)
    return jnp.where(needed & needed[:, None], whole.reshape(pieces * most, -1)[index][:, index], 0)


def solve_on(active: Array, matrix: Array, damping: Array, right: Array) -> Array:
    """Solve the damped system on the ``active`` entries, or NaN if it is not positive definite."""

    def solved(active: Array, matrix: Array, damping: Array, right: Array) -> Array:
        diagonal = jnp.where(jnp.eye(len(active), dtype=bool), jnp.where(active, damping, 1), 0)
        system = jnp.where(active & active[:, None], matrix, 0) + diagonal
        return solve_positive(system, jnp.where(active, right.T, 0).T)

    if len(active) < _DEAR_SOLVE:
        return solved(active, matrix, damping, right)
    order = jnp.argsort(~active)

    def in_front(size: int) -> Array:
        kept = order[:size]
        part = solved(active[kept], matrix[kept][:, kept], damping[kept], right[kept])
        return jnp.zeros_like(right).at[kept].set(part)

    return _on_ladder(in_front, active.sum(), len(active))
