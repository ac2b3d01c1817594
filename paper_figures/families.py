"""``select`` for each family that has parameters or several outputs: a planted support, and noise."""

from typing import Any

import numpy as np
from scipy.special import expit

import jaxpmr as pmr
from paper_figures.run import Run

N = 200
FAMILIES = {
    **{name: name for name in ["cox", "weibull", "ordinal", "beta", "quantile", "student_t"]},
    **{name: name for name in ["zero_inflated_poisson", "location_scale"]},
    "negative_binomial": pmr.families.negative_binomial(size="learn"),
    "three responses": "gaussian",
}


def _response(name: str, eta: np.ndarray, draws: np.random.Generator) -> np.ndarray:
    times, ends = draws.weibull(1.5, N) * np.exp(-eta / 1.5), draws.exponential(3, N)
    return {
        **dict.fromkeys(["cox", "weibull"], np.c_[np.minimum(times, ends), times < ends]),
        **dict.fromkeys(["quantile", "student_t"], eta + draws.standard_t(3, N)),
        "ordinal": np.digitize(eta + draws.logistic(size=N), [-1, 0, 1]),
        "beta": draws.beta(10 * expit(eta), 10 * expit(-eta)).clip(1e-6, 1 - 1e-6),
        "zero_inflated_poisson": draws.poisson(np.exp(1 + eta / 2)) * (draws.random(N) < 0.7),
        "location_scale": draws.normal(eta, np.exp(eta / 4)),
        "negative_binomial": draws.negative_binomial(2, 2 / (2 + np.exp(1 + eta / 2))),
        "three responses": draws.normal(eta[:, None], [1, 2, 3]) * [1, 100, 0.01],
    }[name]


def once(seed: int, name: str, signal: bool) -> dict[str, Any]:
    """Rows 1 and 4 of 6 matter, at columns 0 and 2 of 4; or none does."""
    draws = np.random.default_rng(seed)
    X, coef = draws.normal(size=(N, 6, 4)), signal * np.outer([0, 1, 0, 0, -1, 0], [0.7, 0, 0.7, 0])
    found = pmr.select(X, _response(name, (X * coef).sum((1, 2)), draws), FAMILIES[name])
    return {"exact": (np.r_[found.rows, found.cols] == np.r_[coef.any(1), coef.any(0)]).all()}


def build(run: Run) -> None:
    lines = [
        {
            "family": name,
            "support_found": run.repeated(once, 10, name=name, signal=True)["exact"].mean(),
            "empty_on_noise": run.repeated(once, 30, name=name, signal=False)["exact"].mean(),
        }
        for name in run.either(list(FAMILIES), [])
    ]
    run.table("families", lines)
