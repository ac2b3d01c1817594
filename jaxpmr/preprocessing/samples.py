"""The user's data, checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxpmr._internal.basics import check_choice
from jaxpmr._internal.missing import POLICIES
from jaxpmr._internal.tracing import is_traced, namespace, surely
from jaxpmr.bases import Basis
from jaxpmr.families import Family, as_family
from jaxpmr.preprocessing import response, symmetry
from jaxpmr.preprocessing.arrays import as_numbers, check_finite, working_dtype
from jaxpmr.preprocessing.axis_labels import (
    Axis,
    Labels,
    Names,
    by_sample,
    declared_by,
    is_xarray,
    mode_labels,
    unlabelled,
    with_holes,
)
from jaxpmr.preprocessing.covariates import Coding, encoded
from jaxpmr.preprocessing.imputation import Imputer
from jaxpmr.preprocessing.label_codes import group_codes
from jaxpmr.preprocessing.labelled_responses import as_response
from jaxpmr.preprocessing.memory import check_memory
from jaxpmr.preprocessing.missing import REMEDY, Filling, completed
from jaxpmr.preprocessing.rounding_error import without_rounding
from jaxpmr.preprocessing.times import Clock, clock_of, time_ranks
from jaxpmr.results.remarks import Remark, Remarks, as_cautions, texts_of


@dataclass(frozen=True)
class Samples:
    """Arrays in the user's units, with the samples first. Made by :func:`check_samples`."""

    X: Any
    y: Any  #: (n,), or (n, columns) as the family has it
    family: Family
    weights: Any
    offset: Any  #: (n, outputs), or None
    covariates: Any  #: (n, c), where c may be 0
    names: Names
    groups: Any = None  #: a code from 0 for each sample's lot
    order: Any = None  #: each sample's rank in time; ties share one
    remarks: Remarks = ()  #: what was done to the data, and what is in doubt
    weighted: bool = True  #: false if no weights were given
    labels: Labels = Labels()  # noqa: RUF009 (a tuple)
    coding: Coding = Coding()  # noqa: RUF009
    filling: Filling | None = None
    per_lot: bool = False  #: y is the same throughout each lot, whose weights now sum to 1
    source: "tuple[Samples, np.ndarray] | None" = None  #: if merged: as given, and where each went
    basis: Basis | None = None  #: if effects may be curved
    clock: Clock = Clock()  # noqa: RUF009
    gaps: Any = None  #: a mask of the entries of X that were imputed, if any may have been
    grades: Axis = None  #: the labels of y's grades, unless they were 0, 1, 2 and so on
    cycles: Any = None  #: (waves, n), if any were found along ``order``
    symmetric: bool = False  #: X is a network, whose rows and columns are the same nodes
    response_shape: tuple[int, ...] | None = None  #: of each sample's y, if that has several axes

    @property
    def sample_names(self) -> Axis:
        """The names that X, or else y, gave the samples."""
        return self.labels.samples

    @property
    def groups_with_effects(self) -> Any:
        """``groups``, unless an effect for each lot would explain all of y."""
        return None if self.per_lot else self.groups

    @property
    def xp(self) -> Any:
        """NumPy, unless y or the weights are traced. X may be traced on its own."""
        return namespace(self.y, self.weights)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one predictor."""
        return self.X.shape[1:]

    @property
    def expanded_shape(self) -> tuple[int, ...]:
        """The shape of one predictor; with a basis, it has one more mode for the line and the features."""
        return self.shape if self.basis is None else (*self.shape, 1 + self.basis.size)

    @property
    def observed(self) -> Any:
        """The response on the scale of the family's mean, or the class labels."""
        return response.observed(self.family, self.y)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was done about categories and missing values."""
        return texts_of(self.remarks, "data")

    def remarked(self, label: str, text: str, **changes: Any) -> "Samples":
        """A copy with some changes, and one more remark."""
        return replace(self, **changes, remarks=(*self.remarks, Remark(label, text)))

    def weights_of(self, rows: np.ndarray, label: str) -> np.ndarray:
        """The sample weights, with 0 outside ``rows``. It raises if those rows alone cannot be fitted."""
        kept = np.zeros(len(self.X))
        np.add.at(kept, rows, 1)
        weights = self.weights * kept
        response.check_response(self.family, self.y, weights, self.offset, f"In {label}, y")
        return weights

    def restricted_to(self, rows: np.ndarray, label: str) -> "Samples":
        """Give every other sample weight 0. Shapes stay, so nothing is compiled anew.

        Missing cells are filled in again, by what these samples alone show.
        """
        subset = replace(self, weights=self.weights_of(rows, label))
        if self.gaps is None:
            return subset
        X = np.where(self.gaps, np.nan, self.X)
        return subset.with_X(Imputer.of(X, subset.weights).filled(X))

    def with_X(self, X: Any) -> "Samples":
        """A copy in which some cells were replaced. A network stays symmetric."""
        return replace(self, X=symmetry.evened(X) if self.symmetric else X)


def check_samples(
    X: Any,
    y: Any,
    family: str | Family,
    weights: Any = None,
    offset: Any = None,
    covariates: Any = None,
    trials: Any = None,
    row_names: Sequence[Any] | None = None,
    col_names: Sequence[Any] | None = None,
    *,
    groups: Any = None,
    order: Any = None,
    missing: str | None = None,
    basis: Basis | None = None,
    symmetric: bool = False,
) -> Samples:
    """Align everything with X by name. Check shapes always, and values wherever they are concrete."""
    if is_xarray(X) and is_xarray(y) and y.ndim and y.dims[0] in X.dims:
        X = X.transpose(y.dims[0], ...)
    declared = declared_by(X, groups=groups, order=order, covariates=covariates)
    groups, order, covariates = declared.values()
    if missing in (None, "impute") and (holed := with_holes(X)) is not X:
        X, missing = holed, "impute"
    X, labels = unlabelled(X)
    if X.ndim < 2 or 0 in X.shape:
        raise ValueError(f"X must have shape (samples, rows, columns, ...), not {X.shape}.")
    check_memory(f"A copy of X, of shape {X.shape},", X.size * working_dtype(X).itemsize, X)
    if symmetric:
        X, modes = symmetry.as_network(X, labels.modes)
        labels = labels._replace(modes=modes)
    cautions = [symmetry.UNDECLARED] * (not symmetric and symmetry.is_network(X))
    given = check_names([row_names, col_names], X.shape[1:])
    names = tuple(ours or own for ours, own in zip(given, labels.modes, strict=True))
    if symmetric:
        names = symmetry.of_nodes(names)
    check_choice("missing", "error" if missing is None else missing, POLICIES)
    gaps = missing not in (None, "error")
    check_finite("X", X, ("sample", *mode_labels(X.ndim - 1)), names, gaps, REMEDY)
    columns = {"y": y, "weights": weights, "offset": offset, "covariates": covariates}
    columns |= {"trials": trials, "groups": groups, "order": order}
    sample_names, columns = by_sample(labels.samples, columns)
    y, weights, offset, covariates, trials, groups, order = columns.values()

    family = as_family(family)
    weighted, weights = weights is not None, check_weights(weights, X)
    y, grades = as_response(family, y, weights=weights)
    y = as_numbers("y", y)
    response_shape, y = y.shape[1:] if y.ndim > 2 else None, per_sample("y", y, X, None, gaps)
    if trials is not None:
        trials = as_numbers("trials", trials)
        trials = per_sample("trials", trials + np.zeros(len(X)) if trials.ndim == 0 else trials, X)
    covariates, coding = encoded(np.zeros((len(X), 0)) if covariates is None else covariates)
    covariates = per_sample("covariates", covariates, X, None, allow_nan=True)
    check_finite("covariates", covariates, ("sample", "column"), (coding.columns,), gaps, REMEDY)
    X, y, covariates = (without_rounding(values, weights) for values in (X, y, covariates))
    filling, notes, holes = None, coding.notes, None
    if missing == "impute":
        holes = (X != X) & (X == X).any(0)
        holes = holes if is_traced(holes) or holes.any() else None
    if gaps:
        arrays, filling, more = completed(
            X, y, covariates, weights, str(missing), sample_names, family
        )
        (X, y, covariates, weights), notes = arrays, notes + more
    family, y = response.shape_response(family, y, trials, weights)
    samples = Samples(
        symmetry.evened(X) if symmetric else X,
        y,
        family,
        weights,
        None if offset is None else per_sample("offset", offset, X, family.n_outputs),
        covariates,
        names,
        groups=group_codes("groups", groups, len(X)),
        order=time_ranks("order", order, len(X)),
        remarks=(*(Remark("data", note) for note in notes), *as_cautions(cautions)),
        weighted=weighted,
        labels=labels._replace(samples=sample_names),
        coding=coding,
        filling=filling,
        basis=basis,
        gaps=holes,
        grades=grades,
        clock=clock_of("order", order),
        symmetric=bool(symmetric),
        response_shape=response_shape if family.n_outputs > 1 else None,
    )
    response.check_response(family, y, weights, samples.offset)
    return samples


def check_weights(weights: Any, X: Any) -> Any:
    """The sample weights, or ones."""
    weights = np.ones(len(X)) if weights is None else per_sample("weights", weights, X)[:, 0]
    if surely((weights < 0) | (weights.max() == 0)):
        raise ValueError(
            f"weights must be at least 0 and not all zero, but sample {weights.argmin()} has "
            f"{weights.min():g}."
        )
    return weights


def per_sample(
    name: str, value: Any, X: Any, columns: int | None = 1, allow_nan: bool = False
) -> Any:
    """``value`` as finite floats of shape (n, columns), never broadcast."""
    array = as_numbers(name, value)
    if array.ndim > 2 and name in ("y", "offset"):  # a matrix is several responses
        array = array.reshape(len(array), -1)
    if array.ndim not in (1, 2) or len(array) != len(X):
        raise ValueError(
            f"{name} has shape {array.shape} but X has shape {X.shape}; "
            "they need one entry for each sample."
        )
    check_finite(name, array, ("sample", "column"), (), allow_nan, REMEDY * (name == "y"))
    array = array.reshape(len(X), 1) if array.ndim == 1 else array
    if columns not in (None, array.shape[1]):
        wanted = (len(X),) if columns == 1 else (len(X), columns)
        raise ValueError(f"{name} has shape {array.shape}, where {wanted} is needed.")
    return array.astype(float)


def check_names(given: Sequence[Sequence[Any] | None], shape: tuple[int, ...]) -> Names:
    """One tuple of strings, or None, for each mode."""
    padded = [*given, *[None] * len(shape)][: len(shape)]
    for keyword, names, size in zip(("row_names", "col_names"), padded, shape, strict=False):
        if names is not None and len(names) != size:
            raise ValueError(f"{keyword} has {len(names)} names, but X has {size} of those.")
    return tuple(None if names is None else tuple(map(str, names)) for names in padded)
