"""A column of dates that was given no part, although the response drifts along it."""

import contextlib
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from jaxpmr.tables.arranging.responses import Lines, Response
from jaxpmr.tables.arranging.sides import from_lines
from jaxpmr.tables.cells.names import matching
from jaxpmr.tables.cells.times import DAY, is_times
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, TableError, flag

_SURE = 3  # standard errors; chance goes beyond it in about 0.1% of data sets
_MOST = 8  # columns to try; reading one looks at all the others, for a time of day
_YEAR = 365 * DAY  # from 1970. Times below this have no date, and may be durations.


def _alike_in_time(y: np.ndarray, times: np.ndarray) -> bool:
    """Whether the ranks of next neighbours in time are clearly correlated."""
    known = np.flatnonzero(~np.isnan(y) & (times > _YEAR))
    known = np.random.default_rng(0).permutation(known)  # equal times may be sorted by y
    ranks = pd.Series(y[known[np.argsort(times[known], kind="stable")]]).rank().to_numpy()
    ranks = ranks - (len(ranks) + 1) / 2
    products = ranks[1:] * ranks[:-1]
    return bool(products.sum() > _SURE * np.sqrt(products @ products))


def _spare_dates(tables: list[Lines], left_out: Sequence[str], options: Options) -> Iterator[str]:
    for table in tables:
        names = left_out if table is tables[0] else table.sheet.names
        ignored = {name for pattern in options.ignore for name in matching(pattern, names)}
        yield from (n for n in names if n not in ignored and is_times(table.sheet.some(n)))


def doubt_times(
    tables: list[Lines], left_out: Sequence[str], response: Response, options: Options, log: Log
) -> None:
    """The model looks for drift in the order of the samples alone, which need not be that of time.

    Beside a time to an event, a date may well be that of the event, and so follow from the response.
    """
    if options.order or options.group or options.event or options.like is not None:
        return
    fetch = from_lines(tables, options, log)
    for spare in islice(_spare_dates(tables, left_out, options), _MOST):
        with contextlib.suppress(TableError):  # a column without a part never stops the reading
            name, times = fetch(spare, "order")
            if times.classes is None and _alike_in_time(response.y, times.y):
                undated = np.sum(np.isnan(times.y) & ~np.isnan(response.y))
                log.warn(
                    f"Samples that are close in {name!r} have similar responses. If it says when they "
                    f"were made, any reading that drifts too can pass for signal: pass {flag('order', name)}"
                    + (f", and fill in its blanks ({undated:,})." if undated else ".")
                )
                return
