"""What a researcher meets while trying parts of their own: each row is a kind of fault."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.special import i0e

import jaxpmr as pmr
from jaxpmr import penalties, studies
from tests.common import B, close, planted, quick

UNIT = np.eye(6)
EDGES = np.array([UNIT[j] - UNIT[k] for j, k in [(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (4, 5)]])


@pytest.mark.parametrize("wrap", [jax.grad, jax.jacfwd, lambda f: jax.grad(jax.jit(f))])
def test_a_posterior_refuses_to_be_differentiated(wrap):
    X, y = planted()
    with pytest.raises(TypeError, match=r"no derivative.*pmr\.fit"):
        wrap(lambda y: pmr.posterior(X, y, basis="linear", sweeps=4).coef.sum())(y)


@pytest.mark.slow
def test_a_posterior_behind_stop_gradient_is_a_constant():
    X, y = planted()

    def scaled(s):
        found = pmr.posterior(X, jax.lax.stop_gradient(s * y), basis="linear", sweeps=200)
        return s * found.coef[1, 0]

    value, slope = jax.value_and_grad(scaled)(1.0)
    assert slope == value > 0.5


def test_a_posterior_refuses_a_derivative_in_its_prior_and_family():
    X, y = planted()
    for call in (
        lambda s: pmr.posterior(X, y, prior=pmr.Prior(strength=s)),
        lambda s: pmr.posterior(X, y, pmr.families.huber(s)),
        lambda s: pmr.posterior(X, y, offset=s * y),
    ):
        with pytest.raises(TypeError, match="no derivative"):
            jax.grad(lambda s, call=call: call(s).coef.sum())(1.0)


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize("automatic", [False, True])
def test_a_path_has_the_gradient_that_differences_give(automatic):
    X, y = planted()
    along = np.random.default_rng(0).normal(size=len(y))

    def size(t):
        grid = {"n_lams": 4} if automatic else {"lams": jnp.array([8.0, 0.5, 3.0]) * (1 + t)}
        found = pmr.path(X, y + t * along, rank=2, tol=1e-10, **grid)
        return (found.coef**2).sum() + 0.01 * found.bic[0]

    expected = float(size(1e-4) - size(-1e-4)) / 2e-4
    assert float(jax.grad(size)(0.0)) == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("direction", [1.58, 3.0, np.pi, -3.1])
def test_a_circular_family_is_fitted_at_any_mean_direction(direction):
    family = pmr.Family(
        lambda eta, y, kappa: kappa * (1 - jnp.cos(y - eta)) + jnp.log(i0e(kappa)),
        lambda eta: eta,
        {"kappa": 1.0},
        learn={"kappa": "positive"},
    )
    X, draws = planted(n=200)[0], np.random.default_rng(1)
    y = draws.vonmises(direction + 0.5 * X[:, 1, 2], 8)
    for own in (family, pmr.Family(lambda eta, y: -jnp.cos(y - eta), lambda eta: eta)):
        found = pmr.fit(X, y, own, lam=0.5)
        assert found.converged and abs(found.intercept) < 7 * np.pi
        assert np.cos(found.intercept - direction) > 0.99
        assert found.coef[1, 2] == pytest.approx(0.5, abs=0.1)


@jax.jit
def prox_of(penalty, factor, step):
    return penalty.prox(factor, 1.0, step, **penalty.params)


@given(st.integers(0, 10**6), st.sampled_from(["lasso", "group_lasso"]), st.floats(0, 2))
def test_the_prox_of_a_composed_penalty_is_that_of_cvxpy(seed, inner, step):
    draws = np.random.default_rng(seed)
    operator = EDGES * draws.uniform(0.3, 2, (6, 1)) if seed % 2 else draws.normal(size=(6, 6))
    factor, z = draws.normal(size=(6, 2)), cp.Variable((6, 2))
    size = cp.sum(
        cp.abs(operator @ z) if inner == "lasso" else 2**0.5 * cp.norm(operator @ z, 2, 1)
    )
    cp.Problem(cp.Minimize(cp.sum_squares(z - factor) / 2 + step * size)).solve()
    found = prox_of(penalties.composed(inner, operator), factor, step)
    np.testing.assert_allclose(found, z.value, atol=5e-4)


def test_total_variation_along_an_order_is_the_fused_lasso():
    X, y = planted()
    own = penalties.composed("lasso", np.vstack([np.diff(UNIT, axis=0), UNIT]))
    pmr.check_penalty(own)
    ours, exact = (pmr.fit(X, y, lam=5.0, penalty=(p, "lasso")) for p in (own, penalties.fused()))
    close(ours.coef, exact.coef, 1e-4)
    np.testing.assert_array_equal(ours.rows, exact.rows)


@pytest.mark.slow
def test_total_variation_on_a_graph_ties_neighbours_and_spares_no_row():
    coef = np.outer([1, 1, 1, 0, 0, 0], [1.0, 0, -1, 0])
    X, y = planted(coef=coef)
    own = penalties.composed("lasso", EDGES) + "lasso"
    path = pmr.path(X, y, penalty=(own, "lasso"), n_lams=8, standardize=False)
    assert path.converged.all() and not path.forced[0].any() and not path.coef[-1].any()
    assert [True] * 3 + [False] * 3 in path.rows.tolist()
    close(path.coef[-2, 0], path.coef[-2, 1], 1e-6)


def test_a_value_with_kinks_and_no_prox_is_shown_the_way():
    bare = pmr.Penalty(lambda u, lam: lam * abs(EDGES @ u).sum())
    with pytest.raises(pmr.CheckError, match=r"penalties\.composed"):
        pmr.check_penalty(bare)
    with pytest.warns(pmr.ConvergenceWarning, match="check_penalty"):
        pmr.fit(*planted(), penalty=(bare, "lasso"), lam=20.0)
    with pytest.raises(ValueError, match="not convex"):
        penalties.composed("group_mcp", EDGES)
    with pytest.raises(ValueError, match="6 columns but its mode has size 4"):
        pmr.fit(*planted(), penalty=penalties.composed("lasso", EDGES))


@pytest.mark.parametrize("kinks", [None, "entries"])
@pytest.mark.parametrize("lam", [0.01, 0.3])
def test_a_prox_that_forgets_its_step_points_to_the_check(kinks, lam, x64):
    wrong = pmr.Penalty(
        lambda u, lam: lam * abs(u).sum(),
        lambda u, lam, step: penalties.soft_threshold(u, lam),
        kinks=kinks,
    )
    with pytest.warns(pmr.ConvergenceWarning, match="check_penalty") as caught:
        pmr.fit(*planted(), penalty=wrong, lam=lam)
    assert ("float64" in str(caught[0].message)) != x64


@pytest.mark.slow
@pytest.mark.parametrize("effect", [0, 1])
def test_a_row_that_the_penalty_spares_is_named_as_forced_in(effect):
    X, y = planted(coef=0 * B)
    y = y + effect * X[:, 3, 1]
    unpenalised = penalties.group_lasso(weights=1.0 * (np.arange(6) != 3)), "group_lasso"
    for found in (
        quick(X, y, penalty=unpenalised, ranks=1),
        pmr.fit(X, y, penalty=unpenalised, lam=1e3),
    ):
        assert found.rows[3] and np.flatnonzero(found.forced[0]).tolist() == [3]
        assert "forced in" in found.summary()
        told = pmr.explain(found, X, y)
        assert "Forced in, and so in the model whatever the data say: row 3." in " ".join(
            told.details
        )
        is_earned = effect and isinstance(found, pmr.Selection)
        assert {finding.name for finding in told.findings} == ({"row 3"} if is_earned else set())


def test_options_of_the_wrong_kind_get_a_clear_error():
    X, y = planted()
    with pytest.raises(ValueError, match=r"one number.*Prior\(weights"):
        pmr.select(X, y, expected=(np.ones(6), None))
    with pytest.raises(TypeError, match="ranks sets the shapes"):
        jax.vmap(lambda rank: pmr.posterior(X, y, ranks=rank))(jnp.arange(1, 3))
    with pytest.raises(ValueError, match=r"sizes \[6, 4\], but truth has \[4, 6\]"):
        studies.accuracy(B, B.T)


def test_accuracy_takes_a_coefficient_for_the_truth():
    path = pmr.path(*planted(), rank=2)
    found = studies.accuracy(path, B)
    right = np.c_[path.rows == B.any(1), path.cols == B.any(0)]
    close(found.accuracy, 100 * right.mean(1))
    close(studies.accuracy(path, np.stack([B, 0 * B])).accuracy, found.accuracy)


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize("name", ["gaussian", "bernoulli"])
def test_a_path_has_the_criteria_of_statsmodels_where_nothing_is_shrunk(name):
    X, y = planted(name, n=200)
    path = pmr.path(X, y, name, rank=4, lams=[1e-6, 1e6], penalty="group_lasso", tol=1e-9)
    model = sm.OLS if name == "gaussian" else sm.Logit
    full, null = (
        model(y, sm.add_constant(Z)).fit(disp=0) for Z in (X.reshape(200, -1), X[:, :0, 0])
    )
    assert path.df.tolist() == [24, 0]
    close(path.aic[0] - path.aic[1], full.aic - null.aic, 1e-5)
    close(path.bic[0] - path.bic[1], full.bic - null.bic, 1e-5)
    close(path.ebic, path.bic)  # there is one way to take all indices, and one to take none
    close(path.dispersion, [full.scale, null.scale], 1e-5)


@pytest.mark.slow
def test_criteria_choose_under_vmap_what_select_chooses():
    X, y = planted()
    paths = jax.vmap(lambda rank: pmr.path(X, y, rank=rank, max_rank=3))(jnp.arange(1, 4))
    best = paths[np.unravel_index(paths.ebic.argmin(), paths.ebic.shape)]
    close(best.coef, pmr.select(X, y, criterion="ebic").coef, 1e-3)


def test_a_point_of_a_path_can_be_chosen_under_a_trace():
    path = pmr.path(*planted())
    best = jax.jit(lambda path: path[path.bic.argmin()])(path)
    assert type(best) is pmr.Fit and (best.coef == path.coef[int(path.bic.argmin())]).all()
    on_host = jax.device_get(path)
    assert (jax.vmap(lambda i: on_host[i].lam)(jnp.arange(3)) == path.lam[:3]).all()


def test_simulate_takes_a_correlation_for_each_mode_also_under_vmap():
    def correlations(correlation):
        X = studies.simulate(0, 4000, coef=B, correlation=correlation).X
        return jnp.corrcoef(X.swapaxes(0, 1).reshape(6, -1)), jnp.corrcoef(X.reshape(-1, 4).T)

    apart, block = abs(np.arange(6)[:, None] - np.arange(6)), 0.6 * np.eye(4) + 0.4
    rows, columns = jax.vmap(lambda r: correlations((r, block)))(jnp.array([-0.5, 0, 0.9]))
    np.testing.assert_allclose(rows, [r**apart for r in (-0.5, 0.0, 0.9)], atol=0.04)
    np.testing.assert_allclose(columns, [block] * 3, atol=0.04)
    same = [
        studies.simulate(0, 5, **how).X
        for how in ({"correlation": 0.5}, {"design": "row_correlated"})
    ]
    close(*same)
    for wrong in (1.0, np.ones((3, 3)), (0.1, 0.1, 0.1), (None, -np.eye(4))):
        with pytest.raises(ValueError, match="correlation"):
            studies.simulate(0, 5, coef=B, correlation=wrong)
