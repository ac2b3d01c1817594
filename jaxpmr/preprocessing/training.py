"""What a model remembers of its data, and the checks on new data that need it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxpmr._internal.basics import STATIC
from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr._internal.tracing import is_traced, namespace
from jaxpmr.preprocessing.arrays import as_numbers, cell_range, check_finite, place_of
from jaxpmr.preprocessing.axis_labels import (
    Axis,
    Names,
    by_sample,
    declared_by,
    mode_labels,
    places,
    unlabelled,
    with_holes,
)
from jaxpmr.preprocessing.covariates import Coding, encoded
from jaxpmr.preprocessing.imputation import Imputer
from jaxpmr.preprocessing.samples import Samples, per_sample
from jaxpmr.preprocessing.symmetry import mirrored
from jaxpmr.results.cautions import warn_once

T = TypeVar("T")

_FLOATS = (np.float32, np.float64)


@pickled_by_name
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Training:
    """The data that a model was fitted on, as far as predicting needs them.

    Attributes:
        low: The least value of each cell, and
        high: the greatest.
        fill: What stands in for a missing cell, or NaN. ``None`` unless ``missing=`` was given.
        covariate_fill: The same for the covariates.
        n_missing: How many samples were dropped, and how many values imputed.
        names: For each mode, the names that X itself carried.
        dims: The names of a ``DataArray``'s axes.
        covariates: The names of the covariates as they were given.
        levels: For each of those, its levels or ``None``. The first level has no indicator.
        had_offset: Whether there was an offset.
        fill_spread: With ``"impute"``, each cell's standard deviation, and
        fill_precisions: for each mode, the inverse covariance of the standard scores.
        grades: The labels of y's grades, unless they were 0, 1, 2 and so on.
        symmetric: Whether X was a network.
        response_shape: Of each sample's y, if that was a matrix or a tensor.
    """

    low: Any
    high: Any
    fill: Any = None
    covariate_fill: Any = None
    n_missing: Any = None
    names: Names = field(default=(), metadata=STATIC)
    dims: Axis = field(default=None, metadata=STATIC)
    covariates: Axis = field(default=None, metadata=STATIC)
    levels: Names = field(default=(), metadata=STATIC)
    had_offset: bool = field(default=False, metadata=STATIC)
    fill_spread: Any = None
    fill_precisions: Any = None
    grades: Axis = field(default=None, metadata=STATIC)
    symmetric: bool = field(default=False, metadata=STATIC)
    response_shape: tuple[int, ...] | None = field(default=None, metadata=STATIC)

    @property
    def coding(self) -> Coding:
        """How the covariates became numbers."""
        return Coding(self.covariates, self.levels)


@pickled_by_name
class NewData(NamedTuple):
    """Arrays to predict from, in the model's own order and coding."""

    X: Any
    offset: Any  #: (n, outputs), or None
    covariates: Any  #: (n, c), where c may be 0


def like_responses(array: Any, training: Training | Samples | None, axis: int = -1) -> Any:
    """``array`` with its axis of outputs in the shape that each sample's y had."""
    shape, axis = getattr(training, "response_shape", None), axis % array.ndim
    if shape is None or array.shape[axis] != math.prod(shape):
        return array
    return array.reshape(*array.shape[:axis], *shape, *array.shape[axis + 1 :])


def labelled(result: T, samples: Samples) -> T:
    """``result`` with the names of ``samples``, and with what it must remember of them."""
    return with_training(result, samples.names, training_of(samples))


def training_of(samples: Samples, dtype: Any = None) -> Training:
    """What a model must remember of ``samples``, with its arrays in ``dtype`` if that is given."""
    fill, covariate_fill, n_missing, spread, precisions = samples.filling or [None] * 5
    own = samples.labels.modes
    training = Training(
        *cell_range(samples.X, samples.weights > 0),
        fill,
        covariate_fill,
        n_missing,
        names=own if any(own) and own != samples.names else (),
        dims=samples.labels.dims,
        covariates=samples.coding.names,
        levels=samples.coding.levels,
        had_offset=samples.offset is not None,
        fill_spread=spread,
        fill_precisions=precisions,
        grades=samples.grades,
        symmetric=samples.symmetric,
        response_shape=samples.response_shape,
    )
    return training if dtype is None else jax.tree.map(lambda leaf: leaf.astype(dtype), training)


def with_training(result: T, names: Names, training: Training) -> T:
    """``result`` with these names, with ``training`` for each of its members, and with y's shape."""
    like = next(x for x in jax.tree.leaves(result) if getattr(x, "dtype", None) in _FLOATS)
    batch = np.shape(getattr(result, "status", 0))

    def batched(leaf: Any) -> Any:
        leaf = leaf.astype(like.dtype)
        return namespace(leaf).broadcast_to(leaf, (*batch, *leaf.shape)) if batch else leaf

    training = jax.tree.map(batched, training)
    if isinstance(like, jax.Array):
        training = jax.tree.map(
            lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), training
        )
    shaped = {
        name: like_responses(getattr(result, name), training, len(batch))
        for name in ("coef", "intercept", "covariate_coef")
        if training.response_shape and hasattr(result, "covariate_coef")
    }
    return replace(result, names=names, training=training, **shaped)  # type: ignore[type-var]


