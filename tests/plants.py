"""One small plant's data in every layout and format, for tests that spoil it in some way."""

import csv
import io
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd

EXPORTS = Path(__file__).parent / "exports"
SAMPLES = tuple(f"B{i + 1:02}" for i in range(12))
VARIABLES, STAGES = ("Temp", "Pressure", "Flow"), ("Heat", "Hold", "Cool")
_draws = np.random.default_rng(0)
X = (_draws.normal(size=(12, 3, 3)) + np.array([80, 14, 7])[:, None]).round(2)
Y = _draws.normal(50, 3, 12).round(1)
START = pd.Timestamp("2024-03-01 22:30")  # so that every batch passes midnight


def _lines(repeats):
    return pd.DataFrame(
        [
            (
                name,
                STAGES[k],
                START + pd.Timedelta(days=2 * i, minutes=30 * step),
                *X[i, :, k],
                Y[i],
            )
            for i, name in enumerate(SAMPLES)
            for step, k in enumerate(np.repeat(range(3), repeats))
        ],
        columns=["batch", "stage", "timestamp", *VARIABLES, "result"],
    ).astype({"timestamp": str})


def frame(layout):
    """The data, and the options that they need."""
    if layout == "wide":
        cells = {
            f"{v}_{s}": X[:, j, k] for k, s in enumerate(STAGES) for j, v in enumerate(VARIABLES)
        }
        return pd.DataFrame({"batch": SAMPLES, **cells, "result": Y}), {}
    is_sliced = "profiles" in layout
    lines = _lines(2).drop(columns="stage") if is_sliced else _lines(1).drop(columns="timestamp")
    if "long" in layout:
        lines = lines.melt([name for name in lines if name not in VARIABLES], var_name="tag")
    return lines, {"slices": 3} if is_sliced else {}


LAYOUTS = ["wide", "stages", "long", "profiles", "long profiles"]


def rows_of(table):
    return [list(table.columns), *table.astype(object).to_numpy().tolist()]


def save(rows, path, merged=()):
    """Write rows of cells as the suffix says. ``merged`` are (top, bottom, column) from 0."""
    if path.suffix == ".xlsx":
        import openpyxl

        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([None if cell == "" else cell for cell in row])
        for top, bottom, j in merged:
            book.active.merge_cells(None, top + 1, j + 1, bottom + 1, j + 1)
        book.save(path)
    elif path.suffix == ".xls":
        import xlwt

        page = (book := xlwt.Workbook()).add_sheet("data", cell_overwrite_ok=True)
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                page.write(i, j, cell)
        for top, bottom, j in merged:
            page.merge(top, bottom, j, j)
        book.save(path)
    elif path.suffix == ".ods":
        _save_ods(rows, path, merged)
    else:
        is_german, text = path.suffix == ".txt", io.StringIO()
        csv.writer(text, delimiter=";" if is_german else ",").writerows(
            [re.sub(r"^(-?\d+)\.(\d+%?)$", r"\1,\2", str(c)) if is_german else c for c in row]
            for row in rows
        )
        path.write_bytes(text.getvalue().encode("utf-16" if is_german else "utf-8"))
    return path


def _save_ods(rows, path, merged):
    from odf import opendocument, table, text

    book, page = opendocument.OpenDocumentSpreadsheet(), table.Table(name="data")
    spans = {(top, j): bottom - top + 1 for top, bottom, j in merged}
    for i, row in enumerate(rows):
        page.addElement(line := table.TableRow())
        for j, value in enumerate(row):
            line.addElement(cell := table.TableCell(numberrowsspanned=spans.get((i, j), 1)))
            if not isinstance(value, str):
                cell.setAttribute("valuetype", "float"), cell.setAttribute("value", value)
            elif value:
                cell.setAttribute("valuetype", "string"), cell.addElement(text.P(text=value))
    book.spreadsheet.addElement(page)
    book.save(path)


def assert_clean(table, X=X, variables=VARIABLES):
    """The plant's own numbers under their own names, with nothing to warn of."""
    assert table.warnings == ()
    assert (sorted(table.sample_names), sorted(table.row_names)) == (
        list(SAMPLES),
        sorted(variables),
    )
    assert table.col_names in (STAGES, ("slice 1", "slice 2", "slice 3"))
    samples, rows = np.argsort(table.sample_names), [table.row_names.index(v) for v in variables]
    np.testing.assert_allclose(table.X[samples][:, rows], X, rtol=1e-12)
    np.testing.assert_array_equal(table.y[samples], Y)


def advised(message):
    """Each run of flags in a message, as arguments."""
    value = r"""(?:'[^']*'|[^\s,;]*[^\s,;.])"""
    return [shlex.split(run) for run in re.findall(rf"(?:--[a-z-]+ {value} ?)+", message)]
