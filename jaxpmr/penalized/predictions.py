"""From linear predictors to the scale of y: means, losses, risks and survival curves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr._internal.tracing import is_traced
from jaxpmr.families import Family
from jaxpmr.models.likelihood import Likelihood


@usual_promotion()
def _evaluated(function: Callable[..., Any], batch: int, family: Family, eta: Any) -> Any:
    """``function(family, eta)`` over leading axes. NumPy in gives float64 NumPy out."""
    for _ in range(batch):
        function = jax.vmap(function)
    if isinstance(eta, jax.Array) or is_traced(family):
        return function(family, eta)
    with jax.enable_x64(True):
        return np.array(function(family, jnp.asarray(eta)))


def mean_of(family: Family, eta: Any, batch: int = 0) -> Any:
    """The family's mean of each linear predictor, with a last axis where a mean is a vector.

    The first ``batch`` axes of ``eta`` are also those of the family's params, as in a path.
    """

    def means(family: Family, eta: Any) -> Any:
        samples = eta.shape[: eta.ndim - (family.n_outputs > 1)]
        found = jax.vmap(family.mean_at)(eta.reshape(-1, *eta.shape[len(samples) :]))
        return found.reshape(*samples, *found.shape[1:])

    return _evaluated(means, batch, family, eta)


def losses_of(family: Family, eta: Any, y: Any, weights: Any, batch: int = 0) -> Any:
    """Each sample's unweighted loss. A coupled family compares these samples with each other."""

    def terms(family: Family, eta: Any) -> Any:
        eta = eta.reshape(len(y), -1).T
        values, counts = (jnp.asarray(part, eta.dtype) for part in (y, weights))
        return Likelihood(family, values, counts, 0 * eta, 0 * eta).terms(eta)

    return _evaluated(terms, batch, family, eta)


def risk_of(family: Family, eta: Any) -> Any:
    """For survival, a score that is higher where the event is expected sooner."""
    return eta if family.coupling is not None else -mean_of(family, eta)


def survival_of(family: Family, eta: Any, times: Any, strata: Any = None, batch: int = 0) -> Any:
    """The chance that each sample lasts beyond each of ``times``: (n, times)."""
    if family.survival is None:
        raise ValueError(f"The {family.name} family has no survival curves; cox and weibull do.")
    known: Any = family.params.get("strata")
    if (strata is None) != (known is None):
        raise ValueError("Pass strata= if, and only if, the model was fitted with strata.")
    each = {} if strata is None else {"stratum": strata.ravel()}
    if each and len(each["stratum"]) != eta.shape[batch]:
        raise ValueError(f"strata needs one entry for each of the {eta.shape[batch]} samples.")
    if each and not is_traced(strata, known):
        unseen = np.setdiff1d(np.asarray(strata, known.dtype), known)
        if len(unseen):
            raise ValueError(f"The model has no baseline hazard for stratum {unseen[0]:.15g}.")
    curve = family.survival

    def curves(family: Family, eta: Any) -> Any:
        def at(time: Any) -> Any:
            return jax.vmap(lambda eta, own: curve(eta, time, **family.params, **own))(eta, each)

        return jax.lax.map(at, jnp.ravel(jnp.asarray(times, float))).T

    return _evaluated(curves, batch, family, eta)
