"""The defaults beside tuned L1 models on flattened X, on the same folds.

Apart from digits, these data may not be redistributed. docs/studies.md says what ``--data`` holds.
"""

import warnings
from typing import Any

import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import MultiTaskLassoCV
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, cross_val_predict

import jaxpmr as pmr
from paper_figures.peers import logistic_score
from paper_figures.run import FIRST_SEED, Run

#: How many times the folds are drawn. One draw of a small data set is mostly noise.
_DRAWS = {"robot_lp1": 5, "cifar2": 5, "digits": 1}


def classify(name: str, folder: str, seed: int) -> dict[str, Any]:
    """Five-fold accuracy of ``select`` with no other argument."""
    if name == "digits":
        digits = load_digits()
        X, y = digits.images, digits.target
    else:
        data = np.load(f"{folder}/{name}.npz")
        X, y = data["X"].astype(float), data["y"]
    skill = pmr.cross_validate(X, y, "multinomial" if y.max() > 1 else "bernoulli", key=seed)
    peer = logistic_score(X, y, skill.folds, "accuracy")
    return {
        "data": name,
        "fold_seed": str(seed),
        "measure": "accuracy",
        "jaxpmr": skill.scores["accuracy"],
        "l1_peer": peer,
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
        "l1_peer": scores[1],
        "note": note,
    }


def build(run: Run) -> None:
    if run.quick or run.data is None:
        print("real_data is left out: it needs --data, and has no quick mode.")
        return
    lines = [run.cached(yeast, folder=str(run.data))]
    lines += [
        run.cached(classify, name=name, folder=str(run.data), seed=FIRST_SEED + draw)
        for name, count in _DRAWS.items()
        for draw in range(count)
    ]
    run.table("real_data", lines)
