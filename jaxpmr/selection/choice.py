"""The two ways to a selection: from the posterior, and as a point on the paths."""

import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpmr._parallel import in_threads
from jaxpmr.bayes import doubts, remarks
from jaxpmr.bayes.model import rank_prior, room_for
from jaxpmr.bayes.options import Prior
from jaxpmr.bayes.results import Posterior
from jaxpmr.fitting.results import ConvergenceWarning, Fit, Path, retyped
from jaxpmr.fitting.samples import Samples
from jaxpmr.fitting.standardize import Data, outer
from jaxpmr.fitting.training import labelled
from jaxpmr.fitting.watch import absorbed, reported
from jaxpmr.fitting.weights import merged
from jaxpmr.models.factored import max_rank_of
from jaxpmr.selection import evidence, points
from jaxpmr.selection.candidates import PathFitter
from jaxpmr.selection.cross_validation import CrossValidation, cross_validate_paths
from jaxpmr.selection.evidence import Effort, Sampled
from jaxpmr.selection.folds import Fold
from jaxpmr.selection.projection import projected
from jaxpmr.selection.results import Selection
from jaxpmr.solvers.driver import Status

Remarks = list[tuple[str, str]]

_HIGHEST_RANK = 8
_DECISIVE = 10.0  # nats
_ROUGH = 0.05  # precision of a run that only checks another


class Choice(NamedTuple):
    """What ``select`` was asked to do."""

    criterion: str
    fitter: PathFitter
    grids: np.ndarray  #: (rank, lam)
    folds: list[Fold]  #: empty unless the paths are to be cross-validated
    rule: str
    relax: bool
    prior: Prior
    effort: Effort


def by_evidence(choice: Choice, samples: Samples, said: Remarks, may_grow: bool) -> Selection:
    """Sample the posterior from starts on the paths, and keep what matters more likely than not."""
    samples = merged(samples)
    fitter, data = choice.fitter, _centred(choice.fitter, samples)
    own = data if fitter.standardize else fitter.prepare(samples)
    width = fitter.static.model.width(samples.shape, fitter.ranks[-1])
    jobs = [
        lambda: fitter.paths(own, choice.grids, samples.shape),
        lambda: evidence.compile_ahead(data, samples, choice.prior, width),
    ]
    paths: Any
    paths, _ = in_threads(lambda job: job(), jobs, first_alone=False)
    _report_failures(paths, None)
    sampled, cautions = _weigh(choice, samples, data, paths, may_grow)
    posterior = sampled.posterior
    scores = points.surprise(paths, posterior.probabilities)
    supports, lam = (
        posterior.supports,
        paths.lam.ravel()[np.lexsort((paths.lam.ravel(), scores.ravel()))[0]],
    )
    likeliest = 1 + int(posterior.rank_probs[1:].argmax())
    fit = projected(sampled, data, supports, _width(fitter, supports, likeliest), lam)
    text = remarks.packed([*said, *((remarks.CAUTION, caution) for caution in cautions)])
    posterior = labelled(replace(posterior, remarks=text), samples)
    return _selection(
        fit, samples, choice, paths, scores, None, posterior, text, posterior=posterior
    )


