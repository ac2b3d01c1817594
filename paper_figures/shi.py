"""Shi, Xu and Baraniuk's Table 1 and Figure 3, and their four-way comparison on digits.

Their EEG data are not in any package, so Figure 3 uses two classes of digits.
"""

import itertools
import time
import warnings
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import StratifiedKFold, train_test_split

import jaxpmr as pmr
from jaxpmr import penalties, solvers
from paper_figures.peers import logistic_score
from paper_figures.run import FIRST_SEED, Run, panels

SIZES = [50, 100, 250, 500, 750, 1000]
#: Seconds and iterations for each size, by the ridge strength and the algorithm.
PUBLISHED = {
    (1.0, "bcd"): ([0.79, 1.13, 3.89, 9.96, 18.60, 16.25], [5, 6, 6, 5, 7, 3]),
    (1.0, "bcpd"): ([0.03, 0.06, 0.56, 1.80, 4.04, 7.92], [9, 11, 31, 4, 4, 4]),
    (0.0, "bcd"): ([6.87, 14.39, 21.73, 78.32, 129.23, 218.49], [17, 29, 8, 7, 8, 9]),
    (0.0, "bcpd"): ([0.37, 0.38, 3.49, 4.07, 4.31, 8.19], [282, 47, 28, 11, 4, 4]),
}


@dataclass(frozen=True)
class _RuleOnly(solvers.Solver):
    """The paper stops on the relative change alone."""

    def gives_up(self, settled: jax.Array) -> jax.Array:
        return settled


@dataclass(frozen=True)
class _BCD(_RuleOnly, solvers.BCD):
    pass


@dataclass(frozen=True)
class _BCPD(_RuleOnly, solvers.BCPD):
    pass


def _fit(X: Any, y: Any, l1: float, l2: float, **options: Any) -> pmr.Fit:
    """Their model, whose loss is a mean, from their start."""
    with warnings.catch_warnings(action="ignore", category=pmr.ConvergenceWarning):
        penalty = penalties.elastic_net(l1, l2)
        fit = pmr.fit(
            X,
            y,
            "bernoulli",
            penalty=penalty,
            lam=len(y),
            init="mean",
            standardize=False,
            **options,
        )
    return jax.block_until_ready(fit)


def scaling(size: int, runs: int) -> list[dict[str, Any]]:
    """Mean warm time and median iterations of both algorithms, at both settings."""
    algorithms = {"bcd": _BCD(), "bcpd": _BCPD("adaptive")}
    found: dict[Any, list[Any]] = {cell: [] for cell in PUBLISHED}
    for seed in range(runs):
        data = jax.device_get(pmr.studies.shifted_classes(FIRST_SEED + seed, 100, size))
        for l2, name in PUBLISHED:
            for _ in range(1 + (seed == 0 and l2 == 1)):  # the first call compiles
                start = time.perf_counter()
                fit = _fit(data.X, data.y, 0.1, l2, solver=algorithms[name], tol=1e-3, max_iter=500)
            found[l2, name].append((time.perf_counter() - start, int(fit.n_iter)))
    return [
        {
            "ridge": l2,
            "algorithm": name,
            "size": size,
            "seconds": np.mean(results, 0)[0],
            "iterations": np.median(results, 0)[1],
            "published_seconds": PUBLISHED[l2, name][0][SIZES.index(size)],
            "published_iterations": PUBLISHED[l2, name][1][SIZES.index(size)],
        }
        for (l2, name), results in found.items()
    ]


def _figure_3(run: Run) -> None:
    digits = load_digits()
    kept = np.isin(digits.target, [3, 8])
    X, y = digits.images[kept] / 16, digits.target[kept] == 8
    figure, axes = panels(2, 2, sharex="col")
    settings = {"unregularised": (0.0, 0.0, 600), "regularised": (0.01, 0.05, 2000)}
    for (top, bottom), (title, (l1, l2, limit)) in zip(axes.T, settings.items(), strict=True):

        def after(count: int, l1: float = l1, l2: float = l2) -> pmr.Fit:
            return _fit(X, y, l1, l2, solver=solvers.BCPD("adaptive"), tol=0, max_iter=count)

        last = after(run.either(limit, 20))
        counts = np.unique(np.linspace(1, 0.95 * last.n_iter, 40).astype(int))
        fits = [after(count) for count in counts]
        apart = [
            np.linalg.norm(
                np.r_[
                    (
                        *map(np.ravel, map(np.subtract, f.factors, last.factors)),
                        f.intercept - last.intercept,
                    )
                ]
            )
            for f in fits
        ]
        top.plot(counts, [fit.objective / len(y) for fit in fits])
        top.set(title=title, ylabel="objective")
        bottom.semilogy(counts, apart)
        bottom.set(xlabel="iteration", ylabel="distance to the last iterate")
    run.figure("shi_figure3", figure)


def _bilinear(
    X: np.ndarray, y: np.ndarray, train: np.ndarray, l1: float, ranks: list[int]
) -> pmr.Fit:
    """Tune the rank and the strength on a quarter of the training part, and refit on all of it."""
    inner, held = train_test_split(train, test_size=0.25, stratify=y[train], random_state=0)
    shared = {"penalty": penalties.elastic_net(l1, 1.0), "max_rank": max(ranks), "tol": 1e-3}

    def path(rows: np.ndarray, rank: int) -> pmr.Path:
        weights = np.isin(np.arange(len(y)), rows)
        return pmr.path(
            X, y, "multinomial", rank=rank, lams=[0.1, 0.3, 1, 3], weights=weights, **shared
        )

    losses = [
        -np.log(path(inner, rank).predict(X[held])[:, np.arange(len(held)), y[held]]).mean(1)
        for rank in ranks
    ]
    best_rank, best_lam = np.unravel_index(np.argmin(losses), np.shape(losses))
    return path(train, ranks[best_rank])[best_lam]


def four_way(model: str, n: int, n_classes: int, ranks: list[int]) -> dict[str, Any]:
    """The accuracy of one of the four models, over five folds."""
    digits = load_digits(n_class=n_classes)
    X, y = digits.images[:n], digits.target[:n]
    folds = list(StratifiedKFold(5, shuffle=True, random_state=0).split(X, y))
    l1 = float(model.startswith("sparse"))
    if model.endswith("bilinear"):
        fits = ((_bilinear(X, y, train, l1, ranks), test) for train, test in folds)
        accuracy = np.mean(
            [(fit.predict(X[test]).argmax(1) == y[test]).mean() for fit, test in fits]
        )
    else:
        accuracy = logistic_score(X, y, folds, "accuracy", l1)
    return {"model": model, "accuracy": accuracy}


def build(run: Run) -> None:
    lines = (
        run.cached(scaling, size=size, runs=run.either(3, 1))
        for size in run.either(SIZES, SIZES[:1])
    )
    run.table(
        "shi_table1",
        sorted(itertools.chain(*lines), key=lambda line: (-line["ridge"], line["algorithm"])),
    )
    _figure_3(run)
    size = run.either(
        {"n": 1797, "n_classes": 10, "ranks": [2, 3]}, {"n": 60, "n_classes": 3, "ranks": [1]}
    )
    models = ["logistic", "sparse logistic", "bilinear", "sparse bilinear"]
    run.table("shi_digits", [run.cached(four_way, model=model, **size) for model in models])
