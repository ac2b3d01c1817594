"""Normal responses with several linear predictors, which share their rows and columns."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.typing import ArrayLike

from jaxpmr.families.base import Family, learnable
from jaxpmr.families.common import HALF_LOG_2PI, identity


def _moments(error: Array, weights: Array) -> tuple[Array, Array]:
    weights, error = (weights * ~jnp.isnan(error.T)).T, jnp.nan_to_num(error)
    mean = jnp.average(error, 0, weights)
    variance = jnp.average(jnp.square(error - mean), 0, weights)
    return mean, jnp.sqrt(jnp.where(variance > 0, variance, 1))


def _multi_gaussian(eta: Array, y: Array, scale: Array) -> Array:
    known = ~jnp.isnan(y)
    error = jnp.where(known, y, 0) - eta * known
    return jnp.sum(0.5 * jnp.square(error / scale) + known * (jnp.log(scale) + HALF_LOG_2PI))


def takes_gaps(family: Family) -> bool:
    """Whether a sample may lack some of its responses, as NaN."""
    return family.nll is _multi_gaussian


def _start_each(eta: Array, y: Array, weights: Array, **_: Any) -> tuple[Array, dict[str, Any]]:
    mean, spread = _moments(y - eta, weights)
    return mean, {"scale": spread}


def _draw_each(key: Array, eta: Array, dispersion: Array, scale: Array) -> Array:
    return eta + jnp.sqrt(dispersion) * scale * random.normal(key, eta.shape)


def _with_columns(family: Family, y: Any, weights: Any) -> Family:
    if family.n_outputs > 1:
        return family
    return multi_gaussian(
        y.shape[1] if y.ndim == 2 else 1, "learn" if family.learn else family.params["scale"]
    )


def multi_gaussian(n_responses: int = 1, scale: ArrayLike | str = "learn") -> Family:
    """The columns of y are normal responses, each with its own coefficient and noise level.

    Args:
        n_responses: It is read from ``y`` if left out.
        scale: Each response's standard deviation, or ``"learn"``.
    """
    return Family(
        _multi_gaussian,
        identity,
        name="multi_gaussian",
        dispersion="fixed",
        n_outputs=n_responses,
        y_columns=n_responses,
        classes=False,
        kind="quantity",
        sample=_draw_each,
        start=_start_each,
        sized=_with_columns,
        **learnable(scale=(scale, np.ones(n_responses).squeeze(), "positive")),
    )


def _location_scale(eta: Array, y: Array) -> Array:
    return 0.5 * jnp.square((y - eta[0]) * jnp.exp(-eta[1])) + eta[1] + HALF_LOG_2PI


def _location(eta: Array) -> Array:
    return eta[0]


def _start_both(eta: Array, y: Array, weights: Array) -> tuple[Array, dict[str, Any]]:
    mean, spread = _moments(y - eta[:, 0], weights)
    return jnp.stack([mean, jnp.log(spread) - jnp.average(eta[:, 1], weights=weights)]), {}


def _draw_both(key: Array, eta: Array, dispersion: Array) -> Array:
    return eta[0] + jnp.sqrt(dispersion) * jnp.exp(eta[1]) * random.normal(key)


def location_scale() -> Family:
    """A normal response of mean ``eta[0]`` and standard deviation ``exp(eta[1])``."""
    return Family(
        _location_scale,
        _location,
        name="location_scale",
        dispersion="fixed",
        n_outputs=2,
        classes=False,
        kind="quantity",
        sample=_draw_both,
        start=_start_both,
    )
