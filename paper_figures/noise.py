"""Noise that the model does not expect: false findings, and what a true signal loses."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

import jaxpmr as pmr
from paper_figures import data
from paper_figures.peers import by_least_squares
from paper_figures.run import Run, false_share

N = 200
TIME = np.arange(N)
KINDS = [
    *("sine", "weekends", "weekends with order", "loud samples", "flag", "copies", "near copies"),
    *("shared noise", "beta", "weibull", "lot slopes", "lot level"),
]
UNSEEN = ["glitches", "step", "floor"]  #: made up once the checks were final, and never tuned for


class Case(NamedTuple):
    """Data for ``select``, and what a classical test is told."""

    X: np.ndarray
    y: np.ndarray
    linear: np.ndarray  #: y on the scale on which the signal adds
    covariance: np.ndarray  #: of its noise
    options: dict[str, Any]


def predictors(draws: np.random.Generator, source: str) -> np.ndarray:
    """200 x 6 x 4: standard normal, or COVID sera in random order, with each cell standardised."""
    if source == "simulated":
        return draws.normal(size=(N, 6, 4))
    X = draws.permutation(data.load("covid").X[:, :, ::3])[:N]
    return (X - X.mean(0)) / X.std(0)


def _of_means(sets: np.ndarray) -> np.ndarray:
    """A covariance under which a test uses only the means of these sets."""
    same = 1.0 * (sets[:, None] == sets)
    return same + 1e4 * (np.eye(N) - same / same.sum(0))


def case_of(kind: str, draws: np.random.Generator, X: np.ndarray, coef: np.ndarray) -> Case:
    """The signal is ``<coef, X>`` in units of the plain noise."""
    X, noise, covariance, options = X.copy(), draws.normal(size=N), np.eye(N), {}
    if kind == "sine":
        angles = 2 * np.pi * TIME / draws.choice([50, 7, 3])
        waves = 2**0.5 * np.sin(angles[:, None] + draws.uniform(0, 2 * np.pi, 7))
        X, noise, options = X + waves[:, :6, None], noise + waves[:, 6], {"order": TIME}
        covariance += np.cos(angles[:, None] - angles)
    elif kind.startswith("weekends"):
        shift = 1.5 * [TIME % 7 >= 5, TIME % 2][draws.integers(2)]
        X[:, 4] += shift[:, None]
        noise, options = noise + shift, {"order": TIME} if "order" in kind else {}
        covariance += np.outer(shift, shift)
    elif kind == "loud samples":
        spread = np.where(draws.permutation(N) < 0.15 * N, 3, 1)
        X, noise, covariance = X * spread[:, None, None], noise * spread, np.diag(spread**2)
    elif kind == "flag":
        X[:, 4, 3] = draws.permutation(N) < 0.1 * N
        spread = 1 + 4 * X[:, 4, 3]
        noise, covariance = noise * spread, np.diag(spread**2)
    elif kind.endswith("copies"):
        source, jitter = draws.permutation(N) % 50, 0.05 * (kind != "copies")
        y = ((2 * X * coef).sum((1, 2)) + noise)[source] + jitter * draws.normal(size=N)
        X = X[source] + jitter * draws.normal(size=X.shape)
        return Case(X, y, y, _of_means(source), {})
    elif kind == "lot slopes":
        lots = TIME // 25
        noise, options = noise + 0.5 * draws.normal(size=8)[lots] * X[:, 4, 3], {"groups": lots}
        covariance += 0.25 * (lots[:, None] == lots) * np.outer(X[:, 4, 3], X[:, 4, 3])
    elif kind == "lot level":
        lots, within = TIME // 5, draws.choice([0.01, 0.1])
        y = ((5**0.5 * X * coef).sum((1, 2)) + noise)[lots] + within * draws.normal(size=N)
        X = X[lots] + 0.3 * draws.normal(size=X.shape)
        return Case(X, y, y, _of_means(lots), {"groups": lots})
    elif kind == "glitches":  # in six samples a sensor and y both jump, each its own way
        spoilt = draws.permutation(N) < 6
        X[:, 4] += (5 * spoilt * draws.normal(size=N))[:, None]
        noise, covariance = noise + 5 * spoilt * draws.normal(size=N), np.diag(1 + 25 * spoilt)
    elif kind == "step":
        shift = 1.5 * (draws.integers(40, 160) <= TIME)
        X[:, 4] += shift[:, None]
        noise, options = noise + shift, {"order": TIME}
        covariance += np.outer(shift, shift)
    signal = (X * coef).sum((1, 2))
    y = linear = signal + noise
    if kind == "shared noise":  # the signal is in the first response alone
        y = noise[:, None] + 0.3 * draws.normal(size=(N, 4))
        y[:, 0] += 0.35 * signal
        linear, options = (y[:, 0] - 0.97 * y[:, 1:].mean(1)) / 0.35, {"family": "multi_gaussian"}
    elif kind == "beta":  # the test is told which samples were spoilt
        mean, spoilt = expit(0.66 * signal), draws.permutation(N) < 4
        y = np.where(spoilt, 1e-6, draws.beta(10 * mean, 10 - 10 * mean).clip(1e-6, 1 - 1e-6))
        linear, covariance, options = logit(y) / 0.66, np.diag(1 + 1e8 * spoilt), {"family": "beta"}
    elif kind == "weibull":  # and here too
        spoilt = draws.permutation(N) < 0.05 * N
        life = np.exp(0.43 * signal) * draws.weibull(3, N) * np.where(spoilt, 5, 1)
        y, linear, options = np.c_[life, np.ones(N)], np.log(life) / 0.43, {"family": "weibull"}
        covariance = np.diag(1 + 1e8 * spoilt)
    elif kind == "floor":  # lognormal, with 30% under a limit of detection; the test sees below it
        y = np.exp(np.maximum(linear, np.quantile(linear, 0.3)))
    return Case(X, y, linear, covariance, options)


def planted(seed: int, kind: str, source: str, strength: float) -> tuple[Case, np.ndarray]:
    """A truth on two of the first four rows and two of the first three columns; none at strength 0."""
    draws = np.random.default_rng(seed)
    rows, cols = np.r_[draws.permutation(4) < 2, 0, 0], np.r_[draws.permutation(3) < 2, 0]
    coef = strength * np.outer(rows * draws.choice([-1, 1], 6), cols * draws.choice([-1, 1], 4))
    return case_of(kind, draws, predictors(draws, source), coef), coef


def on_equal_terms(seed: int, kind: str, source: str, strength: float) -> dict[str, Any]:
    """For shared noise: a test that is not told which response has the signal, and ``select`` told."""
    case, coef = planted(seed, kind, source, strength)
    whitened = np.linalg.solve(np.linalg.cholesky(1 + 0.09 * np.eye(4)), case.y.T).T
    passed = by_least_squares(case.X, whitened, case.covariance)
    told = np.concatenate(pmr.select(case.X, case.y[:, 0], covariates=case.y[:, 1:]).supports)
    truth = np.r_[coef.any(1), coef.any(0)]
    return {"multivariate_found": passed[truth].sum() / 4, "found_if_told": told[truth].sum() / 4}


def once(seed: int, kind: str, source: str, strength: float) -> dict[str, Any]:
    """What ``select`` and the classical test make of one data set."""
    case, coef = planted(seed, kind, source, strength)
    found = pmr.select(case.X, case.y, **case.options)
    truth, chosen = np.r_[coef.any(1), coef.any(0)], np.concatenate(found.supports)
    is_sure = (found.row_probs[~coef.any(1)] >= 0.95).any()
    is_selected = chosen.any() or any(found.sets)
    # A caution about the chains says nothing of the noise, so it excuses nothing.
    is_cautioned = any(not caution.startswith("The chains") for caution in found.cautions)
    return {
        "sure_false_row": is_sure,
        "sure_in_silence": is_sure and not is_cautioned,
        "selected": is_selected,
        "selected_in_silence": is_selected and not is_cautioned,
        "cautioned": is_cautioned,
        "unconverged": any(caution.startswith("The chains") for caution in found.cautions),
        "false": false_share(chosen, truth),
        "found": (chosen & truth).sum() / 4,
        "least_squares_found": (
            by_least_squares(case.X, case.linear, case.covariance) & truth
        ).sum()
        / 4,
    }


def build(run: Run) -> None:
    lines = []
    for source in run.either(["simulated", "covid"], ["simulated"]):
        for kind in run.either(["clean", *KINDS, *UNSEEN], ["flag"]):
            for strength in (0.0, 0.22):
                cell = {"kind": kind, "source": source, "strength": strength}
                found = run.repeated(once, **cell)
                if kind == "shared noise" and strength:
                    found |= run.repeated(on_equal_terms, **cell)
                lines.append(cell | {name: values.mean() for name, values in found.items()})
    run.table("noise", lines)
