"""Curved effects in the posterior, against enumeration and planted truths; and what is said of them."""

import itertools
import json
import pickle
import re

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import expit, logsumexp

import jaxpmr as pmr
from jaxpmr.cli import main
from jaxpmr.preprocessing.cellwise_outliers import find_cellwise_outliers
from jaxpmr.results.cautions import quietly
from tests.common import COLS, ROWS, classes, close, planted, quick, shared

Z = np.random.default_rng(0).normal(size=(100, 6, 4))
X, NOISE = 50 + 2 * Z, 0.3 * np.random.default_rng(1).normal(size=100)
NAMES = {"row_names": [*"abcdef"], "col_names": [*"wxyz"]}
VALLEY = Z[:, 1, 2] ** 2 + Z[:, 4, 2] + NOISE


@pytest.fixture(scope="module")
def valley():
    return quick(X, VALLEY, **NAMES)


def axes():
    return Figure().subplots()


@pytest.mark.slow
def test_the_posterior_with_a_basis_matches_enumeration():
    """Two values and two features, with every integral taken over the prior of docs/model.md."""
    draws, n, count = np.random.default_rng(5), 16, 100_000
    x = draws.normal(size=(n, 2))
    x = (x - x.mean(0)) / x.std(0)
    y = 1.3 * x[:, 0] ** 2 + draws.normal(size=n)
    powers = x[..., None] ** [2, 3] - (x[..., None] ** [2, 3]).mean(0)
    powers -= x[..., None] * (powers * x[..., None]).mean((0, 1))
    wide = np.concatenate([x[..., None], powers / powers.std((0, 1))], -1)
    shift, strength = (
        0.5 * draws.normal(size=count),
        draws.lognormal(np.log(0.5), 1.25, (count, 1, 2)),
    )
    U, W = strength * draws.normal(size=(count, 2, 2)), draws.normal(size=(count, 3, 2))

    def evidence(B):
        eta = y.mean() + y.std() * (shift[:, None] + B.reshape(count, -1) @ wide.reshape(n, -1).T)
        reweight = 0.5 * (shift / 0.5) ** 2 - 0.5 * (shift / 10) ** 2
        return logsumexp(reweight - n / 2 * np.log(((y - eta) ** 2).sum(1)))

    b = 1 + 2**0.5  # of the beta prior on the share of two indices
    of_rows, of_features = {1: b / (2 * b + 2), 2: 1 / (b + 1)}, {0: 0.75, 1: 0.075, 2: 0.1}
    logs, facts = [np.log(0.5) + evidence(0 * U @ W.mT)], [[0, 0, 0]]
    for *mask, rank in itertools.product(*[(0, 1)] * 4, (1, 2)):
        if any(rows := np.array(mask[:2])):
            shape = W * np.array([1, *mask[2:]])[:, None]
            shape /= np.linalg.norm(shape, axis=1, keepdims=True)
            B = (U * rows[:, None])[..., :rank] @ shape[..., :rank].mT / rows.sum() ** 0.5
            logs.append(
                np.log(0.25 * of_rows[rows.sum()] * of_features[sum(mask[2:])]) + evidence(B)
            )
            facts.append([*rows, any(mask[2:])])
    exact = np.exp(logs - logsumexp(logs)) @ facts
    found = pmr.posterior(
        x, y, basis=pmr.bases.polynomial(3), ranks=[1, 2], chains=2, sweeps=10_000
    )
    assert 0.2 < exact[2] < 0.9
    np.testing.assert_allclose([*found.row_probs, found.curve_probability], exact, atol=0.035)


def test_a_row_that_matters_only_through_a_curve_is_found(valley):
    assert np.flatnonzero(valley.rows).tolist() == [1, 4] and np.flatnonzero(
        valley.cols
    ).tolist() == [2]
    assert valley.curve_probability > 0.99 and np.argwhere(valley.curved).tolist() == [[1, 2]]
    assert "probability 1.00; in b" in repr(valley) and valley._repr_html_().count("<circle") == 1
    new = np.random.default_rng(2).uniform(-2, 2, (300, 6, 4))
    assert np.std(valley.predict(50 + 2 * new) - new[:, 1, 2] ** 2 - new[:, 4, 2]) < 0.15


