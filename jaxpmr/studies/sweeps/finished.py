"""The results of some cells, stacked, and judged by the same rules under every strategy."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmr.results.base import Result
from jaxpmr.results.remarks import CAUTION
from jaxpmr.results.sweep_watch import Watch, failure_of

UNCONVERGED = "a fit did not converge"

#: A remark's label and text, after a leaf of the result that held it; ``None`` if it was a warning.
Said = tuple[int | None, str, str]


class Finished(NamedTuple):
    """Some cells, by their numbers."""

    numbers: np.ndarray
    structure: Any  #: of one cell's result, or None
    leaves: list[np.ndarray] | None  #: each with a leading axis of cells; None if they raised
    errors: dict[int, str]
    said: dict[int, tuple[Said, ...]]  #: kept apart, so that results that differ in it still stack


def raised(numbers: Any, error: BaseException) -> Finished:
    """Cells that have no result."""
    numbers = np.asarray(numbers)
    errors = dict.fromkeys(numbers.tolist(), f"{type(error).__name__}: {error}")
    return Finished(numbers, None, None, errors, {})


def parts_of(value: Any) -> tuple[list[Any], Any]:
    """Flatten a pytree, but keep each of the package's results whole."""
    return jax.tree.flatten(value, is_leaf=lambda part: isinstance(part, Result))


def judged(
    numbers: Any,
    structure: Any,
    leaves: list[np.ndarray],
    failures: Sequence[str | None],
    cautions: Sequence[str],
) -> Finished:
    """Cells with results. ``failures`` has one entry for each, and ``cautions`` hold for all."""
    numbers, first = np.asarray(numbers), 0
    reasons = {i: f"{UNCONVERGED}: {failure}" for i, failure in enumerate(failures) if failure}
    said: list[Said] = [(None, CAUTION, text) for text in cautions]
    parts, outline = parts_of(structure.unflatten(leaves))
    for place, part in enumerate(parts):
        if isinstance(part, Result):
            for i in _with_any(part.status > 0):
                reasons.setdefault(i, f"{UNCONVERGED}: {failure_of(part.status[i])}")
            said += [(first, label, text) for label, text, _ in getattr(part, "remarks", ())]
            parts[place] = part.with_remarks(())
        elif is_inexact(part.dtype):
            for i in _with_any(np.isnan(part)):
                reasons.setdefault(i, "its result holds NaN")
        first += len(jax.tree.leaves(part))
    errors = {int(numbers[i]): reason for i, reason in reasons.items()}
    if not said:
        return Finished(numbers, structure, leaves, errors, {})
    bare = jax.tree.structure(outline.unflatten(parts))
    return Finished(numbers, bare, leaves, errors, dict.fromkeys(numbers.tolist(), tuple(said)))


def judged_alone(number: int, value: Any, watch: Watch) -> Finished:
    """One cell, from what the function returned."""
    leaves, structure = jax.tree.flatten(value)
    stacked = list(map(_stack_of_one, leaves))
    return judged([number], structure, stacked, [watch.failure], watch.cautions)


def is_inexact(dtype: np.dtype) -> bool:
    """Whether ``dtype`` is a float or a complex type, and so can hold NaN."""
    return dtype.kind in "fc" or (dtype.kind == "V" and jnp.issubdtype(dtype, jnp.inexact))


def _with_any(mask: np.ndarray) -> list[int]:
    return np.flatnonzero(mask.any(tuple(range(1, mask.ndim)))).tolist() if mask.any() else []


def _stack_of_one(leaf: Any) -> np.ndarray:
    is_numeric = isinstance(leaf, int | float | complex) or hasattr(type(leaf), "__array__")
    array = np.array(leaf)[None] if is_numeric else np.fromiter([leaf], object, 1)
    return array if array.dtype.kind in "biu" or is_inexact(array.dtype) else array.astype(object)
