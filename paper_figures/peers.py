"""Tuned scikit-learn models on flattened, standardised X, to compare with."""

import warnings
from typing import Any

import numpy as np
from sklearn.linear_model import LassoCV, LogisticRegression, RidgeCV
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler


def _logistic(l1_ratio: float) -> GridSearchCV:
    """C is tuned by log loss, over three folds."""
    logistic = LogisticRegression(l1_ratio=l1_ratio, solver="liblinear", tol=1e-3, random_state=0)
    name, strengths = "C", np.logspace(-2, 2, 9) if l1_ratio else np.logspace(-4, 2, 13)
    if "alpha" in logistic.get_params():  # scikit-learn 1.10 deprecates C and liblinear
        logistic.set_params(solver="newton-cd" if l1_ratio else "newton-cg")
        name, strengths = "alpha", 1 / strengths
    model = make_pipeline(StandardScaler(), OneVsRestClassifier(logistic))
    grid = {f"onevsrestclassifier__estimator__{name}": strengths}
    return GridSearchCV(model, grid, scoring="neg_log_loss", cv=3)


def logistic_score(
    X: np.ndarray, y: np.ndarray, folds: Any, scoring: str, l1_ratio: float = 1.0
) -> float:
    """The cross-validated score of logistic regression, tuned inside each fold."""
    flat = X.reshape(len(X), -1)
    return cross_val_score(_logistic(l1_ratio), flat, y, cv=folds, scoring=scoring).mean()


def flat_predictions(data: Any, folds: Any, l1: bool) -> np.ndarray:
    """Held-out means, or class probabilities, of ridge or L1 tuned inside each fold."""
    X, y, parts = data.X.reshape(len(data.X), -1), data.y, []
    for train, test in folds:
        if data.family == "gaussian":
            inner = list(GroupKFold(3).split(train, groups=data.groups[train]))
            linear = (
                LassoCV(alphas=20, cv=inner) if l1 else RidgeCV(np.logspace(-3, 4, 15), cv=inner)
            )
            with warnings.catch_warnings(action="ignore"):
                parts.append(
                    make_pipeline(StandardScaler(), linear).fit(X[train], y[train]).predict(X[test])
                )
        else:
            chances = _logistic(float(l1)).fit(X[train], y[train]).predict_proba(X[test])
            parts.append(chances[:, 1] if data.family == "bernoulli" else chances)
    return np.concatenate(parts)[np.argsort(np.concatenate([test for _, test in folds]))]