def test_coef_and_interval_are_of_the_best_line_through_each_curve(valley):
    slope, (low, high) = np.polyfit(X[:, 1, 2], Z[:, 1, 2] ** 2, 1)[0], valley.interval(0.99)
    assert low[1, 2] < slope < high[1, 2] and low[4, 2] < 0.5 < high[4, 2]
    own = valley.curve("b", "y", at=X[:, 1, 2]).mean
    close(valley.posterior.coef[1, 2], np.polyfit(X[:, 1, 2], own, 1)[0])
    close(valley.predict(X, average=False), valley.intercept + np.tensordot(X, valley.coef))


def test_a_curve_covers_the_truth_and_the_curves_add_up_to_the_prediction(valley):
    values, _, low, high = valley.curve(1, 2, level=0.99)
    truth = ((values - 50) / 2) ** 2 - np.mean(Z[:, 1, 2] ** 2)
    assert ((low < truth) & (truth < high)).mean() > 0.9 and (np.diff(values) > 0).all()
    close(values[[0, -1]], [X[:, 1, 2].min(), X[:, 1, 2].max()])
    total = sum(valley.curve(*cell, at=X[:, *cell]).mean for cell in np.ndindex(6, 4))
    close(total, valley.predict(X) - valley.predict(X).mean())
    with pytest.raises(ValueError, match="no row 'q'; they are a, b"):
        valley.curve("q", 0)


@pytest.mark.parametrize(
    "limit, value",
    [("penalized.curves._AT_ONCE", 200), ("preprocessing.basis_expansion._TALL", (1, 16))],
)
def test_predictions_are_the_same_in_the_pieces_of_a_large_x(valley, limit, value, monkeypatch):
    fit = pmr.fit(X.reshape(100, 6, 2, 2), np.c_[VALLEY, NOISE], basis="auto", penalty="ridge")
    new = 50 + 3 * np.random.default_rng(2).normal(size=(20, 6, 4))

    def predictions():
        with quietly():
            parts = [
                np.c_[valley.predict(x), fit.predict(x.reshape(-1, 6, 2, 2))]
                for x in (new[:3], new)
            ]
        return np.concatenate(parts)

    whole = predictions()
    monkeypatch.setattr(f"jaxpmr.{limit}", value)
    close(predictions(), whole)


def test_a_curve_does_not_explode_beyond_its_range(valley):
    top = X[:, 1, 2].max()
    edge, far = valley.curve(1, 2, at=[top, top + 1e6]).mean
    assert far == pytest.approx(edge)
    new = np.full((3, 6, 4), 50.0)
    new[:, 1, 2], new[2, 4, 2] = (top, 1e6, top), 70
    with pytest.warns(pmr.CautionWarning, match="far outside"):
        edge, far, along_a_line = valley.predict(new)
    assert far == pytest.approx(edge) and along_a_line - edge == pytest.approx(10, abs=1)


@pytest.mark.slow
def test_straight_truths_stay_straight_and_linear_is_the_old_model():
    found, old = quick(*planted()), quick(*planted(), basis="linear")
    assert np.array_equal(found.rows, ROWS) and np.array_equal(found.cols, COLS)
    assert found.curve_probability < 0.2 and not found.curved.any()
    close(found.coef, old.coef, 0.03)
    assert old.curve_probability == 0 and "curves" not in repr(old)
    values, mean, *_ = old.curve(1, 0)
    close(np.diff(mean) / np.diff(values), np.full(100, old.posterior.coef[1, 0]))


