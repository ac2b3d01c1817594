"""A column of dates that was given no part, although the response drifts along it."""

import contextlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpmr.tables.arranging.responses import Lines, Response
from jaxpmr.tables.arranging.sides import from_lines
from jaxpmr.tables.cells.times import DAY, is_times
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, TableError, flag

_SURE = 3  # standard errors; chance goes beyond it in about 0.1% of data sets
_YEAR = 365 * DAY  # from 1970. Times below this have no date, and may be durations.


def _alike_in_time(y: np.ndarray, times: np.ndarray) -> bool:
    """Whether the ranks of next neighbours in time are clearly correlated."""
    known = np.flatnonzero(~np.isnan(y) & (times > _YEAR))
    known = np.random.default_rng(0).permutation(known)  # equal times may be sorted by y
    ranks = pd.Series(y[known[np.argsort(times[known], kind="stable")]]).rank().to_numpy()
    ranks = ranks - (len(ranks) + 1) / 2
    products = ranks[1:] * ranks[:-1]
    return bool(products.sum() > _SURE * np.sqrt(products @ products))


def doubt_times(
    tables: list[Lines], left_out: Sequence[str], response: Response, options: Options, log: Log
) -> None:
    """The model looks for drift in the order of the samples alone, which need not be that of time."""
    if options.order or options.group or options.like is not None:
        return
    spare = [(tables[0], left_out), *((table, table.sheet.names) for table in tables[1:])]
    for table, names in spare:
        for name in names:
            if not is_times(table.sheet.some(name)):
                continue
            with contextlib.suppress(TableError):  # a column without a part never stops the reading
                times = from_lines([table], options, log)(name, "order")[1].y
                if _alike_in_time(response.y, times):
                    log.warn(
                        f"Samples that are close in {name!r} have similar responses, so any reading "
                        f"that drifts too can pass for signal. Pass {flag('order', name)}."
                    )
                    return
