"""Scores for the points on the paths. Arrays have the paths' leading axes (rank, lam)."""

import jax
import numpy as np
from jax import Array

from jaxpmr._internal.compiling import compiled
from jaxpmr.bayes.model_checks import Fitted, fitted_at
from jaxpmr.bayes.sampler.bound_prior import BoundPrior
from jaxpmr.bayes.sampler.dependence import Ties
from jaxpmr.bayes.sampler.target import make_target
from jaxpmr.bayes.warm_starts import parameters_of
from jaxpmr.penalized.results import Fit, Path
from jaxpmr.preprocessing.data import Data
from jaxpmr.preprocessing.padding import pad_samples
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.selection.host import applied


def starts(paths: Path) -> list[Fit]:
    """Where chains begin: a middling support at the highest rank, and a sparse one at the lowest."""
    found = []
    for rank, share in ((-1, 0.4), (0, 0.75)):
        order = np.argsort(paths.lam[rank])
        usable = order[(paths.rows[rank].any(-1) & np.isfinite(paths.loss[rank]))[order]]
        found.append(paths[rank, usable[int(share * len(usable))] if len(usable) else order[-1]])
    return found


@compiled
def _fitted(data: Data, prior: BoundPrior, parameters: Array, eta: Array) -> Fitted:
    return fitted_at(make_target(data, Ties(), prior), parameters, eta)


def fitted(fit: Fit, samples: Samples, data: Data, prior: BoundPrior) -> Fitted:
    """The likelihood at one point, sample by sample."""
    eta = applied(fit.linear_predictor, samples, np.arange(len(samples.X))).reshape(
        len(samples.X), -1
    )
    return jax.device_get(
        _fitted(
            data._replace(features=None),
            prior,
            parameters_of(fit.family),
            pad_samples(eta.T, data.X.shape[-1]),
        )
    )


def surprise(paths: Path, probabilities: tuple[np.ndarray, ...]) -> np.ndarray:
    """Minus the log probability of each point's support, if the indices were independent."""
    total = np.zeros(paths.rank.shape)
    for support, chances in zip(paths.supports, probabilities, strict=True):
        total -= np.log(np.maximum(np.where(support, chances, 1 - chances), 1e-4)).sum(-1)
    return np.where(np.isfinite(paths.loss), total, np.inf)
