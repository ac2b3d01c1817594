"""Is the sampler right? Simulation-based calibration (Talts et al., 2018), and two keys on the dryer."""

import functools
import itertools
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.special import expit
from scipy.stats import chisquare

import jaxpmr as pmr
from jaxpmr._internal.trees import stack
from jaxpmr.bayes.prior_checks import check_prior
from jaxpmr.bayes.sampler import chain, warmup
from jaxpmr.bayes.sampler.dependence import Ties
from jaxpmr.bayes.sampler.state import Phase
from jaxpmr.bayes.sampler.target import make_target
from jaxpmr.preprocessing.samples import check_samples
from jaxpmr.preprocessing.standardize import prepare
from paper_figures.run import FIRST_SEED, Run, panels

SHAPE, N, RANK, DRAWS, THIN = (4, 3), 30, 2, 39, 12
QUANTITIES = ("a cell of B", "size of B", "active indices", "loss")
_BLANK = check_samples(np.zeros((2, *SHAPE)), np.arange(2.0), "gaussian")
PRIOR = check_prior(_BLANK, range(1, RANK + 1), None, np.dtype(float))


def _from_the_prior(draws: np.random.Generator) -> tuple[np.ndarray, int]:
    """B, in units of 1, and the number of active indices."""
    if draws.random() < PRIOR.no_signal:
        return np.zeros(SHAPE), 0
    factors, rank = [], draws.integers(1, RANK + 1)
    for size in SHAPE:
        while not (active := draws.random(size) < draws.beta(1, 1 + size**0.5)).any():
            pass
        factors.append(active[:, None] * draws.normal(size=(size, rank)))
    counts = [factor.any(1).sum() for factor in factors]
    strengths = draws.lognormal(np.log(PRIOR.strength), PRIOR.strength_spread, rank)
    return factors[0] * strengths @ factors[1].T / np.prod(counts) ** 0.5, sum(counts)


@jax.jit
def _chain(data: Any, key: Any, phases: Phase) -> Any:
    """The prior is centred on the data; here it is fixed, with an intercept of spread 1."""
    target = make_target(data, Ties(), PRIOR)
    likelihood = replace(
        target.likelihood, covariates=target.likelihood.covariates / PRIOR.fixed_spread
    )
    target = target._replace(unit=np.ones(1), fixed=0 * target.fixed, likelihood=likelihood)
    advance = functools.partial(chain.advance, target, length=DRAWS * THIN)
    traces = jax.lax.scan(lambda *given: advance(*given)[:2], chain.init(target, key, 0), phases)[1]
    return jax.tree.map(lambda leaf: leaf[-1, THIN - 1 :: THIN], traces)


def ranks_of_the_truth(seed: int, family: str) -> dict[str, Any]:
    """Among the draws, for data that come from the prior. They are uniform if the sampler is right."""
    draws = np.random.default_rng(seed)
    X = draws.normal(size=(N, *SHAPE)) + draws.normal(size=(N, 1, SHAPE[1]))
    X, y = (X - X.mean(0)) / X.std(0), np.zeros(N)
    while not 0 < np.ptp(y) < 1e4:  # a choice that looks at y alone leaves the posterior as it is
        B, count = _from_the_prior(draws)
        eta = draws.normal() + (X * B).sum((1, 2))
        y = (
            1.0
            * {
                "gaussian": draws.normal(eta, np.exp(draws.uniform(-2, 2))),
                "bernoulli": draws.binomial(1, expit(eta)),
                "poisson": draws.poisson(np.exp(eta.clip(max=20))),
            }[family]
        )
    known = replace(pmr.families.poisson(), dispersion="fixed") if family == "poisson" else family
    data = prepare(check_samples(X, y, known), True, np.dtype(float))
    phases = stack([*warmup.phases(200), Phase.of(DRAWS * THIN)])
    key = draws.integers(2**32, size=2, dtype=np.uint32)
    state, loss = jax.device_get(_chain(data, key, phases))
    scales = (np.exp(state.log_scales) * state.in_use)[:, None]
    coefs = state.factors[:, 0, 0] * scales @ state.factors[:, 1, 0, : SHAPE[1]].mT
    sizes = state.active.sum(-1)
    nll = pmr.families.as_family(family).nll
    pairs = [
        (coefs[:, 0, 0], B[0, 0]),
        ((coefs**2).sum((1, 2)), (B**2).sum()),
        (sizes.sum(1) * sizes.all(1), count),
        (loss, np.sum(np.asarray(nll(eta, y)))),
    ]
    return {
        "ranks": np.array([(v < t).sum() + draws.integers((v == t).sum() + 1) for v, t in pairs])
    }


def dryer_probabilities(key: int, precision: float | None) -> np.ndarray:
    """Of the rows and then the columns."""
    X, y, *_ = pmr.datasets.load_dryer()
    return np.concatenate(pmr.select(X, y, "bernoulli", key=key, precision=precision).probabilities)


def build(run: Run) -> None:
    families = run.either(["gaussian", "bernoulli", "poisson"], ["gaussian"])
    (figure, axes), lines = panels(1, len(families), sharey=True), []
    for family, ax in zip(families, axes[0], strict=True):
        ranks = run.repeated(ranks_of_the_truth, 300, family=family)["ranks"]
        for quantity, column in zip(QUANTITIES, ranks.T, strict=True):
            counts = np.bincount(column * 8 // (DRAWS + 1), minlength=8)
            lines.append(
                {"family": family, "quantity": quantity, "p_uniform": chisquare(counts).pvalue}
            )
            ax.plot(range(1, 9), counts / len(column), "o-", label=quantity)
        ax.axhline(1 / 8, color="grey", linewidth=1)
        ax.set(title=family, xlabel="eighth of the draws", ylim=(0, 0.25))
    axes[0, 0].set_ylabel("share of truths")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    run.table("sampler_calibration", lines)
    run.figure("sampler_calibration", figure)

    lines = []
    for precision in run.either([0.015, 0.03], [0.1]):
        keys = range(FIRST_SEED, FIRST_SEED + run.either(5, 2))
        found = [
            np.array(run.cached(dryer_probabilities, key=key, precision=precision)) for key in keys
        ]
        gaps = np.array([abs(a - b).max() for a, b in itertools.combinations(found, 2)])
        lines.append(
            {
                "precision": precision,
                "pairs": len(gaps),
                "median_gap": np.median(gaps),
                "largest_gap": gaps.max(),
                "within_0.05": (gaps <= 0.05).mean(),
            }
        )
    run.table("sampler_keys", lines)
