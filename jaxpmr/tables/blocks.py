"""One table from blocks of different shapes, and from runs of unequal length."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxpmr._internal.basics import listing
from jaxpmr._internal.missing import ONCE, unmasked
from jaxpmr.tables.arranging.missing import completed
from jaxpmr.tables.arranging.readings import Readings, united
from jaxpmr.tables.arranging.responses import Response, from_labels
from jaxpmr.tables.arranging.statistics import in_slices, with_statistics
from jaxpmr.tables.cells.keys import Keys
from jaxpmr.tables.cells.names import split_unit
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, Table, TableError, issued


def combine(
    blocks: Mapping[str, Any] | Sequence[Any],
    y: Any = None,
    *,
    slices: int | Mapping[str, int] | None = None,
    statistic: str | Sequence[str] = (),
    missing: str = "error",
) -> Table:
    """Put blocks of different shapes in one table, in which each has its own variables and stages.

    Samples are matched by name where blocks and y have names, as a pandas index or the keys of a
    dict, and otherwise by position. Variables of the same name share a row.

    Args:
        blocks: Each by its name; or a lone list of runs. A block is one of these.

            - Variables that are measured once: (n,), (n, variables), a Series or a DataFrame.
            - Variables by stages: (n, variables, stages), or a :class:`Table`.
            - Runs of any length: a list or a dict with a DataFrame for each sample, or with an
              array of variables by readings.
        y: The response.
        slices: Into how many equal slices runs are cut. As a dict, it gives the number for each
            block that is to be cut, and may name arrays too.
        statistic: What to keep of each slice besides its mean, as for :func:`read`.
        missing: For missing cells: ``"error"``, ``"drop"`` their samples, or ``"impute"`` them.

    >>> runs = [np.ones((2, length)) for length in (5, 9, 7)]
    >>> table = combine({"oven": runs, "moisture": [0.1, 0.3, 0.2]}, slices=2)
    >>> table.row_names, table.col_names
    (('oven 1', 'oven 2', 'moisture'), ('slice 1', 'slice 2'))
    """
    blocks = blocks if isinstance(blocks, Mapping) else {"variable": blocks}
    if not blocks:
        raise TableError("There is no block to combine.")
    if isinstance(slices, Mapping) and (unknown := set(slices) - set(blocks)):
        raise TableError(f"slices names {listing(unknown)}, but the blocks are {listing(blocks)}.")
    log, options, grids = Log(), Options(statistic=statistic, missing=missing), {}
    for name, block in blocks.items():
        count = slices.get(name) if isinstance(slices, Mapping) else slices
        is_cut = isinstance(slices, Mapping) or not hasattr(block, "ndim")
        try:
            grid = _block(str(name), block, replace(options, slices=count if is_cut else None))
        except (ValueError, TypeError) as error:
            raise TableError(f"In the block {name!r}: {error}") from error
        grids[str(name)] = with_statistics(grid, options, log) if grid.extra else grid
    if (options.statistic or slices) and not any(grid.timing for grid in grids.values()):
        raise TableError(
            "slices and statistic need runs to cut: a list for some block, with slices=8; or an array, "
            "with slices={'its name': 8}."
        )
    *labels, own = _names_of([*blocks.values(), y])
    sizes = [len(grid.X) for grid in grids.values()]
    parts = list(zip(grids, labels, sizes, strict=True))
    samples = _samples(parts if y is None else [*parts, ("y", own, len(y))])
    grids = {name: _for_samples(grids[name], names, samples) for name, names, _ in parts}
    response, columns = (None, None) if y is None else _response(y, own, samples)
    lacking = {} if response is None else {"response": np.isnan(response.y)}
    sides, lacks_side = _sides(blocks.values(), samples)
    lacking |= lacks_side
    table, kept = completed(_side_by_side(grids), response, lacking, None, options, log)
    table = replace(table, **{name: values[kept] for name, values in sides.items()})
    table = table if columns is None else replace(table, y=columns[kept])
    return issued(replace(table, notes=tuple(log.notes), warnings=tuple(log.warnings)))


def _sides(
    blocks: Iterable[Any], samples: list[str]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The groups, order and covariates of the blocks that are tables; and the samples that lack each."""
    sides, lacking = dict[str, Any](), dict[str, Any]()
    for table in (block for block in blocks if isinstance(block, Table)):
        rows = pd.Index(table.sample_names).get_indexer(samples)
        for name in ("groups", "order", "covariates"):
            if (values := getattr(table, name)) is None:
                continue
            lacking[f"value of {name}"] = lacking.get(f"value of {name}", False) | (rows < 0)
            if name == "covariates":
                values, known = values.reindex(samples), sides.get(name)
                sides[name] = (
                    values
                    if known is None
                    else known.join(values.drop(columns=list(known), errors="ignore"))
                )
            elif name not in sides:
                sides[name] = values[rows]
            elif (sides[name] != values[rows])[~lacking[f"value of {name}"]].any():
                raise TableError(f"Two of the tables differ in their {name}.")
    return sides, lacking


