"""fit and path: starts, tensors, classes, summaries, and JAX's transformations."""

import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpmr as pmr
from jaxpmr import penalties
from tests.common import COLS, ROWS, B, classes, close, planted

X, y = planted()


def test_fit_finds_the_planted_support_and_says_so():
    fit = pmr.fit(X, y, rank=2, lam=2.0, row_names=["a", "<b>", "c", "d", "e", "f"])
    assert np.array_equal(fit.rows, ROWS)
    assert np.array_equal(fit.cols, COLS)
    close(fit.coef, B, 0.15)
    assert "2 of 6: <b>, e" in repr(fit)
    assert "converged" in repr(fit)
    assert "&lt;b&gt;" in fit._repr_html_()


@pytest.mark.slow
@pytest.mark.float64
def test_adaptive_weights_come_from_the_balanced_svd_of_a_ridge_pilot():
    raw = {"rank": 2, "standardize": False}
    ridge = 0.01 * np.linalg.norm(np.tensordot(y - y.mean(), X, 1))
    left, values, right = np.linalg.svd(pmr.fit(X, y, lam=ridge, penalty="ridge", **raw).coef)
    weights = [
        1 / np.linalg.norm(side[:, :2] * values[:2] ** 0.5, axis=1) for side in (left, right.T)
    ]
    given = pmr.fit(X, y, lam=2.0, penalty=tuple(map(penalties.group_lasso, weights)), **raw)
    close(pmr.fit(X, y, lam=2.0, **raw).coef, given.coef)


