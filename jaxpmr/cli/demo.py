"""What ``jaxpmr demo`` does: the dryer, from its findings to how well they predict."""

import textwrap
from typing import Any

import numpy as np

import jaxpmr as pmr
from jaxpmr._internal.basics import require
from jaxpmr.bayes.credible_sets import describe
from jaxpmr.cli.messages import tell
from jaxpmr.reports.explain import explain
from jaxpmr.results.cautions import quietly

_FOLD_PRECISION = 0.05  # predictions need far fewer draws than probabilities do


def flat_predictions(X: np.ndarray, y: np.ndarray, folds: list[Any]) -> dict[str, np.ndarray]:
    """Held-out probabilities on flattened X: of ridge, tuned within each fold, and of a forest."""
    from sklearn.ensemble import ExtraTreesClassifier
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import GridSearchCV, cross_val_predict
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    logistic = LogisticRegression(solver="newton-cholesky")
    # scikit-learn 1.10 replaces C by its inverse, alpha. This grid is the same either way.
    strength = "alpha" if "alpha" in logistic.get_params() else "C"
    tuned = GridSearchCV(
        make_pipeline(StandardScaler(), logistic),
        {f"logisticregression__{strength}": np.logspace(-3, 3, 13)},
        scoring="neg_log_loss",
    )
    models = {
        "tuned ridge on flattened X": tuned,
        "a forest of 500 extra trees": ExtraTreesClassifier(500, random_state=0),
    }
    X = X.reshape(len(X), -1)
    return {
        name: cross_val_predict(model, X, y, cv=folds, method="predict_proba")[:, 1]
        for name, model in models.items()
    }


def skill_lines(y: np.ndarray, predictions: dict[str, np.ndarray], folds: list[Any]) -> list[str]:
    """The measures of ``cross_validate``, for each model's held-out probabilities."""
    from sklearn.metrics import log_loss, roc_auc_score

    def auc(p: np.ndarray) -> float:
        return float(np.mean([roc_auc_score(y[test], p[test]) for _, test in folds]))

    return [
        f"  {name:{max(map(len, predictions))}}  AUC {auc(p):.2f}  accuracy "
        f"{np.mean((p > 0.5) == y):.2f}  log loss {log_loss(y, p):.2f}"
        for name, p in predictions.items()
    ]


def show() -> None:
    """Select on the dryer, and cross-validate beside flat models."""
    require("sklearn", "demo")
    X, y, variables, slices = pmr.datasets.load_dryer()
    print(
        f"An industrial dryer: {len(X)} batches, {int(y.sum())} abnormal; {len(variables)} "
        f"variables x {len(slices)} time slices",
        flush=True,
    )
    tell("Compiling and selecting...")
    with quietly():
        selection = pmr.select(X, y, "bernoulli", row_names=variables, col_names=slices)
        print(
            selection,
            "\nSets, each of which holds one that matters with probability 0.95:",
            sep="\n",
        )
        for noun, sets, labels in zip(
            ["variables", "slices"], selection.sets, (variables, slices), strict=True
        ):
            print(
                f"  {noun}: {'; '.join(describe(members, list(labels)) for members in sets) or 'none'}"
            )
        print()
        for line in explain(selection, X, y, response="abnormal").lines():
            print(textwrap.fill(line, 100, subsequent_indent="   "), flush=True)
        tell("Cross-validating...")
        skill = pmr.cross_validate(X, y, "bernoulli", precision=_FOLD_PRECISION)
    flat = flat_predictions(X, y, skill.folds)
    print(f"\nSkill on held-out batches, in the same {len(skill.folds)} folds:")
    models = {"jaxpmr": skill.predictions, **flat}
    print(*skill_lines(y, models, skill.folds), sep="\n")
