"""Times to an event. y is (time, event), and an event of 0 means that it had not happened yet."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.typing import ArrayLike

from jaxpmr._support import lookup
from jaxpmr.families.base import Coupling, Family, learnable
from jaxpmr.families.common import exp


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
    opens: Array | None  #: whether a stratum begins here


def _arrange(y: Array) -> _Layout:
    y = lax.stop_gradient(y)
    stratum = y[:, 2] if y.shape[1] > 2 else jnp.zeros(len(y))
    order, index = jnp.lexsort((-y[:, 0], stratum)), jnp.arange(len(y))
    opens = (stratum[order] != jnp.roll(stratum[order], 1)) | (index == 0)
    begins = opens | (y[order, 0] != jnp.roll(y[order, 0], 1))
    first = lax.cummax(jnp.where(begins, index, 0))
    last = lax.cummin(jnp.where(jnp.roll(begins, -1), index, len(y)), reverse=True)
    return _Layout(order, jnp.argsort(order), first, last, opens if y.shape[1] > 2 else None)


def _running_sum(x: Array, layout: _Layout, reverse: bool = False) -> Array:
    """Within each stratum. A difference of overall sums would lose the small strata to rounding."""
    if layout.opens is None:
        return lax.cumsum(x, reverse=reverse)

    def add(total: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        total = jnp.where(entry[1], 0, total) + entry[0]
        return total, total

    restarts = jnp.roll(layout.opens, -1) if reverse else layout.opens
    return lax.scan(add, jnp.zeros((), x.dtype), (x, restarts), reverse=reverse)[1]


class _RiskSets(NamedTuple):
    """Everything in the layout's order, with ``eta`` lowered by ``top`` so that nothing overflows."""

    top: Array
    eta: Array
    risk: Array  #: weighted
    at_risk: Array
    events: Array  #: weighted

    @classmethod
    def of(cls, eta: Array, y: Array, weights: Array, layout: _Layout) -> "_RiskSets":
        used = weights > 0
        top = lax.stop_gradient(jnp.where(used, eta, -jnp.inf).max())
        events = jnp.where(used, weights * y[:, 1], 0)[layout.order]
        eta = jnp.where(used, eta - top, 0)[layout.order]
        risk = weights[layout.order] * jnp.exp(eta)
        floor = jnp.finfo(eta.dtype).tiny ** 0.48  # its square is a divisor in the curvature
        at_risk = jnp.maximum(_running_sum(risk, layout)[layout.last], floor)
        return cls(top, eta, risk, at_risk, events)

    def accumulated(self, layout: _Layout, power: int = 1) -> Array:
        """Breslow's cumulative hazard at each sample's time, for ``power=1``."""
        return _running_sum(self.events / self.at_risk**power, layout, reverse=True)[layout.first]


def _breslow(eta: Array, y: Array, weights: Array, layout: _Layout, **_: Any) -> Array:
    sets = _RiskSets.of(eta, y, weights, layout)
    return jnp.where(sets.events > 0, jnp.log(sets.at_risk) - sets.eta, 0)[layout.place]


def _efron(eta: Array, y: Array, weights: Array, layout: _Layout, **_: Any) -> Array:
    sets = _RiskSets.of(eta, y, weights, layout)
    failed = (sets.events > 0).astype(eta.dtype)

    def over_ties(x: Array) -> Array:
        return jnp.zeros_like(x).at[layout.first].add(failed * x)[layout.first]

    count, earlier = jnp.maximum(over_ties(failed), 1), jnp.cumsum(failed) - failed
    gone = failed * (earlier - earlier[layout.first]) / count * over_ties(sets.risk)
    return (failed * (over_ties(jnp.log(sets.at_risk - gone)) / count - sets.eta))[layout.place]


def _cox_curvature(eta: Array, y: Array, weights: Array, layout: _Layout, **_: Any) -> Array:
    sets = _RiskSets.of(eta, y, weights, layout)
    diagonal = sets.risk * (sets.accumulated(layout) - sets.risk * sets.accumulated(layout, 2))
    return jnp.maximum(diagonal, 0)[layout.place]


def _baseline(eta: Array, y: Array, weights: Array, layout: _Layout, **_: Any) -> dict[str, Array]:
    sets = _RiskSets.of(eta, y, weights, layout)
    steps = {"times": y[layout.order, 0], "hazard": sets.accumulated(layout) * jnp.exp(-sets.top)}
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


def cox(ties: Literal["breslow", "efron"] = "breslow") -> Family:
    """Proportional hazards, by the partial likelihood. A third column of y holds strata.

    A positive coefficient shortens life. The mean is the hazard relative to the average sample's.
    After a fit, ``params`` holds Breslow's cumulative baseline ``hazard`` at the ``times``.

    Args:
        ties: How events at one time are treated. With Breslow's rule, a weight of 3 is exactly
            three copies. Efron's is closer to the truth where ties are many.
    """
    return Family(
        lookup("rule for ties", ties, {"breslow": _breslow, "efron": _efron}),
        exp,
        name="cox" if ties == "breslow" else "cox_efron",
        dispersion="fixed",
        valid=_has_event_flag,
        expects="y = (time, event) or (time, event, stratum), with event 0 or 1",
        y_columns=2,
        kind="survival",
        survival=_cox_survival,
        intercept=False,
        sized=_with_strata,
        coupling=Coupling(_arrange, _cox_curvature, _baseline),
    )
