"""Rounding error in the data: variation that float32 has lost, and variation that is only rounding."""

from typing import Any

import numpy as np

from jaxpmr._internal.tracing import is_traced, namespace

_FEWEST_STEPS = 6  # between neighbouring floats, in one standard deviation
_COARSE = 0.1  # of a typical spread: a step that may hide a seemingly constant value's variation
#: The widest range of a constant's values, relative to their size.
RELATIVE_RANGE = {
    np.dtype(np.float32): 8 * float(np.finfo(np.float32).eps),
    np.dtype(np.float64): 1024 * float(np.finfo(np.float64).eps),
}
_GLANCE = 8  # samples that rule out nearly every cell


def loses_variation(values: Any, weights: Any) -> Any:
    """Whether some cell of ``values`` (samples, ...) varies by no more than float32's rounding.

    Under a trace JAX has narrowed the values before they can be centred, so a cell whose variation
    is all gone looks like a constant. It counts if the floats near it are far apart, beside the
    spread of the other cells.
    """
    xp = namespace(values, weights)
    values, used = values.reshape(len(values), -1), (weights > 0)[:, None]
    anchor = xp.where(xp.arange(len(values))[:, None] == xp.argmax(used), values, 0).sum(0)
    shifts = xp.where(used, values - anchor, 0)
    spread = xp.sqrt(xp.square(shifts - used * shifts.sum(0) / used.sum()).sum(0) / used.sum())
    varies, step = spread > 0, np.finfo(np.float32).eps * abs(anchor)
    typical = xp.exp(xp.log(xp.where(varies, spread, 1)).sum() / xp.maximum(varies.sum(), 1))
    return xp.where(varies, spread < _FEWEST_STEPS * step, step > _COARSE * typical).any()


def without_rounding(values: Any, weights: Any) -> Any:
    """``values`` (samples, ...), with one value throughout each cell that varies by rounding alone.

    float64 values that float32 holds exactly are taken to have come from it. Whole numbers are exact.
    """
    if not isinstance(values, np.ndarray) or values.dtype not in RELATIVE_RANGE or not values.size:
        return values
    used = np.ones(len(values), bool) if is_traced(weights) else np.asarray(weights > 0)
    rows, narrow = np.flatnonzero(used), RELATIVE_RANGE[np.dtype(np.float32)]
    first = values[rows[:_GLANCE]]
    low, high = np.fmin.reduce(first), np.fmax.reduce(first)
    if (high - low >= narrow * abs(high)).all():
        return values
    among: dict[str, Any] = {"where": used.reshape(-1, *[1] * (values.ndim - 1)), "initial": np.nan}
    low, high = np.fmin.reduce(values, **among), np.fmax.reduce(values, **among)
    suspects = np.nonzero((high > low) & (high - low <= narrow * abs(high)))
    cells, low, high = values[rows[:, None], *suspects], low[suspects], high[suspects]
    with np.errstate(over="ignore"):
        was_narrow = ((cells.astype(np.float32) == cells) | np.isnan(cells)).all(0)
    is_constant = was_narrow | (high - low <= RELATIVE_RANGE[values.dtype] * abs(high))
    if not (is_constant := is_constant & (cells % 1 > 0).any(0)).any():
        return values
    values, place = values.copy(), (rows[:, None], *(index[is_constant] for index in suspects))
    values[place] = np.where(np.isnan(values[place]), np.nan, high[is_constant])
    return values
