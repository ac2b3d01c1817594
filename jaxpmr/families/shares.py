"""Shares strictly between 0 and 1."""

import jax.numpy as jnp
from jax import Array, random
from jax.nn import log_sigmoid
from jax.typing import ArrayLike

from jaxpmr.families.base import Family, learnable
from jaxpmr.families.common import HALF_LOG_2PI, logistic, stirling_error


def _beta(eta: Array, y: Array, precision: Array) -> Array:
    a, b = precision * logistic(eta), precision * logistic(-eta)
    # Stirling's formula is taken out of each lgamma, so that the large terms cancel exactly.
    log_mean, log_rest = log_sigmoid(eta), log_sigmoid(-eta)
    log_y, log_other = jnp.log(y), jnp.log1p(-y)
    errors = stirling_error(jnp.stack([a, b])).sum() - stirling_error(precision) + HALF_LOG_2PI
    spread = log_y + log_other - 0.5 * (jnp.log(precision) + log_mean + log_rest)
    return a * (log_mean - log_y) + b * (log_rest - log_other) + spread + errors


def _is_inside(y: Array) -> Array:
    return (y > 0) & (y < 1)


def _draw_beta(key: Array, eta: Array, dispersion: Array, precision: Array) -> Array:
    precision = jnp.maximum((1 + precision) / dispersion - 1, 1e-3)
    share = random.beta(key, precision * logistic(eta), precision * logistic(-eta))
    limits = jnp.finfo(share.dtype)
    return jnp.clip(share, limits.tiny, 1 - limits.epsneg)  # rounding can reach either end


def beta(precision: ArrayLike | str = "learn") -> Family:
    """A share, with the logit link and the variance ``mu (1 - mu) / (1 + precision)``."""
    return Family(
        _beta,
        logistic,
        name="beta",
        dispersion="fixed",
        valid=_is_inside,
        expects="y strictly between 0 and 1 (family='bernoulli' also takes 0 and 1)",
        sample=_draw_beta,
        **learnable(precision=(precision, 2.0, "positive")),
    )
