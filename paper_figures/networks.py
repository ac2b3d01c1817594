"""Networks of 30 nodes: are the nodes that are named true, and the same for another key?"""

import itertools
from typing import Any

import numpy as np
from scipy.special import expit

import jaxpmr as pmr
from paper_figures.run import Run, false_share

N, NODES, READINGS = 200, 30, 100
#: The edges that matter, among nodes that are then placed at random.
TRUTHS = {
    "star": [(0, 1), (0, 2), (0, 3)],
    "clique": [*itertools.combinations(range(4), 2)],
    "three apart": [(0, 1), (2, 3), (4, 5)],
    "none": [],
}
DESIGNS = [("independent", "gaussian"), ("correlations", "gaussian"), ("correlations", "bernoulli")]


def networks(draws: np.random.Generator, kind: str) -> np.ndarray:
    """Independent normal edges; or correlations of readings that share three factors, unevenly."""
    if kind == "independent":
        upper = np.triu(draws.normal(size=(N, NODES, NODES)), 1)
        return upper + upper.mT
    loadings = 0.5 * draws.normal(size=(NODES, 3)) + 0.2 * draws.normal(size=(N, NODES, 3))
    readings = loadings @ draws.normal(size=(N, 3, READINGS)) + draws.normal(
        size=(N, NODES, READINGS)
    )
    return np.array([np.corrcoef(one) for one in readings])


def once(seed: int, kind: str, family: str, truth: str) -> dict[str, Any]:
    """The signal's spread is the noise's, or 2 for Bernoulli."""
    draws = np.random.default_rng(seed)
    X, places, coef = networks(draws, kind), draws.permutation(NODES), np.zeros((NODES, NODES))
    for ends in TRUTHS[truth]:
        coef[*places[list(ends)]] = draws.choice([-1, 1]) * draws.uniform(0.5, 1)
    coef, centred = coef + coef.T, X - X.mean(0)
    coef *= (1 + (family == "bernoulli")) / (np.tensordot(centred, coef, 2).std() or 1)
    eta, matters = np.tensordot(centred, coef, 2), coef.any(1)
    y = draws.binomial(1, expit(eta)) if family == "bernoulli" else draws.normal(eta)
    found, again = (pmr.select(X, y, family, symmetric=True, key=key) for key in (0, 1))
    kept, (low, high) = found.at_fdr(0.1)[0], found.interval(0.9)
    return {
        "keys_agree": (found.rows == again.rows).all(),
        "largest_gap": abs(found.row_probs - again.row_probs).max(),
        "false": false_share(found.rows, matters),
        "found": found.rows[matters].sum() / max(matters.sum(), 1),
        "false_at_fdr": false_share(kept, matters),
        "found_at_fdr": kept[matters].sum() / max(matters.sum(), 1),
        "edges_covered": ((low <= coef) & (coef <= high))[coef != 0].sum()
        / max(2 * len(TRUTHS[truth]), 1),
        "cautioned": bool(found.cautions),
    }


def build(run: Run) -> None:
    lines = []
    for (kind, family), truth in run.either(
        [*itertools.product(DESIGNS, TRUTHS)], [(DESIGNS[0], "star")]
    ):
        found = run.repeated(once, 15, kind=kind, family=family, truth=truth)
        cell = {"X": kind, "family": family, "truth": truth, "repeats": len(found["false"])}
        lines.append(cell | {name: values.mean() for name, values in found.items()})
    run.table("networks", lines)
