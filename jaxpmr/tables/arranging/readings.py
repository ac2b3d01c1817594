"""Samples by variables by stages, before missing cells are dealt with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxpmr.tables.arranging.slices import Timing
from jaxpmr.tables.limits import check_size
from jaxpmr.tables.table import TableError


@dataclass
class Readings:
    """An array with its labels."""

    X: np.ndarray  #: NaN where a cell has no reading
    samples: list[str]
    variables: list[str]
    stages: list[str]
    units: list[str]
    timing: Timing | None = None
    profiles: np.ndarray | None = None
    #: Where a variable (axis 1) or a stage (axis 2) first appears, if lines of the file name them.
    first_place: Callable[[int, str], str | None] = lambda axis, label: None
    extra: dict[str, np.ndarray] = field(default_factory=dict)  #: statistics, each shaped like X
    pace: str = "reading"  #: the unit of time in those
    #: The variable and the statistic in a row, by the row's name.
    measures: dict[str, tuple[str, str]] = field(default_factory=dict)

    def take(self, axis: int, kept: np.ndarray) -> "Readings":
        """Some of the variables (axis 1) or stages (axis 2), by their indices."""
        grid = replace(self, X=self.X.take(kept, axis))
        grid.extra = {name: values.take(kept, axis) for name, values in self.extra.items()}
        if axis == 2:
            return replace(grid, stages=[self.stages[k] for k in kept], timing=None, profiles=None)
        grid.variables, grid.units = (
            [labels[j] for j in kept] for labels in (self.variables, self.units)
        )
        grid.profiles = None if self.profiles is None else self.profiles[:, kept]
        return grid

    def of_the_same_samples(
        self, X: np.ndarray, variables: list[str], units: list[str], stages: list[str] | None = None
    ) -> "Readings":
        """Other variables, by default at the same stages. An X of one stage is repeated."""
        stages = stages or self.stages
        X = np.broadcast_to(X, (*X.shape[:2], len(stages)))
        return Readings(X, self.samples, variables, stages, units)


def united(grids: Sequence[Readings]) -> Readings:
    """All the variables by all the stages of grids that have the same samples, in the same order."""
    first = grids[0]
    if len(grids) == 1:
        return first
    variables = list(dict.fromkeys(name for grid in grids for name in grid.variables))
    stages = list(dict.fromkeys(name for grid in grids for name in grid.stages))
    row_of, column_of = ({name: i for i, name in enumerate(names)} for names in (variables, stages))
    shape = len(first.X), len(variables), len(stages)
    check_size(shape, sum(grid.X.size for grid in grids))
    X, taken = np.full(shape, np.nan), np.zeros(shape[1:], bool)
    units: dict[str, str] = {}
    for grid in grids:
        cells: Any = np.ix_(
            [row_of[v] for v in grid.variables], [column_of[s] for s in grid.stages]
        )
        for j, k in np.argwhere(taken[cells])[:1]:
            raise TableError(
                f"Two variables at stage {grid.stages[k]} are called {grid.variables[j]!r}; rename one."
            )
        X[:, *cells], taken[cells] = grid.X, True
        units = {
            n: unit for n, unit in zip(grid.variables, grid.units, strict=True) if unit
        } | units
    whole = replace(first, X=X, variables=variables, stages=stages, extra={})
    whole.units = [units.get(name, "") for name in variables]
    whole.measures = {name: pair for grid in grids for name, pair in grid.measures.items()}
    if stages != first.stages:
        return replace(whole, timing=None, profiles=None)
    if first.profiles is not None:
        padding = [(0, 0), (0, len(variables) - len(first.variables)), (0, 0)]
        whole.profiles = np.pad(first.profiles, padding, constant_values=np.nan)
    return whole
