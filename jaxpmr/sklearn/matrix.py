"""The estimators for matrices and tensors."""

import functools
import math
import sys
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

import jaxpmr as pmr
from jaxpmr._internal.basics import lookup
from jaxpmr._internal.limits import MAX_CLASSES, check_limit
from jaxpmr._internal.trees import stack
from jaxpmr.penalized.curves import Curve
from jaxpmr.preprocessing.axis_labels import Labelled, Labels, declared_by
from jaxpmr.preprocessing.samples import check_weights
from jaxpmr.preprocessing.weights import with_class_weights
from jaxpmr.reports.view import View
from jaxpmr.sklearn.base import Estimator


def _is_for_a_selector() -> bool:
    """Whether scikit-learn's feature selection is reading ``coef_``, perhaps through a wrapper.

    It takes any matrix for (targets, features), and has no hook by which to learn otherwise. Released
    programs rely both on it and on ``coef_`` being a matrix, and no plain attribute serves the two.
    """
    frame: Any = sys._getframe(2)
    while frame and (module := frame.f_globals.get("__name__", "")).startswith("sklearn."):
        if module.startswith("sklearn.feature_selection"):
            return True
        frame = frame.f_back
    return False


class _MatrixEstimator(Estimator):
    shape: tuple[int, ...] | None
    expected: Any = None
    precision: float | None = None
    basis: Any = "auto"
    prior: pmr.Prior | None = None
    symmetric: bool = False

    @property
    def coef_(self) -> np.ndarray:
        """B, shaped like one predictor, after an axis of classes if there are more than two."""
        if "coef_" not in vars(self):
            raise AttributeError(f"This {type(self).__name__} has no attribute 'coef_'.")
        return self.feature_importances_ if _is_for_a_selector() else vars(self)["coef_"]

    @coef_.setter
    def coef_(self, value: np.ndarray) -> None:
        self.__dict__["coef_"] = value

    @property
    def feature_importances_(self) -> np.ndarray:
        """The size of each cell's coefficient, summed over classes, in the order of flat X.

        A curved cell counts as a line whose effect varies as much.
        """
        sizes = abs(self.coef_).reshape(-1, self.results_[0].center.size).sum(0)
        if not (curved := self.curved_.ravel()).any():
            return sizes
        return np.where(curved, sum(View(fit).steepness().ravel() for fit in self.results_), sizes)

    @property
    def curved_(self) -> np.ndarray:
        """A mask of the cells whose effect is curved, for any class."""
        return np.any([fit.curved for fit in self.results_], 0)

    @property
    def curve_probability_(self) -> Any:
        """That any effect is curved; one for each class with ``"ovr"``. ``None`` without a posterior."""
        chances: Any = [getattr(fit, "curve_probability", None) for fit in self.results_]
        return chances[0] if len(chances) == 1 or chances[0] is None else np.stack(chances)

    def curve(self, *cell: int | str, **options: Any) -> Curve:
        """The effect of one cell on the linear predictor, as :meth:`jaxpmr.Selection.curve` gives it."""
        check_is_fitted(self)
        first, *others = (fit.curve(*cell, **options) for fit in self.results_)
        if not others:
            return first
        return stack([first, *others])._replace(values=first.values)

    def _as_matrices(self, X: np.ndarray) -> np.ndarray:
        shape = X.shape[1:] if self.shape is None else tuple(self.shape)
        if X.shape[1:] not in (shape, (math.prod(shape),)):
            raise ValueError(f"X has shape {X.shape}, which does not fit shape={shape}.")
        return X.reshape(len(X), *shape)

    def _new(self, X: Any) -> dict[str, Any]:
        """The keywords of a prediction: X, and a table's covariates if the model has any."""
        new = {"X": self._as_matrices(self._check_new(X, allow_nd=True))}
        return (
            new | declared_by(X, covariates=None) if self.results_[0].covariate_coef.size else new
        )

    def _fit_one(self, X: Labelled, y: np.ndarray, family: Any, options: dict[str, Any]) -> pmr.Fit:
        matrices = self._as_matrices(X.array)
        if matrices.shape != X.array.shape:
            X = Labelled(matrices, Labels(X.labels.samples))
        options = options | self._changed(
            "penalty",
            "solver",
            "standardize",
            "expected",
            "precision",
            "basis",
            "prior",
            "symmetric",
        )
        if self.lam is not None and self.rank is None:
            options["relax"] = False
        return self._tuned_or_fixed(pmr.select, pmr.fit, X, y, family=family, **options)

    def _gathered(self, name: str) -> Any:
        values = [getattr(fit, name) for fit in self.results_]
        return values[0] if len(values) == 1 else np.stack(values)

    @functools.cached_property
    def lam_(self) -> Any:
        """The penalty's strength. Beside a posterior, the paths are fitted to find it."""
        return self._gathered("lam")

    def _keep(self, fits: list[pmr.Fit]) -> Self:
        self.results_ = fits
        self.__dict__.pop("lam_", None)
        self.coef_, self.intercept_, self.rank_ = map(self._gathered, ["coef", "intercept", "rank"])
        self.supports_ = tuple(
            np.any(masks, 0) for masks in zip(*(fit.supports for fit in fits), strict=True)
        )
        self.rows_, self.cols_ = (*self.supports_, None)[:2]
        self._keep_cautions(fits)
        return self


