"""Centre each cell and scale whole rows and columns.

Scaling each cell by its own spread would multiply the coefficient entrywise by an arbitrary
matrix, which changes its rank. Scaling rows and columns only rescales the rows of U and V. The
scales are those that give every row and column a mean variance of 1.
"""

import functools
import itertools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpmr._internal.tracing import is_traced, namespace
from jaxpmr._internal.trees import cast_floats
from jaxpmr.models.likelihood import Likelihood
from jaxpmr.preprocessing.arrays import aligned_empty
from jaxpmr.preprocessing.data import Data, Scaling, along, outer
from jaxpmr.preprocessing.rounding_error import RELATIVE_RANGE, loses_variation
from jaxpmr.preprocessing.samples import Samples

_BALANCING_SWEEPS = 8
_TILE = 248  # samples and cells transposed at a time, which keeps to the cache


def _balance(variance: Any, symmetric: bool, xp: Any) -> tuple[Any, ...]:
    """Sinkhorn's iteration on the cells that vary."""
    modes = range(variance.ndim)
    rests = [tuple(other for other in modes if other != m) for m in modes]
    counts = [(variance != 0).sum(rest, dtype=variance.dtype) for rest in rests]
    squares: list[Any] = [1] * len(modes)
    for _ in range(_BALANCING_SWEEPS if len(modes) > 1 else 1):
        for m in modes:
            empty = counts[m] == 0
            mean = (variance.sum(rests[m]) + empty) / (counts[m] + empty)
            variance, squares[m] = variance / along(mean, m, len(modes)), squares[m] * mean
    if symmetric:
        squares[:2] = [xp.sqrt(squares[0]) * xp.sqrt(squares[1])] * 2
    return tuple(xp.sqrt(square) for square in squares)


def _finish(
    Z: Any, anchor: Any, weights: Any, scale: bool, symmetric: bool, xp: Any, centre: bool = True
) -> tuple[Any, Scaling]:
    """Standardise ``Z``, which is the data less one sample. In NumPy this works in place.

    Subtracting a sample first makes constant cells exactly zero, and keeps a large mean from
    swallowing the spread.
    """
    used, share = weights > 0, (weights / weights.sum()).astype(Z.dtype)
    has_unused = xp is not np or not used.all()
    if has_unused:
        Z *= used
    mean = Z @ share * centre
    Z -= mean[..., None]
    variance = np.einsum("...n,...n,n->...", Z, Z, share) if xp is np else (Z * Z) @ share
    live = variance != 0
    center = anchor + mean
    if scale:
        scales = _balance(variance, symmetric, xp)
        Z *= 1 / outer(scales)[..., None]
        mean_square = variance / outer(scales) ** 2
    else:
        scales = tuple(np.ones(size, Z.dtype) for size in variance.shape)
        Z += (center * live).astype(Z.dtype)[..., None]
        mean_square, center = variance + live * center**2, center * ~live
    if has_unused:
        Z *= used
    return Z, Scaling(center, center - center.astype(Z.dtype), scales, live, mean_square)


