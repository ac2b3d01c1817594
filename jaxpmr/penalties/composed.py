"""A convex penalty on a linear function of the factor, such as total variation on a graph."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpmr._internal.graphs import dense
from jaxpmr.penalties import sums
from jaxpmr.penalties.base import Penalty, as_penalty
from jaxpmr.penalties.iterative import composed_prox
from jaxpmr.penalties.names import kind_of


def _mapped(operator: Any, factor: Array) -> Array:
    return jnp.matmul(operator, factor, precision="highest")


def _value(factor: Array, lam: Array, inner: Penalty, operator: Any, width: Any = None) -> Array:
    inner = sums.at_width(inner, factor.shape[1] if width is None else width)
    return inner.value(_mapped(operator, factor), lam, **inner.params)


def _prox(
    factor: Array, lam: Array, step: Array, inner: Penalty, operator: Any, width: Any = None
) -> Array:
    own = sums.at_width(inner, factor.shape[1] if width is None else width)
    return composed_prox(lambda z, t: own.prox(z, lam, t, **own.params), operator, factor, step)


def _check(size: int, inner: Penalty, operator: Any, **_: Any) -> None:
    if operator.shape[1] != size:
        raise ValueError(
            f"The operator has {operator.shape[1]} columns but its mode has size {size}. "
            "It needs a column for each index. Give each mode its own: penalty=(for_rows, for_columns)."
        )
    if not np.isfinite(operator).all():
        raise ValueError("The operator must be finite.")
    if inner.check is not None:
        inner.check(len(operator), **inner.params)


def composed(penalty: str | Penalty, operator: Any) -> Penalty:
    """``penalty(operator @ U)``, for any convex penalty that has a prox. Its own is found by iteration.

    With a line of the operator for each edge, this is total variation on a graph:

    >>> unit = np.eye(4)
    >>> differences = np.array([unit[j] - unit[k] for j, k in [(0, 1), (1, 2), (0, 2), (2, 3)]])
    >>> composed("lasso", np.vstack([differences, 0.5 * unit]))
    Penalty(composed lasso)

    The unit lines add a lasso. Without them, or another term, a flat factor costs nothing and can
    take all the scale from the other factors.

    Args:
        penalty: A name or a :class:`Penalty`. ``"group_lasso"`` fuses whole rows.
        operator: A matrix, dense or sparse, with a column for each index of the mode.
    """
    inner = as_penalty(penalty)
    kinds = {kind_of(term) for _, term in sums.terms_of(inner)}
    if kinds & sums.NOT_CONVEX:
        raise ValueError(f"{inner} is not convex, so no iteration is sure to find this prox.")
    if inner.adaptive:
        raise ValueError(f"{inner} takes its weights from a factor's rows. Use a plain one.")
    operator = dense(operator)
    if operator.ndim != 2 or not operator.size:
        raise ValueError(f"The operator must be a matrix, but has shape {operator.shape}.")
    params = {"inner": inner, "operator": operator, "width": None}
    name = f"composed {inner.name}"
    return Penalty(_value, _prox, params, name, check=_check, per_class=inner.per_class)
