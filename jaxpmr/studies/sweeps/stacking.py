"""Stack results that have different leaves: linear with curved posteriors, and old results with new.

The first come from a sweep over ``basis``, and the second from an older checkpoint. What a result
lacks is filled with zeros, or with NaN for criteria.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpmr.bayes.results import Posterior
from jaxpmr.penalized.results import Fit, Path
from jaxpmr.preprocessing.features import Features
from jaxpmr.studies.sweeps.finished import parts_of

_FIELDS = {"features", "feature_probs", "shapes"}
_LATER = "forced", "neighbour_probs"
_CRITERIA = "df", "dispersion", "aic", "bic", "ebic"


def _is_features(part: Any) -> bool:
    return isinstance(part, Features)


def _without_basis(value: Any) -> Any:
    def kept(path: Any, part: Any) -> Any:
        return None if path and getattr(path[-1], "name", None) in _FIELDS else part

    parts, outline = parts_of(value)
    return outline.unflatten(jax.tree.map_with_path(kept, p, is_leaf=_is_features) for p in parts)


def _without(value: Any, names: tuple[str, ...], of_paths: tuple[str, ...] = _CRITERIA) -> Any:
    """With ``None`` for these fields of each result, for a fit's criteria, and for those of a path."""
    parts, outline = parts_of(value)
    for place, part in enumerate(parts):
        if isinstance(part, Fit | Posterior):
            own = (*names, *of_paths) if isinstance(part, Path) else (*names, "criteria")
            inner = [name for name in ("paths", "posterior") if hasattr(part, name)]
            changes: Any = dict.fromkeys(name for name in own if hasattr(part, name))
            changes |= {name: _without(getattr(part, name), names, of_paths) for name in inner}
            parts[place] = replace(part, **changes)
    return outline.unflatten(parts)


def _numbered(structure: Any) -> list[Any]:
    """The leaves' numbers, as ``basis="linear"`` has them, as 69c4c91 had them, and as d54dede did."""
    straight = _without_basis(whole := structure.unflatten(range(structure.num_leaves)))
    return [
        straight,
        _without(straight, _LATER),
        *(_without(own, (), ()) for own in (whole, straight)),
    ]


def narrowed(structure: Any) -> list[Any]:
    """The structures with fewer leaves that stack with this one."""
    return [*map(jax.tree.structure, _numbered(structure))]


def widened(leaves: list[np.ndarray], like: list[np.ndarray], structure: Any) -> list[np.ndarray]:
    """``leaves`` with zeros for those that they may lack beside ``like``; NaN for criteria."""
    if structure is None or not len(leaves) < len(like) == structure.num_leaves:
        return leaves
    straight, *older = _numbered(structure)
    ways = [own for own in map(jax.tree.leaves, (straight, *older)) if len(own) == len(leaves)]
    if not ways:
        return leaves
    scores = set(jax.tree.leaves(straight)) - set(jax.tree.leaves(_without(straight, ())))
    own, cells = dict(zip(ways[0], leaves, strict=True)), len(leaves[0])

    def blank(number: int, leaf: np.ndarray) -> np.ndarray:
        fill = np.nan if number in scores and leaf.dtype.kind == "f" else 0
        return np.full((cells, *leaf.shape[1:]), fill, leaf.dtype)

    return [own[i] if i in own else blank(i, leaf) for i, leaf in enumerate(like)]


def unflattened(structure: Any, leaves: list[np.ndarray]) -> Any:
    """The pytree of these leaves, without the fields that no cell has."""
    if len(leaves) < structure.num_leaves:
        structure = next(own for own in narrowed(structure) if own.num_leaves == len(leaves))
    return structure.unflatten(leaves)


def unpadded(value: Any) -> Any:
    """Some cells as the function gave them, if all are straight."""
    found = [*filter(_is_features, jax.tree.leaves(value, is_leaf=_is_features))]
    return _without_basis(value) if found and not any(f.spread.any() for f in found) else value
