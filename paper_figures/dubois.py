"""Dubois, Delmas and Obozinski's linear convergence, beside alternating exact minimisation."""

import warnings

import numpy as np

import jaxpmr as pmr
from paper_figures.run import FIRST_SEED, Run, panels


def build(run: Run) -> None:
    draws = np.random.default_rng(FIRST_SEED)
    n, p, k, rank = 200, 60, 15, 4
    X = draws.normal(size=(n, p)) + 0.3 * draws.normal(size=(n, 1))
    W = (draws.normal(size=(p, rank)) * (np.arange(p) < 15)[:, None]) @ draws.normal(size=(rank, k))
    Y, start = X @ W + 3 * draws.normal(size=(n, k)), draws.normal(size=(p, rank))
    figure, axes = panels(1, 2, sharey=True)
    lines = []
    for ax, lam in zip(axes[0], [0.0, 150.0], strict=True):
        best = pmr.reduced_rank(X, Y, rank=rank, lam=lam, tol=1e-12).objective
        for solver in run.either(
            ["forward_backward", "block", "alternating", "auto"], ["forward_backward"]
        ):
            with warnings.catch_warnings(action="ignore", category=pmr.ConvergenceWarning):
                fit = pmr.reduced_rank(
                    X, Y, rank=rank, lam=lam, solver=solver, init=start, history=True, max_iter=300
                )
            gap = np.asarray((fit.history - best) / best)
            gap = gap[gap > 1e-12]
            ax.semilogy(gap, label=solver)
            lines.append(
                {
                    "lam": lam,
                    "solver": solver,
                    "iterations_to_1e-12": len(gap),
                    "rate": (gap[-1] / gap[-3]) ** 0.5,
                }
            )
        ax.set(title=f"lambda = {lam:g}", xlabel="iteration")
    axes[0, 0].set_ylabel("relative gap to the optimum")
    axes[0, 1].legend(frameon=False)
    run.table("dubois_convergence", lines)
    run.figure("dubois_convergence", figure)