def _on_host(
    X: np.ndarray,
    weights: np.ndarray,
    scale: bool,
    symmetric: bool,
    dtype: np.dtype,
    out: np.ndarray | None,
) -> tuple[Any, Scaling]:
    anchor = X[np.argmax(weights > 0)].astype(np.float64)
    shape = (*X.shape[1:], len(X))
    Z = aligned_empty(shape, dtype) if out is None else out[tuple(map(slice, shape))]
    height = max(1, _TILE // math.prod(X.shape[2:]))
    for first, top in itertools.product(range(0, len(X), _TILE), range(0, len(Z), height)):
        samples, rows = slice(first, first + _TILE), slice(top, top + height)
        Z[rows, ..., samples] = np.moveaxis(X[samples, rows] - anchor[rows], 0, -1)
    return _finish(Z, anchor, weights, scale, symmetric, np)


def _traced(
    X: Array, weights: Array, scale: bool, symmetric: bool, dtype: np.dtype, origin: Any = 0
) -> tuple[Any, Scaling]:
    with jax.default_matmul_precision("highest"):
        Z = jnp.moveaxis(X, 0, -1).astype(dtype)
        # A product picks the sample without gathering a sharded X.
        anchor = Z @ (jnp.arange(len(X)) == jnp.argmax(weights > 0)).astype(dtype)
        Z -= anchor[..., None]
        if X.dtype == np.float64:  # in float32 such a cell is reported, as lost precision
            reach = abs(jnp.where(weights > 0, Z, 0)).max(-1)
            Z *= (reach > RELATIVE_RANGE[X.dtype] / 2 * abs(anchor))[..., None] | (Z == 0)
        return _finish(Z, anchor + origin, weights, scale, symmetric, jnp)


_on_device = jax.jit(_traced, static_argnums=(2, 3, 4))


def standardized(
    X: Any,
    weights: Any,
    scale: bool,
    dtype: np.dtype,
    out: np.ndarray | None = None,
    symmetric: bool = False,
) -> tuple[Any, Scaling]:
    """One standardised copy of ``X`` with the samples last. Samples of weight 0 become zeros."""
    if namespace(X, weights) is np:
        return _on_host(X, weights, scale, symmetric, dtype, out)
    if isinstance(X, np.ndarray):
        # Only the weights are traced, so a large mean can still be removed.
        origin = np.median(X[:: max(len(X) // 16, 1)], axis=0).astype(np.float64)
        return _on_device(X - origin, weights, scale, symmetric, dtype, origin)
    return _on_device(X, weights, scale, symmetric, dtype)


def _uncentred(
    X: Any, weights: Any, scale: bool, dtype: np.dtype, out: Any = None, symmetric: bool = False
) -> tuple[Any, Scaling]:
    """:func:`standardized` about zero, so that rows and columns have a mean square of 1."""
    xp = namespace(X, weights)
    Z = xp.moveaxis(xp.asarray(X), 0, -1).astype(dtype, copy=True)
    with jax.default_matmul_precision("highest"):
        return _finish(Z, xp.zeros(X.shape[1:], dtype), weights, scale, symmetric, xp, centre=False)


def prepare(
    samples: Samples,
    standardize: bool,
    dtype: np.dtype,
    out: np.ndarray | None = None,
    intercept: bool = True,
) -> Data:
    """Standardise X and the covariates, and make samples of weight 0 harmless.

    A NumPy X is written into the corner of ``out``, if that is given, and ``Data.X`` is a view of it.
    Without an ``intercept`` nothing is centred.
    """
    weights, family, n = samples.weights, samples.family, len(samples.X)
    how = standardized if intercept else _uncentred
    X, scaling = how(samples.X, weights, standardize, dtype, out, samples.symmetric)
    covariates, covariate_scaling = how(samples.covariates, weights, standardize, dtype)
    xp = namespace(samples.y, weights, samples.offset, covariates)
    used = weights > 0
    y = xp.where(used, samples.y.T, xp.asarray(samples.y)[xp.argmax(used)][..., None]).T
    offset: Any = (
        np.zeros((family.n_outputs, n)) if samples.offset is None else samples.offset.T * used
    )
    likelihood = Likelihood(
        family, y, weights, offset, xp.concatenate([np.full((1, n), 1.0 * intercept), covariates])
    )
    data = Data(X, likelihood, scaling, covariate_scaling, imprecise=_is_imprecise(samples, dtype))
    return cast_floats(data, dtype)


def _is_imprecise(samples: Samples, dtype: np.dtype) -> Any:
    """Whether y, or an array that JAX narrowed before it could be centred, has lost its variation."""
    if dtype != np.float32:
        return False
    narrowed = [a for a in (samples.X, samples.covariates) if is_traced(a) and a.size]
    arrays = [samples.y, *(narrowed if jax.dtypes.canonicalize_dtype(float) == dtype else [])]
    return functools.reduce(operator.or_, (loses_variation(a, samples.weights) for a in arrays))
