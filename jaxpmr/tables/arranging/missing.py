"""Structural gaps, missing cells, and lining a new file up with a model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpmr._internal.basics import listing
from jaxpmr._internal.missing import ONCE, dropped_by, known_means
from jaxpmr.tables.arranging.readings import Readings
from jaxpmr.tables.arranging.responses import Response
from jaxpmr.tables.arranging.routes import find_routes, remedies, stray_label
from jaxpmr.tables.cells.keys import match, stage_key
from jaxpmr.tables.cells.names import bare
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, MissingError, Table, TableError


def _weighted(model: Any) -> np.ndarray:
    """A mask (variables, stages) of the cells that carry weight."""
    weighted: Any = np.asarray(model.coef).reshape(-1, *map(len, model.names)).any(0)
    if getattr(model, "posterior", None) is not None:  # which averages over each set's members
        used = [weighted.any(1), weighted.any(0)]
        for mask, sets in zip(used, model.posterior.sets, strict=True):
            mask[[index for members in sets for index in members]] = True
        weighted |= np.outer(*used) & model.posterior.live
    return weighted


def aligned(grid: Readings, model: Any, log: Log) -> Readings:
    """The grid with the model's variables and stages, in its order. Those without weight may lack."""
    places, weighted = [], _weighted(model)
    axes = [
        ("variable", grid.variables, (str.casefold, bare)),
        ("stage", grid.stages, (stage_key,)),
    ]
    for axis, (noun, labels, keys) in enumerate(axes):
        wanted = np.array(model.names[axis], object)
        found = match(model.names[axis], labels, *keys)
        needed = weighted.any(1 - axis) | (found < 0).all() * (not weighted.any())
        if (absent := needed & (found < 0)).any():
            raise TableError(
                f"The model needs the {noun} {listing(map(repr, wanted[absent]))}, which is missing "
                "from this file."
            )
        if (found < 0).any():
            log.note(
                f"Not in this file, but not selected either, and so held at the training mean: "
                f"the {noun} {listing(wanted[found < 0])}."
            )
        if extra := [label for i, label in enumerate(labels) if i not in found]:
            log.note(f"Not in the model, and so ignored: the {noun} {listing(extra)}.")
        places.append(found)
    index = np.ix_(np.arange(len(grid.X)), *places)
    absent = (places[0] < 0)[:, None] | (places[1] < 0)
    return replace(
        grid,
        X=np.where(absent, np.nan, grid.X[index]),
        variables=model.names[0],
        stages=model.names[1],
        units=[grid.units[j] if j >= 0 else "" for j in places[0]],
        profiles=None,
    )


def _on_route(grid: Readings, number: int, log: Log) -> tuple[Readings, np.ndarray]:
    """The grid with one route's stages or variables, and a mask of that route's samples."""
    routes = find_routes(grid, np.isnan(grid.X))
    if routes is None or number > len(routes.visited):
        found = routes.describe(grid, None) if routes else "The samples all take one route."
        raise TableError(f"There is no route {number}. {found}")
    members = routes.of_sample == number - 1
    log.note(f"{routes.describe(grid, None)} Only route {number} is used.")
    return grid.take(routes.axis, np.flatnonzero(routes.visited[number - 1])), members


def _explain(
    grid: Readings,
    holes: np.ndarray,
    unread: np.ndarray,
    response: Response | None,
    options: Options,
    log: Log,
) -> None:
    """Raise the error for missing cells, or warn where the policy hides something."""
    has_model, lacking = options.like is not None, holes.any((1, 2))
    routes = None if has_model or options.route else find_routes(grid, unread)
    routes = routes if routes and routes.are_evident else None
    stray = None if has_model or routes else stray_label(grid, unread)
    must_stop = options.missing == "error" or (options.missing == "drop" and lacking.all())
    if routes:
        cause = routes.describe(grid, response)
        if must_stop:
            raise MissingError(f"{cause} {routes.advice}")
        effect = "Imputing invents the readings of the other routes, and hides this."
        effect = effect if options.missing == "impute" else "Not all of them are left."
        log.warn(f"{cause} {effect} {routes.advice}")
    elif stray:
        if must_stop or options.missing == "drop":
            raise MissingError(" ".join(stray))
        log.warn(f"{stray[0]} It was imputed for all the others.")
    elif must_stop:
        places = (
            f"sample {grid.samples[i]}: {grid.variables[j]} at stage {grid.stages[k]}"
            for i in np.flatnonzero(lacking)[:3]
            for j, k in np.argwhere(holes[i])[:3]
        )
        raise MissingError(
            f"{holes.sum():,} cell(s) are missing, in {lacking.sum():,} of {len(holes):,} sample(s): "
            f"{listing(places, 3, int(holes.sum()))}. "
            f"{' '.join([*log.causes[:3], remedies(grid, holes, unread, has_model)])}"
        )


