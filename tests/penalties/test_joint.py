"""Penalties on the coefficient itself, and on all factors together."""

from dataclasses import replace

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import jaxpmr as pmr
from jaxpmr import penalties
from jaxpmr.sklearn import MatrixRegressor
from tests.common import close, planted, quick

X, y = planted()
NAMES = ["nuclear", "rows_and_columns"]


def by_cvxpy(name, B):
    if name == "nuclear":
        return cp.normNuc(B)
    s, t = B.shape
    return t**0.5 * cp.sum(cp.norm(B, axis=1)) + s**0.5 * cp.sum(cp.norm(B, axis=0))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("shape", [(100, 6, 4), (150, 20, 21)], ids=["newton", "fista"])
def test_the_fit_is_cvxpys(name, shape, x64):
    draws = np.random.default_rng(0)
    X = draws.normal(size=shape)
    y, lam = X[:, 1, 2] - X[:, 3, 1] + draws.normal(size=len(X)), 40 if name == "nuclear" else 10
    B, b = cp.Variable(shape[1:]), cp.Variable()
    loss = cp.sum_squares(y - b - X.reshape(len(X), -1) @ cp.vec(B, order="C")) / 2
    cp.Problem(cp.Minimize(loss + lam * by_cvxpy(name, B))).solve(cp.SCS, eps=1e-10)
    fit = pmr.fit(X, y, penalty=name, lam=lam, standardize=False, tol=1e-9 if x64 else None)
    np.testing.assert_allclose(fit.coef, B.value, atol=1e-6 if x64 else 2e-3)
    assert fit.rank == np.linalg.matrix_rank(B.value, 1e-6)
    assert np.array_equal(fit.rows, abs(B.value).max(1) > 1e-7)
    close(fit.factors[0] @ fit.factors[1].T, fit.coef, 1e-4)


@pytest.mark.float64
@pytest.mark.parametrize("name", NAMES)
@given(seed=st.integers(0, 1000), step=st.floats(0.05, 1))
def test_the_proxs_derivative_is_that_of_differences(name, seed, step):
    B, along = np.random.default_rng(seed).normal(size=(2, 3, 5, 2)) * np.c_[[1, 1, 0.2, 1, 0.1]]
    slope, difference = derivatives(name, B, along, step / 3)
    np.testing.assert_allclose(slope, difference, atol=1e-4)


