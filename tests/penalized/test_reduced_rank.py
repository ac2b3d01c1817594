"""Reduced-rank regression against its closed form, scikit-learn and the paper's step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import MultiTaskLasso

import jaxpmr as pmr
from tests.common import close


def data(n=60, p=10):
    draws = np.random.default_rng(0)
    X = draws.normal(size=(n, p)) + draws.normal(size=(n, 1)) + 3
    W = np.zeros((p, 4))
    W[:3] = np.array([[2, 0], [0, 2], [1.5, -1.5]]) @ np.array([[1, -1, 1, 0.5], [1, 1, 0, -1]])
    return X, 5 + X @ W + 0.5 * draws.normal(size=(n, 4))


X, Y = data()
SOLVERS = ["auto", "forward_backward", "block", "alternating"]


@pytest.mark.parametrize("shape", [(60, 10), (15, 40)])
def test_no_penalty_gives_the_closed_form(shape, x64):
    X, Y = data(*shape)
    centred = X - X.mean(0)
    full = np.linalg.pinv(centred, 1e-10) @ (Y - Y.mean(0))
    Q = np.linalg.svd(centred @ full)[2][:2].T
    fit = pmr.reduced_rank(X, Y, rank=2, lam=0, standardize=False)
    close(fit.coef, full @ Q @ Q.T)
    close(fit.predict(X), Y.mean(0) + centred @ full @ Q @ Q.T)


@pytest.mark.float64
@pytest.mark.parametrize("solver", SOLVERS)
def test_full_rank_is_the_multi_task_lasso_and_never_rises(solver):
    fit = pmr.reduced_rank(X, Y, rank=4, lam=12.0, standardize=False, solver=solver, history=True)
    peer = MultiTaskLasso(12.0 / 60, tol=1e-14, max_iter=10**5).fit(X, Y)
    np.testing.assert_allclose(fit.coef, peer.coef_.T, atol=1e-6)
    np.testing.assert_allclose(fit.intercept, peer.intercept_, atol=1e-6)
    assert np.nanmax(np.diff(fit.history)) < 1e-9


@pytest.mark.float64
@pytest.mark.filterwarnings("ignore::jaxpmr.ConvergenceWarning")
def test_forward_backward_is_equation_6():
    U = np.random.default_rng(1).normal(size=(10, 2))

    def f(U):
        return np.square(X @ U).sum() / 2 - np.linalg.norm(Y.T @ X @ U, "nuc")

    left, _, right = np.linalg.svd(Y.T @ X @ U, full_matrices=False)
    gradient, t = X.T @ (X @ U - Y @ left @ right), 4 / np.square(X).sum(0).mean()
    new = None
    while new is None or f(new) > f(U) + np.vdot(gradient, new - U) + np.square(new - U).sum() / (
        2 * t
    ):
        t /= 2
        new = U - t * gradient
        new *= np.maximum(1 - t * 300 / np.linalg.norm(new, axis=1, keepdims=True), 0)
    options = {
        "solver": "forward_backward",
        "standardize": False,
        "intercept": False,
        "max_iter": 1,
    }
    close(pmr.reduced_rank(X, Y, rank=2, lam=300.0, init=U, **options).factors[0], new, 1e-10)


@pytest.mark.float64
def test_wide_and_rank_deficient_problems():
    X, Y = data(15, 40)
    twins = Y[:, [0, 0, 1, 1]]
    fit = pmr.reduced_rank(X, twins, rank=4, lam=8.0, standardize=False)
    close(fit.coef, MultiTaskLasso(8.0 / 15, tol=1e-14, max_iter=10**6).fit(X, twins).coef_.T, 1e-5)


def test_path_ends_empty_and_vmap_equals_one_by_one():
    path = pmr.reduced_rank_path(X, Y, rank=2, penalty="adaptive_group_lasso")
    assert not path.rows[-1].any()
    assert path.rows[-2].any()
    assert path.rows[12].tolist() == [True] * 3 + [False] * 7
    batch = jax.jit(
        jax.vmap(lambda rank, lam: pmr.reduced_rank(X, Y, rank=rank, max_rank=4, lam=lam))
    )(jnp.array([1, 2]), jnp.array([3.0, 9]))
    close(batch.coef[1], pmr.reduced_rank(X, Y, rank=2, lam=9.0).coef)


@pytest.mark.parametrize("options", [{"criterion": "bic"}, {"rule": "1se"}])
def test_selection_finds_the_rank_and_the_rows(options):
    fit = pmr.reduced_rank_select(X, Y, penalty="adaptive_group_lasso", **options)
    assert fit.rank == 2
    assert np.flatnonzero(fit.rows).tolist() == [0, 1, 2]


def test_bad_input_names_its_cause():
    with pytest.raises(ValueError, match="limit of 4"):
        pmr.reduced_rank(X, Y, rank=5)
    with pytest.raises(ValueError, match="sample 2, column 1"):
        pmr.reduced_rank(X, np.where(Y[2, 1] == Y, np.nan, Y))


def test_the_grid_of_a_sum_with_a_smooth_term_ends_empty():
    penalty = pmr.penalties.group_lasso(None) + pmr.penalties.smooth()
    path = pmr.reduced_rank_path(X, Y, rank=2, penalty=penalty)
    assert path.rows[-2].any()
    assert not path.rows[-1].any()
