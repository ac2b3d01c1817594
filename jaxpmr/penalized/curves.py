"""One cell's effect as a curve, and what the curves of a fit add to its predictions."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr._internal.tracing import is_traced, namespace
from jaxpmr.penalized.units import supports_of
from jaxpmr.preprocessing.arrays import as_numbers
from jaxpmr.preprocessing.axis_labels import index_of, mode_labels
from jaxpmr.preprocessing.basis_expansion import TILE, features_at
from jaxpmr.preprocessing.features import Features

POINTS = 101
_BENT = (
    0.25  # a bend over its line, beyond which the line says little of what lies outside the range
)
_AT_ONCE = 2**22  # entries of an intermediate array


@pickled_by_name
class Curve(NamedTuple):
    """What one cell adds to the linear predictor, against its average over the training samples.

    A straight fit that was not standardised knows no average, and counts from a value of zero.

    Attributes:
        values: Of the cell, in its own unit.
        mean: The effect at each: (values,), or (outputs, values) with classes.
        low: The lower end of its credible band, and
        high: the upper. Both are ``None`` without a posterior.
    """

    values: Any
    mean: Any
    low: Any = None
    high: Any = None


def cell_of(result: Any, given: Sequence[Any]) -> tuple[list[int], ...]:
    """The indices of a patch of one cell, from an index or a name for each mode."""
    if np.ndim(result.status):
        raise TypeError("This is a batch of results. Index it first, or use jax.vmap.")
    shape = result.center.shape
    if len(given) != len(shape):
        raise ValueError(f"A cell needs an index or a name for each of the {len(shape)} modes.")
    modes = zip(
        given, mode_labels(len(shape)), result.names or [None] * len(shape), shape, strict=True
    )
    return tuple([index_of(*mode)] for mode in modes)


def spaced(knots: Any, count: int = POINTS) -> Any:
    """(count, ...) values through each range, halfway between even steps and even ranks."""
    shares, ends = np.linspace(0, 1, count), np.linspace(0, 1, knots.shape[-1])
    by_rank = np.array([np.interp(shares, ends, row) for row in np.eye(len(ends))]).T
    by_rank[:, [0, -1]] += np.c_[1 - shares, shares]
    xp = namespace(knots)
    return xp.tensordot((by_rank / 2).astype(knots.dtype), xp.moveaxis(knots, -1, 0), 1)


def values_of(result: Any, features: Features | None, cell: tuple[list[int], ...], at: Any) -> Any:
    """Where a curve is drawn: ``at``, or else over the cell's training range."""
    index = tuple(i for (i,) in cell)
    if at is not None:
        return as_numbers("at", at).ravel() * 1.0
    if features is not None:
        return features.center[index] + spaced(features.knots[index])
    if result.training is None:
        raise ValueError("This model does not know its training range, so pass at=.")
    low, high = result.training.low[index], result.training.high[index]
    return spaced(namespace(low).stack([low, high]))


def within(features: Features, indices: Any) -> Features:
    """The basis's features for the block of cells that ``indices`` pick, a list for each mode."""
    return features.of_cells(operator.itemgetter(np.ix_(*indices)))


def _in_use(curve_coef: Any) -> list[np.ndarray]:
    """For each mode, the indices that have a curve; under a trace, all. Most have none."""
    if is_traced(curve_coef):
        return [np.arange(size) for size in curve_coef.shape[1:-1]]
    return [np.flatnonzero(mode) for mode in supports_of(np.asarray(curve_coef))[:-1]]


def embedded_in_zeros(values: Any, shape: tuple[int, ...], index: tuple[Any, ...]) -> Any:
    """An array of zeros of that ``shape``, with ``values`` at ``index``."""
    if values.shape == shape:
        return values
    if namespace(values) is not np:
        return jnp.zeros(shape, values.dtype).at[index].set(values)
    whole = np.zeros(shape, values.dtype)
    whole[index] = values
    return whole