@jax.jit(static_argnums=0)
def derivatives(name, B, along, step):
    penalty = penalties.BUILT_IN[name]()

    def moved(t):
        return penalty.prox(B + t * along, 1.0, step + t, **penalty.params)

    return jax.jvp(moved, (0.0,), (1.0,))[1], (moved(1e-6) - moved(-1e-6)) / 2e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_paths_criteria_and_gradients(name):
    pmr.check_penalty(penalties.BUILT_IN[name]())
    path = pmr.path(X, y, penalty=name)
    assert (
        path.df[0] > 22 and path.df[-1] == 0 and path.coef[-3].any() and 0 < path.bic.argmin() < 18
    )

    def size(lam, **options):
        return jnp.square(pmr.fit(X, y, penalty=name, lam=lam, **options).coef).sum()

    lam = float(path.lams[14])
    with jax.enable_x64(True):
        difference = float(size(lam + 1e-4, tol=1e-11) - size(lam - 1e-4, tol=1e-11)) / 2e-4
    assert float(jax.grad(size)(lam)) == pytest.approx(difference, rel=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpmr.CautionWarning")
def test_selection_cross_validation_and_the_estimators_take_them():
    options = {"penalty": "nuclear", "criterion": "bic"}
    chosen = pmr.select(X, y, **options)
    assert 1 <= chosen.rank < 4 and chosen.bic == chosen.scores.min() and "nuclear" in repr(chosen)
    assert np.corrcoef(pmr.cross_validate(X, y, **options).predictions, y)[0, 1] > 0.7
    close(MatrixRegressor(**options).fit(X, y).coef_, chosen.coef)
    assert np.corrcoef(quick(X, y, penalty="nuclear").predict(X), y)[0, 1] > 0.7


@pytest.mark.slow
def test_a_tensor_with_classes_keeps_or_drops_each_index_for_all():
    draws = np.random.default_rng(0)
    X = draws.normal(size=(400, 4, 3, 3))
    eta = 3 * np.stack([X[:, 1, 2, 0], X[:, 2, 2, 0], 0 * X[:, 0, 0, 0]], 1)
    labels = (eta + draws.gumbel(size=eta.shape)).argmax(1)
    fit = pmr.fit(X, labels, "multinomial", penalty="rows_and_columns", lam=6.0)
    assert [np.flatnonzero(mask).tolist() for mask in fit.supports] == [[1, 2], [2], [0]]
    close(np.einsum("kar,kbr,kcr->kabc", *fit.factors), fit.coef, 1e-5)


@pytest.mark.slow
@pytest.mark.float64
def test_several_responses_of_a_vector_get_a_low_rank_and_sums_act_on_the_coefficient():
    cells, Y = X[:, :, 2], np.c_[y, planted(seed=1)[1] + y, -y + X[:, 0, 0]]
    family = pmr.families.multi_gaussian(3, 1.0)
    fit = pmr.fit(
        cells, Y, family, penalty=penalties.nuclear() + "lasso", lam=20.0, standardize=False
    )
    B = cp.Variable((6, 3))
    loss = cp.sum_squares(Y - Y.mean(0) - (cells - cells.mean(0)) @ B) / 2
    cp.Problem(cp.Minimize(loss + 20 * (cp.normNuc(B) + cp.sum(cp.abs(B))))).solve(
        cp.SCS, eps=1e-10
    )
    np.testing.assert_allclose(fit.coef.T, B.value, atol=1e-5)


def test_a_lasso_on_the_coefficient_counts_its_nonzeros_unless_it_has_a_hook():
    lasso = replace(penalties.lasso(), on="coef")
    path = pmr.path(X, y, penalty=lasso, n_lams=6)
    close(path.df, (path.coef != 0).sum((1, 2)), 1e-5)
    hooked = replace(lasso, df=lambda coef, lam: coef.any(1).sum() + 0.0 * lam)
    fit = pmr.fit(X, y, penalty=2 * hooked, lam=10.0)
    assert fit.df == fit.rows.sum() > 0


def overlap(factors, lam):
    return lam * sum(jnp.square(jnp.triu(U.T @ U, 1)).sum() for U in factors)


ORTHOGONAL = pmr.Penalty(overlap, on="factors")
RIDGE = pmr.Penalty(lambda factors, lam: lam / 2 * sum((U**2).sum() for U in factors), on="factors")


@pytest.mark.float64
@pytest.mark.parametrize("solver", ["auto", "bcpd", "bcd"])
def test_a_smooth_joint_penalty_reaches_scipys_minimum(solver):
    def objective(w):
        U, V = w[:12].reshape(6, 2), w[12:20].reshape(4, 2)
        residuals = y - w[20] - jnp.tensordot(X, U @ V.T, 2)
        return (residuals**2).sum() / 2 + 2 / 2 * (w[:20] ** 2).sum() + overlap((U, V), 6)

    options = {"rank": 2, "lam": 2.0, "standardize": False, "solver": solver}
    fit = pmr.fit(X, y, penalty=("ridge", "ridge", 3 * ORTHOGONAL), **options)
    point = np.r_[fit.factors[0].ravel(), fit.factors[1].ravel(), fit.intercept]
    close(fit.objective, objective(point))
    close(
        fit.objective, minimize(jax.jit(jax.value_and_grad(objective)), 1.2 * point, jac=True).fun
    )
    close(fit.loss, np.square(y - fit.predict(X)).sum() / 2)


@pytest.mark.slow
def test_a_ridge_on_all_factors_is_the_ridge_on_each():
    X, y = planted("bernoulli")
    options = {"rank": 2, "n_lams": 4, "min_ratio": 0.01}
    joint = pmr.path(X, y, "bernoulli", penalty=replace(RIDGE, df=lambda _, lam: lam), **options)
    close(
        joint.coef, pmr.path(X, y, "bernoulli", penalty="ridge", rank=2, lams=joint.lams).coef, 1e-2
    )
    close(joint.df, joint.lams)


def _components(factors, lam):
    return lam * penalties.row_norms(jnp.concatenate(factors).T).sum()


def _components_prox(factors, lam, step):
    norms = penalties.row_norms(jnp.concatenate(factors).T)
    return tuple(U * jnp.maximum(1 - lam * step / jnp.maximum(norms, 1e-30), 0) for U in factors)


@pytest.mark.slow
def test_a_joint_prox_drops_whole_components():
    penalty = pmr.Penalty(_components, _components_prox, on="factors")
    pmr.check_penalty(penalty)
    pmr.check_penalty(ORTHOGONAL)
    y = 2 * X[:, 1, 2] + np.random.default_rng(1).normal(size=len(X))
    path = pmr.path(X, y, rank=3, penalty=penalty)
    counts = path.factors[0].any(1).sum(1)
    assert counts[0] > 1 and counts[-1] == 0 and 1 in counts

    def size(lam):
        return jnp.square(pmr.fit(X, y, rank=1, penalty=penalty, lam=lam).coef).sum()

    assert float(jax.grad(size)(20.0)) == pytest.approx(
        float(size(22.0) - size(18.0)) / 4, rel=0.03
    )
    with pytest.raises(ValueError, match="one factor at a time"):
        pmr.fit(X, y, penalty=penalty, solver="bcpd")
    with pytest.raises(ValueError, match="must be the only one"):
        pmr.fit(X, y, penalty=penalty + "lasso")


def test_what_cannot_be_combined_is_refused():
    with pytest.raises(ValueError, match="is the only one"):
        pmr.fit(X, y, penalty=("nuclear", "lasso"))
    with pytest.raises(ValueError, match="on the coefficient and terms on its factors"):
        ORTHOGONAL + "nuclear"
    with pytest.raises(ValueError, match="cannot be adaptive"):
        penalties.nuclear() + "adaptive_group_lasso"
    with pytest.raises(pmr.CheckError, match="does not minimise"):
        pmr.check_penalty(replace(penalties.nuclear(), prox=lambda B, lam, step: B))
