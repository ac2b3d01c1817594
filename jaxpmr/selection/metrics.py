"""Measures of held-out predictions, to suit each kind of response."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpmr.families import Family
from jaxpmr.penalized.predictions import losses_of, mean_of, risk_of
from jaxpmr.preprocessing.response import kind_of
from jaxpmr.preprocessing.samples import Samples

METRIC_NAMES = {
    "auc": "AUC",
    "accuracy": "accuracy",
    "concordance": "concordance",
    "r2": "R2",
    "loss": "loss",
}
_PAIRS = 2**22  # compared at a time
_GRID = np.linspace(-30, 30, 12_001)  # of linear predictors, on which a link is inverted

sample_losses = jax.jit(losses_of, static_argnums=4)


class HeldOut(NamedTuple):
    """What one fold's model says of its test samples."""

    rows: np.ndarray
    family: Family  #: with the parameters that were learnt on the fold
    eta: np.ndarray
    mean: np.ndarray


def auc(y: np.ndarray, score: np.ndarray, weights: np.ndarray) -> float:
    """The chance that a positive outscores a negative, with ties counting half."""
    level = np.unique(score, return_inverse=True)[1]
    positives, negatives = np.bincount(level, weights * y), np.bincount(level, weights * (1 - y))
    return positives @ (negatives.cumsum() - negatives / 2) / (positives.sum() * negatives.sum())


def concordant_pairs(y: np.ndarray, risk: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weight of the pairs in which the riskier sample fails first, and of all that can be told.

    Their ratio is Harrell's concordance. ``y`` holds times, events, and perhaps strata, across
    which nothing is compared. Equal risks count half.
    """
    totals, failed = np.zeros(2), np.flatnonzero(y[:, 1])
    for rows in np.array_split(failed, 1 + len(failed) * len(y) // _PAIRS):
        time = y[rows, :1]
        later = (y[:, 0] > time) | ((y[:, 0] == time) & (y[:, 1] == 0))
        pairs = weights[rows, None] * weights * (later & (y[rows, None, 2:] == y[:, 2:]).all(2))
        totals += (pairs * (1 + np.sign(risk[rows, None] - risk))).sum() / 2, pairs.sum()
    return totals


def scores_of(samples: Samples, parts: list[HeldOut]) -> dict[str, float]:
    """Scores over all the folds. Ranks are compared only within a fold, which has one model."""
    rows, mean = np.concatenate([p.rows for p in parts]), np.concatenate([p.mean for p in parts])
    y, weights = samples.observed[rows], samples.weights[rows]
    kind = kind_of(samples.family, samples.y, samples.weights)
    scores: dict[str, Any] = {}
    if kind in ("survival", "grades"):
        scores["concordance"] = _concordance(samples, parts, kind)
    if kind in ("classes", "grades") and mean.ndim == 2:
        scores["accuracy"] = np.average(mean.argmax(1) == y, weights=weights)
    elif kind == "binary":
        each = [(samples.observed[p.rows], p.mean, samples.weights[p.rows]) for p in parts]
        mixed = [part for part in each if np.ptp(part[0])] or [(y, mean, weights)]
        scores["auc"] = np.mean([auc(*part) for part in mixed])
        scores["accuracy"] = np.average((mean > 0.5) == y, weights=weights)
    elif kind == "quantity" and mean.shape == y.shape:
        known, y = (weights * ~np.isnan(y.T)).T, np.nan_to_num(y)
        spread = np.average((y - np.average(y, 0, known)) ** 2, 0, known)
        scores["r2"] = np.mean(1 - np.average((y - mean) ** 2, 0, known) / spread)
    etas = [_implied_eta(p) if kind in ("binary", "classes") else p.eta for p in parts]
    losses = [
        sample_losses(p.family, eta, samples.y[p.rows], samples.weights[p.rows], 0)
        for p, eta in zip(parts, etas, strict=True)
    ]
    scores["loss"] = np.average(np.concatenate(losses), weights=weights)
    return {name: float(score) for name, score in scores.items()}


def _implied_eta(part: HeldOut) -> np.ndarray:
    """The linear predictors that give these probabilities, which may be averages over a posterior."""

    def gives_them(eta: np.ndarray, tolerance: float) -> bool:
        return np.allclose(mean_of(part.family, eta), part.mean, rtol=0, atol=tolerance)

    if part.mean.shape != part.eta.shape or gives_them(part.eta, 1e-9):
        return part.eta
    if part.eta.ndim == 2:
        eta = np.log(np.maximum(part.mean, 1e-300))
    else:
        means, first = np.unique(mean_of(part.family, _GRID), return_index=True)
        eta = np.interp(part.mean, means, _GRID[first])
    return eta if gives_them(eta, 1e-4) else part.eta


def _concordance(samples: Samples, parts: list[HeldOut], kind: str) -> float:
    totals = np.zeros(2)
    for rows, family, eta, mean in parts:
        if kind == "survival":
            y, risk = samples.y[rows], risk_of(family, eta)
        else:  # a grade is like a time at which everyone fails
            y = np.c_[samples.observed[rows], np.ones(len(rows))]
            risk = -(mean @ np.arange(mean.shape[1]) if mean.ndim == 2 else mean)
        totals += concordant_pairs(y, risk, samples.weights[rows])
    return totals[0] / totals[1] if totals[1] else np.nan
