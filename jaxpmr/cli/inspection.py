"""What ``jaxpmr inspect`` does: say how a file would be read. It never loads JAX."""

import contextlib
import hashlib
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpmr._internal.basics import listing, printable
from jaxpmr.cli.outcome import with_family
from jaxpmr.tables import Table, TableError
from jaxpmr.tables.arranging.missing import staged
from jaxpmr.tables.options import Options
from jaxpmr.tables.read import read_with
from jaxpmr.tables.table import MissingError, in_words

_MOST_NAMES = 40
_UNDONE = ("Imputed", "Dropped")  # what was done only to show a table at which select would stop


def _read(source: Any, options: Options) -> tuple[Table, str | None]:
    """The table; and, if missing cells had to be filled in to show it, why ``select`` would stop."""
    try:
        return read_with(source, options), None
    except MissingError as error:
        if options.missing != "impute":
            with contextlib.suppress(TableError):
                table = read_with(source, replace(options, missing="impute"))
                notes = tuple(note for note in table.notes if not note.startswith(_UNDONE))
                doubts = tuple(
                    text
                    for text in table.warnings
                    if "mput" not in text.split("--")[0] and not text.startswith(_UNDONE)
                )
                return replace(table, notes=notes, warnings=doubts), str(error)
        raise


def _figures(values: np.ndarray) -> dict[str, float | None]:
    parts: dict[str, Any] = {"min": np.min, "mean": np.mean, "max": np.max}
    return {
        name: float(f"{part(values):.10g}") if values.size else None for name, part in parts.items()
    }


def _digest(table: Table) -> str:
    """Equal for files that give the same numbers in the same places, to single precision."""
    digest = hashlib.sha256(repr(table.X.shape).encode())
    for part in (*table.X, *([] if table.y is None else [table.y])):
        with np.errstate(over="ignore"):
            digest.update((part.astype("<f4") + np.float32(0)).tobytes())
    return digest.hexdigest()[:16]


def inspected(source: Any, options: Options, family: str | None) -> dict[str, Any]:
    """How a source is read, as JSON can hold it."""
    table, problem = _read(source, options)
    response: dict[str, Any] | None = None
    if table.y is not None and options.response:
        try:
            table, family = with_family(table, options.response, family)
        except ValueError as error:
            problem, family = problem or str(error), None
        assert table.y is not None
        response = {"name": options.response, "unit": table.response_unit, "family": family}
        if table.classes:
            counts = np.bincount(table.y.astype(int)).tolist()
            response["classes"] = dict(zip(table.classes, counts, strict=True))
        else:
            response |= _figures(table.y.reshape(len(table), -1)[:, 0])
    gaps = np.argwhere(staged(table.gaps, table.col_names))
    units = table.units or ("",) * len(table.row_names)
    return {
        "shape": table.X.shape,
        "samples": table.sample_names,
        "variables": table.row_names,
        "stages": table.col_names,
        "values": {
            name: {"unit": units[j], **_figures(table.X[:, j, ~table.gaps[j]])}
            for j, name in enumerate(table.row_names)
        },
        "response": response,
        "covariates": [] if table.covariates is None else list(table.covariates),
        "gaps": [(table.row_names[j], table.col_names[k]) for j, k in gaps],
        "left_out": table.left_out,
        "digest": _digest(table),
        "notes": table.notes,
        "warnings": table.warnings,
        "problem": problem,
    }


def _span(figures: dict[str, Any]) -> str:
    if figures["min"] is None:
        return "no values"
    return "{min:.6g} to {max:.6g}, mean {mean:.6g} {unit}".format(**figures).rstrip()


def as_text(found: dict[str, Any]) -> str:
    """For a person at a terminal."""
    lines = [in_words(found["shape"])]
    lines += [
        f"Samples: {listing(found['samples'])}",
        f"Stages: {listing(found['stages'], _MOST_NAMES)}",
    ]
    shown = found["variables"][:_MOST_NAMES]
    lines += [
        "Variables:",
        *(f"  {name:{max(map(len, shown))}}  {_span(found['values'][name])}" for name in shown),
    ]
    if rest := len(found["variables"]) - len(shown):
        lines.append(f"  and {rest:,} more, which --json lists")
    if (response := found["response"]) is None:
        lines.append("Response: none was named with --response")
    else:
        classes = listing((f"{name}: {n}" for name, n in response.get("classes", {}).items()), 20)
        lines.append(f"Response: {response['name']}; {classes or _span(response)}")
    gaps = listing((f"{variable} at stage {stage}" for variable, stage in found["gaps"]), 10)
    lines += [
        f"Gaps: {gaps or 'none'}",
        f"Left out: {listing(found['left_out'], _MOST_NAMES) or 'nothing'}",
    ]
    lines += ["Notes:", *(f"  {note}" for note in found["notes"])]
    lines += [f"Warning: {text}" for text in found["warnings"]]
    if found["problem"]:
        lines.append(f"As it is, 'jaxpmr select' would stop: {found['problem']}")
    return "\n".join(map(printable, lines))
