"""Find the dependence between samples: groups, an AR(1) effect, seasonality and near-duplicates."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxpmr._internal.basics import listing
from jaxpmr._internal.tracing import is_traced, namespace
from jaxpmr.bayes.sampler.dependence import NEAR, Ties
from jaxpmr.bayes.sampler.kalman import Effect
from jaxpmr.bayes.seasonality import beside, find_cycles, standard_scores
from jaxpmr.preprocessing.padding import pad_samples
from jaxpmr.preprocessing.samples import Samples

_CELLS_FOR_CYCLES, _CELLS_FOR_COPIES = 16, 256
_SAMPLES_FOR_MEDIANS = 1024
_DIRECTIONS = 12  # onto which X is projected to find copies
_NEIGHBOURS = 48  # along the first of those, among which they are sought


def some_cells(X: Any, count: int) -> Any:
    """(n, count) at most: cells that are drawn at random."""
    chosen = np.random.default_rng(0).permutation(int(np.prod(X.shape[1:])))[:count]
    return X[(slice(None), *np.unravel_index(chosen, X.shape[1:]))] * 1.0


def _clocks(samples: Samples) -> dict[str, Any]:
    """The time axes along which to look for seasonality, by their unit.

    Where times are uneven, a cycle may follow them or the count of samples.
    """
    (times, unit), ranks = samples.clock, samples.order * 1.0
    if is_traced(ranks):
        return {unit: ranks}
    counted = {"samples" if ranks.max() + 1 == len(ranks) else "steps of order": ranks}
    if times is None or np.array_equal(times, ranks):
        return counted
    is_even = np.allclose(times * ranks.max(), ranks * times.max())
    return {unit: times} | ({} if is_even else counted)


def with_cycles(samples: Samples) -> Samples:
    """The samples with the seasonal terms that y or X has along ``order``, and a note of their periods."""
    if samples.order is None or len(samples.X) < 12:
        return samples
    y, cells = samples.y.reshape(len(samples.X), -1), some_cells(samples.X, _CELLS_FOR_CYCLES)
    xp, used = namespace(y, cells), samples.weights > 0
    tried = np.concatenate([np.full(part.shape[1], part.shape[1]) for part in (y, cells)])
    clocks = _clocks(samples)
    series = beside(xp.concatenate([y, cells], 1), samples.covariates, used)
    cycles = find_cycles(series, tried, list(clocks.values()), used)
    if is_traced(cycles) or not len(cycles.periods):
        return replace(samples, cycles=cycles.columns if len(cycles.periods) else None)
    units = list(clocks)
    periods = [f"{p:.3g} {units[c]}" for p, c in zip(cycles.periods, cycles.clocks, strict=True)]
    note = f"allowed for, with periods of {listing(list(dict.fromkeys(periods)), 6)}"
    return samples.remarked("cycles", note, cycles=cycles.columns)


def effects_of(samples: Samples, n: int | None = None) -> tuple[Effect, ...]:
    """The chains for lots and for drift, through samples that may be padded to ``n``.

    Samples of weight 0 come last, so they change nothing.
    """
    effects = []
    for labels, decays in ((samples.groups_with_effects, False), (samples.order, True)):
        if labels is not None:
            columns = (labels, samples.weights)
            labels, weights = columns if n is None else (pad_samples(c, n) for c in columns)
            xp = namespace(labels, weights)
            path = xp.lexsort((labels, weights == 0))
            same = decays | (labels[path][1:] == labels[path][:-1])
            linked = xp.concatenate([xp.zeros(1, bool), same])
            effects.append(Effect(path.astype(np.int32), linked, xp.asarray(decays)))
    return tuple(effects)


def _squashed(cells: Any, used: Any) -> Any:
    """On the scale of the bulk. Beside heavy tails, all quiet samples would look alike."""
    xp, count = namespace(cells, used), min(len(used), _SAMPLES_FOR_MEDIANS)
    rows = xp.argsort(~used, stable=True)[np.arange(count) * (used.sum() // count).clip(1)]
    known = xp.asarray(used)[rows, None]

    def medians(values: Any) -> Any:
        return xp.sort(xp.where(known, xp.asarray(values)[rows], np.inf), 0)[known.sum() // 2]

    cells = cells - medians(cells)
    scale = xp.maximum(1.5 * medians(abs(cells)), 0.1 * (used @ abs(cells)) / used.sum())
    return xp.tanh(cells / xp.where(scale > 0, scale, 1))


def _copies(X: Any, used: Any) -> Any:
    """(grades of nearness, n): for each sample, the index of one that stands for all near it."""
    cells = standard_scores(_squashed(some_cells(X, _CELLS_FOR_COPIES), used), used)
    xp, own = namespace(cells), np.arange(len(X))
    points = cells @ np.random.default_rng(0).normal(size=(cells.shape[1], _DIRECTIONS))
    reach = 2 * NEAR[:, None] * (points**2).sum() / used.sum()
    path = xp.lexsort((points[:, 0], ~used))
    points, used = points[path], xp.asarray(used)[path]
    before = (own[:, None] + np.arange(-_NEIGHBOURS, 1)).clip(0)
    apart = sum((along[before] - along[:, None]) ** 2 for along in points.T)
    first = (apart <= reach[..., None]).argmax(2)
    leader = xp.asarray(before)[own, first]
    for _ in range(6):
        further = xp.take_along_axis(leader, leader, 1)
        leader = xp.where(((points[further] - points) ** 2).sum(2) <= reach, further, leader)
    return path[xp.where(used, leader, own)][:, xp.argsort(path)].astype(np.int32)


def ties_of(samples: Samples, X: Any) -> Ties:
    """The dependence between the samples, sized for the sampler's padded X, (*modes, n)."""
    n, used, lots, gaps = X.shape[-1], samples.weights > 0, None, samples.gaps

    def grown(array: Any) -> Any:
        return pad_samples(array, n) if n > len(used) else array

    effects = effects_of(samples, n if n > len(used) else None)
    if samples.groups_with_effects is not None:
        (path, linked, _), xp = effects[0], namespace(*effects[0])
        lots = (xp.cumsum(~linked) - 1)[xp.argsort(path)].astype(np.int32)
    if gaps is not None:
        xp = namespace(gaps)
        margins = [
            (0, new - old) for new, old in zip(X.shape, (*samples.shape, len(used)), strict=True)
        ]
        gaps = xp.pad(xp.moveaxis(gaps, 0, -1), margins).reshape(-1, n)
    cycles = None if samples.cycles is None else grown(samples.cycles).astype(X.dtype)
    found = Ties(effects, lots, cycles, gaps=gaps)
    if samples.per_lot:  # each lot already counts as one sample
        return found
    places = samples.source and samples.source[1]
    repeats = used if places is None else np.bincount(places[places >= 0], minlength=len(used))
    copies = grown(_copies(samples.X, used))
    return found._replace(copies=copies, repeats=grown(repeats).astype(X.dtype))
