"""The checks for drift, lots and wild cells, and what weights stand for."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from sklearn.datasets import load_digits

import jaxpmr as pmr
from jaxpmr.bayes import model_checks
from jaxpmr.bayes.serial_dependence import alike_neighbours
from jaxpmr.preprocessing.cellwise_outliers import winsorise_cellwise_outliers
from jaxpmr.preprocessing.samples import check_samples
from jaxpmr.preprocessing.weights import as_counts, merged, with_class_weights
from jaxpmr.results.remarks import texts_of
from tests.common import planted, quick, shared

X, y = planted(n=200)
RARE = (np.arange(200) % 20 == 0).astype(float)


def drifting(draws, *shape):
    return lfilter([1], [1, -0.9], draws.normal(size=shape), axis=0)


def in_lots(draws, *shape):
    return draws.normal(size=shape) + draws.normal(size=(shape[0] // 10, *shape[1:])).repeat(10, 0)


def about(residuals, X, y):
    return alike_neighbours(residuals, check_samples(X, y, "gaussian"))


def after_least_squares(X, y):
    design = np.c_[np.ones(len(X)), X.reshape(len(X), -1)]
    return about(y - design @ np.linalg.lstsq(design, y)[0], X, y)


def tamed(X, **options):
    samples = winsorise_cellwise_outliers(
        check_samples(X, np.arange(len(X)), "gaussian", **options)
    )
    return samples, texts_of(samples.remarks)


@pytest.mark.parametrize("make", [drifting, in_lots])
def test_drift_and_lots_show_through_a_spurious_fit(make):
    draws = np.random.default_rng(0)
    found = [after_least_squares(make(draws, 200, 6, 4), make(draws, 200)) for _ in range(40)]
    # The hardest case: 24 free cells can absorb all 20 lots, and about 1 run in 11 is missed.
    assert np.mean(list(map(len, found))) >= 0.8
    assert "order=" in max(found)[0]
    assert "groups=" in max(found)[0]


def at_draws(draws, X, y):
    """Under a flat prior, the draws' residuals are known in closed form."""
    basis = np.linalg.qr(np.c_[np.ones(len(X)), X.reshape(len(X), -1)])[0]
    left = y - basis @ (basis.T @ y)
    spread = (left @ left / (len(y) - basis.shape[1])) ** 0.5
    drawn = left[:, None] + spread * basis @ draws.normal(size=(basis.shape[1], 4))
    return alike_neighbours(left, check_samples(X, y, "gaussian"), drawn)


def test_residuals_at_draws_show_the_lots_that_a_fit_absorbs():
    draws = np.random.default_rng(0)
    found = [at_draws(draws, in_lots(draws, 200, 6, 4), in_lots(draws, 200)) for _ in range(200)]
    assert np.mean(list(map(len, found))) >= 0.8  # at the mean alone, the same bar finds 0.74


def test_a_signal_that_drifts_seldom_passes_for_drift_at_the_draws():
    draws, alarms = np.random.default_rng(0), []
    for _ in range(300):
        slow = drifting(draws, 200, 2, 1)
        alarms.append(at_draws(draws, slow, slow[:, 1, 0] / slow.std() + draws.normal(size=200)))
    assert np.mean(["Neighbouring" in "".join(alarm) for alarm in alarms]) < 0.03


def test_a_posterior_is_checked_at_its_draws(monkeypatch):
    seen = []
    monkeypatch.setattr(model_checks, "alike_neighbours", lambda *given: seen.append(given) or ())
    quick(X, y)
    ((mean, _, drawn),) = seen
    assert drawn.shape == (200, 4) and 0 < (drawn - mean).std() < 0.4 * mean.std()


@pytest.mark.slow
def test_loud_samples_hide_no_drift_in_the_quiet_ones():
    draws, named = np.random.default_rng(0), []
    for _ in range(8):
        slow = drifting(draws, 200, 6, 4)
        slow[:, 0, 0] = is_loud = draws.random(200) < 0.25
        for quiet in (0.44 * drifting(draws, 200), draws.normal(size=200)):
            found = quick(slow, quiet + 10 * is_loud * draws.normal(size=200))
            named.append("Neighbouring" in "".join(found.cautions))
    assert np.mean(named[::2]) > 0.5 and not any(named[1::2])


def test_independent_noise_seldom_gets_a_caution_even_if_x_drifts():
    draws, alarms = np.random.default_rng(0), []
    for _ in range(60):
        slow = drifting(draws, 200, 6, 4)
        for noise in (draws.normal(size=200), draws.lognormal(size=200), draws.permutation(RARE)):
            alarms.append(about(noise, X, noise))
            alarms.append(after_least_squares(slow, slow[:, 1, 1] + noise))
    assert np.mean(list(map(len, alarms))) < 0.025


def test_data_sorted_by_y_get_no_caution():
    noisy = y + 2 * np.random.default_rng(0).normal(size=200)
    order = np.argsort(noisy)
    grade = np.digitize(noisy[order], [-1, 1])
    for response in (noisy[order], -noisy[order], grade, np.array([1, 2, 0])[grade], grade == 1):
        assert not after_least_squares(X[order], response * 1.0)
    dryer = pmr.datasets.load_dryer()
    assert not about(dryer.y - dryer.y.mean(), dryer.X, dryer.y)


