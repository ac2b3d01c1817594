"""Basis expansion: a basis is checked, learnt from the training samples, and applied to any others."""

import functools
import math
import operator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmr._internal.compiling import compiled
from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr._internal.tracing import is_traced, namespace, surely, under_trace
from jaxpmr._internal.trees import cast_floats, in_chunks
from jaxpmr.bases import Basis, as_basis
from jaxpmr.preprocessing.data import Data, outer
from jaxpmr.preprocessing.features import Features, learn
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.preprocessing.standardize import standardized

_KNOTS = 17
_SORTED = 2**17  # entries of X at a time
TILE = 64, 128  # cells and samples, so that one compilation serves every shape
_TALL = 512, 16  # but for a few samples of many cells, which would leave most of that empty

_all, _learn = compiled(Features.all), compiled(learn)


def check_basis(basis: Any, default: str = "linear") -> Basis | None:
    """The basis, or ``None`` for straight lines. ``"auto"`` stands for ``default``."""
    basis = as_basis(default if isinstance(basis, str) and basis == "auto" else basis)
    if basis is None:
        return None
    try:
        size = basis.size
        if size:
            jax.eval_shape(basis.feature, 0, np.zeros(1), np.zeros(1))
    except Exception as error:
        raise TypeError(
            f"The basis {basis.name} must be a function of one value, (z) or (z, u), that is written "
            f"in jax.numpy and gives one number or a list of them. It raised {error!r}."
        ) from error
    if size == 0:
        raise ValueError(f"The basis {basis.name} has no features; for none, pass basis='linear'.")
    return basis


def _quantiles(weights: Any, values: Any) -> Any:
    """Evenly spaced ones along the last axis. A sample of weight 3 counts as three."""
    xp, levels = namespace(values), np.linspace(1e-9, 1 - 1e-6, _KNOTS, dtype=values.dtype)
    used = weights > 0
    if xp is np and np.ptp(weights[used]) == 0:
        below = np.cumsum(weights[used])  # which is the same for every cell
        return np.sort(values[:, used])[:, np.searchsorted(below, levels * below[-1], "right")]
    order = xp.argsort(xp.where(used, values, np.inf))
    below = xp.cumsum(xp.asarray(weights)[order], -1)[..., None, :]
    places = (below <= levels[:, None] * below[..., -1:]).sum(-1)
    return xp.take_along_axis(values, xp.take_along_axis(order, places, -1), -1)


@jax.jit
def _knots_on_device(cells: jax.Array, weights: jax.Array) -> jax.Array:
    return in_chunks(functools.partial(_quantiles, weights), (cells,), len(weights))


def _learnt(basis: Basis, X: Any, weights: Any) -> tuple[Features, Any]:
    """Learn the basis's features, and each entry's rank, from centred X, (*modes, n).

    The knots are found in NumPy where they can be, since it sorts many times faster than XLA on a
    CPU.
    """
    cells, xp = X.reshape(-1, X.shape[-1]), namespace(X, weights)
    if xp is np:
        parts = np.array_split(cells, min(1 + cells.size // _SORTED, len(cells)))
        knots: Any = np.concatenate([_quantiles(weights, part) for part in parts])
    else:
        knots = _knots_on_device(cells, weights)
    found = _learn(cast_floats(basis, X.dtype), X, weights, knots.reshape(*X.shape[:-1], _KNOTS))
    found = jax.device_get(found) if xp is np and not is_traced(found) else found
    if surely(~namespace(found[1]).isfinite(found[0].lines)):
        raise ValueError(
            f"The basis {basis.name} is not finite at some values of X. It gets each value's "
            "standard score, which can be zero or negative."
        )
    return found


def with_features(data: Data, basis: Basis | None) -> Data:
    """Centred data for the sampler, which computes the features as it needs them."""
    if basis is None:
        return data
    features, ranks = _learnt(basis, data.X, data.likelihood.weights)
    return data._replace(features=features, ranks=ranks)


def expanded(samples: Samples, dtype: np.dtype) -> tuple[Samples, Features | None]:
    """For the solvers: X with one more mode, that holds each value and then its features."""
    if samples.basis is None:
        return samples, None
    X, scaling = standardized(samples.X, samples.weights, True, dtype, None, samples.symmetric)
    features = _learnt(samples.basis, X, samples.weights.astype(dtype))[0]
    features = features.unstandardised(scaling.center, outer(scaling.scales))
    more = features_at(features, samples.X)
    X = namespace(more).concatenate([samples.X[..., None], more], -1)
    return replace(samples, X=X, basis=None, source=None), cast_floats(features, dtype)


@usual_promotion()
def features_at(features: Features, X: Any, bends: bool = False) -> Any:
    """(n, *modes, features). With ``bends``, each is less its cell's best line through it."""
    xp = namespace(X, *jax.tree.leaves(features))
    x = xp.moveaxis(X - features.center, 0, -1).astype(features.means.dtype)
    found = _tile_by_tile(features, x) if xp is np else jnp.swapaxes(_all(features, x), 0, -1)
    return found - xp.moveaxis(x, -1, 0)[..., None] * features.slopes if bends else found


def _tile_by_tile(features: Features, x: np.ndarray) -> np.ndarray:
    (*shape, n), count = x.shape, len(features.sizes)
    cells = math.prod(shape)
    flat, x = (
        features.of_cells(lambda a: a.reshape(cells, *a.shape[len(shape) :])),
        x.reshape(cells, n),
    )
    found = np.empty((n, cells, count), x.dtype)
    height, width = _TALL if n <= _TALL[1] and cells > 8 * _TALL[0] else TILE
    # Evaluating at once would also compile each small operation of the basis by itself.
    at_once = jax.ensure_compile_time_eval() if under_trace() else nullcontext()
    with jax.enable_x64(True), at_once:
        for top in range(0, cells, height):
            rows = np.arange(top, top + height).clip(max=cells - 1)
            own = flat.of_cells(operator.itemgetter(rows))
            for first in range(0, n, width):
                columns = np.arange(first, first + width).clip(max=n - 1)
                tile = np.asarray(_all(own, x[np.ix_(rows, columns)])).T
                found[first : first + width, top : top + height] = tile[: n - first, : cells - top]
    return found.reshape(n, *shape, count)