def test_cells_of_two_values_few_values_or_one_need_no_care():
    mixed = X.copy()
    mixed[:, 0], mixed[:, 2], mixed[:, 3] = Z[:, 0] > 0, 7.0, Z[:, 3].round().clip(-1, 1)
    found = quick(mixed, 2 * mixed[:, 0, 1] + 2 * abs(mixed[:, 3, 1]) + NOISE)
    assert np.flatnonzero(found.rows).tolist() == [0, 3]
    assert np.argwhere(found.curved).tolist() == [[3, 1]]
    close(np.diff(found.curve(3, 1, at=[-1, 0, 1]).mean), [-2, 2], 0.15)
    assert not found.curve(2, 1).mean.any()
    assert quick(1.0 * (Z > 0), 1.0 * (Z[:, 1, 2] > 0) + NOISE).curve_probability == 0


@pytest.mark.parametrize(
    ("effect", "shape", "window", "words"),
    [
        (2.0 * (abs(Z[:, 1, 2]) > 1), "valley", (48, 52), "lowest.*between.*rises on both sides"),
        (-2.0 * (abs(Z[:, 1, 2]) > 1), "hill", (48, 52), "highest.*between.*falls on both sides"),
        (3 * np.maximum(Z[:, 1, 2], 0), "curve", (None, 50), "lowest.*below.*rises above that"),
        (3 * np.minimum(Z[:, 1, 2], 0), "curve", (50, None), "highest.*above.*falls below that"),
    ],
    ids=["valley", "hill", "threshold", "saturation"],
)
def test_a_finding_names_the_range(effect, shape, window, words):
    y = effect + NOISE
    explanation = pmr.explain(quick(X, y, **NAMES), X, y)
    (finding,) = explanation.findings
    assert finding.shape == shape and finding.window == pytest.approx(window, abs=0.8)
    assert re.search(words, finding.sentence) and "b is" in finding.sentence
    assert json.loads(json.dumps(explanation.to_dict()))["findings"][0]["shape"] == shape


def test_no_range_is_named_for_a_line_or_a_slight_bend(valley):
    curved, straight = pmr.explain(valley, X, VALLEY).findings
    assert curved.window and (straight.shape, straight.window) == ("line", None)
    y = 4 * Z[:, 1, 2] + 0.5 * Z[:, 1, 2] ** 2 + NOISE
    (finding,) = pmr.explain(quick(X, y), X, y).findings
    assert finding.window is None and "not along a straight line" in finding.sentence


@pytest.mark.slow
def test_a_range_is_in_readings_that_occur_and_needs_a_posterior():
    few = Z.round().clip(-1, 1)
    y = 2 * abs(few[:, 1, 2]) + NOISE
    (finding,) = pmr.explain(quick(few, y), few, y).findings
    assert finding.window == (0, 0) and "while row 1 is 0 at column 2" in finding.sentence
    findings = pmr.explain(pmr.fit(X, VALLEY, basis="polynomial", rank=2), X, VALLEY).findings
    assert findings[0].shape == "valley" and findings[0].window is None


