"""Dates and times of day, in the usual spellings, as seconds."""

import contextlib
import datetime
import re
from collections.abc import Callable
from typing import Any

import dateutil.parser
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxpmr.tables.cells.durations import DAY
from jaxpmr.tables.cells.numbers import matches
from jaxpmr.tables.cells.sheet import is_text
from jaxpmr.tables.table import TableError

_ZONE = r"\s*(?P<half>[ap]\.?\s?m\.?)?\s*(?P<zone>[a-z]{0,5}\s*(?:[+-]\d\d?:?(?:\d\d)?)?)$"
_SPELLINGS = [
    r"^(?P<date>|.*?\d[.日]?[ t_,:-]+|.*?[a-z][ ,]+)"
    r"(?P<h>\d{1,15}):(?P<m>\d\d?)(?::(?P<s>\d\d?(?:[.,:]\d+)?))?",
    r"^(?P<date>.*\d[ t_]+)(?P<h>\d\d?)[.h-](?P<m>\d\d)(?:[.-](?P<s>\d\d(?:[.,]\d+)?))?",
    r"^(?P<date>\d{8}[ t_-]?)(?P<h>\d\d)(?P<m>\d\d)(?P<s>\d\d(?:[.,]\d+)?)?",
]
_NUMERIC_DATE = re.compile(r"(?:[a-z]+,? )?(\d\d?)([./ -]) ?(\d\d?)\2 ?(\d\d|\d{4})\.?")
_WORD = "[a-zà-ÿ]{3,9}"
_LOOKS = (
    rf"^({_WORD},? )?(\d{{1,4}}[./-] ?\d\d?[./-] ?\d{{2,4}}|\d{{4}}[./年-]\d\d?[./月-]\d|\d+:\d\d"
    rf"|\d\d?[ ./-]*{_WORD}[ ./,-]*\d\d|{_WORD}\.? \d\d?(st|nd|rd|th)?,? \d{{4}}|\d{{8}}[ t_-]\d\d"
    r"|\d+ days? )"
)
_SUMMER = re.compile(r"[a-z]{1,2}dt|[cemw]est|mesz|bst")


class _Months(dateutil.parser.parserinfo):
    MONTHS = [  # noqa: RUF012
        tuple(names.split())  # type: ignore[misc]
        for names in (
            "jan january januar jän janv janvier ene enero gen",
            "feb february februar févr fév février febrero",
            "mar march mär mrz märz mars marzo mrt",
            "apr april avr avril abr abril",
            "may mai mayo mag mei",
            "jun june juni juin junio giu",
            "jul july juli juil juillet julio lug",
            "aug august août ago agosto",
            "sep sept september septembre septiembre set",
            "oct october okt oktober octobre octubre ott",
            "nov november novembre noviembre",
            "dec december dez dezember déc décembre dic diciembre",
        )
    ]


def is_times(cells: pa.Array) -> bool:
    """Whether most of the filled cells look like dates or times of day."""
    if not is_text(cells):
        return False
    return bool(2 * matches(pc.utf8_lower(cells), _LOOKS).sum() > matches(cells, r"\w").sum())


def _day(text: str, order: str) -> float:
    """The seconds from 1970 to the start of a date; 0 for no date; NaN if it is none in this order."""
    text = re.sub(r"(?<=\d)t$", "", re.sub("[年月]", "-", text).strip(" _,:-日"))
    try:
        if elapsed := re.fullmatch(r"(?:(\d+) days?)?", text):
            return DAY * int(elapsed[1] or 0)
        if found := _NUMERIC_DATE.fullmatch(text):
            parts = dict(zip(order, map(int, found.group(1, 3, 4)), strict=True))
            year = _Months().convertyear(parts["y"], parts["y"] > 99)
            date = datetime.datetime(year, parts["m"], parts["d"])
        elif re.search(r"[^\W\d]{3}.*\d|^\d{4}([./-]\d\d?[./-]\d\d?|\d{4})$", text):
            text = re.sub(r"(?<=[^\W\d])\.|\.(?= )", " ", text)
            default = datetime.datetime(2000, 1, 1)
            date = dateutil.parser.parse(
                text, _Months(), default=default, ignoretz=True, yearfirst=order == "ymd"
            )
        else:
            return np.nan
    except (ValueError, ArithmeticError):
        return np.nan
    return (date - datetime.datetime(1970, 1, 1)).total_seconds()


