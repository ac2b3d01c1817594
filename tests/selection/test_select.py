"""Selection, its criteria, resampling, and the rivals."""

import copy
import pickle
import threading

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold

import jaxpmr as pmr
from jaxpmr import studies
from tests.common import COLS, ROWS, B, close, planted, quick, shared

X, y = planted()


def select(X=X, y=y, family="gaussian", **options):
    return quick(X, y, family, **options)


def is_planted(result):
    return np.array_equal(result.rows, ROWS) and np.array_equal(result.cols, COLS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "dispersion"), [("gaussian", 0.09), ("gamma", 0.25), ("poisson", 1.0)]
)
def test_evidence_finds_the_support_and_the_dispersion(family, dispersion):
    with jax.enable_x64(False):
        result = select(*planted(family), family)
    assert is_planted(result)
    assert result.rank == 2
    assert np.array_equal(result.row_probs > 0.5, ROWS)
    assert result.dispersion == pytest.approx(dispersion, rel=0.35)
    assert isinstance(result.coef, np.ndarray)
    assert result.coef.dtype == result.predict(X).dtype == np.float64


@pytest.mark.slow
def test_overdispersed_counts_are_not_taken_for_signal():
    counts = np.random.default_rng(0).negative_binomial(2, 0.1, 100)
    result = select(y=counts, family="poisson")
    assert result.dispersion == pytest.approx(10, rel=0.4)
    assert not result.rows.any()


def test_noise_selects_nothing_and_says_so():
    results = [select(*planted(seed=seed, coef=0 * B)) for seed in range(10)]
    empty = [result for result in results if not result.rows.any()]
    assert len(empty) >= 9
    assert "no signal was found" in repr(empty[0])
    assert empty[0].signal_probability < 0.5
    assert empty[0].rank == 0


def test_the_summary_and_the_point_estimate_agree_with_the_posterior():
    result = select()
    assert not result.coef[~ROWS].any()
    close(result.coef, result.factors[0] @ result.factors[1].T)
    close(result.predict(X, average=False), result.intercept + (X * result.coef).sum((1, 2)))
    close(result.predict(X), result.posterior.predict(X))
    close(result.coef, result.posterior.coef, 0.02)
    assert result.loss == pytest.approx(0.5 * ((y - result.predict(X, average=False)) ** 2).sum())
    assert result.paths.coef.shape == (3, 20, 6, 4)
    assert result.scores.shape == (3, 20)
    assert [s.tolist() for s in result.row_sets] == [[1], [4]]
    assert np.array_equal(result.at_fdr(0.05)[0], ROWS)


def test_intervals_match_least_squares_where_the_support_is_sure():
    import statsmodels.api as sm

    X, y = planted(coef=np.outer([0, 1, 0, 0, 0, 0], [1, -1, 1, 0]))
    result, exact = select(X, y), sm.OLS(y, sm.add_constant(X[:, 1, :3])).fit()
    low, high = result.interval(0.9)
    np.testing.assert_allclose(np.c_[low[1, :3], high[1, :3]], exact.conf_int(0.1)[1:], atol=0.015)
    assert (low[0] <= 0).all()
    assert (high[0] >= 0).all()
    bounds = exact.get_prediction().conf_int(obs=True, alpha=0.1)
    np.testing.assert_allclose(np.transpose(result.predict_interval(X, 0.9)), bounds, atol=0.06)
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.interval(90)


def test_near_copies_come_as_a_set_and_still_predict():
    draws = np.random.default_rng(0)
    copies = X.copy()
    copies[:, 1:4] = X[:, 1:2] + 1e-3 * draws.normal(size=(100, 3, 4))
    response = copies[:, 2, 1] + 0.3 * draws.normal(size=100)
    result = select(
        copies, response, row_names=["T", "PS1", "PS2", "PS3", "F", "V"], precision=0.03
    )
    assert [s.tolist() for s in result.row_sets] == [[1, 2, 3]]
    assert result.row_probs[1:4].max() < 0.7
    assert "one of PS1, PS2, PS3" in repr(result)
    assert "no signal" not in repr(result)
    assert np.corrcoef(result.predict(copies), copies[:, 2, 1])[0, 1] > 0.99


def test_a_stated_number_of_rows_moves_the_prior():
    noise = planted(coef=0 * B)[1] + 0.2 * X[:, 1, 0]
    few, many = (select(y=noise, expected=(count, None)).row_probs.sum() for count in (1, 5))
    assert few < 1.5 < 2.5 < many
    with pytest.raises(ValueError, match="between 1 and 6"):
        select(expected=7)


@pytest.mark.slow
def test_padding_changes_no_result(monkeypatch):
    from jaxpmr.preprocessing import padding

    smaller = X[:97, :5]
    padded = select(smaller, y[:97])
    monkeypatch.setattr(padding, "padded_shape", lambda shape, modes: shape)
    plain = select(smaller, y[:97])
    close(padded.row_probs, plain.row_probs, 0.03)
    close(padded.coef, plain.coef, 0.01)
    close(padded.paths.lam, plain.paths.lam, 0.01)


