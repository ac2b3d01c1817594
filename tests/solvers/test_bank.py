"""One bank of problems for every solver: a result is not converged, or it is near the optimum.

Near is within 3 sqrt(tol) of where a tight float64 solve ends, from the same point.
"""

import jax
import numpy as np
import optax
import pytest

import jaxpmr as pmr
from jaxpmr import penalties, solvers
from tests import own_penalties as own
from tests.common import collinear, distance, planted

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxpmr.ConvergenceWarning")]

CHAIN = np.eye(4, k=1) + np.eye(4, k=-1)
# Each penalty has a mode of its own, which halves the number of programs.
PENALTIES = {
    "group lassos": ("adaptive_group_lasso", "group_lasso"),
    "groups": (penalties.row_groups(list("aabbcc")), "sparse_group"),
    "lassos": ("lasso", "elastic_net"),
    "folded": ("group_mcp", "group_scad"),
    "smooth": ("smooth", penalties.graph_smooth(CHAIN)),
    "ridge and none": ("ridge", None),
    "ordered": ("slope", "fused"),
    "limits": (penalties.l0(3), penalties.top_groups(3)),
    "signs": ("nonnegative", penalties.bounds(-0.5, 2.0)),
    "trend": ("group_lasso", own.trend_filter(4)),
    "own, concave": (own.LOG_SUM, own.CAPPED),
    "own, constraints": (own.BALL, own.BOX),
}
SOLVERS = {
    **{name: name for name in solvers.BUILT_IN if name != "newton"},  # which auto is, here
    "tuned bcd": solvers.BCD(inner_iter=6, tuned=True),
    "adam": solvers.Optax(optax.adam(optax.cosine_decay_schedule(0.03, 1500))),
}
PROBLEMS = {"easy": (*planted(), 3.0), "collinear": (*collinear(), 0.05)}


@pytest.fixture(scope="module", params=PENALTIES)
def penalty(request):
    """Each one's programs are released after its turn, as a process can map only so many."""
    yield request.param
    jax.clear_caches()


def allowed_distance(solver, x64):
    return 3 * max(1e-7 if x64 else 1e-4, solvers.as_solver(solver).min_tol) ** 0.5


def _on_support(factor, lam, step, support):
    return support * factor / (1 + step * lam)


def ridge_on(factor):
    """What a limit is near this factor. Under the limit itself, a solver may hop to another support."""
    support = {"support": 1.0 * (np.asarray(factor) != 0)}
    return pmr.Penalty(_ridge, _on_support, support, kinks="none", constrains=True)


def _ridge(factor, lam, support):
    return lam / 2 * (factor**2).sum()


def tight(fit, X, y, **model):
    with jax.enable_x64(True):
        return pmr.fit(X, y, init=jax.device_get(fit), tol=1e-10, **model)


@pytest.mark.parametrize("solver", SOLVERS)
def test_converged_means_near_the_optimum(penalty, solver, x64):
    chosen = SOLVERS[solver]
    for name, (X, y, lam) in PROBLEMS.items():
        model = {"rank": 2, "lam": lam, "penalty": PENALTIES[penalty]}
        fit = pmr.fit(X, y, solver=chosen, max_iter=2000, **model)
        assert np.isfinite(fit.objective)
        assert fit.converged or solver != "auto" or (name == "collinear" and not x64), name
        if fit.converged:
            if penalty == "limits":
                model["penalty"] = tuple(map(ridge_on, fit.factors))
            gap = distance(fit.coef, tight(fit, X, y, **model).coef)
            assert gap <= allowed_distance(chosen, x64), name


@pytest.mark.parametrize("solver", ["accelerated", "bcd", "apalm+"])
def test_first_order_solvers_do_converge_where_x_is_easy(solver, x64):
    X, y, lam = PROBLEMS["easy"]
    fit = pmr.fit(X, y, rank=2, lam=lam, penalty=PENALTIES["group lassos"], solver=solver)
    assert fit.converged


@pytest.mark.parametrize("solver", ["auto", "forward_backward", "block", "alternating"])
@pytest.mark.parametrize("on_rows", ["adaptive_group_lasso", "lasso"])
def test_converged_means_near_the_optimum_of_a_reduced_rank_fit(on_rows, solver, x64):
    for name, (X, y, lam) in PROBLEMS.items():
        X, Y = X.reshape(len(X), -1), np.c_[y, y + planted()[0][:, 0, 0], X[:, 2, 0] - y]
        model = {"rank": 2, "lam": lam, "penalty": on_rows}
        fit = pmr.reduced_rank(X, Y, solver=solver, tol=1e-7 if x64 else None, **model)
        assert fit.converged or name == "collinear"
        if fit.converged:
            with jax.enable_x64(True):
                start = np.asarray(fit.factors[0], float)
                optimum = pmr.reduced_rank(X, Y, init=start, tol=1e-11, max_iter=10**5, **model)
            assert distance(fit.coef, optimum.coef) <= allowed_distance("auto", x64), name
