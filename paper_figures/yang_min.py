"""Yang and Min's Table III and Figure 2, for both sizes and both generators.

The paper limits each run to minutes of its own machine's time; we limit iterations instead.
"""

import itertools
import time
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

import jaxpmr as pmr
from jaxpmr import solvers
from paper_figures.run import FIRST_SEED, Run, panels

MOMENTUM: dict[str, Any] = {"BPG": "none", "APALM": "nesterov", "APALM+": "adaptive"}
#: Objective, seconds and accuracy, by the number of samples. Their BPGD stands beside our BPG.
PUBLISHED = {
    (1000, "BPG"): (6580, 400, 62.75),
    (1000, "APALM"): (293.49, 366.56, 92.85),
    (1000, "APALM+"): (275.77, 100.10, 94.85),
    (200, "BPG"): (4950, 600, 57.00),
    (200, "APALM"): (494.34, 556.18, 81.00),
    (200, "APALM+"): (57.10, 372.85, 87.00),
}


def _split(recipe: Any, n: int, size: int, seed: int) -> tuple[Any, int]:
    """The data, and how many of them are for training."""
    return jax.device_get(pmr.studies.block_classes(seed, n, size, recipe)), int(0.8 * n)


def compare(recipe: str, n: int, size: int, seed: int, max_iter: int) -> list[dict[str, Any]]:
    """The three solvers from one random sparse start, and the default, on one data set."""
    data, cut = _split(recipe, n, size, seed)
    draws = np.random.default_rng(seed)
    start = tuple(
        draws.normal(size=(size, 1)) * (draws.permutation(size) < 0.3 * size)[:, None]
        for _ in range(2)
    )
    model = {"penalty": pmr.penalties.l0(0.3), "lam": 2e-4, "history": True, "max_iter": max_iter}
    paper = {"init": start, "standardize": False}
    methods = {
        name: {"solver": solvers.APALM(kind, rule_only=True), **paper}
        for name, kind in MOMENTUM.items()
    }
    lines = []
    for name, options in {**methods, "default": {"tol": 1e-4}}.items():
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=pmr.ConvergenceWarning):
            fit = jax.device_get(
                pmr.fit(data.X[:cut], data.y[:cut], "bernoulli", **model, **options)
            )
        line = {
            "method": name,
            "seconds": time.perf_counter() - began,
            "iterations": fit.n_iter,
            "objective": fit.objective,
        }
        lines.append(line | _skill(fit, data, cut) | {"history": fit.history[: fit.n_iter + 1]})
    return lines


def selected(recipe: str, n: int, size: int, seed: int) -> dict[str, Any]:
    """The default ``select``, which is told nothing about the sparsity."""
    (data, cut), began = _split(recipe, n, size, seed), time.perf_counter()
    found = pmr.select(data.X[:cut], data.y[:cut], "bernoulli")
    line = {"method": "select", "seconds": time.perf_counter() - began}
    return line | _skill(found, data, cut) | {"history": []}


def _skill(fit: pmr.Fit, data: Any, cut: int) -> dict[str, float]:
    eta = fit.linear_predictor(data.X[cut:])
    return {
        "accuracy": 100 * ((eta > 0) == data.y[cut:]).mean(),
        "auc": roc_auc_score(data.y[cut:], eta),
    }


def _iterations_to_match(runs: pd.DataFrame) -> pd.Series:
    """When each method first reached the objective at which APALM ended, on the same data."""
    goals = runs[runs.method == "APALM"].set_index("seed").objective
    reached = (
        np.flatnonzero(np.array(line.history) <= goals[line.seed]) for line in runs.itertuples()
    )
    return pd.Series([steps[0] if len(steps) else np.nan for steps in reached], runs.index)


def build(run: Run) -> None:
    sizes = run.either([(1000, 200, 3, 1200), (200, 800, 1, 1200)], [(100, 24, 1, 30)])
    figure, axes = panels(2, len(sizes))
    tables = []
    for ax, (recipe, (n, size, count, max_iter)) in zip(
        axes.flat, itertools.product(["fixed", "text"], sizes), strict=True
    ):
        cell, seeds = (
            {"recipe": recipe, "n": n, "size": size},
            range(FIRST_SEED, FIRST_SEED + count),
        )
        runs = pd.DataFrame(
            {"seed": s, **line}
            for s in seeds
            for line in (
                *run.cached(compare, **cell, seed=s, max_iter=max_iter),
                run.cached(selected, **cell, seed=s),
            )
        )
        runs["iterations_to_match_apalm"] = _iterations_to_match(runs)
        for line in runs[(runs.seed == FIRST_SEED) & runs.method.isin(list(MOMENTUM))].itertuples():
            ax.semilogy(line.history, label=line.method)
        ax.set(title=f"{n} x {size} x {size}, {recipe}", xlabel="iteration", ylabel="objective")
        groups = runs.drop(columns=["history", "seed"]).groupby("method", sort=False)
        table = groups.mean().assign(runs=groups.size()).reset_index()
        published = [PUBLISHED.get((n, method), [np.nan] * 3) for method in table.method]
        table[["published_objective", "published_seconds", "published_accuracy"]] = published
        tables.append(pd.concat([pd.DataFrame(cell, table.index), table], axis=1))
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    run.table("yang_min_table3", pd.concat(tables))
    run.figure("yang_min_figure2", figure)
