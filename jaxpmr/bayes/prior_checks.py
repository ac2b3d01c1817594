"""Input validation for a prior: it is checked, and bound to the modes of X."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from jaxpmr._internal.graphs import check_adjacency
from jaxpmr._internal.linalg import lower_root
from jaxpmr._internal.tracing import is_traced, namespace, surely
from jaxpmr._internal.trees import cast_floats
from jaxpmr.bases import Basis
from jaxpmr.bayes.sampler.bound_prior import BoundPrior, rank_prior
from jaxpmr.bayes.sampler.prior import Prior
from jaxpmr.bayes.sampler.support_prior import LIKENESS, Known
from jaxpmr.bayes.sampler.target import capacity_for
from jaxpmr.models.cp import max_rank_of
from jaxpmr.preprocessing.arrays import as_numbers, is_pandas
from jaxpmr.preprocessing.axis_labels import (
    Axis,
    index_of,
    is_xarray,
    mode_labels,
    names_of,
    places,
)
from jaxpmr.preprocessing.data import active_modes
from jaxpmr.preprocessing.options import check_rank, check_ranks
from jaxpmr.preprocessing.samples import Samples

DEFAULT_MAX_RANK = 3

_EXAMPLES = {"weights": ["w"], "always": ["[2, 7]"], "neighbours": ["'ordered'"]}
_CHANCES, _OPEN_CHANCES = ("together", "alike", "within"), ("no_signal", "curved")
_OF_NODES = 0.75  # each factor of a network holds from half of the nodes that matter to all
_WIDEST = 12.0  # the log odds that an index may be from the typical one


def check_prior(
    samples: Samples, ranks: Any, expected: Any, dtype: np.dtype, prior: Prior | None = None
) -> BoundPrior:
    """``prior``, or the default, with ``ranks`` and ``expected``."""
    prior, shape = by_position(prior, samples), samples.shape
    numbers = {f.name: _number(prior, f.name) for f in fields(Prior) if f.name not in _EXAMPLES}
    log_ranks = rank_prior(_ranks(ranks, shape, samples.basis))
    entries = [*zip(prior.weights, prior.always, prior.neighbours, strict=True)]
    known = tuple(_known(*entries[mode]) for mode in active_modes(shape))
    capacity = capacity_for(max(shape), len(log_ranks) - 1)
    if any(surely(own.forced.sum() > capacity) for own in known if own.forced is not None):
        raise ValueError(f"always can hold {capacity} indices of a mode at most, as the model can.")
    bound = BoundPrior(
        **numbers,
        log_ranks=log_ranks,
        expected=_expected(expected, samples).astype(dtype),
        known=known if any(part is not None for own in known for part in own) else None,
        symmetric=samples.symmetric,
    )
    return cast_floats(bound, dtype)


def by_position(prior: Prior | None, samples: Samples) -> Prior:
    """The prior with an array or ``None`` for each mode, so that it no longer needs the names of X."""
    if not isinstance(prior, Prior | None):
        raise TypeError(f"prior must be a pmr.Prior, not {type(prior).__name__}.")
    prior, shape, found = prior or Prior(), samples.shape, {}
    for name, read in {"weights": _weights, "always": _mask, "neighbours": _adjacency}.items():
        given = getattr(prior, name)
        given = [None] * len(shape) if given is None else given
        is_listed = isinstance(given, list | tuple) and len(given) == len(shape)
        # [0, 1] would be a row and a column, where two rows were probably meant.
        if not is_listed or (name == "always" and len(shape) > 1 and all(map(np.isscalar, given))):
            entries = [*_EXAMPLES[name], *["None"] * len(shape)][: len(shape)]
            raise ValueError(
                f"The prior's {name} must have an entry for each of the {len(shape)} mode(s) of X, "
                f"as in {name}=({', '.join(entries)}{',' * (len(shape) == 1)})."
            )
        modes = zip(mode_labels(len(shape)), samples.names, shape, strict=True)
        pairs = zip(given, modes, strict=True)
        own = [None if entry is None else read(entry, *mode) for entry, mode in pairs]
        if samples.symmetric:
            own[:2] = _of_nodes(name, own[:2])
        found[name] = tuple(own)
    return replace(prior, **found)


def _of_nodes(name: str, entries: list[Any]) -> list[Any]:
    """A network's entry for its rows or for its columns, as that of both."""
    stated = [entry for entry in entries if entry is not None] or [None]
    if surely(stated[0] != stated[-1]):
        raise ValueError(f"Rows and columns are the same nodes, so give their {name} once.")
    return [stated[0]] * 2


def _number(prior: Prior, name: str) -> Any:
    value, shape = (
        as_numbers(f"The prior's {name}", getattr(prior, name)),
        (2,) * (name == "within"),
    )
    if value.shape != shape:
        raise ValueError(
            f"The prior's {name} must be {'two numbers' if shape else 'one number'}, but has shape "
            f"{value.shape}. To try several, use jax.vmap or pmr.sweep."
        )
    wanted, holds = "above 0 and finite", (value > 0) & (value < np.inf)
    if name in _CHANCES:
        wanted, holds = "from 0 to 1" + " in all" * bool(shape), (value >= 0) & (value.sum() <= 1)
    elif name in _OPEN_CHANCES:
        wanted, holds = "above 0 and below 1", (value > 0) & (value < 1)
    elif name == "sparsity":
        wanted, holds = "finite and at least 0", (value >= 0) & (value < np.inf)
    if surely(~holds):
        raise ValueError(f"The prior's {name} must be {wanted}, not {value.tolist()}.")
    return value.astype(float)


