"""The estimator for several responses on a vector."""

from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin

import jaxpmr as pmr
from jaxpmr.sklearn.base import Estimator


class ReducedRankRegressor(RegressorMixin, Estimator):
    """Sparse reduced-rank regression of several responses on a vector.

    The arguments are those of :class:`MatrixRegressor`; see :func:`jaxpmr.reduced_rank_select`.
    After ``fit`` it has ``coef_`` of shape (responses, predictors), as in scikit-learn, and
    ``intercept_``, ``rows_`` (the selected predictors), ``rank_``, ``lam_``, ``cautions_`` and
    ``results_``.
    """

    def __init__(
        self,
        *,
        rank: int | None = None,
        lam: float | None = None,
        criterion: str = "cv",
        cv: Any = 5,
        penalty: Any = "group_lasso",
        standardize: bool = True,
        weight_kind: str | None = None,
        random_state: Any = 0,
    ) -> None:
        self.rank, self.lam, self.criterion, self.cv = rank, lam, criterion, cv
        self.penalty, self.standardize, self.random_state = penalty, standardize, random_state
        self.weight_kind = weight_kind

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, order: Any = None
    ) -> Self:
        """Fit to X of shape (n, p) and y of shape (n, k) or (n,)."""
        columns = {"weights": sample_weight, "groups": groups, "order": order}
        X, y, options = self._check_training(X, y, columns, multi_output=True, y_numeric=True)
        options |= self._changed("penalty", "standardize")
        result = self._tuned_or_fixed(pmr.reduced_rank_select, pmr.reduced_rank, X, y, **options)
        outputs = 0 if y.ndim == 1 else slice(None)
        self.coef_, self.intercept_ = result.coef.T[outputs], result.intercept[outputs]
        self.rows_, self.rank_, self.lam_ = result.rows, result.rank, result.lam
        self._keep_cautions([result])
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The mean of y."""
        X = self._check_new(X)
        mean = self.results_[0].predict(X)
        return mean[:, 0] if self.coef_.ndim == 1 else mean

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
