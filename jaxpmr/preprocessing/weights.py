"""What weights mean where certainty is at stake: counts of samples, or sampling weights."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxpmr._internal.basics import check_choice
from jaxpmr._internal.tracing import is_traced
from jaxpmr.families.labels import n_labels
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.results.cautions import warn_unused

WEIGHT_KINDS = ("counts", "sampling")
_FEWEST = 10  # samples, below which counts may follow the classes by chance
_COPIED = 2**20  # entries of X, up to which a second copy costs nothing that matters


def as_counts(samples: Samples, weight_kind: str | None = None) -> Samples:
    """Samples whose weights count independent samples, with a remark that says how many.

    Sampling weights are rescaled to sum to Kish's effective size, ``(sum w)^2 / sum w^2``, so their
    scale is irrelevant and they add no certainty. Unless ``weight_kind`` says which they are, whole
    numbers are counts, except where the class alone decides them.
    """
    if weight_kind is not None:
        check_choice("weight_kind", weight_kind, WEIGHT_KINDS)
        if not samples.weighted:
            warn_unused("weight_kind", "there are no weights")
    if not samples.weighted:
        return samples
    weights, xp = samples.weights, samples.xp
    whole = _are_whole(weights)
    counts = whole & ~_follow_classes(samples) if weight_kind is None else weight_kind == "counts"
    scaled = xp.where(counts, weights, _effective(weights))
    samples = replace(samples, weights=scaled)
    if xp is not np or np.isin(weights, (0, 1)).all():
        return samples
    n, total = np.count_nonzero(weights), float(scaled.sum())
    if counts:
        line = f"counts: the {n:,} samples stand for {total:,.0f}"
        other = "; pass weight_kind='sampling' if they are not repeats"
    else:
        line = f"sampling weights: the {n:,} samples are worth {total:,.0f} of equal weight"
        other = "; pass weight_kind='counts' if they are repeats" * bool(whole)
    return samples.remarked("weights", line + other * (weight_kind is None))


def groups_as_samples(samples: Samples) -> Samples:
    """Where y is recorded once for each lot, let each lot count as one sample, and say so."""
    if samples.groups is None or is_traced(samples.groups, samples.y, samples.weights):
        return samples
    used = np.flatnonzero(samples.weights > 0)
    _, first, lots = np.unique(samples.groups[used], return_index=True, return_inverse=True)
    if len(first) == len(used) or (samples.y[used] != samples.y[used[first[lots]]]).any():
        return samples
    weights = np.zeros(len(samples.weights))
    weights[used] = samples.weights[used] / np.bincount(lots, samples.weights[used])[lots]
    line = f"y is the same throughout each lot, so the {len(first):,} lots count as one sample each"
    return samples.remarked("lots", line, weights=weights, per_lot=True)


def merged(samples: Samples) -> Samples:
    """Each distinct sample once, with its copies' weights, in an order that depends on values alone.

    A sampler then gives the very same answer for shuffled data, and knows how often each sample
    came. Large data, and samples whose place or number matters, are left as they are.
    """
    placed = (samples.groups, samples.order, samples.family.coupling)
    if samples.X.size > _COPIED or any(part is not None for part in placed):
        return samples
    used = np.flatnonzero(samples.weights > 0)
    arrays = {name: getattr(samples, name) for name in ("y", "X", "covariates", "offset", "gaps")}
    arrays = {name: np.asarray(array) for name, array in arrays.items() if array is not None}
    rows = np.hstack([array[used].reshape(len(used), -1) for array in arrays.values()])
    rows = np.nan_to_num(rows, nan=np.inf)  # responses that are missing
    _, first, inverse = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    places = np.full(len(samples.X), -1)
    places[used] = inverse
    return replace(
        samples,
        **{name: array[used[first]] for name, array in arrays.items()},
        weights=np.bincount(inverse, samples.weights[used]),
        labels=samples.labels._replace(samples=None),
        source=(samples, places),
    )


def with_class_weights(weights: Any, factors: Any, weight_kind: str | None = None) -> Any:
    """Counts of independent samples, for weights of either kind times each sample's class weight."""
    if weight_kind is not None:
        check_choice("weight_kind", weight_kind, WEIGHT_KINDS)
    counts = _are_whole(weights) if weight_kind is None else weight_kind == "counts"
    return _effective(factors, weights) if counts else _effective(factors * weights)


def _are_whole(weights: Any) -> Any:
    return (abs(weights - weights.round()) <= 1e-9 * weights).all()


def _effective(weights: Any, counts: Any = 1.0) -> Any:
    """Sampling weights of samples that each occur ``counts`` times, summing to the effective size."""
    relative = weights / weights.max()
    return counts * relative * (counts * relative).sum() / (counts * relative**2).sum()


def _follow_classes(samples: Samples) -> Any:
    """Whether y holds class labels, and the weights differ between classes but not within any."""
    weights, y, xp = samples.weights, samples.y, samples.xp
    if y.ndim != 1:
        return np.False_
    used = weights > 0
    members = (y == np.arange(max(n_labels(samples.family), 2))[:, None]) & used
    most = xp.where(members, weights, 0).max(1)
    decided = ((members * most[:, None]).sum(0) == weights).all()
    return decided & (used & (weights < weights.max())).any() & (used.sum() >= _FEWEST)
