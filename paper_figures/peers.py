"""scikit-learn's models on flattened X, to compare with."""

import warnings
from typing import Any

import numpy as np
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
