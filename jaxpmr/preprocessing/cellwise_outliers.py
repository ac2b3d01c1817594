"""Cellwise outliers: the odd value, such as -9999, that lies far beyond all others of its row.

Distance from the bulk does not tell a wild value from a skewed sensor's honest peak, but a gap
does. Each row's largest deviations are ranked, and those above a gap are wild if they are few, and
if the gap is much wider than the spacing of the deviations below it would lead one to expect.
Spikes that recur and go with the response are signal, and stay.

The others become their cell's median. To a curve that is the safest value there is, so where effects
may be curved, those that are no code and may go with the response become the most extreme instead.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmr._internal.missing import HUGE_CODE, SURE_CODES
from jaxpmr._internal.tracing import is_traced
from jaxpmr.preprocessing.arrays import as_numbers, cell_range, centred, place_of
from jaxpmr.preprocessing.axis_labels import mode_labels
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.results.remarks import CAUTION

_LEAST_GAP = 4.0  # a wild value is at least this many times as far out as any tame one
_FALSE_ALARMS = 0.001  # for each data set, if its tails fall like a power
_FEW = 0.02  # of the samples; more are a regime of their own, unless they hold a code
_TELLING = 3.5  # standard errors of y, by which three or more spikes are seen to go with it
_MAYBE = 2.0  # standard errors, by which they may
_LONE = 4.0  # standard deviations, beyond which the y of a single spike is as suspect as it is
_TAIL = 0.15  # of the samples
_FEWEST = 10  # deviations from which to judge a tail
_PROBED = 256  # samples, from which medians and scales are taken


def winsorise_cellwise_outliers(samples: Samples, blind: bool = False) -> Samples:
    """A copy in which each wild value is replaced, with a caution that names them.

    Under a trace the same values are replaced, but there can be no caution.

    Args:
        blind: For samples that will be predicted, whose y must not decide what they become.
    """
    bar = None if samples.basis is None else _MAYBE * (not blind)
    if is_traced(samples.X, samples.y, samples.weights):
        used = samples.weights > 0
        return samples.with_X(_tamed(samples.X, samples.y, used, bar, samples.symmetric))
    X = as_numbers("X", samples.X)
    index, values, kept = _found(X, samples.y, np.asarray(samples.weights) > 0, bar)
    if not len(values):
        return samples
    tamed = X.astype(X.dtype if X.dtype.kind == "f" else float)
    put_tame(tamed, index, values, samples.symmetric)
    axes = ("sample", *mode_labels(X.ndim - 1))
    places = [
        f"{X[cell]:.6g} at {place_of(cell, axes, (samples.sample_names, *samples.names))}"
        for cell in list(zip(*index, strict=True))[:3]
    ]
    more = f"; and {len(values) - 3:,} more" * (len(values) > 3)
    done = "Each was replaced by its cell's median."
    if kept.any():
        which = "They" if kept.all() else f"{kept.sum():,} of them"
        rest = ", and the others replaced by their cell's median" * (not kept.all())
        done = f"{which} may go with y, so were only pulled in to just beyond the rest{rest}."
    caution = (
        f"X has {len(values):,} wild cell(s), far beyond the rest of their row: "
        f"{'; '.join(places)}{more}. {done} Correct them, or set them to NaN and pass "
        "missing='drop' or missing='impute'. If they are real, clip or transform their row."
    )
    return samples.with_X(tamed).remarked(CAUTION, caution)


def find_cellwise_outliers(
    X: np.ndarray, y: np.ndarray, used: np.ndarray, curved: bool = False
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The index into X of the wild cells of the samples used, and what each is to become."""
    return _found(X, y, used, _MAYBE if curved else None)[:2]


def put_tame(X: np.ndarray, index: tuple[Any, ...], values: np.ndarray, symmetric: bool) -> None:
    """Replace those cells. In a network also their mirror images, which may not stand out in their rows."""
    X[index] = values
    if symmetric:
        X.swapaxes(1, 2)[index] = values


def _found(
    X: np.ndarray, y: np.ndarray, used: np.ndarray, bar: float | None
) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
    """That, and which of them stay extreme."""
    order, cells = _shuffled(len(X)), (X.shape[1], -1)
    probe = X[order[used[order]][:_PROBED]].astype(float)
    probe = probe.reshape(len(probe), *cells)
    median = np.median(probe, 0)
    spread = np.quantile(abs(probe - median), 1 - _TAIL, axis=0)
    unit = _units(spread, np)
    low, high = (end.reshape(cells) for end in cell_range(X, used))
    reach = (np.maximum(high - median, median - low) / unit).max(1)

    found, shifts = [np.zeros((3, 0), int)], [np.zeros(0)]
    for row in np.flatnonzero((reach > _LEAST_GAP) | ~spread.any(1)):  # the others have no gap
        values = X[:, row].reshape(len(X), 1, -1).astype(float)
        wild, shift = _are_wild(values, y, used, median[row], unit[row], len(median), bar, np)
        sample, _, column = np.nonzero(wild)
        found.append(np.stack([sample, np.full_like(sample, row), column]))
        shifts.append(shift[wild])
    (sample, row, column), first = np.unique(np.concatenate(found, 1), return_index=True, axis=1)
    rest: Any = np.unravel_index(column, X.shape[2:]) if X.ndim > 2 else ()
    shift = np.concatenate(shifts)[first]
    return (sample, row, *rest), median[row, column] + shift, shift != 0


