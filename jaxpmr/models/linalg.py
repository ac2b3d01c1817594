"""Factorisations that never hand LAPACK a large batch.

On a CPU, jaxlib splits a batch of 2e5 operations or more over its thread pool, and blocks one of the
pool's own threads to wait for it. As many such calls at once as there are cores hang for good.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve, solve_triangular

_SAFE_BATCH = 50_000  # matrices times their size cubed


def _cholesky(matrix: Array) -> Array:
    # LAPACK wants columns first. The matrix is symmetric, so this transpose spares it a copy.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def solve_positive(matrix: Array, right: Array) -> Array:
    """``inv(matrix) @ right``, or NaN if ``matrix`` is not positive definite."""
    return cho_solve((_cholesky(matrix), True), right)


def inverse_root(matrix: Array) -> Array:
    """The lower triangular ``W`` with ``W' W = inv(matrix)``, for one matrix or a stack."""
    if matrix.ndim > 2:
        count = _SAFE_BATCH // matrix.shape[-1] ** 3
        if count >= len(matrix):
            return jax.vmap(inverse_root)(matrix)
        return lax.map(inverse_root, matrix, batch_size=count or None)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return solve_triangular(_cholesky(matrix), identity, lower=True)


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The reduced SVD. On a CPU, ``vmap`` takes its matrices one at a time."""
    svd = functools.partial(jnp.linalg.svd, full_matrices=False)
    return (sequential_vmap(svd) if jax.default_backend() == "cpu" else svd)(matrix)
