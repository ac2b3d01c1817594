"""Arrange a sheet's numbers as samples by variables by stages."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxpmr.tables.keys import Keys, stage_key
from jaxpmr.tables.numbers import numbers, share_of_numbers
from jaxpmr.tables.roles import Roles, split_headers
from jaxpmr.tables.sheet import Sheet
from jaxpmr.tables.table import TableError, check_size, listing


@dataclass
class Grid:
    """An array whose missing cells have not been dealt with yet."""

    X: np.ndarray  #: NaN where a cell has no reading
    incomplete: (
        np.ndarray
    )  #: cells that lack their value, or some of the readings that they average
    samples: Keys  #: the sample of each line
    variables: list[str]
    stages: list[str]


def arrange(
    sheet: Sheet, roles: Roles, others: list[str], drop_blank_keys: bool, notes: list[str]
) -> tuple[Grid, Roles]:
    """Place every number. ``others`` are the columns that may hold variables."""
    count = len(sheet)
    keys = {
        part: Keys.of(sheet.encoded(name))
        for part, name in roles.columns.items()
        if part in ("sample", "variable", "stage")
    }
    usable = np.ones(count, bool)
    for part, found in keys.items():
        if (blank := found.codes < 0).any():
            place = sheet.place(int(blank.argmax()))
            cause = f"{roles.columns[part]!r} is blank at {place} ({blank.sum()} such lines)"
            if not drop_blank_keys:
                raise TableError(f"The key {cause}. Fill it in, or pass --missing drop.")
            notes.append(f"Dropped lines: {cause}.")
            usable &= ~blank
    if not usable.any():
        raise TableError("Every line has a blank key.")
    samples = keys.get("sample") or Keys(np.arange(count), [str(i + 1) for i in range(count)])

    # Each axis has a code for each line (a column vector) or for each value column (a row vector).
    if roles.layout == "wide":
        pattern, parts = split_headers(others, roles.pattern)
        roles, names = replace(roles, pattern=pattern), list(parts)
        variables, stages = (_across([pair[i] for pair in parts.values()]) for i in (0, 1))
        if len(samples.labels) < usable.sum():
            _refuse_repeat(sheet, samples.codes[:, None], usable, f"has the {roles.sample!r} of")
    else:
        names = (
            [roles.value]
            if roles.value
            else [name for name in others if share_of_numbers(sheet.columns[name]) != 0]
        )
        if not names:
            raise TableError(
                "No column holds numbers. For a long table, pass --variable and --value."
            )
        variables = _down(keys["variable"]) if roles.value else _across(names)
        stages = _down(keys.get("stage") or _slices(sheet, roles, samples, keys.get("variable")))
    if unused := [name for name in others if name not in names]:
        notes.append(
            f"Columns left out, as they are not variables of this layout: {listing(unused)}."
        )
    values = numbers(sheet, names)

    if all(re.fullmatch(r"\d+[.,]0+", label) for label in stages.labels):  # saved as floats
        stages = stages._replace(labels=[re.split("[.,]", label)[0] for label in stages.labels])
    exact = _down(samples), variables, stages
    loose = exact[0].merged(str.casefold), variables.merged(str.casefold), stages.merged(stage_key)
    averaged = roles.layout == "profiles"
    # Spellings that differ in case are one label, unless that puts two values in one cell.
    for axes in (loose, exact):
        axes = axes[0], axes[1], axes[2].in_stage_order()
        shape = tuple(len(axis.labels) for axis in axes)
        check_size(shape, values.size)
        cells = (axes[0].codes * shape[1] + axes[1].codes) * shape[2] + axes[2].codes
        readings = np.bincount(
            (cells if usable.all() else cells[usable]).ravel(), minlength=np.prod(shape)
        )
        if readings.max() <= 1 or (averaged and (roles.value or len(axes[1].labels) == len(names))):
            break
    else:
        _refuse_repeat(
            sheet,
            cells,
            usable,
            "has the sample, variable and stage of",
            "To average them, pass --layout profiles.",
        )
    if merged := [
        label
        for before, after in zip(exact, axes, strict=True)
        for label in set(before.labels) - set(after.labels)
    ]:
        notes.append(f"Merged with another spelling of the same label: {listing(sorted(merged))}.")

    if not usable.all():
        cells, values = cells[usable], values[usable]
    X, incomplete = (
        part.reshape(shape) for part in _means(cells.ravel(), values.ravel(), readings)
    )
    return Grid(
        X, incomplete, Keys(axes[0].codes[:, 0], axes[0].labels), axes[1].labels, axes[2].labels
    ), roles


def _means(
    cells: np.ndarray, values: np.ndarray, readings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each cell's values, and whether any of them is missing."""
    means = np.full(len(readings), np.nan)
    if readings.max() <= 1:
        means[cells] = values
        return means, np.isnan(means)
    present = ~np.isnan(values)
    counts = np.bincount(cells[present], minlength=len(readings))
    totals = np.bincount(cells[present], values[present], minlength=len(readings))
    np.divide(totals, counts, out=means, where=counts > 0)
    return means, counts < np.maximum(readings, 1)


