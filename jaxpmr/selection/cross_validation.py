"""Choose rank and strength by held-out loss."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpmr.inputs.samples import Samples
from jaxpmr.selection.candidates import PathFitter
from jaxpmr.selection.folds import Fold
from jaxpmr.selection.resampling import applied
from jaxpmr.selection.scores import sample_losses

RULES = ("min", "1se")


class CrossValidation(NamedTuple):
    """Held-out loss per sample, for each rank and strength."""

    mean: np.ndarray
    standard_error: np.ndarray
    by_fold: np.ndarray  #: (fold, rank, lam)
    status: np.ndarray  #: of each of those fits

    @classmethod
    def of(
        cls, losses: list[np.ndarray], sizes: list[float], status: list[np.ndarray]
    ) -> "CrossValidation":
        """Pool the folds, each weighted by its size."""
        by_fold = np.nan_to_num(np.stack(losses), nan=np.inf, posinf=np.inf)
        mean = np.average(by_fold, 0, sizes)
        with np.errstate(invalid="ignore"):
            variance = np.average((by_fold - mean) ** 2, 0, sizes) / max(len(sizes) - 1, 1)
        return cls(mean, np.sqrt(variance), by_fold, np.stack(status))

    def choose(self, rule: str, complexity: np.ndarray, lams: Any = None) -> int:
        """The flat index of the best fit, or of the simplest within one standard error of it.

        Of equally simple fits, it takes the one with the largest of ``lams``, which by default rise
        along the last axis.
        """
        mean, best = self.mean.ravel(), int(self.mean.argmin())
        if rule == "min":
            return best
        near = mean <= mean[best] + self.standard_error.ravel()[best]
        near[best] = True
        lams = np.arange(self.mean.shape[-1]) if lams is None else np.asarray(lams)
        strength = np.resize(lams, mean.size)
        return int(np.lexsort((mean, -strength, np.where(near, complexity.ravel(), np.inf)))[0])


def cross_validate_paths(
    fitter: PathFitter, samples: Samples, folds: list[Fold], grids: np.ndarray
) -> CrossValidation:
    """Refit the paths on each fold, with the standardisation and the pilot fitted inside it."""
    losses, sizes, status = [], [], []
    for train, test in folds:
        part = samples.restricted_to(train, "a fold")
        share = (
            part.weights.sum() / samples.weights.sum()
        )  # the loss is a sum, so lam scales with n
        paths = fitter.paths(fitter.prepare(part), grids * share, samples.shape)
        axes = np.ndim(paths.status)
        eta = applied(replace(paths, training=None).linear_predictor, samples, test, axes)
        terms = sample_losses(paths.family, eta, samples.y[test], samples.weights[test], axes)
        losses.append(np.average(np.asarray(terms), -1, samples.weights[test]))
        sizes.append(samples.weights[test].sum())
        status.append(paths.status)
    return CrossValidation.of(losses, sizes, status)
