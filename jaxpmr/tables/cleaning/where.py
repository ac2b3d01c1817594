"""Filters on lines: plain comparisons of a column with a value. Nothing is run as code."""

import operator
import re
from typing import Any

import numpy as np
import pyarrow as pa

from jaxpmr._internal.basics import listing
from jaxpmr.tables.cells.names import lookup, tidy
from jaxpmr.tables.cells.numbers import as_number, numbers, share_of_numbers
from jaxpmr.tables.cells.sheet import Sheet
from jaxpmr.tables.cells.times import has_zone, is_times, read_times, settled
from jaxpmr.tables.table import Log, TableError, flag

_SIGNS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<>": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "=": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
}


def parse(condition: str, names: list[str]) -> tuple[str | None, str, str]:
    """The column (``None`` if it is not among ``names``), the sign and the value."""
    signs = list(re.finditer("|".join(_SIGNS), condition))
    if not signs:
        raise TableError(
            f"--where takes a column, one of {' '.join(_SIGNS)} and a value, as in 'CHAMBER>=4', "
            f"not {condition!r}."
        )
    for sign in signs:  # a name may itself hold one
        if name := lookup(condition[: sign.start()].strip(" '\"`"), names):
            value = condition[sign.end() :].strip()
            if quoted := re.fullmatch(r"""(['"])([^'"]*)\1""", value):
                return name, sign[0], tidy(quoted[2])
            if re.search("[<>=]", value):
                raise TableError(
                    f"--where takes one comparison, not {condition!r}; repeat the flag."
                )
            return name, sign[0], tidy(value)
    return None, signs[0][0], ""


def _passing(sheet: Sheet, name: str, sign: str, value: str, dates: str | None) -> Any:
    compare, number = _SIGNS[sign], as_number(value)
    is_ordering = compare not in (operator.eq, operator.ne)
    share = share_of_numbers(sheet.some(name), sheet.na)
    if number is not None and (share == 1 or (is_ordering and share > 0.5)):
        return compare(numbers(sheet, name).values, number)
    bound = pa.array([value], pa.large_string())
    if is_times(sheet.some(name)) and is_times(bound):
        column = sheet.column(name)
        ways = read_times(pa.concat_arrays([column, bound]), dates, not has_zone(value))
        what = f"The dates of {flag('where', name + sign + value)}"
        if is_ordering or not np.isnan(ways[0][-1]):
            times = settled(ways, lambda t: compare(t[:-1], t[-1]), what)
            return compare(times[:-1], times[-1])
    if not is_ordering:
        keys = sheet.keys(name)
        same = keys.where(lambda label: label.casefold() == value.casefold())
        return compare(same if value else keys.codes < 0, True)
    raise TableError(
        f"--where can use {sign} only on numbers or times, but compares {value!r} with "
        f"{sheet.cell(name, 0)}."
    )


def filtered(sheet: Sheet, condition: str, dates: str | None, log: Log) -> Sheet:
    """The lines that meet a condition."""
    name, sign, value = parse(condition, list(sheet.stored))
    assert name is not None
    kept = _passing(sheet, name, sign, value, dates)
    if not kept.any():
        raise TableError(
            f"No line meets {condition!r}. The column {name!r} holds "
            f"{listing(sheet.keys(name).labels)}."
        )
    log.note(f"Kept the {kept.sum():,} of {len(kept):,} lines where {condition}.")
    if kept.all() and _SIGNS[sign] is operator.ne:
        log.warn(f"{flag('where', condition)} has no effect: no line has that value.")
    return sheet.without(~np.asarray(kept))
