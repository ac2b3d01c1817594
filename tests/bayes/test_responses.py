"""Responses with ties, labels and gaps, and what is said of a result."""

import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxpmr as pmr
from jaxpmr.bayes import credible_sets, diagnostics, until_precise
from jaxpmr.bayes.budget import Effort, Plan
from jaxpmr.preprocessing.samples import check_samples
from jaxpmr.results.cautions import quietly
from jaxpmr.storage.nodes import Decoder, Encoder
from tests.common import close, planted, quick

X, y = planted(n=200)
DRAWS = np.random.default_rng(1)
NOISE, LIVES = DRAWS.normal(size=(200, 4)), DRAWS.exponential(np.exp(-0.35 * X[:, 1, 0]) * 2)
EVENTS = np.arange(200) % 5 > 0
GRADES = np.digitize(y + NOISE[:, 0], [-1.5, 0, 1.5])


@pytest.mark.slow
def test_cox_with_many_ties_is_efrons_and_its_curves_match():
    times, events = np.ceil(LIVES).clip(max=3), np.ones(200)
    fit = pmr.fit(X[:, 1], np.c_[times, events], "cox", penalty="none")
    close(fit.coef, sm.PHReg(times, X[:, 1], events, ties="efron").fit().params, 1e-4)
    observed = [(times > t).mean() for t in (1, 2)]
    np.testing.assert_allclose(fit.survival(X[:, 1], [1, 2]).mean(0), observed, atol=0.015)


@pytest.mark.slow
def test_cox_intervals_cover_with_many_ties():
    covered = []
    for seed in range(3):
        lives = np.random.default_rng(seed).exponential(2 * np.exp(-0.35 * X[:, 1, :2].sum(1)))
        tied = np.c_[np.ceil(lives).clip(max=3), lives <= 3]
        found = quick(X, tied, "cox", basis="linear", precision=0.25)
        low, high = (end[1, :2] for end in found.interval(0.9))
        covered += list((low < 0.35) & (high > 0.35))
    assert sum(covered) >= 4


@pytest.mark.slow
def test_cox_takes_only_whole_weights_for_ties():
    weights, response = np.random.default_rng(0).uniform(0.5, 2, 200), np.c_[LIVES, EVENTS]
    small, large = (
        pmr.fit(X[:, 1], response, "cox", penalty="none", weights=size * weights).coef
        for size in (1, 1000)
    )
    close(small, large, 1e-4)


@pytest.mark.parametrize(("ties", "stored"), [("breslow", "cox"), ("efron", "cox_efron")])
def test_a_file_names_the_rule_for_ties_as_it_always_has(ties, stored):
    family = pmr.families.cox(ties)
    node = Encoder().node(family, "")
    assert node["family"] == stored and Decoder(None, None).value(node).nll is family.nll


@pytest.mark.parametrize("levels", [["low", "fair", "good", "best"], [2, 0, 3, 1], [1, 2, 3, 4]])
def test_grades_keep_their_declared_order_and_their_labels(levels, tmp_path):
    graded = pd.Series(pd.Categorical.from_codes(GRADES, levels, ordered=True))
    graded = GRADES + 1 if levels[0] == 1 else graded
    fit = pmr.fit(X, graded, "ordinal", rank=2, lam=1.0)
    close(fit.coef, pmr.fit(X, GRADES, "ordinal", rank=2, lam=1.0).coef)
    assert " < ".join(map(str, levels)) in repr(fit)
    pmr.save(fit, tmp_path / "model.pmr")
    assert pmr.load(tmp_path / "model.pmr").grades == tuple(map(str, levels))
    assert f"y = {levels[-1]}" in str(pmr.explain(fit, X, graded, response="y"))


