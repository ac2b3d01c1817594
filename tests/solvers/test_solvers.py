"""What each solver promises beyond the bank of test_bank.py, and the parts of Newton's method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import export

import jaxpmr as pmr
from jaxpmr import penalties, solvers
from jaxpmr.models.curvature import Jacobian
from jaxpmr.solvers import working_set
from tests.common import B, close, planted

MONOTONE = ["auto", "bcpd", "accelerated", "bcd", "apalm+"]
ANY_STATUS = pytest.mark.filterwarnings("ignore::jaxpmr.ConvergenceWarning")


def kkt_violation(X, y, fit, lam):
    """The group lasso's optimality conditions, worked by hand."""
    error = np.asarray(fit.predict(X)) - y
    G, (U, V) = np.tensordot(error, X, 1), map(np.asarray, fit.factors)
    worst = abs(error.sum())
    for row, slope in zip([*U, *V], [*(G @ V), *(G.T @ U)], strict=True):
        size, tau = np.linalg.norm(row), lam * 2**0.5
        worst = max(
            worst, np.linalg.norm(slope + tau * row / size) if size else np.linalg.norm(slope) - tau
        )
    return worst


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize("solver", MONOTONE)
@given(seed=st.integers(0, 1000), lam=st.floats(0.5, 20))
@ANY_STATUS
def test_the_objective_never_rises_and_converged_means_stationary(solver, seed, lam):
    X, y = planted("bernoulli", seed=seed)
    options = {
        "penalty": "group_lasso",
        "standardize": False,
        "history": True,
        "tol": 1e-6,
        "max_iter": 3000,
    }
    fit = pmr.fit(X, y, "bernoulli", rank=2, lam=lam, solver=solver, **options)
    history = np.asarray(fit.history)
    assert np.diff(history[: int(fit.n_iter) + 1]).max() <= 1e-11
    assert history[int(fit.n_iter)] == fit.objective
    assert np.isnan(history[int(fit.n_iter) + 1 :]).all()
    assert fit.converged or solver in ("bcpd", "apalm+")  # their steps are too short to promise it
    assert not fit.converged or kkt_violation(X, y, fit, lam) < 2e-3


OWN_FAMILY = pmr.Family(nll=lambda eta, y: jnp.exp(eta) - y * eta, mean=jnp.exp)
OWN_PENALTY = pmr.Penalty(
    value=lambda factor, lam: lam * abs(factor).sum(),
    prox=lambda factor, lam, step: jnp.sign(factor) * jnp.maximum(abs(factor) - step * lam, 0),
)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "bcpd", "bcd", "apalm+"])
def test_your_own_family_and_penalty_reach_the_built_in_optimum(solver, x64):
    X, y = planted("poisson")
    expected = pmr.fit(X, y, "poisson", lam=30.0, penalty="lasso")
    tol = 1e-7 if x64 else 1e-4
    fit = pmr.fit(X, y, OWN_FAMILY, lam=30.0, penalty=OWN_PENALTY, solver=solver, tol=tol)
    close(fit.coef, expected.coef, 1e-4 if x64 else 1e-2)
    assert np.array_equal(fit.rows, expected.rows)


SCHEDULE = optax.cosine_decay_schedule(0.03, 2000)


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize(
    ("solver", "tol"),
    [
        ("lbfgs", 1e-5),
        (optax.adam(SCHEDULE), 1e-3),
        (solvers.Optax(optax.adam(SCHEDULE), 20), 2e-2),
    ],
)
@ANY_STATUS
def test_optax_solvers_reach_the_smooth_optimum(solver, tol):
    X, y = planted()
    close(
        pmr.fit(X, y, rank=2, penalty="ridge", solver=solver).coef,
        pmr.fit(X, y, rank=2, penalty="ridge").coef,
        tol,
    )


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        (solvers.Accelerated, {"alpha": 2}),
        (solvers.Accelerated, {"beta": 0}),
        (solvers.BCPD, {"eta": 1}),
        (solvers.BCD, {"inner_iter": 0}),
        (solvers.BCD, {"inner_tol": np.nan}),
        (solvers.APALM, {"beta": 1.5}),
        (solvers.APALM, {"beta_max": -1}),
        (solvers.APALM, {"rate": 0.5}),
        (solvers.APALM, {"gamma": 0.1}),
        (solvers.ForwardBackward, {"beta": 1}),
        (solvers.ForwardBackward, {"n_blocks": 1.5}),
        (solvers.Alternating, {"inner_iter": "6"}),
        (functools.partial(solvers.Optax, optax.sgd(0.1)), {"batch_size": 0}),
    ],
)
def test_senseless_settings_are_refused(kind, setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))} must be"):
        kind(**setting)


