"""How well the whole procedure predicts samples that it has not seen."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxpmr._parallel import in_threads, progress_bar
from jaxpmr.families import Family
from jaxpmr.fitting.results import Fit, mean_of
from jaxpmr.fitting.samples import Samples
from jaxpmr.fitting.standardize import prepare
from jaxpmr.fitting.summary import Summarised
from jaxpmr.models.likelihood import Likelihood
from jaxpmr.selection.candidates import FLOAT
from jaxpmr.selection.cross_validation import held_out_eta, sample_losses
from jaxpmr.selection.folds import Fold, generator_of, make_folds
from jaxpmr.selection.host import on_host, samples_of
from jaxpmr.selection.select import select


@dataclass(frozen=True, repr=False, eq=False)
class Skill(Summarised):
    """Cross-validated skill, beside that of the model without X.

    Attributes:
        scores: ``"loss"`` per sample; and ``"auc"`` and ``"accuracy"`` for a 0/1 response,
            ``"accuracy"`` for classes, or ``"r2"`` otherwise. AUC is a mean over the folds.
        null_scores: The same for the model without X.
        predictions: Each sample's held-out mean; NaN if it was in no test part.
        folds: The (train, test) indices that were used.
    """

    scores: dict[str, float]
    null_scores: dict[str, float]
    predictions: np.ndarray
    folds: list[Fold]

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        lines = [
            (METRIC_NAMES[name], f"{score:.3f} (without X: {self.null_scores[name]:.3f})")
            for name, score in self.scores.items()
        ]
        return f"Cross-validated skill of the whole procedure, {len(self.folds)} folds", lines


METRIC_NAMES = {"auc": "AUC", "accuracy": "accuracy", "r2": "R2", "loss": "loss"}


def auc(y: np.ndarray, score: np.ndarray, weights: np.ndarray) -> float:
    """The chance that a positive outscores a negative, with ties counting half."""
    level = np.unique(score, return_inverse=True)[1]
    positives, negatives = np.bincount(level, weights * y), np.bincount(level, weights * (1 - y))
    return positives @ (negatives.cumsum() - negatives / 2) / (positives.sum() * negatives.sum())


def _scores(
    samples: Samples, tests: list[np.ndarray], etas: list[np.ndarray]
) -> tuple[dict[str, float], np.ndarray]:
    family, rows, eta = samples.family, np.concatenate(tests), np.concatenate(etas)
    y, weights, mean = samples.observed[rows], samples.weights[rows], mean_of(family, eta)
    scores = {}
    if family.n_outputs > 1:
        scores["accuracy"] = np.average(mean.argmax(1) == y, weights=weights)
    elif np.isin(y, (0, 1)).all():
        parts = [
            (samples.observed[t], mean_of(family, e), samples.weights[t])
            for t, e in zip(tests, etas, strict=True)
        ]
        mixed = [part for part in parts if np.ptp(part[0])] or [(y, mean, weights)]
        scores["auc"] = np.mean([auc(*part) for part in mixed])
        scores["accuracy"] = np.average((mean > 0.5) == y, weights=weights)
    else:
        spread = np.average((y - np.average(y, weights=weights)) ** 2, weights=weights)
        scores["r2"] = 1 - np.average((y - mean) ** 2, weights=weights) / spread
    scores["loss"] = np.average(
        np.asarray(sample_losses(family, eta, samples.y[rows])), weights=weights
    )
    predictions = np.full((len(samples.X), *mean.shape[1:]), np.nan)
    predictions[rows] = mean
    return {name: float(score) for name, score in scores.items()}, predictions


@on_host
def cross_validate(
    X: Any,
    y: Any,
    family: str | Family = "gaussian",
    *,
    folds: Any = 5,
    groups: Any = None,
    key: Any = None,
    selector: Callable[..., Fit] = select,
    progress: bool | None = None,
    **options: Any,
) -> Skill:
    """Repeat the whole selection on each fold, and score it on the samples held out.

    Args:
        folds: As for :func:`select`.
        groups: A label for each sample. Samples that share one stay in the same fold.
        key: A JAX key or a seed, for the folds.
        selector: :func:`select`, or a rival from :mod:`jaxpmr.studies`.
        progress: Show a progress bar. By default one is shown in a terminal and in Jupyter.
        **options: Passed to the selector.
    """
    samples = samples_of(X, y, family, options)
    splits = make_folds(samples, folds, groups, generator_of(key))
    if groups is not None:
        options["groups"] = groups

    def run(fold: Fold) -> tuple[np.ndarray, np.ndarray]:
        part = samples.restricted_to(fold[0], "a fold")
        fit = selector(samples.X, y, samples.family, **{**options, "weights": part.weights})
        return held_out_eta(fit, samples, fold[1]), _null_eta(part, fold[1])

    etas = []
    with progress_bar(len(splits), "cross-validation", progress) as advance:
        for pair in in_threads(run, splits):
            etas.append(pair)
            advance(1)
    tests = [test for _, test in splits]
    (scores, predictions), (null_scores, _) = (
        _scores(samples, tests, list(e)) for e in zip(*etas, strict=True)
    )
    return Skill(scores, null_scores, predictions, splits)


def _null_eta(part: Samples, test: np.ndarray) -> np.ndarray:
    """Held-out linear predictors from the intercept, the offset and the covariates alone."""
    data = prepare(replace(part, X=np.zeros((len(part.X), 1))), True, FLOAT)
    fixed, scaling = np.asarray(_null_fit(data.likelihood).fixed), data.covariate_scaling
    covariates = (part.covariates[test] - scaling.center) / scaling.scales[0] * scaling.live
    eta = fixed[0] + covariates @ fixed[1:] + (0 if part.offset is None else part.offset[test])
    return eta[:, 0] if part.family.n_outputs == 1 else eta


_null_fit = jax.jit(Likelihood.null)
