"""The default selection: what the posterior finds more likely than not."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpmr.bayes import doubts, rotation, rounds
from jaxpmr.bayes.effort import Effort
from jaxpmr.bayes.guesses import blank_guess, guess_from
from jaxpmr.bayes.projection import projected
from jaxpmr.bayes.results import Posterior
from jaxpmr.bayes.rounds import Sampled
from jaxpmr.engine.data import Data, outer
from jaxpmr.fitting.results import Path
from jaxpmr.inputs.curves import with_features
from jaxpmr.inputs.response import check_response
from jaxpmr.inputs.samples import Samples
from jaxpmr.inputs.ties import with_cycles
from jaxpmr.inputs.weights import merged
from jaxpmr.models.factored import max_rank_of
from jaxpmr.sampler.prior import rank_prior
from jaxpmr.sampler.starts import Guess
from jaxpmr.selection import points
from jaxpmr.selection.candidates import PathFitter
from jaxpmr.selection.choice import Choice, report_failures, selection_of
from jaxpmr.selection.results import Selection
from jaxpmr.solvers.driver import Status
from jaxpmr.support.parallel import in_threads

_FEWEST_FOR_PATHS, _ENTRIES_FOR_PATHS = 2000, 2**21
_HIGHEST_RANK = 8
_DECISIVE = 10.0  # nats
_ROUGH = 0.05  # precision of a run that only checks another


def by_evidence(choice: Choice, samples: Samples, may_grow: bool) -> Selection:
    """Sample the posterior from starts on the paths, and keep what matters more likely than not."""
    samples = merged(samples)
    fitter, data = choice.fitter, centred(choice.fitter, samples)
    some = _few_enough(samples, choice.effort.seed) if np.isnan(choice.grids).all() else samples
    is_shared = fitter.standardize and some is samples
    own = data if is_shared else fitter.prepare(replace(some, basis=None))
    own = own._replace(features=None, ranks=None)  # the paths are straight
    if some is not samples:
        note = f"fitted on {len(some.X):,} samples, since they only start the chains"
        samples = samples.remarked("paths", note)
    width = fitter.model.width(samples.shape, fitter.ranks[-1])
    blank = blank_guess(data, len(choice.prior.expected), width)
    jobs = [
        lambda: fitter.paths(own, choice.grids, samples.shape),
        lambda: rounds.compile_ahead(data, samples, choice.prior, blank),
    ]
    paths: Any
    paths, _ = in_threads(lambda job: job(), jobs, first_alone=False)
    report_failures(paths, None)
    sampled = weigh(choice, samples, data, paths, may_grow)
    posterior = sampled.posterior
    scores = points.surprise(paths, posterior.probabilities)
    lam = paths.lam.ravel()[np.lexsort((paths.lam.ravel(), scores.ravel()))[0]]
    supports, likeliest = posterior.supports, 1 + int(posterior.rank_probs[1:].argmax())
    likeliest = next((rank for rank in fitter.ranks if rank >= likeliest), likeliest)
    fit = projected(sampled, data, supports, fitter.width(supports, likeliest), lam)
    return selection_of(
        fit, samples, choice, paths, scores, None, posterior, posterior.remarks, posterior=posterior
    )


def _few_enough(samples: Samples, seed: int) -> Samples:
    """Of a large X, a random part that stands for the whole. The paths are bound by passes over it."""
    used = np.flatnonzero(samples.weights > 0)
    count = max(_FEWEST_FOR_PATHS, _ENTRIES_FOR_PATHS // samples.X[0].size)
    if len(used) < 2 * count:
        return samples
    rows = np.sort(np.random.default_rng(seed).choice(used, count, replace=False))
    arrays = {
        name: getattr(samples, name) for name in ("X", "y", "weights", "offset", "covariates")
    }
    part: Any = {name: None if array is None else array[rows] for name, array in arrays.items()}
    part["weights"] *= samples.weights.sum() / part["weights"].sum()
    try:
        check_response(samples.family, part["y"], part["weights"], part["offset"])
    except ValueError:  # a rare class was missed
        return samples
    return samples if samples.family.coupling else replace(samples, **part, source=None, gaps=None)


def centred(fitter: PathFitter, samples: Samples) -> Data:
    """Data for the sampler. Without standardisation they are still centred, and share one scale."""
    data = fitter.prepare(replace(samples, basis=None), standardize=True)
    return with_features(data if fitter.standardize else _on_one_scale(data), samples.basis)


def _on_one_scale(data: Data) -> Data:
    scaling = data.scaling
    variance = scaling.energy * outer(scaling.scales) ** 2
    common = math.sqrt(variance.sum() / max(scaling.live.sum(), 1)) or 1.0
    np.multiply(data.X, outer(scaling.scales)[..., None] / common, out=data.X)  # type: ignore[call-overload]
    scales = tuple(np.full(len(s), 1.0 if m else common) for m, s in enumerate(scaling.scales))
    return data._replace(scaling=scaling._replace(scales=scales, energy=variance / common**2))


def weigh(choice: Choice, samples: Samples, data: Data, paths: Path, may_grow: bool) -> Sampled:
    """The posterior, with the cautions about it."""
    samples = with_cycles(samples)
    guess = guess_from(points.starts(paths), data, len(choice.prior.expected))
    sampled = _weighed(choice, samples, data, guess, may_grow)
    if (mixing := rotation.mixing_for(sampled, data)) is None:
        return sampled
    samples = samples.remarked(
        "responses", "their noise is correlated, and the model allows for it"
    )
    blank = jax.tree.map(np.zeros_like, guess)
    again = _weighed(choice, samples, rotation.unmixed(data, mixing), blank, may_grow)
    return sampled._replace(posterior=rotation.mixed(again.posterior, mixing))


def _weighed(choice: Choice, samples: Samples, data: Data, guess: Guess, may_grow: bool) -> Sampled:
    prior = choice.prior
    sampled = rounds.sample(data, samples, prior, guess, choice.effort)
    highest = min(_HIGHEST_RANK, max_rank_of(samples.shape))
    if may_grow and highest > prior.components and _lacks_a_component(sampled, data):
        prior = prior._replace(log_ranks=rank_prior(tuple(range(1, highest + 1))))
        sampled = rounds.sample(data, samples, prior, guess, choice.effort)
    if sampled.posterior.status == Status.NON_FINITE:
        raise FloatingPointError(f"The sampler {Status.NON_FINITE.message}.")

    def refit(data: Data, samples: Samples) -> Posterior:
        rough = Effort(choice.effort.seed, max(choice.effort.precision, _ROUGH))
        return rounds.sample(data, samples, prior, guess, rough).posterior

    found = sampled.posterior, sampled.fitted, sampled.verdict
    checked = doubts.checked(*found, samples, data, refit, "lower precision=")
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