def _names_of(blocks: list[Any]) -> list[list[str]]:
    """Of each one's samples. A plain index from 0 gives only positions, unless another uses its numbers."""
    found, plain = [], []
    for block in blocks:
        is_pandas = isinstance(block, pd.Series | pd.DataFrame)
        labels = block.index if is_pandas else block if isinstance(block, Mapping) else ()
        found.append(names := list(map(str, getattr(block, "sample_names", labels))))
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise TableError(f"Several samples are called {twice!r}.")
        is_unnamed = is_pandas and block.index.name is None
        plain.append(is_unnamed and block.index.equals(pd.RangeIndex(len(block))))
    named = [
        set(names) for names, is_plain in zip(found, plain, strict=True) if names and not is_plain
    ]
    return [
        [] if is_plain and not any(others <= set(names) for others in named) else names
        for names, is_plain in zip(found, plain, strict=True)
    ]


def _floats(values: Any) -> np.ndarray:
    if isinstance(values, pd.Series | pd.DataFrame):
        frame = pd.DataFrame(values)
        if len(text := frame.select_dtypes(exclude=["number", "bool"]).columns):
            raise TableError(
                f"{listing(text)} holds no numbers; drop it, or use pandas.get_dummies."
            )
        values = values.to_numpy(float, na_value=np.nan)
    if np.isinf(array := unmasked(values)).any():
        raise TableError("A value is infinite.")
    return array


def _grid(X: np.ndarray, name: str, variables: Any, stages: list[str]) -> Readings:
    if not X.size:
        raise TableError("It is empty.")
    if variables is None:
        variables = [f"{name} {j + 1}" for j in range(X.shape[1])] if X.shape[1] > 1 else [name]
    if len(set(variables := list(map(str, variables)))) < len(variables):
        raise TableError("Two of its variables have the same name.")
    return Readings(X, [], variables, stages, [split_unit(v)[1] for v in variables])


def _block(name: str, block: Any, options: Options) -> Readings:
    if isinstance(block, Table):
        X, rows = np.where(block.gaps, np.nan, block.X), list(block.row_names)
        grid = _grid(X, name, rows, list(block.col_names))
        grid.measures = dict(zip(rows, block.measures or (), strict=False))
        return replace(grid, units=list(block.units or grid.units))
    items = list(block.values()) if isinstance(block, Mapping) else block
    is_listed = isinstance(items, list | tuple) or getattr(items, "dtype", None) == np.dtype(object)
    if is_listed and options.slices and any(np.ndim(item) for item in items):
        return _runs(name, list(items), options)
    if is_listed and len({np.shape(item) for item in items}) > 1:
        raise TableError("Its runs differ in length. Pass slices=, to cut each into that many.")
    if is_listed and len(items) and isinstance(next(iter(items)), pd.DataFrame):
        raise TableError("Pass slices=, to cut each of its runs into that many.")
    if is_listed and len(items) and all(isinstance(item, pd.Series) for item in items):
        items = pd.DataFrame(list(items))
    X = _floats(items)
    if not 1 <= X.ndim <= 3:
        raise TableError(f"It has shape {X.shape}, but a block has one, two or three axes.")
    if X.ndim == 3 and options.slices:
        return _runs(name, list(X), options)
    stages = [f"stage {k + 1}" for k in range(X.shape[2])] if X.ndim == 3 else [ONCE]
    return _grid(X.reshape(len(X), -1, len(stages)), name, getattr(items, "columns", None), stages)


