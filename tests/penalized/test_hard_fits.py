"""Penalised fits that are easily wrong in silence: collinear X, bounded penalties, odd starts and units."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpmr as pmr
from jaxpmr import families, penalties, studies
from tests import own_penalties as own
from tests.common import close, collinear, distance, planted, quick, shared

ANY_STATUS = pytest.mark.filterwarnings("ignore::jaxpmr.ConvergenceWarning")


def normal(seed=0):
    draws = np.random.default_rng(seed)
    return draws.normal(size=(200, 6, 4)), draws.normal(size=200)


X, e = normal()
x = X[:, 1, 2]


def in_float64(call, *args, **options):
    with jax.enable_x64(True):
        return jax.device_get(call(*args, **options))


@ANY_STATUS
@given(seed=st.integers(0, 1000), digits=st.floats(1, 4))
def test_a_converged_float32_fit_is_least_squares_however_collinear_x_is(seed, digits):
    X, y = collinear(seed=seed, spread=10**-digits)
    fit = pmr.fit(X, y, rank=4, penalty=None)
    exact = np.linalg.lstsq(np.c_[X.reshape(100, -1), np.ones(100)], y)[0][:-1]
    assert fit.converged or digits > 2
    assert not fit.converged or distance(fit.coef.ravel(), exact) < 0.03


@pytest.mark.slow
@ANY_STATUS
def test_formation_gives_float64s_answer_or_does_not_converge():
    data = np.load(shared("formation.npz"))
    X, y = data["X"].astype(float), data["y"].astype(float)
    exact = in_float64(pmr.fit, X, y, rank=2, lam=10.0, tol=1e-10)
    rough = in_float64(pmr.fit, X, y, rank=2, lam=10.0, tol=1e-4)
    narrow = pmr.fit(X, y, rank=2, lam=10.0)
    assert exact.converged and rough.converged
    assert distance(rough.coef, exact.coef) < 0.03
    assert not narrow.converged or distance(narrow.coef, exact.coef) < 0.05


def test_a_well_fitted_label_keeps_its_gradient_in_float32():
    slope = jax.grad(families.bernoulli().nll)
    for eta, y in [(25.0, 1.0), (-25.0, 0.0)]:
        assert abs(slope(eta, y)) == pytest.approx(np.exp(-25), rel=1e-5)
        assert jax.grad(slope)(eta, y) == pytest.approx(np.exp(-25), rel=1e-5)
    assert (slope(0.0, 1.0), jax.grad(slope)(0.0, 1.0)) == (-0.5, 0.25)


@pytest.mark.slow
def test_float32_gradients_on_the_dryer_match_differences_in_float64():
    X, y, *_ = pmr.datasets.load_dryer()
    test = np.arange(len(X)) % 4 == 0

    def held_out(log_lam, tol=None):
        fit = pmr.fit(X[~test], y[~test], "bernoulli", rank=2, lam=jnp.exp(log_lam), tol=tol)
        eta = fit.linear_predictor(X[test])
        return jnp.mean(jnp.logaddexp(0, eta) - y[test] * eta)

    gradient = jax.jit(jax.grad(held_out))
    for log_lam in np.log([0.003, 0.02, 0.08]):
        up, down = (in_float64(held_out, log_lam + h, 1e-11) for h in (1e-4, -1e-4))
        assert gradient(log_lam) == pytest.approx((up - down) / 2e-4, rel=0.02)


@pytest.mark.slow
@ANY_STATUS
def test_a_float32_gradient_is_right_or_nan():
    def size(lam, X, y, max_iter=2000):
        return jnp.square(
            pmr.fit(X, y, rank=2, lam=lam, penalty="ridge", max_iter=max_iter).coef
        ).sum()

    gradient, found = jax.jit(jax.grad(size)), []
    for spread, lam in [(0.1, 1.0), (0.01, 1e-2), (1e-3, 1e-3), (1e-4, 1e-5)]:
        X, y = collinear(spread=spread)
        found.append(gradient(lam, X, y, 2000))
        exact = in_float64(gradient, lam, X, y, 2000)
        assert np.isnan(found[-1]) or found[-1] == pytest.approx(exact, rel=0.1)
    assert np.isfinite(found[:2]).all()
    assert np.isnan(gradient(1.0, X, y, 1))


@ANY_STATUS
def test_lost_precision_is_a_status():
    far = X + 1e8 * (np.arange(6) == 1)[:, None]
    assert pmr.fit(far, x + e).rows[1]
    each = jax.jit(jax.vmap(lambda X, y: pmr.fit(X, y).status))
    constant = np.where(np.arange(6)[:, None] == 0, 1.3, X)
    statuses = each(
        np.stack([far, X, X + 1e4, constant]), np.stack([x + e, x + e + 1e8] + [x + e] * 2)
    )
    assert statuses.tolist() == [pmr.Status.PRECISION_LOST] * 2 + [pmr.Status.CONVERGED] * 2
    assert "float64" in pmr.fit(X, x + e + 1e8).message


def test_a_large_mean_survives_where_only_the_weights_are_traced():
    far = X + 1e8 * (np.arange(6) == 1)[:, None]
    fit = jax.jit(lambda weights: pmr.fit(far, x + e, weights=weights))(np.ones(200))
    assert fit.converged
    close(fit.coef, pmr.fit(X, x + e).coef, 1e-3)


@pytest.mark.parametrize("penalty", ["group_mcp", "group_scad"])
@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_mcp_and_scad_select_in_any_units(penalty, unit):
    y = unit * (x - X[:, 3, 2] + e)
    path = pmr.path(X, y, rank=2, penalty=penalty)
    assert np.flatnonzero(path[path.bic.argmin()].rows).tolist() == [1, 3]
    assert path.rows[0].sum() > 2 and not path.rows[-1].any()
    assert path.objective.max() <= 1.0001 * len(y) * y.var() / 2  # the empty model's
    U, V = (np.linalg.norm(factor[:5], axis=(1, 2)) for factor in path.factors)
    close(U, V, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"penalty": own.CAPPED},
        {"penalty": ("group_lasso", None)},
        {"penalty": "group_lasso", "lam": [30.0, 0.0]},
        {"penalty": "group_mcp", "solver": "accelerated"},
        {"penalty": "group_mcp", "model": "tucker"},
    ],
    ids=["own", "one mode", "one strength", "first order", "tucker"],
)
def test_any_penalty_that_lets_a_factor_grow_for_free_still_selects(options):
    fit = pmr.fit(X, x - X[:, 3, 2] + 0.3 * e, **{"rank": 2, "lam": 30.0} | options)
    assert np.flatnonzero(fit.rows).tolist() == [1, 3]
    assert max(abs(factor).max() for factor in fit.factors) < 3
    close(fit.loss, np.square(fit.predict(X) - (x - X[:, 3, 2] + 0.3 * e)).sum() / 2, 1e-4)


@ANY_STATUS
def test_a_bounded_penalty_cannot_stop_separation_and_no_criterion_picks_it():
    path = pmr.path(X, 1.0 * (x + 0.2 * e > 0), "bernoulli", rank=2, penalty="group_mcp")
    separated = path.status == pmr.Status.SEPARATED
    assert separated.any() and np.isinf(path.bic[separated]).all()
    best = path[path.bic.argmin()]
    assert best.converged and best.rows[1]


@given(seed=st.integers(0, 1000), earlier=st.sampled_from([1000.0, 30.0, 10.0, 5.0]))
def test_a_warm_start_from_a_sparser_fit_is_no_worse_than_a_cold_one(seed, earlier):
    X, e = normal(seed)
    y = X[:, 1, 2] + 0.4 * X[:, 3, 0] + e
    warm = pmr.fit(X, y, rank=2, lam=2.0, init=pmr.fit(X, y, rank=2, lam=earlier))
    assert warm.objective <= pmr.fit(X, y, rank=2, lam=2.0).objective * (1 + 1e-5)


def test_a_path_leaves_an_empty_start():
    empty = pmr.fit(X, x + e, rank=2, lam=1000.0)
    close(
        pmr.path(X, x + e, rank=2, init=empty).objective, pmr.path(X, x + e, rank=2).objective, 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraint", "excess"),
    [
        (own.BALL, lambda U: np.linalg.norm(U) - 1),
        (own.BOX, lambda U: abs(U).max() - 0.4),
        (own.ORTHONORMAL, lambda U: abs(U.T @ U - np.eye(2)).max()),
        (own.L1_BALL, lambda U: abs(U).sum() - 2),
        (replace(own.BALL, constrains=False), lambda U: np.linalg.norm(U) - 1),
    ],
    ids=["ball", "box", "orthonormal", "bisection", "undeclared"],
)
@pytest.mark.parametrize(
    "solver", ["auto", pmr.solvers.Accelerated(tuned=True)], ids=["auto", "blocks"]
)
@ANY_STATUS
def test_a_constraint_holds_along_a_path(constraint, excess, solver):
    pmr.check_penalty(constraint)
    options = {"penalty": (constraint, "group_lasso"), "standardize": False, "solver": solver}
    path = pmr.path(*planted(), rank=2, lams=[1.0, 3.0, 10.0, 20.0], **options)
    assert path.converged.all() or solver != "auto"
    assert path.coef.any((1, 2)).all()
    assert max(map(excess, np.asarray(path.factors[0]))) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("penalty", "declared"),
    [
        (own.LOG_SUM, {"kinks": "rows"}),
        (own.CAPPED, {"kinks": "entries"}),
        (replace(penalties.sparse_group(), kinks=None), {"kinks": "entries"}),
        (
            replace(penalties.l0(2), kinks=None, constrains=False),
            {"kinks": "none", "constrains": True},
        ),
    ],
    ids=["log-sum", "capped", "sparse group", "l0"],
)
def test_declaring_kinks_does_not_change_the_fit(penalty, declared, x64):
    for seed in range(4):
        X, y = collinear(seed=seed, spread=0.1)
        plain = pmr.fit(X, y, rank=2, lam=0.3, penalty=penalty)
        # On the way from a cold start, float32's rounding can tip a limit onto another support.
        start = plain if penalty.name == "l0" and not x64 else "auto"
        told = pmr.fit(X, y, rank=2, lam=0.3, penalty=replace(penalty, **declared), init=start)
        assert distance(plain.coef, told.coef) < (1e-6 if x64 else 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "accelerated"])
def test_a_prox_may_call_out_of_jax(solver):
    def prox(factor, lam, step):
        def shrink(u, tau):
            return np.sign(u) * np.maximum(abs(u) - tau, 0)

        return jax.pure_callback(shrink, factor, factor, lam * step)

    outside = pmr.Penalty(lambda factor, lam: lam * abs(factor).sum(), prox)
    fit = pmr.fit(X, x + e, lam=20.0, penalty=outside, solver=solver)
    close(fit.coef, pmr.fit(X, x + e, lam=20.0, penalty="lasso").coef, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["formation", "lam_etch"])
def test_a_path_converges_where_the_best_factors_differ_greatly_in_size(name):
    data = np.load(shared(f"{name}.npz"))
    family = "gaussian" if name == "formation" else "bernoulli"
    path = pmr.path(data["X"], data["y"], family, rank=2, penalty=own.LOG_SUM)
    assert path.converged.all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fused", "trend", "log-sum"])
def test_value_and_prox_suffice_on_the_hydraulic_accumulator(name, x64):
    data = np.load(shared("hydraulic.npz"))
    X, y = data["X"][::4].astype(float), data["Y"][::4, 3].astype(float)
    penalty = {"trend": ("group_lasso", own.trend_filter(60)), "log-sum": own.LOG_SUM}.get(
        name, name
    )
    fit = pmr.fit(X, (y - y.mean()) / y.std(), rank=2, lam=5.0, penalty=penalty)
    assert fit.converged and fit.cols.any()
    assert fit.n_iter < 500


@pytest.mark.parametrize(
    "call", [pmr.fit, pmr.path, pmr.posterior, quick, lambda *a: quick(*a, criterion="bic")]
)
def test_a_cell_in_other_units_that_matters_is_named(call):
    for seed, factor in enumerate([1e-3, 1e-3, 1e-6, 0.03]):
        X, e = normal(seed)
        y = 0.6 * X[:, 1, 2] + X[:, 4, 0] * (seed == 1) + e
        X[:, 1, 2] *= factor
        with pytest.raises(ValueError, match=r"row 1, column 2.*Rescale that cell"):
            call(X, y)


def test_the_remedy_for_such_a_cell_works_and_one_that_does_not_matter_is_let_be():
    faint = X * np.where(np.arange(24).reshape(6, 4) == 6, 1e-3, 1)
    for predictor, y, row in [(faint / faint.std(0), 0.6 * x + e, 1), (faint, X[:, 4, 0] + e, 4)]:
        path = pmr.path(predictor, y)
        assert np.flatnonzero(path[path.bic.argmin()].rows).tolist() == [row]


@pytest.mark.parametrize("criterion", ["cv", "bic"])
def test_reduced_rank_selects_alike_whatever_the_responses_units(criterion):
    draws = np.random.default_rng(0)
    X = draws.normal(size=(200, 10))
    Y = X[:, :2] @ [[1, 0.8, -1, 0], [0.7, 1, -0.9, 0]] + draws.normal(size=(200, 4))
    units = np.array([1, 1e-2, 1, 100])
    options = {"criterion": criterion, "penalty": "adaptive_group_lasso", "ranks": [1, 2]}
    plain, scaled = (pmr.reduced_rank_select(X, each, **options) for each in (Y, Y * units))
    assert scaled.rows[:2].all() and (criterion == "cv" or not scaled.rows[2:].any())
    close(scaled.predict(X) / units, plain.predict(X), 1e-3)
    U, V = scaled.factors
    close(U @ V.T, scaled.coef)
    close(V.T @ V, np.eye(V.shape[1]))


@pytest.mark.parametrize("constant", [0.0, 1.3])
def test_a_constant_response_changes_nothing_for_the_others(constant):
    X, Y = np.split(np.random.default_rng(0).normal(size=(200, 13)), [10], axis=1)
    Y += X[:, :2] @ [[1, 0.8, -1], [0.7, 1, -0.9]]
    options = {"penalty": "adaptive_group_lasso", "ranks": [1, 2]}
    wider = pmr.reduced_rank_select(X, np.c_[Y, np.full(200, constant)], **options)
    close(wider.coef[:, :3], pmr.reduced_rank_select(X, Y, **options).coef, 1e-3)
    close(wider.predict(X)[:, 3], np.full(200, constant))


@pytest.mark.slow
def test_the_negative_binomial_learns_its_size():
    mean = np.exp(3 + 0.3 * x)
    y = np.random.default_rng(1).negative_binomial(20, 20 / (20 + mean))
    assert 12 < pmr.fit(X, y, "negative_binomial").family.params["size"] < 35
    low, high = quick(X, y, "negative_binomial").predict_interval(np.zeros((1, 6, 4)))
    assert 8 <= low[0] <= 14 and 28 <= high[0] <= 36


@pytest.mark.slow
@pytest.mark.parametrize("name", families.BUILT_IN)
def test_simulate_draws_from_each_family(name):
    family = families.as_family(name)
    outputs = family.n_outputs or 3
    coef = np.array([0.5, -0.3, 0.0])[:outputs, None, None][0 if outputs == 1 else ...]
    data = studies.simulate(0, 4000, name, coef=coef * np.ones((2, 1)))
    trials = {"trials": 10} if family.trials else {}
    fit = pmr.fit(data.X, data.y, name, penalty=None, **trials)
    found = fit.coef - (fit.coef[-1] if family.classes else 0)
    np.testing.assert_allclose(found, data.coef, atol=0.12)


def test_simulate_uses_a_familys_own_sample_and_says_if_there_is_none():
    family = pmr.Family(lambda eta, y: abs(y - eta), lambda eta: eta, name="gaussian")
    with pytest.raises(ValueError, match="no sample function"):
        studies.simulate(0, 10, family)
    draws = replace(family, sample=lambda key, eta, phi: eta + phi * jax.random.laplace(key))
    data = studies.simulate(0, 20_000, draws, coef=np.ones((1, 1)), dispersion=3.0)
    assert abs(data.y - data.X[:, 0, 0]).mean() == pytest.approx(3, rel=0.03)


def test_each_class_counts_and_shows_its_own_support():
    eta = 3 * np.stack([X[:, 1, 0], X[:, 4, 2], X[:, 0, 3]], 1)
    y = (eta + np.random.default_rng(1).gumbel(size=eta.shape)).argmax(1)
    penalty = penalties.per_class(penalties.group_lasso())
    path = pmr.path(X, y, "multinomial", penalty=penalty)
    nonzero = np.asarray(path.coef) != 0
    sizes = nonzero.any(2).sum(-1) + nonzero.any(3).sum(-1)
    assert np.array_equal(path.df, (sizes - 1).clip(0).sum(1))
    text = " ".join(repr(path[path.bic.argmin()]).split())
    assert "class 0 rows 1 of 6: 1" in text and "class 1 rows 1 of 6: 4" in text
    assert "penalty adaptive group lasso for each class" in text


def test_fits_name_their_penalties_and_still_stack(tmp_path):
    fits = [pmr.fit(X, x + e, penalty=one) for one in ("adaptive_group_lasso", ("lasso", None))]
    pmr.save(fits[1], tmp_path / "fit.pmr")
    assert "adaptive group lasso" in repr(fits[0])
    assert "lasso; none" in repr(pmr.load(tmp_path / "fit.pmr"))
    assert "group MCP" in repr(quick(X, x + e, criterion="bic", penalty="group_mcp", ranks=1))
    assert jax.tree.map(lambda *leaves: np.stack(leaves), *fits).coef.shape == (2, 6, 4)


def test_float16_is_widened_without_a_warning():
    narrow = (3000 * X).astype(np.float16)
    with warnings.catch_warnings(action="error"):
        close(pmr.fit(narrow, x + e).coef, pmr.fit(narrow.astype(float), x + e).coef, 1e-4)
        assert quick(narrow, x + e).rows[1]
