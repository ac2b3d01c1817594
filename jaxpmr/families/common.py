"""Links, domains and numerical pieces that several families use.

A family's functions stand at module level so that two calls of a constructor give equal pytrees,
which share one compilation, and so that results can be pickled.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, random

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def identity(eta: Array) -> Array:
    """The identity link's mean."""
    return eta


def exp(eta: Array) -> Array:
    """The log link's mean."""
    return jnp.exp(eta)


def logistic(eta: Array) -> Array:
    """The logit link's mean."""
    return jax.nn.sigmoid(eta)


def one(y: Array, **_: Any) -> float:
    """A curvature bound of 1."""
    return 1.0


def _is_positive(y: Array) -> Array:
    return y > 0


def _is_nonnegative(y: Array) -> Array:
    return y >= 0


def _is_proportion(y: Array) -> Array:
    return (y >= 0) & (y <= 1)


POSITIVE: dict[str, Any] = {"valid": _is_positive, "expects": "y > 0"}
NONNEGATIVE: dict[str, Any] = {"valid": _is_nonnegative, "expects": "y >= 0"}
PROPORTION: dict[str, Any] = {"valid": _is_proportion, "expects": "y between 0 and 1"}


@jax.jit
def stirling_error(x: Array) -> Array:
    """``lgamma(x)`` less Stirling's formula, to 1e-12: its series at x + 8, and 8 steps back."""
    z, inverse = x[..., None] + jnp.arange(8, dtype=x.dtype), 1 / (x + 8)
    series = jnp.polyval(jnp.array(_STIRLING, x.dtype), inverse**2, unroll=5) * inverse
    return series + jnp.sum((z + 0.5) * jnp.log1p(1 / z) - 1, -1)


def log_gamma(x: Array) -> Array:
    """``log(gamma(x))`` for x > 0. The second derivative of ``lax.lgamma`` takes seconds to compile."""
    return (x - 0.5) * jnp.log(x) - x + HALF_LOG_2PI + stirling_error(jnp.asarray(x))


def log_rising(base: Array, count: Any) -> Array:
    """``log(Gamma(base + count) / Gamma(base) / base^count)``, accurate also for a huge base."""
    base = jnp.asarray(base * 1.0)
    leading = (base + count - 0.5) * jnp.log1p(count / base) - count
    return leading + stirling_error(base + count) - stirling_error(base)


def weighted_quantile(x: Array, weights: Array, level: Any = 0.5) -> Array:
    """The quantile in which a weight of 3 is three copies, and a weight of 0 is none."""
    order = jnp.argsort(lax.stop_gradient(jnp.where(weights > 0, x, jnp.inf)))
    below = jnp.cumsum(weights[order]) / weights.sum()
    slack = 16 * jnp.finfo(below.dtype).eps
    ends = jnp.stack([jnp.argmax(below >= level - slack), jnp.argmax(below > level + slack)])
    return x[order[ends]].mean()


def robust_spread(x: Array, weights: Array) -> tuple[Array, Array]:
    """The median, and the median absolute deviation as a normal's standard deviation.

    Where more than half of x is one value, the spread is that of the rest.
    """
    median = weighted_quantile(x, weights)
    distance = jnp.where(weights > 0, abs(x - median), 0)
    apart = weights * (distance > 0)
    spread = weighted_quantile(distance, jnp.where(2 * apart.sum() > weights.sum(), weights, apart))
    return median, jnp.where(spread > 0, 1.482602218505602 * spread, 1)


def draw_counts(key: Array, mean: Array, excess: Array) -> Array:
    """A gamma mixture of Poissons, of variance ``mean * (1 + excess)``."""
    mixing, counting = random.split(key)
    excess = jnp.maximum(excess, 1e-6)
    rate = excess * random.gamma(mixing, mean / excess)
    counts = random.poisson(counting, jnp.minimum(rate, 1e6))
    # Beyond this the sampler's float32 and int32 give out, and the normal limit is as good.
    normal = jnp.round(rate + jnp.sqrt(rate) * random.normal(counting))
    return jnp.where(rate < 1e6, counts, normal).astype(mean.dtype)