@pytest.mark.slow
def test_the_command_line_reports_a_window(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    header = ",".join([f"{name}_{stage}" for name in "abcdef" for stage in "1234"] + ["scrap"])
    np.savetxt(
        "plant.csv", np.c_[X.reshape(100, -1), VALLEY], delimiter=",", header=header, comments=""
    )
    command = [
        "select",
        "plant.csv",
        "--response",
        "scrap",
        "--precision",
        "0.2",
        "--json",
        "--no-cache",
    ]
    assert main([*command, "--report", "report.html"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["curve_probability"] > 0.99 and found["explanation"]["findings"][0]["window"]
    assert [(curve["variable"], curve["stage"]) for curve in found["curves"]] == [("b", "3")]
    page = (tmp_path / "report.html").read_text()
    assert "rises on both sides" in page and 'alt="scrap against b"' in page
    assert main([*command, "--basis", "linear"]) == 0
    straight = json.loads(capsys.readouterr().out)
    assert "e" in straight["rows"] and not straight.get("curves")


def test_the_pictures_show_the_curve_its_samples_and_its_cell(valley):
    ax = pmr.plot.curve(valley, ax=axes(), X=X, y=VALLEY)
    close(ax.lines[0].get_ydata(), valley.curve(1, 2).mean)
    x, residual = ax.collections[-1].get_offsets().T
    assert np.std(residual - Z[:, 1, 2] ** 2) < 0.4 and np.array_equal(x, X[:, 1, 2])
    explanation = pmr.explain(valley, X, VALLEY)
    ax = pmr.plot.curve(explanation, ax=axes())
    close(ax.patches[0].get_x(), explanation.findings[0].window[0])
    with pytest.raises(ValueError, match="Finding 1 is not curved"):
        pmr.plot.curve(explanation, index=1)
    assert pmr.plot.coef(valley, axes()).collections[0].get_offsets().tolist() == [[2, 1]]


def test_curves_survive_a_file_and_a_pickle(valley, tmp_path):
    pmr.save(valley, tmp_path / "model.pmr")
    for again in (pmr.load(tmp_path / "model.pmr"), pickle.loads(pickle.dumps(valley))):
        assert np.array_equal(again.predict(X), valley.predict(X)) and repr(again) == repr(valley)


@pytest.mark.slow
@pytest.mark.parametrize("bases", [["linear", "shapes"], ["shapes", "linear"]])
def test_straight_and_curved_selections_stack_in_a_sweep_and_resume(bases, tmp_path):
    def selected(basis):
        return pmr.select(X, VALLEY, basis=basis, ranks=1, precision=0.25)

    pmr.sweep(selected, basis=bases, checkpoint=tmp_path, workers=1)
    logs = sorted(tmp_path.glob("*.log"))
    resumed = pmr.sweep(selected, basis=bases, checkpoint=tmp_path)
    assert not resumed.errors
    assert sorted(tmp_path.glob("*.log")) == logs  # nothing ran again
    for cell, basis in zip(resumed, bases, strict=True):
        alone = selected(basis)
        assert repr(cell) == repr(alone)
        close(cell.predict(X), alone.predict(X))
        close(cell.curve(1, 2).mean, alone.curve(1, 2).mean)


@pytest.mark.parametrize("basis", ["linear", "shapes"])
def test_the_count_of_draws_holds_where_the_budget_binds(basis, monkeypatch):
    """Or results for small and large data would not stack."""
    monkeypatch.setattr("jaxpmr.bayes.budget._BUDGET", 1e3)
    losses = quick(X, VALLEY, basis=basis).posterior.draws.loss
    assert losses.shape == (4, 250)
    assert len(np.unique(losses[0])) <= 80


@pytest.mark.slow
def test_the_basis_is_learnt_from_the_training_samples_alone():
    weights, other = 1.0 * (np.arange(100) < 80), X.copy()
    other[80:] += 9
    first, second = (quick(x, VALLEY, weights=weights) for x in (X, other))
    close(first.curve(1, 2).mean, second.curve(1, 2).mean)
    with quietly():
        assert pmr.cross_validate(X, VALLEY, precision=0.2).scores["r2"] > 0.8


@pytest.mark.slow
def test_wild_readings_that_go_with_the_outcome_stay_extreme():
    wild, y = X.copy(), NOISE.copy()
    wild[:2, 1, 2], y[:2] = (500, -400), 3
    wild[2, 3, 0], wild[3, 5, 1], y[3] = 700, -9999, 0.9
    (sample, *_), values = find_cellwise_outliers(wild, y, np.ones(100, bool), curved=True)
    assert sample.tolist() == [0, 1, 2, 3]
    assert values[0] > X.max() and values[1] < X.min() and abs(values[2:] - 50).max() < 1
    assert "2 of them may go with y" in quick(wild, y).cautions[0]
    y[:2] = 1.2  # further out, two samples alone count as outliers
    assert quick(wild, y).curved[1, 2]
    assert not quick(wild, y, basis="linear").rows.any()


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False], ids=["float32"], indirect=True)
def test_the_posterior_is_curved_under_jit_and_vmap(x64):
    def study(y):
        found = pmr.posterior(X, y, sweeps=150, warmup=120, chains=2)
        return found.curve_probability, found.curve(1, 2), found.predict(X), found.coef, found

    chances, curve, means, coef, both = jax.jit(jax.vmap(study))(np.stack([VALLEY, NOISE]))
    assert chances[0] > 0.99 and chances[1] < 0.3
    close(both[0].curve(1, 2).high, curve.high[0], 1e-3)
    close(both.predict(X), means, 1e-3)
    close(both.coef, coef, 1e-3)
    assert both.curved.sum((1, 2)).tolist() == [1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["bernoulli", "poisson", "ordinal", "cox", "multinomial"])
def test_every_kind_of_family_finds_a_curve(family):
    (x, _), draws = classes(), np.random.default_rng(0)
    eta = 2 * abs(x[:, 1, 2]) - 1.6
    y = {
        "bernoulli": draws.binomial(1, expit(3 * eta)),
        "poisson": draws.poisson(np.exp(eta / 2 + 1)),
        "cox": np.c_[draws.exponential(np.exp(-eta)), np.ones(150)],
    }.get(family, np.digitize(3 * eta + draws.logistic(size=150), [-2, 1]))
    found = quick(x, y, family)
    assert np.argwhere(found.curved).tolist() == [[1, 2]] and found.rows.sum() == 1
    assert pmr.explain(found, x, y).findings[0].shape in ("valley", "hill")
    if family == "cox":
        assert found.survival(x, np.median(y[:, 0])).mean() == pytest.approx(0.5, abs=0.04)
        assert "about 0 times" not in str(pmr.explain(found, x, y))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(24,), (6, 2, 2), (1, 24)])
