"""Reduced rank on samples that are not ideal: drift, lots, wild cells, weights and names."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import jaxpmr as pmr
from jaxpmr.results.cautions import CautionWarning
from tests.common import close

N = 200
LOT, TIME = np.arange(N) // 10, np.arange(N)
W = np.zeros((10, 4))
W[:3] = 0.5 * np.outer([1, -1, 1], [1, 1, -1, 1])
NAMES = list("abcdefghij")


def plain(draws, k):
    return draws.normal(size=(N, k))


def drifting(draws, k):
    return lfilter([0.19**0.5], [1, -0.9], draws.normal(size=(N + 100, k)), axis=0)[100:]


def in_lots(draws, k):
    return (draws.normal(size=(20, k))[LOT] + plain(draws, k)) / 2**0.5


KINDS = {
    "order": (drifting, TIME, toeplitz(0.9**TIME)),
    "groups": (in_lots, LOT, ((LOT[:, None] == LOT) + np.eye(N)) / 2),
}


def noise(kind=plain, seed=0):
    draws = np.random.default_rng(seed)
    return kind(draws, 10), kind(draws, 4)


def select(X, Y, criterion="bic", **options):
    return pmr.reduced_rank_select(X, Y, criterion=criterion, ranks=2, **options)


@pytest.mark.parametrize("criterion", ["cv", "aic", "bic"])
@pytest.mark.parametrize("option", KINDS)
def test_drift_and_lots_alone_select_nothing(option, criterion):
    kind, labels, _ = KINDS[option]
    fits = [select(*noise(kind, seed), criterion, **{option: labels}) for seed in range(10)]
    assert sum(fit.rows.any() for fit in fits) <= 1


def test_cycles_alone_select_nothing():
    def cycling(draws, k):
        return lfilter([1], [1, -1.5, 0.9], draws.normal(size=(N + 100, k)), axis=0)[100:]

    fits = [select(*noise(cycling, seed), order=TIME) for seed in range(10)]
    assert sum(fit.rows.any() for fit in fits) <= 1
    assert "Allowed for cycles" in fits[0].summary()


@pytest.mark.parametrize("option", KINDS)
def test_a_signal_is_fitted_as_by_least_squares_with_the_true_covariance(option):
    kind, labels, covariance = KINDS[option]
    X, E = noise(kind)
    X, Y = X + 50, 7 + X @ W + E
    mixed = np.random.default_rng(1).permutation(N)
    options = {"penalty": "adaptive_group_lasso", option: labels[mixed]}
    fit = select(X[mixed], Y[mixed], **options)
    assert np.flatnonzero(fit.rows).tolist() == [0, 1, 2]
    assert "Allowed for" in fit.summary()
    root, design = np.linalg.inv(np.linalg.cholesky(covariance)), np.c_[np.ones(N), X[:, :3]]
    best = np.linalg.lstsq(root @ design, root @ Y)[0]
    assert np.linalg.norm(fit.coef - W) < 1.5 * np.linalg.norm(best[1:] - W[:3])
    close(fit.predict(X), design @ best, 0.05)
    close(fit.predict(X), fit.intercept + X @ fit.coef)


@pytest.mark.parametrize("option", KINDS)
def test_without_the_option_a_caution_names_it(option):
    with pytest.warns(CautionWarning, match=f"{option}="):
        fit = select(*noise(KINDS[option][0]))
    assert f"{option}=" in fit.summary()


def test_clean_data_pay_little_and_get_no_caution():
    X, E = noise()
    alone, told = select(X, X @ W + E), select(X, X @ W + E, groups=LOT, order=TIME)
    assert alone.cautions == told.cautions == ()
    assert told.rows[:3].all()
    assert np.linalg.norm(told.coef - W) < 1.1 * np.linalg.norm(alone.coef - W)


def test_a_wild_cell_and_a_deciding_sample_are_named():
    X, E = noise()
    Y, spiked = X @ W + E, X.copy()
    spiked[17, 1] = -9999
    with pytest.warns(CautionWarning, match="sample 17"):
        assert select(spiked, Y).rows[:3].all()
    X[5, 8], E[5] = 10, 10
    with pytest.warns(CautionWarning, match="Sample 5 alone decides.*row 8"):
        select(X, E)


def test_lots_with_one_y_each_count_as_one_sample_as_in_select():
    X, E = noise()
    X, Y = X[:20], X[:20] @ W + 0.2 * E[:20]
    fit = select(X[LOT], Y[LOT], groups=LOT)
    assert "the 20 lots count as one sample each" in " ".join(fit.notes)
    assert fit.rows[:3].all()
    close(fit.coef, select(X, Y).coef, 1e-4)


def test_sampling_weights_add_no_certainty_and_counts_do():
    X, E = noise()
    weights = np.random.default_rng(0).uniform(0.5, 2, N)
    assert not select(X, E, weights=1000 * weights).rows.any()
    assert not select(X, E, weights=np.full(N, 50), weight_kind="sampling").rows.any()
    assert "stand for 10,000" in select(X, E, weights=np.full(N, 50)).summary()
    close(*(select(X, X @ W + E, weights=scale * weights).coef for scale in (1e-3, 1e3)), 1e-4)


@pytest.mark.parametrize("call", [select, lambda X, Y: pmr.reduced_rank(X, Y, rank=2, lam=40.0)])
def test_names_align_in_fitting_and_predicting(call, tmp_path):
    X, E = noise()
    index = [f"s{i}" for i in range(N)]
    frame, responses = pd.DataFrame(X, index, NAMES), pd.DataFrame(X @ W + E, index)
    pmr.save(call(frame, responses[::-1]), tmp_path / "model.pmr")
    fit = pmr.load(tmp_path / "model.pmr")
    close(fit.predict(frame[NAMES[::-1]]), call(X, X @ W + E).predict(X))
    assert "a, b, c" in fit.summary()
    with pytest.raises(ValueError, match="lacks the row 'c'"):
        fit.predict(frame.drop(columns="c"))
    with pytest.warns(CautionWarning, match="far outside"):
        fit.predict(100 * X)


@pytest.mark.parametrize(
    "options",
    [
        {"folds": 3},
        {"rule": "1se"},
        {"key": 3},
        {"max_rank": 2},
        {"weight_kind": "counts"},
        {"n_lams": 5, "lams": np.geomspace(1, 99, 20)},
        {"min_ratio": 0.1, "lams": np.geomspace(1, 99, 20)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_an_option_without_effect_warns(options):
    with pytest.warns(UserWarning, match=f"{next(iter(options))} has no effect"):
        select(*noise(), **options)


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="groups"):
        select(*noise(), groups=LOT[1:])
    with pytest.raises(ValueError, match=r"is for pmr\.fit"):
        select(*noise(), solver=pmr.solvers.BCD())
    with pytest.raises(ValueError, match=r"is for pmr\.reduced_rank"):
        pmr.fit(noise()[0], TIME, solver=pmr.solvers.Alternating())