@pytest.mark.slow
@ANY_STATUS
def test_adaptive_momentum_reaches_the_same_objective_sooner():
    data = pmr.studies.block_classes(0, 200, 40, "text", block=8)
    options = {
        "penalty": penalties.l0(0.3),
        "lam": 2e-4,
        "history": True,
        "max_iter": 600,
        "tol": 0,
    }
    plain, adaptive = (
        pmr.fit(data.X, data.y, "bernoulli", solver=name, **options) for name in ["apalm", "apalm+"]
    )
    assert 0 < np.argmax(adaptive.history <= plain.objective) < plain.n_iter


@pytest.mark.slow
@pytest.mark.parametrize("solver", [*MONOTONE, "apalm", "bpg", "lbfgs"])
def test_every_solver_lowers_for_cuda_and_tpu(solver):
    penalty = {"lbfgs": "ridge", "auto": "adaptive_group_lasso"}.get(solver, "group_lasso")
    shapes = jax.ShapeDtypeStruct((100, 6, 4), np.float32), jax.ShapeDtypeStruct((100,), np.float32)
    with jax.enable_x64(False):
        program = jax.jit(
            lambda X, y: pmr.fit(X, y, "bernoulli", rank=2, solver=solver, penalty=penalty).coef
        )
        text = export.export(program, platforms=["cuda", "tpu"])(*shapes).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("solver", ["auto", "forward_backward", "block"])
def test_reduced_rank_solvers_lower_for_cuda_and_tpu(solver):
    shapes = jax.ShapeDtypeStruct((50, 8), np.float32), jax.ShapeDtypeStruct((50, 3), np.float32)
    with jax.enable_x64(False):
        program = jax.jit(lambda X, Y: pmr.reduced_rank(X, Y, rank=2, solver=solver).coef)
        assert export.export(program, platforms=["cuda", "tpu"])(*shapes).out_avals[0].shape == (
            8,
            3,
        )


@pytest.mark.float64
@pytest.mark.parametrize(("outputs", "share"), [(1, 0.2), (1, 0.9), (4, 0.1), (4, 0.5), (4, 1)])
def test_the_working_set_gives_the_dense_matrices(outputs, share, monkeypatch):
    draws = np.random.default_rng(0)
    size, output = 300, np.arange(300) % outputs
    rows, roots = draws.normal(size=(size, 400)), draws.normal(size=(400, outputs, outputs))
    curvature, needed = (roots @ roots.mT).T, draws.random(size) < share
    monkeypatch.setattr(Jacobian, "at", lambda *_: Jacobian(jnp.asarray(rows), output))
    matrix = jax.jit(working_set.gauss_newton)(None, None, curvature, needed)
    each = np.eye(outputs)[output, :, None] * rows[:, None]
    dense = np.einsum("akn,kln,bln->ab", each, curvature, each, optimize=True)
    close(matrix, dense * np.outer(needed, needed), 1e-12)
    step = jax.jit(working_set.solve_on)(needed, matrix, np.ones(size), rows[:, 0])
    close(step, np.linalg.solve(matrix + np.eye(size), rows[:, 0] * needed), 1e-10)


@pytest.mark.slow
def test_a_wide_predictor_gets_newton_steps_unless_the_penalty_is_a_constraint():
    draws = np.random.default_rng(0)
    X = draws.normal(size=(60, 200, 200))
    y = X[:, :2, :2].sum((1, 2))
    blocks = solvers.BCD(inner_iter=6, tuned=True)
    for penalty, solver in [("group_lasso", "newton"), (penalties.l0(20), blocks)]:
        auto, named = (
            pmr.fit(X, y, penalty=penalty, lam=20.0, solver=one, history=True)
            for one in ("auto", solver)
        )
        close(auto.history[:3], named.history[:3])


def test_a_fit_on_a_working_set_is_stationary():
    coef = np.pad(B, ((0, 24), (0, 26)))
    X, y = planted("bernoulli", n=1500, coef=coef)
    options = {"rank": 2, "lam": 30.0, "penalty": "group_lasso", "standardize": False}
    fit = pmr.fit(X, y, "bernoulli", solver="newton", **options)
    assert np.array_equal(fit.rows, coef.any(1))
    assert kkt_violation(X, y, fit, 30.0) < 1e-4


@pytest.mark.slow
def test_a_path_whose_pilot_shares_the_solver_agrees_with_single_fits():
    X, y = planted("bernoulli")
    path = pmr.path(X, y, "bernoulli", rank=2, lams=np.geomspace(1.0, 0.1, 20))
    for i in (5, 19):
        fit = pmr.fit(X, y, "bernoulli", rank=2, lam=float(path.lam[i]))
        close(path.coef[i], fit.coef, 1e-3)
        close(path.loss[i], np.logaddexp(0, (1 - 2 * y) * path[i].linear_predictor(X)).sum())
