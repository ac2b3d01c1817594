"""The result of reading a file, and what is said about it."""

import shlex
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxpmr._internal.basics import printable
from jaxpmr._internal.pickling import pickled_by_name

_BY_SAMPLE = ("X", "y", "y_text", "lengths", "durations", "profiles", "groups", "order", "imputed")


class TableError(ValueError):
    """A file cannot be read as asked. The message names the cause, and the option that helps."""


class MissingError(TableError):
    """Cells are missing, and the policy does not allow it."""


class TableWarning(UserWarning):
    """A file was read, but something in it may make the result wrong."""


@pickled_by_name
class Span(NamedTuple):
    """Where a slice lies: as shares of the batch, and as elapsed time in a batch of median length."""

    start: float
    end: float
    start_time: float | None = None
    end_time: float | None = None


@pickled_by_name
@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """Samples of variables by stages.

    Pass it as X: its names reach every summary and plot, and its groups, order and covariates reach
    the model. ``table[rows]`` is the table of some samples.

    Attributes:
        X: (samples, variables, stages). Structural gaps hold 0, so they are constant cells.
        y: The response, or ``None``. Text labels are numbered from 0. With an event, it has two
            columns: the time, and 1 for an event or 0 if the time is censored.
        row_names: The variables.
        col_names: The stages.
        sample_names: The identifiers, as text.
        gaps: A mask (variables, stages) of the cells that no sample has.
        classes: The labels behind y's numbers, if it was text.
        notes: What was inferred, and what was done to the data.
        options: Keywords for :func:`read` that give the same layout for another such file.
        warnings: What gives reason to doubt the data. These are not among the notes.
        left_out: The columns that have no part.
        units: Of each variable; ``""`` where the file gives none.
        response_unit: The same for the response.
        spans: Of each slice, if profiles were cut into slices.
        time_unit: Of ``spans`` and ``durations``: ``"s"``, or ``""`` if the clock is bare numbers.
        lengths: How many readings each sample's profile has, if it was sliced.
        durations: How long each sample's profile lasts, if there is also a clock.
        profiles: (samples, variables, points): the readings averaged in finer equal slices, for
            pictures, with NaN where there are none. ``None`` if they would be no finer than X.
        groups: Each sample's lot.
        order: Each sample's place in time.
        covariates: A DataFrame of numbers and categories.
        imputed: A mask of the entries of X that were missing, or ``None``. X holds the cell's mean
            there. A model that is given the table itself fills them from the sample's other cells.
        measures: If more than means were asked for, each row's variable and statistic, as in
            ``("Temp", "spread")``. Otherwise ``None``.
        y_text: Each sample's response as the file spells it, if it is a number that may be a label.
    """

    X: np.ndarray
    row_names: tuple[str, ...]
    col_names: tuple[str, ...]
    sample_names: tuple[str, ...]
    gaps: np.ndarray
    y: np.ndarray | None = None
    classes: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    units: tuple[str, ...] | None = None
    response_unit: str = ""
    spans: tuple[Span, ...] | None = None
    time_unit: str = ""
    lengths: np.ndarray | None = None
    durations: np.ndarray | None = None
    profiles: np.ndarray | None = None
    groups: np.ndarray | None = None
    order: np.ndarray | None = None
    covariates: Any = None
    imputed: np.ndarray | None = None
    _fill: np.ndarray | None = None  # what the reader put there; any other value is the user's own
    measures: tuple[tuple[str, str], ...] | None = None
    y_text: np.ndarray | None = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.X, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.X)

    __iter__ = None  # indexing gives tables, never single samples

    @property
    def shape(self) -> tuple[int, ...]:
        """That of X."""
        return self.X.shape

    def __getitem__(self, samples: Any) -> "Table":
        """The table of some samples, by a slice, a mask or their positions, as a fold needs."""
        if isinstance(samples, tuple) and samples[1:] == (...,):
            samples = samples[0]
        if isinstance(samples, tuple) or np.ndim(rows := np.arange(len(self))[samples]) != 1:
            raise TypeError("A table takes a slice, a mask or a list of samples. For cells, use X.")
        parts = {name: x[rows] for name in _BY_SAMPLE if (x := getattr(self, name)) is not None}
        covariates = None if self.covariates is None else self.covariates.iloc[rows]
        names = tuple(self.sample_names[i] for i in rows)
        return replace(self, **parts, covariates=covariates, sample_names=names)

    def __repr__(self) -> str:
        title = f"Table: {in_words(self.X.shape)}"
        return "\n  ".join(
            map(printable, [title, *self.notes, *(f"Warning: {w}" for w in self.warnings)])
        )


def in_words(shape: tuple[int, ...]) -> str:
    """As in "20 samples x 3 variables x 1 stage"."""
    sizes = zip(shape, ("sample", "variable", "stage"), strict=False)
    return " x ".join(f"{size:,} {noun}{'s' * (size != 1)}" for size, noun in sizes)


def issued(table: Table) -> Table:
    """The table, once its warnings have been issued to the caller's caller."""
    for text in table.warnings:
        warnings.warn(printable(text), TableWarning, stacklevel=3)
    return table


@dataclass
class Log:
    """What there is to say about a file, gathered while it is read. Nothing is said twice."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    causes: list[str] = field(default_factory=list)  #: the notes that explain missing cells

    def note(self, text: str, *, is_cause: bool = False) -> None:
        """Say what was inferred or done."""
        if text not in self.notes:
            self.notes.append(text)
            self.causes += [text] * is_cause

    def warn(self, text: str) -> None:
        """Give a reason for doubt."""
        if text not in self.warnings:
            self.warnings.append(text)


def flag(name: str, *values: object) -> str:
    """A flag as it would be typed, once for each value."""
    return " ".join(f"--{name} {shlex.quote(str(value))}" for value in values)
