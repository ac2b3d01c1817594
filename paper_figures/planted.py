"""Truths planted in real predictors: are the selections, probabilities, sets and intervals honest?"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxpmr as pmr
from paper_figures import data
from paper_figures.run import Run, false_share, panels

DESIGNS = [
    ("covid", "gaussian"),
    ("dryer", "gaussian"),
    ("dryer", "bernoulli"),
    ("hydraulic", "gaussian"),
]
BANDS = [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0001]


def sparse_factor(draws: np.random.Generator, size: int, count: int, rank: int) -> np.ndarray:
    """(size, rank), in which ``count`` rows have entries of a random sign and a size of 0.5 to 1."""
    entries = draws.choice([-1, 1], (size, rank)) * draws.uniform(0.5, 1, (size, rank))
    return entries * (draws.permutation(size) < count)[:, None]


def plant(
    seed: int, X: np.ndarray, family: str, truth: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A coefficient, a response, and a second response at the same X.

    ``"2 x 2"`` has two rows and two columns at rank 1, and ``"mixed"`` 1 to 5 of each at rank 1 to
    3, on X scaled by row. The signal's spread is the noise's, or 2 for Bernoulli.
    """
    draws = np.random.default_rng(seed)
    sizes, rank = (
        ((2, 2), 1) if truth == "2 x 2" else (draws.integers(1, 6, 2), draws.integers(1, 4))
    )
    factors = [sparse_factor(draws, *mode, rank) for mode in zip(X.shape[1:], sizes, strict=True)]
    centred = X - X.mean(0)
    coef = factors[0] @ factors[1].T / centred.std((0, 2))[:, None]
    coef *= (1 + (family == "bernoulli")) / (centred * coef).sum((1, 2)).std()
    eta = np.tile((centred * coef).sum((1, 2)), (2, 1))
    y, again = draws.binomial(1, expit(eta)) if family == "bernoulli" else draws.normal(eta)
    return coef, y, again


def once(seed: int, name: str, family: str, truth: str, folder: str | None) -> dict[str, Any]:
    """What one selection claims, beside the truth."""
    X = data.load(name, folder).X
    coef, y, again = plant(seed, X, family, truth)
    found = pmr.select(X, y, family)
    straight = pmr.select(X, y, family, basis="linear")
    by_bic = np.concatenate(pmr.select(X, y, family, criterion="bic").supports)
    real = (coef.any(1), coef.any(0))
    matters, chosen, kept = map(np.concatenate, (real, found.supports, found.at_fdr(0.1)))
    sets = [
        (mode[s].any(), len(s)) for mode, some in zip(real, found.sets, strict=True) for s in some
    ]
    (low, high), (least, most) = found.interval(0.9), found.predict_interval(X, 0.9)
    return {
        "false": false_share(chosen, matters),
        "found": chosen[matters].mean(),
        "found_by_linear": np.concatenate(straight.supports)[matters].mean(),
        "false_by_bic": false_share(by_bic, matters),
        "found_by_bic": by_bic[matters].mean(),
        "called_straight": found.curve_probability < 0.5,
        "false_at_fdr": false_share(kept, matters),
        "found_at_fdr": kept[matters].mean(),
        "sets": len(sets),
        "true_sets": sum(true for true, _ in sets),
        "wide_sets": sum(size > 1 for _, size in sets),
        "true_wide_sets": sum(true and size > 1 for true, size in sets),
        "cells_covered": ((low <= coef) & (coef <= high))[coef != 0].mean(),
        "y_covered": ((least <= again) & (again <= most)).mean(),
        "cautioned": bool(found.cautions),
        "stated": np.concatenate(found.probabilities),
        "matters": matters,
    }


def build(run: Run) -> None:
    folder = run.data and str(run.data)
    designs = run.either([d for d in DESIGNS if folder or d[0] in data.IN_PACKAGES], DESIGNS[1:2])
    figure, ((ax,),) = panels(1, 1)
    ax.plot([0, 1], [0, 1], color="grey", linewidth=1)
    lines, tables = [], []
    for truth in run.either(["2 x 2", "mixed"], ["mixed"]):
        pool = []
        for name, family in designs:
            repeats = 20 if name == "hydraulic" else 40
            found = run.repeated(
                once, repeats, name=name, family=family, truth=truth, folder=folder
            )
            pool.append(
                pd.DataFrame({key: found.pop(key).ravel() for key in ("stated", "matters")})
            )
            summary = {key: v.sum() if "sets" in key else v.mean() for key, v in found.items()}
            lines.append(
                {
                    "truth": truth,
                    "X": name,
                    "family": family,
                    "repeats": len(found["sets"]),
                    **summary,
                }
            )
        frame = pd.concat(pool)
        bands = frame.groupby(np.digitize(frame.stated, BANDS))
        table = bands.agg(
            stated=("stated", "mean"), true=("matters", "mean"), count=("matters", "size")
        )
        ax.plot(table.stated, table.true, "o-", label=truth)
        tables.append(table.assign(truth=truth))
    ax.set(xlabel="stated probability", ylabel="share that truly matter")
    ax.legend(frameon=False, title="planted truth")
    run.table("planted", lines)
    run.table("planted_calibration", pd.concat(tables))
    run.figure("planted_calibration", figure)