def _by_rows(features: Features, X: Any, bends: bool) -> Iterator[tuple[slice, Any]]:
    """Some rows at a time, with the features of X in them."""
    step = max(_AT_ONCE // max(X[:, :1].size * len(features.sizes), 1), 1)
    step = max(X.shape[1], 1) if is_traced(X, features) else step
    for top in range(0, max(X.shape[1], 1), step):
        rows = slice(top, top + step)
        own = features.of_cells(operator.itemgetter(rows))
        yield rows, features_at(own, X[:, rows], bends)


def summed(term: Callable[[slice, Any], Any], features: Features, X: Any, bends: bool) -> Any:
    """(..., n): the sum of ``term(rows, values)``, where ``values`` are those rows' features, flat."""
    size = features.center.size * len(features.sizes)
    # A tile's worth of samples, even if their rows must then take turns, unless one row is too much.
    step = max(_AT_ONCE // size, min(TILE[1], _AT_ONCE * X.shape[1] // size), 1)
    step = max(len(X), 1) if is_traced(X, features) else step
    found = [
        sum(
            term(rows, values.reshape(len(values), math.prod(values.shape[1:])))
            for rows, values in _by_rows(features, X[first : first + step], bends)
        )
        for first in range(0, max(len(X), 1), step)
    ]
    return namespace(*found).concatenate(found, -1)


def nonlinear_sizes(features: Features, curve_coef: Any) -> Any:
    """(outputs, *modes): the slope of a line that varies as much as each cell's nonlinear part does."""
    used = _in_use(curve_coef)
    own, cells = within(features, used), (slice(None), *np.ix_(*used))
    weights = curve_coef[cells]
    squares = [
        ((values[:, None] * weights[:, rows]).sum(-1) ** 2).mean(0)
        for rows, values in _by_rows(own, own.typical(), bends=True)
    ]
    sizes = namespace(*squares).concatenate(squares, 1) ** 0.5 / own.spread
    return embedded_in_zeros(sizes, curve_coef.shape[:-1], cells)


def clipped_where_curved(features: Features, coef: Any, curve_coef: Any, X: Any) -> Any:
    """X, clipped to the training range in each cell whose effect is far from linear."""
    detached = jax.lax.stop_gradient if is_traced(features, curve_coef) else lambda tree: tree
    bends = nonlinear_sizes(*detached((features, curve_coef)))
    is_bent = (bends**2).sum(0) > _BENT**2 * (coef**2).sum(0)
    low, high = (features.center + features.knots[..., end] for end in (0, -1))
    xp = namespace(X, is_bent, low)
    return xp.where(is_bent, xp.clip(X, low, high), X)


def nonlinear_part(features: Features, curve_coef: Any, X: Any) -> Any:
    """(outputs, n): what curves add to the linear predictor beyond each cell's best line.

    ``curve_coef`` is (outputs, *modes, features), and X is (n, *modes).
    """
    if not len((used := _in_use(curve_coef))[0]):
        return np.zeros((len(curve_coef), len(X)), curve_coef.dtype)
    cells = (slice(None), *np.ix_(*used))
    weights = curve_coef[cells]

    def term(rows: slice, values: Any) -> Any:
        return weights[:, rows].reshape(len(weights), -1) @ values.T

    return summed(term, within(features, used), X[cells], bends=True)


def curve_correction(features: Features, coef: Any, curve_coef: Any, X: Any) -> Any:
    """(outputs, n): what to add to ``<coef, X>`` so that it follows the curves.

    That is their nonlinear part, less what the lines would add beyond the training range in cells
    whose curve stays level there.
    """
    past = (X - clipped_where_curved(features, coef, curve_coef, X)).reshape(len(X), coef[0].size)
    return nonlinear_part(features, curve_coef, X) - coef.reshape(len(coef), -1) @ past.T


def curve_correction_of_fit(fit: Any, X: Any) -> Any:
    """:func:`curve_correction` for a fit or each of a batch of fits: (*batch, outputs, n)."""
    batch, outputs = np.shape(fit.status), fit.family.n_outputs
    members = jax.tree.map(
        lambda leaf: as_numbers("the fit", leaf).reshape(
            math.prod(batch), *leaf.shape[len(batch) :]
        ),
        (fit.features, fit.coef, fit.curve_coef),
    )

    def of_member(member: tuple[Features, Any, Any]) -> Any:
        (features, coef, curve_coef), shape = member, (outputs, *X.shape[1:])
        return curve_correction(features, coef.reshape(shape), curve_coef.reshape(*shape, -1), X)

    if is_traced(members, X):
        found = jax.lax.map(of_member, members)
    else:
        each = [
            of_member(jax.tree.map(operator.itemgetter(i), members))
            for i in range(math.prod(batch))
        ]
        found = namespace(*each).stack(each)
    return found.reshape(*batch, outputs, len(X))
