"""The functional core, and what a fit offers beside it: criteria, starts, no intercept, a matrix response."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm

import jaxpmr as pmr
from jaxpmr import penalties, solvers
from jaxpmr.sklearn import MatrixRegressor
from tests.common import close, collinear, distance, planted, quick

ANY_STATUS = pytest.mark.filterwarnings("ignore::jaxpmr.ConvergenceWarning")
X, y = planted()
MODEL = {"rank": 2, "lam": 20.0, "penalty": "group_lasso"}


@pytest.mark.parametrize("family", ["gaussian", "negative_binomial"])
def test_the_three_steps_are_fit(family):
    X, y = planted("poisson")
    names = {"row_names": list("abcdef"), "rank": 2, "lam": 3.0}
    problem, fit = pmr.make_problem(X, y, family, **names), pmr.fit(X, y, family, **names)
    solution = pmr.solve("auto", problem, problem.init())
    found = problem.result(solution)
    assert solution.converged and (found.names, found.penalty) == (fit.names, fit.penalty)
    close(found.predict(X), fit.predict(X), 1e-3)
    close(found.bic, fit.bic, 1e-4)
    close(problem.coef(solution.params), fit.coef, 1e-3)


def test_the_objective_is_the_one_written_by_hand():
    Z = np.random.default_rng(0).normal(size=(len(X), 1))
    problem = pmr.make_problem(X, y, covariates=Z, standardize=False, **MODEL)
    U, V = (params := problem.init()).factors
    eta = np.tensordot(X, U @ V.T, 2) + params.intercept + Z @ params.covariate_coef[:, 0]
    close(problem.linear_predictor(params, X, covariates=Z), eta, 1e-5)
    close(problem.loss(params), np.square(y - eta).sum() / 2, 1e-5)
    close(problem.penalty(params), 20 * 2**0.5 * np.linalg.norm(np.r_[U, V], axis=1).sum(), 1e-5)
    moved = problem.prox(params, (1e-3, 1e3))
    norms = np.linalg.norm(U, axis=1, keepdims=True)
    close(moved.factors[0], U * (1 - 0.02 * 2**0.5 / norms).clip(0), 1e-5)
    assert not moved.factors[1].any() and (moved.fixed == params.fixed).all()


@pytest.mark.parametrize("solver", [solvers.Auto(), solvers.BCPD("adaptive")], ids=repr)
def test_a_solver_can_be_stepped_by_hand(solver):
    problem = pmr.make_problem(X, y, **MODEL)
    state = solver.init(problem, problem.init())
    assert not problem.result(state).converged
    state = jax.lax.fori_loop(0, 300, lambda _, state: solver.step(problem, state), state)
    assert problem.result(state).converged
    close(problem.result(state.params).coef, pmr.fit(X, y, **MODEL).coef, 1e-3)


def test_a_solver_of_ones_own_needs_only_the_public_methods():
    @dataclass(frozen=True)
    class ProximalGradient(solvers.Solver):
        def step(self, problem, state):
            assert isinstance(problem, pmr.Problem)
            slope = jax.grad(problem.loss)(state.params)
            moved = problem.prox(
                jax.tree.map(lambda p, g: p - g / 500, state.params, slope), 1 / 500
            )
            return solvers.State(moved, problem.objective(moved))

    close(pmr.fit(X, y, solver=ProximalGradient(), **MODEL).coef, pmr.fit(X, y, **MODEL).coef, 1e-2)


@pytest.mark.slow
@pytest.mark.float64
def test_problems_pass_through_jit_vmap_and_grad():
    def problem_at(lam):
        return pmr.make_problem(X, y, **MODEL | {"lam": lam})

    @jax.jit
    def held_out(problem):
        params = pmr.solve("auto", problem, tol=1e-10).params
        return jnp.square(problem.linear_predictor(params, X[::-1]) - y).mean()

    up, down = jax.vmap(held_out)(jax.vmap(problem_at)(20 + jnp.array([1e-4, -1e-4])))
    assert jax.grad(lambda lam: held_out(problem_at(lam)))(20.0) == pytest.approx(
        float(up - down) / 2e-4, 1e-4
    )
    problem = pmr.make_problem(X + 5, y, **MODEL)
    in_x = jax.grad(lambda X: problem.linear_predictor(problem.init(), X)[0])(X[:1])
    close(in_x[0], problem.coef(problem.init()))


@ANY_STATUS
@pytest.mark.parametrize(
    ("optimiser", "batch_size"),
    [
        (optax.adam(optax.cosine_decay_schedule(0.03, 2500)), 20),
        (optax.sgd(optax.cosine_decay_schedule(1e-3, 2500), 0.5), 20),
        (optax.adam(0.003), 20),
        (optax.lbfgs(), None),
    ],
    ids=["adam", "sgd", "constant adam", "lbfgs"],
)
def test_any_optimiser_finds_the_support_exactly(optimiser, batch_size):
    fit = pmr.fit(X, y, solver=solvers.Optax(optimiser, batch_size), max_iter=500, **MODEL)
    best = pmr.fit(X, y, **MODEL)
    assert not best.rows.all() and distance(fit.coef, best.coef) < 0.05
    assert np.array_equal(fit.coef == 0, best.coef == 0)


@ANY_STATUS
def test_an_optimiser_keeps_a_constraint():
    fit = pmr.fit(X, y, solver=optax.adam(0.01), penalty=penalties.l0(2), max_iter=200)
    assert [np.count_nonzero(factor) for factor in fit.factors] == [2, 2]


@ANY_STATUS
def test_a_line_search_under_a_constraint_never_raises_the_objective():
    options = {"rank": 2, "penalty": "nonnegative", "solver": "lbfgs", "max_iter": 300}
    fit = pmr.fit(*collinear(), lam=0.05, history=True, **options)
    objectives = fit.history[: fit.n_iter + 1]
    assert (np.diff(objectives) <= 1e-5 * objectives[:-1]).all() and objectives[-1] < objectives[0]
    assert all((factor >= 0).all() for factor in fit.factors)
    easy = pmr.fit(X, y, lam=3.0, **options)
    close(easy.objective, pmr.fit(X, y, lam=3.0, rank=2, penalty="nonnegative").objective, 1e-4)


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_a_fit_has_the_criteria_of_its_point_on_a_path(family):
    X, y = planted(family)
    path = pmr.path(X, y, family, rank=2, lams=[3.0, 8.0])
    fits = jax.vmap(lambda lam: pmr.fit(X, y, family, rank=2, lam=lam))(path.lams)
    for name in ("df", "aic", "bic"):
        close(getattr(fits, name), getattr(path, name), 1e-3)
        assert getattr(path[1], name) == getattr(path, name)[1]


@pytest.mark.parametrize("standardize", [True, False])
def test_without_an_intercept_it_is_the_glm_through_the_origin(standardize):
    X, y = planted("poisson")
    cells, Z = X[:, :3, :2] + 1, X[:, 5] + 2
    options = {"rank": 2, "penalty": None, "intercept": False, "standardize": standardize}
    fit = pmr.fit(cells, y, "poisson", covariates=Z, **options)
    theirs = sm.GLM(y, np.c_[cells.reshape(len(y), -1), Z], sm.families.Poisson()).fit()
    assert fit.intercept == 0
    close(np.r_[fit.coef.ravel(), fit.covariate_coef], theirs.params, 1e-3)
    close(fit.predict(cells, covariates=Z), theirs.predict(), 1e-3)
    close(fit.standard_errors(cells, y, covariates=Z).coef.ravel(), theirs.bse[:6], 1e-3)


@ANY_STATUS
@pytest.mark.parametrize(
    "model", [{"rank": 2}, {"rank": 2, "model": "tucker"}, {"penalty": "nuclear"}]
)
def test_a_coefficient_is_a_start(model):
    B = np.outer([1, 2, 0, 1, 1, 1], [1, 0, 3, 1]) + np.outer([0, 1, 1, 0, -2, 0], [1, 1, 0, 0])
    problem = pmr.make_problem(X * [1, 10, 1, 1], y, init=B, **model)
    close(problem.coef(problem.init()), B, 1e-3)
    with pytest.raises(ValueError, match=r"init's coefficient has shape \(4, 6\)"):
        pmr.fit(X, y, init=B.T, **model)


@pytest.mark.slow
@ANY_STATUS
def test_more_starts_on_a_path_find_lower_objectives():
    options = {"rank": 1, "penalty": penalties.l0(1), "lams": [0.1, 1.0], "init": "random"}
    one, many = (pmr.path(X, y, n_starts=count, key=1, **options) for count in (1, 30))
    assert (many.objective <= one.objective * (1 + 1e-5)).all()
    best = np.argmax(abs(np.corrcoef(X.reshape(len(X), -1).T, y)[-1, :-1]))
    assert np.flatnonzero(many.coef[0]).tolist() == [best]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpmr.CautionWarning")
def test_a_matrix_response_keeps_its_shape(tmp_path):
    Y = y[:, None, None] * np.arange(1, 7).reshape(2, 3) + 4 * planted(seed=1)[0][:, :2, :3]
    fit, flat = (pmr.fit(X, each, lam=5.0) for each in (Y, Y.reshape(-1, 6)))
    assert (fit.coef.shape, fit.intercept.shape) == ((2, 3, 6, 4), (2, 3))
    pmr.save(fit, tmp_path / "fit.pmr")
    close(pmr.load(tmp_path / "fit.pmr").predict(X), flat.predict(X).reshape(Y.shape), 1e-5)
    close(pmr.fit(X, Y, lam=5.0, init=fit).coef, fit.coef, 1e-2)
    assert fit.standard_errors(X, Y).coef.shape == fit.coef.shape and "rows" in fit._repr_html_()
    assert MatrixRegressor(rank=1, lam=5.0).fit(X, Y).predict(X).shape == Y.shape
    assert pmr.reduced_rank(X[:, 1], Y, rank=1).predict(X[:, 1]).shape == Y.shape
    chosen = pmr.select(X, Y, criterion="bic", ranks=1, n_lams=5)
    assert chosen.paths.predict(X).shape == (1, 5, *Y.shape) and pmr.plot.path(chosen).lines
    found = quick(X, Y)
    assert found.predict(X).shape == found.predict_interval(X)[0].shape == Y.shape
    assert (
        found.interval()[0].shape
        == found.coef.shape
        == found.posterior.coef.shape
        == fit.coef.shape
    )
    assert pmr.explain(found, X, Y).findings and pmr.plot.coef(found).images
