"""Solving with symmetric positive definite matrices."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor, or NaN if ``matrix`` is not positive definite."""
    # LAPACK wants columns first. The matrix is symmetric, so this transpose spares it a copy.
    return lax.linalg.cholesky(matrix.mT, symmetrize_input=False)


def solve_positive(matrix: Array, right: Array) -> Array:
    """``inv(matrix) @ right``, or NaN if ``matrix`` is not positive definite."""
    return cho_solve((cholesky(matrix), True), right)


def inverse_root(matrix: Array) -> Array:
    """The lower triangular ``W`` with ``W' W = inv(matrix)``."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return solve_triangular(cholesky(matrix), identity, lower=True)
