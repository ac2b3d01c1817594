"""Judgements in words: of skill, of what could have been missed, and of whether the model failed."""

import math
from typing import Any

import numpy as np

from jaxpmr.reports import notable_samples, words
from jaxpmr.reports.subject import Subject
from jaxpmr.reports.view import View

FAILED = -0.2  #: a gain below this is well below the model without X
WEAK = 0.05  #: below this it is no better
USEFUL = 0.15  #: and one above this is seldom chance
_VERDICTS = {
    0.6: "The model predicts well.",
    0.3: "The model predicts fairly well, but much is left unexplained.",
    WEAK: "The model predicts only weakly: most of what decides the outcome is not in it.",
    FAILED: "The model predicts no better than ignoring the readings.",
    -math.inf: "The model predicts worse than ignoring the readings, so it has failed here.",
}
_POWER = 0.84  # standard errors, for a chance of 80%
_MENDED = "wild cell"  # the one caution whose cause the model has already removed


def gain_of(skill: Any) -> float:
    """The share of the held-out error of the model without X that X removes."""
    scores, null = skill.scores, skill.null_scores
    if "r2" in scores or ("concordance" in scores and "accuracy" not in scores):
        name = "r2" if "r2" in scores else "concordance"
        gain = (scores[name] - null[name]) / max(1 - null[name], 1e-300)
    else:
        gain = (null["loss"] - scores["loss"]) / max(abs(null["loss"]), 1e-300)
    return gain if math.isfinite(gain) else -math.inf


def skill_in_words(skill: Any, subject: Subject) -> str:
    """A verdict, and the figures that are easiest to picture."""
    gain, scores, null = gain_of(skill), skill.scores, skill.null_scores
    parts = [next(text for least, text in _VERDICTS.items() if gain >= least)]
    lead = "On samples that it had not seen,"
    if "accuracy" in scores:
        parts.append(
            f"{lead} it classed {scores['accuracy']:.0%} rightly, against {null['accuracy']:.0%} "
            "without the readings."
        )
    elif "concordance" in scores:
        parts.append(
            f"{lead} it put {scores['concordance']:.0%} of the pairs in the right order, against "
            f"{null['concordance']:.0%} without the readings."
        )
    elif "r2" in scores and subject.y.ndim == 1:
        ours, theirs = (subject.y.std() * math.sqrt(1 - part["r2"]) for part in (scores, null))
        miss = words.with_unit(words.number(ours), subject.response_unit, is_change=True)
        parts.append(
            f"{lead} it typically missed {subject.response} by {miss}, against "
            f"{words.number(theirs)} without the readings."
        )
    return " ".join(parts)


def failures_of(view: View, skill: Any, cautions: tuple[str, ...]) -> list[str]:
    """Why finding nothing would not show that nothing is there."""
    reasons = []
    if not view.result.converged or (view.posterior and not view.posterior.converged):
        reasons.append("the fit did not converge")
    if skill is not None and gain_of(skill) < FAILED:
        reasons.append("the model predicts worse than ignoring the readings")
    if any(_MENDED not in caution for caution in cautions):
        reasons.append("what the cautions describe can hide a signal")
    return reasons


def detectable(view: View, subject: Subject, fitted: np.ndarray) -> tuple[float, str]:
    """The share of the variance that one reading must explain to be found four times in five.

    It is a normal approximation, with the extended BIC's threshold for naming one cell of many.
    The sentence also gives it as a change in y.
    """
    n, cells = len(subject.X), max(int((np.ptp(subject.X, axis=0) > 0).sum()), 1)
    count = int(subject.events.sum())
    free = view.family.n_outputs - bool(view.family.classes)
    threshold = math.sqrt(2 * math.log(cells) + free * math.log(count))
    share = -math.expm1(-((threshold + _POWER) ** 2) / count)
    text = (
        f"With {n:,} samples and {cells:,} readings of each, a single reading that accounts for "
        f"less than about {share:.{0 if share > 0.02 else 2}%} of the variation in "
        f"{subject.response} could have been missed."
    )
    if notable_samples.is_comparable(subject):
        if subject.classes:
            truth = subject.y[:, None] == np.arange(len(subject.classes))
            spread = 100 * (truth - notable_samples.chances_of(subject, fitted)).std(0).max()
        else:
            spread = (subject.y - fitted).std()
        size = words.with_unit(words.number(spread * share**0.5), subject.scale[1], is_change=True)
        outcome = subject.outcome(0) if len(subject.classes) <= 2 else "the chance of a class"
        text += (
            f" That is a change of {size} in {outcome} for one standard deviation of the reading."
        )
    if view.draws and view.draws.spreads.size:
        text += " Readings that follow the lots or the drift could hide a larger effect."
    return share, text
