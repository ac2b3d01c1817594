"""Quantities with outliers, and their quantiles. Each follows the units of y."""

from typing import Any

import jax.numpy as jnp
from jax import Array, random
from jax.nn import softplus
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike

from jaxpmr.families.base import Family, learnable
from jaxpmr.families.common import (
    HALF_LOG_2PI,
    identity,
    log_gamma,
    log_rising,
    one,
    robust_spread,
    weighted_quantile,
)
from jaxpmr.families.constraints import CONSTRAINTS

_HUBER = 1.345  # standard deviations, at which 95% of least squares' efficiency is kept


def _huber(eta: Array, y: Array, delta: Array) -> Array:
    error = y - eta
    return jnp.where(abs(error) <= delta, 0.5 * error**2, delta * (abs(error) - 0.5 * delta))


def _start_huber(eta: Array, y: Array, weights: Array, **_: Any) -> tuple[Array, dict[str, Any]]:
    median, spread = robust_spread(y - eta, weights)
    return median, {"delta": _HUBER * spread}


def _draw_huber(key: Array, eta: Array, dispersion: Array, delta: Array) -> Array:
    """From the density ``exp(-loss / dispersion)``: a normal middle with exponential tails."""
    corner = delta / jnp.sqrt(dispersion)
    tail, middle = jnp.exp(-0.5 * corner**2 - HALF_LOG_2PI) / corner, ndtr(corner) - 0.5
    signed = random.uniform(key, minval=-1, maxval=1)
    beyond = jnp.maximum(abs(signed), 1e-12) * (tail + middle)
    inner = -ndtri(beyond - tail + ndtr(-corner))
    size = jnp.where(beyond < tail, corner + jnp.log(tail / beyond) / corner, inner)
    return eta + jnp.sqrt(dispersion) * jnp.sign(signed) * size


def huber(delta: ArrayLike | None = None) -> Family:
    """Squared error that turns linear beyond ``delta``.

    Args:
        delta: In the units of y. By default it is 1.345 robust standard deviations of the
            residuals of the model without X.
    """
    if isinstance(delta, str):
        raise ValueError("delta must be a number, or None to take it from the data.")
    if delta is not None:
        CONSTRAINTS["positive"].check("delta", delta)
    return Family(
        _huber,
        identity,
        {"delta": _HUBER if delta is None else delta},
        "huber",
        "free",
        lipschitz=one,
        learn={"delta": "start"} if delta is None else {},
        sample=_draw_huber,
        start=_start_huber,
    )


def _student_t(eta: Array, y: Array, df: Array, scale: Array) -> Array:
    tails = 0.5 * (df + 1) * jnp.log1p(jnp.square((y - eta) / scale) / df)
    return tails + jnp.log(scale) + HALF_LOG_2PI - log_rising(df / 2, 0.5)


def _start_t(eta: Array, y: Array, weights: Array, **_: Any) -> tuple[Array, dict[str, Any]]:
    median, spread = robust_spread(y - eta, weights)
    return median, {"scale": spread}


def _draw_t(key: Array, eta: Array, dispersion: Array, df: Array, scale: Array) -> Array:
    return eta + jnp.sqrt(dispersion) * scale * random.t(key, df)


def student_t(df: ArrayLike | str = 4.0, scale: ArrayLike | str = "learn") -> Family:
    """``y = eta + scale * t``. Unlike Huber's loss, it gives a far outlier no pull at all.

    Args:
        df: The degrees of freedom, or ``"learn"``.
        scale: In the units of y, or ``"learn"``.
    """
    return Family(
        _student_t,
        identity,
        name="student_t",
        dispersion="fixed" if isinstance(scale, str) else "free",
        sample=_draw_t,
        start=_start_t,
        **learnable(df=(df, 4.0, "positive"), scale=(scale, 1.0, "positive")),
    )


def _quantile(eta: Array, y: Array, level: Array, smoothing: Array, scale: Array) -> Array:
    z, width = (y - eta) / scale, smoothing / (2 * jnp.sqrt(level * (1 - level)))
    total = log_gamma(width * jnp.stack([level, 1 - level])).sum() - log_gamma(width)
    return level * z + width * softplus(-z / width) + jnp.log(scale * width) + total


def _draw_quantile(
    key: Array, eta: Array, dispersion: Array, level: Array, smoothing: Array, scale: Array
) -> Array:
    """From the density ``exp(-loss / dispersion)``: the logit of a beta, stretched."""
    width = smoothing / (2 * jnp.sqrt(level * (1 - level)))
    above, below = random.loggamma(key, width * jnp.stack([1 - level, level]) / dispersion)
    return eta + scale * width * (above - below)


def _start_quantile(
    eta: Array, y: Array, weights: Array, level: Array, **_: Any
) -> tuple[Array, dict[str, Any]]:
    shift = weighted_quantile(y - eta, weights, level)
    error = y - eta - shift
    scale = jnp.average(error * (level - (error < 0)), weights=weights)
    return shift, {"scale": jnp.where(scale > 0, scale, 1)}


def quantile(
    level: ArrayLike = 0.5, smoothing: ArrayLike = 0.25, scale: ArrayLike | str = "learn"
) -> Family:
    """``eta`` is a quantile of y. The loss is the pinball loss over ``scale``, its corner rounded.

    Args:
        level: Which quantile.
        smoothing: The corner's width, in units of ``scale`` at the median. Less is closer to
            exact quantile regression, and slower.
        scale: In the units of y, or ``"learn"``, which makes it about the mean pinball loss.
    """
    if isinstance(level, str) or isinstance(smoothing, str):
        raise ValueError("A quantile's level and smoothing must be numbers: they cannot be learnt.")
    learnt = learnable(
        level=(level, None, "unit"),
        smoothing=(smoothing, None, "positive"),
        scale=(scale, 1.0, "positive"),
    )
    return Family(
        _quantile,
        identity,
        name="quantile",
        dispersion="free",
        sample=_draw_quantile,
        start=_start_quantile,
        **learnt,
    )