def _runs(name: str, runs: list[Any], options: Options) -> Readings:
    variables = None
    if all(isinstance(run, pd.DataFrame) for run in runs):
        variables = list(dict.fromkeys(column for run in runs for column in run.columns))
        runs = [_floats(run.reindex(columns=variables)).T for run in runs]
    runs = [np.atleast_2d(_floats(run)) for run in runs]
    if len({len(run) for run in runs}) > 1:  # then they are readings by variables
        runs = [run.T for run in runs]
    if len({len(run) for run in runs}) > 1 or any(run.ndim > 2 for run in runs):
        shapes = listing(dict.fromkeys(run.T.shape for run in runs), 3)
        raise TableError(f"Its runs must have the same variables, but have the shapes {shapes}.")
    grid = _grid(np.zeros((len(runs), len(runs[0]), 1)), name, variables, [])
    return in_slices(grid, np.concatenate(runs, 1), np.array([r.shape[1] for r in runs]), options)


def _samples(parts: list[tuple[str, list[str], int]]) -> list[str]:
    """All the names. What has none goes by position, so the others must then agree."""
    named = {name: labels for name, labels, _ in parts if labels}
    samples = list(dict.fromkeys(label for labels in named.values() for label in labels))
    if len(named) == len(parts):
        if not set.intersection(*map(set, named.values())):
            firsts = listing(f"{name} has {listing(labels, 2)}" for name, labels in named.items())
            raise TableError(f"No sample's name is in all the blocks: {firsts}.")
        return samples
    if len({size for *_, size in parts}) > 1:
        raise TableError(
            f"The numbers of samples differ: {listing(f'{name} has {n}' for name, _, n in parts)}. "
            "A dict with a run for each sample is one block, as in {'dryer': runs}."
        )
    if any(labels != samples for labels in named.values()):
        bare = listing(name for name, labels, _ in parts if not labels)
        raise TableError(
            f"{listing(named)} differ in their samples or their order, so {bare} cannot go by position. "
            "Give each an index of the samples' names."
        )
    return samples or [str(i + 1) for i in range(parts[0][2])]


def _reindexed(values: np.ndarray, own: list[str], samples: list[str]) -> np.ndarray:
    if not own or own == samples:
        return values
    padded = np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])
    return padded[pd.Index(own).get_indexer(samples)]


def _for_samples(grid: Readings, own: list[str], samples: list[str]) -> Readings:
    X, timing = _reindexed(grid.X, own, samples), grid.timing
    if timing is not None:
        lengths = np.nan_to_num(_reindexed(timing.lengths, own, samples)).astype(int)
        timing = replace(timing, lengths=lengths)
    profiles = None if grid.profiles is None else _reindexed(grid.profiles, own, samples)
    return replace(grid, X=X, samples=samples, timing=timing, profiles=profiles)


def _response(y: Any, own: list[str], samples: list[str]) -> tuple[Response, np.ndarray | None]:
    """Also its values, if it has several columns."""
    cells = np.asarray(list(y.values()) if isinstance(y, Mapping) else y)
    if cells.ndim == 1 and any(isinstance(cell, str) for cell in cells):
        found = from_labels(Keys.of(["" if pd.isna(cell) else str(cell) for cell in cells]))
        return found._replace(y=_reindexed(found.y, own, samples)), None
    values = _reindexed(_floats(np.where(pd.isna(cells), np.nan, cells)), own, samples)
    if values.ndim == 1:
        return Response(values), None
    return Response(values.reshape(len(values), -1).sum(1)), values


def _side_by_side(grids: dict[str, Readings]) -> Readings:
    """Stages are named after their blocks, unless only one block has any."""
    staged = {name: grid for name, grid in grids.items() if grid.stages != [ONCE]}
    once = [grid for name, grid in grids.items() if name not in staged]
    parts = list(staged.values())
    if len(staged) > 1:
        parts = [
            replace(grid, stages=[s if s == ONCE else f"{name} {s}" for s in grid.stages])
            for name, grid in staged.items()
        ]
    elif parts and parts[0].timing:
        once = [parts[0].of_the_same_samples(grid.X, grid.variables, grid.units) for grid in once]
    return united(parts + once)
