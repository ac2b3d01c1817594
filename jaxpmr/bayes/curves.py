"""What the curved draws add: to each cell's line, to predictions, and to the picture of a cell.

``draws`` are pooled. Where they are concrete, only those that are curved are worked on, and of those
only the indices that ever matter.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpmr._internal.tracing import is_traced, namespace
from jaxpmr.bayes.draws import Draws, inner_products, mean_coef, product
from jaxpmr.penalized.curves import clipped_where_curved, embedded_in_zeros, summed, within
from jaxpmr.preprocessing.basis_expansion import features_at
from jaxpmr.preprocessing.features import Features

SUPPORTED = 0.975  #: share of the draws that hold a cell, and agree on which way it bends
SLIGHT = 0.1  #: a bend below this share of the strongest effect is not spoken of


class _Part(NamedTuple):
    """The draws and the cells that have a curve."""

    rows: np.ndarray
    places: list[np.ndarray]  #: for each mode, among the indices that were asked for
    factors: tuple[Any, ...]  #: of those, with one more for the features
    features: Features

    @classmethod
    def of(cls, draws: Draws, features: Features, indices: Sequence[Any] | None = None) -> "_Part":
        indices = [np.asarray(i) for i in indices or map(range, features.center.shape)]
        rows, places = np.arange(len(draws.loss)), [np.arange(len(i)) for i in indices]
        if not is_traced(draws, features):
            draws, features = jax.device_get((draws, features))
            held = [mode[:, i] for mode, i in zip(draws.included, indices, strict=True)]
            rows = rows[draws.shapes.any((1, 2, 3)) & np.all([mode.any(1) for mode in held], 0)]
            places = [np.flatnonzero(mode[rows].any(0)) for mode in held]
        indices = [i[place] for i, place in zip(indices, places, strict=True)]
        factors = [f[:, :, i][rows] for f, i in zip(draws.factors, indices, strict=True)]
        return cls(rows, places, (*factors, draws.shapes[rows]), within(features, indices))


def mean_coefs(draws: Draws, features: Features | None, live: Any) -> tuple[Any, Any]:
    """The posterior means of ``coef`` and of ``curve_coef``, each with an axis of outputs."""
    coef = mean_coef(draws.factors) * live
    if features is None:
        return coef, None
    part, shape = _Part.of(draws, features), (*coef.shape, len(features.sizes))
    if not len(part.rows):
        return coef, np.zeros(shape, coef.dtype)
    mean = mean_coef(part.factors) * (len(part.rows) / len(draws.loss))
    index = (slice(None), *np.ix_(*part.places))
    tilt = embedded_in_zeros((mean * part.features.slopes).sum(-1), coef.shape, index)
    return coef + tilt, embedded_in_zeros(mean * (part.features.unit > 0)[..., None], shape, index)


def in_range(
    draws: Draws, features: Features | None, live: Any, X: Any, indices: Any = None
) -> Any:
    """X, (n, *patch), with each cell that is far from straight held to its training range."""
    if features is None:
        return X
    coefs = mean_coefs(draws, features, live)
    if indices is not None:
        features, coefs = within(features, indices), tuple(c[:, *np.ix_(*indices)] for c in coefs)
    return clipped_where_curved(features, coefs[0], coefs[1], X)


def slopes(draws: Draws, features: Features | None, indices: Sequence[Any]) -> Any:
    """(draws, outputs, *patch): the slope of the best line through each cell's effect."""
    coefs = product(
        tuple(f[:, :, np.asarray(i)] for f, i in zip(draws.factors, indices, strict=True))
    )
    if features is None or not len((part := _Part.of(draws, features, indices)).rows):
        return coefs
    (*factors, shapes), xp = part.factors, namespace(*part.factors)
    terms = product(tuple(xp.moveaxis(factor, -1, 2)[..., None] for factor in factors))
    tilts = (terms * xp.tensordot(shapes, part.features.slopes, (2, -1))).sum(2)
    return coefs + embedded_in_zeros(
        tilts, coefs.shape, np.ix_(part.rows, np.arange(coefs.shape[1]), *part.places)
    )


def added(
    draws: Draws,
    features: Features,
    X: Any,
    indices: Sequence[Any] | None = None,
    bends: bool = False,
) -> Any:
    """(draws, outputs, n): what the features of X, (n, *patch), add to the product of the factors.

    With ``bends``, it is what they add to :func:`slopes` instead.
    """
    part, shape = _Part.of(draws, features, indices), (*draws.center_eta.shape, len(X))
    if not len(part.rows) or not len(X):
        return np.zeros(shape, draws.loss.dtype)
    first, *others = part.factors

    def term(rows: slice, values: Any) -> Any:
        return inner_products((first[:, :, rows], *others), values)

    found = summed(term, part.features, X[:, *np.ix_(*part.places)], bends)
    return embedded_in_zeros(found, shape, (part.rows,))


def agree(bends: np.ndarray, held: np.ndarray) -> bool:
    """Whether the draws of a bend show that it is probably there, and surely one way if it is held."""
    flat = bends.reshape(len(bends), -1)
    along = flat @ flat.mean(0) > 0
    return bool(along.mean() > 0.5 and along[held].mean() >= SUPPORTED)


def curved_cells(draws: Draws, features: Features, live: np.ndarray) -> np.ndarray:
    """A mask of the cells whose bend is supported, and is not slight beside the strongest effect."""
    marked, is_curved = np.zeros(live.shape, bool), draws.shapes.any((1, 2, 3))[:, None]
    likely = [np.flatnonzero((mode & is_curved).mean(0) > 0.5) for mode in draws.included]
    if not all(map(len, likely)):
        return marked
    own, sizes = within(features, likely), np.zeros(live.shape)
    table = features_at(own, own.typical(), bends=True)
    for place in np.ndindex(own.center.shape):
        cell = tuple(mode[i] for mode, i in zip(likely, place, strict=True))
        weights: Any = math.prod(f[:, :, i] for f, i in zip(draws.factors, cell, strict=True))
        bends = (draws.shapes @ weights[..., None])[..., 0] @ table[:, *place].T
        held = np.all([mode[:, i] for mode, i in zip(draws.included, cell, strict=True)], 0)
        marked[cell], sizes[cell] = agree(bends, held), np.sqrt((bends.mean(0) ** 2).mean())
    straight = np.sqrt((mean_coefs(draws, features, live)[0] ** 2).mean(0)) * features.spread
    return marked & (sizes >= SLIGHT * np.hypot(sizes, straight).max())
