"""Ways to split the samples. Samples of weight 0 take no part."""

from typing import Any

import jax
import numpy as np

from jaxpmr.fitting.options import check_count
from jaxpmr.fitting.samples import Samples

Fold = tuple[np.ndarray, np.ndarray]  #: training and test indices


def generator_of(key: Any) -> np.random.Generator:
    """A NumPy generator from a JAX key, a seed, or ``None`` for seed 0."""
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    return np.random.default_rng(0 if key is None else np.asarray(key).tolist())


def has_classes(samples: Samples) -> bool:
    """Whether y is a label, and not a quantity."""
    return (
        samples.family.n_outputs > 1 or len(np.unique(samples.observed[samples.weights > 0])) == 2
    )


def shuffled_units(samples: Samples, groups: Any, draws: np.random.Generator) -> list[np.ndarray]:
    """Samples, or whole groups of them, in random order within each class and class after class.

    Dealing such a list out in turn gives stratified parts. A group counts as its commonest class.
    """
    used = np.flatnonzero(samples.weights > 0)
    if groups is None:
        units = list(used[:, None])
    else:
        labels = _per_sample("groups", groups, samples)[used]
        order = np.argsort(labels, kind="stable")
        units = np.split(used[order], np.flatnonzero(np.diff(labels[order])) + 1)
    units = [units[i] for i in draws.permutation(len(units))]
    if has_classes(samples):
        classes = np.unique(samples.observed, return_inverse=True)[1]
        units.sort(key=lambda unit: np.bincount(classes[unit]).argmax())
    return units


def _per_sample(name: str, labels: Any, samples: Samples) -> np.ndarray:
    labels = np.asarray(labels)
    if labels.size != len(samples.X):
        raise ValueError(f"{name} has shape {labels.shape} but X has shape {samples.X.shape}.")
    return np.unique(labels.ravel(), return_inverse=True)[1]


def make_folds(samples: Samples, folds: Any, groups: Any, draws: np.random.Generator) -> list[Fold]:
    """Folds from a count, a label for each sample, (train, test) pairs or a scikit-learn splitter."""
    everyone = np.arange(len(samples.X))
    if hasattr(folds, "split") and not isinstance(folds, str):
        folds = folds.split(everyone, samples.observed, groups)
    if not np.iterable(folds) or isinstance(folds, str):
        count = check_count("folds", folds, least=2)
        units = shuffled_units(samples, groups, draws)
        if count > len(units):
            kind = "samples" if groups is None else "groups"
            raise ValueError(f"Cannot make {count} folds from {len(units)} {kind}.")
        tests = [np.concatenate(units[k::count]) for k in range(count)]
        pairs = [(np.setdiff1d(everyone, test), test) for test in tests]
    elif (given := list(folds)) and not isinstance(given[0], tuple | list):
        labels = _per_sample("folds", given, samples)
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
        samples.restricted_to(train, f"the training part of fold {number}")
    return pairs
