"""Checks of a fitted model against its data and its chains, which end in cautions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpmr.bayes import diagnostics
from jaxpmr.bayes.neighbours import alike_neighbours
from jaxpmr.bayes.results import Posterior
from jaxpmr.display.summary import labels_of
from jaxpmr.families import Family
from jaxpmr.inputs.labels import mode_labels
from jaxpmr.inputs.response import check_response
from jaxpmr.inputs.samples import Samples
from jaxpmr.inputs.training import labelled
from jaxpmr.reporting.remarks import as_cautions
from jaxpmr.reporting.watch import reported
from jaxpmr.sampler.target import Target, room_for
from jaxpmr.support.tracing import is_traced

_LARGE_SHARE = 1 / 3  # of a sum over all samples, that one sample holds
_FAR = 7.0  # standard deviations of the other samples
_LOST = 0.4  # fall of a probability, to below one half, when one sample is left out


class Fitted(NamedTuple):
    """The likelihood at one linear predictor."""

    family: Family
    loss: Array
    residuals: Array  #: (n, outputs): minus each sample's unweighted slope
    curvature: Array  #: (outputs, n), weighted
    gains: Array  #: (n,): each sample's fall in loss from the model without X
    has_dispersion: Array


def fitted_at(target: Target, parameters: Array, eta: Array) -> Fitted:
    """Evaluate the likelihood, sample by sample."""
    likelihood, null = target.likelihood_at(parameters), target.likelihood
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


def _sample(samples: Samples, index: int) -> str:
    if samples.source:
        samples, places = samples.source
        index = int((places == index).argmax())
    names = samples.sample_names
    return f"Sample {index}" + (f" ({names[index]})" if names else "")


def about_residuals(fitted: Fitted, samples: Samples, ordered: bool) -> tuple[str, ...]:
    """Drift or lots that the model was not told of, and a response that stands alone."""
    residuals, weights = np.asarray(fitted.residuals)[: len(samples.X)], np.asarray(samples.weights)
    given, places = samples.source or (samples, slice(None))
    found = () if ordered else alike_neighbours(residuals[places], given.X, given.weights, given.y)
    squares = (residuals**2).sum(1) * (weights > 0)
    worst, count = int(squares.argmax()), np.count_nonzero(weights)
    others = max((squares.sum() - squares[worst]) / (count - 1), 1e-300)
    alone = squares[worst] > max(_LARGE_SHARE * squares.sum(), _FAR**2 * others)
    if fitted.has_dispersion and alone and count >= 20:
        found += (
            f"{_sample(samples, worst)} has a response {(squares[worst] / others) ** 0.5:.0f} "
            "standard deviations from its prediction, which raises the noise level and can hide a "
            "signal. Check it, give it weight 0, or use a family with heavier tails, such as "
            "'student_t' or 'negative_binomial'.",
        )
    return found


def decisive_sample(
    chances: tuple[np.ndarray, ...],
    gains: Any,
    samples: Samples,
    refit: Callable[[Samples], tuple[np.ndarray, ...]],
) -> tuple[str, ...]:
    """If one sample holds much of what X gains, see what is found without it."""
    gains = np.asarray(gains)[: len(samples.X)]
    index = int(gains.argmax())
    if not any((p > 0.5).any() for p in chances) or gains[index] < _LARGE_SHARE * gains.sum():
        return ()
    fewer = replace(samples, weights=samples.weights * (np.arange(len(gains)) != index))
    try:
        check_response(fewer.family, fewer.y, fewer.weights, fewer.offset)
    except ValueError:  # it was the only one of its kind
        without = tuple(np.zeros(len(p)) for p in chances)
    else:
        without = refit(fewer)
    lost = [
        f"{noun} {labels_of(names, len(before))[i]}"
        for noun, names, before, after in zip(
            mode_labels(len(chances)), samples.names, chances, without, strict=True
        )
        for i in np.flatnonzero((before > 0.5) & (after < np.minimum(0.5, before - _LOST)))
    ]
    if not lost:
        return ()
    return (
        f"{_sample(samples, index)} alone decides the finding: without this one sample, "
        f"{', '.join(lost[:6])} would not be selected. Check it, or give it weight 0.",
    )


def checked(
    result: Posterior,
    fitted: Fitted,
    samples: Samples,
    refit: Callable[[Samples], Posterior],
    remedy: str,
) -> Posterior:
    """The posterior with the samples' names and remarks, and every caution of the data and chains.

    Args:
        refit: Samples the posterior of other samples.
        remedy: For chains that have not converged.
    """
    reported(result.status)
    found = () if is_traced(result) else _cautions(result, fitted, samples, refit, remedy)
    return labelled(result.with_remarks(samples.remarks + as_cautions(found)), samples)


def _cautions(
    result: Posterior,
    fitted: Fitted,
    samples: Samples,
    refit: Callable[[Samples], Posterior],
    remedy: str,
) -> tuple[str, ...]:
    result = jax.device_get(result)
    found = about_residuals(fitted, samples, samples.order is not None or samples.per_lot)
    found += decisive_sample(
        result.probabilities,
        fitted.gains,
        samples,
        lambda fewer: jax.device_get(refit(fewer).probabilities),
    )
    room = room_for(max(result.live.shape), result.draws.factors[0].shape[-1])
    if any(
        room < len(mode[0, 0]) and (mode.sum(-1) == room).mean() > 0.05
        for mode in result.draws.included
    ):
        found += (
            f"At most {room} indices of a mode can matter at once, and the data ask for more, so "
            "some are missed. Average neighbouring indices, or use criterion='cv'.",
        )
    if not diagnostics.converged(result.monte_carlo_error, result.r_hat):
        found += (
            "The chains have not converged: a probability has a Monte Carlo error of "
            f"{result.monte_carlo_error:.2f}, and the R-hat of the loss is {result.r_hat:.2f}. Treat "
            f"the probabilities as rough, or {remedy}.",
        )
    return found