def _ranks(ranks: Any, shape: tuple[int, ...], basis: Basis | None) -> tuple[int, ...]:
    """Curves that differ need a component each. So with a basis any X may have three, and a vector more."""
    highest = DEFAULT_MAX_RANK if basis else min(DEFAULT_MAX_RANK, max_rank_of(shape))
    tried = check_ranks(ranks, highest)
    if tried[-1] > highest:
        wide = (*shape, 1 + basis.size) if basis and max_rank_of(shape) == 1 else shape
        check_rank(tried[-1], None, wide)
    return tried


def _expected(expected: Any, samples: Samples) -> Any:
    shape = samples.shape
    given = list(expected) if np.iterable(expected) else [expected] * len(shape)
    if len(given) != len(shape):
        raise ValueError(f"expected needs one number, or one for each of the {len(shape)} modes.")
    if samples.symmetric:
        given[:2] = _of_nodes("expected", given[:2])
    counts = [as_numbers("expected", np.nan if count is None else count) for count in given]
    if any(count.ndim for count in counts):
        raise ValueError(
            "expected is how many indices matter, so a mode takes one number. For the odds of each "
            "index, pass prior=pmr.Prior(weights=(w, None))."
        )
    for mode in active_modes(shape):
        if surely((counts[mode] < 1) | (counts[mode] > shape[mode])):
            raise ValueError(
                f"expected is how many indices matter if any do, so for mode {mode} it must be "
                f"between 1 and {shape[mode]}, not {counts[mode]:g}."
            )
    if samples.symmetric:
        counts[:2] = [(_OF_NODES * counts[0]).clip(1)] * 2
    return namespace(*counts).stack([counts[mode] for mode in active_modes(shape)])


def _indices(field: str, given: Any, noun: str, names: Axis, size: int) -> np.ndarray:
    """The positions along a mode that some names or indices stand for."""
    labels = names or ()
    for one in given:
        if not isinstance(one, str) and str(one) in labels and labels.index(str(one)) != one:
            raise ValueError(
                f"In the prior's {field}, {one} could be a position or the name of a {noun}. Write "
                f"the names as text, such as '{one}'."
            )
    found = [index_of(one, noun, names, size, f" for the prior's {field}") for one in given]
    if len(set(found)) < len(found):
        hint = " A mask must be of booleans, not of 0 and 1." * (field == "always")
        raise ValueError(f"The prior's {field} names a {noun} more than once.{hint}")
    return np.array(found, int)


def _in_order(field: str, given: Any, noun: str, names: Axis, size: int, axes: int = 1) -> Any:
    """An array with an entry for each index along every axis. Labelled axes are aligned by name."""
    subject = f"The prior's {field}"
    array = as_numbers(subject, given.toarray() if hasattr(given, "toarray") else given)
    indexes = map(given.indexes.get, given.dims) if is_xarray(given) else ()
    for axis, labels in enumerate(map(names_of, given.axes if is_pandas(given) else indexes)):
        if names and labels:
            array = array.take(places(names, labels, subject, noun), axis)
    if array.shape != (size,) * axes:
        raise ValueError(f"{subject} has shape {array.shape}, but X has {size} {noun}(s).")
    return array


def _weights(given: Any, noun: str, names: Axis, size: int) -> Any:
    if isinstance(given, Mapping):
        stated = dict(
            zip(_indices("weights", given, noun, names, size), given.values(), strict=True)
        )
        given = [stated.get(index, 1.0) for index in range(size)]
    weights = _in_order("weights", given, noun, names, size).astype(float)
    if surely(~((weights >= 0) & (weights < np.inf)) | (weights.max() == 0)):
        raise ValueError(
            f"The prior's weights of each {noun} must be finite and at least 0, and not all 0. To "
            "force an index in, use always=."
        )
    return weights


def _mask(given: Any, noun: str, names: Axis, size: int) -> Any:
    if is_traced(given):
        return given if given.dtype == bool else (given.reshape(-1, 1) == np.arange(size)).any(0)
    if np.asarray(given).dtype == bool:
        return _in_order("always", given, noun, names, size)
    listed = np.ravel(np.asarray(given, object))
    indices = _indices("always", listed, noun, names, size)
    return np.isin(np.arange(size), indices) if len(indices) else None


def _adjacency(given: Any, noun: str, names: Axis, size: int) -> Any:
    if isinstance(given, str):
        if given != "ordered":
            raise ValueError(f"neighbours takes 'ordered' or an adjacency matrix, not {given!r}.")
        return np.eye(size, k=1) + np.eye(size, k=-1)
    matrix = _in_order("neighbours", given, noun, names, size, axes=2) * (1 - np.eye(size))
    if not is_traced(matrix):
        check_adjacency(matrix)
    return matrix


def _known(weights: Any, forced: Any, adjacency: Any) -> Known:
    log_odds = links = root = None
    if weights is not None and forced is not None and surely(forced & (weights == 0)):
        raise ValueError("The prior has an index that is always in, and by its weight of 0 never.")
    if weights is not None:
        xp, used = namespace(weights), weights > 0
        logs = xp.log(xp.where(used, weights, 1))
        log_odds = xp.where(used, (logs - logs.sum() / used.sum()).clip(-_WIDEST, _WIDEST), -np.inf)
    if adjacency is not None:
        xp, top = namespace(adjacency), adjacency.max()
        links = (adjacency + adjacency.T) / (2 * xp.where(top > 0, top, 1))
        sizes = xp.sqrt(links.sum(1).clip(2))  # so that the ends of an order are like the rest
        links = links / sizes / sizes[:, None]
        precision = np.eye(len(links)) - LIKENESS[-1] * links
        root = np.linalg.cholesky(precision) if xp is np else lower_root(precision)
    return Known(log_odds, forced, links, root)