def on_the_paths(
    choice: Choice, samples: Samples, said: Remarks, checked: bool = True
) -> Selection:
    """Take the point that the criterion likes best, and refit its support if that was asked for."""
    criterion, fitter, cv, posterior = choice.criterion, choice.fitter, None, None
    data = fitter.prepare(samples)
    paths = fitter.paths(data, choice.grids, samples.shape)
    if choice.folds:
        del data  # so that only one standardised copy of X exists at a time
        cv = cross_validate_paths(fitter, samples, choice.folds, paths.lam)
        data = fitter.prepare(samples)
    _report_failures(paths, cv)
    counts = points.parameter_counts(paths, fitter.static.model)
    centred = (
        data
        if fitter.standardize or not (choice.relax or criterion == "evidence")
        else _centred(fitter, samples)
    )
    if criterion == "evidence":
        sampled, cautions = _weigh(choice, samples, centred, paths, False)
        posterior, scores = (
            sampled.posterior,
            points.surprise(paths, sampled.posterior.probabilities),
        )
        chosen, how = _likeliest_point(scores, paths, cv, posterior)
        penalties = " and ".join(dict.fromkeys(map(str, fitter.traced.penalties)))
        said = [
            *said,
            (
                "tuning",
                f"on the paths of {penalties}: {how}. The probabilities are the default model's.",
            ),
        ]
    elif cv is not None:
        scores, chosen = cv.mean, cv.choose(choice.rule, counts, paths.lam)
        said = [*said, ("tuning", f"{len(choice.folds)} folds, rule {choice.rule!r}")]
    else:
        scores = points.information(criterion, paths, data, counts)
        chosen = int(scores.argmin())
        if not np.isfinite(scores.min()):
            raise ValueError(
                "Every model on the grid is saturated; use larger lams, or the automatic grid."
            )
    point = np.unravel_index(chosen, counts.shape)
    fit, n = paths[point], samples.weights.sum()
    rank = int(fit.rank) * bool(fit.rows.any())
    kept = fitter.static.model.width(samples.shape, rank)
    deviance, lowest, highest = points.deviances(paths, data)
    spare = max(n - counts[point] - len(data.likelihood.covariates), 1)
    dispersion = np.clip(deviance[point] / spare, lowest, highest)
    if posterior is None:
        cautions = _doubts_at(fit, choice, samples, data) if checked else ()
    if choice.relax and rank:
        fit, dispersion = _relaxed(choice, samples, centred, fit) or (fit, dispersion)
    else:
        fit = replace(fit, rank=np.int64(rank), factors=tuple(f[..., :kept] for f in fit.factors))
    text = remarks.packed([*said, *((remarks.CAUTION, caution) for caution in cautions)])
    return _selection(
        fit, samples, choice, paths, scores, cv, posterior, text, dispersion=np.float64(dispersion)
    )


def _doubts_at(fit: Fit, choice: Choice, samples: Samples, data: Data) -> tuple[str, ...]:
    """The cautions about a point that no posterior stands behind."""

    def refit(fewer: Samples) -> tuple[np.ndarray, ...]:
        other = on_the_paths(choice._replace(relax=False), fewer, [], checked=False)
        return tuple(1.0 * support for support in other.supports)

    fitted = points.fitted(fit, samples, data, choice.prior)
    is_told = bool(choice.folds) and not (samples.groups is None and samples.order is None)
    found = doubts.about_residuals(fitted, samples, is_told)
    return found + doubts.decisive_sample(
        tuple(1.0 * s for s in fit.supports), fitted, samples, refit
    )


def _selection(
    fit: Fit,
    samples: Samples,
    choice: Choice,
    paths: Path,
    scores: Any,
    cv: Any,
    weighed: Any,
    text: Any,
    **more: Any,
) -> Selection:
    fields = {
        "criterion": choice.criterion,
        "probabilities": weighed and weighed.probabilities,
        "signal_probability": weighed and weighed.signal_probability,
        "dispersion": weighed and weighed.draws.dispersion.mean(),
        "paths": labelled(paths, samples),
        "scores": scores,
        "cv": cv,
        "remarks": text,
    }
    return labelled(retyped(fit, Selection, **fields | more), samples)


def _centred(fitter: PathFitter, samples: Samples) -> Data:
    """Data for the sampler. Without standardisation they are still centred, and share one scale."""
    data = fitter.prepare(samples, standardize=True)
    if fitter.standardize:
        return data
    scaling = data.scaling
    variance = scaling.energy * outer(scaling.scales) ** 2
    common = math.sqrt(variance.sum() / max(scaling.live.sum(), 1)) or 1.0
    np.multiply(data.X, outer(scaling.scales)[..., None] / common, out=data.X)  # type: ignore[call-overload]
    scales = tuple(np.full(len(s), 1.0 if m else common) for m, s in enumerate(scaling.scales))
    return data._replace(scaling=scaling._replace(scales=scales, energy=variance / common**2))


