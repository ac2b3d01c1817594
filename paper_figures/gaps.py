"""Cells that are missing at random, under ``missing="impute"``: do the stated rates hold?"""

from typing import Any

import numpy as np

import jaxpmr as pmr
from paper_figures import data
from paper_figures.run import Run, false_share

N = 200


def predictors(draws: np.random.Generator, source: str) -> np.ndarray:
    """200 x 6 x 8, whose columns are AR(0.9); or COVID sera, 200 x 6 x 11."""
    if source == "simulated":
        lags = abs(np.arange(8) - np.arange(8)[:, None])
        return draws.normal(size=(N, 6, 8)) @ np.linalg.cholesky(0.9**lags).T
    X = draws.permutation(data.load("covid").X)[:N]
    return (X - X.mean(0)) / X.std(0)


def once(seed: int, source: str, share: float, noise: float) -> dict[str, Any]:
    """y follows one cell, with a slope of 1."""
    draws = np.random.default_rng(seed)
    X = predictors(draws, source)
    cell = tuple(map(draws.integers, X.shape[1:]))
    y = X[:, *cell] + noise * draws.normal(size=N)
    holed = np.where(draws.random(X.shape) < share, np.nan, X)
    found = pmr.select(holed, y, missing="impute")
    truth = np.concatenate(
        [np.arange(size) == i for size, i in zip(X.shape[1:], cell, strict=True)]
    )
    kept, (low, high) = np.concatenate(found.at_fdr(0.1)), found.interval(0.9)
    return {
        "false_at_fdr": false_share(kept, truth),
        "found_at_fdr": kept[truth].mean(),
        "covered": low[cell] <= 1 <= high[cell],
        "cautioned": bool(found.cautions),
    }


def build(run: Run) -> None:
    lines = []
    for source in run.either(["simulated", "covid"], ["simulated"]):
        for share in run.either([0.1, 0.3], [0.3]):
            for noise in run.either([0.3, 1.0], [0.3]):
                cell = {"source": source, "share": share, "noise": noise}
                lines.append(cell | {k: v.mean() for k, v in run.repeated(once, **cell).items()})
    run.table("gaps", lines)
