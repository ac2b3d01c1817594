"""The default selection: what the posterior finds more likely than not."""

import math
from dataclasses import replace

import numpy as np

from jaxpmr.bayes import correlated_responses, model_checks, until_precise
from jaxpmr.bayes.budget import Effort
from jaxpmr.bayes.find_dependence import with_cycles
from jaxpmr.bayes.projection import projected
from jaxpmr.bayes.results import Posterior
from jaxpmr.bayes.sampler.bound_prior import rank_prior
from jaxpmr.bayes.sampler.starts import Guess
from jaxpmr.bayes.until_precise import Sampled
from jaxpmr.models.cp import max_rank_of
from jaxpmr.preprocessing.basis_expansion import with_features
from jaxpmr.preprocessing.data import Data, outer
from jaxpmr.preprocessing.mismatched_units import refuse_mismatched_units
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.preprocessing.weights import merged
from jaxpmr.selection.lazy_paths import data_for_paths, with_paths
from jaxpmr.selection.path_fitter import PathFitter
from jaxpmr.selection.request import Choice, selection_of
from jaxpmr.selection.results import Selection
from jaxpmr.solvers.loop import Status

_HIGHEST_RANK = 8
_DECISIVE = 10.0  # nats
_ROUGH = 0.05  # precision of a run that only checks another


def by_evidence(choice: Choice, samples: Samples, may_grow: bool) -> Selection:
    """Sample the posterior, and keep what matters more likely than not."""
    samples = merged(samples)
    fitter, data = choice.fitter, centred(choice.fitter, samples)
    if fitter.standardize:
        refuse_mismatched_units(data, samples)
    for_paths, samples = data_for_paths(choice, samples, data)
    sampled = weigh(choice, samples, data, None, may_grow)
    posterior = sampled.posterior
    supports, likeliest = posterior.supports, 1 + int(posterior.rank_probs[1:].argmax())
    likeliest = next((rank for rank in fitter.ranks if rank >= likeliest), likeliest)
    fit = projected(sampled, data, supports, fitter.width(supports, likeliest), None)
    found = selection_of(fit, samples, choice, posterior, posterior.remarks, posterior=posterior)
    return with_paths(found, choice, for_paths)


def centred(fitter: PathFitter, samples: Samples) -> Data:
    """Data for the sampler. Without standardisation they are still centred, and share one scale."""
    data = fitter.prepare(replace(samples, basis=None), standardize=True)
    return with_features(data if fitter.standardize else _on_one_scale(data), samples.basis)


def _on_one_scale(data: Data) -> Data:
    scaling = data.scaling
    variance = scaling.mean_square * outer(scaling.scales) ** 2
    common = math.sqrt(variance.sum() / max(scaling.live.sum(), 1)) or 1.0
    np.multiply(data.X, outer(scaling.scales)[..., None] / common, out=data.X)  # type: ignore[call-overload]
    scales = tuple(np.full(len(s), 1.0 if m else common) for m, s in enumerate(scaling.scales))
    return data._replace(scaling=scaling._replace(scales=scales, mean_square=variance / common**2))


def weigh(
    choice: Choice, samples: Samples, data: Data, guess: Guess | None, may_grow: bool
) -> Sampled:
    """The posterior, with the cautions about it."""
    samples = with_cycles(samples)
    sampled = _weighed(choice, samples, data, guess, may_grow)
    if (mixing := correlated_responses.mixing_for(sampled, data)) is None:
        return sampled
    samples = samples.remarked(
        "responses", "their noise is correlated, and the model allows for it"
    )
    again = _weighed(choice, samples, correlated_responses.unmixed(data, mixing), None, may_grow)
    return sampled._replace(posterior=correlated_responses.mixed(again.posterior, mixing))


def _weighed(
    choice: Choice, samples: Samples, data: Data, guess: Guess | None, may_grow: bool
) -> Sampled:
    prior = choice.prior
    sampled = until_precise.sample(data, samples, prior, guess, choice.effort)
    highest = min(_HIGHEST_RANK, max_rank_of(samples.shape))
    if may_grow and highest > prior.components and _lacks_a_component(sampled, data):
        prior = replace(prior, log_ranks=rank_prior(tuple(range(1, highest + 1))))
        sampled = until_precise.sample(data, samples, prior, guess, choice.effort)
    if sampled.posterior.status == Status.NON_FINITE:
        raise FloatingPointError(f"The sampler {Status.NON_FINITE.message}.")

    def refit(data: Data, samples: Samples) -> Posterior:
        rough = Effort(choice.effort.seed, max(choice.effort.precision, _ROUGH))
        return until_precise.sample(data, samples, prior, guess, rough).posterior

    found = sampled.posterior, sampled.fitted, sampled.verdict
    checked = model_checks.checked(*found, samples, data, refit, "lower precision=")
    return sampled._replace(posterior=checked)


def _lacks_a_component(sampled: Sampled, data: Data) -> bool:
    """Whether every component is in use, and one more would decisively lower the loss."""
    posterior, fitted, X = sampled.posterior, sampled.fitted, np.asarray(data.X)
    if posterior.rank_probs[-1] < 0.5:
        return False
    slopes = fitted.residuals.T * data.likelihood.weights
    flat, gain = X.reshape(-1, X.shape[-1]), 0.0
    for slope, pull, curvature in zip(slopes, slopes @ flat.T, fitted.curvature, strict=True):
        direction, rest = np.ones(1), pull
        for size in X.shape[:-1]:  # the leading outer product, one mode after another
            left, values, right = np.linalg.svd(rest.reshape(size, -1), full_matrices=False)
            direction, rest = np.outer(direction, left[:, 0]).ravel(), values[0] * right[0]
        eta = direction @ flat
        gain += (slope @ eta) ** 2 / max(2 * curvature @ eta**2, 1e-300)
    by_chance = len(slopes) * sum(size**0.5 for size in posterior.live.shape) ** 2 / 2
    return gain / posterior.draws.dispersion.mean() > by_chance + _DECISIVE
