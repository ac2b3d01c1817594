"""Factorisations that never hand LAPACK a large batch. Every one in the package goes through here.

On a CPU, jaxlib splits a batch of 2e5 operations or more over its thread pool, and blocks one of the
pool's own threads to wait for it. As many such calls at once as there are cores hang for good.

Each function takes one matrix or a stack, and sees the axes that ``vmap`` adds, however nested. A
large stack is then taken in pieces where the program is lowered for a CPU, and whole elsewhere.
"""

import functools
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxpmr._internal.jax_settings import usual_promotion

_SAFE_WORK = 50_000  # matrices, times their rows, columns and the longest side
_ITERATIVE = 50  # a generous bound on how much dearer an SVD is counted


def _in_safe_batches(function: Callable[..., Any], cost: int = 1) -> Callable[..., Any]:
    """Guard a function of stacks of matrices, all with the same leading axes."""

    @custom_vmap
    def guarded(*stacks: Array) -> Any:
        lead = stacks[0].shape[:-2]
        work = cost * max(math.prod(s.shape[-2:]) for s in stacks) * max(stacks[0].shape[-2:])
        count = max(_SAFE_WORK // max(work, 1), 1)
        if math.prod(lead) <= count:
            return function(*stacks)

        def in_pieces(*stacks: Array) -> Any:
            flat = [stack.reshape(-1, *stack.shape[-2:]) for stack in stacks]
            results = lax.map(lambda one: function(*one), flat, batch_size=count)
            return jax.tree.map(lambda x: x.reshape(*lead, *x.shape[1:]), results)

        return lax.platform_dependent(*stacks, cpu=in_pieces, default=function)

    @guarded.def_vmap
    def _(size: int, batched: list[bool], *stacks: Array) -> tuple[Any, Any]:
        pairs = zip(stacks, batched, strict=True)
        results = guarded(*(s if has else lax.broadcast(s, (size,)) for s, has in pairs))
        return results, jax.tree.map(lambda _: True, results)

    return guarded


# LAPACK wants columns first. The matrix is symmetric, so this transpose spares it a copy.
_cholesky = _in_safe_batches(lambda matrix: lax.linalg.cholesky(matrix.mT, symmetrize_input=False))
_substitute = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
_forward = _in_safe_batches(_substitute)
_backward = _in_safe_batches(functools.partial(_substitute, transpose_a=True))
_svd = _in_safe_batches(lambda m: tuple(jnp.linalg.svd(m, full_matrices=False)), _ITERATIVE)
_eigh = _in_safe_batches(lambda m: tuple(jnp.linalg.eigh(m)), _ITERATIVE)
_inverse = _in_safe_batches(jnp.linalg.inv, _ITERATIVE)


def lower_root(matrix: Array) -> Array:
    """The Cholesky factor, or NaN if ``matrix`` is not positive definite."""
    return _cholesky(matrix)


def solve_positive(matrix: Array, right: Array) -> Array:
    """``inv(matrix) @ right``, or NaN if ``matrix`` is not positive definite."""
    is_vector = right.ndim < matrix.ndim
    if matrix.shape[-1] == 1:  # a lone intercept need not wait for LAPACK to be loaded
        pivot = jnp.where(matrix > 0, matrix, jnp.nan)
        return right.astype(matrix.dtype) / (pivot[..., 0] if is_vector else pivot)
    root = _cholesky(lax.stop_gradient(matrix))

    def solve(_: Any, columns: Array) -> Array:
        return _backward(root, _forward(root, columns))

    columns = (right[..., None] if is_vector else right).astype(matrix.dtype)
    product = functools.partial(jnp.matmul, matrix, precision="highest")
    solution = lax.custom_linear_solve(product, columns, solve, solve)
    return solution[..., 0] if is_vector else solution


def inverse(matrix: Array) -> Array:
    """The inverse of a square matrix, by its LU factorisation. It has no gradient."""
    return _inverse(lax.stop_gradient(matrix))


def symmetric_eigen(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors (as columns) of a symmetric matrix. It has no gradient."""
    return _eigh(lax.stop_gradient(matrix))


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The reduced SVD. It has no gradient, which would be NaN at repeated singular values."""
    return _svd(lax.stop_gradient(matrix))


def pseudo_inverse(matrix: Array, rtol: float) -> Array:
    """The pseudo-inverse, without the singular values below ``rtol`` times the largest."""
    left, values, right = thin_svd(lax.stop_gradient(matrix))
    kept = values > rtol * values[..., :1]
    scaled = right.mT * jnp.where(kept, 1 / values, 0)[..., None, :]
    return _with_derivative(matrix, jnp.matmul(scaled, left.mT, precision="highest"))


@jax.custom_jvp
def _with_derivative(matrix: Array, inverse: Array) -> Array:
    return inverse


@_with_derivative.defjvp
@usual_promotion()
def _pseudo_inverse_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    """Golub and Pereyra's formula, which holds while the rank stays the same."""
    A, P, dA = primals[0], _with_derivative(*primals), tangents[0]
    beside_range, beside_rows = dA.mT - dA.mT @ A @ P, dA.mT - P @ A @ dA.mT
    return P, -P @ dA @ P + P @ P.mT @ beside_range + beside_rows @ P.mT @ P


def lapack_calls(program: str) -> list[bool]:
    """For each LAPACK call in a program's HLO text, whether jaxlib may split its batch."""
    found = []
    for routine, operands in re.findall(r'"lapack_(\w+)", operand_layout\w+={(.*?)}}', program):
        shapes = [[*map(int, s.split(","))] for s in re.findall(r"\[([\d,]+)]", operands)]
        cost = 1 if "potrf" in routine or "trsm" in routine else _ITERATIVE
        work = cost * max(map(math.prod, shapes)) * max(shapes[0][-2:])
        found.append(math.prod(shapes[0][:-2]) > 1 and work > 2 * _SAFE_WORK)
    return found


_splits: dict[bytes, bool] = {}  # by a program's fingerprint


def holds_large_batch(device: Any) -> bool:
    """Whether jaxlib may split a batch in any program that is now compiled for this device."""
    programs = device.client.live_executables() if device.platform == "cpu" else []
    for program in programs:
        if program.fingerprint not in _splits:
            _splits[program.fingerprint] = any(lapack_calls(program.hlo_modules()[0].to_string()))
    return any(_splits[program.fingerprint] for program in programs)
