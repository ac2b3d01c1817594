"""Seasonality, such as shifts and weeks: the peaks of a periodogram, one after another."""

from typing import Any, NamedTuple

import numpy as np

from jaxpmr._internal.linalg import solve_positive
from jaxpmr._internal.tracing import namespace
from jaxpmr.preprocessing.arrays import centred

_MOST = 6  # waves; a week of days has three
_FALSE_ALARMS = 0.003  # for each series, beside noise that is white or drifts
_FEWEST_TURNS = 2.5  # over the whole record; what is slower is drift
_BINS, _PADDING = 4, 4  # for each sample; and the transform's length over the record's


class Cycles(NamedTuple):
    """Under a trace there are always as many, and those that were not found are zeros."""

    periods: Any  #: (waves,), on their clock
    clocks: Any  #: (waves,): which that is
    columns: Any  #: (2 * waves, n): a cosine and a sine for each, with mean 0


def standard_scores(columns: Any, used: Any) -> Any:
    """Of (n, k), over the samples in use and 0 in the others. Outliers are pulled in."""
    xp, share = namespace(columns, used), used / used.sum()
    for _ in range(2):
        columns = centred(columns, used)
        spread = xp.sqrt(share @ columns**2)
        columns = (columns / xp.where(spread > 0, spread, 1)).clip(-4, 4)
    return columns


def beside(series: Any, covariates: Any, used: Any) -> Any:
    """What the covariates leave of each series, (n, k). A cycle of their own needs no other remedy."""
    if not covariates.shape[1]:
        return series
    xp, series, known = (
        namespace(series, covariates, used),
        *(centred(a, used) for a in (series, covariates)),
    )
    known = known / xp.sqrt((known**2).sum(0)).clip(1e-30)
    gram = known.T @ known + 1e-5 * xp.eye(known.shape[1], dtype=known.dtype)
    left = series - known @ (np.linalg.solve if xp is np else solve_positive)(
        gram, known.T @ series
    )
    return left * ((left**2).sum(0) > 1e-6 * (series**2).sum(0))


def _binned(bins: Any, series: Any, length: int) -> Any:
    if (xp := namespace(bins, series)) is not np:
        return xp.zeros((length, series.shape[1]), series.dtype).at[bins].add(series)
    return np.stack([np.bincount(bins, column, length) for column in series.T], 1)


def powers(series: Any, times: Any, used: Any) -> Any:
    """(frequencies, k): each series' power over that of its background, which averages 1.

    Row j is for ``j / 4`` turns over the record. The samples are in time order, with those that are
    not in use last, and ``times`` run from 0 to 1.
    """
    xp, n = namespace(series, times, used), len(times)
    squares = (series**2).sum(0).clip(1e-30)
    memory = ((series[1:] * series[:-1]).sum(0) / squares).clip(0, 0.99)
    rest = (series[1:] - memory * series[:-1]) * used[1:, None]
    rest = xp.concatenate([series[:1] * xp.sqrt(1 - memory**2), rest])
    length = _BINS * n
    binned = _binned(xp.round(times * length).astype(int), rest, length + 1)
    power = abs(xp.fft.rfft(binned, _PADDING * length, 0)[: _PADDING * n]) ** 2
    floor = xp.median(power[::_PADDING], 0) / np.log(2)
    return power / xp.maximum((rest**2).sum(0), 0.7 * floor).clip(1e-30)


def on_unit_scale(clock: Any, used: Any) -> tuple[Any, Any, Any]:
    """Sorted times from 0 to 1, their span, and a mask of the frequencies that they can show."""
    xp, n = namespace(clock, used), len(clock)
    times = xp.where(used, clock - clock[0], 0)
    span = xp.where(times.max() > 0, times.max(), 1)
    gaps = xp.diff(times / span)
    usual = xp.sort(xp.where(gaps > 0, gaps, 1))[(gaps > 0).sum() // 2]
    turns = np.arange(_PADDING * n) / _PADDING
    return (
        times / span,
        span,
        (turns >= _FEWEST_TURNS) & (turns <= (0.5 / usual + 0.2).clip(max=n - 1)),
    )


def peak_of(power: Any, allowed: Any, tried: Any) -> tuple[Any, Any]:
    """The highest peak's turns over the record, and by how much it passes what chance gives.

    Args:
        tried: For each series, among how many it is one.
    """
    xp = namespace(power, allowed)
    margins = power - xp.log(tried * (allowed.sum() / _PADDING + 1) / _FALSE_ALARMS)
    place, column = divmod(xp.where(allowed[:, None], margins, -np.inf).argmax(), power.shape[1])
    left, top, right = xp.log(xp.asarray(power)[place + np.arange(-1, 2), column].clip(1e-30))
    shift = ((left - right) / (2 * (left + right - 2 * top)).clip(max=-1e-9)).clip(-0.5, 0.5)
    return (place + shift) / _PADDING, xp.where(allowed.any(), margins[place, column], -1)


def find_cycles(series: Any, tried: Any, clocks: list[Any], used: Any) -> Cycles:
    """The cycles that any of the ``series``, (n, k), has on any of the ``clocks``, which sort alike."""
    xp = namespace(series, used, *clocks)
    path = xp.lexsort((clocks[0], ~used))
    used, series = xp.asarray(used)[path], xp.asarray(standard_scores(series, used))[path]
    scales = [on_unit_scale(xp.asarray(clock)[path], used) for clock in clocks]
    found = []
    for _ in range(_MOST):
        peaks = [peak_of(powers(series, t, used), allowed, tried) for t, _, allowed in scales]
        turns, margins = (xp.stack(part) for part in zip(*peaks, strict=True))
        clock = margins.argmax()
        if xp is np and margins[clock] <= 0:
            break
        times, span = (xp.stack([scale[k] for scale in scales])[clock] for k in (0, 1))
        angles = 2 * np.pi * turns[clock] * times
        waves = xp.stack([xp.cos(angles), xp.sin(angles)]) * used * (margins[clock] > 0)
        waves = (waves - waves.sum(1, keepdims=True) / used.sum()) * used
        other = waves[1] - waves[0] * (waves[0] @ waves[1]) / (waves[0] @ waves[0]).clip(1e-3)
        for wave in (waves[0], other):
            series = series - wave[:, None] * (wave @ series) / (wave @ wave).clip(1e-3)
        found.append((span / turns[clock], clock, waves[:, xp.argsort(path)]))
    if not found:
        return Cycles(np.zeros(0), np.zeros(0, int), np.zeros((0, len(used))))
    periods, which, columns = zip(*found, strict=True)
    return Cycles(xp.stack(periods), xp.stack(which), xp.concatenate(columns))
