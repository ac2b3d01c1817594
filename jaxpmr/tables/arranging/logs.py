"""Files that hold different variables of the same samples are logs, each with a clock of its own."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jaxpmr._internal.basics import listing
from jaxpmr.tables.arranging.slices import Timing, cut, found_clock
from jaxpmr.tables.cells.clocks import Clock, read_clock
from jaxpmr.tables.cells.keys import Keys
from jaxpmr.tables.cells.sheet import Sheet
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, flag


def logs_of(
    sheet: Sheet, columns: list[str], tags: Keys | None, samples: Keys, log: Log
) -> np.ndarray | None:
    """Each line's log, if there are several. Files that share a variable are parts of one log."""
    if not sheet.files_with or sheet.file_column is None:
        return None
    files = sheet.keys(sheet.file_column)

    def sharers() -> Iterator[Any]:
        if tags is not None:
            yield from pd.Series(files.codes).groupby(tags.codes).unique()
        for name in columns if tags is None else ():
            having = sheet.files_with.get(name, files.labels)
            codes = [k for k, label in enumerate(files.labels) if label in having]
            if len({*logs[codes]}) > 1 and sheet.keys(name).varies_within(samples):
                _doubt_sharing(sheet, name, columns, samples, log)
                yield codes

    logs = np.arange(len(files.labels))
    for codes in sharers():
        logs[np.isin(logs, logs[codes])] = logs[codes].min()
    lines = pd.factorize(logs)[0][files.codes]
    return lines if Keys(lines, []).varies_within(samples) else None


def _doubt_sharing(sheet: Sheet, name: str, columns: list[str], samples: Keys, log: Log) -> None:
    """Two files that each have variables of their own may mean different things by one name."""
    files = sheet.keys(str(sheet.file_column))
    having = sheet.files_with.get(name, frozenset(files.labels))
    parts = {having & sheet.files_with[other] for other in columns if other in sheet.files_with}
    if any(a and b and not a & b for a, b in combinations(parts, 2)) and files.varies_within(
        samples
    ):
        log.warn(
            f"{name!r} is in files that otherwise hold different variables ({listing(sorted(having), 3)}), "
            "so they were read as one log. If it is not the same variable, rename one, or pass "
            f"{flag('ignore', name)}."
        )


def sliced(
    sheet: Sheet,
    samples: Keys,
    profiles: np.ndarray,
    logs: np.ndarray | None,
    time: str | None,
    clocks: list[str],
    options: Options,
    log: Log,
) -> tuple[np.ndarray, np.ndarray, Timing, Clock | None]:
    """Each line's slice and its share of its profile; the samples' timing; and a clock for all lines.

    Logs that have the column ``time`` are cut together. Each other one is cut by itself.
    """

    def by_itself(part: Sheet, rows: Any) -> tuple[np.ndarray, np.ndarray, Timing, Clock | None]:
        own, runs = samples._replace(codes=samples.codes[rows]), profiles[rows]
        if time and part.has(time):
            clock: Clock | None = read_clock(part, time, options.dates, own, runs)
        else:
            clock = found_clock(part, list(filter(part.has, clocks)), own, runs, options, log)
        return *cut(part, own, runs, clock, options, log), clock

    if logs is None:
        return by_itself(sheet, slice(None))
    if time:
        present = sheet.present(time)
        logs = np.where(np.isin(logs, logs if present is None else logs[present]), -1, logs)
    codes, shares = np.zeros(len(sheet), np.int32), np.zeros(len(sheet), np.float32)
    times, timings, found = np.full(len(sheet), np.nan), [], []
    for rows in (logs == k for k in np.unique(logs)):
        codes[rows], shares[rows], timing, clock = by_itself(sheet.without(~rows), rows)
        timings.append(timing)
        if clock is not None:
            times[rows] = clock.likeliest(samples._replace(codes=samples.codes[rows]))
            found.append(clock)
    if sum(timing.lengths.max() > 1 for timing in timings) > 1:
        log.note(
            "The files hold different variables, so each was cut into slices by its own length."
        )
    whole = next((timing for timing in timings if timing.clocks), timings[0])
    whole = replace(whole, lengths=np.max([timing.lengths for timing in timings], 0))
    if not found:
        return codes, shares, whole, None
    alike = [t.durations for t in timings if t.durations is not None and t.unit == whole.unit]
    whole = replace(whole, durations=np.max(alike, 0), clocks=tuple(c.name for c in found))
    is_common = all(t.unit == whole.unit for t in timings if t.lengths.max() > 1)
    return codes, shares, whole, found[0]._replace(ways=[times], unit=whole.unit * is_common)
