"""One view of a posterior and of a single fit, which is treated as a posterior of one draw."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxpmr.bayes import draws as sampled
from jaxpmr.bayes.results import Posterior
from jaxpmr.fitting.results import Fit
from jaxpmr.inputs.training import NewData


class View:
    """Coefficients and linear predictors with an axis of outputs, whatever the family."""

    def __init__(self, result: Any) -> None:
        if not isinstance(result, Fit | Posterior):
            raise TypeError(f"explain needs a Selection, Posterior or Fit, not {type(result)}.")
        if np.ndim(result.status):
            raise ValueError("This is a batch of fits; pick one, as in path[3].")
        self.result: Any = jax.device_get(result)
        self.family, self.shape = self.result.family, result.center.shape
        own = isinstance(result, Posterior)
        self.posterior: Any = self.result if own else getattr(self.result, "posterior", None)
        self.draws: Any = self.posterior and self.posterior.draws.pooled()
        self.n_covariates = (self.draws or self.result).covariate_coef.shape[-1]
        coef = (self.posterior or self.result).coef
        self.coef = np.asarray(coef, float).reshape(self.family.n_outputs, *self.shape)

    def patch(self, indices: Sequence[Sequence[int]]) -> np.ndarray:
        """The coefficients of a patch of cells: (draws, outputs, *patch)."""
        cells = np.ix_(*indices)
        if self.draws is None:
            coefs = self.coef[None, :, *cells]
        else:
            parts = zip(self.draws.factors, indices, strict=True)
            coefs = sampled.product(tuple(f[:, :, list(i)] for f, i in parts))
            coefs = coefs * self.posterior.live[cells]
        return coefs - coefs.mean(1, keepdims=True) if self.family.classes else coefs

    def etas(self, data: NewData) -> np.ndarray:
        """Each draw's linear predictors: (draws, n, outputs)."""
        if self.draws is None:
            return self.eta(data)[None]
        return sampled.linear_predictors(
            self.draws, self.posterior.center, self.posterior.live, data
        )

    def eta(self, data: NewData) -> np.ndarray:
        """Their mean: (n, outputs)."""
        source, outputs = self.draws or self.result, len(self.coef)
        middle = np.reshape(source.center_eta, (-1, outputs)).mean(0)
        slopes = source.covariate_coef.mean(0) if self.draws else source.covariate_coef
        cells = (data.X - (self.posterior or self.result).center).reshape(len(data.X), -1)
        eta = middle + cells @ self.coef.reshape(outputs, -1).T
        eta = eta + data.covariates @ slopes.reshape(outputs, self.n_covariates).T
        return eta if data.offset is None else eta + data.offset

    def means(self, etas: np.ndarray) -> np.ndarray:
        """The mean of y, (draws, n, entries), for each draw or for a single row of ``etas``."""
        is_each = self.draws is not None and len(etas) > 1
        parameters = self.draws.parameters if is_each else np.zeros((1, 0))
        with jax.enable_x64(True):
            means = sampled.means(self.family, parameters, etas.astype(float))
        return np.asarray(means).reshape(*etas.shape[:2], -1)
