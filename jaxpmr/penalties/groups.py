"""Penalties on the norms of a factor's rows, which drop whole rows and columns of the coefficient."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpmr.penalties.base import Penalty, row_norms, soft_threshold, with_row_norms
from jaxpmr.penalties.names import prox_of

Weights = Literal["adaptive"] | ArrayLike | None


def _check_weights(size: int, weights: Any, **_: Any) -> None:
    if np.shape(weights) not in [(), (size,)]:
        raise ValueError(
            f"Penalty weights have shape {np.shape(weights)} but their mode has size {size}. "
            "Pass one penalty for each mode, as in penalty=(for_rows, for_columns)."
        )
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("Penalty weights must be finite and at least 0.")


def _weighted(name: str, value: Any, prox: Any, weights: Weights, **params: Any) -> Penalty:
    adaptive = isinstance(weights, str)
    if adaptive and weights != "adaptive":
        raise ValueError(f"weights must be 'adaptive', None or an array, not {weights!r}.")
    given = np.asarray(weights, float) if isinstance(weights, list | tuple) else weights
    params |= {"weights": 1.0 if adaptive or weights is None else given, "width": None}
    kinks: Any = "entries" if "l1_ratio" in params else "rows"
    return Penalty(value, prox, params, name, adaptive, kinks, check=_check_weights)


def _strengths(factor: Array, lam: Array, weights: Any = 1.0, width: Any = None) -> Array:
    """``lam * gamma * w_j``, where Jeong and Fang's gamma is the root of a group's length."""
    return lam * (factor.shape[1] if width is None else width) ** 0.5 * weights


# ``l2`` adds a ridge at next to no cost, which lets a path's pilot share the path's solver.
def _group_value(factor: Array, lam: Array, l2: Any = None, **scales: Any) -> Array:
    norms = row_norms(factor)
    terms = _strengths(factor, lam, **scales) * norms
    return jnp.sum(terms if l2 is None else terms + 0.5 * lam * l2 * jnp.square(factor).sum(-1))


@prox_of("group lasso")
def _group_prox(factor: Array, lam: Array, step: Array, l2: Any = None, **scales: Any) -> Array:
    norms = soft_threshold(row_norms(factor), step * _strengths(factor, lam, **scales))
    return with_row_norms(factor, norms if l2 is None else norms / (1 + step * lam * l2))


def group_lasso(weights: Weights = "adaptive") -> Penalty:
    """``lam * sqrt(r) * sum_j w_j |u_j|``: the default penalty.

    Args:
        weights: ``"adaptive"`` for one over each row's norm in a pilot fit, ``None`` for ones, or
            one weight for each row. A weight of 0 leaves its row unpenalised.
    """
    return _weighted("group lasso", _group_value, _group_prox, weights)


def _group_totals(each: Array, groups: Any) -> Array:
    """For each row, the sum over its group."""
    return jax.ops.segment_sum(each, groups, len(each))[groups]


def _pooled(
    factor: Array, lam: Array, groups: Any, given: Any, width: Any, weights: Any = None
) -> tuple[Array, Array, Array]:
    """For each row: its group's norm, strength and size."""
    squares = jnp.square(factor).sum(1)
    squares, sizes = (_group_totals(x, groups) for x in (squares, jnp.ones_like(squares)))
    if weights is not None:  # one over each row's norm in the pilot
        given = _group_totals(jnp.broadcast_to(weights, len(factor)) ** -2.0, groups) ** -0.5
    norms = jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))
    return norms, _strengths(factor, lam, given * jnp.sqrt(sizes), width), sizes


def _pooled_value(factor: Array, lam: Array, **params: Any) -> Array:
    norms, strengths, sizes = _pooled(factor, lam, **params)
    return jnp.sum(strengths * norms / sizes)


@prox_of("row groups")
def _pooled_prox(factor: Array, lam: Array, step: Array, **params: Any) -> Array:
    norms, strengths, _ = _pooled(factor, lam, **params)
    shares = soft_threshold(norms, step * strengths) / jnp.where(norms == 0, 1, norms)
    return factor * shares[:, None]


def _is_missing(label: Any) -> bool:
    return not isinstance(label, str) and str(label) in ("None", "nan", "<NA>", "NaT")


def _check_groups(size: int, groups: Any, given: Any, **_: Any) -> None:
    if len(groups) != size:
        raise ValueError(
            f"row_groups has {len(groups)} labels but its mode has size {size}. "
            "Pass one penalty for each mode, as in penalty=(for_rows, for_columns)."
        )
    _check_weights(size, given)


