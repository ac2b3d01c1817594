"""The data that a result is explained on, with their names and units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxpmr._internal.missing import ONCE
from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr.families.labels import n_labels
from jaxpmr.families.vectors import takes_gaps
from jaxpmr.preprocessing.arrays import as_numbers
from jaxpmr.preprocessing.axis_labels import by_sample, unlabelled
from jaxpmr.preprocessing.cellwise_outliers import find_cellwise_outliers, put_tame
from jaxpmr.preprocessing.labelled_responses import as_response
from jaxpmr.preprocessing.response import kind_of, observed
from jaxpmr.preprocessing.samples import per_sample
from jaxpmr.preprocessing.training import NewData, check_new
from jaxpmr.reports import words
from jaxpmr.reports.view import View
from jaxpmr.results.cautions import quietly
from jaxpmr.results.summary import labels_of

_ALIKE = 0.2  # the range of the batches' durations, over their median


@pickled_by_name
@dataclass(frozen=True, eq=False, repr=False)
class Subject:
    """The complete samples, in the model's order of rows and columns and with wild cells tamed."""

    data: NewData
    #: On the scale of the mean, or labels or times; (n, k) for k responses, with any NaN.
    y: np.ndarray
    kind: str  #: as for a family, but never "auto"
    events: np.ndarray  #: false where a time is censored
    kept: np.ndarray  #: a mask of the samples given
    sample_names: list[str]
    labels: list[list[str]]  #: for each mode
    units: list[str]  #: of each row
    response: str
    response_unit: str
    classes: list[str]  #: empty unless y holds labels
    table: Any  #: the Table that X was, if its columns are the model's
    symmetric: bool = False  #: X is a network

    @property
    def X(self) -> np.ndarray:
        """The predictors that are explained, (n, *modes)."""
        return self.data.X

    @property
    def spans(self) -> Any:
        """Where each column lies in the batch, if the columns are slices of time.

        They have times only if all batches take about as long.
        """
        spans, durations = (getattr(self.table, name, None) for name in ("spans", "durations"))
        if spans is None or durations is None or np.ptp(durations) <= _ALIKE * np.median(durations):
            return spans
        return tuple(span._replace(start_time=None, end_time=None) for span in spans)

    def profile(self, row: int) -> np.ndarray | None:
        """A row's readings at a finer grain than X has, (n, points), if they are known."""
        if self.spans is None or self.table.profiles is None:
            return None
        profile = self.table.profiles[self.kept, self.table.row_names.index(self.labels[0][row])]
        return None if np.isnan(profile).all() else profile

    def variables(self, indices: Sequence[Sequence[int]]) -> tuple[str, ...]:
        """What the rows of a patch of cells are called. In a network they are edges."""
        if not self.symmetric:
            return tuple(self.labels[0][row] for row in indices[0])
        ends = words.listed([self.labels[1][column] for column in indices[1]], "or")
        return tuple(f"edge ({self.labels[1][row]}, {ends})" for row in indices[0])

    def place(self, indices: Sequence[Sequence[int]]) -> str:
        """Where a patch of cells lies, apart from its rows; nowhere, if it is measured once."""
        if self.is_once(indices):
            return ""
        if self.spans is not None:
            return words.in_time(indices[1], self.spans, self.table.time_unit)
        nouns = ["column" if self.table is None else "stage"]
        nouns += [f"mode {mode} position" for mode in range(2, len(indices))]
        parts = [*zip(indices[1:], self.labels[1:], nouns, strict=False)][self.symmetric :]
        return ", ".join(words.at_labels(*part) for part in parts if len(part[1]) > 1)

    def is_once(self, indices: Sequence[Sequence[int]]) -> bool:
        """Whether a patch of a table is of a variable that is measured once."""
        if self.table is None:
            return False
        if [self.labels[1][k] for k in indices[1]] == [ONCE]:
            return True
        return len(indices[0]) > 0 and not np.ptp(self.X[:, indices[0][0]], axis=1).any()

    def measure(self, row: int) -> tuple[str, str]:
        """A row's variable, and which statistic of it the row holds; ``""`` if there is but one."""
        label, known = self.labels[0][row], getattr(self.table, "measures", None)
        return known[self.table.row_names.index(label)] if known else (label, "")

    def outcomes(self, output: int) -> np.ndarray:
        """Each sample's, on the scale on which changes are told. For survival, it is the time."""
        if self.classes:
            return 100.0 * (self.y == output + (self.kind == "binary"))
        return self.y[:, output] if self.y.ndim == 2 else self.y

    def outcome(self, output: int) -> str:
        """What an entry of the mean is called."""
        if self.classes:
            return (
                f"the chance of {self.response} = {self.classes[output + (self.kind == 'binary')]}"
            )
        return f"{self.response}[{output}]" if self.y.ndim == 2 else self.response

    @property
    def scale(self) -> tuple[float, str]:
        """What to multiply the mean by for showing it, and its unit then."""
        return (100.0, "%") if self.classes else (1.0, self.response_unit)

    def contrast(self, output: int = 0) -> dict[str, np.ndarray]:
        """Named masks of samples to set against each other. The event, or the high end, is last."""
        if self.kind == "binary" or (self.kind == "classes" and len(self.classes) <= 4):
            return {name: self.y == k for k, name in enumerate(self.classes)}
        if self.kind == "classes":
            return {"the others": self.y != output, self.classes[output]: self.y == output}
        y = self.y[:, output] if self.y.ndim == 2 else self.y
        every, y = y, y[~np.isnan(y)]
        low, high = np.quantile(y, [1 / 3, 2 / 3], method="nearest")
        if low == high:  # many ties, as with counts that are mostly zero
            low, high = y[y < high].max(initial=y.min()), y[y > low].min(initial=y.max())
        spread, unit = float(y.std()), self.response_unit
        ends = [
            self.classes[int(end)]
            if self.classes
            else words.with_unit(words.number(end, spread if (y % 1).any() else 10), unit)
            for end in (low, high)
        ]
        return {
            f"{ends[0]} or less": (every <= low) & self.events,
            f"{ends[1]} or more": every >= high,
        }


