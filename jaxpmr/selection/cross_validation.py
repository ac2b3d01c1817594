"""Choose rank and strength by held-out loss."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpmr.families import Family
from jaxpmr.fitting.results import Fit
from jaxpmr.fitting.samples import Samples
from jaxpmr.selection.candidates import Settings
from jaxpmr.selection.folds import Fold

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


@jax.jit
def sample_losses(family: Family, eta: Any, y: Any) -> jax.Array:
    """The loss of each sample, for linear predictors with any leading axes."""
    each = jax.vmap(lambda eta, y: family.nll(eta, y, **family.params))
    sample_axis = eta.ndim - 1 - (family.n_outputs > 1)
    flat = eta.reshape(-1, *eta.shape[sample_axis:])
    return jax.vmap(each, (0, None))(flat, y).reshape(eta.shape[: sample_axis + 1])


def held_out_eta(fit: Fit, samples: Samples, test: np.ndarray) -> np.ndarray:
    """The linear predictors of some samples, taken a few at a time to keep memory low."""
    axis, fit = np.ndim(fit.status), replace(fit, training=None)  # they are already encoded
    parts = [
        fit.linear_predictor(
            samples.X[rows],
            offset=None if samples.offset is None else samples.offset[rows],
            covariates=samples.covariates[rows] if samples.covariates.shape[1] else None,
        )
        for rows in np.array_split(test, min(len(test), 1 + len(test) * samples.X[0].size // 2**20))
    ]
    return np.concatenate(parts, axis)


def cross_validate_paths(
    settings: Settings, samples: Samples, folds: list[Fold], grids: np.ndarray
) -> CrossValidation:
    """Refit the paths on each fold, with the standardisation and the pilot fitted inside it."""
    losses, sizes, status = [], [], []
    for train, test in folds:
        part = samples.restricted_to(train, "a fold")
        share = (
            part.weights.sum() / samples.weights.sum()
        )  # the loss is a sum, so lam scales with n
        paths, _ = settings.paths(settings.prepare(part), grids * share)
        terms = sample_losses(samples.family, held_out_eta(paths, samples, test), samples.y[test])
        losses.append(np.average(np.asarray(terms), -1, samples.weights[test]))
        sizes.append(samples.weights[test].sum())
        status.append(paths.status)
    return CrossValidation.of(losses, sizes, status)