def _offset(zone: str) -> float:
    """Seconds ahead of UTC. Of a zone's name only summer time counts, as times are only compared."""
    if found := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        return float(f"{found[1]}1") * (3600 * int(found[2]) + 60 * int(found[3] or 0))
    return 3600.0 * bool(_SUMMER.fullmatch(zone.strip()))


def _each(cells: pa.Array, convert: Callable[[str], float]) -> np.ndarray:
    encoded = cells.dictionary_encode()
    distinct = np.array([convert(c) for c in encoded.dictionary.to_pylist()], float)
    return distinct[encoded.indices.to_numpy()]


def _split(cells: pa.Array, as_written: bool) -> tuple[pa.Array, np.ndarray]:
    """Each cell's date as text, and its seconds since midnight."""
    dates, seconds, waiting = cells, np.zeros(len(cells)), np.ones(len(cells), bool)
    for spelling in _SPELLINGS:
        if not (fits := waiting & matches(cells, spelling + _ZONE)).any():
            continue
        parts = pc.extract_regex(cells.filter(fits), spelling + _ZONE)
        h, m, s = (
            _each(parts.field(part), lambda text: float(re.sub("[,:]", ".", text) or 0))
            for part in "hms"
        )
        half = _each(parts.field("half"), lambda text: 12.0 * (text[0] == "p") if text else np.nan)
        clock = 3600 * np.where(np.isnan(half), h, h % 12 + half) + 60 * m + s
        seconds[fits] = clock - (0 if as_written else _each(parts.field("zone"), _offset))
        dates = pc.replace_with_mask(dates, pa.array(fits), parts.field("date"))
        if not (waiting := waiting & ~fits).any():
            break
    return dates, np.where(matches(cells, "."), seconds, np.nan)


def has_zone(text: str) -> bool:
    """Whether a time says in which zone it is."""
    found = (re.search(spelling + _ZONE, text.lower()) for spelling in _SPELLINGS)
    return bool((first := next(filter(None, found), None)) and first["zone"])


def read_times(column: pa.Array, order: str | None, as_written: bool = False) -> list[np.ndarray]:
    """Seconds, NaN where a cell is no time: in one way, or in two if day and month may be swapped.

    They are in UTC, or else ``as_written``: by the clock on the wall, whatever its zone.
    """
    for zone in (None,) if as_written else (None, "UTC"):
        with contextlib.suppress(pa.ArrowInvalid):
            column[:10].cast(pa.timestamp("us", zone))
            return [
                column.cast(pa.timestamp("us", zone))
                .cast(pa.int64())
                .to_numpy(zero_copy_only=False)
                / 1e6
            ]
    encoded = column.fill_null("").dictionary_encode()
    cells = pc.replace_substring_regex(pc.utf8_lower(encoded.dictionary), "[\\s\u00a0\u202f]+", " ")
    dates, seconds = _split(cells, as_written)
    ways = [
        _each(dates, lambda text, way=way: _day(text, way)) + seconds  # type: ignore[misc]
        for way in ([order] if order else ["dmy", "mdy"])
    ]
    ways = [way for way in ways if np.isnan(way).sum() == min(np.isnan(w).sum() for w in ways)]
    if matches(dates, r"^\d\d?\. ?\d\d?\.").any() or np.array_equal(
        ways[0], ways[-1], equal_nan=True
    ):
        ways = ways[:1]  # with dots, the day comes first
    return [way[encoded.indices.to_numpy()] for way in ways]


def settled(ways: list[np.ndarray], effect: Callable[[np.ndarray], Any], what: str) -> np.ndarray:
    """One way to read some times, if all the ways have the same effect."""
    if len(ways) > 1 and not np.array_equal(effect(ways[0]), effect(ways[1])):
        raise TableError(
            f"{what} may have the day or the month first, and it matters here. Pass --dates dmy "
            "or --dates mdy."
        )
    return ways[0] if len(ways) == 1 else min(ways, key=lambda way: float(np.nanstd(way)))
