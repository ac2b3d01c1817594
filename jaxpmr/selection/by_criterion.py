"""A selection that is a point on the paths: for the other criteria, and for other penalties."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxpmr.bayes import model_checks, until_precise
from jaxpmr.bayes.budget import CHAINS
from jaxpmr.bayes.curves import mean_coefs
from jaxpmr.bayes.influence import decisive_sample, outlying_response
from jaxpmr.bayes.projection import projected
from jaxpmr.bayes.results import Posterior
from jaxpmr.bayes.sampler.target import capacity_for
from jaxpmr.bayes.warm_starts import guess_from
from jaxpmr.penalized.results import Fit, Path
from jaxpmr.preprocessing.data import Data
from jaxpmr.preprocessing.mismatched_units import refuse_mismatched_units
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.preprocessing.training import labelled
from jaxpmr.results.cautions import warn_unused
from jaxpmr.results.remarks import Remark, as_cautions
from jaxpmr.selection import path_scores
from jaxpmr.selection.by_posterior import centred, weigh
from jaxpmr.selection.cross_validation import CrossValidation, cross_validated
from jaxpmr.selection.host import applied
from jaxpmr.selection.metrics import sample_losses
from jaxpmr.selection.path_fitter import PathFitter
from jaxpmr.selection.request import Choice, report_failures, selection_of
from jaxpmr.selection.results import LIKELY, Selection


def on_the_paths(choice: Choice, samples: Samples, checked: bool = True) -> Selection:
    """Take the point that the criterion likes best, and refit its support if that was asked for."""
    fitter, cv, posterior, remarks = choice.fitter, None, None, samples.remarks
    data = fitter.prepare(samples)
    if checked and fitter.standardize:
        refuse_mismatched_units(data, samples)
    paths = fitter.paths(data, choice.grids, samples.shape)
    if choice.folds:
        del data  # so that only one standardised copy of X exists at a time
        cv = cross_validated(samples, choice.folds, paths.lam, partial(_held_out, fitter, samples))
        data = fitter.prepare(samples)
    report_failures(paths, cv)

    def for_chains() -> Data:
        return data if fitter.standardize and samples.basis is None else centred(fitter, samples)

    if choice.criterion == "evidence":
        own = for_chains()
        guess = guess_from(path_scores.starts(paths), own, choice.prior)
        posterior = weigh(choice, samples, own, guess, may_grow=False).posterior
        del own
        scores = path_scores.surprise(paths, posterior.probabilities)
        chosen, how = _likeliest_point(scores, paths, cv, posterior)
        penalties = " and ".join(dict.fromkeys(map(str, fitter.traced.all_penalties)))
        how = f"on the paths of {penalties}: {how}. The probabilities are the default model's."
        remarks = (*posterior.remarks, Remark("tuning", how))
    elif cv is not None:
        scores, chosen = cv.mean, cv.choose(choice.rule, paths.df, paths.lam)
        remarks += (Remark("tuning", f"{len(choice.folds)} folds, rule {choice.rule!r}"),)
    else:
        scores = getattr(paths, choice.criterion)
        chosen = int(scores.argmin())
        if not np.isfinite(scores.min()):
            raise ValueError(
                "Every model on the grid is saturated; use larger lams, or the automatic grid."
            )
    point = np.unravel_index(chosen, paths.df.shape)
    fit = paths[point]
    if posterior is None and checked:
        remarks += as_cautions(_doubts_at(fit, choice, samples, data))
    dispersion = paths.dispersion[point]
    rank = int(fit.rank) * bool(fit.rows.any())
    if choice.relax and rank and (refit := _relaxed(choice, samples, for_chains(), fit)):
        fit, dispersion = refit
    else:
        kept = fitter.model.width(samples.shape, rank) * (1 + samples.symmetric)
        fit = replace(fit, rank=np.int64(rank), factors=tuple(f[..., :kept] for f in fit.factors))
    return selection_of(
        fit,
        samples,
        choice,
        posterior,
        remarks,
        paths=labelled(paths, samples),
        scores=scores,
        cv=cv,
        dispersion=np.float64(dispersion),
    )


def _held_out(
    fitter: PathFitter, samples: Samples, part: Samples, grids: np.ndarray, test: np.ndarray
) -> tuple[Any, np.ndarray]:
    paths = fitter.paths(fitter.prepare(part), grids, samples.shape)
    axes = np.ndim(paths.status)
    eta = applied(replace(paths, training=None).linear_predictor, part, test, axes)
    terms = sample_losses(paths.family, eta, samples.y[test], samples.weights[test], axes)
    return terms, paths.status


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
        and posterior.signal_probability <= LIKELY
    )
    how = f"the likeliest support within a standard error of the best of {len(cv.by_fold)} folds"
    return int(np.lexsort((cv.mean.ravel(), scores.ravel(), ~near.ravel()))[0]), how


def _doubts_at(fit: Fit, choice: Choice, samples: Samples, data: Data) -> tuple[str, ...]:
    """The cautions about a point that no posterior stands behind."""

    def refit(fewer: Samples) -> tuple[np.ndarray, ...]:
        other = on_the_paths(choice._replace(relax=False), fewer, checked=False)
        return other.supports

    fitted = path_scores.fitted(fit, samples, data, choice.prior)
    is_told = bool(choice.folds) and not (samples.groups is None and samples.order is None)
    found = () if is_told else model_checks.about_neighbours(fitted, samples)
    found += outlying_response(fitted.residuals, samples) * bool(fitted.has_dispersion)
    return found + decisive_sample(fit.supports, fitted.gains, samples, refit)


def _relaxed(choice: Choice, samples: Samples, data: Data, fit: Fit) -> tuple[Fit, float] | None:
    """The posterior on the support of ``fit``, as a fit, and its dispersion."""
    supports, prior = fit.supports, choice.prior
    capacity = capacity_for(max(samples.shape), fit.factors[0].shape[-1] // (1 + samples.symmetric))
    if max(support.sum() for support in supports[: len(prior.expected)]) > capacity:
        warn_unused("relax", f"a refit holds {capacity} indices of a mode at most")
        return None
    # Chains move by one component at a time, so the other ranks are made unlikely, not impossible.
    steps = abs(np.arange(prior.components + 1) - fit.rank)
    prior = replace(prior, log_ranks=-1e4 * steps, known=None)
    guess = guess_from([fit] * CHAINS, data, prior)
    sampled = until_precise.sample(
        data, samples, prior, guess, choice.effort._replace(support=False)
    )
    refit = projected(
        sampled, data, supports, choice.fitter.width(supports, int(fit.rank)), fit.lam
    )
    refit = replace(refit, forced=fit.forced)
    if (features := sampled.posterior.features) is not None:
        weights = mean_coefs(sampled.posterior.draws.pooled(), features, sampled.posterior.live)[1]
        weights = weights.reshape(*refit.coef.shape, -1) * sampled.posterior.curved[..., None]
        refit = replace(refit, features=features, curve_coef=weights)
    return refit, sampled.posterior.draws.dispersion.mean()
