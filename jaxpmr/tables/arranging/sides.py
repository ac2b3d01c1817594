"""What else describes whole samples: their lots, their order in time, events and covariates."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxpmr._internal.basics import listing, number_label
from jaxpmr.tables.arranging.responses import Lines, Response
from jaxpmr.tables.cells.clocks import read_clock
from jaxpmr.tables.cells.keys import match, unpadded
from jaxpmr.tables.cells.names import counting_order, lookup
from jaxpmr.tables.cells.times import is_times, settled
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, TableError, flag

_EVENT = r"1(\.0+)?|true|yes|event|dead|died|death|fail(ed|ure)?|broken?"
#: Gives the true name and the values of a column or array: from its name and its flag.
Fetch = Callable[[str, str], tuple[str, Response]]


@dataclass
class Sides:
    """A value for each sample, of each kind that was asked for."""

    group: Response | None = None
    order: Response | None = None
    event: np.ndarray | None = None  #: 1 for an event, and 0 where the time is censored
    covariates: dict[str, Response] = field(default_factory=dict)
    lacking: dict[str, np.ndarray] = field(default_factory=dict)  #: the samples without each
    excluded: np.ndarray | None = None  #: the samples that --where rules out by their responses

    def as_options(self) -> dict[str, list[str]]:
        """Keywords that read another file's covariates alike."""
        options: dict[str, list[str]] = {}
        for name, found in self.covariates.items():
            options.setdefault("covariate" if found.classes is None else "categorical", []).append(
                name
            )
        return options

    def fields(self, kept: np.ndarray, names: tuple[str, ...]) -> dict[str, Any]:
        """Those of a Table."""

        def labels(found: Response) -> np.ndarray:
            return np.array(found.classes)[found.y[kept].astype(int)]

        columns = {
            name: found.y[kept] if found.classes is None else pd.Categorical(labels(found))
            for name, found in self.covariates.items()
        }
        return {
            "groups": self.group and labels(self.group),
            "order": self.order and self.order.y[kept],
            "covariates": pd.DataFrame(columns, index=list(names)) if columns else None,
        }


def _as_labels(found: Response) -> Response:
    if found.classes is not None:
        return found
    levels = np.unique(found.y[~np.isnan(found.y)])
    codes = np.where(np.isnan(found.y), np.nan, np.searchsorted(levels, found.y))
    return Response(codes, tuple(map(number_label, levels)))


def _events(name: str, found: Response, value: str, log: Log) -> np.ndarray:
    """Where a column has the value that means an event. Only plain words and 1 go without saying."""
    labels = list((found := _as_labels(found)).classes or ())
    if value:
        if (events := match([value], labels, unpadded).tolist()) == [-1]:
            raise TableError(f"{name!r} (--event) is never {value!r}. It holds {listing(labels)}.")
    else:
        events = [k for k, label in enumerate(labels) if re.fullmatch(_EVENT, label.casefold())]
        is_coded = "2" in map(unpadded, labels)  # R has 1 for a censored time
        if "censor" in name.casefold() or len(events) != 1 or len(labels) > 2 or is_coded:
            raise TableError(
                f"{name!r} (--event) holds {listing(labels)}. Say which of them is the event, as in "
                f"{flag('event', f'{name}={labels[-1]}' if labels else name)}."
            )
    is_event = np.isin(found.y, events)
    log.note(
        f"The response is a time. It ends in an event where {name} is {labels[events[0]]}, in "
        f"{is_event.sum():,} samples, and is otherwise censored."
    )
    return 1.0 * is_event


def gathered(fetch: Fetch, options: Options, log: Log) -> Sides:
    """The columns that --group, --order, --event, --covariate and --categorical name."""
    sides = Sides()

    def get(given: str, part: str) -> tuple[str, Response]:
        name, found = fetch(given, part)
        sides.lacking[f"value of {name!r}"] = np.isnan(found.y)
        return name, _as_labels(found) if part in ("group", "categorical") else found

    if options.group:
        name, sides.group = get(options.group, "group")
        log.note(f"The samples come in {len(sides.group.classes or ()):,} lots, by {name!r}.")
    if options.order:
        name, found = get(options.order, "order")
        if found.classes is not None:  # identifiers such as B2 and B10
            keys = list(map(counting_order, found.classes))
            ranks = np.argsort(sorted(range(len(keys)), key=keys.__getitem__))
            found = Response(np.append(ranks, np.nan)[np.nan_to_num(found.y, nan=-1).astype(int)])
        sides.order = found
        log.note(f"The samples' order in time is that of {name!r}.")
    if options.event:
        column, _, value = options.event.partition("=")
        sides.event = _events(*get(column, "event"), value, log)
    for part, names in [("covariate", options.covariate), ("categorical", options.categorical)]:
        for given in names:
            name, found = get(given, part)
            sides.covariates[name] = found
    for name, found in sides.covariates.items():
        levels = np.unique(found.y[~np.isnan(found.y)])
        if found.classes is not None:
            log.note(f"Adjusting for {name!r}, as categories: {listing(found.classes)}.")
        elif 2 < len(levels) <= 10 and not (levels % 1).any():
            log.note(
                f"Adjusting for {name!r}, as a number; if it names categories, pass "
                f"{flag('categorical', name)} instead."
            )
        else:
            log.note(f"Adjusting for {name!r}.")
    return sides


def from_lines(tables: list[Lines], options: Options, log: Log) -> Fetch:
    """Look for each column among the readings, and then among the responses."""

    def fetch(given: str, part: str) -> tuple[str, Response]:
        lines = next((t for t in tables if lookup(given, t.sheet.stored)), tables[0])
        sheet, samples = lines.sheet, lines.samples
        name = sheet.find(given, f"--{part}")
        if part != "order" or not (is_times(sheet.some(name)) or lines.is_numeric(name)):
            return name, lines.values(
                name, f"{name!r} value", log, as_labels=part in ("group", "event")
            )

        def starts(times: np.ndarray) -> np.ndarray:
            first = np.full(len(samples.labels) + 1, np.nan)
            np.fmin.at(first, samples.codes, times)
            return first[:-1]

        ways = list(map(starts, read_clock(sheet, name, options.dates, samples).ways))
        return name, Response(settled(ways, np.argsort, f"The dates in {name!r}"))

    return fetch