class MatrixRegressor(RegressorMixin, _MatrixEstimator):
    """Regression on matrices or tensors that selects their rows and columns.

    Args:
        family: A name or a :class:`Family`.
        rank: ``None`` to choose it.
        lam: ``None`` to choose it.
        shape: Of one predictor, if X comes flat, as it does after most transformers.
        criterion: How to choose; see :func:`jaxpmr.select`.
        cv: The folds, for ``criterion="cv"``: a count, a splitter, or ``None`` for five.
        penalty: As for :func:`jaxpmr.fit`, and so are ``solver`` and ``standardize``.
        expected: As for :func:`jaxpmr.select`, and so are ``precision``, ``prior`` and ``symmetric``.
        weight_kind: What ``sample_weight`` holds: ``"counts"`` or ``"sampling"`` weights.
        missing: ``"drop"`` or ``"impute"``, to accept X with NaN or masked cells.
        random_state: For the folds and the search.
        basis: As for :func:`jaxpmr.select`: curves are weighed, unless the model is a penalised fit.

    After ``fit`` it has ``coef_``, ``intercept_``, ``rows_``, ``cols_``, ``supports_``, ``rank_``,
    ``lam_``, ``curved_``, ``curve_probability_``, ``feature_importances_``, ``cautions_``, and the
    library's own result in the list ``results_``.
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
        expected: Any = None,
        precision: float | None = None,
        weight_kind: str | None = None,
        missing: str | None = None,
        random_state: Any = 0,
        basis: Any = "auto",
        prior: pmr.Prior | None = None,
        symmetric: bool = False,
    ) -> None:
        self.family, self.rank, self.lam, self.shape = family, rank, lam, shape
        self.criterion, self.cv, self.random_state = criterion, cv, random_state
        self.penalty, self.solver, self.standardize = penalty, solver, standardize
        self.weight_kind, self.missing = weight_kind, missing
        self.expected, self.precision, self.basis = expected, precision, basis
        self.prior, self.symmetric = prior, symmetric

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, order: Any = None
    ) -> Self:
        """Fit to X of shape (n, s, t), or flat X with ``shape``.

        ``groups`` and ``order`` are each sample's lot and time, as for :func:`jaxpmr.select`.
        """
        columns = {"weights": sample_weight, "groups": groups, "order": order}
        several = np.shape(y)[1:] > (1,) if hasattr(y, "shape") else False
        checks = {"allow_nd": True, "y_numeric": True, "multi_output": several}
        X, y, options = self._check_training(X, y, columns, **checks)
        return self._keep([self._fit_one(X, y, self.family, options)])

    def predict(self, X: Any) -> np.ndarray:
        """The mean of y."""
        new = self._new(X)
        return self.results_[0].predict(**new)


class MatrixClassifier(ClassifierMixin, _MatrixEstimator):
    """Logistic regression on matrices or tensors, for two or more classes with any labels.

    Args:
        multi_class: ``"multinomial"`` fits all classes at once, and selects jointly. ``"ovr"``
            fits each against the rest, and ``results_`` then has one entry for each.
        class_weight: ``"balanced"``, or a dict from labels to weights. These are sampling
            weights: they move the decision, and add no certainty.

    The other arguments and attributes are those of :class:`MatrixRegressor`, plus ``classes_``.
    """

    class_weight: Any = None

    def __init__(
        self,
        *,
        multi_class: str = "multinomial",
        class_weight: Any = None,
        rank: int | None = None,
        lam: float | None = None,
        shape: tuple[int, ...] | None = None,
        criterion: str = "evidence",
        cv: Any = 5,
        penalty: Any = "adaptive_group_lasso",
        solver: Any = "auto",
        standardize: bool = True,
        expected: Any = None,
        precision: float | None = None,
        weight_kind: str | None = None,
        missing: str | None = None,
        random_state: Any = 0,
        basis: Any = "auto",
        prior: pmr.Prior | None = None,
        symmetric: bool = False,
    ) -> None:
        self.multi_class, self.class_weight = multi_class, class_weight
        self.rank, self.lam, self.shape = rank, lam, shape
        self.criterion, self.cv, self.random_state = criterion, cv, random_state
        self.penalty, self.solver, self.standardize = penalty, solver, standardize
        self.weight_kind, self.missing = weight_kind, missing
        self.expected, self.precision, self.basis = expected, precision, basis
        self.prior, self.symmetric = prior, symmetric

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, order: Any = None
    ) -> Self:
        """Fit to X of shape (n, s, t), or flat X with ``shape``.

        ``groups`` and ``order`` are each sample's lot and time, as for :func:`jaxpmr.select`.
        """
        columns = {"weights": sample_weight, "groups": groups, "order": order}
        jointly = lookup("multi_class", self.multi_class, {"multinomial": True, "ovr": False})
        X, y, options = self._check_training(X, y, columns, allow_nd=True)
        check_classification_targets(y)
        weights = check_weights(options["weights"], y)
        self.classes_ = np.unique(y[weights > 0])
        if len(self.classes_) < 2:
            raise ValueError(f"y has one class only. Class counts: {self.classes_[0]}: {len(y)}.")
        check_limit("The number of classes", len(self.classes_), MAX_CLASSES)
        members = y[:, None] == self.classes_
        if self.class_weight is not None:
            options |= self._weighted_by_class(y, members, weights)
        if len(self.classes_) > 2 and jointly:
            return self._keep([self._fit_one(X, members.argmax(1), "multinomial", options)])
        targets = members.T[1:] if len(self.classes_) == 2 else members.T
        return self._keep([self._fit_one(X, target, "bernoulli", options) for target in targets])

    def _weighted_by_class(
        self, y: np.ndarray, members: np.ndarray, weights: np.ndarray
    ) -> dict[str, Any]:
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            factors = members @ (weights.sum() / (weights @ members)) / len(self.classes_)
        else:
            factors = compute_sample_weight(self.class_weight, y)
        if self._is_fixed:
            return {"weights": weights * factors}
        counts = with_class_weights(weights, factors, self.weight_kind)
        return {"weights": counts, "weight_kind": "counts"}

    def decision_function(self, X: Any) -> np.ndarray:
        """Log odds, averaged as probabilities are: (n,) for two classes, and (n, K) for more."""
        new = self._new(X)
        etas = [_log_odds(fit, new) for fit in self.results_]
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


def _log_odds(fit: pmr.Fit, new: dict[str, Any]) -> np.ndarray:
    if getattr(fit, "posterior", None) is None:
        return fit.linear_predictor(**new)
    chances = fit.predict(**new).clip(1e-300, 1 - 1e-16)
    logs = np.log(chances)
    return logs - (np.log1p(-chances) if logs.ndim == 1 else logs.mean(1, keepdims=True))
