"""How good the default selection is: accuracy, false alarms, calibration, and other designs."""

import itertools
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxpmr as pmr
from jaxpmr import studies
from paper_figures.run import Run, panels

#: family, n, shape, rank, active indices, spread of the linear predictor, design
OTHER_DESIGNS: list[tuple[Any, ...]] = [
    ("bernoulli", 100, (10, 10), 1, (2, 2), 3.0, "iid"),
    ("gaussian", 100, (10, 10), 1, (2, 3), 1.0, "spatio_temporal"),
    ("poisson", 100, (10, 10), 2, (3, 3), 0.8, "row_correlated"),
    ("gaussian", 150, (20, 6), 2, (4, 3), 1.5, "iid"),
    ("gamma", 300, (6, 12), 3, (5, 8), 1.0, "iid"),
]


def _compare(data: studies.Simulation, family: str) -> dict[str, Any]:
    default, bic = (
        pmr.select(data.X, data.y, family, criterion=name) for name in ["evidence", "bic"]
    )
    return {
        "evidence": studies.accuracy(default, data).accuracy,
        "bic": studies.accuracy(bic, data).accuracy,
        "probabilities": np.r_[default.row_probs, default.col_probs],
        "truth": np.r_[data.rows, data.cols],
    }


def paper_design(seed: int, n: int, truth: str) -> dict[str, Any]:
    """Bernoulli draws on IID predictors, without noise."""
    coef = studies.paper_coef() if truth == "paper" else None
    return _compare(studies.simulate(seed, n, coef=coef), "bernoulli")


def other_design(seed: int, number: int) -> dict[str, Any]:
    """A new coefficient for each seed, scaled to the design's signal."""
    family, n, shape, rank, active, spread, design = OTHER_DESIGNS[number]
    coef_key, data_key = jax.random.split(jax.random.key(seed))
    coef = np.asarray(studies.random_coef(coef_key, shape, rank, active))
    coef = spread * coef / np.linalg.norm(coef)
    return _compare(studies.simulate(data_key, n, family, coef=coef, design=design), family)


def no_signal(seed: int, n: int, family: str) -> dict[str, Any]:
    """y is independent of X."""
    data = studies.simulate(seed, n, family, coef=np.zeros((10, 10)))
    return {"empty": not pmr.select(data.X, data.y, family).rows.any()}


def _line(found: dict[str, np.ndarray]) -> dict[str, float]:
    error = found["evidence"].std(ddof=1) / len(found["evidence"]) ** 0.5
    return {
        "evidence": found["evidence"].mean(),
        "standard_error": error,
        "bic": found["bic"].mean(),
    }


def build(run: Run) -> None:
    cells = list(itertools.product(["paper", "new"], run.either([100, 200, 500], [100])))
    paper = {cell: run.repeated(paper_design, truth=cell[0], n=cell[1]) for cell in cells}
    run.table(
        "selection_accuracy",
        [{"truth": t, "n": n, **_line(found)} for (t, n), found in paper.items()],
    )

    families = run.either(["bernoulli", "gaussian", "poisson"], ["bernoulli"])
    empties = [
        {"family": f, "n": 100, "empty": run.repeated(no_signal, n=100, family=f)["empty"].mean()}
        for f in families
    ]
    run.table("selection_no_signal", empties)

    others = [
        run.repeated(other_design, number=i) for i in range(run.either(len(OTHER_DESIGNS), 1))
    ]
    keys = ["family", "n", "shape", "rank", "active", "signal", "design"]
    lines = [
        dict(zip(keys, d, strict=True)) | _line(found)
        for d, found in zip(OTHER_DESIGNS, others, strict=False)
    ]
    run.table("selection_other_designs", lines)

    new = [found for (truth, _), found in paper.items() if truth == "new"]
    _calibration(run, {"the paper's design, new B": new, "other designs": others})


def _calibration(run: Run, pools: dict[str, list[dict[str, np.ndarray]]]) -> None:
    figure, ((ax,),) = panels(1, 1)
    ax.plot([0, 1], [0, 1], color="grey", linewidth=1)
    tables = []
    for name, pool in pools.items():
        frame = pd.DataFrame(
            {
                key: np.concatenate([found[key].ravel() for found in pool])
                for key in ["probabilities", "truth"]
            }
        )
        bins = frame.groupby(np.minimum(frame.probabilities * 10 // 1, 9).to_numpy())
        table = bins.agg(
            stated=("probabilities", "mean"), observed=("truth", "mean"), count=("truth", "size")
        )
        ax.plot(table.stated, table.observed, "o-", label=name)
        tables.append(table.assign(designs=name))
    ax.set(xlabel="stated inclusion probability", ylabel="share that truly matter")
    ax.legend(frameon=False, fontsize="small")
    run.table("selection_calibration", pd.concat(tables))
    run.figure("selection_calibration", figure)
