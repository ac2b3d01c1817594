"""Folds and subsamples follow lots and time, and skill suits each kind of response."""

import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import somersd
from sklearn.metrics import log_loss, r2_score
from sklearn.model_selection import TimeSeriesSplit

import jaxpmr as pmr
from jaxpmr.penalized.predictions import mean_of
from jaxpmr.preprocessing.samples import check_samples
from jaxpmr.results.cautions import CautionWarning, warn_once
from jaxpmr.selection.cross_validation import CrossValidation
from jaxpmr.selection.folds import generator_of, make_folds
from jaxpmr.selection.metrics import concordant_pairs
from tests.bayes.test_cautions import drifting, in_lots
from tests.common import B, planted

pytestmark = pytest.mark.filterwarnings("error::jaxpmr.CautionWarning")

X, y = planted(n=200)
LOTS, TIME = np.arange(200) // 10, np.random.default_rng(0).permutation(200)


def least_squares(X, y, family, weights, calls=None, cautions=(), **options):
    """A selector that keeps everything, and needs no compiling."""
    if calls is not None:
        calls.append({"weights": weights, **options})
    warn_once(cautions)

    def design(X):
        return np.c_[np.ones(len(X)), X.reshape(len(X), -1)]

    coef = np.linalg.lstsq(design(X[weights > 0]), y[weights > 0])[0]

    def predict(X, **_):
        return design(X) @ coef

    supports = (np.ones(6, bool), np.ones(4, bool))
    return SimpleNamespace(
        family=family,
        predict=predict,
        linear_predictor=predict,
        supports=supports,
        cautions=cautions,
    )


def oracle(X, y, family, coef, **_):
    def eta(X, **_):
        return np.tensordot(X, coef, ((1, 2), (-2, -1)))

    return SimpleNamespace(
        family=family, linear_predictor=eta, predict=lambda X, **_: mean_of(family, eta(X))
    )


def folds_of(y=y, family="gaussian", folds=5, **options):
    return make_folds(check_samples(X, y, family, **options), folds, None, generator_of(0))


@given(st.integers(2, 10), st.integers(1, 15), st.booleans())
def test_folds_are_blocks_in_time_that_keep_ties_and_lots_whole(count, width, with_lots):
    day = TIME // width
    folds = folds_of(
        folds=count, **({"groups": day, "order": TIME} if with_lots else {"order": day})
    )
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(200))
    assert len(folds) == count
    for (_, early), (_, late) in itertools.pairwise(folds):
        assert day[early].max() < day[late].min()


def test_a_splitter_sees_time_order_and_a_short_episode_is_shared_out():
    for train, test in folds_of(folds=TimeSeriesSplit(3), order=TIME):
        assert TIME[train].max() < TIME[test].min()
    episode = TIME < 10
    assert [episode[test].sum() for _, test in folds_of(episode, "bernoulli", order=TIME)] == [
        2
    ] * 5


def test_events_are_shared_evenly():
    event = TIME < 15
    assert [event[test].sum() for _, test in folds_of(np.c_[np.exp(y), event], "cox")] == [3] * 5


@pytest.mark.parametrize(("make", "remedy"), [(drifting, "order"), (in_lots, "groups")])
def test_shuffled_folds_get_a_caution_and_the_remedy_is_honest(make, remedy):
    draws = np.random.default_rng(0)
    data = make(draws, 200, 6, 4), make(draws, 200)
    for call in (pmr.cross_validate, pmr.stability):
        with pytest.warns(CautionWarning, match=f"{remedy}=") as caught:
            result = call(*data, selector=least_squares)
        assert len(caught) == 1
        assert result.summary().splitlines()[1].startswith("  caution")
        assert "Neighbouring samples" in result._repr_html_()
    labels = {remedy: LOTS if remedy == "groups" else np.arange(200)}
    assert pmr.cross_validate(*data, selector=least_squares, **labels).scores["r2"] < 0
    with pytest.warns(CautionWarning, match="folds that were passed"):
        pmr.cross_validate(*data, selector=least_squares, folds=np.arange(200) % 5, **labels)