def test_path_runs_from_nearly_full_to_empty_and_agrees_with_fit():
    path = pmr.path(X, y, rank=2)
    assert path.rows[0].sum() + path.cols[0].sum() >= 9
    assert not path.coef[-1].any()
    assert (np.diff(path.lams) > 0).all()
    close(path[12].coef, pmr.fit(X, y, rank=2, lam=path.lams[12]).coef, 1e-4)
    close(path.predict(X)[12], path[12].predict(X))
    backward = pmr.path(X, y, rank=2, lams=path.lams[::-1])
    close(backward.coef[::-1], path.coef)
    assert len(list(path)) == 20


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"init": "marginal"}, {"init": "random", "key": 1, "n_starts": 3}]
)
def test_starts_reach_the_same_optimum(options):
    close(
        pmr.fit(X, y, rank=2, penalty="ridge", **options).coef,
        pmr.fit(X, y, rank=2, penalty="ridge").coef,
        1e-5,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpmr.ConvergenceWarning")
def test_the_papers_starts_are_singular_vectors():
    shifted = X + np.arange(24).reshape(6, 4) ** 2 / 100
    slopes = np.array([np.polyfit(cell, y, 1)[0] for cell in shifted.reshape(100, -1).T]).reshape(
        6, 4
    )
    for name, matrix, sign in [("marginal", slopes, 1), ("mean", shifted.mean(0), -1)]:
        start = pmr.fit(
            shifted, y, init=name, max_iter=0, standardize=False, penalty=None, solver="bcpd"
        )
        left, _, right = np.linalg.svd(matrix)
        close(start.coef, sign * np.outer(left[:, 0], right[0]), 1e-3)


@pytest.mark.parametrize("penalty", ["group_lasso", penalties.l0(3)], ids=["group_lasso", "l0"])
def test_the_default_start_goes_downhill_where_cells_differ_widely_in_spread(penalty):
    for seed in range(40):
        data = pmr.studies.block_classes(seed, 100, 12, "fixed", block=6)
        fit = pmr.fit(data.X, data.y, "bernoulli", penalty=penalty, lam=0.02, history=True)
        assert fit.history[0] < 100 * np.log(2)  # the loss without X
        assert np.array_equal(fit.linear_predictor(data.X) > 0, data.y)


@pytest.mark.slow
def test_a_fit_restarts_from_itself_in_the_users_units():
    scaled = X * np.arange(1, 7)[:, None] + 5
    fit = pmr.fit(scaled, y, rank=2, penalty="ridge")
    assert pmr.fit(scaled, y, rank=2, penalty="ridge", init=fit).n_iter == 1


@pytest.mark.slow
def test_vmap_over_lambda_rank_data_and_keys_equals_one_by_one():
    def fit(X, y, lam, rank, key):
        return pmr.fit(X, y, lam=lam, rank=rank, max_rank=2, init="random", key=key)

    data = map(np.stack, zip(*(planted(seed=seed) for seed in range(3)), strict=True))
    arguments = (
        *data,
        np.array([0.5, 2, 5]),
        np.array([2, 1, 2]),
        jax.random.split(jax.random.key(0), 3),
    )
    batch = jax.jit(jax.vmap(fit))(*arguments)
    for i, lane in enumerate(zip(*arguments, strict=True)):
        close(batch.coef[i], fit(*lane).coef, 1e-6)
    assert batch.converged.all()
    assert np.linalg.matrix_rank(batch.coef[1]) == 1


@pytest.mark.slow
def test_the_batched_loop_of_accelerators_gives_the_same_fits(monkeypatch):
    lams = jnp.array([0.5, 5.0])
    expected = [pmr.fit(X, y, rank=2, penalty="ridge", lam=lam).coef for lam in lams]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    close(
        jax.vmap(lambda lam: pmr.fit(X, y, rank=2, penalty="ridge", lam=lam).coef)(lams),
        np.stack(expected),
    )
    jax.clear_caches()


@pytest.mark.slow
def test_vmapped_paths_equal_one_by_one(x64):
    paths = jax.vmap(lambda rank: pmr.path(X, y, rank=rank, max_rank=2))(jnp.array([1, 2]))
    close(paths[1].coef, pmr.path(X, y, rank=2).coef, 1e-6 if x64 else 1e-4)


@pytest.mark.slow
def test_a_penalty_may_close_over_a_batched_value():
    def fit(scale):
        own = pmr.Penalty(
            lambda u, lam: scale * lam / 2 * (u**2).sum(),
            lambda u, lam, step: u / (1 + scale * lam * step),
        )
        return pmr.fit(X, y, rank=2, penalty=own).coef

    close(
        jax.vmap(fit)(jnp.array([1.0, 9.0]))[1],
        pmr.fit(X, y, rank=2, penalty="ridge", lam=9.0).coef,
        1e-5,
    )


def test_under_a_trace_bad_input_is_a_status_and_nothing_retraces():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def status(X, y, lam):
        return pmr.fit(X, y, "poisson", lam=lam, penalty="lasso").status

    counts, broken = planted("poisson")[1], X.copy()
    broken[3, 2, 1] = np.nan
    assert status(X, counts, 1.0) == pmr.Status.CONVERGED
    assert status(broken, counts, 1.0) == pmr.Status.NON_FINITE
    assert status(X, counts - 1, 1.0) == pmr.Status.INVALID_INPUT
    assert status(X, counts, -1.0) == pmr.Status.INVALID_INPUT


@pytest.mark.slow
def test_an_undeclared_constraint_is_respected_whatever_the_signs():
    nonnegative = pmr.Penalty(
        value=lambda factor, lam: lam * factor.sum(),
        prox=lambda factor, lam, step: jnp.maximum(factor - step * lam, 0.0),
    )
    for shift in range(4):
        coef = np.roll(np.outer([0, 1, 0, 0, 0.7, 0], [1, 1, 0, 0]), shift, (0, 1))
        close(pmr.fit(*planted(coef=coef), lam=2.0, penalty=nonnegative).coef, coef, 0.15)
    assert pmr.select(X, y, penalty=nonnegative, ranks=1).coef.min() == 0


def tensor_data():
    coef = np.einsum("i,j,k->ijk", [1, 0, -1, 0, 0], [0, 1, 1, 0], [1, 0, 0.8])
    return *planted(n=150, coef=coef), coef


@pytest.mark.slow
def test_tensors_are_selected_mode_by_mode():
    X, y, coef = tensor_data()
    selection = pmr.select(X, y, ranks=[1, 2])
    assert [np.flatnonzero(mask).tolist() for mask in selection.supports] == [
        [0, 2],
        [1, 2],
        [0, 2],
    ]
    close(selection.coef, coef, 0.1)
    close(np.einsum("ir,jr,kr->ijk", *selection.factors), selection.coef)


@pytest.mark.slow
def test_limits_hold_for_each_mode_of_a_tensor():
    X, y, coef = tensor_data()
    fit = pmr.fit(
        X, y, penalty=(penalties.l0(2), penalties.l0(0.5), penalties.top_groups(2)), lam=1e-3
    )
    assert np.array_equal(fit.coef != 0, coef != 0)


@pytest.mark.slow
def test_classes_are_selected_jointly_or_each_alone():
    X, y = classes()
    selection = pmr.select(X, y, "multinomial", ranks=1)
    assert (np.flatnonzero(selection.rows).tolist(), np.flatnonzero(selection.cols).tolist()) == (
        [1, 4],
        [0, 2],
    )
    assert (selection.predict(X).argmax(1) == y).mean() > 0.7
    alone = pmr.fit(
        X, y, "multinomial", lam=10.0, penalty=penalties.per_class(penalties.group_lasso(None))
    )
    assert len({tuple(rows) for rows in np.asarray(alone.coef).any(2)}) > 1


@pytest.mark.slow
def test_fused_columns_and_nonnegative_rows():
    coef = np.outer([0, 1, 0, 0, 0.7, 0], [-1, -1, 0, 0])
    fit = pmr.fit(*planted(coef=coef), lam=8.0, penalty=("nonnegative", "fused"))
    U, V = fit.factors
    assert (U >= 0).all()
    assert np.array_equal(fit.coef != 0, coef != 0)
    close(V[0], V[1], 0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "logit"}, "Unknown family 'logit'. Choose from"),
        ({"solver": "fast"}, "Unknown solver"),
        ({"lam": -1}, "at least 0"),
        ({"lam": [1, 2, 3]}, "pmr.path"),
        ({"rank": 1.5}, "whole number"),
        ({"penalty": penalties.l0(5)}, "limit 5 does not fit a mode of size 4"),
        ({"penalty": penalties.l0(0.1)}, "does not fit"),
        ({"penalty": penalties.group_lasso(np.ones(6))}, "one penalty for each mode"),
        ({"init": (np.ones((6, 1)), np.ones((1, 4)))}, r"\(4, 1\) is needed"),
        ({"family": "binomial"}, "trials"),
        ({"row_names": ["a"]}, "1 names"),
        ({"weights": -np.ones(100)}, "sample 0"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        pmr.fit(X, y, **options)


def test_a_request_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"would need about 3,725.3 GiB"):
        pmr.fit(np.broadcast_to(np.float64(1), (100, 10**5, 10**5)), y)


@pytest.mark.parametrize(
    ("call", "options", "unused"),
    [
        (pmr.fit, {"key": 3}, "key"),
        (pmr.fit, {"init": "mean"}, "init='mean'"),
        (pmr.fit, {"penalty": None, "lam": 2.0}, "lam"),
        (pmr.path, {"lams": [1, 2], "n_lams": 5}, "n_lams"),
        (pmr.path, {"lams": [1, 2], "min_ratio": 0.1}, "min_ratio"),
        (pmr.path, {"penalty": None}, "A grid of strengths"),
    ],
)
def test_an_option_that_cannot_take_effect_warns(call, options, unused):
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(UserWarning, match=f"^{unused} has no effect"),
    ):
        call(X, y, **options)
