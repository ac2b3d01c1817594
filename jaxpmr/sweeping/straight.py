"""Straight posteriors, stacked with those that have a basis and so more leaves. They get zeros there.

They come from a sweep over ``basis``, or from a checkpoint that is older than bases.
"""

from typing import Any

import jax
import numpy as np

from jaxpmr.engine.features import Features
from jaxpmr.sweeping.finished import parts_of

_FIELDS = {"features", "feature_probs", "shapes"}


def _is_features(part: Any) -> bool:
    return isinstance(part, Features)


def _without_basis(value: Any) -> Any:
    def kept(path: Any, part: Any) -> Any:
        return None if path and getattr(path[-1], "name", None) in _FIELDS else part

    parts, outline = parts_of(value)
    return outline.unflatten(jax.tree.map_with_path(kept, p, is_leaf=_is_features) for p in parts)


def narrowed(structure: Any) -> Any:
    """The structure as ``basis="linear"`` has it."""
    return jax.tree.structure(_without_basis(structure.unflatten(range(structure.num_leaves))))


def widened(leaves: list[np.ndarray], like: list[np.ndarray], structure: Any) -> list[np.ndarray]:
    """With zeros for the basis, if that is what they lack beside ``like``."""
    if structure is None or not len(leaves) < len(like) == structure.num_leaves:
        return leaves
    numbers = jax.tree.leaves(_without_basis(structure.unflatten(range(len(like)))))
    if len(numbers) != len(leaves):
        return leaves
    own, cells = dict(zip(numbers, leaves, strict=True)), len(leaves[0])
    return [
        own[i] if i in own else np.zeros((cells, *a.shape[1:]), a.dtype) for i, a in enumerate(like)
    ]


def unflattened(structure: Any, leaves: list[np.ndarray]) -> Any:
    """Without a basis, if no cell has one."""
    is_short = len(leaves) < structure.num_leaves
    return (narrowed(structure) if is_short else structure).unflatten(leaves)


def unpadded(value: Any) -> Any:
    """Some cells as the function gave them, if all are straight."""
    found = [*filter(_is_features, jax.tree.leaves(value, is_leaf=_is_features))]
    return _without_basis(value) if found and not any(f.spread.any() for f in found) else value
