"""The results of some cells, stacked, and judged by the same rules under every strategy."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmr.reporting.result import Result
from jaxpmr.reporting.watch import failure_of

UNCONVERGED = "a fit did not converge"


class Block(NamedTuple):
    """Some cells, by their numbers."""

    numbers: np.ndarray
    structure: Any  #: of one cell's result, or None
    leaves: list[np.ndarray] | None  #: each with a leading axis of cells; None if they raised
    errors: dict[int, str]


def raised(numbers: Any, error: BaseException) -> Block:
    """Cells that have no result."""
    numbers = np.asarray(numbers)
    errors = dict.fromkeys(numbers.tolist(), f"{type(error).__name__}: {error}")
    return Block(numbers, None, None, errors)


def block_of(
    numbers: Any, structure: Any, leaves: list[np.ndarray], failures: Sequence[str | None]
) -> Block:
    """Cells with results. ``failures`` says for each why a fit that it made did not converge."""
    numbers = np.asarray(numbers)
    reasons = {i: f"{UNCONVERGED}: {failure}" for i, failure in enumerate(failures) if failure}
    parts = jax.tree.leaves(structure.unflatten(leaves), is_leaf=lambda x: isinstance(x, Result))
    for part in parts:
        if isinstance(part, Result):
            for i in _with_any(part.status > 0):
                reasons.setdefault(i, f"{UNCONVERGED}: {failure_of(part.status[i])}")
        elif is_inexact(part.dtype):
            for i in _with_any(np.isnan(part)):
                reasons.setdefault(i, "its result holds NaN")
    return Block(numbers, structure, leaves, {int(numbers[i]): r for i, r in reasons.items()})


def block_of_value(number: int, value: Any, failure: str | None) -> Block:
    """One cell, from what the function returned."""
    leaves, structure = jax.tree.flatten(value)
    return block_of([number], structure, list(map(_stack_of_one, leaves)), [failure])


def is_inexact(dtype: np.dtype) -> bool:
    """Whether it can hold NaN."""
    return dtype.kind in "fc" or (dtype.kind == "V" and jnp.issubdtype(dtype, jnp.inexact))


def _with_any(mask: np.ndarray) -> list[int]:
    return np.flatnonzero(mask.any(tuple(range(1, mask.ndim)))).tolist() if mask.any() else []


def _stack_of_one(leaf: Any) -> np.ndarray:
    is_numeric = isinstance(leaf, int | float | complex) or hasattr(type(leaf), "__array__")
    array = np.array(leaf)[None] if is_numeric else np.fromiter([leaf], object, 1)
    return array if array.dtype.kind in "biu" or is_inexact(array.dtype) else array.astype(object)
