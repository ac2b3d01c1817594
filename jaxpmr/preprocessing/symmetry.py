"""Input validation for a network: an X whose rows and columns are the same nodes."""

from typing import Any

import numpy as np

from jaxpmr._internal.tracing import is_traced, namespace
from jaxpmr.preprocessing.arrays import as_numbers
from jaxpmr.preprocessing.axis_labels import Names, places

UNDECLARED = (
    "X is symmetric, so its rows and columns can trade places, and which of the two is selected is "
    "a matter of chance. Pass symmetric=True, for one answer for each node."
)
_ROUNDING = 1e-5  # of the largest value; a network may have been stored in single precision


def _gaps(X: np.ndarray) -> np.ndarray:
    """Where a value differs from its mirror image by more than rounding. What is not finite does not."""
    X = np.where(np.isfinite(X), X, np.nan)
    spread = 0 if np.isnan(X).all() else np.nanstd(X)
    return abs(X - X.swapaxes(1, 2)) > _ROUNDING * np.fmax(abs(X), spread)


def is_network(X: Any) -> bool:
    """Whether X is concrete, symmetric, and not just a diagonal. Any other costs a few samples."""
    if is_traced(X) or X.ndim < 3 or not 1 < X.shape[1] == X.shape[2]:
        return False
    if not isinstance(X, np.ndarray) and len(X.devices()) > 1:
        return False
    for first in range(0, len(X), 8):
        some = np.nan_to_num(as_numbers("X", X[first : first + 8]))
        if _gaps(some).any():
            return False
    return bool((X[:1] != X).any(0)[np.triu_indices(X.shape[1], 1)].any())


def as_network(X: Any, names: Names) -> tuple[Any, Names]:
    """X and its own names, with the columns in the order of the rows. It raises unless X is symmetric."""
    if X.ndim < 3 or not 1 < X.shape[1] == X.shape[2]:
        raise ValueError(
            f"symmetric=True needs X of shape (samples, nodes, nodes, ...), not {X.shape}."
        )
    rows, columns = names[:2]
    if rows and columns and rows != columns and set(rows) == set(columns):
        X, columns = X.take(places(rows, columns, "X", "column"), axis=2), rows
    return mirrored(X), (rows, columns, *names[2:])


def mirrored(X: Any) -> Any:
    """X with each missing cell taken from its mirror image. It raises unless X is symmetric."""
    if not is_traced(X) and len(X) and (gaps := _gaps(X := as_numbers("X", X))).any():
        i, j, k, *rest = np.unravel_index(gaps.argmax(), X.shape)
        raise ValueError(
            f"symmetric=True needs a symmetric X, but sample {i} has {X[i, j, k, *rest]:.6g} at "
            f"({j}, {k}) and {X[i, k, j, *rest]:.6g} at ({k}, {j}). If it holds one triangle, or "
            "directed edges that you mean to add, pass X + X.swapaxes(1, 2)."
        )
    return namespace(X).where(X != X, X.swapaxes(1, 2), X)


def of_nodes(names: Names) -> Names:
    """The rows' names for the columns too, or the reverse, where only one has any."""
    rows, columns = names[0] or names[1], names[1] or names[0]
    for row, column in zip(rows or (), columns or (), strict=True):
        if row != column and column in (rows or ()):
            raise ValueError(
                f"Rows and columns are the same nodes, but one is named {row!r} as a row and "
                f"{column!r} as a column. Give the names in one order, or only row_names."
            )
    return rows, columns, *names[2:]


def evened(X: Any) -> Any:
    """Exactly symmetric, and exactly constant where the diagonal is so but for rounding."""
    xp, X = namespace(X), 0.5 * X  # floats first: booleans do not add, and small integers overflow
    X = X + X.swapaxes(1, 2)
    is_diagonal = np.eye(X.shape[1], dtype=bool).reshape(*X.shape[1:3], *[1] * (X.ndim - 3))
    spread = X.max(0) - X.min(0)
    is_level = spread <= _ROUNDING * xp.where(is_diagonal, 0, spread).max((0, 1))
    return xp.where(is_diagonal & is_level, X[0], X)