def completed(
    grid: Readings,
    response: Response | None,
    undescribed: dict[str, np.ndarray],
    excluded: np.ndarray | None,
    options: Options,
    log: Log,
) -> tuple[Table, np.ndarray]:
    """Apply the policy for missing cells; also a mask of the samples kept. None goes without a note.

    ``undescribed`` has, for the response and each such column, a mask of the samples that lack it.
    ``excluded`` is a mask of those that a filter has ruled out.
    """
    policy, model, kept = options.missing, options.like, np.ones(len(grid.X), bool)
    if options.route is not None:
        grid, kept = _on_route(grid, options.route, log)
    kept &= True if excluded is None else ~excluded
    names = np.array(grid.samples, object)
    for what, lacking in undescribed.items():
        if (lacking := lacking & kept).any():
            is_most = 2 * lacking.sum() > kept.sum()
            if policy == "error" or lacking.sum() == kept.sum():
                advice = (
                    "That is most of them, so check the column and the identifiers."
                    if is_most
                    else "Pass --missing drop."
                )
                raise MissingError(
                    f"The {what} is missing for sample(s) {listing(names[lacking])}. {advice}"
                )
            (log.warn if is_most else log.note)(
                f"Dropped {lacking.sum():,} sample(s) with no {what}: {listing(names[lacking], 20)}."
            )
            kept &= ~lacking
    X = grid.X if kept.all() else grid.X[kept]
    unread = np.isnan(X)
    if unread.all():
        raise TableError("The predictors hold no numbers.")
    # A cell that the model uses cannot be waved through.
    needed = ~unread.all(0) if model is None else _weighted(model)
    gaps, holes = unread.all(0) & ~needed, unread & needed
    if holes.any():
        own = response and response._replace(y=response.y[kept])
        _explain(replace(grid, samples=list(names[kept])), holes, unread, own, options, log)
    lacking = dropped_by(policy, holes.any((1, 2)), unread.all((1, 2)))
    if lacking.any():
        say = log.warn if 2 * lacking.sum() > len(lacking) else log.note
        say(
            f"Dropped {lacking.sum():,} sample(s) with missing cells: {listing(names[kept][lacking], 20)}."
        )
        kept[kept] = ~lacking
        X, unread, holes = X[~lacking], unread[~lacking], holes[~lacking]
    if unread.any():
        for j in range(X.shape[1]):  # a variable at a time, so that X is not copied
            means = known_means(X[:, j], ~unread[:, j]) if model is None else model.center[j]
            np.copyto(X[:, j], means, where=unread[:, j])
    _account(grid, holes, gaps, model is not None, log)
    y, classes = (None, None) if response is None else (response.y[kept], response.classes)
    if y is not None and classes is not None:  # a class may have left with its samples
        present, codes = np.unique(y, return_inverse=True)
        y, classes = codes.astype(float), tuple(classes[int(code)] for code in present)
    table = Table(
        X, tuple(grid.variables), tuple(grid.stages), tuple(names[kept]), gaps, y, classes
    )
    table = replace(table, units=tuple(grid.units), response_unit=response.unit if response else "")
    if response and response.text is not None:
        table = replace(table, y_text=response.text[kept])
    if grid.measures:
        measures = (grid.measures.get(name, (name, "")) for name in grid.variables)
        table = replace(table, measures=tuple(measures))
    # A cell that the model gives no weight can still mislead the filling of one that it does.
    if (imputed := unread & (holes | (model is not None))).any():
        fill = np.take_along_axis(X, imputed.argmax(0)[None], 0)[0]
        table = replace(table, imputed=imputed, _fill=fill)
    if (timing := grid.timing) is not None:
        table = replace(
            table,
            spans=timing.spans(kept),
            time_unit=timing.unit,
            lengths=timing.lengths[kept],
            durations=None if timing.durations is None else timing.durations[kept],
            profiles=None if grid.profiles is None else grid.profiles[kept],
        )
    return table, kept


def staged(gaps: np.ndarray, stages: Sequence[str]) -> np.ndarray:
    """The gaps, less those that come only of some variables' being measured once."""
    is_once = np.array([stage == ONCE for stage in stages])
    return gaps & ~is_once & ~(gaps | is_once).all(1, keepdims=True) if is_once.any() else gaps


def _account(
    grid: Readings, holes: np.ndarray, gaps: np.ndarray, has_model: bool, log: Log
) -> None:
    def cells(mask: np.ndarray) -> str:
        return listing(
            f"{grid.variables[j]} at stage {grid.stages[k]}" for j, k in np.argwhere(mask)
        )

    filled = holes.sum(0)
    if filled.any():
        source = ", by what the training samples showed" * has_model
        log.note(f"Imputed {filled.sum():,} missing cell(s){source}.")
    if (invented := 2 * filled > len(holes)).any() and not any(
        "mput" in text for text in log.warnings
    ):
        log.warn(
            f"Most of the values of {cells(invented)} were imputed, so little can be said of them."
        )
    if (gaps := staged(gaps, grid.stages)).any() and not has_model:
        log.note(f"Structural gaps, which no sample has: {cells(gaps)}.")