def _down(keys: Keys) -> Keys:
    return keys._replace(codes=keys.codes[:, None])


def _across(labels: list[str]) -> Keys:
    return Keys.of(labels)  # a vector broadcasts along the columns


def _refuse_repeat(
    sheet: Sheet,
    cells: np.ndarray,
    usable: np.ndarray,
    relation: str,
    advice: str = "Remove or rename one.",
) -> None:
    rows = np.flatnonzero(usable).repeat(cells.shape[1])
    flat = cells[usable].ravel()
    second = int(pd.Series(flat).duplicated().argmax())
    first = int((flat == flat[second]).argmax())
    if rows[first] == rows[second]:
        raise TableError("Two columns name the same variable and stage; check --pattern.")
    raise TableError(
        f"A duplicate: {sheet.place(int(rows[second]))} {relation} "
        f"{sheet.place(int(rows[first]))}. {advice}"
    )


def slice_names(count: int) -> list[str]:
    """What equal time slices are called."""
    return [f"slice {k + 1}" for k in range(count)]


def slice_of(position: np.ndarray, length: np.ndarray, count: int) -> np.ndarray:
    """Which of ``count`` runs of nearly equal length a position is in. The longer runs come first."""
    size, longer = np.divmod(length, count)
    boundary = longer * (size + 1)
    return np.where(
        position < boundary,
        position // (size + 1),
        longer + (position - boundary) // np.maximum(size, 1),
    )


def _slices(sheet: Sheet, roles: Roles, samples: Keys, variables: Keys | None) -> Keys:
    """Equal spans of each sample's time, or equal runs of its lines if there is no time column."""
    count = roles.slices or 1
    check_size((len(samples.labels), 1, count), len(sheet))
    if roles.time is None:
        profile = (
            samples.codes
            if variables is None
            else samples.codes * (len(variables.labels) + 1) + variables.codes
        )
        lines = pd.Series(profile).groupby(profile)
        codes = slice_of(lines.cumcount().to_numpy(), lines.transform("size").to_numpy(), count)
        return Keys(codes, slice_names(count))
    if share_of_numbers(sheet.columns[roles.time]) > 0:
        times = pd.Series(numbers(sheet, [roles.time])[:, 0])
    else:
        times = pd.to_datetime(
            sheet.columns[roles.time].to_pandas(), format="ISO8601", errors="coerce", utc=True
        )
        times = (times - times.min()).dt.total_seconds()
    if times.isna().any():
        raise TableError(
            f"{sheet.cell(roles.time, int(times.isna().argmax()))} is neither a number nor a time "
            "like 2024-01-31 13:45."
        )
    spans = times.groupby(samples.codes)
    share = (
        (times - spans.transform("min")) / (spans.transform("max") - spans.transform("min"))
    ).fillna(0)
    return Keys(
        np.minimum(share.to_numpy() * count, count - 1).astype(np.int64), slice_names(count)
    )
