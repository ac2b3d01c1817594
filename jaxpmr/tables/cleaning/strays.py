"""Lines that are no data: blank ones, repeated headers, remarks, totals and averages."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxpmr.support.basics import listing
from jaxpmr.tables.cells.names import lookup, shape_of, usual_columns
from jaxpmr.tables.cells.numbers import matches
from jaxpmr.tables.cells.sheet import Sheet, blanks, is_text, mask
from jaxpmr.tables.cleaning.header import Header
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, TableError

_TOTAL = (
    "(grand |sub[ -]?|overall )?totals?|sum|summe|zwischensumme|gesamt(summe|ergebnis)?|somme"
    "|totale|totaal|suma|итого|всего|合计|合計|总计|小计|小計|합계"
)
_AVERAGE = "(grand |overall )?(averages?|avg|mean)|mittelwert|durchschnitt|moyenne|promedio|平均值?"
_STATISTIC = (
    r"median|min(imum)?|max(imum)?|st(an)?d(ard)?[. ]*(dev(iation)?)?|stdev|sd|sigma|variance|range"
    r"|count|overall|all|summary|\d\d%|target|nominal|[ul][sc]l|cpk?"
)
_SUMMARY = re.compile(rf"(.+ )?({_TOTAL}|{_AVERAGE})[.:]?( .+)?|({_STATISTIC})[.:]?", re.IGNORECASE)


def is_summary(label: str) -> bool:
    """Whether a label announces a total or another statistic, as ``Total`` or ``B01 average`` do."""
    return bool(_SUMMARY.fullmatch(label))


def is_remark(text: str) -> bool:
    """Whether a line's only text reads like a footer or a comment."""
    return bool(re.search(r"^#|^[-=*_`~]{3}|[^\W\d].*[ :]| [^\W\d]", text))


def summary_stages(labels: Sequence[str], options: Options) -> list[str]:
    """The labels that sum up the other stages; none if the stages are all statistics."""
    if all(map(is_summary, labels)):
        return []
    pattern = re.compile(rf"({_TOTAL}|{_AVERAGE})[.:]?", re.IGNORECASE)
    return [label for label in labels if pattern.fullmatch(label) and not options.keeps(label)]


def _skipped(sheet: Sheet, lines: np.ndarray, what: str, name: str, log: Log) -> Sheet:
    if lines.any():
        rows = np.flatnonzero(lines)
        texts = dict.fromkeys(repr(sheet.text(name, row)[:40]) for row in rows[:6])
        log.note(f"Skipped {len(rows):,} {what}, from {sheet.place(rows[0])}: {listing(texts, 4)}.")
    return sheet.without(lines)


def _blank_in(sheet: Sheet, names: Sequence[str]) -> np.ndarray:
    """A mask of the lines that are blank in all of these columns."""
    rows = None
    for name in names:
        blank = sheet.map(name, blanks) if rows is None else blanks(sheet.column(name, rows))
        rows = np.flatnonzero(blank) if rows is None else rows[blank]
        if not len(rows):
            break
    lines = np.zeros(len(sheet), bool)
    lines[rows if rows is not None else []] = True
    return lines


def _repeats_of(sheet: Sheet, typed: dict[str, str]) -> np.ndarray:
    """A mask of the lines that repeat a line of the header."""
    lines = np.zeros(len(sheet), bool)
    if not typed or not all(is_text(sheet.stored[name]) for name in typed):
        return lines
    spellings = [mark + text for text in typed.values() for mark in ("", "\ufeff")]
    known = pa.array(spellings, pa.large_string())
    rows = np.flatnonzero(sheet.map(next(iter(typed)), lambda cells: mask(pc.is_in(cells, known))))
    if not len(rows):
        return lines
    cells = np.array([sheet.column(name, rows).to_pylist() for name in typed], str).T
    cells, wanted = np.char.strip(cells, "\ufeff"), np.array(list(typed.values()))
    lines[rows[(cells == wanted).all(1)]] = True
    if len(typed) == 1:
        return lines & _blank_in(sheet, [name for name in sheet.names if name not in typed])
    if (mixed := (np.sort(cells) == np.sort(wanted)).all(1) & ~lines[rows]).any():
        raise TableError(
            f"The header comes again at {sheet.place(rows[mixed.argmax()])}, with its columns in "
            "another order. Save the parts as separate files, and pass them all."
        )
    return lines


