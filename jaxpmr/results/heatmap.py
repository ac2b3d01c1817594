"""What a heatmap of a result shows."""

from typing import Any, NamedTuple

import numpy as np


class Heat(NamedTuple):
    """A coefficient as a matrix, with what is known of its first two modes."""

    values: np.ndarray
    limit: float  #: the value that gets the full colour
    is_norm: bool  #: outputs, or further modes, were combined
    is_mean: bool  #: of a posterior
    chances: Any  #: for each mode, or None
    sets: list[list[np.ndarray]]  #: for each mode, those of several members
    curved: np.ndarray  #: a mask like ``values``


def heat_of(result: Any, scale: Any = None, average: bool = True) -> Heat:
    """The posterior mean if there is one and ``average`` is true, and otherwise ``coef``."""
    posterior = result if hasattr(result, "draws") else getattr(result, "posterior", None)
    source = posterior if average and posterior is not None else result
    values = np.asarray(source.coef) * (1 if scale is None else np.asarray(scale))
    if hasattr(result, "family") and result.family.n_outputs > 1:
        values = (
            values.reshape(-1, *result.center.shape) if values.size > result.center.size else values
        )
        values = np.moveaxis(values[..., None] if values.ndim == 2 else values, 0, -1)
    is_norm = values.ndim > 2
    if is_norm:
        values = np.linalg.norm(values.reshape(*values.shape[:2], -1), axis=2)
    limit = float(abs(values).max(where=np.isfinite(values), initial=0)) or 1.0
    chances: Any = getattr(result, "probabilities", None)
    sets: Any = getattr(result, "sets", ())
    if chances and any(len(p) != size for p, size in zip(chances, values.shape, strict=False)):
        chances, sets = None, ()  # a coefficient of another shape was put in its place
    if source is posterior and posterior.signal_probability < 0.75:  # noise is to look faint
        limit /= max(min(float(mode.max()) for mode in posterior.probabilities), 1e-3)
    curved: Any = np.asarray(getattr(result, "curved", ()))
    shape = values.reshape(len(values), -1).shape
    if curved.shape[:2] != shape[: curved.ndim] or not curved.size:
        curved = np.zeros(shape, bool)
    by_mode: list[Any] = [*sets, [], []]
    return Heat(
        values.reshape(len(values), -1),
        limit,
        is_norm,
        source is posterior,
        chances and [np.asarray(mode) for mode in chances[:2]],
        [[members for members in mode if len(members) > 1] for mode in by_mode[:2]],
        curved.reshape(*shape, -1).any(2),
    )