def _width(fitter: PathFitter, supports: tuple[np.ndarray, ...], rank: int) -> int:
    """The components of a fit on this support."""
    sizes = tuple(int(support.sum()) for support in supports)
    return min(fitter.static.model.width(sizes, rank), max_rank_of(sizes))


def _weigh(
    choice: Choice, samples: Samples, data: Data, paths: Path, may_grow: bool
) -> tuple[Sampled, tuple[str, ...]]:
    """The posterior, and the cautions about it."""
    prior = choice.prior
    guess = evidence.guess_from(points.starts(paths), data, len(prior.expected))
    sampled = evidence.sample(data, samples, prior, guess, choice.effort)
    highest = min(_HIGHEST_RANK, max_rank_of(samples.shape))
    if may_grow and highest >= len(prior.log_ranks) and _lacks_a_component(sampled, data):
        prior = prior._replace(log_ranks=rank_prior(tuple(range(1, highest + 1))))
        sampled = evidence.sample(data, samples, prior, guess, choice.effort)

    def refit(fewer: Samples) -> Posterior:
        rough = Effort(choice.effort.seed, max(choice.effort.precision, _ROUGH))
        return evidence.sample(_centred(choice.fitter, fewer), fewer, prior, guess, rough).posterior

    reported(sampled.posterior.status)
    if sampled.posterior.status == Status.NON_FINITE:
        raise FloatingPointError(f"The sampler {Status.NON_FINITE.message}.")
    return sampled, doubts.about(
        sampled.posterior, sampled.fitted, samples, refit, "lower precision="
    )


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


def _likeliest_point(
    scores: np.ndarray, paths: Path, cv: CrossValidation | None, posterior: Posterior
) -> tuple[int, str]:
    """A flat index, and how it was chosen."""
    if cv is None:
        rank = 1 + posterior.rank_probs[1:].argmax()
        keys = (paths.lam.ravel(), abs(paths.rank - rank).ravel(), scores.ravel())
        return int(np.lexsort(keys)[0]), "the likeliest support, at its smallest lam"
    best = cv.mean.argmin()
    near = cv.mean <= cv.mean.ravel()[best] + cv.standard_error.ravel()[best]
    near |= (
        not any(support.any() for support in posterior.supports)
        and posterior.signal_probability < 0.75
    )
    how = f"the likeliest support within a standard error of the best of {len(cv.by_fold)} folds"
    return int(np.lexsort((cv.mean.ravel(), scores.ravel(), ~near.ravel()))[0]), how


def _relaxed(choice: Choice, samples: Samples, data: Data, fit: Fit) -> tuple[Fit, float] | None:
    """The posterior on the support of ``fit``, as a fit, and its dispersion."""
    supports, prior = fit.supports, choice.prior
    room = room_for(max(samples.shape), fit.factors[0].shape[-1])
    if max(support.sum() for support in supports[: len(prior.expected)]) > room:
        warnings.warn(
            f"relax has no effect here: a refit holds {room} indices of a mode at most.",
            stacklevel=5,
        )
        return None
    allowed = np.arange(len(prior.log_ranks)) == fit.rank
    prior = prior._replace(log_ranks=np.where(allowed, 0, -np.inf))
    guess = evidence.guess_from([fit] * evidence.CHAINS, data, len(prior.expected))
    sampled = evidence.sample(data, samples, prior, guess, choice.effort._replace(support=False))
    refit = projected(
        sampled, data, supports, _width(choice.fitter, supports, int(fit.rank)), fit.lam
    )
    return refit, sampled.posterior.draws.dispersion.mean()


def _report_failures(paths: Path, cv: CrossValidation | None) -> None:
    if (paths.status == Status.NON_FINITE).all():
        raise FloatingPointError(f"Every fit {Status.NON_FINITE.message}.")
    status = np.concatenate([paths.status.ravel(), [] if cv is None else cv.status.ravel()])
    message = (
        f"{np.count_nonzero(status)} of {status.size} fits did not converge; one "
        f"{Status(int(status.max())).message}. See .paths.status"
        + ("." if cv is None else " and .cv.status.")
    )
    if status.any() and not absorbed(message):
        warnings.warn(message, ConvergenceWarning, stacklevel=6)
