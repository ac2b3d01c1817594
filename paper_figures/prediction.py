"""The default beside its straight model, and beside ridge, L1 and trees on flattened X, on the same folds."""

import functools
import warnings
from typing import Any

import numpy as np
from sklearn.linear_model import MultiTaskLassoCV
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, cross_val_predict

import jaxpmr as pmr
from paper_figures import data
from paper_figures.peers import RIVALS, flat_predictions
from paper_figures.run import FIRST_SEED, Run

#: How many times the folds are drawn. One draw of a small data set is mostly noise.
DRAWS = {
    "lam_etch": 3,
    "robot_lp4": 2,
    "robot_lp1_commonest": 2,
    "dryer": 5,
    "covid": 1,
    "formation": 3,
    "faces": 1,
    "cifar2": 1,
    "accumulator": 3,
    "robot_lp1": 1,
    "digits": 1,
}


def score_of(real: data.Real, folds: Any, mean: np.ndarray) -> float:
    """Accuracy for classes, and otherwise the share of the null model's held-out loss that is explained."""
    y, null = real.y, np.zeros(len(real.y))
    for train, test in folds:
        null[test] = y[train].mean()

    def loss(mean: np.ndarray) -> float:
        if real.family == "gaussian":
            return np.sum((y - mean) ** 2)
        return -np.log(np.where(y, mean, 1 - mean).clip(1e-15)).sum()

    return np.mean(mean.argmax(1) == y) if mean.ndim > 1 else 1 - loss(mean) / loss(null)


def compare(name: str, folder: str | None, seed: int) -> dict[str, Any]:
    """Every model's score, in one draw of the folds."""
    real = data.load(name, folder)
    skill, y = pmr.cross_validate(real.X, real.y, real.family, groups=real.groups, key=seed), real.y
    same = functools.partial(
        pmr.cross_validate, real.X, y, real.family, folds=skill.folds, key=seed
    )
    ours = {"jaxpmr": skill, "linear": same(groups=real.groups, basis="linear")}
    if name == "formation":  # the groups still make the folds
        ours |= {"without_groups": same(), "linear_without_groups": same(basis="linear")}
    score = functools.partial(score_of, real, skill.folds)
    return {
        "data": name,
        "fold_seed": str(seed),
        "measure": "accuracy" if real.family == "multinomial" else "share",
        **{model: score(found.predictions) for model, found in ours.items()},
        **{rival: score(flat_predictions(real, skill.folds, rival)) for rival in RIVALS},
    }


def yeast(folder: str) -> dict[str, Any]:
    """Five-fold R2, and how many selected factors are confirmed (published: 13 of 50 at rank 4)."""
    data = np.load(f"{folder}/yeast.npz")
    X, Y = data["X"].astype(float), data["y"].astype(float)
    folds = KFold(5, shuffle=True, random_state=0)
    ours = cross_val_predict(pmr.sklearn.ReducedRankRegressor(), X, Y, cv=folds)
    with warnings.catch_warnings(action="ignore"):
        peer = cross_val_predict(MultiTaskLassoCV(alphas=20, eps=0.01), X, Y, cv=folds)
    scores = [r2_score(Y, predicted, multioutput="variance_weighted") for predicted in (ours, peer)]
    path = pmr.reduced_rank_path(X, Y, rank=4, n_lams=100)
    choices = {
        "tuned": pmr.reduced_rank_select(X, Y, ranks=4).rows,
        "nearest 50": path.rows[abs(path.rows.sum(1) - 50).argmin()],
    }
    note = "; ".join(
        f"rank 4, {k}: {data['confirmed'][np.asarray(rows)].sum()} confirmed of {rows.sum()}"
        for k, rows in choices.items()
    )
    return {
        "data": "yeast",
        "fold_seed": "0",
        "measure": "r2",
        "jaxpmr": scores[0],
        "l1": scores[1],
        "note": note,
    }


def build(run: Run) -> None:
    folder = run.data and str(run.data)
    lines = [
        run.cached(compare, name=name, folder=folder, seed=FIRST_SEED + draw)
        for name, count in run.either(DRAWS, {"dryer": 1}).items()
        for draw in range(count * bool(folder or name in data.IN_PACKAGES))
    ]
    run.table("prediction", [*lines, run.cached(yeast, folder=folder)] if folder else lines)
