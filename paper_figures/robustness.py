"""Drift, lots, skewed counts, class weights and wild samples: false alarms, and the price of care."""

from typing import Any

import numpy as np
from scipy.signal import lfilter

import jaxpmr as pmr
from paper_figures import data
from paper_figures.peers import by_least_squares
from paper_figures.run import Run, false_share

N, RHO = 200, 0.9
TIME, LOTS = np.arange(N), np.arange(N) // 10
TOLD = {
    "drift": {"order": TIME},
    "lots": {"groups": LOTS},
    "clean": {"order": TIME, "groups": LOTS},
}
#: What a caution has to say to count as naming the cause.
CAUSES = {"drift": "order=", "lots": "groups=", "wild sample": "ample 5"}
KINDS = ["drift", "lots", "one count of 100", "negative binomial", "class weights", "wild sample"]


def _noise(draws: np.random.Generator, kind: str, *shape: int) -> np.ndarray:
    """Of variance 1. Lots hold half of it."""
    white = draws.normal(size=(N + 100, *shape))
    if kind == "drift":
        return lfilter([(1 - RHO**2) ** 0.5], [1, -RHO], white, axis=0)[100:]
    return (white[:N] + white[N + LOTS]) / 2**0.5 if kind == "lots" else white[:N]


def no_signal(seed: int, kind: str, source: str, told: bool, folder: str | None) -> dict[str, Any]:
    """y has nothing to do with X. Hydraulic X is every eleventh cycle, in steps of 5 s."""
    draws, family, options = (
        np.random.default_rng(seed),
        "gaussian",
        dict(TOLD[kind] if told else {}),
    )
    X = (
        _noise(draws, kind, 6, 4)
        if source == "simulated"
        else data.load("accumulator", folder).X[::11][:N].copy()
    )
    y = _noise(draws, kind)
    if kind == "one count of 100":
        family, y = "poisson", np.where(draws.integers(N) == TIME, 100, draws.poisson(3, N))
    elif kind == "negative binomial":
        family, y = "poisson", draws.negative_binomial(0.1, 0.1 / 2.1, N)
    elif kind == "class weights":
        family, y = "bernoulli", 1.0 * (draws.permutation(N) < 10)
        options["weights"] = np.where(y, 10, 10 / 19)
    elif kind == "wild sample":
        X[5, 2, 1], y[5] = X[:, 2, 1].mean() + 10 * X[:, 2, 1].std(), 10
    found = pmr.select(X, y, family, **options)
    selected = found.rows.any() or found.cols.any() or any(found.sets)
    named = any(CAUSES.get(kind, " response") in caution for caution in found.cautions)
    return {
        "selected": selected,
        "cause_named": named,
        "selected_in_silence": selected and not named,
    }


def with_signal(seed: int, kind: str, told: bool) -> dict[str, Any]:
    """Two rows by two columns, beside least squares that is told the noise's true covariance."""
    draws = np.random.default_rng(seed)
    X, rows, cols = _noise(draws, kind, 6, 4), draws.permutation(6) < 2, draws.permutation(4) < 2
    coef = 0.22 * np.outer(rows * draws.choice([-1, 1], 6), cols * draws.choice([-1, 1], 4))
    y, truth = (X * coef).sum((1, 2)) + _noise(draws, kind), np.r_[rows, cols]
    found = pmr.select(X, y, **(TOLD[kind] if told else {}))
    covariance = {
        "drift": RHO ** abs(TIME[:, None] - TIME),
        "lots": ((LOTS[:, None] == LOTS) + np.eye(N)) / 2,
    }
    passed = by_least_squares(X, y, covariance.get(kind, np.eye(N)))
    chosen = np.r_[found.rows, found.cols]
    return {
        "found": chosen[truth].mean(),
        "false": false_share(chosen, truth),
        "least_squares_found": passed[truth].mean(),
        "any_caution": bool(found.cautions),
    }


def build(run: Run) -> None:
    def line(study: Any, **cell: Any) -> dict[str, Any]:
        means = {name: values.mean() for name, values in run.repeated(study, **cell).items()}
        return {name: value for name, value in cell.items() if name != "folder"} | means

    cells = run.either(
        [("clean", False), ("clean", True), ("drift", True), ("lots", True)], [("clean", False)]
    )
    run.table("robustness_price", [line(with_signal, kind=kind, told=told) for kind, told in cells])
    folder = run.data and str(run.data)
    lines = [
        line(no_signal, kind=kind, source=source, told=told, folder=folder)
        for source in ["simulated", "hydraulic"][: 1 + bool(folder)]
        for kind in run.either(KINDS, KINDS[:1])
        for told in run.either([False, True], [False])[: 1 + (kind in TOLD)]
    ]
    run.table("robustness_no_signal", lines)
