"""Checks of a fitted model against its data and its chains, which end in cautions."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpmr._internal.tracing import is_traced
from jaxpmr.bayes import diagnostics
from jaxpmr.bayes.influence import decisive_sample
from jaxpmr.bayes.noise_cautions import cautions_of
from jaxpmr.bayes.results import Posterior
from jaxpmr.bayes.sampler.scores import Scores
from jaxpmr.bayes.sampler.state import Chain
from jaxpmr.bayes.sampler.target import Target, capacity_for
from jaxpmr.bayes.sampler.warmup import Verdict
from jaxpmr.bayes.serial_dependence import alike_neighbours
from jaxpmr.families import Family
from jaxpmr.models.levenberg_marquardt import descend, expand
from jaxpmr.preprocessing.data import Data
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.preprocessing.training import labelled
from jaxpmr.results.remarks import as_cautions
from jaxpmr.results.sweep_watch import report_to_sweep


class Fitted(NamedTuple):
    """The likelihood at one linear predictor."""

    family: Family
    loss: Array
    residuals: Array  #: (n, outputs): minus each sample's unweighted slope
    curvature: Array  #: (outputs, n), weighted
    gains: Array  #: (n,): each sample's fall in loss from the model without X
    has_dispersion: Array
    shift: Any = 0  #: of the learnt parameters, from the chains' own
    drawn: Any = None  #: (n, chains * outputs): the residuals at each chain's last draw


def fitted_at(target: Target, parameters: Array, eta: Array) -> Fitted:
    """Evaluate the likelihood, sample by sample."""
    likelihood, null = target.likelihood.with_unconstrained(parameters), target.likelihood
    (slope, curvature), weights = likelihood.derivatives(eta), null.weights
    gains = null.terms(null.baseline(target.fixed)) - likelihood.terms(eta)
    return Fitted(
        likelihood.fitted_family(eta),
        likelihood.loss(eta),
        -(slope / jnp.where(weights > 0, weights, 1)).T,
        jnp.einsum("kkn->kn", curvature),
        jnp.where(weights > 0, weights * gains, 0),
        target.dispersion[0] < target.dispersion[1],
    )


def after_sampling(
    target: Target, levels: Array, parameters: Array, eta: Array, chains: Chain
) -> Fitted:
    """At the mean ``parameters`` and ``eta``, with the residuals where the chains ended.

    Those are relative to each sample's noise, lest loud samples hide a drift in the quiet ones.
    """
    slopes = Scores.at(target.likelihood, chains.eta, chains.position.parameters).slopes
    fitted = _at_average_level(target, levels, parameters, eta)
    return fitted._replace(drawn=-(slopes / jnp.sqrt(levels)).reshape(-1, len(levels)).T)


def _at_average_level(target: Target, levels: Array, parameters: Array, eta: Array) -> Fitted:
    """With learnt scales and shapes that suit all samples. The chains' suit the quiet ones."""
    if not parameters.size:
        return fitted_at(target, parameters, eta)
    target = target._replace(trust=target.trust * levels)
    expansion = functools.partial(expand, lambda point: target.likelihood_at(point).loss(eta))
    refitted = descend(expansion, parameters, target.likelihood.unitless(), target.trust.sum())
    shift = jnp.where((levels == 1).all(), 0, refitted - parameters)
    return fitted_at(target, parameters + shift, eta)._replace(shift=shift)


def about_neighbours(fitted: Fitted, samples: Samples) -> tuple[str, ...]:
    """Drift, lots or a cycle that the model was not told of."""
    given, places = samples.source or (samples, slice(None))
    residuals, drawn = jax.tree.map(
        lambda own: np.asarray(own)[: len(samples.X)][places], (fitted.residuals, fitted.drawn)
    )
    return alike_neighbours(residuals, given, drawn)


def checked(
    result: Posterior,
    fitted: Fitted,
    verdict: Verdict,
    samples: Samples,
    data: Data,
    refit: Callable[[Data, Samples], Posterior],
    remedy: str,
) -> Posterior:
    """The posterior with the samples' names and remarks, and every caution of the data and chains.

    Args:
        data: As the sampler had them.
        refit: Samples the posterior again, with other weights.
        remedy: For chains that have not converged.
    """

    def without(fewer: Samples) -> tuple[np.ndarray, ...]:
        weights: Any = np.array(data.likelihood.weights)
        weights[np.flatnonzero(fewer.weights == 0)] = 0
        rest = data._replace(likelihood=replace(data.likelihood, weights=weights))
        return jax.device_get(refit(rest, fewer).probabilities)

    report_to_sweep(result.status)
    found: tuple[str, ...] = ()
    if not is_traced(result):
        if samples.order is None and not samples.per_lot:
            found += about_neighbours(fitted, samples)
        own, fitted, verdict = jax.device_get((result, fitted, verdict))
        found += cautions_of(verdict, samples, data.X.shape[:-1])
        gains = fitted.gains * verdict.trust.shares
        found += decisive_sample(own.probabilities, gains, samples, without)
        found += _about_chains(own, samples.symmetric, remedy)
    return labelled(result.with_remarks(samples.remarks + as_cautions(found)), samples)


def _about_chains(result: Posterior, symmetric: bool, remedy: str) -> tuple[str, ...]:
    found: tuple[str, ...] = ()
    capacity = capacity_for(
        max(result.live.shape), result.draws.factors[0].shape[-1] // (1 + symmetric)
    )
    if any(
        capacity < len(mode[0, 0]) and (mode.sum(-1) >= capacity).mean() > 0.05
        for mode in result.draws.included
    ):
        found += (
            f"At most {capacity} indices of a mode can matter at once, and the data ask for more, so "
            "some are missed. Average neighbouring indices, or use criterion='cv'.",
        )
    if not diagnostics.converged(result.monte_carlo_error, result.r_hat):
        found += (
            "The chains have not converged: a probability has a Monte Carlo error of "
            f"{result.monte_carlo_error:.2f}, and the R-hat of the loss is {result.r_hat:.2f}. Treat "
            f"the probabilities as rough, or {remedy}.",
        )
    return found