@given(st.integers(0, 199), st.integers(0, 5), st.sampled_from([-9999, 40.0, -1e6]))
def test_a_wild_cell_is_named_and_tamed_in_any_units(sample, row, value):
    units = 10.0 ** np.arange(6)[:, None] * 10.0 ** -np.arange(4)
    wild = X.copy()
    wild[sample, row, 3] = value
    samples, (caution,) = tamed(wild * units, row_names=list("uvwxyz"))
    assert f"sample {sample}, row {row} ({'uvwxyz'[row]}), column 3" in caution
    assert np.argwhere(wild * units != samples.X).tolist() == [[sample, row, 3]]
    assert abs(samples.X / units)[sample, row, 3] < 0.5


def test_a_code_is_wild_however_often_and_an_unused_sample_never():
    coded = X.copy()
    coded[::12, 2] = -9999
    assert "68 wild" in tamed(coded)[1][0]
    assert not tamed(coded, weights=np.arange(200) % 12 > 0)[1]


def test_rare_spikes_that_go_with_the_response_are_signal():
    faults, spiky = np.arange(200) % 50 == 0, X.copy()
    spiky[faults, 2, 1] += 80
    assert not winsorise_cellwise_outliers(check_samples(spiky, faults, "bernoulli")).remarks
    assert "4 wild" in tamed(spiky)[1][0]


def test_a_trace_tames_the_same_cells():
    wild, used = X.copy(), np.arange(200) % 7 > 0
    wild[::12, 2], wild[5, 0, 1], wild[7, 3, 3] = -9999, 60, 1e5
    traced = jax.jit(lambda X, used: tamed(X, weights=used)[0].X)
    np.testing.assert_allclose(traced(wild, used), tamed(wild, weights=used)[0].X)
    assert np.array_equal(traced(X, used), X.astype(np.float32))


def test_skewed_sparse_and_two_regime_data_are_left_alone():
    draws, shape = np.random.default_rng(0), (200, 6, 4)
    kinds = [
        lambda: draws.lognormal(size=shape),
        lambda: draws.standard_t(3, shape),
        lambda: draws.random(shape) < 0.02,
        lambda: draws.exponential(size=shape) * (draws.random(shape) < 0.05),
        lambda: draws.normal(size=shape) + 100 * (draws.random((200, 1, 1)) < 0.08),
    ]
    assert np.mean([len(tamed(make())[1]) for make in kinds for _ in range(40)]) <= 0.01
    assert not tamed(load_digits().images)[1]
    assert not tamed(pmr.datasets.load_dryer().X)[1]


@pytest.mark.parametrize("name", ["hydraulic.npz", "robot_lp1.npz"])
def test_real_sensors_are_left_alone(name):
    assert not tamed(np.load(shared(name))["X"])[1]


def counted(weights, kind=None, y=RARE):
    samples = as_counts(check_samples(X, y, "bernoulli", weights), kind)
    return samples.weights, "".join(texts_of(samples.remarks, "weights"))


@given(st.floats(1e-6, 1e6))
def test_sampling_weights_sum_to_kish_size_at_any_scale(scale):
    weights = np.random.default_rng(0).exponential(size=200)
    scaled, line = counted(scale * weights)
    size = 200 / (1 + weights.var() / weights.mean() ** 2)
    np.testing.assert_allclose(scaled, weights * size / weights.sum())
    assert f"worth {size:.0f}" in line


def test_whole_numbers_are_counts_unless_the_class_decides_them():
    counts, balanced = np.arange(200) % 3, 1 + 18 * RARE
    assert np.array_equal(counted(counts)[0], counts)
    assert "133 samples stand for 199" in counted(counts)[1]
    assert counted(counts, "sampling")[0].sum() < 133
    assert counted(balanced)[0].sum() == pytest.approx(38)
    assert counted(balanced, "counts")[0].sum() == 380
    traced = jax.jit(lambda weights, y: counted(weights, y=y)[0])
    np.testing.assert_allclose(traced(balanced, RARE), counted(balanced)[0], rtol=1e-6)
    with pytest.warns(UserWarning, match="weight_kind has no effect"):
        counted(None, "sampling")


@given(st.permutations(range(199)))
def test_shuffled_copies_merge_into_the_weighted_samples(order):
    counts = np.arange(200) % 3
    rows = np.arange(200).repeat(counts)[order]
    weighted = merged(check_samples(X, RARE, "bernoulli", counts, covariates=y))
    copies = merged(check_samples(X[rows], RARE[rows], "bernoulli", covariates=y[rows]))
    for name in ("X", "y", "weights", "covariates"):
        assert np.array_equal(getattr(weighted, name), getattr(copies, name))
    assert np.array_equal(copies.X[copies.source[1]], X[rows])


def test_class_weights_on_counts_are_those_on_copies():
    counts, factors = np.arange(200) % 3, 1 + 18 * RARE
    copies = with_class_weights(np.ones(199), factors.repeat(counts))
    totals = np.bincount(np.arange(200).repeat(counts), copies, 200)
    np.testing.assert_allclose(with_class_weights(counts, factors), totals)
