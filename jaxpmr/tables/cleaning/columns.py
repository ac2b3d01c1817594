"""Which columns are variables. Counters, identifiers and clocks never become ones in silence."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxpmr._internal.basics import listing
from jaxpmr.tables.cells.clocks import epoch_scale, is_compact
from jaxpmr.tables.cells.durations import in_hours
from jaxpmr.tables.cells.keys import Keys
from jaxpmr.tables.cells.names import STAGE_WORDS, is_nameless, split_unit, words
from jaxpmr.tables.cells.numbers import matches, share_of_numbers
from jaxpmr.tables.cells.sheet import Sheet, is_text
from jaxpmr.tables.cells.times import is_times
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, flag

_THINGS = (
    f"{STAGE_WORDS}|sample|batch|lot|run|unit|wafer|part|product|serial|coil|(work ?)?order|job|row"
    "|line|record|obs(ervation)?|scan|point|event|operator|shift|recipe|tool|chamber|slot|cavity"
)
_NUMBERING = r"id|no|nr|num|number|#|code|key|index|idx|counter|seq|sequence"
_IDENTIFIER = (
    rf"({_THINGS})( ?({_NUMBERING}))?|(reading|cycle) ?({_NUMBERING})"
    rf"|{_NUMBERING}|.* (id|uid|counter)"
)
_STAMP = (
    r"(.* )?(time ?stamp|date ?time|date|datum|zeitstempel|epoch|unix ?time|clock ?time"
    r"|clock|utc|ts)( .{1,4})?"
)
_ELAPSED = (
    r"((batch|process|run|rel|relative|elapsed) ?)?"
    r"(time|zeit|t|elapsed|seconds?|minutes?|hours?)( .{1,7})?"
)
_TIMELY = r"(.* )?(time|zeit|elapsed|seconds|minutes|hours|age)( .*)?"
_EVIDENCE = 10  # lines that must agree before values alone make a counter
_HEAD = 5000


class Screened(NamedTuple):
    """What the columns without a part turn out to be."""

    variables: list[str]
    clocks: list[str]  #: the likeliest first
    labels: list[str]  #: text
    counters: list[str]  #: numbers that are no readings, or may not be, and are no clocks
    noted: list[str]  #: those that a note says are left out


def _sounds(name: str, pattern: str) -> bool:
    return name != "NO" and bool(re.fullmatch(pattern, " ".join(words(split_unit(name)[0]))))


def _head(sheet: Sheet, name: str) -> np.ndarray:
    """Roughly the first numbers of a column, to see how they run."""
    cells = sheet.column(name, np.arange(min(len(sheet), _HEAD)))
    if is_text(cells):
        cells = pc.replace_substring(cells, ",", ".")
        cells = pc.if_else(matches(cells, r"^-?\d+(\.\d*)?([eE]\+?\d+)?$"), cells, None)
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _nature(
    name: str, values: np.ndarray, samples: np.ndarray, is_sliced: bool
) -> tuple[str | None, bool]:
    """What a column of numbers is, if it may be no variable; and whether that is sure."""
    samples, values = samples[~np.isnan(values)], values[~np.isnan(values)]
    if not len(values):
        return None, False
    order = np.argsort(samples, kind="stable")
    steps = np.diff(values[order])[np.diff(samples[order]) == 0]
    is_whole, distinct = not (values % 1).any(), len(np.unique(values))
    runs_one_way = steps.any() and ((steps >= 0).all() or (steps <= 0).all())
    is_date = (epoch_scale(values) or is_compact(values)) and distinct > 1
    if _sounds(name, _STAMP) and (is_date or runs_one_way or len(words(name)[0]) > 5):
        return "clock", True
    if is_date and (runs_one_way or _sounds(name, _TIMELY)):
        return "clock", True
    if _sounds(name, _ELAPSED) and split_unit(name)[0] != "T":
        is_elapsed = runs_one_way or (is_sliced and len(words(name)) == 1 and len(name) > 1)
        if is_elapsed and (words(name)[0] != "t" or values.min() <= 1):
            return "clock", True
    if _sounds(name, _TIMELY) and runs_one_way and (steps != 0).mean() > 0.9:
        return "clock", is_sliced
    if is_nameless(name):
        return "nameless counter", is_whole and (
            distinct == len(values) or runs_one_way or distinct > len(values) / 20
        )
    if is_whole and _sounds(name, _IDENTIFIER):
        return "identifier", True
    if len(values) < _EVIDENCE:
        return None, False
    if is_whole and distinct == len(values) == np.ptp(values) + 1:
        return "counter", True
    if is_whole and len(steps) >= _EVIDENCE and runs_one_way and not np.ptp(steps):
        return (
            ("counter", True) if abs(steps[0]) == 1 else ("counter" if is_sliced else None, False)
        )
    if is_whole and not steps.any() and distinct == len(np.unique(samples)) >= _EVIDENCE:
        return "identifier", bool(distinct == np.ptp(values) + 1)
    rises = np.diff(values)
    if is_date or (
        distinct > 2 * _EVIDENCE and ((rises >= 0).all() or (rises <= 0).all()) and samples.any()
    ):
        return "counter or clock", False
    return None, False


def _is_duration(sheet: Sheet, name: str, samples: Keys, options: Options) -> bool:
    """Whether a column holds lengths of time that are readings: they do not run on, as a clock does."""
    cells = sheet.column(name, np.arange(min(len(sheet), _HEAD)))
    if not is_text(cells) or not (options.keeps(name) or matches(cells, r"^\d+ days?,? \d").any()):
        return False
    if not matches(cells, r"\d:\d\d").any():
        return False
    hours = pd.Series([(in_hours(cell or "") or [np.nan])[0] for cell in cells.to_pylist()])
    steps = hours.groupby(samples.codes[: len(cells)]).diff().dropna()
    is_clock = options.slices or (steps.any() and ((steps >= 0).all() or (steps <= 0).all()))
    return bool(hours.notna().any() and (options.keeps(name) or not is_clock))


def screen(sheet: Sheet, names: list[str], samples: Keys, options: Options, log: Log) -> Screened:
    """Sort out the columns of a sheet that has several lines for each sample."""
    found, aside, doubts = Screened([], [], [], [], []), {}, {}
    for name in names:
        if _is_duration(sheet, name, samples, options):
            found.variables.append(name)
            continue
        if is_times(cells := sheet.some(name)):
            found.clocks.append(name)
            continue
        if np.isnan(share := share_of_numbers(cells, sheet.na)):
            share = share_of_numbers(cells := sheet.column(name).unique(), sheet.na)
        # Text with a few words like "open" is no switch, and a remark may hold the odd number.
        is_words = share < 1 and share_of_numbers(cells, switches=False) == 0
        is_remark = share < 1 and _sounds(name, f"{_IDENTIFIER}|(.* )?(comments?|remarks?|notes?)")
        if (is_words or is_remark) and (share == 0 or not options.keeps(name)):
            found.labels.append(name)
            continue
        values = _head(sheet, name)
        nature, is_sure = _nature(name, values, samples.codes[: len(values)], bool(options.slices))
        if nature is None or options.keeps(name):
            found.variables.append(name)
        elif is_sure:
            aside[name] = nature
        else:
            found.variables.append(name)
            doubts[name] = nature
    if not found.variables and options.value is None and "counter" in aside.values():
        doubts |= {name: aside.pop(name) for name in list(aside) if aside[name] == "counter"}
        found.variables.extend(doubts)
    for name, nature in aside.items():
        log.note(
            f"{name!r} is {_a(nature)}, and so no variable; {flag('keep', name)} makes it one."
        )
    for name, nature in doubts.items():
        _doubt(name, nature, log)
    found.clocks.extend(name for name, nature in aside.items() if nature == "clock")
    found.counters.extend(name for name in aside | doubts if name not in found.clocks)
    found.noted.extend(aside)
    return found


def _a(noun: str) -> str:
    return f"{'an' if noun[0] in 'aeiou' else 'a'} {noun}"


def _doubt(name: str, nature: str, log: Log) -> None:
    log.warn(
        f"{name!r} is used as a variable, but may be {_a(nature)}. If so, pass {flag('ignore', name)}."
    )


def doubt_variables(X: np.ndarray, variables: list[str], options: Options, log: Log) -> None:
    """Warn of a counter, identifier or clock among variables that the file itself named as such."""
    for name, values in zip(variables, X[:_HEAD].swapaxes(0, 1), strict=True):
        values = values[~np.isnan(values)]
        if options.keeps(name) or not len(values):
            continue
        if (_sounds(name, _STAMP) and len(name) > 2) or (epoch_scale(values) and np.ptp(values)):
            _doubt(name, "clock", log)
        elif _sounds(name, _IDENTIFIER):
            _doubt(name, "counter or an identifier", log)


def note_constants(X: np.ndarray, variables: list[str], log: Log) -> None:
    """Point out variables that describe whole samples, which may be other outcomes."""
    if X.shape[2] > 1:
        low, high = np.fmin.reduce(X, 2), np.fmax.reduce(X, 2)
        is_level = np.isclose(low, high, rtol=1e-12, atol=0, equal_nan=True).all(0) & (
            np.isfinite(X[0]).sum(1) > 1
        )
        is_level &= np.fmax.reduce(low) > np.fmin.reduce(low)
        if names := [name for name, level in zip(variables, is_level, strict=True) if level]:
            log.note(
                f"These variables never change within a sample: {listing(names)}. Use --ignore for "
                "another outcome, and --covariate for a setting."
            )
