"""A finding quotes only moves that the data hold, and its picture shows it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import jaxpmr as pmr
from jaxpmr.tables import combine, read
from tests.common import shared
from tests.explained import stated
from tests.plants import EXPORTS


def assert_can_happen(found, X, y):
    """Each step lies within the range of its quantity, given all that the step leaves as it is."""
    flat = X.reshape(len(X), -1)
    for finding in found.findings:
        move = np.zeros(X.shape[1:])
        move[np.ix_(*finding.indices)] = finding.steps[0] * finding.direction
        move = move.ravel()
        steps = flat @ move / (move @ move)
        others = np.c_[np.ones(len(X)), flat - np.outer(steps, move)]
        left = steps - others @ np.linalg.lstsq(others, steps, rcond=1e-11)[0]
        assert np.ptp(left) >= 1, finding
        assert abs(finding.changes[0].effect) <= np.ptp(y), finding


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10_000),
    between_stages=st.floats(-2.5, 0),
    between_rows=st.floats(-1.5, 0),
    shape=st.tuples(st.integers(1, 4), st.integers(2, 4)),
)
def test_steps_and_effects_on_collinear_designs(seed, between_stages, between_rows, shape):
    draws = np.random.default_rng(seed)
    levels = draws.normal(size=(80, 1, 1)) + 10**between_rows * draws.normal(size=(80, shape[0], 1))
    X = (levels + 10**between_stages * draws.normal(size=(80, *shape))) * draws.lognormal(
        0, 1, (shape[0], 1)
    )
    coef = draws.normal(size=shape) * (draws.random(shape[1]) < 0.7)
    coef[0, [0, -1]] += np.array([-1, 1]) / 10**between_stages
    y = np.tensordot(X, coef) + 0.1 * draws.normal(size=80)
    found = pmr.explain(stated(coef), X, y)
    assert found.findings
    assert_can_happen(found, X, y)
    for finding in found.findings:
        move = finding.steps[0] * finding.direction
        effect = (coef[np.ix_(*finding.indices)] * move).sum()
        assert finding.changes[0].effect == pytest.approx(effect, rel=1e-6, abs=1e-9)
    for extreme in found.extremes:
        assert sum(abs(reason.contribution) for reason in extreme.reasons) <= 1.5 * np.ptp(y)


@pytest.mark.slow
def test_a_level_and_a_change():
    table = read(EXPORTS / "shapes/change_matters.csv", "result")
    found = pmr.explain(pmr.select(table, table.y, precision=0.1), table)
    level, change = found.findings
    assert "throughout goes with a fall" in level.sentence
    assert "from stage 1 to stage 3, at the same level, goes with a rise" in change.sentence
    assert_can_happen(found, table.X, table.y)
    first, _, last = table.X[:, 0].T
    slopes = np.linalg.lstsq(np.c_[first + last, last - first, 0 * first + 1], table.y)[0]
    assert level.changes[0].effect == pytest.approx(2 * slopes[0] * level.steps[0], rel=0.05)
    assert change.changes[0].effect == pytest.approx(slopes[1] * change.steps[0], rel=0.05)


@pytest.mark.slow
def test_battery_formation():
    data = np.load(shared("formation.npz"))
    X, y = data["X"].astype(float), data["y"].astype(float)
    with pytest.warns(pmr.CautionWarning):
        found = pmr.explain(pmr.select(X, y, groups=data["groups"], precision=0.1), X, y)
    assert "change" in [finding.kind for finding in found.findings]
    assert_can_happen(found, X, y)


@pytest.fixture
def suppressed():
    """The second row raises y, but goes with the first, which lowers it by more."""
    draws = np.random.default_rng(0)
    X = draws.normal(size=(200, 2, 1))
    X[:, 1] = X[:, 0] + 0.4 * X[:, 1]
    coef = np.array([[-3.0], [2.0]])
    return pmr.explain(stated(coef), X, np.tensordot(X, coef) + 0.1 * draws.normal(size=200))


def test_a_reversed_sign_is_said_and_drawn(suppressed):
    plain, reverse = suppressed.findings
    assert (plain.is_reversed, reverse.is_reversed) == (False, True)
    assert "reverse of the plain association" in repr(reverse)
    ax = pmr.plot.finding(suppressed, Figure().subplots(), index=1)
    dots = np.asarray(ax.collections[0].get_offsets())
    assert np.polyfit(*dots.T, 1)[0] == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize(
    ("other", "said"),
    [
        (0.0, "readings following the one named."),
        (1.0, "held steady, except in 1, where they follow"),
    ],
)
def test_readings_that_cannot_be_held_are_not_said_to_be(other, said):
    X = np.random.default_rng(0).normal(size=(100, 5, 1))
    X[:, 0] = X[:, 1:4].sum(1)
    coef = np.array([[3.0], [0], [0], [0], [other]])
    found = pmr.explain(stated(coef), X, np.tensordot(X, coef))
    assert [finding.is_followed for finding in found.findings] == [True] + [False] * int(other)
    assert said in " ".join(found.details)


def test_cancelling_terms_are_no_reasons(suppressed):
    X, y = suppressed.subject.X, suppressed.subject.y
    for extreme in suppressed.extremes:
        i = int(extreme.sample)
        whole = np.array([-3, 2]) @ (X[i] - X.mean(0))[:, 0]
        assert sum(r.contribution for r in extreme.reasons) == pytest.approx(
            whole, abs=0.1 * y.std()
        )


def test_batches_of_unequal_length_get_shares_and_no_minutes():
    table = read(EXPORTS / "shapes/unequal_lengths.csv", "result", slices=2, time="minutes")
    fit = replace(stated(np.diag([0, 1.0])), names=(table.row_names, table.col_names))
    assert pmr.explain(fit, table).findings[0].place == "in the last half of the batch"


def test_a_variable_is_named_once_with_its_statistics():
    draws = np.random.default_rng(0)
    runs = {"Temp": draws.normal(size=(60, 1, 20))}
    table = combine(runs, draws.normal(size=60), slices={"Temp": 2}, statistic=["spread", "slope"])
    coef = np.array([[0, 0], [0, 3.0], [0, 1.0]])
    fit = replace(stated(coef), names=(table.row_names, table.col_names))
    found = pmr.explain(fit, table)
    assert found.headline == "The data link y with Temp (its spread and slope)."
    assert [(f.variables, f.statistics) for f in found.findings] == [
        (("Temp",), ("spread",)),
        (("Temp",), ("slope",)),
    ]
