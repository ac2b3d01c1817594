"""Gradients through the fit, against finite differences."""

import jax
import numpy as np
import pytest

import jaxpmr as pmr
from jaxpmr import penalties
from tests.common import planted

pytestmark = pytest.mark.slow

X, y = planted("bernoulli")
X_NEW, Y_NEW = planted("bernoulli", seed=1)


def assert_matches_differences(function, arguments):
    both = jax.jit(jax.value_and_grad(function))
    gradient = both(arguments)[1]
    for name, value in arguments.items():
        direction = 1e-5 * np.random.default_rng(0).normal(size=np.shape(value))
        up, down = (both({**arguments, name: value + sign * direction})[0] for sign in (1, -1))
        assert np.vdot(gradient[name], direction) == pytest.approx(
            float(up - down) / 2, rel=1e-4
        ), name


def held_out(fit):
    return ((fit.predict(X_NEW) - Y_NEW) ** 2).sum() + 0.01 * fit.objective


@pytest.mark.float64
def test_the_default_fit_in_lambda_weights_and_data():
    def loss(a):
        return held_out(
            pmr.fit(
                a["X"], a["y"], "bernoulli", rank=2, lam=a["lam"], weights=a["weights"], tol=1e-11
            )
        )

    assert_matches_differences(
        loss, {"X": X, "y": 0.9 * y + 0.05, "lam": np.array([0.8, 0.5]), "weights": np.ones(100)}
    )


@pytest.mark.float64
def test_penalty_parameters_under_a_first_order_solver():
    def loss(a):
        penalty = (penalties.group_lasso(a["rows"]), penalties.fused(a["l1"]))
        return held_out(pmr.fit(X, y, "bernoulli", lam=2.0, penalty=penalty, tol=1e-11))

    assert_matches_differences(loss, {"rows": np.linspace(1, 3, 6), "l1": np.array(0.5)})


@pytest.mark.float64
def test_a_basis_of_ranks_has_a_gradient_in_the_predictor():
    draws = np.random.default_rng(0)
    x, direction = draws.normal(size=(2, 60, 3, 2))
    response = x[:, 0, 1] ** 2 + 0.3 * draws.normal(size=60)
    basis = pmr.Basis(lambda z, u: (2 * u - 1) ** 2)

    def loss(x):
        return pmr.fit(x, response, basis=basis, penalty="ridge", tol=1e-11).objective

    expected = (loss(x + 1e-6 * direction) - loss(x - 1e-6 * direction)) / 2e-6
    assert np.vdot(jax.grad(loss)(x), direction) == pytest.approx(float(expected), rel=1e-3)
