"""One view of a posterior and of a single fit, which is treated as a posterior of one draw."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxpmr.bayes import curves
from jaxpmr.bayes import draws as sampled
from jaxpmr.bayes.results import Posterior, etas_of
from jaxpmr.penalized.curves import clipped_where_curved, nonlinear_part, nonlinear_sizes, within
from jaxpmr.penalized.results import Fit
from jaxpmr.preprocessing.training import NewData


class View:
    """Coefficients and linear predictors with an axis of outputs, whatever the family."""

    def __init__(self, result: Any) -> None:
        if not isinstance(result, Fit | Posterior):
            raise TypeError(f"explain needs a Selection, Posterior or Fit, not {type(result)}.")
        if np.ndim(result.status):
            raise ValueError("This is a batch of fits; pick one, as in path[3].")
        # A Selection is on the host already, and walking through it would fit its paths.
        given: Any = result
        self.result = given if isinstance(given.center, np.ndarray) else jax.device_get(given)
        self.family, self.shape = self.result.family, result.center.shape
        own = isinstance(result, Posterior)
        self.posterior: Any = self.result if own else getattr(self.result, "posterior", None)
        self.draws: Any = self.posterior and self.posterior.draws.pooled()
        self.n_covariates = (self.draws or self.result).covariate_coef.shape[-1]
        self.features: Any = (self.posterior or self.result).features
        self.symmetric = bool(self.result.training and self.result.training.symmetric)
        self.forced = self.result.forced or tuple(np.zeros(size, bool) for size in self.shape)
        if not self.draws:
            coefs = self.result.coef, self.result.curve_coef
        else:
            coefs = curves.mean_coefs(
                self.draws, self.features, (self.posterior or self.result).live
            )
            if self.family.classes and not self.family.reference:
                coefs = jax.tree.map(lambda coef: coef - coef.mean(0), coefs)
        self.coef = np.asarray(coefs[0], float).reshape(self.family.n_outputs, *self.shape)
        self.curve_coef: Any = self.features and coefs[1].reshape(*self.coef.shape, -1)

    def _of_patch(self, values: np.ndarray, indices: Sequence[Sequence[int]]) -> np.ndarray:
        """Without the shift that classes share. In a network, a patch moves with its mirror image."""
        if self.symmetric and not set(indices[0]) & set(indices[1]):
            values = 2 * values
        return values - values.mean(1, keepdims=True) if self.family.classes else values

    def _levelled(self, X: np.ndarray, indices: Any = None) -> np.ndarray:
        """As in predictions, where a curve stays level beyond the training range."""
        if self.features is None:
            return X
        indices = indices or [*map(range, self.shape)]
        cells = (slice(None), *np.ix_(*indices))
        return clipped_where_curved(
            within(self.features, indices), self.coef[cells], self.curve_coef[cells], X
        )

    def patch(self, indices: Sequence[Sequence[int]]) -> np.ndarray:
        """The coefficients of a patch of cells: (draws, outputs, *patch)."""
        cells = np.ix_(*indices)
        if self.draws is None:
            return self._of_patch(self.coef[None, :, *cells], indices)
        coefs = curves.slopes(self.draws, self.features, indices)
        return self._of_patch(coefs * self.posterior.live[cells], indices)

    def bends(self, indices: Sequence[Sequence[int]], X: np.ndarray) -> np.ndarray:
        """(draws, outputs, n): what curves add to those lines, at readings (n, *patch)."""
        if self.features is None:
            return np.zeros((len(self.draws.loss) if self.draws else 1, len(self.coef), len(X)))
        if self.draws is not None:
            added = curves.added(self.draws, self.features, X, indices, bends=True)
            return self._of_patch(added, indices)
        weights = self.curve_coef[:, *np.ix_(*indices)]
        return self._of_patch(
            nonlinear_part(within(self.features, indices), weights, X)[None], indices
        )

    def effects(self, indices: Sequence[Sequence[int]], X: np.ndarray) -> np.ndarray:
        """(draws, n, outputs): lines and curves together."""
        X = self._levelled(X, indices)
        gaps = X - (self.features or self.posterior or self.result).center[np.ix_(*indices)]
        coefs = self.patch(indices)
        lines = coefs.reshape(*coefs.shape[:2], -1) @ gaps.reshape(len(X), -1).T
        return (lines + self.bends(indices, X)).mT

    def steepness(self) -> np.ndarray:
        """For each cell, the size of its slope, summed over outputs. A bend adds as a line of its spread."""
        bends = 0 if self.features is None else nonlinear_sizes(self.features, self.curve_coef)
        return np.hypot(self.coef, bends * self.result.curved).sum(0)

    def etas(self, data: NewData) -> np.ndarray:
        """Each draw's linear predictors: (draws, n, outputs)."""
        if self.draws is None:
            return self.eta(data)[None]
        return etas_of(self.posterior, data._replace(X=self._levelled(data.X)))

    def eta(self, data: NewData) -> np.ndarray:
        """The linear predictor, averaged over the draws: (n, outputs)."""
        data = data._replace(X=self._levelled(data.X))
        source, outputs = self.draws or self.result, len(self.coef)
        middle = np.reshape(source.center_eta, (-1, outputs)).mean(0)
        slopes = source.covariate_coef.mean(0) if self.draws else source.covariate_coef
        cells = (data.X - (self.posterior or self.result).center).reshape(len(data.X), -1)
        eta = middle + cells @ self.coef.reshape(outputs, -1).T
        if self.features is not None and self.curve_coef.any():
            eta = eta + nonlinear_part(self.features, self.curve_coef, data.X).T
        eta = eta + data.covariates @ slopes.reshape(outputs, self.n_covariates).T
        return eta if data.offset is None else eta + data.offset

    def means(self, etas: np.ndarray) -> np.ndarray:
        """The mean of y, (draws, n, entries), for each draw or for a single row of ``etas``."""
        is_each = self.draws is not None and len(etas) > 1
        parameters = self.draws.parameters if is_each else np.zeros((1, 0))
        with jax.enable_x64(True):
            means = sampled.means(self.family, parameters, etas.astype(float))
        return np.asarray(means).reshape(*etas.shape[:2], -1)