def test_a_code_among_the_grades_is_passed_over_at_weight_0_and_else_named():
    coded = np.r_[-1, GRADES[1:]]
    assert check_samples(X, coded, "ordinal", 1.0 * (coded >= 0)).grades is None
    with pytest.warns(pmr.CautionWarning, match="-1 is read as the lowest"):
        check_samples(X, coded, "ordinal")


def test_grades_as_plain_text_are_refused_with_the_remedy():
    with pytest.raises(TypeError, match="ordered=True"):
        check_samples(X, np.array(list("abcd"))[GRADES], "ordinal")


@pytest.mark.parametrize(
    ("response", "named"),
    [
        (pd.DataFrame({"time": LIVES, "censored": ~EVENTS}), "'censored'"),
        (pd.DataFrame({"time": LIVES, "event": EVENTS, "age": GRADES}), "third column, 'age'"),
        (np.c_[LIVES, EVENTS, y], "200 strata"),
        (np.c_[np.r_[-1, LIVES[1:]], EVENTS], "-1 at sample 0"),
    ],
)
def test_survival_data_that_may_be_misread_are_named(response, named):
    with pytest.warns(pmr.CautionWarning, match=named):
        check_samples(X, response, "cox")


def test_the_arrays_of_scikit_survival_work():
    records = np.array([*zip(EVENTS, LIVES, strict=True)], [("Status", "?"), ("Days", "f8")])
    with warnings.catch_warnings(action="error"):
        for family in ("cox", "weibull"):
            close(check_samples(X, records, family).y, np.c_[LIVES, EVENTS])


@pytest.mark.slow
def test_each_response_uses_the_samples_that_it_has():
    Y = NOISE + np.outer(0.5 * X[:, 1, 0], [1, 0, 0, 0])
    Y[30:, 3] = np.nan
    fit = pmr.fit(X[:, 1], Y, "multi_gaussian", penalty="none", missing="drop")
    close(fit.coef[0], sm.OLS(Y[:, 0], sm.add_constant(X[:, 1])).fit().params[1:], 1e-4)
    close(fit.coef[3], sm.OLS(Y[:30, 3], sm.add_constant(X[:30, 1])).fit().params[1:], 1e-4)
    found = quick(X, Y, "multi_gaussian", missing="drop")
    assert np.flatnonzero(found.rows).tolist() == [1]
    assert "170 sample(s) lack some responses" in repr(found)
    explained = pmr.explain(found, X, Y)
    assert explained.subject.kept.all() and "nan" not in str(explained)


@pytest.mark.slow
def test_responses_that_share_their_noise():
    Y = NOISE[:, :1] + 0.3 * NOISE[::-1]
    assert not quick(X, Y, "multi_gaussian").rows.any()
    Y[:, 2] += 0.15 * X[:, 1, 0]  # two standard errors, if that response stood alone
    found = quick(X, Y * [1, 10, 100, 1000], "multi_gaussian")
    assert np.flatnonzero(found.rows).tolist() == [1]
    assert "noise is correlated" in repr(found)
    slopes = found.posterior.coef[:, 1, 0] / [1, 10, 100, 1000]
    np.testing.assert_allclose(slopes - slopes[0], [0, 0, 0.15, 0], atol=0.08)
    np.testing.assert_allclose(
        found.posterior.family.params["scale"], Y.std(0) * [1, 10, 100, 1000], 0.1
    )
    np.testing.assert_allclose(found.predict(X).mean(0) / [1, 10, 100, 1000], Y.mean(0), atol=0.03)


@pytest.mark.parametrize(("rate", "count"), [(0.1, 4), (0.2, 5), (0.3, 7), (0.5, 7), (0.9, 7)])
def test_a_higher_false_discovery_rate_never_keeps_fewer(rate, count):
    (kept,) = credible_sets.within_fdr((np.array([1, 1, 1, 0.85, 0.45, 0.35, 0.25]),), rate)
    assert kept.tolist() == [True] * count + [False] * (7 - count)


