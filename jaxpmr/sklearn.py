"""Estimators for scikit-learn, which tune themselves by default. Needs the ``sklearn`` extra."""

import math
from typing import Any, Self

import jax
import numpy as np

import jaxpmr as pmr
from jaxpmr._support import lookup, require
from jaxpmr.fitting.samples import check_weights
from jaxpmr.selection.host import on_host

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["MatrixClassifier", "MatrixRegressor", "ReducedRankRegressor"]

_SMALL = 100_000  # entries of X, below which compiling takes far longer than fitting


class _Estimator(BaseEstimator):
    """``lam=None`` and ``rank=None`` mean that the estimator chooses them."""

    rank: int | None
    lam: float | None
    criterion: str
    cv: Any
    random_state: Any

    def _padded(self, X: np.ndarray, y: np.ndarray, weights: Any) -> tuple[Any, Any, Any]:
        """Fill small data up to a power of two with samples of weight 0.

        Folds of slightly different sizes then share one compilation.
        """
        weights = check_weights(weights, X)
        if X.size > _SMALL or not isinstance(self.cv, int):
            return X, y, weights
        rows = np.arange(max(256, 2 ** math.ceil(math.log2(len(X)))))
        return X[rows % len(X)], y[rows % len(X)], np.pad(weights, (0, len(rows) - len(X)))

    @on_host
    def _tuned_or_fixed(
        self, select: Any, fit: Any, X: Any, y: Any, weights: Any, **options: Any
    ) -> Any:
        *data, options["weights"] = self._padded(X, y, weights)
        if self.lam is not None and self.rank is not None:
            return jax.device_get(fit(*data, rank=self.rank, lam=self.lam, **options))
        state = self.random_state
        seed = (
            state
            if isinstance(state, int | np.integer)
            else check_random_state(state).randint(2**31 - 1)
        )
        if self.lam is not None:
            options |= {"lams": [self.lam], **({"relax": False} if select is pmr.select else {})}
        return select(
            *data, ranks=self.rank, criterion=self.criterion, folds=self.cv, key=seed, **options
        )


