"""Response distributions, each a negative log-likelihood and a mean.

No family has a hand-written derivative. Terms that do not depend on the linear predictor
``eta`` are left out.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import softplus
from jax.scipy.special import log_ndtr, ndtr
from jax.typing import ArrayLike

from jaxpmr._support import STATIC, lookup

__all__ = [
    "bernoulli",
    "binomial",
    "exponential",
    "gamma",
    "gaussian",
    "huber",
    "inverse_gaussian",
    "multinomial",
    "negative_binomial",
    "poisson",
    "probit",
    "tweedie",
]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Family:
    """A likelihood, written for one sample.

    >>> cloglog = Family(
    ...     nll=lambda eta, y: (1 - y) * jnp.exp(eta) - y * jnp.log(-jnp.expm1(-jnp.exp(eta))),
    ...     mean=lambda eta: -jnp.expm1(-jnp.exp(eta)),
    ... )

    Attributes:
        nll: ``nll(eta, y, **params)``, the negative log-likelihood, up to a constant.
        mean: ``mean(eta)``, the inverse link.
        params: Numbers passed to ``nll``. They are pytree leaves: new values do not recompile.
        name: Shown in summaries.
        dispersion: How selection treats the noise level: ``"fixed"`` at 1, ``"free"``, or
            ``"over"`` (estimated, at least 1). ``"auto"`` means fixed for a 0/1 response,
            over for counts, and free otherwise.
        valid: ``valid(y)`` is true for each sample that the family accepts.
        expects: The same in words, for error messages.
        lipschitz: ``lipschitz(y, **params)`` bounds the second derivative of ``nll``. The
            fixed-step solvers use it, and search for their step where there is none.
        n_outputs: Length of ``eta`` where it is a vector, as for classes. 1 means a scalar, and
            0 means one for each class found in ``y``.
    """

    nll: Callable[..., Array] = field(metadata=STATIC)
    mean: Callable[[Array], Array] = field(metadata=STATIC)
    params: dict[str, Any] = field(default_factory=dict)
    name: str = field(default="custom", metadata=STATIC)
    dispersion: Literal["auto", "fixed", "free", "over"] = field(default="auto", metadata=STATIC)
    valid: Callable[[Any], Any] | None = field(default=None, metadata=STATIC)
    expects: str = field(default="a valid response", metadata=STATIC)
    lipschitz: Callable[..., ArrayLike] | None = field(default=None, metadata=STATIC)
    n_outputs: int = field(default=1, metadata=STATIC)

    def __repr__(self) -> str:
        return f"Family({', '.join([self.name, *(f'{k}={v}' for k, v in self.params.items())])})"


# The functions stand at module level so that two calls of a constructor give equal pytrees,
# which share one compilation, and so that results can be pickled.


def _identity(eta: Array) -> Array:
    return eta


def _exp(eta: Array) -> Array:
    return jnp.exp(eta)


def _logistic(eta: Array) -> Array:
    return jax.nn.sigmoid(eta)


def _normal_cdf(eta: Array) -> Array:
    return ndtr(eta)


def _softmax(eta: Array) -> Array:
    return jax.nn.softmax(eta)


def _one(y: Array, **_: Any) -> float:
    return 1.0


def _is_positive(y: Array) -> Array:
    return y > 0


def _is_nonnegative(y: Array) -> Array:
    return y >= 0


def _is_proportion(y: Array) -> Array:
    return (y >= 0) & (y <= 1)


_POSITIVE: dict[str, Any] = {"valid": _is_positive, "expects": "y > 0"}
_NONNEGATIVE: dict[str, Any] = {"valid": _is_nonnegative, "expects": "y >= 0"}
_PROPORTION: dict[str, Any] = {"valid": _is_proportion, "expects": "y between 0 and 1"}


def _gaussian(eta: Array, y: Array) -> Array:
    return 0.5 * (y - eta) ** 2


def gaussian() -> Family:
    """Normal response with the identity link: ``(y - eta)^2 / 2``."""
    return Family(_gaussian, _identity, name="gaussian", dispersion="free", lipschitz=_one)


def _bernoulli(eta: Array, y: Array) -> Array:
    return softplus(eta) - y * eta


def bernoulli() -> Family:
    """A 0/1 response or a proportion, with the logit link: ``log(1 + e^eta) - y eta``."""
    return Family(_bernoulli, _logistic, name="bernoulli", lipschitz=_one, **_PROPORTION)


def _binomial(eta: Array, y: Array) -> Array:
    successes, trials = y
    return trials * softplus(eta) - successes * eta


def _trials(y: Array) -> Array:
    return y[1]


def _is_within_trials(y: Array) -> Array:
    return (y[..., 0] >= 0) & (y[..., 0] <= y[..., 1]) & (y[..., 1] > 0)


def binomial() -> Family:
    """``y`` successes in ``trials=``, with the logit link. The mean is the probability."""
    return Family(
        _binomial,
        _logistic,
        name="binomial",
        dispersion="over",
        valid=_is_within_trials,
        expects="0 <= y <= trials and trials > 0",
        lipschitz=_trials,
    )


def _probit(eta: Array, y: Array) -> Array:
    return -y * log_ndtr(eta) - (1 - y) * log_ndtr(-eta)


def probit() -> Family:
    """A 0/1 response or a proportion, with the normal distribution function as its mean."""
    return Family(_probit, _normal_cdf, name="probit", lipschitz=_one, **_PROPORTION)


def _poisson(eta: Array, y: Array) -> Array:
    return jnp.exp(eta) - y * eta


def poisson() -> Family:
    """Counts, with the log link: ``e^eta - y eta``."""
    return Family(_poisson, _exp, name="poisson", **_NONNEGATIVE)


def _negative_binomial(eta: Array, y: Array, size: Array) -> Array:
    return (y + size) * softplus(eta - jnp.log(size)) - y * eta


def negative_binomial(size: ArrayLike = 1.0) -> Family:
    """Counts of variance ``mu + mu^2 / size``, with the log link."""
    return Family(_negative_binomial, _exp, {"size": size}, "negative_binomial", **_NONNEGATIVE)


def _gamma(eta: Array, y: Array) -> Array:
    return y * jnp.exp(-eta) + eta


def gamma() -> Family:
    """A positive response, with the log link: ``y e^-eta + eta``. The shape is 1 / dispersion."""
    return Family(_gamma, _exp, name="gamma", dispersion="free", **_POSITIVE)


def exponential() -> Family:
    """Waiting times, with the log link: the gamma family with its shape fixed at 1."""
    return Family(_gamma, _exp, name="exponential", dispersion="fixed", **_POSITIVE)


def _inverse_gaussian(eta: Array, y: Array) -> Array:
    return (y * jnp.exp(-eta) - 1) ** 2 / (2 * y)


def inverse_gaussian() -> Family:
    """A positive response of variance proportional to ``mu^3``, with the log link."""
    return Family(_inverse_gaussian, _exp, {}, "inverse_gaussian", "free", **_POSITIVE)


def _tweedie(eta: Array, y: Array, power: Array) -> Array:
    return jnp.exp((2 - power) * eta) / (2 - power) - y * jnp.exp((1 - power) * eta) / (1 - power)


def tweedie(power: ArrayLike = 1.5) -> Family:
    """Amounts with exact zeros, of variance proportional to ``mu^power`` for 1 < power < 2."""
    if isinstance(power, int | float) and not 1 < power < 2:
        raise ValueError(f"The Tweedie power must lie strictly between 1 and 2, not {power}.")
    return Family(_tweedie, _exp, {"power": power}, "tweedie", "free", **_NONNEGATIVE)


def _huber(eta: Array, y: Array, delta: Array) -> Array:
    error = y - eta
    return jnp.where(abs(error) <= delta, 0.5 * error**2, delta * (abs(error) - 0.5 * delta))


def huber(delta: ArrayLike = 1.345) -> Family:
    """Squared error that turns linear beyond ``delta``, which is in the units of ``y``."""
    return Family(_huber, _identity, {"delta": delta}, "huber", "free", lipschitz=_one)


def _multinomial(eta: Array, y: Array) -> Array:
    return jax.nn.logsumexp(eta) - jnp.where(jnp.arange(len(eta)) == y, eta, 0).sum()


def _is_label(y: Array) -> Array:
    return (y >= 0) & (y % 1 == 0)


def multinomial(n_classes: int = 0, *, reference: bool = False) -> Family:
    """Labels 0..K-1, with the softmax as the mean and a set of factors for each class.

    Args:
        n_classes: K. It is read from ``y`` if left out, which cannot be done under a trace.
        reference: Fix the last class's coefficient at zero, as Shi, Xu and Baraniuk do. By
            default every class has its own, so the answer does not depend on their order.
    """
    return Family(
        _multinomial,
        _softmax,
        name="multinomial_reference" if reference else "multinomial",
        dispersion="fixed",
        valid=_is_label,
        expects="whole-number labels from 0",
        lipschitz=_one,
        n_outputs=n_classes,
    )


BUILT_IN: dict[str, Callable[..., Family]] = {
    "gaussian": gaussian,
    "bernoulli": bernoulli,
    "binomial": binomial,
    "probit": probit,
    "poisson": poisson,
    "negative_binomial": negative_binomial,
    "gamma": gamma,
    "exponential": exponential,
    "inverse_gaussian": inverse_gaussian,
    "tweedie": tweedie,
    "huber": huber,
    "multinomial": multinomial,
    "multinomial_reference": lambda: multinomial(reference=True),
}


def as_family(family: str | Family) -> Family:
    """Look a family up by name, or pass one through."""
    return family if isinstance(family, Family) else lookup("family", family, BUILT_IN)()
