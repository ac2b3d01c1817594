"""Tuned scikit-learn models on flattened X, to compare with."""

from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler


def logistic_score(
    X: np.ndarray, y: np.ndarray, folds: Any, scoring: str, l1_ratio: float = 1.0
) -> float:
    """The cross-validated score of logistic regression, with C tuned inside each fold by log loss."""
    logistic = LogisticRegression(l1_ratio=l1_ratio, solver="liblinear", tol=1e-3, random_state=0)
    model = make_pipeline(StandardScaler(), OneVsRestClassifier(logistic))
    grid = {"onevsrestclassifier__estimator__C": np.logspace(-2, 2, 9)}
    tuned = GridSearchCV(model, grid, scoring="neg_log_loss", cv=3)
    return cross_val_score(tuned, X.reshape(len(X), -1), y, cv=folds, scoring=scoring).mean()
