"""Choose rank and strength by held-out loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.selection.folds import Fold

RULES = ("min", "1se")

#: From a training part, its grids and the test rows, to (rank, lam, test) losses and the statuses.
HeldOutLosses = Callable[[Samples, np.ndarray, np.ndarray], tuple[Any, Any]]


@pickled_by_name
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


def cross_validated(
    samples: Samples, folds: list[Fold], grids: np.ndarray, held_out: HeldOutLosses
) -> CrossValidation:
    """Refit the paths on each fold, with the standardisation and the pilot fitted inside it."""
    losses, sizes, status = [], [], []
    for train, test in folds:
        if not (weights := samples.weights[test]).any():
            continue
        part = samples.restricted_to(train, "a fold")
        share = part.weights.sum() / samples.weights.sum()  # the loss is a sum, so lam scales too
        terms, statuses = held_out(part, grids * share, test)
        losses.append(np.average(np.asarray(terms), -1, weights))
        sizes.append(weights.sum())
        status.append(statuses)
    return CrossValidation.of(losses, sizes, status)