def test_subsamples_are_whole_lots_or_blocks_and_the_selector_is_told():
    calls = []
    options = {"selector": least_squares, "calls": calls, "n_subsamples": 6}
    pmr.stability(X, y, groups=LOTS, weights=np.ones(200), weight_kind="sampling", **options)
    for call in calls:
        assert np.ptp(call["weights"].reshape(20, 10), axis=1).max() == 0
        assert (call["weights"].sum(), call["weight_kind"]) == (160, "sampling")
        assert np.array_equal(call["groups"], LOTS)
    calls.clear()
    pmr.stability(X, y, order=TIME, **options)
    for call in calls:
        assert np.count_nonzero(np.diff(call["weights"][np.argsort(call["order"])])) <= 4
        assert call["weights"].sum() == 160
    with pytest.warns(UserWarning, match="fraction has no effect"):
        pmr.stability(X, y, complementary=True, fraction=0.7, **options)


def test_names_wild_cells_and_inner_cautions_are_dealt_with_once():
    clean = pmr.cross_validate(X, y, selector=least_squares)
    ids = [f"b{i}" for i in range(200)]
    named = {name: pd.DataFrame(sample) for name, sample in zip(ids, X, strict=True)}
    again = pmr.cross_validate(named, pd.Series(y, ids).iloc[TIME], selector=least_squares)
    assert again.scores == clean.scores
    wild = X.copy()
    wild[17, 1, 3] = -9999
    with pytest.warns(CautionWarning, match="sample 17.*In 5 of 5 runs: Beware") as caught:
        skill = pmr.cross_validate(wild, y, selector=least_squares, cautions=("Beware.",))
    assert len(caught) == 1
    assert skill.scores["r2"] == pytest.approx(clean.scores["r2"], abs=0.005)


@given(st.integers(0, 1000))
def test_concordance_is_somers_d_and_respects_censoring(seed):
    time, risk = np.random.default_rng(seed).integers(0, 6, (2, 30)).astype(float)
    agree, pairs = concordant_pairs(np.c_[time, np.ones(30)], risk, np.ones(30))
    assert agree / pairs == pytest.approx((1 - somersd(time, risk).statistic) / 2)
    censored = np.array([[1, 0, 0], [2, 1, 0], [2, 0, 0], [3, 1, 0], [4, 1, 1]])
    assert concordant_pairs(censored, np.array([9, 2, 1, 3, 0]), np.ones(5)).tolist() == [1, 2]


@pytest.mark.parametrize(("family", "sign"), [("cox", 1), ("weibull", -1), ("ordinal", -1)])
def test_skill_of_survival_and_grades_is_concordance(family, sign):
    draws = np.random.default_rng(0)
    time = draws.exponential(np.exp(-(X * B).sum((1, 2))))
    survival = np.c_[np.minimum(time, 5), time < 5]
    response = np.digitize(time, [0.3, 2]) if family == "ordinal" else survival
    skill = pmr.cross_validate(X, response, family, selector=oracle, coef=sign * B)
    assert skill.scores["concordance"] > 0.8
    assert skill.null_scores["concordance"] == 0.5
    assert skill.scores["loss"] < skill.null_scores["loss"]
    assert "concordance" in skill.summary()


def test_skill_of_several_responses_is_their_mean_r2():
    Y = np.c_[y, 100 * planted(n=200, seed=1)[1]]
    skill = pmr.cross_validate(X, Y, selector=oracle, coef=np.stack([B, B]))
    assert skill.scores["r2"] == pytest.approx(r2_score(Y, skill.predictions))


@pytest.mark.parametrize("family", ["bernoulli", "probit", "multinomial"])
def test_the_loss_is_that_of_the_averaged_probabilities(family):
    labels = np.digitize(y, [-1, 1] if family == "multinomial" else [0])
    coef = np.stack([-B, 0 * B, B]) if family == "multinomial" else B

    def hedging(X, y, family, **_):
        fit = oracle(X, y, family, coef)
        sure, even = fit.predict, 1 / (labels.max() + 1)
        fit.predict = lambda X, **_: 0.8 * sure(X) + 0.2 * even
        return fit

    skill = pmr.cross_validate(X, labels, family, selector=hedging)
    assert skill.scores["loss"] == pytest.approx(log_loss(labels, skill.predictions), rel=1e-4)


def test_one_standard_error_takes_the_larger_lambda_of_equally_simple_fits():
    mean = np.array([[1.0, 1.02, 1.05, 1.08, 2.0]])
    cv, sizes = CrossValidation(mean, 0 * mean + 0.1, mean, mean), np.array([9, 5, 5, 5, 0])
    assert cv.choose("min", sizes) == 0
    assert cv.choose("1se", sizes) == 3
    assert cv.choose("1se", sizes, [[1, 2, 8, 4, 16]]) == 2