@pytest.mark.slow
@given(st.lists(st.integers(1, 3000), min_size=2, max_size=4))
def test_padding_adds_at_most_a_quarter(shape):
    from jaxpmr.preprocessing.padding import padded_shape

    wanted = padded_shape(tuple(shape), True)
    assert all(
        new >= old and (new == 1) == (old == 1)
        for new, old in zip(wanted[1:], shape[1:], strict=True)
    )
    assert shape[0] <= wanted[0]
    assert np.prod(wanted) <= max(1.25 * np.prod(shape), 2**14)
    assert np.prod(shape) <= 2**24 or wanted == tuple(shape)


def test_a_sample_or_a_row_fewer_compiles_nothing(caplog):
    select().predict(X)
    with jax.log_compiles():
        select(X[:98, :5], y[:98]).predict(X[:7, :5])
    assert "Compiling" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fused", "smooth", "groups", "spared"])
def test_another_penalty_is_obeyed(name):
    penalty = {
        "fused": "fused",
        "smooth": pmr.penalties.smooth(),
        "groups": (pmr.penalties.row_groups([0, 0, 1, 1, 2, 2]), "group_lasso"),
        "spared": (
            pmr.penalties.group_lasso(weights=np.array([0.0, 1, 1, 1, 1, 1])),
            "group_lasso",
        ),
    }[name]
    result = select(penalty=penalty, ranks=2)
    assert "on the paths of" in repr(result)
    same = pmr.path(X, y, rank=2, penalty=penalty)
    close(result.coef, same.coef[np.argmin(abs(same.lam - result.lam))], 1e-3)
    close(result.predict(X), result.intercept + (X * result.coef).sum((1, 2)))
    assert result.rows[ROWS].all()
    if name == "groups":
        assert result.rows.tolist() == [True, True, False, False, True, True]
    assert result.rows[0] or name == "fused"
    with pytest.raises(ValueError, match="point on the paths"):
        result.interval()


@pytest.mark.parametrize(
    ("criterion", "price"), [("aic", 2), ("bic", np.log(100)), ("ebic", np.log(100))]
)
def test_information_criteria_count_r_times_p_plus_q_less_r(criterion, price):
    labels = planted("bernoulli")[1]
    result = select(y=labels, family="bernoulli", criterion=criterion)
    p, q, r, chance = result.rows.sum(), result.cols.sum(), result.rank, result.predict(X)
    expected = -2 * np.log(np.where(labels, chance, 1 - chance)).sum() + price * r * (p + q - r)
    if criterion == "ebic":
        from scipy.special import comb

        expected += 2 * np.log(comb(6, p) * comb(4, q))
    assert result.scores.min() == pytest.approx(expected)


