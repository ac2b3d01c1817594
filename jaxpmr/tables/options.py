"""How a file is to be read, checked."""

from dataclasses import dataclass
from typing import Any

from jaxpmr.support.missing import POLICIES
from jaxpmr.tables.table import TableError

LAYOUTS = ("long", "stages", "profiles", "wide")
_CHOICES = {
    "layout": (None, *LAYOUTS),
    "missing": POLICIES,
    "decimal": (None, ".", ","),
    "dates": (None, "dmy", "mdy", "ymd"),
}
_REPEATABLE = ("sample", "ignore", "keep", "where", "na", "covariate", "categorical")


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
    sheet: str | None = None
    array: str | None = None
    sample_axis: int | None = None
    readings: int | None = None
    like: Any = None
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
        sides = [] if self.like is None else self.sides
        return next(filter(None, [self.response, *sides]), None)

    @property
    def sides(self) -> list[str]:
        """The columns that describe whole samples, besides the response."""
        return [*filter(None, [self.group, self.order]), *self.covariate, *self.categorical]

    def keeps(self, label: str) -> bool:
        """Whether a label is wanted whatever it looks like, by --keep or by the model."""
        known = [] if self.like is None else [*self.like.names[0], *self.like.names[1]]
        return label.casefold() in map(str.casefold, [*self.keep, *known])

    def given(self, *names: str) -> dict[str, Any]:
        """Those of the named options that were set."""
        return {name: value for name in names if (value := getattr(self, name)) not in (None, [])}
