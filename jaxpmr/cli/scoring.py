"""What ``jaxpmr predict`` does."""

import contextlib
import csv
import io
from pathlib import Path
from typing import Any

import numpy as np

import jaxpmr as pmr
from jaxpmr.cli import tell


def score(model_file: Path, file: Path, flags: dict[str, Any]) -> dict[str, list[Any]]:
    """Columns of results: the samples, their predicted means, and their classes where there are any."""
    model, notes = pmr.load(model_file), pmr.load_notes(model_file)
    if not isinstance(model, pmr.Fit) or np.ndim(model.status):
        raise ValueError(
            f"{model_file} holds no single matrix model, so it can only be used from Python."
        )
    table = _read(file, model, notes.get("options", {}), flags)
    for note in table.notes:
        tell(note)
    mean, classes = model.predict(table.X), notes.get("classes")
    columns: dict[str, list[Any]] = {"sample": list(table.sample_names)}
    if mean.ndim == 1:
        columns["prediction"] = mean.tolist()
        codes = (mean > 0.5).astype(int)
    else:
        classes = classes or [str(k) for k in range(mean.shape[1])]
        columns |= {
            f"probability of {name}": p.tolist() for name, p in zip(classes, mean.T, strict=True)
        }
        codes = mean.argmax(1)
    return columns | ({"class": [classes[code] for code in codes]} if classes else {})


def _read(file: Path, model: pmr.Fit, remembered: dict[str, Any], flags: dict[str, Any]) -> Any:
    """Read the file as the training file was read, or else as it presents itself."""
    try:
        return pmr.tables.read(file, like=model, **{**remembered, **flags})
    except pmr.tables.TableError:
        with contextlib.suppress(pmr.tables.TableError):
            return pmr.tables.read(
                file, like=model, **{"ignore": remembered.get("ignore", ()), **flags}
            )
        raise


def as_csv(columns: dict[str, list[Any]]) -> str:
    """CSV in which a name such as ``=1+1`` stays text when a spreadsheet opens it."""

    def inert(cell: Any) -> Any:
        is_formula = (
            isinstance(cell, str)
            and cell.startswith(("=", "+", "-", "@"))
            and not cell[1:].isdigit()
        )
        return f"'{cell}" if is_formula else cell

    text = io.StringIO()
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return text.getvalue()
