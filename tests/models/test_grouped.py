"""The ordinary group lasso, and Jeong and Fang's procedures that are made of it."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxpmr as pmr
from jaxpmr import studies
from paper_figures import procedures
from tests.common import ROWS, classes, close, planted


def test_it_solves_the_convex_problem():
    X, y = planted()
    fit = pmr.fit(X, y, model="grouped", penalty="group_lasso", lam=10.0, standardize=False)
    B, b = cp.Variable((6, 4)), cp.Variable()
    loss = cp.sum_squares(y - b - X.reshape(100, -1) @ cp.vec(B, order="C")) / 2
    cp.Problem(cp.Minimize(loss + 10 * 4**0.5 * cp.sum(cp.norm(B, 2, axis=1)))).solve()
    assert fit.converged and (fit.rows == ROWS).all()
    close(fit.coef, B.value, 1e-4)
    close(fit.predict(X), X.reshape(100, -1) @ B.value.ravel() + b.value, 1e-4)


def test_only_cells_that_vary_are_degrees_of_freedom(tmp_path):
    X, y = planted()
    path = pmr.path(X * [1, 1, 1, 0], y, model="grouped")
    assert (path.df == 3 * path.rows.sum(1)).all() and path.df[-1] == 0 < path.df[0]
    pmr.save(path, tmp_path / "path.pmr")
    close(pmr.load(tmp_path / "path.pmr").predict(X), path.predict(X))


def test_what_it_cannot_take_is_named():
    X, y = planted()
    for data, options in [
        ((X[:, 0], y), {}),
        ((*classes(), "multinomial"), {}),
        ((X, y), {"basis": "polynomial"}),
    ]:
        with pytest.raises(ValueError, match="matrix predictor and one response"):
            pmr.fit(*data, model="grouped", **options)
    with pytest.raises(ValueError, match="init must be a name"):
        pmr.fit(X, y, model="grouped", init=(np.ones((6, 1)), np.ones((4, 1))))
    with pytest.warns(UserWarning, match="every cell free"):
        pmr.path(X, y, model="grouped", rank=2)
    with pytest.warns(UserWarning, match="rows alone"):
        pmr.path(X, y, model="grouped", penalty=("adaptive_group_lasso", "lasso"))


@pytest.mark.slow
@pytest.mark.float64  # which the call on the host computes in
@pytest.mark.parametrize("method", procedures.METHODS)
def test_a_batched_procedure_selects_what_its_call_on_the_host_does(method):
    data = jax.vmap(lambda seed: studies.simulate(seed, 300, coef=studies.paper_coef()))(
        np.arange(2)
    )
    found = jax.jit(jax.vmap(lambda one: procedures.METHODS[method](one, np.log(300)).supports))(
        data
    )
    options = {"ranks": range(1, procedures.MAX_RANK + 1)} if method == "proposed" else {}
    for i in range(2):
        on_host = getattr(studies, method, pmr.select)(
            data.X[i], data.y[i], "bernoulli", criterion="bic", standardize=False, **options
        )
        assert on_host.rows.any()
        assert (on_host.rows == found[0][i]).all() and (on_host.cols == found[1][i]).all()
