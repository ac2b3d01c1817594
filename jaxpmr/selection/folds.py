"""Ways to split the samples: whole lots, and blocks in time. Samples of weight 0 take no part."""

from typing import Any

import jax
import numpy as np

from jaxpmr._internal.basics import is_key
from jaxpmr.preprocessing.axis_labels import by_sample
from jaxpmr.preprocessing.label_codes import group_codes
from jaxpmr.preprocessing.options import check_count
from jaxpmr.preprocessing.response import strata_of
from jaxpmr.preprocessing.samples import Samples

Fold = tuple[np.ndarray, np.ndarray]  #: training and test indices

_BLOCKS = 10  # into which time is cut for subsamples


def generator_of(key: Any) -> np.random.Generator:
    """A NumPy generator from a JAX key, a seed, or ``None`` for seed 0."""
    if is_key(key):
        key = jax.random.key_data(key)
    return np.random.default_rng(0 if key is None else np.asarray(key).tolist())


def _strata(samples: Samples) -> np.ndarray:
    """A code for what each part should get its share of: classes, grades or events."""
    strata = strata_of(samples.family, samples.y, samples.weights)
    return np.zeros(len(samples.X), int) if strata is None else np.unique_inverse(strata)[1]


def _units(samples: Samples, groups: Any) -> list[np.ndarray]:
    """What must stay together: lots, or else samples of one time. In time order, if there is one."""
    used = np.flatnonzero(samples.weights > 0)
    labels = samples.order if groups is None else groups
    if labels is None:
        return list(used[:, None])
    used = used[np.argsort(labels[used], kind="stable")]
    units = np.split(used, np.flatnonzero(np.diff(labels[used])) + 1)
    if samples.order is not None:
        units.sort(key=lambda unit: samples.order[unit].mean())
    return units


def _blocks(units: list[np.ndarray], count: int) -> list[np.ndarray]:
    """Runs of units with about equal numbers of samples. None is empty, so there may be fewer."""
    count, ends = min(count, len(units)), np.cumsum([len(unit) for unit in units])
    cuts = [0]
    for k in range(1, count):
        nearest = int(abs(ends - ends[-1] * k / count).argmin()) + 1
        cuts.append(min(max(nearest, cuts[-1] + 1), len(units) - count + k))
    return [np.concatenate(units[a:b]) for a, b in zip(cuts, [*cuts[1:], None], strict=True)]


def shuffled_units(samples: Samples, groups: Any, draws: np.random.Generator) -> list[np.ndarray]:
    """Samples, lots or blocks in time, in random order within each class and class after class.

    Dealing such a list out in turn gives stratified parts. A unit counts as its commonest class.
    """
    units = _units(samples, groups)
    if samples.order is not None:
        first = int(draws.integers(len(units)))  # so that the blocks' edges vary
        units = _blocks(units[first:] + units[:first], _BLOCKS)
    units, strata = [units[i] for i in draws.permutation(len(units))], _strata(samples)
    if strata.any():
        units.sort(key=lambda unit: np.bincount(strata[unit]).argmax())
    return units


def _in_time(samples: Samples, units: list[np.ndarray], count: int) -> list[np.ndarray]:
    """Test parts that are blocks in time: of each class apart, if one block would hold all of one."""
    tests, strata = _blocks(units, count), _strata(samples)
    totals = np.bincount(strata[samples.weights > 0], minlength=strata.max() + 1)
    counts = np.array([np.bincount(strata[test], minlength=len(totals)) for test in tests])
    if not ((counts == totals) & (totals > 0)).any():
        return tests
    by_class: dict[int, list[np.ndarray]] = {}
    for unit in units:
        by_class.setdefault(int(np.bincount(strata[unit]).argmax()), []).append(unit)
    blocks = [block for own in by_class.values() for block in _blocks(own, count)]
    return [np.concatenate(blocks[k::count]) for k in range(count)]