def test_the_words_agree_with_the_probability_of_a_signal():
    empty = quick(X, NOISE[:, 0])
    assert "no signal was found" in repr(empty)
    even = replace(empty, signal_probability=np.float64(0.51))
    for text in (repr(even), pmr.explain(even, X, NOISE[:, 0]).headline):
        assert "is possible" in text


@pytest.mark.parametrize("spoil", ["none", "frozen", "shifted"])
def test_r_hat_is_that_of_arviz(spoil):
    arviz, draws = pytest.importorskip("arviz"), NOISE.T.copy()
    draws[0] = {"none": draws[0], "frozen": 0, "shifted": draws[0] + 2}[spoil]
    assert diagnostics.r_hat(draws) == pytest.approx(arviz.rhat(draws), abs=1e-3)
    assert diagnostics.converged(0.0, diagnostics.r_hat(draws)) == (spoil == "none")


@pytest.mark.parametrize("stay", [0.5, 0.9, 0.99, 0.998, 1])
def test_the_monte_carlo_error_is_that_of_repeated_runs(stay):
    draws = np.random.default_rng(0)
    flips = draws.random((300, 4, 1000, 1)) > stay
    runs = (draws.integers(2, size=(300, 4, 1, 1)) + flips.cumsum(2)) % 2 == 1
    stated = np.array([diagnostics.monte_carlo_error(run) for run in runs])
    assert (stated**2).mean() ** 0.5 == pytest.approx(runs.mean((1, 2)).std(), rel=0.25)
    assert diagnostics.monte_carlo_error(jax.device_put(runs[0])) == pytest.approx(stated[0], 1e-4)


def test_a_frozen_chain_gets_a_caution(monkeypatch):
    advanced = until_precise._advanced

    def one_frozen(target, chains, phase):
        chains, trace, eta = advanced(target, chains, phase)
        if phase.sweeps:
            trace.loss[0] = np.median(trace.loss[1:, : phase.sweeps])
        return chains, trace, eta

    monkeypatch.setattr(until_precise, "_advanced", one_frozen)
    monkeypatch.setattr(Effort, "plan", lambda *_: Plan(warm=64, round=48, limit=96, utmost=192))
    found = quick(X, y)
    assert "have not converged" in " ".join(found.cautions)
    assert found.message == found.posterior.message == "has chains that have not converged"


@pytest.mark.slow
@pytest.mark.parametrize("counted", [False, True])
def test_chains_mix_where_events_are_rare(counted):
    arviz, n = pytest.importorskip("arviz"), 200 if counted else 3000
    x, risk = planted(n=n, coef=0.8 * (np.arange(24).reshape(6, 4) == 6))
    risk = risk + np.random.default_rng(0).logistic(size=n)
    events = 1.0 * (risk >= np.sort(risk)[-40 if counted else -21])
    weights = np.where(events, 1, 25 if counted else 1)
    with quietly():
        found = pmr.posterior(
            x,
            events,
            "bernoulli",
            weights=weights,
            weight_kind="counts",
            basis="linear",
            sweeps=250,
        )
    assert arviz.ess(np.asarray(found.draws.center_eta)[..., 0]) > 100


def test_leave_one_out_works_in_arviz(tmp_path):
    arviz, found = pytest.importorskip("arviz"), quick(X, y)
    design = sm.OLS(y, sm.add_constant(X[:, [1, 4], :3].reshape(200, -1))).fit()
    exact = stats.norm.logpdf(design.get_influence().resid_press, 0, design.scale**0.5).sum()
    loo = arviz.loo(found.to_arviz())
    estimate = loo.elpd_loo if arviz.__version__.startswith("0.") else loo.elpd
    assert estimate == pytest.approx(exact, abs=3)
    pmr.save(found, tmp_path / "model.pmr")
    again = pmr.load(tmp_path / "model.pmr").to_arviz(X, y)
    close(again.log_likelihood["y"].values, found.to_arviz().log_likelihood["y"].values)
