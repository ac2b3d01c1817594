"""A column of times, as numbers that can be sorted and subtracted."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxpmr.tables.cells.durations import DAY, SECONDS
from jaxpmr.tables.cells.keys import Keys
from jaxpmr.tables.cells.names import words
from jaxpmr.tables.cells.numbers import matches, numbers, share_of_numbers
from jaxpmr.tables.cells.sheet import Sheet, blanks
from jaxpmr.tables.cells.times import is_times, read_times
from jaxpmr.tables.table import TableError

_TIME_OF_DAY = r"(?i)^(\d\d?:\d\d(:[\d.,]+)?\s*([ap]\.?m\.?)?)?$"


class Clock(NamedTuple):
    """Each line's time."""

    name: str
    ways: list[np.ndarray]  #: two, if day and month may be swapped; NaN where a cell is blank
    unit: str  #: "s", or "" for bare numbers
    is_text: bool

    def likeliest(self, samples: Keys) -> np.ndarray:
        """Of two ways to read the dates, the one that gives the shorter batches."""
        if len(self.ways) == 1:
            return self.ways[0]
        return min(self.ways, key=lambda way: np.nansum(ends_of(way, samples)[1]))


def ends_of(times: np.ndarray, samples: Keys) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's first time, and how long it lasts."""
    first, last = np.full((2, len(samples.labels)), np.nan)
    np.fmin.at(first, samples.codes, times)
    np.fmax.at(last, samples.codes, times)
    return first, last - first


def epoch_scale(values: np.ndarray) -> float | None:
    """Seconds for each unit, if these count from 1970 to some time between 2001 and 2050."""
    low, high = np.nanmin(values), np.nanmax(values)
    return next((s for s in (1, 1e-3, 1e-6, 1e-9) if 1e9 <= low * s <= high * s <= 2.5e9), None)


def is_compact(values: np.ndarray) -> bool:
    """Whether these are written like 20240131134500, perhaps without the seconds or the time."""
    low, high = np.nanmin(values), np.nanmax(values)
    months = values[~np.isnan(values)] // 10.0 ** (np.floor(np.log10(max(high, 1))) - 5) % 100
    fits = any(1990e4 <= low / s <= high / s <= 2100e4 for s in (1, 1e4, 1e6))
    return bool(fits and months.min() >= 1 and months.max() <= 12 and not np.nansum(values % 1))


def _from_numbers(sheet: Sheet, name: str) -> Clock:
    values = numbers(sheet, name).values
    if np.isnan(values).all():
        return Clock(name, [values], "", False)
    if is_compact(values):
        text = pa.array(values, from_pandas=True).cast(pa.int64()).cast(pa.large_string())
        return Clock(name, read_times(text, "ymd"), "s", False)
    hints = [sheet.unit(name).casefold(), *words(name)]
    scale = next(
        (s for unit, s in SECONDS.items() for hint in hints if re.fullmatch(unit, hint)), None
    )
    if (
        scale is None
        and 3e4 < np.nanmin(values) <= np.nanmax(values) < 6e4
        and np.nansum(values % 1)
    ):
        return Clock(name, [np.round(values * DAY, 1)], "s", False)  # a spreadsheet's days
    scale = epoch_scale(values) or scale
    return Clock(name, [values * (scale or 1)], "s" if scale else "", False)


def _kind(sheet: Sheet, name: str) -> str | None:
    """``"clock"`` for times of day alone, and ``"date"`` for dates alone."""
    if not is_times(cells := sheet.some(name)):
        return None
    if matches(cells.drop_null(), _TIME_OF_DAY).all():
        return "clock"
    return None if matches(cells, r"\d:\d*[1-9]|[1-9]0?:\d|[ T_]\d\d?\.\d\d").any() else "date"


def _past_midnight(times: np.ndarray, samples: Keys, profiles: np.ndarray) -> np.ndarray:
    """Times of day, with a day added or taken away where one line is over 12 hours from the last."""
    series = pd.Series(times)
    steps = series.groupby(profiles).ffill().groupby(profiles).diff()
    is_rising = (steps.fillna(0) >= 0).groupby(samples.codes).transform("all")
    steps = steps.fillna(series - series.groupby(samples.codes).transform("first"))
    turns = (-np.round(steps / DAY)).fillna(0).groupby(profiles).cumsum()
    return times + DAY * turns.where(~is_rising, 0).to_numpy()


def read_clock(
    sheet: Sheet, name: str, dates: str | None, samples: Keys, profiles: np.ndarray | None = None
) -> Clock:
    """Read a column of times. A date and a time of day in two columns are put together.

    ``profiles`` are codes for the runs of lines within which a time of day may pass midnight.
    """
    if not is_times(cells := sheet.some(name)) and share_of_numbers(cells) > 0.5:
        return _from_numbers(sheet, name)
    names = {_kind(sheet, name): name}
    if None not in names:
        partners = [
            (kind, n) for n in sheet.names if (kind := _kind(sheet, n)) and kind not in names
        ]
        names |= dict(partners) if len(partners) == 1 else {}
    # A date that never changes within a sample may be only the day on which it began.
    if (
        profiles is not None
        and len(names) == 2
        and not sheet.keys(names["date"]).varies_within(samples)
    ):
        del names["date"]
    ways = [np.zeros(1)]
    for part in names.values():
        column = sheet.column(part)
        found = read_times(column, dates)
        if (unreadable := np.isnan(found[0]) & ~blanks(column)).any():
            order = f", in the order {dates}" if dates else ", in the same order as the others"
            raise TableError(
                f"{sheet.cell(part, unreadable.argmax())} is neither a number nor a date or time{order}."
            )
        ways = [way + more for way in ways for more in found]
    if profiles is not None and list(names) == ["clock"] and np.nanmax(ways[0]) < DAY:
        ways = [_past_midnight(ways[0], samples, profiles)]
    return Clock(names.get("clock", name), ways, "s", True)
