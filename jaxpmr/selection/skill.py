"""How well the whole procedure predicts samples that it has not seen."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpmr._internal.parallel import with_progress
from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr.families import Family
from jaxpmr.penalized.criteria import CRITERIA
from jaxpmr.penalized.predictions import mean_of
from jaxpmr.penalized.results import Fit
from jaxpmr.preprocessing.argument_types import (
    Key,
    PerSample,
    Predictors,
)
from jaxpmr.preprocessing.training import like_responses
from jaxpmr.results.cautions import warn_once, warn_unused
from jaxpmr.results.summary import Summarised
from jaxpmr.selection.folds import Fold, are_interleaved, generator_of, leaks, make_folds
from jaxpmr.selection.host import applied, on_host
from jaxpmr.selection.metrics import METRIC_NAMES, HeldOut, scores_of
from jaxpmr.selection.metrics import auc as auc
from jaxpmr.selection.resampling import Resampling, is_ours, null_model, recurring
from jaxpmr.selection.select import select


def _shown(name: str, score: float) -> str:
    """A loss has the units of y, so it may be of any size."""
    return f"{score:#.3g}" if name == "loss" and not 0.1 <= abs(score) < 1e6 else f"{score:.3f}"


@pickled_by_name
@dataclass(frozen=True, repr=False, eq=False)
class Skill(Summarised):
    """Cross-validated skill, beside that of the model without X.

    Attributes:
        scores: ``"loss"`` per sample; and ``"auc"`` and ``"accuracy"`` for a 0/1 response,
            ``"accuracy"`` for classes, ``"concordance"`` for survival, both of those for grades,
            or ``"r2"`` otherwise. AUC is a mean over the folds, and R2 one over the responses.
        null_scores: The same for the model without X.
        predictions: Each sample's held-out mean; NaN if it was in no test part.
        folds: The (train, test) indices that were used.
        cautions: Reasons to doubt the scores.
        notes: What was done to the data.
    """

    scores: dict[str, float]
    null_scores: dict[str, float]
    predictions: np.ndarray
    folds: list[Fold]
    cautions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        lines = [
            (
                METRIC_NAMES[name],
                f"{_shown(name, score)} (without X: {_shown(name, self.null_scores[name])})",
            )
            for name, score in self.scores.items()
        ]
        lines += [("note", note) for note in self.notes]
        return f"Cross-validated skill of the whole procedure, {len(self.folds)} folds", lines


@on_host
def cross_validate(
    X: Predictors,
    y: PerSample,
    family: str | Family = "gaussian",
    *,
    folds: Any = 5,
    groups: PerSample | None = None,
    order: PerSample | None = None,
    key: Key | None = None,
    selector: Callable[..., Fit] = select,
    progress: bool | None = None,
    **options: Any,
) -> Skill:
    """Repeat the whole selection on each fold, and score it on the samples held out.

    Args:
        folds: As for :func:`select`.
        groups: A label for each sample. Samples that share one stay in the same fold.
        order: Each sample's time. Folds are then blocks in time.
        key: A JAX key or a seed, for the folds and for :func:`select`.
        selector: :func:`select`, or a rival from :mod:`jaxpmr.studies`.
        progress: Show a progress bar. By default one is shown in a terminal and in Jupyter.
        **options: Passed to the selector, as ``groups`` and ``order`` are. ``precision`` is 0.05
            by default, since the folds are averaged.
    """
    takes_key = is_ours(selector) and options.get("criterion") not in CRITERIA
    if key is not None and takes_key:
        options["key"] = key
    runs = Resampling.of(X, y, family, selector, groups=groups, order=order, **options)
    samples = runs.samples
    splits = make_folds(samples, folds, None, generator_of(key))
    shuffled = isinstance(folds, int | np.integer) and samples.order is None
    if key is not None and not (takes_key or shuffled):
        warn_unused("key", "these folds are not drawn at random")

    def run(fold: Fold) -> tuple[HeldOut, HeldOut, tuple[str, ...]]:
        part, test = samples.restricted_to(fold[0], "a fold"), fold[1]
        fit, (family, null_eta) = runs.select(part), null_model(part, test)
        eta, mean = (applied(f, part, test) for f in (fit.linear_predictor, fit.predict))
        # Two losses can be compared only at the same value of what is not fitted, such as a threshold.
        shared = {k: fit.family.params[k] for k, how in family.learn if how == "start"}
        null = HeldOut(test, family.with_params(**shared), null_eta, mean_of(family, null_eta))
        return HeldOut(test, fit.family, eta, mean), null, getattr(fit, "cautions", ())

    outcomes = with_progress(run, splits, "cross-validation", progress)
    parts, nulls, inner = map(list, zip(*outcomes, strict=True))
    rows = np.concatenate([part.rows for part in parts])
    predictions = np.full((len(samples.X), *parts[0].mean.shape[1:]), np.nan)
    predictions[rows] = np.concatenate([part.mean for part in parts])

    cautions = runs.cautions + leaks(samples, splits)
    if are_interleaved(samples, splits):
        drift = runs.drift(parts[0].family, np.concatenate([part.eta for part in parts]), rows)
        cautions += tuple(
            f"{text} Until then, shuffled folds flatter the scores." for text in drift
        )
    cautions += recurring(inner, cautions)
    warn_once(cautions)
    scores = scores_of(samples, parts), scores_of(samples, nulls)
    if predictions.ndim > 1:
        predictions = like_responses(predictions, samples)
    return Skill(*scores, predictions, splits, cautions, samples.notes)