class _MatrixEstimator(_Estimator):
    shape: tuple[int, ...] | None
    penalty: Any
    solver: Any
    standardize: bool

    def _as_matrices(self, X: Any) -> np.ndarray:
        shape = X.shape[1:] if self.shape is None else tuple(self.shape)
        if X.shape[1:] not in (shape, (math.prod(shape),)):
            raise ValueError(f"X has shape {X.shape}, which does not fit shape={shape}.")
        return X.reshape(len(X), *shape)

    def _check_training(self, X: Any, y: Any, **checks: Any) -> tuple[np.ndarray, np.ndarray]:
        self._names = {name: getattr(X, name, None) for name in ("row_names", "col_names")}
        X, y = validate_data(
            self, X, y, allow_nd=True, dtype=np.float64, ensure_min_samples=3, **checks
        )
        return self._as_matrices(X), y

    def _check_new(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self._as_matrices(
            validate_data(self, X, allow_nd=True, dtype=np.float64, reset=False)
        )

    def _fit_one(self, X: np.ndarray, y: np.ndarray, family: Any, weights: Any) -> pmr.Fit:
        options = {"penalty": self.penalty, "solver": self.solver, "standardize": self.standardize}
        return self._tuned_or_fixed(
            pmr.select, pmr.fit, X, y, weights, family=family, **options, **self._names
        )

    def _keep(self, fits: list[pmr.Fit]) -> Self:
        def gathered(name: str) -> Any:
            values = [getattr(fit, name) for fit in fits]
            return values[0] if len(fits) == 1 else np.stack(values)

        self.results_ = fits
        self.coef_, self.intercept_, self.rank_, self.lam_ = map(
            gathered, ["coef", "intercept", "rank", "lam"]
        )
        self.supports_ = tuple(
            np.any(masks, 0) for masks in zip(*(fit.supports for fit in fits), strict=True)
        )
        self.rows_, self.cols_ = (*self.supports_, None)[:2]
        return self


class MatrixRegressor(RegressorMixin, _MatrixEstimator):
    """Regression on matrices or tensors that selects their rows and columns.

    Args:
        family: A name or a :class:`Family`.
        rank: ``None`` to choose it.
        lam: ``None`` to choose it.
        shape: Of one predictor, if X comes flat, as it does after most transformers.
        criterion: How to choose; see :func:`jaxpmr.select`.
        cv: The folds, for ``criterion="cv"``.
        penalty: As for :func:`jaxpmr.fit`, and so are ``solver`` and ``standardize``.
        random_state: For the folds and the search.

    After ``fit`` it has ``coef_``, ``intercept_``, ``rows_``, ``cols_``, ``supports_``, ``rank_``,
    ``lam_``, and the library's own result in the list ``results_``.
    """

    def __init__(
        self,
        family: str | pmr.Family = "gaussian",
        *,
        rank: int | None = None,
        lam: float | None = None,
        shape: tuple[int, ...] | None = None,
        criterion: str = "evidence",
        cv: Any = 5,
        penalty: Any = "adaptive_group_lasso",
        solver: Any = "auto",
        standardize: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.family, self.rank, self.lam, self.shape = family, rank, lam, shape
        self.criterion, self.cv, self.random_state = criterion, cv, random_state
        self.penalty, self.solver, self.standardize = penalty, solver, standardize

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to X of shape (n, s, t), or flat X with ``shape``."""
        X, y = self._check_training(X, y, y_numeric=True)
        return self._keep([self._fit_one(X, y, self.family, sample_weight)])

    def predict(self, X: Any) -> np.ndarray:
        """The mean of y."""
        X = self._check_new(X)
        return self.results_[0].predict(X)


class MatrixClassifier(ClassifierMixin, _MatrixEstimator):
    """Logistic regression on matrices or tensors, for two or more classes with any labels.

    Args:
        multi_class: ``"multinomial"`` fits all classes at once, and selects jointly. ``"ovr"``
            fits each against the rest, and ``results_`` then has one entry for each.

    The other arguments and attributes are those of :class:`MatrixRegressor`, plus ``classes_``.
    """

    def __init__(
        self,
        *,
        multi_class: str = "multinomial",
        rank: int | None = None,
        lam: float | None = None,
        shape: tuple[int, ...] | None = None,
        criterion: str = "evidence",
        cv: Any = 5,
        penalty: Any = "adaptive_group_lasso",
        solver: Any = "auto",
        standardize: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.multi_class, self.rank, self.lam, self.shape = multi_class, rank, lam, shape
        self.criterion, self.cv, self.random_state = criterion, cv, random_state
        self.penalty, self.solver, self.standardize = penalty, solver, standardize

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to X of shape (n, s, t), or flat X with ``shape``."""
        jointly = lookup("multi_class", self.multi_class, {"multinomial": True, "ovr": False})
        X, y = self._check_training(X, y)
        check_classification_targets(y)
        self.classes_ = np.unique(y[check_weights(sample_weight, X) > 0])
        if len(self.classes_) < 2:
            raise ValueError(f"y has one class only. Class counts: {self.classes_[0]}: {len(y)}.")
        members = y[:, None] == self.classes_
        if len(self.classes_) > 2 and jointly:
            return self._keep([self._fit_one(X, members.argmax(1), "multinomial", sample_weight)])
        targets = members.T[1:] if len(self.classes_) == 2 else members.T
        return self._keep(
            [self._fit_one(X, target, "bernoulli", sample_weight) for target in targets]
        )

    def decision_function(self, X: Any) -> np.ndarray:
        """The linear predictors: (n,) for two classes, and (n, K) for more."""
        X = self._check_new(X)
        etas = [fit.linear_predictor(X) for fit in self.results_]
        return etas[0] if len(etas) == 1 else np.stack(etas, 1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each of ``classes_``."""
        eta = self.decision_function(X)
        if eta.ndim == 1:
            eta = np.stack([0 * eta, eta], 1)
        elif len(self.results_) > 1:
            eta = -np.logaddexp(0, -eta)  # each class's own probability, to be normalised
        odds = np.exp(eta - eta.max(1, keepdims=True))
        return odds / odds.sum(1, keepdims=True)

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest label."""
        eta = self.decision_function(X)
        return self.classes_[(eta > 0).astype(int) if eta.ndim == 1 else eta.argmax(1)]


class ReducedRankRegressor(RegressorMixin, _Estimator):
    """Sparse reduced-rank regression of several responses on a vector.

    The arguments are those of :class:`MatrixRegressor`; see :func:`jaxpmr.reduced_rank_select`.
    After ``fit`` it has ``coef_`` of shape (responses, predictors), as in scikit-learn, and
    ``intercept_``, ``rows_`` (the selected predictors), ``rank_``, ``lam_`` and ``results_``.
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
        random_state: Any = 0,
    ) -> None:
        self.rank, self.lam, self.criterion, self.cv = rank, lam, criterion, cv
        self.penalty, self.standardize, self.random_state = penalty, standardize, random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to X of shape (n, p) and y of shape (n, k) or (n,)."""
        X, y = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True, ensure_min_samples=3
        )
        options = {"penalty": self.penalty, "standardize": self.standardize}
        result = self._tuned_or_fixed(
            pmr.reduced_rank_select, pmr.reduced_rank, X, y, sample_weight, **options
        )
        outputs = 0 if y.ndim == 1 else slice(None)
        self.coef_, self.intercept_ = result.coef.T[outputs], result.intercept[outputs]
        self.results_, self.rows_, self.rank_, self.lam_ = (
            [result],
            result.rows,
            result.rank,
            result.lam,
        )
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The mean of y."""
        check_is_fitted(self)
        mean = self.results_[0].predict(validate_data(self, X, dtype=np.float64, reset=False))
        return mean[:, 0] if self.coef_.ndim == 1 else mean

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