@pytest.mark.slow
def test_cross_validation_refits_everything_inside_each_fold():
    result = select(criterion="cv", folds=KFold(4))
    train = np.arange(100) >= 25
    inside = pmr.path(X, y, rank=2, weights=train, lams=0.75 * result.paths.lam[1])
    close(result.cv.by_fold[0, 1], 0.5 * np.square(inside.predict(X[:25]) - y[:25]).mean(1), 1e-4)
    close(select(criterion="cv", folds=np.arange(100) // 25).scores, result.scores)
    sparser = select(criterion="cv", folds=KFold(4), rule="1se")
    assert is_planted(sparser)
    relaxed = select(criterion="cv", folds=KFold(4), rule="1se", relax=True)
    assert is_planted(relaxed)
    assert relaxed.loss < sparser.loss


@pytest.mark.slow
def test_folds_keep_groups_whole_and_skill_matches_scikit_learn():
    labels, groups = planted("bernoulli")[1], np.arange(100) // 4
    skill = pmr.cross_validate(X, labels, "bernoulli", groups=groups, precision=0.1)
    assert all(not set(groups[train]) & set(groups[test]) for train, test in skill.folds)
    expected = np.mean(
        [roc_auc_score(labels[test], skill.predictions[test]) for _, test in skill.folds]
    )
    assert skill.scores["auc"] == pytest.approx(expected)
    assert skill.null_scores["auc"] == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.parametrize("complementary", [False, True])
def test_stability(complementary):
    seen = []

    def spy(X, y, family, weights):
        seen.append(weights)
        return select(X, y, family, weights=weights)

    result = pmr.stability(X, y, n_subsamples=6, complementary=complementary, selector=spy)
    assert is_planted(result)
    assert result.row_rates[ROWS].min() == 1
    assert {weights.sum() for weights in seen} == {50 if complementary else 80}
    assert (np.sum(seen, 0) == 3).all() == complementary


@pytest.mark.slow
def test_covariates_and_an_offset_absorb_what_they_explain():
    Z = X[:, 4, :3] @ B[4, :3]
    result = select(y=y + X[:, 0, 0], covariates=Z, offset=X[:, 0, 0])
    assert np.flatnonzero(result.rows).tolist() == [1]
    assert result.covariate_coef == pytest.approx([1], abs=0.1)


@pytest.mark.slow
def test_the_rank_grows_when_the_data_ask_for_it():
    coef = np.eye(6, 4) * [2, -2, 1.5, 1]
    result = quick(*planted(coef=coef))
    assert result.rank == 4
    close(result.coef, coef, 0.1)


@pytest.mark.slow
def test_the_search_is_bounded_on_a_wide_predictor():
    coef = np.zeros((64, 64))
    coef[5, 9] = 2
    result = quick(*planted(n=60, coef=coef), ranks=1)
    assert np.array_equal(result.coef != 0, coef != 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rival", [studies.row_column, studies.column_row, studies.structured_lasso]
)
def test_rivals_find_an_easy_truth(rival):
    coef = np.outer(B[:, 0], B[1])
    X, y = planted(coef=coef)
    result = rival(X, y, precision=0.1)
    assert is_planted(result)
    close(result.predict(X), (X * coef).sum((1, 2)), 0.1)


@pytest.mark.slow
def test_the_paths_of_a_large_predictor_are_fitted_on_a_part(monkeypatch):
    monkeypatch.setattr("jaxpmr.selection.lazy_paths._FEWEST_SAMPLES", 100)
    monkeypatch.setattr("jaxpmr.selection.lazy_paths._FEWEST_ENTRIES", 0)
    result = select(*planted(n=200))
    assert "fitted on 100 samples" in repr(result)
    assert is_planted(result)
    close(result.coef, B, 0.06)
    assert np.array_equal(
        result.paths[np.unravel_index(result.scores.argmin(), (3, 20))].rows, ROWS
    )


def test_ordinary_use_of_a_selection_fits_no_path(monkeypatch):
    def refuse(*_):
        raise AssertionError("a path was fitted")

    monkeypatch.setattr("jaxpmr.selection.path_fitter.compiled_path", refuse)
    result = select()
    assert is_planted(result)
    repr(result), result._repr_html_(), result.predict_interval(X), result.interval(), result.sets
    str(pmr.explain(result, X, y)), pmr.plot.coef(result)
    pmr.cross_validate(X, y, folds=2, precision=0.3)
    pmr.sklearn.MatrixRegressor(precision=0.3).fit(X, y).predict(X)
    with pytest.raises(AssertionError, match="a path was fitted"):
        print(result.lam)


@pytest.mark.parametrize("way", ["read", "pickle", "copy", "file", "pytree", "trace"])
def test_the_paths_are_there_for_whoever_asks(way, tmp_path):
    own = X.copy()
    with jax.enable_x64(False):
        result = select(own)
    own[:] = 0
    if way == "file":
        pmr.save(result, tmp_path / "model.pmr")
    if way == "trace":
        jax.jit(lambda scale: scale * result.lam)(1.0)
    result = {
        "pickle": lambda: pickle.loads(pickle.dumps(result)),
        "copy": lambda: copy.deepcopy(result),
        "file": lambda: pmr.load(tmp_path / "model.pmr"),
        "pytree": lambda: jax.tree.map(np.asarray, result),
    }.get(way, lambda: result)()
    expected = pmr.path(X, y, rank=2, lams=result.paths.lam[1])
    close(result.paths[1].predict(X)[5], expected.predict(X)[5], 0.02)
    assert result.paths.coef.dtype == np.float64
    assert result.lam in result.paths.lam[result.scores == result.scores.min()]


def test_a_selection_shows_progress_and_stops_at_ctrl_c(monkeypatch, capsys):
    import signal

    from jaxpmr.bayes import until_precise

    calls, run = [], until_precise._one_chain

    def interrupting(*arguments):
        calls.append(1)
        if len(calls) == 18:  # in the second round after the warm-up
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return run(*arguments)

    monkeypatch.setattr(until_precise, "_one_chain", interrupting)

    def endless():
        select(y=planted(coef=0 * B)[1], precision=1e-4, progress=True)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("Ctrl-C reaches the main thread only")
    with pytest.raises(KeyboardInterrupt):
        endless()
    assert len(calls) <= 25
    assert "select" in capsys.readouterr().err


def test_select_refuses_a_trace():
    with pytest.raises(TypeError, match=r"pmr.sweep"):
        jax.jit(lambda: select().coef)()


@pytest.mark.slow
def test_hydraulic_valve_fault_is_found_where_it_is_known_to_be():
    data = np.load(shared("hydraulic.npz"))
    result = quick(data["X"][::7], data["y"][::7], "bernoulli", ranks=1)
    assert any(9 in members for members in result.col_sets)
    assert any({"PS1", "PS2", "PS3"} & set(data["row_names"][s]) for s in result.row_sets)


@pytest.mark.slow
def test_selections_of_several_sizes_stack_and_a_failed_path_flags_its_cell():
    def cell(n):
        return select(*planted(n=n), precision=None, max_iter=2000 if n == 100 else 1)

    with pytest.warns(UserWarning, match="1 of 2 cells failed") as caught:
        result = pmr.sweep(cell, n=[100, 2000], progress=False)
    assert result.values.posterior.draws.loss.shape == (2, 4, 250)
    assert ["See .paths.status" in reason for reason in result.errors.values()] == [True]
    assert len(caught) == 1
