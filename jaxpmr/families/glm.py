"""The classical generalised linear models. Terms that depend on y alone are left out."""

from typing import Any

import jax.numpy as jnp
from jax import Array, random
from jax.nn import softplus
from jax.scipy.special import log_ndtr, ndtr
from jax.typing import ArrayLike

from jaxpmr.families.base import Family
from jaxpmr.families.common import NONNEGATIVE, POSITIVE, PROPORTION, exp, identity, logistic, one
from jaxpmr.families.vectors import multi_gaussian


def _gaussian(eta: Array, y: Array) -> Array:
    return 0.5 * (y - eta) ** 2


def _draw_gaussian(key: Array, eta: Array, dispersion: Array) -> Array:
    return eta + jnp.sqrt(dispersion) * random.normal(key)


def _one_or_several(family: Family, y: Any, weights: Any) -> Family:
    return multi_gaussian(y.shape[1]) if y.ndim == 2 and family.nll is _gaussian else family


def gaussian() -> Family:
    """Normal response with the identity link: ``(y - eta)^2 / 2``.

    A y of shape (n, k) makes it :func:`multi_gaussian`.
    """
    more: dict[str, Any] = {"lipschitz": one, "sample": _draw_gaussian, "sized": _one_or_several}
    return Family(_gaussian, identity, name="gaussian", dispersion="free", **more)


def _logit_loss(eta: Array, successes: Array, trials: ArrayLike) -> Array:
    """``trials * log(1 + e^eta) - successes * eta``.

    In float32, cancellation would take a well-fitted sample's loss and its derivatives. So there it
    is written for the less likely outcome.
    """
    if jnp.result_type(eta) == jnp.float64:
        return trials * softplus(eta) - successes * eta
    flipped = jnp.where(eta > 0, -eta, eta)
    rarer = jnp.where(eta > 0, trials - successes, successes)
    return trials * jnp.log1p(jnp.exp(flipped)) - rarer * flipped


def _bernoulli(eta: Array, y: Array) -> Array:
    return _logit_loss(eta, y, 1)


def _draw_share(key: Array, mean: Array, dispersion: Array) -> Array:
    """Draw a beta of variance ``dispersion * mean * (1 - mean)``; at dispersion 1 it is 0 or 1."""
    precision = jnp.maximum(1 / dispersion - 1, 1e-6)
    share = random.beta(key, mean * precision + 1e-30, (1 - mean) * precision + 1e-30)
    return jnp.where(dispersion < 1, share, random.bernoulli(key, mean))


def _draw_bernoulli(key: Array, eta: Array, dispersion: Array) -> Array:
    return _draw_share(key, logistic(eta), dispersion)


def bernoulli() -> Family:
    """A 0/1 response or a proportion, with the logit link: ``log(1 + e^eta) - y eta``."""
    return Family(
        _bernoulli, logistic, name="bernoulli", lipschitz=one, sample=_draw_bernoulli, **PROPORTION
    )


def _binomial(eta: Array, y: Array) -> Array:
    return _logit_loss(eta, y[0], y[1])


def _trials(y: Array) -> Array:
    return y[1]


def _is_within_trials(y: Array) -> Array:
    return (y[..., 0] >= 0) & (y[..., 0] <= y[..., 1]) & (y[..., 1] > 0)


def _draw_binomial(key: Array, eta: Array, dispersion: Array, trials: ArrayLike = 1.0) -> Array:
    """The share of successes, from a beta-binomial."""
    mixing, counting = random.split(key)
    correlation = jnp.clip((dispersion - 1) / jnp.maximum(trials - 1, 1), 1e-6, 1)
    return (
        random.binomial(counting, trials, _draw_share(mixing, logistic(eta), correlation)) / trials
    )


def binomial() -> Family:
    """``y`` successes in ``trials=``, with the logit link. The mean is the probability."""
    return Family(
        _binomial,
        logistic,
        name="binomial",
        dispersion="over",
        valid=_is_within_trials,
        expects="0 <= y <= trials and trials > 0",
        lipschitz=_trials,
        y_columns=2,
        trials=True,
        sample=_draw_binomial,
    )


def _probit(eta: Array, y: Array) -> Array:
    return -y * log_ndtr(eta) - (1 - y) * log_ndtr(-eta)


def _normal_cdf(eta: Array) -> Array:
    return ndtr(eta)


def _draw_probit(key: Array, eta: Array, dispersion: Array) -> Array:
    return _draw_share(key, ndtr(eta), dispersion)


def probit() -> Family:
    """A 0/1 response or a proportion, with the normal distribution function as its mean."""
    return Family(
        _probit, _normal_cdf, name="probit", lipschitz=one, sample=_draw_probit, **PROPORTION
    )


def _gamma(eta: Array, y: Array) -> Array:
    return y * jnp.exp(-eta) + eta


def _draw_gamma(key: Array, eta: Array, dispersion: Array) -> Array:
    return jnp.exp(eta) * dispersion * random.gamma(key, 1 / dispersion)


def gamma() -> Family:
    """A positive response, with the log link: ``y e^-eta + eta``. The shape is 1 / dispersion."""
    return Family(_gamma, exp, {}, "gamma", "free", sample=_draw_gamma, **POSITIVE)


def exponential() -> Family:
    """Waiting times, with the log link: the gamma family with its shape fixed at 1."""
    return Family(_gamma, exp, {}, "exponential", "fixed", sample=_draw_gamma, **POSITIVE)


def _inverse_gaussian(eta: Array, y: Array) -> Array:
    return (y * jnp.exp(-eta) - 1) ** 2 / (2 * y)


def _draw_inverse_gaussian(key: Array, eta: Array, dispersion: Array) -> Array:
    return random.wald(key, jnp.exp(eta) * dispersion) / dispersion


def inverse_gaussian() -> Family:
    """A positive response of variance proportional to ``mu^3``, with the log link."""
    draw = _draw_inverse_gaussian
    return Family(_inverse_gaussian, exp, {}, "inverse_gaussian", "free", sample=draw, **POSITIVE)


def _tweedie(eta: Array, y: Array, power: Array) -> Array:
    return jnp.exp((2 - power) * eta) / (2 - power) - y * jnp.exp((1 - power) * eta) / (1 - power)


def _draw_tweedie(key: Array, eta: Array, dispersion: Array, power: Array) -> Array:
    """A Poisson number of gamma amounts."""
    counting, sizing = random.split(key)
    count = random.poisson(counting, jnp.exp((2 - power) * eta) / (dispersion * (2 - power)))
    total = random.gamma(sizing, jnp.maximum(count, 1) * (2 - power) / (power - 1))
    return (count > 0) * total * dispersion * (power - 1) * jnp.exp((power - 1) * eta)


def tweedie(power: ArrayLike = 1.5) -> Family:
    """Amounts with exact zeros, of variance proportional to ``mu^power`` for 1 < power < 2.

    The loss is a quasi-likelihood, so it cannot compare one power with another.
    """
    if isinstance(power, str) or (isinstance(power, int | float) and not 1 < power < 2):
        raise ValueError(f"The Tweedie power must lie strictly between 1 and 2, not {power}.")
    return Family(
        _tweedie, exp, {"power": power}, "tweedie", "free", sample=_draw_tweedie, **NONNEGATIVE
    )