@usual_promotion()
def check_new(
    X: Any,
    offset: Any = None,
    covariates: Any = None,
    *,
    shape: tuple[int, ...],
    names: Names,
    training: Training | None,
    n_covariates: int = 0,
    n_outputs: int = 1,
) -> NewData:
    """Align new data with a model by name, encode and check them, and warn of what looks wrong."""
    known = training or Training(None, None)
    if n_covariates or known.levels:
        (covariates,) = declared_by(X, covariates=covariates).values()
    X, samples = aligned(X if known.fill_precisions is None else with_holes(X), names, known)
    nouns = mode_labels(len(shape))
    if X.shape[1:] != shape:
        raise ValueError(f"X has shape {X.shape}, but the model needs (samples, *{shape}).")
    X = mirrored(X) if known.symmetric else X
    _, given = by_sample(samples, {"offset": offset, "covariates": covariates})
    X = _filled("X", X, known.fill, ("sample", *nouns), names, _imputer(known, X))

    if covariates is None and n_covariates == 0:
        covariates = np.zeros((len(X), 0))
    elif covariates is None or (n_covariates == 0 and not known.levels):
        count = len(known.levels) or n_covariates
        raise ValueError(f"The model was fitted with {count} covariates; pass as many.")
    else:
        covariates = encoded(given["covariates"], known.coding)[0]
        covariates = per_sample("covariates", covariates, X, n_covariates, allow_nan=True)
        axes, columns = ("sample", "column"), (known.coding.columns,)
        covariates = _filled("covariates", covariates, known.covariate_fill, axes, columns)

    cautions = [] if training is None else _far_outside(X, training, names, samples)
    if offset is not None:
        offset = per_sample("offset", given["offset"], X, n_outputs)
    elif known.had_offset:
        cautions.append(
            "The model was fitted with an offset, but none was passed, so these predictions are "
            "for an offset of 0. Pass offset=, with zeros if that is what you want."
        )
    warn_once(cautions)
    return NewData(X, offset, covariates)


def aligned(X: Any, names: Names, training: Training | None) -> tuple[Any, Axis]:
    """X as numbers, with each mode that has names in the model's order; and its samples' names."""
    X, labels = unlabelled(X, training.dims if training else None)
    if len(labels.modes) != len(names):
        return X, labels.samples
    own = training.names if training and training.names else names
    for mode, (given, noun) in enumerate(zip(labels.modes, mode_labels(len(names)), strict=True)):
        choices = [choice for choice in (own[mode], names[mode]) if choice]
        if given and choices:
            wanted = next((c for c in choices if set(c) <= set(given)), choices[0])
            if wanted != given:
                X = X.take(places(wanted, given, "X", noun), axis=mode + 1)
    return X, labels.samples


def _imputer(training: Training, X: Any) -> Imputer | None:
    """The model's imputer; in a batch, the first member's. Older models have none, and fill in the mean."""
    if training.fill_precisions is None or X.dtype.kind != "f":
        return None
    first = (0,) * (training.fill.ndim - X.ndim + 1)
    found = Imputer(training.fill, training.fill_spread, tuple(training.fill_precisions))
    return jax.tree.map(lambda leaf: as_numbers("the model", leaf)[first], found)


def _filled(
    name: str,
    array: Any,
    fill: Any,
    axes: tuple[str, ...],
    names: Names,
    imputer: Imputer | None = None,
) -> Any:
    """Missing values treated as they were in fitting; those of a dropped sample stay NaN."""
    check_finite(name, array, axes, names, allow_nan=fill is not None)
    if fill is None or array.size == 0:
        return array
    if imputer is not None:
        return imputer.filled(array)
    xp = namespace(array, fill if is_traced(fill) else None)
    fill = xp.asarray(fill).reshape(-1, *array.shape[1:]).mean(0)
    return xp.where(xp.isnan(array), fill, array)


def _far_outside(X: Any, training: Training, names: Names, samples: Axis) -> list[str]:
    """A caution if a value is further beyond its cell's range than that range is wide."""
    if is_traced(X, training) or not isinstance(X, np.ndarray) or len(X) == 0:
        return []
    low, high = (
        pool.reduce(np.asarray(end, float).reshape(-1, *X.shape[1:]))
        for pool, end in [(np.fmin, training.low), (np.fmax, training.high)]
    )
    width = high - low
    if width.ndim > 1:  # a cell that is seldom stirred is judged by the like of it
        typical = [np.median(width, axis, keepdims=True) for axis in (0, 1)]
        width = np.maximum(width, np.minimum(*typical))
    width = np.where(high > low, width, np.inf)  # a constant cell has no coefficient
    outside = (low - width > X) | (high + width < X)
    if not outside.any():
        return []
    sample, *cell = np.unravel_index(outside.argmax(), X.shape)
    which = place_of([sample], ("sample",), (samples,))
    place = place_of(cell, mode_labels(len(cell)), names)
    return [
        f"X lies far outside what the model was fitted on in "
        f"{outside.reshape(len(X), -1).any(1).sum():,} of {len(X):,} samples: {which} has "
        f"{X[sample, *cell]:.6g} at {place}, which ranged from {low[*cell]:.4g} to "
        f"{high[*cell]:.4g}. Check the units and any codes for missing values; such predictions "
        "are extrapolations."
    ]