@functools.partial(jax.jit, static_argnums=(3, 4))
def _tamed(
    X: jax.Array, y: jax.Array, used: jax.Array, bar: float | None, symmetric: bool
) -> jax.Array:
    """X with its cellwise outliers replaced, by steps that do not depend on values and so can be traced."""
    values = jax.lax.stop_gradient(X).reshape(*X.shape[:2], -1) * 1.0
    order = jnp.asarray(_shuffled(len(X)))
    probed = order[jnp.argsort(~used[order], stable=True)[:_PROBED]]
    probe = jnp.where(used[probed, None, None], values[probed], jnp.nan)
    median = jnp.nanmedian(probe, 0)
    unit = _units(jnp.nanquantile(abs(probe - median), 1 - _TAIL, axis=0), jnp)
    y = jax.lax.stop_gradient(y)
    wild, shift = _are_wild(values, y, used, median, unit, len(median), bar, jnp)
    wild, tame = wild.reshape(X.shape), (median + shift).reshape(X.shape)
    X = jnp.where(wild, tame, X)
    return jnp.where(wild.swapaxes(1, 2), tame.swapaxes(1, 2), X) if symmetric else X


def _shuffled(n: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(n)


def _units(spread: Any, xp: Any) -> Any:
    """A scale for each row times one for each column, which is at least each cell's own spread."""
    by_row = spread.max(1, keepdims=True)
    by_row = xp.where(by_row > 0, by_row, 1)
    by_column = (spread / by_row).max(0)
    return by_row * xp.where(by_column > 0, by_column, 1)


def _are_wild(
    values: Any, y: Any, used: Any, median: Any, unit: Any, n_rows: int, bar: float | None, xp: Any
) -> tuple[Any, Any]:
    """A mask like ``values``, (samples, rows, the cells of a row); and how far from the median each goes.

    A row's wild values stay extreme if their y is ``bar`` standard errors from the mean.
    """
    n = used.sum()
    deviations = xp.where(used[:, None, None], abs(values - median) / unit, 0)
    peaks = deviations.max(2)
    ranked = xp.argsort(-peaks, axis=0)[: 2 * int(_TAIL * len(values)) + _FEWEST + 2]
    logs = xp.log(xp.take_along_axis(xp.where(peaks > 0, peaks, 1), ranked, 0))
    gaps, above = logs[:-1] - logs[1:], xp.arange(1, len(logs))[:, None]

    # Hill's estimate of how heavy the tail is below each gap.
    stirred = (peaks > 0).sum(0)
    depth = xp.minimum(xp.maximum(_FEWEST, (_TAIL * stirred).astype(int)), stirred - 1 - above)
    end, sums = xp.clip(above + depth, 1, len(logs) - 1), logs.cumsum(0)
    heaviness = (xp.take_along_axis(sums, end - 1, 0) - sums[:-1]) / xp.maximum(depth, 1)
    heaviness -= xp.take_along_axis(logs, end, 0)
    rare = gaps > heaviness * np.log(n_rows / _FALSE_ALARMS) / xp.minimum(above, 2)
    rare &= (above <= xp.maximum(2, _FEW * n)) & (depth >= _FEWEST)

    y = centred(y.reshape(len(y), -1), used)
    shift = y[ranked[:-1]].cumsum(0) ** 2 > _TELLING**2 * above[..., None] * (y**2).sum(0) / n
    rare &= (above < 3) | ~shift.any(2)

    sizes = abs(xp.take_along_axis(values, deviations.argmax(2)[..., None], 2)[..., 0])
    sizes = xp.take_along_axis(sizes, ranked, 0)[:-1]
    coded = ((~_are_codes(sizes)).cumsum(0) == 0) & (gaps > 2 * np.log(_LEAST_GAP))

    wide = (rare | coded) & (gaps > np.log(_LEAST_GAP)) & (above <= _TAIL * n) & (above < stirred)
    limit = xp.where(wide, logs[1:] + gaps / 2, np.inf).min(0, initial=np.inf)
    wild = deviations > xp.exp(limit)[:, None]
    if bar is None:
        return wild, xp.zeros_like(deviations)

    real = wild & ~_are_codes(abs(values))
    members = real.any(2).astype(y.dtype)
    count, variance = members.sum(0)[:, None], (y**2).sum(0) / n
    squares = (members.T @ y) ** 2
    tells = (squares >= bar**2 * count * variance).any(1)
    is_label = ((y == y.min(0)) | (y == y.max(0)) | ~used[:, None]).all(0)
    tells &= (bar == 0) | ((count > 1) | is_label | (squares <= _LONE**2 * variance)).all(1)
    edge = 2 * xp.where(wild, 0, deviations).max((0, 2)) * tells
    return wild, real * xp.sign(values - median) * unit * edge[:, None]


def _are_codes(sizes: Any) -> Any:
    return (abs(sizes[..., None] - SURE_CODES.astype(sizes.dtype)) < 1e-3).any(-1) | (
        sizes >= HUGE_CODE
    )
