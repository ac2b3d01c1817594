"""Each draw's log-likelihood of each sample, which ArviZ needs to compare models."""

import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpmr._internal.tracing import is_traced
from jaxpmr.families import Family, gaussian
from jaxpmr.families.common import HALF_LOG_2PI
from jaxpmr.models.likelihood import Likelihood, Null
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.preprocessing.training import NewData

_SMALL = 2**18  # entries of X, up to which it takes no more room than the draws

# Beside the posteriors and not in them, so that no file or pickle holds the training data.
_TRAINING: weakref.WeakKeyDictionary[Any, tuple[NewData, Any]] = weakref.WeakKeyDictionary()


def remember(posterior: Any, samples: Samples) -> None:
    """Keep a copy of small, unweighted training data for as long as the posterior lives."""
    samples = samples.source[0] if samples.source else samples
    if samples.X.size > _SMALL or samples.per_lot or is_traced(posterior):
        return
    arrays = NewData(samples.X, samples.offset, samples.covariates), samples.y
    if ((used := np.asarray(samples.weights) > 0) == samples.weights).all():
        _TRAINING[posterior] = jax.tree.map(lambda array: np.asarray(array)[used], arrays)


def remembered(posterior: Any) -> tuple[NewData, Any] | None:
    """The samples of positive weight, and their y."""
    return _TRAINING.get(posterior)


@jax.jit
def log_likelihoods(
    family: Family, parameters: Array, dispersion: Array, eta: Array, y: Array
) -> Array:
    """(n, draws), of ``eta``, (draws, n, outputs). With a dispersion it is the extended quasi-likelihood."""

    def of_sample(eta: Array, y: Array) -> Array:
        ones = jnp.ones(1, eta.dtype)
        own = Likelihood(family, y[None], ones, eta[0, :, None], 0 * ones[None])
        terms = jax.vmap(lambda p, eta: own.with_unconstrained(p).terms(eta[:, None])[0])
        losses = terms(parameters, eta)
        if family.n_outputs > 1:
            return -losses
        least = own.saturated_loss(Null(0 * ones[None], ones, ones, ones[0], ones))
        quasi = (least - losses) / dispersion - least - 0.5 * jnp.log(dispersion)
        constant = HALF_LOG_2PI * (family.nll is gaussian().nll)  # which its loss leaves out
        return jnp.where(dispersion == 1, -losses, quasi) - constant

    return jax.vmap(of_sample, (1, 0))(eta, y.astype(eta.dtype))
