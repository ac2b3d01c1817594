"""The names that labelled containers carry, and lining data up by them.

Containers are recognised by their attributes, so neither pandas nor xarray is imported.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxpmr._internal.basics import listing
from jaxpmr.preprocessing.arrays import as_numbers, is_pandas
from jaxpmr.results.summary import labels_of

Axis = tuple[str, ...] | None
Names = tuple[Axis, ...]


class Labels(NamedTuple):
    """What a container calls its samples, the indices of each mode, and its axes."""

    samples: Axis = None
    modes: Names = ()
    dims: Axis = None


@dataclass(frozen=True, eq=False)
class Labelled:
    """An array that has been through other hands, with the names that it came with."""

    array: Any
    labels: Labels

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.array, dtype, copy=copy)


def mode_labels(order: int) -> tuple[str, ...]:
    """What each mode of a predictor is called in messages."""
    return ("row", "column", *(f"mode-{m} index" for m in range(2, order)))[:order]


def index_of(given: Any, noun: str, names: Axis, size: int, where: str = "") -> int:
    """Where a name or an index, which may count from the end, lies along a mode."""
    labels = labels_of(names, size)
    if isinstance(given, str) and given in labels:
        return labels.index(given)
    is_whole = np.ndim(given) == 0 and np.asarray(given).dtype.kind in "iu"
    if not (is_whole and -size <= given < size):
        raise ValueError(f"There is no {noun} {given!r}{where}; they are {listing(labels)}.")
    return int(given) % size


def is_xarray(value: Any) -> bool:
    """Whether this is a ``DataArray``."""
    return hasattr(value, "dims") and hasattr(value, "indexes")


def is_labelled(X: Any) -> bool:
    """Whether X is a container from which :func:`unlabelled` takes names."""
    if isinstance(X, Mapping | list | tuple):
        return _are_frames(list(X.values()) if isinstance(X, Mapping) else X)
    return is_xarray(X) or is_pandas(X) or isinstance(X, Labelled) or hasattr(X, "row_names")


def names_of(index: Any) -> Axis:
    """A pandas index as text. The default one, which only counts from 0, names nothing."""
    if index is None:
        return None
    is_range = type(index).__name__ == "RangeIndex"
    if is_range and (index.start, index.step, index.name) == (0, 1, None):
        return None
    return tuple(map(str, (index.astype(str) if index.nlevels == 1 else index).tolist()))


def unlabelled(X: Any, dims: Axis = None) -> tuple[Any, Labels]:
    """X as numbers, and its names. A ``DataArray`` that has ``dims`` is put in their order."""
    labels = Labels()
    if isinstance(X, Labelled):
        X, labels = X.array, X.labels
    elif is_xarray(X):
        own = {str(dim): dim for dim in X.dims}
        if dims is not None and len(others := [d for d in own if d not in dims[1:]]) == 1:
            X = X.transpose(*(own[dim] for dim in (*others, *dims[1:]) if dim in own))
        axes = [names_of(X.indexes.get(dim)) for dim in X.dims] or [None]
        labels = Labels(axes[0], tuple(axes[1:]), tuple(map(str, X.dims)))
    elif is_pandas(X) and X.ndim == 2:
        labels = Labels(names_of(X.index), (names_of(X.columns),))
    elif isinstance(X, Mapping) and _are_frames(list(X.values())):
        X, modes = _stacked(list(X.values()), samples := tuple(map(str, X)))
        labels = Labels(samples, modes)
    elif isinstance(X, list | tuple) and _are_frames(X):
        X, modes = _stacked(X, range(len(X)))
        labels = Labels(None, modes)
    elif hasattr(X, "row_names"):
        found = (getattr(X, name, None) for name in ("sample_names", "row_names", "col_names"))
        axes = [None if names is None else tuple(map(str, names)) for names in found]
        labels = Labels(axes[0], tuple(axes[1:]))
    X = as_numbers("X", X, keep_on_device=True)
    order = max(X.ndim - 1, 0)
    return X, labels._replace(modes=(*labels.modes, *[None] * order)[:order])


def declared_by(X: Any, **given: Any) -> dict[str, Any]:
    """``groups``, ``order`` or ``covariates`` as they were given, or else as a table X has them."""
    table = X if hasattr(X, "row_names") else None
    return {name: getattr(table, name, None) if own is None else own for name, own in given.items()}


def with_holes(X: Any) -> Any:
    """A table with NaN again where its reader put a mean. Anything else is returned as it is."""
    imputed = getattr(X, "imputed", None) if hasattr(X, "row_names") else None
    if imputed is None:
        return X
    array, labels = unlabelled(X)
    if array.shape != imputed.shape:
        return X
    return Labelled(np.where(imputed & (array == X._fill), np.nan, array), labels)


def _are_frames(items: Sequence[Any]) -> bool:
    return len(items) > 0 and all(is_pandas(item) and item.ndim == 2 for item in items)


def _stacked(frames: Sequence[Any], samples: Sequence[Any]) -> tuple[np.ndarray, Names]:
    """One DataFrame for each sample, each put in the order of the first."""
    arrays, modes = [as_numbers("X", frame) for frame in frames], []
    for axis, noun in enumerate(mode_labels(2)):
        indexes = [frame.axes[axis] for frame in frames]
        wanted = names_of(indexes[0])
        others = {i: names_of(x) for i, x in enumerate(indexes) if not x.equals(indexes[0])}
        named = {i: names for i, names in others.items() if names is not None}
        if indexes[0].dtype.kind in "iufmM" and any(
            set(names or ()) != set(wanted or ()) for names in others.values()
        ):
            wanted = None  # each sample has its own times or line numbers
        for i, names in named.items() if wanted else ():
            subject = f"Sample {samples[i]} of X"
            arrays[i] = arrays[i].take(places(wanted or (), names, subject, noun), axis)
            places(names, wanted or (), f"Sample {samples[0]} of X", noun)
        modes.append(wanted)
    for sample, array in zip(samples, arrays, strict=True):
        if array.shape != arrays[0].shape:
            raise ValueError(
                f"Sample {sample} of X has shape {array.shape}, but the first has {arrays[0].shape}."
            )
    return np.stack(arrays), tuple(modes)


def canonical(name: str) -> str:
    """A name in which 7, 7.0 and 007 are one."""
    whole = name.removesuffix(".0")
    return str(int(whole)) if whole.removeprefix("-").isdecimal() else name


def places(wanted: Sequence[str], given: Sequence[str], subject: str, noun: str) -> np.ndarray:
    """Where each wanted name is among those given. One that is absent or repeated is an error."""
    if tuple(wanted) == tuple(given):
        return np.arange(len(wanted))
    keys, known = list(wanted), list(given)
    if not set(keys) <= set(known):
        keys, known = list(map(canonical, keys)), list(map(canonical, known))
    first = {name: i for i, name in reversed(list(enumerate(known)))}
    remedy = "To match by position instead, pass a plain array."
    if absent := [repr(name) for name, key in zip(wanted, keys, strict=True) if key not in first]:
        raise ValueError(
            f"{subject} lacks the {noun} {listing(absent)}; it has "
            f"{listing(map(repr, given), 3)}. {remedy}"
        )
    needed = set(keys)
    repeated = [name for i, name in enumerate(known) if first[name] != i and name in needed]
    if repeated and keys != known:
        raise ValueError(
            f"{subject} has more than one {noun} named {repeated[0]!r}, so it cannot be aligned "
            f"by name. {remedy}"
        )
    return np.arange(len(keys)) if repeated else np.array([first[key] for key in keys])


def by_sample(samples: Axis, values: Mapping[str, Any]) -> tuple[Axis, dict[str, Any]]:
    """Put each labelled value in the order of ``samples``, or else of the first that has names."""
    aligned = dict(values)
    for name, value in values.items():
        if isinstance(value, Mapping):
            samples, aligned[name] = by_sample(samples, value)
            continue
        if is_pandas(value) and hasattr(value, "iloc"):
            own, rows = names_of(value.index), value.iloc
        elif is_xarray(value) and value.ndim:
            own, rows = names_of(value.indexes.get(value.dims[0])), value
        else:
            continue
        if samples is None:
            samples = own
        elif own is not None and own != samples:
            aligned[name] = rows[places(samples, own, name, "sample")]
    return samples, aligned
