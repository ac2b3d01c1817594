"""Do Jeong and Fang's own algorithms select what our solver does, in a cell of each of their tables?"""

import functools
from typing import Any

import jax
import numpy as np

from jaxpmr import studies
from paper_figures import procedures
from paper_figures.jeong_fang import batch, simulate
from paper_figures.run import FIRST_SEED, Run

PAPERS_LIMITS = {"tol": 1e-4, "max_iter": 1500}
SOLVERS: dict[str, dict[str, Any]] = {
    "auto": {},
    "accelerated": {"solver": "accelerated", **PAPERS_LIMITS},  # the draft's Appendix C
    "bcpd": {"solver": "bcpd", **PAPERS_LIMITS},
}
CELLS = [
    {"design": "iid", "nsr": 0.0, "n": 100},
    {"design": "row_correlated", "nsr": 0.5, "n": 200},
    {"design": "spatio_temporal", "nsr": 0.8, "n": 100},
]


@functools.partial(jax.jit, static_argnums=0)
def _selections(solver: str, data: studies.Simulation) -> dict[str, Any]:
    def once(data: studies.Simulation) -> dict[str, Any]:
        paths = procedures.paths_by_rank(data, **SOLVERS[solver])
        fit = procedures.best(paths, price=2)
        return {
            "selected": jax.numpy.concatenate(fit.supports),
            "accuracy": studies.accuracy(fit, data).accuracy,
            "converged": paths.converged.mean(),
            "iterations": paths.n_iter.mean(),
        }

    return jax.vmap(once)(data)


def selections(solver: str, repeats: int, **cell: Any) -> dict[str, Any]:
    """The whole procedure by one solver, in each repeat."""
    return _selections(solver, batch(repeats, response="mean", **cell))


def continued(solver: str, repeat: int, **cell: Any) -> Any:
    """What one repeat selects with twenty times the paper's iterations."""
    data = simulate(FIRST_SEED + repeat, response="mean", **cell)
    paths = procedures.paths_by_rank(data, **SOLVERS[solver] | {"max_iter": 30_000})
    return np.concatenate(procedures.best(paths, price=2).supports)


def build(run: Run) -> None:
    lines, repeats = [], run.either(20, 1)
    for cell in run.either(CELLS, CELLS[:1]):
        found = {
            solver: run.cached(selections, solver=solver, repeats=repeats, **cell)
            for solver in SOLVERS
        }
        for solver, own in found.items():
            same = np.equal(own["selected"], found["auto"]["selected"])
            means = {name: np.mean(own[name]) for name in ("accuracy", "converged", "iterations")}
            agree = {"same_selection": same.all(1).sum(), "indices_apart": (~same).sum()}
            agree["same_if_continued"] = agree["same_selection"] + sum(
                run.cached(continued, solver=solver, repeat=i, **cell)
                == found["auto"]["selected"][i]
                for i in np.flatnonzero(~same.all(1)).tolist()
            )
            lines.append({**cell, "solver": solver, "repeats": repeats, **agree, **means})
    run.table("jeong_fang_solvers", lines)
