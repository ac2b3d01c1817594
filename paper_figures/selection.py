"""The default selection on Jeong and Fang's design with Bernoulli draws, and on noise."""

import itertools
from typing import Any

import numpy as np

import jaxpmr as pmr
from jaxpmr import studies
from paper_figures.run import Run


def _found(selection: pmr.Selection, data: Any) -> float:
    matters = np.concatenate([data.coef.any(1), data.coef.any(0)])
    return np.concatenate(selection.supports)[matters].mean()


def paper_design(seed: int, n: int, truth: str) -> dict[str, Any]:
    """IID predictors without noise; the paper's B, or a new one for each seed."""
    data = studies.simulate(seed, n, coef=studies.paper_coef() if truth == "paper" else None)
    default = pmr.select(data.X, data.y, "bernoulli")
    straight = pmr.select(data.X, data.y, "bernoulli", basis="linear")
    bic = pmr.select(data.X, data.y, "bernoulli", criterion="bic")
    return {
        "evidence": studies.accuracy(default, data).accuracy,
        "linear": studies.accuracy(straight, data).accuracy,
        "found": _found(default, data),
        "found_by_linear": _found(straight, data),
        "called_straight": default.curve_probability < 0.5,
        "bic": studies.accuracy(bic, data).accuracy,
    }


def no_signal(seed: int, n: int, family: str) -> dict[str, Any]:
    """y is independent of X."""
    data = studies.simulate(seed, n, family, coef=np.zeros((10, 10)))
    found = pmr.select(data.X, data.y, family)
    return {
        "empty": not (found.rows.any() or found.cols.any()),
        "any_caution": bool(found.cautions),
    }


def build(run: Run) -> None:
    lines = []
    for truth, n in itertools.product(["paper", "new"], run.either([100, 200, 500], [100])):
        repeats = 100 if (truth, n) == ("paper", 100) else 30
        found = run.repeated(paper_design, repeats, truth=truth, n=n)
        error = found["evidence"].std(ddof=1) / len(found["evidence"]) ** 0.5
        means = {name: values.mean() for name, values in found.items()}
        lines.append(
            {"truth": truth, "n": n, "repeats": len(found["bic"]), **means, "standard_error": error}
        )
    run.table("selection_accuracy", lines)
    lines = [
        {"family": family, "n": 100}
        | {k: v.mean() for k, v in run.repeated(no_signal, n=100, family=family).items()}
        for family in run.either(["bernoulli", "gaussian", "poisson"], ["bernoulli"])
    ]
    run.table("selection_no_signal", lines)
