"""Times to an event. y is (time, event), and an event of 0 means that it had not happened yet."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.typing import ArrayLike

from jaxpmr._internal.basics import lookup
from jaxpmr.families.base import Coupling, Family, learnable
from jaxpmr.families.common import exp, log_rising

_LOG_OF_ZERO = -1e30  # finite, so that no derivative is NaN


def _has_event_flag(y: Array) -> Array:
    return (y[..., 1] == 0) | (y[..., 1] == 1)


def _is_lifetime(y: Array) -> Array:
    return (y[..., 0] > 0) & _has_event_flag(y)


def _weibull(eta: Array, y: Array, shape: Array) -> Array:
    time, event = y
    z = shape * (jnp.log(time) - eta)
    return jnp.exp(z) - event * (z + jnp.log(shape / time))


def _mean_life(eta: Array, shape: Array) -> Array:
    return jnp.exp(eta + lax.lgamma(1 + 1 / shape))


def _weibull_survival(eta: Array, time: Array, shape: Array) -> Array:
    return jnp.exp(-jnp.exp(shape * (jnp.log(jnp.maximum(time, 0)) - eta)))


def _draw_life(key: Array, eta: Array, dispersion: Array, shape: Array) -> Array:
    return jnp.exp(eta) * random.exponential(key) ** (1 / shape)


def _start_life(eta: Array, y: Array, weights: Array, shape: Array) -> tuple[Array, dict[str, Any]]:
    exposure = jax.nn.logsumexp(shape * (jnp.log(y[:, 0]) - eta), b=weights)
    return (exposure - jnp.log(weights @ y[:, 1])) / shape, {}


def weibull(shape: ArrayLike | str = "learn") -> Family:
    """Right-censored lifetimes, with ``P(T > t) = exp(-(t / e^eta)^shape)``.

    A positive coefficient lengthens life. The mean is the expected lifetime.
    """
    return Family(
        _weibull,
        _mean_life,
        name="weibull",
        dispersion="fixed",
        valid=_is_lifetime,
        expects="y = (time, event) with time > 0 and event 0 or 1",
        y_columns=2,
        kind="survival",
        sample=_draw_life,
        start=_start_life,
        survival=_weibull_survival,
        **learnable(shape=(shape, 1.0, "positive")),
    )


class _Layout(NamedTuple):
    """The samples by stratum and then from the latest time, so that a risk set is a prefix."""

    order: Array
    place: Array  #: the inverse of ``order``
    first: Array  #: in that order, the first sample with the same stratum and time
    last: Array  #: and the last
    stratum: Array


def _arrange(y: Array) -> _Layout:
    y = lax.stop_gradient(y)
    stratum = y[:, 2] if y.shape[1] > 2 else jnp.zeros(len(y))
    order, index = jnp.lexsort((-y[:, 0], stratum)), jnp.arange(len(y))
    time, stratum = y[order, 0], stratum[order]
    begins = (index == 0) | (time != jnp.roll(time, 1)) | (stratum != jnp.roll(stratum, 1))
    first = lax.cummax(jnp.where(begins, index, 0))
    last = lax.cummin(jnp.where(jnp.roll(begins, -1), index, len(y)), reverse=True)
    return _Layout(order, jnp.argsort(order), first, last, stratum)


def _running_log_sum(x: Array, stratum: Array) -> Array:
    """``log(cumsum(exp(x)))`` within each stratum, by doubling. No range of x is too wide for it."""
    index = jnp.arange(len(x))

    def widen(x: Array, reach: Array) -> tuple[Array, None]:
        inside = (index >= reach) & (jnp.roll(stratum, reach) == stratum)
        return jnp.logaddexp(x, jnp.where(inside, jnp.roll(x, reach), _LOG_OF_ZERO)), None

    return lax.scan(widen, x, 2 ** jnp.arange((len(x) - 1).bit_length()))[0]


def _log(weights: Array) -> Array:
    return jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1)), _LOG_OF_ZERO)


class _RiskSets(NamedTuple):
    """Cox's risk sets: each sample's terms of the partial likelihood, in the order of the layout."""

    eta: Array
    events: Array  #: weighted
    log_risk: Array  #: weighted
    log_at_risk: Array

    @classmethod
    def of(cls, eta: Array, y: Array, weights: Array, layout: _Layout) -> "_RiskSets":
        events = jnp.where(weights > 0, weights * y[:, 1], 0)[layout.order]
        eta = jnp.where(weights > 0, eta, 0)[layout.order]
        log_risk = _log(weights)[layout.order] + eta
        total = _running_log_sum(log_risk, layout.stratum)[layout.last]
        return cls(eta, events, log_risk, jnp.where(events > 0, total, 0))

    def log_hazard(self, layout: _Layout, power: int = 1) -> Array:
        """With ``power=1``, the log of Breslow's cumulative hazard at each sample's time."""
        steps = _log(self.events) - power * self.log_at_risk
        return _running_log_sum(steps[::-1], layout.stratum[::-1])[::-1][layout.first]


def _breslow(eta: Array, y: Array, weights: Array, layout: _Layout, **_: Any) -> Array:
    sets = _RiskSets.of(eta, y, weights, layout)
    return jnp.where(sets.events > 0, sets.log_at_risk - sets.eta, 0)[layout.place]


def _ties(sets: _RiskSets, layout: _Layout) -> tuple[Array, Array]:
    """For each event, how many fail with it, and their share of the risk. Whole weights count."""
    failed = (sets.events > 0).astype(sets.eta.dtype)

    def over_ties(x: Array) -> Array:
        return jnp.zeros_like(x).at[layout.first].add(failed * x)[layout.first]

    count = over_ties(jnp.where((sets.events % 1 == 0).all(), sets.events, failed))
    share = over_ties(jnp.exp(failed * (sets.log_risk - sets.log_at_risk)))
    return jnp.maximum(count, 1), jnp.maximum(share, 1e-6)


def _log_left(count: Array, share: Array) -> Array:
    """The mean log of the share of the risk that is left, as ``count`` tied events leave one by one."""
    whole = count / share
    logs = log_rising(whole - count + 1, count) / count + jnp.log1p((1 - count) / whole)
    return jnp.where(count > 1, logs, 0)


def _efron(eta: Array, y: Array, weights: Array, layout: _Layout, **_: Any) -> Array:
    sets = _RiskSets.of(eta, y, weights, layout)
    count, share = _ties(sets, layout)
    left = lax.cond((count > 1).any(), _log_left, lambda _, share: 0 * share, count, share)
    return jnp.where(sets.events > 0, sets.log_at_risk + left - sets.eta, 0)[layout.place]


def _cox_curvature(eta: Array, y: Array, weights: Array, layout: _Layout, **_: Any) -> Array:
    sets = _RiskSets.of(eta, y, weights, layout)
    once, twice = (jnp.exp(p * sets.log_risk + sets.log_hazard(layout, p)) for p in (1, 2))
    return jnp.maximum(once - twice, 0)[layout.place]


def _baseline(eta: Array, y: Array, weights: Array, layout: _Layout, **_: Any) -> dict[str, Array]:
    return _steps(_RiskSets.of(eta, y, weights, layout), y, layout)


def _efron_baseline(
    eta: Array, y: Array, weights: Array, layout: _Layout, **_: Any
) -> dict[str, Array]:
    sets = _RiskSets.of(eta, y, weights, layout)
    count, share = _ties(sets, layout)
    fall = jax.jvp(lambda share: _log_left(count, share), (share,), (share,))[1]
    return _steps(sets._replace(events=sets.events * (1 - fall)), y, layout)


def _steps(sets: _RiskSets, y: Array, layout: _Layout) -> dict[str, Array]:
    hazard = jnp.exp(sets.log_hazard(layout))
    steps = {"times": y[layout.order, 0], "hazard": hazard}
    if y.shape[1] > 2:
        steps["strata"] = y[layout.order, 2]
    return {name: values[::-1] for name, values in steps.items()}


def _cox_survival(
    eta: Array, time: Array, times: Array, hazard: Array, strata: Any = 0, stratum: Any = 0
) -> Array:
    reached = jnp.where((times <= time) & (strata == stratum), hazard, 0).max()
    return jnp.exp(-reached * jnp.exp(eta))


def _with_strata(family: Family, y: Any, weights: Any) -> Family:
    return replace(family, params={}, y_columns=3 if y.shape[1:] == (3,) else 2)


def cox(ties: Literal["breslow", "efron"] = "efron") -> Family:
    """Proportional hazards, by the partial likelihood. A third column of y holds strata.

    A positive coefficient shortens life. The mean is the hazard relative to the average sample's.
    After a fit, ``params`` holds the cumulative baseline ``hazard`` at the ``times``.

    Args:
        ties: How events at one time are treated. Where ties are many, Breslow's rule pulls the
            coefficients toward zero. Under either, a weight of 3 is exactly three copies.
    """
    return Family(
        lookup("rule for ties", ties, {"breslow": _breslow, "efron": _efron}),
        exp,
        name="cox" if ties == "efron" else "cox_breslow",
        dispersion="fixed",
        valid=_has_event_flag,
        expects="y = (time, event) or (time, event, stratum), with event 0 or 1",
        y_columns=2,
        kind="survival",
        survival=_cox_survival,
        intercept=False,
        sized=_with_strata,
        coupling=Coupling(
            _arrange, _cox_curvature, _efron_baseline if ties == "efron" else _baseline
        ),
    )
