"""Scores for the points on the paths. Arrays have the paths' leading axes (rank, lam)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpmr.bayes.doubts import Fitted, fitted_at
from jaxpmr.bayes.guesses import parameters_of
from jaxpmr.engine.data import Data, active_modes
from jaxpmr.fitting.results import Fit, Path
from jaxpmr.inputs.padding import pad_samples
from jaxpmr.inputs.samples import Samples
from jaxpmr.models.factored import Factored
from jaxpmr.models.likelihood import Likelihood
from jaxpmr.sampler.prior import Prior
from jaxpmr.sampler.target import dispersion_range, make_target
from jaxpmr.sampler.ties import Ties
from jaxpmr.selection.criteria import information_criterion
from jaxpmr.selection.host import applied
from jaxpmr.support.compiling import compiled


def sizes_of(paths: Path) -> np.ndarray:
    """How many indices each mode keeps, along a last axis. A basis is one more mode."""
    sizes = [support.sum(-1) for support in paths.supports]
    if paths.features is not None:
        factor = np.moveaxis(paths.factors[-1], -2, 2)
        sizes.append(factor.reshape(*factor.shape[:3], -1).any(-1).sum(-1) * (sizes[0] > 0))
    return np.stack(sizes, -1)


def parameter_counts(paths: Path, model: Factored) -> np.ndarray:
    """Free parameters of the coefficient: ``r (p + q - r)`` for each output of a matrix."""
    sizes = sizes_of(paths)[..., active_modes(tuple(f.shape[-2] for f in paths.factors))]
    counts = [
        model.n_parameters(tuple(sizes[point].tolist()), int(paths.rank[point]))
        for point in np.ndindex(paths.rank.shape)
    ]
    return np.reshape(counts, paths.rank.shape) * (paths.family.n_outputs - paths.family.reference)


@compiled
def _noise(likelihood: Likelihood) -> tuple[Array, Array]:
    """The least loss that any model could reach, and the range of the dispersion."""
    if likelihood.family.dispersion == "fixed" or likelihood.family.constraints:
        return jnp.zeros(()), jnp.ones(3)
    likelihood = likelihood.calibrated()
    null = likelihood.null()
    least = likelihood.saturated_loss(null) if likelihood.family.n_outputs == 1 else jnp.zeros(())
    at_null = (
        2 * (likelihood.loss(likelihood.baseline(null.fixed)) - least) / likelihood.weights.sum()
    )
    limits = dispersion_range(likelihood, at_null)
    return jnp.where(limits[0] < limits[1], least, 0), limits


def deviances(paths: Path, data: Data) -> tuple[np.ndarray, float, float]:
    """Each point's deviance, and the lowest and highest that the dispersion may be."""
    least, (lowest, highest, _) = map(np.asarray, _noise(data.likelihood))
    return 2 * (paths.loss - least), float(lowest), float(highest)


def information(criterion: str, paths: Path, data: Data, counts: np.ndarray) -> np.ndarray:
    """AIC, BIC or EBIC under the extended quasi-likelihood, which is exact for the normal family."""
    (deviance, lowest, highest), likelihood = deviances(paths, data), data.likelihood
    n, outputs = float(likelihood.weights.sum()), paths.family.n_outputs - paths.family.reference
    dispersion = np.clip(deviance / n, lowest, highest)
    # An estimated dispersion heads for zero long before the parameters use up the samples.
    room = (n if lowest == 1 else 2 * n / 3) * outputs
    n_fixed = len(likelihood.covariates) * paths.family.n_outputs
    saturated = (counts > 0) & (counts + n_fixed >= room)
    live, kept = data.scaling.live, sizes_of(paths)
    subsets = [
        (int(np.moveaxis(live, m, 0).reshape(live.shape[m], -1).any(1).sum()), kept[..., m])
        for m in active_modes(live.shape)
    ]
    misfit = deviance / dispersion + n * np.log(dispersion)
    return information_criterion(criterion, misfit, counts, n, subsets, saturated)


def starts(paths: Path) -> list[Fit]:
    """Where chains begin: a middling support at the highest rank, and a sparse one at the lowest."""
    found = []
    for rank, share in ((-1, 0.4), (0, 0.75)):
        order = np.argsort(paths.lam[rank])
        usable = order[(paths.rows[rank].any(-1) & np.isfinite(paths.loss[rank]))[order]]
        found.append(paths[rank, usable[int(share * len(usable))] if len(usable) else order[-1]])
    return found


@compiled
def _fitted(data: Data, prior: Prior, parameters: Array, eta: Array) -> Fitted:
    return fitted_at(make_target(data, Ties(), prior), parameters, eta)


def fitted(fit: Fit, samples: Samples, data: Data, prior: Prior) -> Fitted:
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