def subject_of(view: View, X: Any, y: Any, response: str, **given: Any) -> Subject:
    """Align the data with the model. ``given`` holds offset, covariates, trials and units."""
    result, family, table = view.result, view.family, X if hasattr(X, "spans") else None
    if y is None and (y := getattr(table, "y", None)) is None:
        raise ValueError("explain needs y, unless X is a Table that holds it.")
    if given["offset"] is None and result.training and result.training.had_offset:
        raise ValueError("The model was fitted with an offset, so explain needs offset= too.")
    if (given["trials"] is not None) != family.trials:
        raise ValueError("Pass trials= if, and only if, the family is binomial.")
    with quietly():  # wild cells lie outside the training range, and have had their caution
        data = check_new(
            X,
            given["offset"],
            given["covariates"],
            shape=view.shape,
            names=result.names,
            training=result.training,
            n_covariates=view.n_covariates,
            n_outputs=family.n_outputs,
        )
    names, columns = by_sample(unlabelled(X)[1].samples, {"y": y, "trials": given["trials"]})
    with quietly():
        y, grades = as_response(family, columns["y"], result.training and result.training.grades)
    y = per_sample("y", y, data.X, family.y_columns - family.trials, allow_nan=True)
    y = np.c_[y, as_numbers("trials", columns["trials"]) + 0 * y[:, 0]] if family.trials else y
    cells = np.asarray(data.X).reshape(len(y), -1)
    unanswered = np.isnan(y).all(1) if takes_gaps(family) else np.isnan(y).any(1)
    kept = ~(np.isnan(cells).any(1) | np.isnan(data.covariates).any(1) | unanswered)
    data, y = jax.tree.map(lambda x: np.asarray(x)[kept].astype(float, copy=False), (data, y))
    y = y[:, 0] if y.shape[1] == 1 else y
    if hasattr(result, "cautions"):  # select and posterior tame wild cells; fit does not
        index, tame = find_cellwise_outliers(
            data.X, y, np.ones(len(y), bool), view.features is not None
        )
        put_tame(data.X, index, tame, view.symmetric)

    labels = [labels_of(*mode) for mode in zip(result.names, view.shape, strict=True)]
    if result.names[0] is None:
        labels[0] = [f"{'node' if view.symmetric else 'row'} {label}" for label in labels[0]]
    units = given["units"]
    if units is None:
        known = (
            dict(zip(table.row_names, table.units, strict=True)) if table and table.units else {}
        )
        units = [known.get(label, "") for label in labels[0]]
    if len(units) != len(labels[0]):
        raise ValueError(f"units has {len(units)} entries, but X has {len(labels[0])} rows.")
    kind = kind_of(family, y, np.ones(len(y)))
    if kind == "binary":  # a 0/1 response may have been fitted as a measurement or a count
        ends = view.means(np.outer([-20.0, 20.0], np.ones(family.n_outputs))[None])
        kind = "binary" if ends.min() >= 0 and ends.max() <= 1 else "quantity"
    count = 2 if kind == "binary" else n_labels(family)
    classes = getattr(table, "classes", None) or grades or range(count)
    is_aligned = (
        table and table.col_names == tuple(labels[1]) and {*labels[0]} <= {*table.row_names}
    )
    return Subject(
        data=data,
        y=observed(family, y),
        kind=kind,
        events=y[:, 1] > 0 if kind == "survival" else np.ones(len(y), bool),
        kept=kept,
        sample_names=np.array(labels_of(names, len(kept)))[kept].tolist(),
        labels=labels,
        units=list(units),
        response=response,
        response_unit=getattr(table, "response_unit", ""),
        classes=[str(name) for name in classes] if count else [],
        table=table if is_aligned else None,
        symmetric=view.symmetric,
    )
