"""Structural gaps, missing cells, and lining a new file up with a model."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxpmr.tables.keys import match, stage_key
from jaxpmr.tables.layouts import Grid
from jaxpmr.tables.responses import Response
from jaxpmr.tables.table import Table, TableError, listing

POLICIES = ("error", "drop", "impute")


def aligned(grid: Grid, model: Any, notes: list[str]) -> Grid:
    """The grid with the model's variables and stages, in its order."""
    places = []
    axes = [("variable", grid.variables, str.casefold), ("stage", grid.stages, stage_key)]
    for (noun, labels, key), wanted in zip(axes, model.names, strict=True):
        found = match(wanted, labels, key)
        if (found < 0).any():
            absent = listing(
                repr(name) for name, place in zip(wanted, found, strict=True) if place < 0
            )
            raise TableError(
                f"The model needs the {noun} {absent}, which is missing from this file."
            )
        if extra := [label for i, label in enumerate(labels) if i not in found]:
            notes.append(f"Not in the model, and so ignored: the {noun} {listing(extra)}.")
        places.append(found)
    index = np.ix_(np.arange(len(grid.X)), *places)
    return replace(
        grid,
        X=grid.X[index],
        incomplete=grid.incomplete[index],
        variables=model.names[0],
        stages=model.names[1],
    )


def completed(
    grid: Grid, response: Response | None, policy: str, model: Any, notes: list[str]
) -> Table:
    """Apply the policy for missing cells. No sample is dropped without a note."""
    X, names = grid.X, np.array(grid.samples.labels, object)
    unread = np.isnan(X)
    if unread.all():
        raise TableError("The predictors hold no numbers.")
    gaps = unread.all(0)
    if model is not None:  # a cell that the model uses cannot be waved through
        gaps &= ~np.any(np.reshape(model.coef, (-1, *gaps.shape)), 0)
    holes = grid.incomplete & ~gaps
    unanswered = np.zeros(len(X), bool) if response is None else np.isnan(response.y)

    def cell(variable: int, stage: int) -> str:
        return f"{grid.variables[variable]} at stage {grid.stages[stage]}"

    if policy == "error" and holes.any():
        places = (f"sample {names[i]}: {cell(j, k)}" for i, j, k in np.argwhere(holes)[:3])
        raise TableError(
            f"{holes.sum():,} cell(s) are missing, in {holes.any((1, 2)).sum():,} sample(s): "
            f"{listing(places, 3, int(holes.sum()))}. Pass --missing drop or --missing impute."
        )
    if policy == "error" and unanswered.any():
        raise TableError(
            f"The response is missing for sample(s) {listing(names[unanswered])}. Pass --missing "
            "drop."
        )
    lacking = holes.any((1, 2)) if policy == "drop" else unread.all((1, 2))
    for dropped, reason in [(unanswered, "no response"), (lacking & ~unanswered, "missing cells")]:
        if dropped.any():
            notes.append(
                f"Dropped {dropped.sum():,} sample(s) with {reason}: {listing(names[dropped], 20)}."
            )
    kept = ~(unanswered | lacking)
    if not kept.any():
        raise TableError(
            "No sample is left once those with missing values are dropped. Try --missing impute."
        )
    if not kept.all():
        X, unread, holes = X[kept], unread[kept], holes[kept]
    if unread.any():
        means = np.nansum(X, 0) / np.maximum((~unread).sum(0), 1) if model is None else model.center
        X = np.where(unread, np.where(gaps, 0, means), X)
    if filled := int((holes & unread).sum()):
        notes.append(
            f"Imputed {filled:,} missing cell(s) with their mean over the "
            f"{'training ' * (model is not None)}samples."
        )
    if partial := int((holes & ~unread).sum()):
        notes.append(f"{partial:,} cell(s) lack some readings, and average the rest.")
    if gaps.any():
        notes.append(
            "Structural gaps, which no sample has: "
            f"{listing(cell(j, k) for j, k in np.argwhere(gaps))}."
        )
    y, classes = (None, None) if response is None else (response.y[kept], response.classes)
    if y is not None and classes is not None:  # a class may have left with its samples
        present, codes = np.unique(y, return_inverse=True)
        y, classes = codes.astype(float), tuple(classes[int(code)] for code in present)
    return Table(
        X,
        tuple(grid.variables),
        tuple(grid.stages),
        tuple(names[kept]),
        gaps,
        y,
        classes,
        tuple(notes),
    )