def below_header(
    header: Header, columns: list[Any], locate: Callable[[int], str], log: Log
) -> Sheet:
    """The sheet of the data lines alone."""
    names = (header.names + [""] * len(columns))[: len(columns)]
    sheet = Sheet.of(names, columns, locate)
    sheet.units = {name: unit for name, unit in zip(names, header.units, strict=False) if unit}
    for row in header.rows:
        typed = {name: cell for name, cell in zip(names, row, strict=False) if name and cell}
        repeats = _repeats_of(sheet, typed)
        sheet = _skipped(sheet, repeats, "repeat(s) of the header", next(iter(typed), ""), log)
    first, *others = sheet.names
    if (sparse := _blank_in(sheet, others[:0:-1] or others)).any():
        sheet, sparse = sheet.without(empty := _blank_in(sheet, sheet.names)), sparse[~empty]
    if not len(sheet):
        raise TableError("The table has a header but no data.")
    if len(others) > 1 and sparse.any() and not sparse.all() and is_text(sheet.stored[first]):
        # A sample with no readings is no remark: its label is shaped like the others.
        keys = sheet.keys(first)
        shapes = {shape_of(keys.labels[k]) for k in np.unique(keys.codes[~sparse]) if k >= 0}
        odd = keys.where(lambda text: is_remark(text) and shape_of(text) not in shapes)
        sheet = _skipped(sheet, sparse & odd, "line(s) of remarks", first, log)
    return sheet


def _may_be_words(cells: pa.Array) -> np.ndarray:
    return matches(cells, r"^\D\D|\D{4}$")


def without_summaries(sheet: Sheet, options: Options, log: Log) -> Sheet:
    """Drop the lines whose sample, stage or time says that they sum up other lines."""

    def columns(role: str, given: Sequence[str | None]) -> list[str]:
        found = [lookup(name, sheet.names) for name in given if name]
        return [name for name in found if name] or usual_columns(role, sheet.names)

    stages = columns("stage", [options.stage])
    spared = [*columns("variable", [options.variable]), lookup(options.response or "", sheet.names)]
    samples = columns("sample", options.sample)
    named, time = [*samples, *stages], lookup(options.time or "", sheet.names)
    for name in dict.fromkeys([*named, time, sheet.names[0]]):
        if name is None or name in spared or not is_text(sheet.stored[name]):
            continue
        if name not in named and not sheet.map(name, _may_be_words).any():  # as a column of times
            continue
        found = sheet.keys(name)
        if name in stages:
            lines = found.where(set(summary_stages(found.labels, options)).__contains__)
        else:
            lines = found.where(lambda label: is_summary(label) and not options.keeps(label))
            if not lines.any():
                continue
            # Where such words name half of the lines, or a line in the middle, they may be names.
            sure = found.where(re.compile(rf"(.+ )?({_TOTAL}|{_AVERAGE})\b", re.IGNORECASE).match)
            is_data = ~lines & (found.codes >= 0)
            inside = np.maximum.accumulate(is_data) & np.maximum.accumulate(is_data[::-1])[::-1]
            lines &= (sure | ~inside) & (lines.mean() <= 0.5 or not inside.any() or sure.any())
            if name not in (*named, time) and samples:  # a product may be called "Total Care"
                lines &= sheet.keys(samples[0]).codes < 0
        if not lines.all():
            sheet = _skipped(sheet, lines, "summary line(s)", name, log)
    return sheet
