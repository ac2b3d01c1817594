"""How a file is to be read, checked."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from jaxpmr._internal.missing import POLICIES
from jaxpmr.tables.table import TableError

LAYOUTS = ("long", "stages", "profiles", "wide")
STATISTICS = ("spread", "slope", "least", "greatest", "duration")
_CHOICES = {
    "layout": (None, *LAYOUTS),
    "missing": POLICIES,
    "decimal": (None, ".", ","),
    "dates": (None, "dmy", "mdy", "ymd"),
}
_REPEATABLE = ("sample", "ignore", "keep", "where", "na", "covariate", "categorical", "statistic")


@dataclass
class Options:
    """The keywords of :func:`read`, which describes them."""

    response: str | None = None
    responses: Any = None
    responses_sheet: str | None = None
    layout: str | None = None
    sample: Any = ()
    variable: str | None = None
    stage: str | None = None
    value: str | None = None
    pattern: str | None = None
    slices: int | None = None
    time: str | None = None
    dates: str | None = None
    where: Any = ()
    route: int | None = None
    ignore: Any = ()
    keep: Any = ()
    group: str | None = None
    order: str | None = None
    covariate: Any = ()
    categorical: Any = ()
    missing: str = "error"
    na: Any = ()
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    sheet: Any = None  #: a name, or a list of several
    array: str | None = None
    sample_axis: int | None = None
    readings: int | None = None
    like: Any = None
    statistic: Any = ()
    last: bool = False
    event: str | None = None
    filename: str | None = None
    blank: float | None = None
    header: bool | None = None
    #: Whether ``like`` was trained on lines in the file's order, and on HDF5 axes in reverse.
    first_reader: bool = False

    def __post_init__(self) -> None:
        for name in _REPEATABLE:
            given = getattr(self, name)
            given = [given] if isinstance(given, str | int | float) else given
            setattr(self, name, [] if given is None else list(dict.fromkeys(map(str, given))))
        for name, choices in _CHOICES.items():
            if (given := getattr(self, name)) not in choices:
                allowed = ", ".join(map(repr, filter(None, choices)))
                raise TableError(f"--{name} takes one of {allowed}, not {given!r}.")
        if unknown := set(self.statistic) - {*STATISTICS, "mean", "all"}:
            raise TableError(
                f"--statistic takes {', '.join(STATISTICS)} or all, not {min(unknown)!r}."
            )
        self.statistic = [name for name in STATISTICS if {name, "all"} & set(self.statistic)]
        if self.sheet is not None and not isinstance(self.sheet, str):
            names = list(dict.fromkeys(self.sheet))
            self.sheet = names if len(names) > 1 else next(iter(names), None)
        if (self.last or self.event) and not self.response:
            raise TableError(f"--{'last' if self.last else 'event'} needs --response.")
        if self.last and (self.responses is not None or self.responses_sheet):
            raise TableError(
                "--last takes the response from the readings, and not from --responses."
            )
        if self.blank is not None and not math.isfinite(self.blank):
            raise TableError(f"--blank takes a number, not {self.blank}.")
        for name in ("slices", "readings", "route"):
            if (count := getattr(self, name)) is not None and count < 1:
                raise TableError(f"--{name} must be at least 1, not {count}.")
        if self.sought is None and (self.responses is not None or self.responses_sheet):
            raise TableError("--responses needs --response, the name of the column in it.")
        if self.like is not None and (len(self.like.names) != 2 or None in self.like.names):
            raise TableError(
                "The model has no row and column names to align by; fit it with row_names and "
                "col_names."
            )

    @property
    def sought(self) -> str | None:
        """The column to look for in a second table: the response, or a covariate of the model."""
        kept = [] if self.responses is None else self.keep
        sides = [] if self.like is None else [*self.sides, *kept]
        return None if self.last else next(filter(None, [self.response, *sides]), None)

    @property
    def sides(self) -> list[str]:
        """The columns that describe whole samples, besides the response."""
        single = [self.group, self.order, self.event and self.event.partition("=")[0]]
        return [*filter(None, single), *self.covariate, *self.categorical]

    @property
    def summaries(self) -> list[str]:
        """What is needed of the readings in each cell, besides their mean."""
        return self.statistic + ["last"] * self.last

    def keeps(self, label: str) -> bool:
        """Whether a label is wanted whatever it looks like, by --keep or by the model."""
        return label.casefold() in self._kept

    @cached_property
    def _kept(self) -> set[str]:
        known = [] if self.like is None else [*self.like.names[0], *self.like.names[1]]
        known += [name.partition(" = ")[0] for name in known]  # the column that a label is from
        known += [str(self.response)] * self.last
        return {name.casefold() for name in (*self.keep, *known)}

    def given(self, *names: str) -> dict[str, Any]:
        """Those of the named options that were set."""
        return {name: value for name in names if (value := getattr(self, name)) not in (None, [])}
