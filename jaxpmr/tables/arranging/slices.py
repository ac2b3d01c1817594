"""Cut each sample's readings into equal slices, in the order of time."""

import contextlib
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxpmr.tables.cells.clocks import Clock, ends_of, read_clock
from jaxpmr.tables.cells.keys import Keys
from jaxpmr.tables.cells.sheet import Sheet
from jaxpmr.tables.cells.times import settled
from jaxpmr.tables.limits import check_size
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, Span, TableError, flag

_MOST_POINTS = 64
_MOST_FINE_CELLS = 2_000_000


@dataclass
class Timing:
    """How long each sample's profile is."""

    count: int  #: of slices
    lengths: np.ndarray
    durations: np.ndarray | None = None
    unit: str = ""
    clocks: tuple[str, ...] = ()  #: their columns

    def spans(self, kept: np.ndarray) -> tuple[Span, ...]:
        """Where the slices lie, in a typical one of the kept samples."""
        edges = np.linspace(0, 1, self.count + 1).tolist()
        typical = None if self.durations is None else float(np.median(self.durations[kept]))
        return tuple(
            Span(start, end, *((start * typical, end * typical) if typical else ()))
            for start, end in pairwise(edges)
        )

    def points(self, n_variables: int) -> int:
        """How many finer slices to keep for pictures; 0 if they would be no finer."""
        capacity = _MOST_FINE_CELLS // (len(self.lengths) * n_variables)
        each = int(min(_MOST_POINTS, np.median(self.lengths), capacity)) // self.count
        return each * self.count if each > 1 else 0


def slice_names(count: int) -> list[str]:
    """What equal time slices are called."""
    return [f"slice {k + 1}" for k in range(count)]


def slice_of(position: np.ndarray, length: np.ndarray, count: int) -> np.ndarray:
    """Which of ``count`` runs of nearly equal length a position is in. The longer runs come first."""
    size, longer = np.divmod(length, count)
    boundary = longer * (size + 1)
    return np.where(
        position < boundary,
        position // (size + 1),
        longer + (position - boundary) // np.maximum(size, 1),
    )


def _ranks(profiles: np.ndarray, times: np.ndarray | None) -> np.ndarray:
    """Each line's place within its profile, by time or else as the lines come."""
    order = np.argsort(profiles, kind="stable") if times is None else np.lexsort((times, profiles))
    counts = np.bincount(profiles).astype(np.int32)
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.arange(len(order), dtype=np.int32)
    return ranks - (counts.cumsum(dtype=np.int32) - counts)[profiles]


def in_minutes(times: np.ndarray, unit: str) -> np.ndarray:
    """Unless they are bare numbers."""
    return times / 60 if unit == "s" else times


def paced(clock: Clock | None, samples: Keys, profiles: np.ndarray) -> tuple[np.ndarray, str]:
    """Each line's time, and its unit. Without a clock, the readings are counted."""
    ranks = 1.0 * _ranks(profiles, None)
    if clock is None:
        return ranks, "reading"
    times = pd.Series(in_minutes(clock.likeliest(samples), clock.unit)).groupby(profiles).ffill()
    times = times.groupby(profiles).bfill().to_numpy()
    return np.where(np.isnan(times), ranks, times), "min" * (clock.unit == "s")


def found_clock(
    sheet: Sheet, names: list[str], samples: Keys, profiles: np.ndarray, options: Options, log: Log
) -> Clock | None:
    """Of the columns that look like times, the one that best tells a sample's lines apart."""
    best, most = None, np.count_nonzero(samples.counts())
    for name in names:
        try:
            clock = read_clock(sheet, name, options.dates, samples, profiles)
        except TableError as error:
            log.warn(f"{error} So {name!r} was not used to order the readings.")
            continue
        times = clock.ways[0]
        distinct = (
            len(times) - pd.DataFrame({"p": profiles, "t": times}, copy=False).duplicated().sum()
        )
        if distinct > most and np.nansum(ends_of(times, samples)[1]):
            best, most = clock, distinct
    if best is None or best.is_text or most >= 0.9 * len(sheet):
        return best
    if (pd.Series(best.ways[0]).groupby(profiles).diff() < 0).any():  # it may restart at each step
        log.warn(f"{best.name!r} repeats within a sample, so the lines were left in their order.")
        return None
    return best