def row_groups(
    labels: Iterable[Hashable], weights: Literal["adaptive"] | Mapping[Any, Any] | None = "adaptive"
) -> Penalty:
    """``lam * sum_g w_g sqrt(r n_g) |U_g|``: keeps or drops the ``n_g`` rows of a group together.

    Add ``group_lasso()`` to drop single rows within groups too, or a second ``row_groups`` for
    groups that overlap.

    Args:
        labels: One for each index of the mode, such as the machine that each sensor is on.
        weights: ``"adaptive"`` for one over each group's norm in a pilot fit, ``None`` for ones,
            or a mapping from some labels to weights. A weight of 0 leaves its group unpenalised.
    """
    if isinstance(labels, str | Mapping) or np.ndim(names := np.asarray(labels, object)) != 1:
        raise ValueError("labels must be a sequence with one label for each index of the mode.")
    if missing := [j for j, name in enumerate(names) if _is_missing(name)]:
        raise ValueError(f"Index {missing[0]} has no label. Give it one of its own.")
    codes = {name: code for code, name in enumerate(dict.fromkeys(names))}
    params = {"groups": np.array([codes[name] for name in names]), "given": 1.0, "width": None}
    adaptive = isinstance(weights, str) and weights == "adaptive"
    if isinstance(weights, Mapping):
        if unknown := [name for name in weights if name not in codes]:
            raise ValueError(f"weights names {unknown}, but the labels are {list(codes)}.")
        each = [1.0 * weights.get(name, 1) for name in names]
        params["given"] = (jnp if any(isinstance(w, Array) for w in each) else np).array(each)
    elif weights is not None and not adaptive:
        raise ValueError("weights must be 'adaptive', None, or a mapping from labels to weights.")
    facts: dict[str, Any] = {"kinks": "rows", "check": _check_groups, "couples_rows": True}
    return Penalty(_pooled_value, _pooled_prox, params, "groups of rows", adaptive, **facts)


def _sparse_value(factor: Array, lam: Array, l1_ratio: Array, **scales: Any) -> Array:
    entries = lam * l1_ratio * abs(factor).sum()
    return entries + _group_value(factor, lam * (1 - l1_ratio), **scales)


@prox_of("sparse group")
def _sparse_prox(factor: Array, lam: Array, step: Array, l1_ratio: Array, **scales: Any) -> Array:
    entries = soft_threshold(factor, step * lam * l1_ratio)
    return _group_prox(entries, lam * (1 - l1_ratio), step, **scales)


def sparse_group(l1_ratio: ArrayLike = 0.5, weights: Weights = None) -> Penalty:
    """``l1_ratio`` times the lasso plus ``1 - l1_ratio`` times the group lasso."""
    return _weighted("sparse group lasso", _sparse_value, _sparse_prox, weights, l1_ratio=l1_ratio)


def _folded(norm: Array, start: Any, knot: Any) -> Array:
    """A curve with slope 1 up to ``start``, which then falls evenly to 0 at ``knot``."""
    capped = jnp.minimum(norm, knot)
    return capped - jnp.maximum(capped - start, 0) ** 2 / (2 * (knot - start))


def _folded_value(
    factor: Array, lam: Array, start: Any, knot: Any, noise_level: Any = 1.0, **scales: Any
) -> Array:
    folded = _folded(row_norms(factor), start * noise_level, knot * noise_level)
    return jnp.sum(_strengths(factor, lam, **scales) * folded)


@prox_of("folded")
def _folded_prox(
    factor: Array,
    lam: Array,
    step: Array,
    start: Any,
    knot: Any,
    noise_level: Any = 1.0,
    **scales: Any,
) -> Array:
    start, knot = start * noise_level, knot * noise_level
    # The best of the three pieces' minimisers, so that it is exact for any step.
    norm, tau = row_norms(factor), step * _strengths(factor, lam, **scales)
    bend = 1 - tau / (knot - start)
    middle = start + (norm - tau - start) / jnp.where(bend > 0, bend, 1)
    candidates = jnp.stack(
        [jnp.clip(norm - tau, 0, start), jnp.clip(middle, start, knot), jnp.maximum(norm, knot)]
    )
    cost = 0.5 * (candidates - norm) ** 2 + tau * _folded(candidates, start, knot)
    return with_row_norms(factor, jnp.take_along_axis(candidates, cost.argmin(0)[None], 0)[0])


def _knots(knot: Any, gamma: Any, start_share: Any) -> dict[str, Any]:
    """The parameters of a folded penalty. Without a knot, it is ``gamma`` times the noise level."""
    if knot is None:
        return {"start": start_share * gamma, "knot": gamma, "noise_level": 1.0}
    return {"start": start_share * knot, "knot": knot}


def group_mcp(knot: ArrayLike | None = None, weights: Weights = None) -> Penalty:
    """The minimax concave penalty: a group lasso whose slope falls to 0 at the norm ``knot``.

    The textbook knot is 3 times the threshold ``lam``. The loss here is a sum over samples, so
    ``lam`` grows with n, and the knot is given apart from it. By default it is 3 times the size up
    to which an entry of the factor may be noise, so it follows n and the units of y.
    """
    return _weighted("group MCP", _folded_value, _folded_prox, weights, **_knots(knot, 3.0, 0.0))


def group_scad(knot: Any = None, a: Any = 3.7, weights: Weights = None) -> Penalty:
    """SCAD: a group lasso up to the norm ``knot / a``, whose slope then falls to 0 at ``knot``.

    By default the slope begins to fall at the size up to which an entry of the factor may be noise.
    """
    return _weighted("group SCAD", _folded_value, _folded_prox, weights, **_knots(knot, a, 1 / a))
