"""The times of the samples: their ranks, and the clock that they were read on."""

import datetime as dt
import itertools
import re
from typing import Any, NamedTuple

import numpy as np

from jaxpmr._internal.tracing import is_traced
from jaxpmr.preprocessing.arrays import is_pandas
from jaxpmr.preprocessing.label_codes import as_column, by_value, coded

_DAY = dt.timedelta(1)
_DATES = "%Y-%m-%d", "%Y/%m/%d", "%b %d %Y", "%B %d %Y", "%b %Y", "%B %Y", ""
_HOURS = "", "%I:%M %p", "%I:%M:%S %p", "%I %p", "%H:%M", "%H:%M:%S"
_LOCAL_DATE = re.compile(r"\s*\d{1,2}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{2,4}\b")
_CALENDAR = re.compile(
    r"(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?"
    r"|[ap]\.?m)(?![a-z])",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"\D*\d{1,2}\D+((?:19|20)\d\d)\D*")


class Clock(NamedTuple):
    """The samples' times and their unit, if they are numbers or dates. Other times have only an order."""

    times: Any = None
    unit: str = "units of order"


def time_ranks(name: str, value: Any, n: int) -> Any:
    """Each sample's rank in time. Ties share one."""
    return coded(name, value, n, lambda column: _comparable(name, value, column)[0])


def clock_of(name: str, value: Any) -> Clock:
    """The times in ``value``, counted from the first. :func:`time_ranks` must have accepted it."""
    if value is None or is_traced(value):
        return Clock()
    times, unit = _comparable(name, value, as_column(value).ravel())
    return Clock(times - times.min() * 1.0, unit) if unit and np.isfinite(times).all() else Clock()


def _comparable(name: str, value: Any, column: np.ndarray) -> tuple[np.ndarray, str]:
    """Values that sort by time, and their unit if they measure it."""
    if is_pandas(value) and getattr(getattr(value, "dtype", None), "ordered", False):
        return np.asarray(getattr(value, "cat", value).codes), ""
    if column.dtype.kind in "mM" and np.datetime_data(column.dtype)[0] not in "YM":
        return (column - column.min()) / np.timedelta64(1, "D"), "days"
    if column.dtype.kind in "iuf":
        return column, Clock().unit
    items = column.tolist()
    if all(isinstance(item, str) for item in items):
        return _of_text(name, items)
    if all(isinstance(item, dt.date) for item in items) and column.dtype.kind == "O":
        return np.array([(item - items[0]) / _DAY for item in items]), "days"
    return column, ""


def _dates(texts: list[str]) -> list[dt.datetime] | None:
    """If all are written in one way that cannot be misread."""
    try:
        return [dt.datetime.fromisoformat(text.strip()) for text in texts]
    except ValueError:
        plain = [
            re.sub(r"(?i)(\d)([ap]m)", r"\1 \2", text.replace(",", " ")).strip() for text in texts
        ]
    for parts in itertools.product(_DATES, _HOURS):
        try:
            return [dt.datetime.strptime(text, " ".join(parts).strip()) for text in plain]
        except ValueError:
            continue
    return None


def _by_parts(text: str) -> list[Any]:
    return by_value(text.replace(".", " . "))


def _of_text(name: str, texts: list[str]) -> tuple[np.ndarray, str]:
    distinct = sorted(set(texts), key=by_value)
    try:
        return np.array(texts, float), Clock().unit
    except ValueError:
        dates = _dates(distinct)
    if dates:
        days = {text: (date - dates[0]) / _DAY for text, date in zip(distinct, dates, strict=True)}
        return np.array([days[text] for text in texts]), "days"
    words = {tuple(word[0].lower() for word in _CALENDAR.finditer(text)) for text in distinct}
    years = [found[1] for found in map(_YEAR_LAST.fullmatch, distinct) if found]
    if len(words) > 1 or years != sorted(years) or any(map(_LOCAL_DATE.match, distinct)):
        raise ValueError(
            f"{name} holds text such as {next(filter(_LOCAL_DATE.match, texts), texts[0])!r}, which "
            "does not sort by time. Convert it to dates first, as pandas.to_datetime does."
        )
    for first, second in itertools.pairwise(distinct):
        if not first[0].isdigit() and _by_parts(first) > _by_parts(second):
            raise ValueError(
                f"{name} holds {first!r} and {second!r}, of which either may come first. Pass "
                "numbers, or an ordered pandas.Categorical."
            )
    ranks = {text: rank for rank, text in enumerate(distinct)}
    return np.array([ranks[text] for text in texts]), ""
