"""SLOPE: a group lasso whose weights go by the order of the rows' norms."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxpmr.penalties.base import Penalty, row_norms, with_row_norms
from jaxpmr.penalties.names import prox_of


def _pooled(x: Array, splits: Array) -> Array:
    """Replace each run between two splits by its mean."""
    run = jnp.concatenate([jnp.zeros(1, int), jnp.cumsum(splits)])
    totals = jax.ops.segment_sum(jnp.stack([x, jnp.ones_like(x)], 1), run, len(x))[run]
    return totals[:, 0] / totals[:, 1]


def _never_rising(x: Array) -> Array:
    """The nearest sequence that never rises, by pooling adjacent violators."""
    frozen = lax.stop_gradient(x)

    def pool(state: tuple[Array, Array]) -> tuple[Array, Array]:
        rises = state[0] & (jnp.diff(_pooled(frozen, state[0])) > 0)
        return state[0] & ~rises, rises.any()

    start = jnp.ones(len(x) - 1, bool), jnp.asarray(True)
    return _pooled(x, lax.while_loop(lambda state: state[1], pool, start)[0])


def _strengths(factor: Array, lam: Array, q: Any, sequence: Any, width: Any) -> Array:
    if sequence is None:
        shares = jnp.arange(1, len(factor) + 1, dtype=jnp.result_type(factor, float)) / len(factor)
        quantiles = ndtri(q * shares / 2)
        sequence = quantiles / quantiles[0]
    return lam * (factor.shape[1] if width is None else width) ** 0.5 * sequence


def _value(factor: Array, lam: Array, **params: Any) -> Array:
    return jnp.sum(_strengths(factor, lam, **params) * -jnp.sort(-row_norms(factor)))


@prox_of("slope")
def _prox(factor: Array, lam: Array, step: Array, **params: Any) -> Array:
    norms = row_norms(factor)
    order = jnp.argsort(-norms)
    shrunk = _never_rising(norms[order] - step * _strengths(factor, lam, **params))
    return with_row_norms(factor, jnp.where(shrunk <= 0, 0, shrunk)[jnp.argsort(order)])


def _check(size: int, q: Any, sequence: Any, **_: Any) -> None:
    if not 0 < q < 1:
        raise ValueError(f"SLOPE's q must be between 0 and 1, not {q}.")
    if sequence is None:
        return
    if sequence.shape != (size,):
        raise ValueError(
            f"SLOPE's sequence has shape {sequence.shape} but its mode has size {size}. "
            "Pass one penalty for each mode, as in penalty=(for_rows, for_columns)."
        )
    if not (np.isfinite(sequence).all() and (np.diff(sequence, append=0) <= 0).all()):
        raise ValueError("SLOPE's sequence must be finite, never rise, and end at 0 or above.")


def slope(q: ArrayLike = 0.1, sequence: ArrayLike | None = None) -> Penalty:
    """``lam * sqrt(r) * sum_j s_j |u|_(j)``, where ``|u|_(j)`` is the j-th longest row's norm.

    Longer rows pay more, which ties the norms of rows that act alike.

    Args:
        q: Shapes the default sequence: Benjamini and Hochberg's normal quantiles at level ``q``,
            divided by the first. It promises no false discovery rate for a bilinear model.
        sequence: Your own ``s``, which must not rise.
    """
    given = np.asarray(sequence, float) if isinstance(sequence, list | tuple | range) else sequence
    params = {"q": q, "sequence": given, "width": None}
    return Penalty(_value, _prox, params, "SLOPE", check=_check, couples_rows=True)
