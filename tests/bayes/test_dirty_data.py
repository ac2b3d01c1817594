"""Samples that are not ideal: the right answer, or a caution that names the cause and the remedy."""

import numpy as np
import pytest
from scipy.signal import lfilter

import jaxpmr as pmr
from tests.common import quick, shared

N, TIME, LOTS = 200, np.arange(200), np.arange(200) // 10
SEEDS = range(3)


def noise(seed):
    draws = np.random.default_rng(seed)
    return draws.normal(size=(N, 6, 4)), draws.normal(size=N)


def drifting(array):
    return lfilter([0.19**0.5], [1, -0.9], array, axis=0)


def in_lots(array):
    return array[::10][LOTS] + 0.5 * array[::-1]


def signal(X):
    return 0.6 * (X[:, 1, 0] + X[:, 3, 0])


def rows(found):
    return np.flatnonzero(found.rows).tolist()


def is_empty(found):
    return not found.rows.any() and not found.cols.any()


def mentions(found, *words):
    return any(all(word in caution for word in words) for caution in found.cautions)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_drift_is_named_and_order_allows_for_it(seed):
    X, y = map(drifting, noise(seed))
    with pytest.warns(pmr.CautionWarning, match="order=") as caught:
        found = pmr.select(X, y, precision=0.1)
    assert len(caught) == 1
    assert "order=" in repr(found)
    assert "order=" in found._repr_html_()
    shuffled = np.random.default_rng(0).permutation(N)
    assert is_empty(quick(X[shuffled], y[shuffled], order=TIME[shuffled]))
    assert rows(quick(X, y + signal(X), order=TIME)) == [1, 3]


@pytest.mark.slow
def test_drift_in_counts():
    X, level = map(drifting, noise(0))
    counts = np.random.default_rng(1).poisson(np.exp(1 + level))
    assert is_empty(quick(X, counts, "poisson", order=TIME))


@pytest.mark.slow
def test_drift_on_the_hydraulic_rig():
    X, y = np.load(shared("hydraulic.npz"))["X"][::11][:N, :6, ::15], drifting(noise(0)[1])
    assert mentions(quick(X, y), "order=")
    assert is_empty(quick(X, y, order=TIME))


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_lots_get_their_own_effects(seed):
    X, y = map(in_lots, noise(seed))
    assert mentions(quick(X, y), "groups=")
    assert is_empty(quick(X, y, groups=LOTS))
    assert rows(quick(X, y + signal(X), groups=[f"lot {k}" for k in LOTS])) == [1, 3]


@pytest.mark.slow
def test_a_response_recorded_once_for_each_lot_keeps_its_signal():
    (X, y), lots = noise(0), TIME // 4
    readings = X[::4][lots] + 0.2 * X[::-1]
    found = quick(readings, (0.3 * y + signal(X))[::4][lots], groups=lots)
    assert rows(found) == [1, 3]
    assert "50 lots count as one sample each" in repr(found)
    assert is_empty(quick(readings, y[::4][lots], groups=lots))


def test_groups_of_the_wrong_length_are_refused():
    with pytest.raises(ValueError, match="groups"):
        quick(*noise(0), groups=LOTS[:-1])


@pytest.mark.slow
def test_data_sorted_by_y_lose_nothing():
    X, y = noise(0)
    labels = 1.0 * (y + 3 * signal(X) > 0)
    order = np.argsort(labels)
    found = quick(X[order], labels[order], "bernoulli")
    assert rows(found) == [1, 3]
    assert not found.cautions


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_skewed_counts_are_not_taken_for_signal(seed):
    X, draws = noise(seed)[0], np.random.default_rng(seed)
    spiked = draws.poisson(3, N)
    spiked[7] = 100
    found = quick(X, spiked, "poisson")
    assert is_empty(found)
    assert mentions(found, "Sample 7")
    assert is_empty(quick(X, draws.negative_binomial(0.1, 0.1 / 2.1, N), "poisson"))


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_class_weights_add_no_certainty(seed):
    X, labels = noise(seed)[0], 1.0 * (np.random.default_rng(seed).permutation(N) < 10)
    weights = np.where(labels, 10, 10 / 19)
    found = quick(X, labels, "bernoulli", weights=weights)
    assert is_empty(found)
    assert "worth 38" in repr(found)
    scaled = quick(X, labels, "bernoulli", weights=weights / 7)
    np.testing.assert_allclose(scaled.row_probs, found.row_probs, atol=0.1)


