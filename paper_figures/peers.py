"""What to compare with, on flattened X: scikit-learn's models, and a classical test."""

import warnings
from typing import Any

import numpy as np
from scipy.stats import chi2
from sklearn import ensemble
from sklearn.linear_model import LassoCV, LogisticRegression, RidgeCV
from sklearn.model_selection import GridSearchCV, GroupKFold, StratifiedKFold, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

RIVALS = ("ridge", "l1", "extra_trees", "boosting")


def _logistic(l1_ratio: float) -> GridSearchCV:
    """C is tuned by log loss, over three shuffled folds."""
    logistic = LogisticRegression(l1_ratio=l1_ratio, solver="liblinear", tol=1e-3, random_state=0)
    name, strengths = "C", np.logspace(-2, 2, 9) if l1_ratio else np.logspace(-4, 2, 13)
    if "alpha" in logistic.get_params():  # scikit-learn 1.10 deprecates C and liblinear
        logistic.set_params(solver="newton-cd" if l1_ratio else "newton-cg")
        name, strengths = "alpha", 1 / strengths
    model = make_pipeline(StandardScaler(), OneVsRestClassifier(logistic))
    grid = {f"onevsrestclassifier__estimator__{name}": strengths}
    return GridSearchCV(
        model, grid, scoring="neg_log_loss", cv=StratifiedKFold(3, shuffle=True, random_state=0)
    )


def logistic_score(
    X: np.ndarray, y: np.ndarray, folds: Any, scoring: str, l1_ratio: float = 1.0
) -> float:
    """The cross-validated score of logistic regression, tuned inside each fold."""
    flat = X.reshape(len(X), -1)
    return cross_val_score(_logistic(l1_ratio), flat, y, cv=folds, scoring=scoring).mean()


def _rival(name: str, data: Any, train: np.ndarray) -> Any:
    """Ridge and L1 are tuned on standardised X, in folds that keep groups whole. Trees are not tuned."""
    kind = "Regressor" if data.family == "gaussian" else "Classifier"
    if name == "extra_trees":
        return getattr(ensemble, f"ExtraTrees{kind}")(500, random_state=0, n_jobs=-1)
    if name == "boosting":
        return getattr(ensemble, f"HistGradientBoosting{kind}")(random_state=0)
    if kind == "Classifier":
        return _logistic(float(name == "l1"))
    inner = list(
        GroupKFold(3, shuffle=True, random_state=0).split(train, groups=data.groups[train])
    )
    linear = (
        LassoCV(alphas=20, cv=inner) if name == "l1" else RidgeCV(np.logspace(-3, 4, 15), cv=inner)
    )
    return make_pipeline(StandardScaler(), linear)


def flat_predictions(data: Any, folds: Any, name: str) -> np.ndarray:
    """Held-out means, or class probabilities, of one of ``RIVALS``."""
    X, parts = data.X.reshape(len(data.X), -1), []
    for train, test in folds:
        with warnings.catch_warnings(action="ignore"):
            model = _rival(name, data, train).fit(X[train], data.y[train])
        means = (
            model.predict(X[test]) if data.family == "gaussian" else model.predict_proba(X[test])
        )
        parts.append(means[:, 1] if data.family == "bernoulli" else means)
    return np.concatenate(parts)[np.argsort(np.concatenate([test for _, test in folds]))]


def by_least_squares(X: np.ndarray, y: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The rows and then the columns whose Wald test passes 5% after Bonferroni's rule.

    ``covariance`` is that of the noise. ``y`` may have several columns, whose noise is independent.
    """
    design = np.c_[X.reshape(len(X), -1), np.ones(len(X))]
    weighted = np.linalg.solve(covariance, design)
    spread = np.linalg.inv(design.T @ weighted)
    estimate, cells = spread @ weighted.T @ y, np.arange(X[0].size).reshape(X.shape[1:])
    tests = [
        ((estimate[g] * np.linalg.solve(spread[np.ix_(g, g)], estimate[g])).sum(), estimate[g].size)
        for g in [*cells, *cells.T]
    ]
    return np.array([chi2.sf(*test) < 0.05 / len(tests) for test in tests])
