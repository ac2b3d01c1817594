"""Pad the data to one of a few shapes, so that a sample or a row fewer needs no new compilation.

Added samples have weight 0 and added cells are constant, so neither changes a result.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpmr.preprocessing.arrays import aligned_empty
from jaxpmr.preprocessing.data import Data, Scaling
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.preprocessing.standardize import prepare

FLOAT = np.dtype(np.float64)
_MOST_WASTE = 1.25
_SMALL = 2**14  # entries of X, below which time and memory do not depend on its size
LARGE = 2**24  #: entries, above which they matter more than a compilation does
_FEWEST_SAMPLES = 64


def _rung(size: int, per_doubling: int) -> int:
    step = max(2 ** size.bit_length() // (2 * per_doubling), 2)
    return size if size <= 3 else -(-size // step) * step


def padded_shape(shape: tuple[int, ...], modes: bool) -> tuple[int, ...]:
    """The shape (n, *modes) on the coarsest ladder that adds at most a quarter. A large X stays."""
    for per_doubling in (4, 8, 16) if math.prod(shape) <= LARGE else ():
        sizes = [_rung(size, per_doubling) if modes else size for size in shape[1:]]
        wanted = (_rung(max(shape[0], _FEWEST_SAMPLES), per_doubling), *sizes)
        if math.prod(wanted) <= max(_MOST_WASTE * math.prod(shape), _SMALL):
            return wanted
    return shape


def _grown(array: np.ndarray, shape: tuple[int, ...], **how: Any) -> Any:
    return np.pad(
        array, [(0, new - old) for new, old in zip(shape, array.shape, strict=True)], **how
    )


def pad_samples(array: np.ndarray, n: int) -> Any:
    """``array`` with zeros appended along its last axis, up to ``n`` samples."""
    return _grown(array, (*array.shape[:-1], n))


def prepared(samples: Samples, standardize: bool, modes: bool) -> Data:
    """The standardised data in float64, with the samples padded and, if asked, the modes too."""
    # Folds share the shape of the whole.
    given = samples.source[0] if samples.source else samples
    n, *sizes = padded_shape(given.X.shape, modes)
    X: Any = aligned_empty((*sizes, n), FLOAT)
    X.fill(0)
    data = prepare(samples, standardize, FLOAT, X)
    likelihood, scaling = data.likelihood, data.scaling
    y: Any = likelihood.y
    likelihood = replace(
        likelihood,
        y=_grown(y, (n, *y.shape[1:]), mode="edge"),
        **{
            name: pad_samples(getattr(likelihood, name), n)
            for name in ("weights", "offset", "covariates")
        },
    )
    scales = [
        _grown(s, (size,), constant_values=1) for s, size in zip(scaling.scales, sizes, strict=True)
    ]
    cells = {
        name: _grown(v, tuple(sizes)) for name, v in scaling._asdict().items() if name != "scales"
    }
    return data._replace(X=X, likelihood=likelihood, scaling=Scaling(scales=tuple(scales), **cells))
