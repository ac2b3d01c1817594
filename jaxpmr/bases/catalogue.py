"""The built-in bases."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpmr.bases.base import Basis

_FAR = 1e9  # standard deviations


def ramp(
    z: Array, u: Array, low: Array, high: Array, ranked: Array, folded: Array, squared: Array
) -> Array:
    """Level up to ``low`` and from ``high`` on, and between them a line or a parabola."""
    t = jnp.where(ranked > 0, 2 * u - 1, z)
    t = jnp.clip(jnp.where(folded > 0, abs(t), t), low, high)
    return jnp.where(squared > 0, t * t, t)


def shapes() -> Basis:
    """Forty shapes, of which a few make most curves that a process has. It is ``select``'s default.

    They are a parabola, corners, sharp and gentle steps, and windows, all in the standard score. Four
    more are in the rank, for cells with heavy tails.
    """

    def ramps(lows: Any, width: float, ranked: int = 0, folded: int = 0, squared: int = 0) -> Any:
        return [(low, low + width, ranked, folded, squared) for low in lows]

    rows = [
        *ramps([0], _FAR, folded=1, squared=1),
        *ramps(np.arange(-1.5, 2, 0.5), _FAR),
        *ramps(np.arange(-2, 2, 0.25), 0.25),
        *ramps(np.arange(-1.5, 1, 0.5), 1),
        *ramps([-1], 2),
        *ramps(np.arange(0.75, 2, 0.25), 0.25, folded=1),
        *ramps([1], _FAR, folded=1),
        *ramps([-1], 2, ranked=1),
        *ramps([0, 0.85], 1, ranked=1, folded=1),
        *ramps([0.6], 1, ranked=1, folded=1, squared=1),
    ]
    names = ("low", "high", "ranked", "folded", "squared")
    return Basis(ramp, dict(zip(names, np.array(rows).T, strict=True)), "shapes", each=True)


def power(z: Array, exponent: Array) -> Array:
    """The feature ``z ** exponent`` of a standardised value, for a whole ``exponent``."""
    return z**exponent


def polynomial(degree: int = 2) -> Basis:
    """Powers of the value, up to ``degree``."""
    if not isinstance(degree, int | np.integer) or degree < 2:
        raise ValueError(f"degree must be a whole number of at least 2, not {degree!r}.")
    exponents = np.arange(2, degree + 1, dtype=np.int32)
    return Basis(power, {"exponent": exponents}, "polynomial", each=True)


def hinge(z: Array, knot: Array) -> Array:
    """Level up to ``knot``, and then a line."""
    return jnp.maximum(z - knot, 0)


def hinges(knots: Any = (-1.0, 0.0, 1.0)) -> Basis:
    """A broken line, with corners at these standard scores."""
    knots = jnp.asarray(knots, float).ravel()
    return Basis(hinge, {"knot": knots}, "hinges", each=True)
