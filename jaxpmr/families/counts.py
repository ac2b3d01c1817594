"""Counts, with the log link."""

from typing import Any

import jax.numpy as jnp
from jax import Array, random
from jax.nn import softplus
from jax.typing import ArrayLike

from jaxpmr.families.base import Family, learnable
from jaxpmr.families.common import NONNEGATIVE, draw_counts, exp, log_rising


def _poisson(eta: Array, y: Array) -> Array:
    return jnp.exp(eta) - y * eta


def _draw_poisson(key: Array, eta: Array, dispersion: Array) -> Array:
    return draw_counts(key, jnp.exp(eta), dispersion - 1)


def poisson() -> Family:
    """Counts, with the log link: ``e^eta - y eta``."""
    return Family(_poisson, exp, name="poisson", sample=_draw_poisson, **NONNEGATIVE)


def _negative_binomial(eta: Array, y: Array, size: Array) -> Array:
    return (y + size) * softplus(eta - jnp.log(size)) - y * eta - log_rising(size, y)


def _draw_negative_binomial(key: Array, eta: Array, dispersion: Array, size: Array) -> Array:
    return draw_counts(key, jnp.exp(eta), dispersion * (1 + jnp.exp(eta) / size) - 1)


def _log_mean(eta: Array, y: Array, weights: Array, **_: Any) -> tuple[Array, dict[str, Any]]:
    return jnp.log((weights * y).sum() / (weights * jnp.exp(eta)).sum()), {}


def negative_binomial(size: ArrayLike | str = "learn") -> Family:
    """Counts of variance ``mu + mu^2 / size``, with the log link.

    Args:
        size: A number, or ``"learn"``. For counts no more spread than Poisson's, it grows huge.
    """
    return Family(
        _negative_binomial,
        exp,
        name="negative_binomial",
        sample=_draw_negative_binomial,
        start=_log_mean,
        **learnable(size=(size, 1.0, "positive")),
        **NONNEGATIVE,
    )


def _inflated(nll: Array, y: Array, zeros: Array) -> Array:
    counted = jnp.log1p(-zeros) - nll
    return -jnp.where(y == 0, jnp.logaddexp(jnp.log(zeros), counted), counted)


def _inflated_poisson(eta: Array, y: Array, zeros: Array) -> Array:
    return _inflated(_poisson(eta, y), y, zeros)


def _inflated_negative_binomial(eta: Array, y: Array, zeros: Array, size: Array) -> Array:
    return _inflated(_negative_binomial(eta, y, size), y, zeros)


def _inflated_mean(eta: Array, zeros: Array) -> Array:
    return (1 - zeros) * jnp.exp(eta)


def _draw_inflated(
    key: Array, eta: Array, dispersion: Array, zeros: Array, size: Any = jnp.inf
) -> Array:
    gate, counting = random.split(key)
    return _draw_negative_binomial(counting, eta, dispersion, size) * ~random.bernoulli(gate, zeros)


_INFLATED: dict[str, Any] = {"sample": _draw_inflated, "start": _log_mean, **NONNEGATIVE}


def zero_inflated_poisson(zeros: ArrayLike | str = "learn") -> Family:
    """A share ``zeros`` of the samples is 0 whatever X is; the rest are Poisson of mean ``e^eta``."""
    learnt = learnable(zeros=(zeros, 0.2, "unit"))
    name = "zero_inflated_poisson"
    return Family(_inflated_poisson, _inflated_mean, name=name, **learnt, **_INFLATED)


def zero_inflated_negative_binomial(
    zeros: ArrayLike | str = "learn", size: ArrayLike | str = "learn"
) -> Family:
    """The same as :func:`zero_inflated_poisson`, with negative binomial counts."""
    learnt = learnable(zeros=(zeros, 0.2, "unit"), size=(size, 1.0, "positive"))
    name = "zero_inflated_negative_binomial"
    return Family(_inflated_negative_binomial, _inflated_mean, name=name, **learnt, **_INFLATED)
