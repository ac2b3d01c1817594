"""Convex penalties on the coefficient B itself, and not on its factors."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxpmr._internal.linalg import thin_svd
from jaxpmr.penalties.base import Penalty, row_norms
from jaxpmr.penalties.iterative import as_floats, dykstra


@jax.custom_jvp
def _shrunk_singular_values(matrix: Array, threshold: Array) -> Array:
    """``U max(S - threshold, 0) V'``, for a matrix that is at least as tall as it is wide."""
    left, values, right = thin_svd(matrix)
    return jnp.where(threshold == 0, matrix, left * jnp.maximum(values - threshold, 0) @ right)


@_shrunk_singular_values.defjvp
def _shrinking_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By divided differences, which stay finite where singular values tie and the SVD's own do not.

    Candès, Sing-Long and Trzasko (2013), https://arxiv.org/abs/1210.4139, section 4.
    """
    (matrix, threshold), (change, threshold_change) = primals, tangents
    left, values, right = thin_svd(matrix)
    is_kept = (values > threshold) | (threshold == 0)
    shrunk = jnp.maximum(values - threshold, 0)

    def ratio(above: Array, below: Array, otherwise: Array) -> Array:
        return jnp.where(below != 0, above / jnp.where(below != 0, below, 1), otherwise)

    both, either = is_kept[:, None] & is_kept, is_kept[:, None] | is_kept
    apart = ratio(shrunk[:, None] - shrunk, values[:, None] - values, either)
    together = ratio(shrunk[:, None] + shrunk, values[:, None] + values, both)
    turned = change @ right.T
    inner = left.T @ turned
    moved = (jnp.where(both, 1, apart) * (inner + inner.T) + together * (inner - inner.T)) / 2
    moved -= threshold_change * jnp.diag(is_kept.astype(matrix.dtype))
    outer = (turned - left @ inner) * ratio(shrunk, values, is_kept)
    return _shrunk_singular_values(*primals), (left @ moved + outer) @ right


def _squarest(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The axes to take as rows, so that the unfolding is as nearly square as can be."""
    axes = range(len(shape))
    subsets = (rows for count in axes for rows in itertools.combinations(axes, count + 1))
    sides = {rows: math.prod(shape[axis] for axis in rows) for rows in subsets}
    return min(sides, key=lambda rows: max(sides[rows], math.prod(shape) // sides[rows]))


@dataclass(frozen=True)
class _Nuclear:
    """``lam`` times the sum of the singular values of one unfolding. Calling it gives the prox."""

    rows: tuple[int, ...] | None

    def _unfolded(self, coef: Array) -> Array:
        rows = _squarest(coef.shape) if self.rows is None else self.rows
        moved = jnp.moveaxis(coef, rows, range(len(rows)))
        matrix = moved.reshape(math.prod(moved.shape[: len(rows)]), -1)
        return matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T

    def __call__(self, coef: Array, lam: Array, step: Array) -> Array:
        # Unfolding is a permutation, so its transpose undoes it.
        matrix, fold = jax.vjp(self._unfolded, as_floats(coef))
        return fold(_shrunk_singular_values(matrix, jnp.asarray(lam * step, matrix.dtype)))[0]


class _NuclearValue(_Nuclear):
    def __call__(self, coef: Array, lam: Array) -> Array:  # type: ignore[override]
        left, _, right = thin_svd(matrix := self._unfolded(as_floats(coef)))
        return lam * jnp.vdot(left @ right, matrix)  # whose gradient is a subgradient of the norm


def nuclear(rows: int | Sequence[int] | None = None) -> Penalty:
    """``lam`` times the sum of B's singular values, which gives B a low rank of the data's choosing.

    Zhou and Li (2014), https://doi.org/10.1111/rssb.12031. It drops no row or column.

    Args:
        rows: If B has more than two axes, as for a tensor or several outputs: those that make the
            rows of the matrix whose norm is taken. By default that matrix is as nearly square as
            can be (Mu et al., 2014). ``nuclear(0) + nuclear(1) + nuclear(2)`` is the overlapped norm.
    """
    axes = None if rows is None else (rows,) if isinstance(rows, int) else tuple(rows)
    return Penalty(_NuclearValue(axes), _Nuclear(axes), name="nuclear norm", on="coef")


def _slice_norms(coef: Array, axis: int) -> Array:
    """The Euclidean norm of each index's slice, shaped to broadcast against ``coef``."""
    norms = row_norms(jnp.moveaxis(coef, axis, 0).reshape(coef.shape[axis], -1))
    return norms.reshape([-1 if other == axis else 1 for other in range(coef.ndim)])


def _axis_weights(coef: Array, output_axes: Any) -> dict[int, Any]:
    """The root of the slices' size for each mode, and 0 for an axis of outputs."""
    axes = [axis for axis, size in enumerate(coef.shape) if size > 1] or [0]
    sizes = {axis: math.sqrt(coef.size / coef.shape[axis]) for axis in axes}
    return {axis: size * (1 - output_axes) if axis == 0 else size for axis, size in sizes.items()}


def _slices_value(coef: Array, lam: Array, output_axes: Any) -> Array:
    weights = _axis_weights(coef, output_axes).items()
    return lam * sum(weight * _slice_norms(coef, axis).sum() for axis, weight in weights)


def _shrunk_slices(axis: int, weight: Any, coef: Array, threshold: Array) -> Array:
    norms = _slice_norms(coef, axis)
    return coef * jnp.maximum(1 - weight * threshold / jnp.where(norms > 0, norms, 1), 0)


@jax.custom_jvp
def _shrunk_on_every_axis(coef: Array, threshold: Array, output_axes: Array) -> Array:
    """The groups overlap, so this is Dykstra's iteration. Dropped slices are then exactly zero."""
    weights = _axis_weights(coef, output_axes)
    proxes = [functools.partial(_shrunk_slices, *pair) for pair in weights.items()]
    if len(proxes) == 1:
        return proxes[0](coef, threshold)
    found = dykstra(proxes, coef, threshold)
    noise = jnp.finfo(coef.dtype).eps ** 0.75 * jnp.minimum(threshold, abs(coef).max())
    for axis in weights:
        found *= _slice_norms(found, axis) > noise
    return found


@_shrunk_on_every_axis.defjvp
def _slices_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """On the kept slices ``z + threshold * grad(penalty)(z) = coef``, whose derivative is solved by CG."""
    (_, threshold, output_axes), (change, threshold_change, _) = primals, tangents
    found = _shrunk_on_every_axis(*primals)
    z, threshold = lax.stop_gradient((found, threshold))
    weights = _axis_weights(z, lax.stop_gradient(output_axes))
    norms = {axis: _slice_norms(z, axis) for axis in weights}
    kept = math.prod((norms[axis] > 0) | (threshold * weights[axis] == 0) for axis in weights) > 0
    norms = {axis: jnp.where(own > 0, own, 1) for axis, own in norms.items()}
    rates = sum(weights[axis] / norms[axis] for axis in weights)

    def system(move: Array) -> Array:
        bend = rates * move
        for axis, norm in norms.items():
            others = tuple(other for other in range(z.ndim) if other != axis)
            unit = z / norm
            bend -= weights[axis] / norm * unit * (unit * move).sum(others, keepdims=True)
        return move + threshold * bend

    right = jnp.where(kept, change - threshold_change * rates * z, 0)
    tol, steps = 10 * jnp.finfo(z.dtype).eps, 10 + 2 * sum(z.shape)

    def solve(matvec: Any, vector: Array) -> Array:
        return cg(matvec, vector, tol=tol, maxiter=steps, M=lambda x: x / (1 + threshold * rates))[
            0
        ]

    moved = lax.custom_linear_solve(system, right, solve, symmetric=True)  # so that it transposes
    return found, jnp.where(kept, moved, 0)


def _slices_prox(coef: Array, lam: Array, step: Array, output_axes: Any) -> Array:
    coef = as_floats(coef)
    return _shrunk_on_every_axis(
        coef, *(jnp.asarray(x, coef.dtype) for x in (lam * step, output_axes))
    )


def rows_and_columns() -> Penalty:
    """A group lasso on the rows of B and another on its columns, at any rank.

    For B of shape (s, t) it is ``lam * (sqrt(t) * sum of row norms + sqrt(s) * sum of column norms)``.
    A tensor has such a term for each mode, and several outputs keep or drop an index together.
    """
    return Penalty(_slices_value, _slices_prox, {"output_axes": 0.0}, "rows and columns", on="coef")
