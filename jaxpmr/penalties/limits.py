"""Hard limits on how much of a factor may be nonzero, with a ridge on what is kept."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpmr.penalties.base import Penalty, row_norms
from jaxpmr.penalties.entries import ridge_prox, ridge_value
from jaxpmr.penalties.names import prox_of


def _count(limit: Any, size: int, xp: Any = jnp) -> Any:
    """A whole number is a count; a float is a fraction of ``size``, rounded down."""
    if xp.issubdtype(xp.result_type(limit), xp.integer):
        return limit
    return xp.floor(limit * size * (1 + 1e-6))  # so that 0.29 * 100 is 29


def _check_limit(size: int, limit: Any) -> None:
    is_fraction = np.issubdtype(np.result_type(limit), np.floating)
    if not 1 <= _count(limit, size, np) <= size or (is_fraction and limit > 1):
        raise ValueError(
            f"The limit {limit} does not fit a mode of size {size}: give a whole number from 1 to "
            f"{size}, or a fraction from {1 / size:.3g} to 1.0."
        )


_LIMITED: dict[str, Any] = {"kinks": "none", "constrains": True, "check": _check_limit}


def _is_strongest(sizes: Array, limit: Any) -> Array:
    """Mark the largest entries of each column. Ties go to the earlier row, so the count is exact."""
    place = jnp.argsort(jnp.argsort(-sizes, axis=0, stable=True), axis=0)
    return place < _count(limit, len(sizes))


def _barrier(sizes: Array, limit: Any) -> Array:
    return jnp.where(((sizes != 0).sum(0) <= _count(limit, len(sizes))).all(), 0, jnp.inf)


def _l0_value(factor: Array, lam: Array, limit: Any) -> Array:
    return ridge_value(factor, lam) + _barrier(factor, limit)


@prox_of("l0")
def _l0_prox(factor: Array, lam: Array, step: Array, limit: Any) -> Array:
    return jnp.where(_is_strongest(abs(factor), limit), ridge_prox(factor, lam, step), 0)


def l0(limit: ArrayLike) -> Penalty:
    """At most ``limit`` nonzeros in each component, plus ``lam / 2 * |U|^2`` (Yang and Min).

    Args:
        limit: A count (an integer) or a fraction of the mode's size (a float, rounded down).
    """
    return Penalty(_l0_value, _l0_prox, {"limit": limit}, "l0", **_LIMITED)


def _top_value(factor: Array, lam: Array, limit: Any) -> Array:
    return ridge_value(factor, lam) + _barrier(row_norms(factor), limit)


@prox_of("top groups")
def _top_prox(factor: Array, lam: Array, step: Array, limit: Any) -> Array:
    kept = _is_strongest(row_norms(factor), limit)[:, None]
    return jnp.where(kept, ridge_prox(factor, lam, step), 0)


def top_groups(limit: ArrayLike) -> Penalty:
    """Keep only the ``limit`` strongest rows of the factor, plus ``lam / 2 * |U|^2``.

    Args:
        limit: A count or a fraction, as for :func:`l0`. At rank 1 the two penalties agree.
    """
    params = {"limit": limit}
    return Penalty(_top_value, _top_prox, params, "top groups", **_LIMITED)
