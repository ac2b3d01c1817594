"""Findings against planted truths and closed forms, and the page that shows them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, softmax

import jaxpmr as pmr
from jaxpmr.bayes.draws import product
from jaxpmr.cli.analysis import Analysis
from jaxpmr.cli.report import render
from jaxpmr.reports import words
from jaxpmr.reports.explain import NO_SIGNAL, explain
from jaxpmr.results import remarks
from jaxpmr.tables.table import Span
from tests.common import close
from tests.explained import NAMES, SLOPE, noise, plant, selected, skill_of, stated

X = np.random.default_rng(2).normal(size=(100, 6, 4))
ONE = np.outer(np.arange(6) == 3, np.arange(4) == 1) * 1.0


def test_near_copies_and_neighbouring_slices_make_one_finding():
    (found,) = explain(selected(plant()), plant(), response="scrap").findings
    assert set(found.variables) == {NAMES[1], NAMES[2]}
    assert found.place == "in the last half of the batch (30 to 60 min)"
    steps = dict(zip(found.units, found.steps, strict=True))
    assert steps["F"] == pytest.approx(1.8 * steps["C"], rel=1e-3)
    (change,), truth = found.changes, 2 * SLOPE * steps["C"]
    assert 0.85 * truth < change.low < change.effect < change.high < 1.15 * truth
    assert "a rise of" in found.sentence
    assert "any one of these" in repr(found)
    # Taken alone, neither thermometer has a clear effect.
    assert (selected(plant()).interval()[0][1:3] <= 0).all()


def test_a_chance_changes_in_percentage_points_draw_by_draw():
    posterior = replace(selected(plant()).posterior, family=pmr.families.bernoulli(), features=None)
    (found,) = explain(posterior, plant(), plant().y > 0, level=0.8).findings
    draws, moved = posterior.draws.pooled(), plant().X.copy()
    moved[:, *np.ix_(*found.indices)] += np.array(found.steps)[:, None]
    before, after = (
        expit(
            draws.center_eta
            + np.einsum("dkst,nst->dn", product(draws.factors), x - posterior.center)
        )
        for x in (plant().X, moved)
    )
    points, change = 100 * (after - before).mean(1), found.changes[0]
    close(change[1:4], [points.mean(), *np.quantile(points, [0.1, 0.9])], 1e-4)
    assert change.unit == "percentage points"


def test_counts_classes_and_switches_without_a_posterior():
    counts = explain(stated(-0.5 * ONE, "poisson", 1.0), X, np.arange(100) % 5).findings[0]
    rate = np.exp(1 - 0.5 * X[:, 3, 1]).mean()
    assert counts.changes[0][1:4] == (pytest.approx(rate * np.expm1(-0.5)), None, None)
    assert counts.sentence.startswith("row 3 higher by 1 at column 1 goes with a fall of")

    rare = explain(stated(ONE, "poisson"), X, X[:, 0, 0] > 1).findings[0]
    assert rare.changes[0].outcome == "y"  # counts of 0 and 1 have no chance to speak of

    slopes = np.array([-1.0, 0, 3])
    fit = stated(slopes[:, None, None] * ONE, pmr.families.multinomial(3), np.zeros(3))
    found = explain(fit, X, np.arange(100) % 3)
    before, after = (softmax((X[:, 3, 1:2] + s) * slopes, 1).mean(0) for s in (0, 1))
    close([c.effect for c in sorted(found.findings[0].changes)], 100 * (after - before))
    assert found.findings[0].changes[0].outcome == "the chance of y = 2"

    switch = explain(stated(2 * ONE, "bernoulli"), X > 0, X[:, 0, 0] > 0).findings[0]
    assert switch.changes[0].effect == pytest.approx(100 * (expit(2) - 0.5))


@pytest.mark.parametrize("shape", [(24,), (6, 2, 2), (24, 1)])
def test_vectors_and_tensors(shape):
    found = explain(stated(3 * ONE.reshape(shape)), X.reshape(100, *shape), X[:, 3, 1])
    assert [f.changes[0].effect for f in found.findings] == [pytest.approx(3)]
    pmr.plot.finding(found).figure.clear()


def test_single_samples_are_named():
    table = replace(plant(), y=plant().y + 3 * (np.arange(100) == 7))
    coef = SLOPE * np.outer(np.arange(6) == 1, np.arange(4) > 1)
    found = explain(replace(stated(coef, intercept=-90), names=(NAMES, table.col_names)), table)
    assert found.misfits[0].sample == "B7"
    top, late = table.y.argmax(), table.X[:, 1, 2:].sum(1)
    assert found.extremes[0][:2] == (f"B{top}", "highest")
    assert found.extremes[0].reasons[0].contribution == pytest.approx(
        SLOPE * (late[top] - late.mean())
    )


def test_a_wild_cell_does_not_set_the_step():
    wild = X.copy()
    wild[4, 3, 1] = -9999
    assert explain(stated(ONE), wild, X[:, 3, 1]).findings[0].steps == (1,)


def test_no_signal_is_said_only_by_a_sound_model():
    table, selection = noise(), selected(noise())
    found = explain(selection, table, skill=skill_of(table.y, 0 * table.y))
    assert found.headline.startswith(NO_SIGNAL)
    assert "could have been missed" in found.details[0]
    assert "no better" in found.verdict
    drift = remarks.as_cautions(["Neighbouring samples have similar residuals."])
    failed = [
        explain(replace(selection, status=np.int32(pmr.Status.MAX_ITER)), table),
        explain(replace(selection, remarks=drift), table),
        explain(selection, replace(table, warnings=("Samples take different routes.",))),
        explain(selection, table, skill=skill_of(table.y, -table.y)),
    ]
    assert [one.state for one in failed] == ["inconclusive"] * 4
    assert not any("no signal" in repr(one).lower() for one in failed)
    assert explain(selection, table, skill=skill_of(table.y, table.y / 2)).state == "unplaced"


def test_an_effect_of_the_detectable_size_is_found():
    table, selection = noise(), selected(noise())
    share, found = explain(selection, table).detectable, []
    for part in (1, 0.25):
        cell = table.X[:, 4, 0] / table.X[:, 4, 0].std()
        y = part * share**0.5 * cell + (1 - share) ** 0.5 * table.y
        found.append(bool(selected(replace(table, y=y)).rows[4]))
    assert found == [True, False]


def test_the_page():
    table, selection = replace(plant(), warnings=("Mind <this>.",)), selected(plant())
    skill = skill_of(table.y, selection.predict(table))
    page = render(Analysis("a.csv", "<i>scrap", table, selection, None, skill))
    parts = ["Mind &lt;this&gt;.", "last half of the batch", "predicts well", "fit worst"]
    assert (places := [page.index(part) for part in parts]) == sorted(places)
    assert not any(part in page for part in ("<i>", "<A>", "<script", "http:"))
    plain = json.loads(json.dumps(explain(selection, table).to_dict()))
    assert plain["findings"][0]["changes"][0]["unit"] == "kg"


def test_places_in_time():
    thirds = [Span(k / 6, (k + 1) / 6) for k in range(6)]
    assert words.in_time([4, 5], thirds, "") == "in the last third of the batch"
    assert (
        words.in_time([0, 2], thirds, "") == "in the first sixth and from 33% to 50% of the batch"
    )
    assert words.in_time(range(6), thirds, "") == "over the whole of the batch"


@given(st.floats(1e-12, 1e12))
@settings(derandomize=True, max_examples=50, deadline=None)
def test_numbers_keep_two_digits(value):
    assert float(words.number(-value).replace(",", "")) == pytest.approx(-value, rel=0.05, abs=0)
    assert 0.6 < words.round_step(value) / value < 1.6


def test_what_cannot_be_explained_says_why():
    for arguments, options, message in [
        ((X,), {}, "needs y"),
        ((X, X[:, 0, 0]), {"units": ["C"]}, "units has 1"),
        ((X, X[:, 0, 0]), {"level": 90}, "between 0 and 1"),
        ((X, X[:, 0, 0]), {"skill": skill_of(X[:5, 0, 0], np.zeros(5))}, "of 5 samples"),
    ]:
        with pytest.raises(ValueError, match=message):
            explain(stated(ONE), *arguments, **options)
