"""What ``jaxpmr demo`` does: the dryer, from its findings to how well they predict."""

from typing import Any

import numpy as np

import jaxpmr as pmr
from jaxpmr._support import require
from jaxpmr.cli import tell
from jaxpmr.cli.analysis import Analysis
from jaxpmr.fitting.cautions import quietly
from jaxpmr.tables.table import Table


def flat_predictions(X: np.ndarray, y: np.ndarray, folds: list[Any]) -> np.ndarray:
    """Held-out probabilities of ridge logistic regression on flattened X, tuned within each fold."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    ridge = make_pipeline(StandardScaler(), LogisticRegression(solver="liblinear"))
    tuned = GridSearchCV(
        ridge, {"logisticregression__C": np.logspace(-3, 2, 11)}, scoring="neg_log_loss"
    )
    X, held_out = X.reshape(len(X), -1), np.full(len(y), np.nan)
    for train, test in folds:
        held_out[test] = tuned.fit(X[train], y[train]).predict_proba(X[test])[:, 1]
    return held_out


def skill_lines(y: np.ndarray, predictions: dict[str, np.ndarray]) -> list[str]:
    """A table of the same measures for each model's held-out probabilities."""
    from sklearn.metrics import log_loss, roc_auc_score

    width = max(map(len, predictions))
    return [f"  {'':{width}}   AUC  accuracy  log loss"] + [
        f"  {name:{width}}  {roc_auc_score(y, p):.2f}  {np.mean((p > 0.5) == y):8.2f}  {log_loss(y, p):8.2f}"
        for name, p in predictions.items()
    ]


def show() -> None:
    """Select on the dryer, and cross-validate beside a flat model."""
    require("sklearn", "demo")
    X, y, variables, slices = pmr.datasets.load_dryer()
    names, gaps = tuple(str(i + 1) for i in range(len(X))), np.zeros(X.shape[1:], bool)
    table = Table(X, variables, slices, names, gaps, y, ("normal", "abnormal"))
    print(
        f"An industrial dryer: {len(X)} batches, {int(y.sum())} abnormal; {len(variables)} variables x "
        f"{len(slices)} time slices"
    )
    tell("Compiling and selecting...")
    with quietly():
        selection = pmr.select(table, y, "bernoulli")
        print(Analysis("dryer", "batch", table, selection, None, None).as_text(), flush=True)
        tell("Cross-validating...")
        skill = pmr.cross_validate(table, y, "bernoulli")
    rivals = {
        "jaxpmr": skill.predictions,
        "tuned ridge on flattened X": flat_predictions(X, y, skill.folds),
    }
    print(f"Skill on held-out batches, in the same {len(skill.folds)} folds:")
    print(*skill_lines(y, rivals), sep="\n")
