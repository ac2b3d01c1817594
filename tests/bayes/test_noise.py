"""Noise that the family does not expect makes no finding, and hides none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpmr as pmr
from paper_figures import gaps, noise, robustness
from tests.common import close, quick

TRUTH = np.zeros((6, 4))
TRUTH[[1, 3], 0] = 0.45
SAID = {
    "sine": "periods of",
    "weekends with order": "periods of",
    "loud samples": "from the average",
    "flag": "follows row 4, column 3",
    "copies": "150 of the 200 samples are copies",
    "near copies": "150 of the 200 samples are copies",
    "shared noise": "noise is correlated",
    "beta": "further from the prediction",
    "weibull": "the weibull family",
}


def case(kind, seed, coef=0 * TRUTH):
    draws = np.random.default_rng(seed)
    return noise.case_of(kind, draws, noise.predictors(draws, "simulated"), coef)


def select(found):
    return quick(found.X, found.y, **found.options)


def words(found):
    return " ".join(remark.text for remark in found.remarks)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SAID)
def test_it_is_told_from_a_signal(kind):
    for seed in range(2):
        found = select(case(kind, seed))
        assert not found.rows.any()
        assert SAID[kind] in words(found)
    assert np.flatnonzero(select(case(kind, 0, TRUTH)).row_probs > 0.9).tolist() == [1, 3]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lot slopes", "lot level"])
def test_noise_that_groups_share_is_told_from_a_signal(kind):
    found = [select(case(kind, seed)) for seed in range(2)]
    assert not any(each.rows.any() for each in found)
    said = " ".join(map(words, found))
    assert ("row 4, column 3 differs from lot to lot" in said) == (kind == "lot slopes")
    assert np.flatnonzero(select(case(kind, 0, TRUTH)).row_probs > 0.9).tolist() == [1, 3]


@pytest.mark.slow
def test_a_few_long_lives_do_not_flatten_the_learnt_shape():
    shapes = [
        select(case("weibull", seed, TRUTH / 2)).posterior.family.params["shape"]
        for seed in range(6)
    ]
    assert np.mean(shapes) == pytest.approx(3, abs=0.25)


def test_plain_noise_is_left_as_it_is():
    assert not any(select(case("clean", seed, TRUTH)).remarks for seed in range(4))


@pytest.mark.parametrize(("shift", "period"), [(noise.TIME % 7 >= 5, 7), (noise.TIME % 2, 2)])
def test_a_cycle_without_order_is_named_with_its_period(shift, period):
    X, y, *_ = case("clean", 0)
    X[:, 4] += 2 * shift[:, None]
    (caution,) = quick(X, y + 2 * shift).cautions
    assert float(caution.split()[4]) == pytest.approx(period, abs=0.05)


def test_real_repeats_keep_their_weight():
    X, y, *_ = case("clean", 0)
    X = X[np.random.default_rng(0).permutation(200) % 50]
    assert not quick(X, y + 3 * X[:, 1, 0]).cautions


@pytest.mark.slow
@pytest.mark.parametrize("within", [0, 0.01, 0.1, 0.5])
def test_a_lots_level_is_found_however_little_y_varies_within_it(within):
    (X, y, *_), lots = case("clean", 0), noise.TIME // 5
    y = (X[:, 1, 0] + 0.5 * y)[lots] + within * y[::-1]
    found = quick(X[lots] + 0.3 * X[::-1], y, groups=lots)
    assert np.flatnonzero(found.rows).tolist() == [1]
    assert found.coef[1, 0] == pytest.approx(1 / 1.09, abs=0.25)


@pytest.mark.slow
def test_a_slope_that_differs_between_lots_is_named():
    (X, y, *_), lots = case("clean", 0), noise.TIME // 25
    found = quick(X, y + np.array([2, -1, 1.5, 0, 1, -1, 2, -0.5])[lots] * X[:, 4, 3], groups=lots)
    assert found.row_probs[4] < 0.5
    assert "row 4, column 3 differs from lot to lot" in words(found)


@pytest.mark.slow
def test_a_family_of_ones_own_is_checked_under_a_trace(x64):
    family = pmr.Family(lambda eta, y: jnp.log(jnp.cosh((y - eta) / 3)), lambda eta: eta)
    X, y, *_ = case("loud samples", 0, TRUTH)

    def run(X, y):
        return pmr.posterior(X, y, family, basis="linear", sweeps=200)

    with pytest.warns(pmr.CautionWarning, match="noise is unequal"):
        found = run(X, y)
    assert np.flatnonzero(found.rows).tolist() == [1, 3]
    close(jax.jit(run)(X, y).row_probs, found.row_probs, 0.1)


@pytest.mark.slow
def test_missing_cells_do_not_bring_in_their_neighbours():
    runs = [gaps.once(seed, "simulated", 0.3, 0.3) for seed in range(5)]
    assert np.mean([run["false_at_fdr"] for run in runs]) <= 0.1
    assert sum(run["covered"] for run in runs) >= 3


def test_a_response_that_is_mostly_zero_keeps_its_mean():
    X, y, *_ = case("clean", 0)
    y = np.where(noise.TIME % 41 == 0, 5 + y, 0)[np.random.default_rng(0).permutation(200)]
    assert quick(X, y).predict(X).mean() == pytest.approx(y.mean(), rel=0.2)


@pytest.mark.slow
def test_a_week_is_allowed_for_under_order():
    (X, y, *_), angles = case("clean", 0), 2 * np.pi * noise.TIME / 7
    X += 2**0.5 * np.sin(angles[:, None] + np.arange(6))[..., None]
    assert not quick(X, y + 2**0.5 * np.cos(angles), order=noise.TIME).rows.any()


@pytest.mark.slow
def test_a_drift_does_not_pass_for_unequal_noise():
    for seed in (3, 5, 8):
        assert not robustness.with_signal(seed, "drift", told=True)["any_caution"]


def test_one_sample_that_is_left_its_weight_does_not_decide_in_silence():
    X, y, *_ = case("clean", 0)
    y = (y - 0.5).clip(0)
    X[7, 4, 3], y[7] = 5, 60
    found = quick(X, y)
    assert not found.rows.any() or "Sample 7 alone decides" in words(found)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "multi_gaussian"])
def test_intervals_for_a_new_y_hold_on_average_under_unequal_noise(family):
    X, y, *_ = case("clean", 0)
    y = np.c_[y, y[::-1]] * np.exp(0.7 * X[:, 4, 3:])
    y = y[:, 0] if family == "gaussian" else y
    found = quick(X, y, family)
    low, high = found.predict_interval(X)
    assert "noise is unequal" in words(found)
    assert ((low < y) & (y < high)).mean() == pytest.approx(0.9, abs=0.05)
