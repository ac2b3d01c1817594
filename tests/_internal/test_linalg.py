"""Factorisations of stacks."""

import math
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpmr._internal import linalg
from tests.common import ROOT, close


def positive(*shape):
    roots = np.random.default_rng(0).normal(size=(*shape, 2 * shape[-1]))
    return roots @ roots.mT


def from_svd(A):
    left, values, right = linalg.thin_svd(A)
    return right.T / values @ left.T


INVERSES = {
    "solve": lambda A: linalg.solve_positive(A, jnp.eye(len(A))),
    "pinv": lambda A: linalg.pseudo_inverse(A, 1e-12),
    "svd": from_svd,
}


def lapack_work(function, *args):
    """For each batched LAPACK call in the CPU's program, its matrices times their size cubed."""
    text = jax.jit(function).lower(*args).as_text()
    shapes = re.findall(r"custom_call @lapack.*? : \(tensor<([\dx]+)xf", text)
    assert shapes
    sizes = [[int(size) for size in shape.split("x")] for shape in shapes]
    return [math.prod(size) * size[-1] for size in sizes if math.prod(size[:-2]) > 1]


@pytest.mark.parametrize("name", INVERSES)
def test_nested_batches_are_right_and_too_small_to_hang_the_thread_pool(name):
    stack, invert = positive(7, 5, 20), jax.vmap(jax.vmap(INVERSES[name]))
    close(jax.jit(invert)(stack), np.linalg.inv(stack))
    assert max(lapack_work(invert, stack), default=0) < 2e5


@pytest.mark.float64
@pytest.mark.parametrize("name", ["solve", "pinv"])
def test_batched_gradients_are_right_and_safe(name):
    stack, weights = positive(35, 20), positive(20)
    slopes = jax.vmap(jax.grad(lambda A: jnp.vdot(weights, INVERSES[name]((A + A.T) / 2))))
    inverse = np.linalg.inv(stack)
    close(jax.jit(slopes)(stack), -inverse @ weights @ inverse)
    assert max(lapack_work(slopes, stack), default=0) < 2e5


def test_an_accelerator_gets_the_whole_batch_although_the_default_is_a_cpu():
    program = jax.jit(jax.vmap(INVERSES["solve"])).trace(positive(35, 20))
    assert "while" in program.lower(lowering_platforms=("cpu",)).as_text()
    assert "while" not in program.lower(lowering_platforms=("tpu",)).as_text()


def test_no_factorisation_bypasses_the_guard():
    call = r"(jnp|jax\.numpy|lax|jax\.scipy)\.linalg(?!\.norm)"
    sources = (ROOT / "jaxpmr").rglob("*.py")
    assert [path.name for path in sources if re.search(call, path.read_text())] == ["linalg.py"]


BATCH_OF_GRADIENTS = """
import jax, numpy as np, jaxpmr as pmr
X = np.random.default_rng(0).normal(size=(200, 10, 10))
y = X[:, 0, 0] + X[:, 1, 1] + X[:, 2, 2] + X[:, 3, 4] ** 2
slope = jax.grad(lambda lam: pmr.fit(X, y, rank=3, lam=lam).loss)
print((jax.jit(jax.vmap(slope))(np.linspace(0.5, 2, 16)) > 0).all())
"""


@pytest.mark.slow
def test_a_batch_of_gradients_through_fits_finishes():
    command = [sys.executable, "-c", BATCH_OF_GRADIENTS]
    assert subprocess.check_output(command, cwd=ROOT, text=True, timeout=300).strip() == "True"