def _counted(samples: Samples, folds: Any, groups: Any, draws: np.random.Generator) -> list[Any]:
    count, units = check_count("folds", folds, least=2), _units(samples, groups)
    if count > len(units):
        kind = "groups" if groups is not None else "samples" if samples.order is None else "times"
        raise ValueError(f"Cannot make {count} folds from {len(units)} {kind}.")
    if samples.order is not None:
        return _in_time(samples, units, count)
    units = shuffled_units(samples, groups, draws)
    return [np.concatenate(units[k::count]) for k in range(count)]


def _by_splitter(samples: Samples, splitter: Any, groups: Any) -> list[Fold]:
    """A scikit-learn splitter sees the samples in time order, as ``TimeSeriesSplit`` assumes."""
    rows = np.arange(len(samples.X))
    if samples.order is not None:
        rows = np.argsort(samples.order, kind="stable")
    strata = strata_of(samples.family, samples.y, samples.weights)
    target = (samples.observed if strata is None else strata)[rows]
    pairs = splitter.split(rows, target, None if groups is None else groups[rows])
    return [(rows[train], rows[test]) for train, test in pairs]


def _codes(name: str, labels: Any, samples: Samples) -> np.ndarray:
    labels = by_sample(samples.sample_names, {name: labels})[1][name]
    return group_codes(name, labels, len(samples.X))


def make_folds(samples: Samples, folds: Any, groups: Any, draws: np.random.Generator) -> list[Fold]:
    """Folds from a count, a label for each sample, (train, test) pairs or a scikit-learn splitter.

    A count gives whole lots if there are ``groups`` or ``samples.groups``, and blocks in time if
    there is ``samples.order``.
    """
    everyone = np.arange(len(samples.X))
    groups = samples.groups if groups is None else _codes("groups", groups, samples)
    if hasattr(folds, "split") and not isinstance(folds, str):
        pairs = _by_splitter(samples, folds, groups)
    elif not np.iterable(folds) or isinstance(folds, str):
        tests = _counted(samples, folds, groups, draws)
        pairs = [(np.setdiff1d(everyone, test), test) for test in tests]
    elif (given := list(folds)) and not isinstance(given[0], tuple | list):
        labels = _codes("folds", folds if hasattr(folds, "shape") else given, samples)
        pairs = [(everyone[labels != k], everyone[labels == k]) for k in range(labels.max() + 1)]
    else:
        pairs = [(everyone[np.asarray(train)], everyone[np.asarray(test)]) for train, test in given]
    pairs = [(train, test[samples.weights[test] > 0]) for train, test in pairs]
    pairs = [(train, test) for train, test in pairs if len(test)]
    if not pairs:
        raise ValueError("folds holds no test sample.")
    for number, (train, test) in enumerate(pairs):
        if len(np.intersect1d(train, test)):
            raise ValueError(
                f"Fold {number} has samples that are in both its training and test parts."
            )
        samples.weights_of(train, f"the training part of fold {number}")
    return pairs


def are_interleaved(samples: Samples, folds: list[Fold]) -> bool:
    """Whether held-out samples commonly have their neighbour, in time or else as given, in training."""
    used = np.flatnonzero(samples.weights > 0)
    if samples.order is not None:
        used = used[np.argsort(samples.order[used], kind="stable")]
    edges = 0
    for train, test in folds:
        trained, tested = np.isin(used, train), np.isin(used, test)
        edges += (trained[1:] & tested[:-1]).sum() + (trained[:-1] & tested[1:]).sum()
    return edges > max(2 * len(folds), sum(len(test) for _, test in folds) / 2)


def leaks(samples: Samples, folds: list[Fold]) -> tuple[str, ...]:
    """A caution if the user's own folds cut across ``samples.groups`` or ``samples.order``."""
    lots, used = samples.groups, samples.weights > 0
    if lots is not None:
        shared = (np.intersect1d(lots[train[used[train]]], lots[test]) for train, test in folds)
        fault = "put samples of one lot on both sides" * any(map(len, shared))
    else:
        mixed = samples.order is not None and are_interleaved(samples, folds)
        fault = "are interleaved in time" * bool(mixed)
    caution = (
        f"The folds that were passed {fault}, so held-out scores are too good. Pass a number of "
        "folds, and they will follow groups= and order=."
    )
    return (caution,) if fault else ()