@pytest.mark.slow
def test_whole_weights_are_counts_unless_told_otherwise():
    X, y = noise(0)
    y = y + 0.15 * signal(X)
    counted, sampled = (
        quick(X, y, weights=np.full(N, 20), weight_kind=k) for k in (None, "sampling")
    )
    assert "stand for 4,000" in repr(counted)
    assert counted.rows.sum() > sampled.rows.sum()
    np.testing.assert_allclose(sampled.row_probs, quick(X, y).row_probs, atol=1e-9)


def test_one_wild_cell_does_not_hide_its_row():
    X, y = noise(0)
    y = y + signal(X)
    X[17, 1, 2] = -9999
    found = quick(X, y)
    assert rows(found) == [1, 3]
    assert mentions(found, "ample 17", "row 1", "column 2")


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["evidence", "bic"])
@pytest.mark.parametrize("size", [5, 10])
def test_one_sample_does_not_decide_in_silence(criterion, size):
    for seed in SEEDS:
        X, y = noise(seed)
        X[5, 2, 1], y[5] = size, 10
        found = quick(X, y, criterion=criterion)
        assert is_empty(found) or mentions(found, "ample 5")


@pytest.mark.slow
def test_huber_takes_its_threshold_from_the_data():
    X, y = noise(0)
    y = y + signal(X)
    assert rows(quick(X, 1e4 * y, "huber")) == [1, 3]
    assert rows(quick(X, y + 1000 * (TIME == 3), "huber")) == [1, 3]


def test_a_wild_response_that_hides_a_signal_is_named():
    X, y = noise(0)
    assert mentions(quick(X, y + signal(X) + 1000 * (TIME == 3)), "Sample 3", "student_t")


@pytest.mark.slow
def test_the_pure_posterior_gives_the_same_cautions():
    X, y = map(drifting, noise(0))
    with pytest.warns(pmr.CautionWarning, match="order="):
        pmr.posterior(X, y, sweeps=100)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpmr.CautionWarning", "ignore::jaxpmr.ConvergenceWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_the_pure_posterior_allows_for_lots_and_drift_together(seed):
    """Noise that passes for a sure signal no longer does. It may still be given better than even odds."""
    X, y = (drifting(array) + in_lots(array[::-1]) for array in noise(seed))
    naive = pmr.posterior(X, y, basis="linear", sweeps=300)
    allowed = pmr.posterior(X, y, basis="linear", sweeps=300, order=TIME, groups=LOTS)
    assert allowed.signal_probability < 0.95 < naive.signal_probability


@pytest.mark.slow
def test_a_categorical_covariate_is_encoded():
    import pandas as pd

    (X, y), level = noise(0), pd.Categorical(1 + TIME % 3)
    X[:, 4] += 2 * (level == 2)[:, None]
    frame = pd.DataFrame({"level": level})
    found = quick(X, y + 2 * (level == 2), covariates=frame)
    assert is_empty(found)
    assert np.ptp(found.predict(X, covariates=frame)) == pytest.approx(2, abs=0.6)


@pytest.mark.parametrize(
    "options",
    [
        {"folds": 3},
        {"rule": "1se"},
        {"weight_kind": "counts"},
        {"n_lams": 5, "lams": np.geomspace(1, 100, 20)},
        {"expected": 2, "criterion": "bic"},
        {"precision": 0.1, "criterion": "bic"},
        {"key": 1, "criterion": "bic"},
        {"groups": LOTS, "criterion": "bic"},
        {"order": TIME, "criterion": "aic"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_an_option_that_cannot_take_effect_warns(options):
    with pytest.warns(UserWarning, match=f"{next(iter(options))} has no effect"):
        quick(*noise(0), **options)