def test_every_order_of_x_takes_curves_that_differ(shape):
    y = Z[:, 1, 2] ** 2 + 2.0 * (Z[:, 4, 2] > 0) + NOISE
    found = quick(X.reshape(100, *shape), y, ranks=[1, 4] if len(shape) == 1 else None)
    assert np.flatnonzero(found.curved).tolist() == [6, 18]
    assert np.std(found.predict(X.reshape(100, *shape)) - y) < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(24,), (6, 2, 2), (1, 24)])
def test_every_order_of_x_may_hold_nothing(shape, tmp_path):
    x = X.reshape(100, *shape)
    found = quick(x, NOISE, ranks=[1, 4] if len(shape) == 1 else None)
    assert found.coef.shape == shape and not found.coef.any() and not found.curved.any()
    assert not pmr.explain(found, x, NOISE).findings
    pmr.save(found, tmp_path / "empty.pmr")
    assert np.std(pmr.load(tmp_path / "empty.pmr").predict(x)) < 0.2 * NOISE.std()


@pytest.mark.slow
def test_a_line_without_noise_stays_a_line():
    x = np.random.RandomState(0).normal(size=(10, 4))
    found = quick(x, x[:, 0], precision=0.5)
    close(found.predict(x), x[:, 0], 0.01)
    assert found.curve_probability < 0.1


@pytest.mark.slow
def test_the_estimators_have_curves():
    with quietly():
        model = pmr.sklearn.MatrixRegressor(precision=0.1).fit(X, VALLEY)
        assert model.score(X, VALLEY) > 0.9 and model.curve_probability_ > 0.99
        assert model.curved_[1, 2] and model.feature_importances_.argmax() == 6
        close(model.curve(1, 2).mean, model.results_[0].curve(1, 2).mean)
        assert model.set_params(basis="linear").fit(X, VALLEY).score(X, VALLEY) < 0.6


@pytest.mark.slow
def test_the_etch_faults_lie_on_both_sides_of_a_window():
    data = np.load(shared("lam_etch.npz"))
    found = quick(data["X"], data["y"], "bernoulli", row_names=data["row_names"])
    findings = pmr.explain(found, data["X"], data["y"]).findings
    assert found.curve_probability > 0.99 and findings[0].shape == "valley"
