"""What ``jaxpmr predict`` does, and what a saved model remembers for it."""

import contextlib
import csv
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

import jaxpmr as pmr
from jaxpmr._internal.basics import listing, printable
from jaxpmr.cli.messages import tell
from jaxpmr.results.cautions import quietly
from jaxpmr.tables import Table, TableError
from jaxpmr.tables.cells.names import unit_key
from jaxpmr.tables.formats.files import FILE
from jaxpmr.tables.options import Options
from jaxpmr.tables.read import read_with
from jaxpmr.tables.table import MissingError

#: The options that hold in any layout.
_MEANINGS = (
    "ignore",
    "keep",
    "na",
    "blank",
    "dates",
    "where",
    "covariate",
    "categorical",
    "statistic",
)
_SIGNED = r"[+-]\d+([.,]\d+)?|[+/-]+"  # a number, or a grade such as ++
_SLACK = 0.05  # by which a batch may be shorter or longer than any in training


def _range(values: np.ndarray | None) -> list[float] | None:
    return None if values is None else [float(values.min()), float(values.max())]


def notes_of(table: Table, response: str) -> dict[str, Any]:
    """What to save beside a model."""
    return {
        "response": response,
        "classes": table.classes,
        "options": table.options,
        "units": table.units,
        "lengths": _range(table.lengths),
        "durations": _range(table.durations),
        "time_unit": table.time_unit,
    }


def read_like(source: Any, model: Any, notes: dict[str, Any], flags: dict[str, Any]) -> Table:
    """Read a file as the training file was read, or else as it presents itself."""
    known = notes.get("options", {})
    flags = flags | {
        name: [*known.get(name, ()), *flags.get(name, ())] for name in ("ignore", "na")
    }
    unkeyed = {name: option for name, option in known.items() if name not in ("sample", "sheet")}
    ways = [known, unkeyed, {name: known[name] for name in _MEANINGS if name in known}]
    if known.get("sample") == FILE:  # a file that names its samples is never taken for one
        ways.insert(0, unkeyed)
    is_old, errors = "options" in notes and "units" not in notes, []
    for way in ways:
        try:
            return read_with(source, Options(**(way | flags), like=model, first_reader=is_old))
        except TableError as error:
            errors.append(error)
    # An error about missing cells comes from a way that did find the layout.
    raise next(
        (error for error in errors if isinstance(error, MissingError)), errors[len(ways) - 3]
    )


def _duration(value: float, unit: str) -> str:
    size, name = next(
        pair for pair in [(3600, "h"), (60, "min"), (0, unit)] if value >= 2 * pair[0]
    )
    return f"{value / (size or 1):.3g} {name}" if unit == "s" else f"{value:.4g} {unit}".rstrip()


def unlike_training(table: Table, notes: dict[str, Any]) -> list[str]:
    """Warnings about batches of another length, and variables in other units."""
    found = []
    values, known, unit = table.lengths, notes.get("lengths"), "readings"
    if (
        table.durations is not None
        and notes.get("durations")
        and table.time_unit == notes["time_unit"]
    ):
        values, known, unit = table.durations, notes["durations"], table.time_unit
    if values is not None and known:
        usual = " to ".join(dict.fromkeys(_duration(end, unit) for end in known))
        for word, odd in [
            ("shorter", values < known[0] * (1 - _SLACK)),
            ("longer", values > known[1] * (1 + _SLACK)),
        ]:
            if odd.any():
                names = (
                    f"{table.sample_names[i]} ({_duration(values[i], unit)})"
                    for i in np.flatnonzero(odd)
                )
                found.append(
                    f"These batches are {word} than any in training ({usual}): {listing(names)}. "
                    "Slices are shares of a whole batch, so these predictions may be wrong."
                )
    for name, old, new in zip(
        table.row_names, notes.get("units") or (), table.units or (), strict=False
    ):
        if old and new and unit_key(old) != unit_key(new):
            found.append(
                f"{name!r} is in {new} here, but was in {old} in training. It was not converted."
            )
    return found


def score(
    model_file: Path, source: Any, level: float | None, flags: dict[str, Any]
) -> dict[str, list[Any]]:
    """Columns of results: the samples, their predicted means, and their classes or intervals."""
    model, notes = pmr.load(model_file), pmr.load_notes(model_file)
    if not isinstance(model, pmr.Fit) or np.ndim(model.status):
        raise ValueError(
            f"{model_file} holds no single matrix model, so it can only be used from Python."
        )
    table = read_like(source, model, notes, flags)
    for note in table.notes:
        tell(note)
    for text in (*table.warnings, *unlike_training(table, notes)):
        tell(text, "warning: ")
    mean, classes = model.predict(table), notes.get("classes")
    columns: dict[str, list[Any]] = {"sample": list(table.sample_names)}
    if mean.ndim == 1:
        columns["prediction"] = mean.tolist()
        codes = (mean > 0.5).astype(int)
    else:
        names = classes or [str(k) for k in range(mean.shape[1])]
        columns |= {
            f"probability of {name}": p.tolist() for name, p in zip(names, mean.T, strict=True)
        }
        codes, classes = mean.argmax(1), names
    columns |= {"class": [classes[code] for code in codes]} if classes else {}
    return columns | _intervals(model, table, level, bool(classes))


def _intervals(
    model: Any, table: Table, level: float | None, has_classes: bool
) -> dict[str, list[float]]:
    """Where a new outcome should fall, if the model can tell."""
    reason = "only a model that was selected by evidence has them"
    if has_classes or model.family.kind == "binary":
        reason = "the probabilities say how sure each class is"
    elif isinstance(model, pmr.Selection) and model.posterior is not None:
        reason = f"the {model.family.name} family cannot draw a new outcome"
        with contextlib.suppress(ValueError), quietly():
            low, high = model.predict_interval(table, level or 0.9)
            tell(f"Each outcome falls between low and high with probability {level or 0.9:g}.")
            return {"low": low.tolist(), "high": high.tolist()}
    if level is not None:
        tell(f"--level has no effect, as there are no intervals: {reason}.", "warning: ")
    return {}


def as_csv(columns: dict[str, list[Any]]) -> str:
    """CSV in which a name such as ``=1+1`` stays text when a spreadsheet opens it."""

    def inert(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        cell = printable(cell)
        is_formula = cell.startswith(("=", "+", "-", "@")) and not re.fullmatch(_SIGNED, cell)
        return f"'{cell}" if is_formula else cell

    text = io.StringIO()
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return text.getvalue()
