"""Balancing of factors, and factorisations of stacks."""

import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpmr.models.factored import Factored
from jaxpmr.models.linalg import inverse_root, thin_svd
from tests.common import close

MODEL = Factored(n_outputs=2)
balance = jax.jit(MODEL.balance)


@given(st.integers(0, 999), st.floats(-4, 0))
def test_balancing_keeps_the_coefficient_and_reaches_its_trace_norm(seed, log_weakest):
    draws = np.random.default_rng(seed)
    sizes = np.array([1, 10**log_weakest, 0, 1, 1, 10**log_weakest])
    factors = 3 * draws.normal(size=(5, 6)) * sizes, draws.normal(size=(4, 6)) * sizes
    coef, squares = MODEL.coef(factors), []
    for _ in range(15):
        squares.append(sum(np.square(factor).sum() for factor in factors))
        factors = balance(factors)
    close(MODEL.coef(factors), coef, 1e-9)
    assert not factors[0][:, 2].any()
    assert np.diff(squares).max() <= 1e-9
    close(squares[-1] / 2, np.linalg.svd(coef, compute_uv=False).sum(), 1e-5)


@pytest.mark.parametrize(("count", "size"), [(5, 3), (17, 20), (3, 40)])
def test_stacks_are_factorised_in_batches_too_small_to_hang_the_thread_pool(count, size):
    roots = np.random.default_rng(0).normal(size=(count, size, 2 * size))
    stack = roots @ roots.mT
    W = inverse_root(stack)
    close(W.mT @ W, np.linalg.inv(stack))
    program = str(jax.make_jaxpr(inverse_root)(stack))
    assert "cholesky" in program
    for batch in re.findall(r"f64\[(\d+),\d+,\d+\] = cholesky", program):
        assert int(batch) * size**3 < 2e5


def test_a_batch_of_svds_is_right():
    stack = np.random.default_rng(0).normal(size=(3, 5, 2))
    close(jax.vmap(thin_svd)(stack)[1], np.linalg.svd(stack, compute_uv=False))
