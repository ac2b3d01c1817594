"""Variation that float32 has lost, because the values lie so far from zero."""

from typing import Any

import numpy as np

from jaxpmr.support.tracing import namespace

_FEWEST_STEPS = 6  # between neighbouring floats, in one standard deviation
_COARSE = 0.1  # of a typical spread: a step that may hide a seemingly constant value's variation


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
