"""Quadratic penalties that pull neighbouring rows together, along an order or a graph."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpmr._internal.graphs import check_adjacency, dense
from jaxpmr.penalties.base import Penalty
from jaxpmr.penalties.entries import ridge_value


@functools.cache  # the same function each time, so that compilations are shared
def _roughness(order: int) -> Callable[..., Array]:
    return functools.partial(_ordered_value, order)


def _ordered_value(order: int, factor: Array, lam: Array, l2: Any) -> Array:
    return ridge_value(jnp.diff(factor, order, axis=0), lam) + ridge_value(factor, lam * l2)


def _check_l2(size: int, l2: Any) -> None:
    if not 0 <= l2 < np.inf:
        raise ValueError(f"l2 must be finite and at least 0, not {l2}.")


def smooth(order: int = 1, l2: ArrayLike = 0.01) -> Penalty:
    """``lam / 2 * (|D U|^2 + l2 |U|^2)``, where D takes differences along an ordered mode.

    It gives no zeros; add a penalty that does, as in ``group_lasso() + 5 * smooth()``.

    Args:
        order: Of the differences. 1 pulls toward a constant, and 2 toward a line.
        l2: A light ridge. Without it, and with no other term, a flat factor costs nothing, can
            take all the scale from the other factors, and leaves the fit without a minimum.
    """
    if not isinstance(order, numbers.Integral) or order < 1:
        raise ValueError(f"order must be a whole number of at least 1, not {order!r}.")
    return Penalty(_roughness(int(order)), params={"l2": l2}, name="smoothness", check=_check_l2)


def _graph_value(factor: Array, lam: Array, adjacency: Any, l2: Any) -> Array:
    centred = factor - factor.mean(0)  # changes no difference, and spares a cancellation
    pull = adjacency.sum(1)[:, None] * centred - jnp.matmul(adjacency, centred, precision="highest")
    return 0.5 * lam * jnp.vdot(centred, pull) + ridge_value(factor, lam * l2)


def _check_graph(size: int, adjacency: Any, l2: Any) -> None:
    _check_l2(size, l2)
    if adjacency.shape != (size, size):
        raise ValueError(
            f"The adjacency matrix has shape {adjacency.shape} but its mode has size {size}. "
            "Pass one penalty for each mode, as in penalty=(for_rows, for_columns)."
        )
    check_adjacency(adjacency)


def graph_smooth(adjacency: Any, l2: ArrayLike = 0.01) -> Penalty:
    """``lam / 2 * (sum_{j<k} A_jk |u_j - u_k|^2 + l2 |U|^2)``: smoothness on a graph.

    Args:
        adjacency: The symmetric matrix A of edge weights, dense or sparse, in the mode's order.
        l2: A light ridge, as for :func:`smooth`.
    """
    params = {"adjacency": dense(adjacency), "l2": l2}
    return Penalty(_graph_value, params=params, name="graph smoothness", check=_check_graph)
