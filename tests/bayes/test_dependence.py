"""What is detected without sampling: cycles, copies, times, and the values of missing cells."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from jaxpmr.bayes.find_dependence import ties_of, with_cycles
from jaxpmr.bayes.seasonality import find_cycles
from jaxpmr.bayes.serial_dependence import alike_neighbours
from jaxpmr.preprocessing.imputation import Imputer
from jaxpmr.preprocessing.samples import check_samples
from jaxpmr.preprocessing.times import time_ranks
from tests.common import close, planted

X, y = planted(n=200)
TIME, ALL = np.arange(200.0), np.ones(200, bool)
ROWS = 0.5 ** abs(np.arange(6) - np.arange(6)[:, None])
COLUMNS = 0.9 ** abs(np.arange(4) - np.arange(4)[:, None])


def cycles_of(series):
    return find_cycles(series[:, None], np.ones(1), [TIME], ALL)


def correlated(n, seed=0, share=0.3):
    draws = np.random.default_rng(seed)
    whole = np.linalg.cholesky(ROWS) @ draws.normal(size=(n, 6, 4)) @ np.linalg.cholesky(COLUMNS).T
    return whole, np.where(draws.random(whole.shape) < share, np.nan, whole)


@given(st.floats(2.1, 55), st.floats(0, 6.3), st.integers(0, 99))
def test_a_sine_is_found_and_its_columns_hold_it(period, phase, seed):
    wave = 2**0.5 * np.sin(2 * np.pi * TIME / period + phase)
    found = cycles_of(wave + np.random.default_rng(seed).normal(size=200))
    assert 200 / found.periods[0] == pytest.approx(200 / period, abs=0.25)
    design = np.c_[found.columns.T, ALL]
    assert np.var(wave - design @ np.linalg.lstsq(design, wave)[0]) < 0.1


@pytest.mark.parametrize("memory", [0, 0.9])
def test_noise_seldom_has_a_cycle(memory):
    series = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(300, 200)))
    assert np.mean([len(cycles_of(one).periods) > 0 for one in series]) <= 0.02


@pytest.mark.float64
def test_cycles_are_the_same_under_a_trace():
    series = 2 * (TIME % 7 >= 5) + y / y.std()
    host, traced = cycles_of(series), jax.jit(cycles_of)(series)
    close(traced.columns[: len(host.columns)], host.columns)
    assert not traced.columns[len(host.columns) :].any()


def test_a_week_is_found_in_uneven_dates():
    days = np.random.default_rng(0).uniform(0, 90, 200)
    dates = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(days, "D")
    samples = check_samples(X, y + 3 * np.sin(2 * np.pi * days / 7), "gaussian", order=dates)
    assert float(with_cycles(samples).remarks[0].text.split()[-2]) == pytest.approx(7, abs=0.1)


@pytest.mark.parametrize("jitter", [0, 0.1])
def test_copies_share_a_number(jitter):
    source = np.random.default_rng(0).permutation(200) % 50
    samples = check_samples(X[source] + jitter * X[::-1], y, "gaussian")
    found = ties_of(samples, np.zeros((6, 4, 208))).copies[0, :200]
    assert (source[found] == source).all()
    assert len(set(found)) <= 52
    assert len(set(ties_of(check_samples(X, y, "gaussian"), X.transpose(1, 2, 0)).copies[0])) == 200


@pytest.mark.parametrize(
    "texts",
    [
        ["Dec 30 2023", "Jan 5 2024", "Feb 5 2024"],
        ["January 15, 2024", "February 5, 2024", "April 1, 2024"],
        ["12:30 AM", "9:15 am", "1:00PM"],
        ["2024-01-05 11:00 AM", "2024-01-05 01:00 PM", "2024-01-06 09:00 AM"],
        ["2024-01-05T09:00+02:00", "2024-01-05T08:00+00:00", "2024-01-05T07:00-05:00"],
        ["L1.8", "L1.9", "L2.1"],
        ["B1-1999", "B1-2000", "B2-2000"],
        ["1.25mm", "1.5mm", "10mm"],
    ],
)
def test_text_is_read_as_times(texts):
    assert time_ranks("order", texts[::-1], 3).tolist() == [2, 1, 0]


@pytest.mark.parametrize(
    "texts",
    [["L1.9", "L1.10"], ["Monday", "Friday"], ["Q4 2023", "Q1 2024"], ["Jan run", "Feb run"]],
)
def test_text_whose_order_is_in_doubt_is_refused(texts):
    with pytest.raises(ValueError, match="order holds"):
        time_ranks("order", texts, 2)


def test_missing_cells_get_their_conditional_mean():
    whole, holed = correlated(400)
    covariance, exact = np.kron(ROWS, COLUMNS), holed.reshape(400, -1).copy()
    for line in exact:
        gap = np.isnan(line)
        line[gap] = covariance[gap][:, ~gap] @ np.linalg.solve(
            covariance[~gap][:, ~gap], line[~gap]
        )
    units = np.geomspace(1e-3, 1e3, 24).reshape(6, 4)
    filled = Imputer.of(5 + holed * units, np.ones(400)).filled(5 + holed * units)
    errors = [((one - whole) ** 2).sum() for one in ((filled - 5) / units, exact.reshape(-1, 6, 4))]
    assert errors[0] < 1.08 * errors[1]


def test_neither_a_wild_cell_nor_the_scale_of_the_weights_spoils_imputing():
    holed = correlated(200)[1]
    usual, wild = Imputer.of(holed, np.ones(200)).filled(holed), holed.copy()
    wild[0, 1, 2] = -9999
    close(Imputer.of(wild, np.ones(200)).filled(holed), usual, 0.03)
    close(Imputer.of(holed, np.full(200, 1 / 200)).filled(holed), usual)


def test_a_period_is_named_across_dropped_samples():
    response = y / y.std() + 2 * (TIME % 7 >= 5)
    kept = np.random.default_rng(0).random(200) > 0.15
    samples = check_samples(X, response, "gaussian", kept)
    assert "every 7" in alike_neighbours(response - response.mean(), samples)[0]


def test_a_cycle_that_a_covariate_holds_is_left_to_it():
    weekend, errors = 1.0 * (TIME % 7 >= 5), y / y.std()
    samples = check_samples(X, errors + 3 * weekend, "gaussian", covariates=weekend, order=TIME)
    assert with_cycles(samples).cycles is None and not alike_neighbours(errors, samples)


def test_imputing_is_the_same_under_a_trace_and_for_one_sample(x64):
    holed = correlated(100)[1]
    imputer = Imputer.of(holed, np.ones(100))
    close(
        jax.jit(lambda X: Imputer.of(X, np.ones(100)).filled(X))(holed), imputer.filled(holed), 1e-3
    )
    close(imputer.filled(holed[:1]), imputer.filled(holed)[:1])


def test_a_fold_learns_to_impute_from_its_own_samples():
    holed = correlated(200)[1]
    other = np.concatenate([holed[:100], 9 - holed[100:] ** 2])
    parts = [
        check_samples(one, y, "gaussian", missing="impute").restricted_to(np.arange(100), "a fold")
        for one in (holed, other)
    ]
    close(parts[0].X[:100], parts[1].X[:100])
