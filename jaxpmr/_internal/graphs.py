"""The matrices of graphs, which penalties and priors both take."""

from typing import Any

import jax
import numpy as np


def dense(matrix: Any) -> Any:
    """An array of floats, also from a sparse matrix. One of JAX's stays as it is."""
    matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
    return matrix if isinstance(matrix, jax.Array) else np.asarray(matrix, float)


def check_adjacency(matrix: np.ndarray) -> None:
    """Raise unless this square matrix holds the weights of edges without a direction."""
    if not (np.isfinite(matrix) & (matrix >= 0)).all():
        raise ValueError(
            "An adjacency matrix must be finite and at least 0: the weights of the edges, so no "
            "Laplacian and no signed correlations."
        )
    if not np.allclose(matrix, matrix.T, atol=1e-8 * matrix.max()):
        raise ValueError("An adjacency matrix must be symmetric. Pass A + A.T.")