def check_order(
    sheet: Sheet,
    clocks: list[str],
    counters: list[str],
    samples: Keys,
    profiles: np.ndarray,
    options: Options,
    log: Log,
) -> None:
    """Warn if lines that are taken as they come are out of order by a column that is not in use."""
    for name in (*clocks, *counters):
        with contextlib.suppress(TableError):
            ways = read_clock(sheet, name, options.dates, samples, profiles).ways
            steps = [pd.Series(times).groupby(profiles).diff() for times in ways]
            if all((step < 0).any() and (name in clocks or not (step > 0).any()) for step in steps):
                log.warn(
                    f"The lines were sliced as they come, but {name!r} goes backwards within a "
                    f"sample. If it gives their order, pass {flag('time', name)}."
                )


def _in_order(
    clock: Clock, profiles: np.ndarray, options: Options, sheet: Sheet, log: Log
) -> np.ndarray:
    """Each line's rank by a clock that no flag named."""
    ways = [
        pd.Series(way).groupby(profiles).ffill().fillna(-np.inf).to_numpy()
        if np.isnan(way).any()
        else way
        for way in clock.ways
    ]
    as_written = _ranks(profiles, None)
    what = f"The dates in {clock.name!r}"
    ranks = _ranks(profiles, settled(ways, lambda times: _ranks(profiles, times), what))
    if (ranks == as_written).all():
        log.note(
            f"The lines are in the order of {clock.name!r}. For equal spans of it, pass "
            f"{flag('time', clock.name)}."
        )
    elif options.first_reader:
        log.warn(
            f"The lines are not in the order of {clock.name!r}. They were left so, since this model "
            "was trained on lines in their file's order; check that both files run the same way."
        )
        return as_written
    elif (blank := np.isnan(clock.ways[0])).any():
        raise TableError(
            f"The lines are not in the order of {clock.name!r}, which is blank at "
            f"{sheet.place(blank.argmax())}. Fill it in, or pass {flag('time', clock.name)} --missing drop."
        )
    else:
        log.note(f"The lines were not in the order of {clock.name!r}, and were sorted by it.")
    return ranks


def cut(
    sheet: Sheet,
    samples: Keys,
    profiles: np.ndarray,
    clock: Clock | None,
    options: Options,
    log: Log,
) -> tuple[np.ndarray, np.ndarray, Timing]:
    """Each line's slice, and its share of its profile: by --time, or else in equal runs of lines."""
    count, n = options.slices or 1, len(samples.labels)
    check_size((n, 1, count), len(sheet))
    sizes = np.bincount(profiles).astype(np.int32)[profiles]
    lengths = np.zeros(n, np.int32)
    np.maximum.at(lengths, samples.codes, sizes)

    def shares(times: np.ndarray) -> np.ndarray:
        first, duration = ends_of(times, samples)
        return (times - first[samples.codes]) / np.where(duration, duration, 1)[samples.codes]

    def slices(times: np.ndarray) -> np.ndarray:
        return np.minimum(shares(times) * count, count - 1).astype(np.int32)

    if clock is not None and options.time:
        if (blank := np.isnan(clock.ways[0])).any():
            raise TableError(
                f"{sheet.cell(clock.name, blank.argmax())} is no time. Mend or empty it."
            )
        times = settled(clock.ways, slices, f"The dates in {clock.name!r}")
        codes, share = slices(times), shares(times).astype(np.float32)
    else:
        ranks = (
            _ranks(profiles, None)
            if clock is None
            else _in_order(clock, profiles, options, sheet, log)
        )
        codes, share = slice_of(ranks, sizes, count), (ranks + np.float32(0.5)) / sizes
    timing = Timing(count, lengths)
    if clock is not None:
        timing.durations = np.nan_to_num(ends_of(clock.likeliest(samples), samples)[1])
        timing.unit, timing.clocks = clock.unit, (clock.name,)
    return codes, share, timing


def by_time(stages: Keys, clock: Clock, samples: Keys, log: Log) -> Keys:
    """Named stages in the order in which samples pass through them."""
    times = clock.likeliest(samples)
    elapsed = pd.Series(times - ends_of(times, samples)[0][samples.codes])
    places = np.argsort(
        np.argsort(elapsed.groupby(stages.codes).median().to_numpy(), kind="stable")
    )
    if (np.diff(places) < 0).any():
        log.note(f"The stages were put in the order of {clock.name!r}.")
    return stages.sorted_by(list(places))
