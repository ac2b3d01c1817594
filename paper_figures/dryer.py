"""Jeong and Fang's case study (their Tables 4 and 5) on a public dryer, and its cross-validated AUC."""

from typing import Any

import pandas as pd

import jaxpmr as pmr
from jaxpmr import studies
from paper_figures.peers import logistic_score
from paper_figures.run import FIRST_SEED, Run, panels

#: The paper's four, which are tuned by AIC, and our default.
METHODS: dict[str, dict[str, Any]] = {
    "proposed": {"criterion": "aic"},
    "row_column": {"criterion": "aic", "selector": studies.row_column},
    "column_row": {"criterion": "aic", "selector": studies.column_row},
    "structured_lasso": {"criterion": "aic", "selector": studies.structured_lasso},
    "posterior": {},
}


def rates(method: str, n_subsamples: int) -> Any:
    """One method's selection rates over subsamples of 80%."""
    X, y, *_ = pmr.datasets.load_dryer()
    return pmr.stability(X, y, "bernoulli", n_subsamples=n_subsamples, **METHODS[method]).rates


def auc(seed: int, folds: int) -> dict[str, float]:
    """Ours and tuned L1 logistic regression's, on the same folds."""
    dryer = pmr.datasets.load_dryer()
    skill = pmr.cross_validate(dryer.X, dryer.y, "bernoulli", folds=folds, key=seed)
    peer = logistic_score(dryer.X, dryer.y, skill.folds, "roc_auc")
    return {"seed": seed, "jaxpmr": skill.scores["auc"], "l1_logistic": peer}


def build(run: Run) -> None:
    dryer = pmr.datasets.load_dryer()
    methods = run.either(list(METHODS), ["proposed"])
    found = {
        method: run.cached(rates, method=method, n_subsamples=run.either(100, 2))
        for method in methods
    }
    figure, axes = panels(1, 2)
    for mode, (name, labels) in enumerate(
        {"variables": dryer.row_names, "slices": dryer.col_names}.items()
    ):
        table = (
            pd.DataFrame(
                {method: found[method][mode] for method in methods}, pd.Index(labels, name=name)
            )
            * 100
        )
        run.table(f"dryer_{name}", table.reset_index())
        ax = table.plot.barh(
            ax=axes[0, mode], color=list(pmr.plot.COLOURS), legend=False, width=0.8
        )
        ax.set(xlabel="selection rate (%)", ylabel="", xlim=(0, 100))
        ax.invert_yaxis()
    figure.set_figheight(4.5)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    run.figure("dryer_rates", figure)
    seeds = range(FIRST_SEED, FIRST_SEED + run.either(5, 1))
    run.table("dryer_auc", [run.cached(auc, seed=seed, folds=run.either(5, 2)) for seed in seeds])
