"""The response: one value for each sample, from a column of this sheet or of another."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpmr._internal.basics import listing
from jaxpmr._internal.limits import MAX_GRADES
from jaxpmr.tables.arranging.roles import usual_column
from jaxpmr.tables.cells.keys import Keys, match, spelling, unpadded
from jaxpmr.tables.cells.names import counting_order, is_nameless, lookup, tidy, usual_columns
from jaxpmr.tables.cells.numbers import MISSING, SPREADSHEET_ERROR, numbers, share_of_numbers
from jaxpmr.tables.cells.sheet import Sheet
from jaxpmr.tables.cleaning.quality import Codes
from jaxpmr.tables.formats.frames import as_text
from jaxpmr.tables.table import Log, TableError, flag

#: Of two labels, one of these counts as the event, whatever the alphabet says.
_EVENT = r"fail(ed)?|bad|defect(ive)?|abnormal|reject|faulty?|nok|ng|scrap|\+"


class Response(NamedTuple):
    """A value for each sample, NaN where it is missing; and the labels, if the values are codes."""

    y: np.ndarray
    classes: tuple[str, ...] | None = None
    unit: str = ""
    text: np.ndarray | None = (
        None  #: each number as it was typed, if they are few enough for labels
    )


def from_labels(keys: Keys, na: Sequence[str] = ()) -> Response:
    """Number text labels in alphabetical order, with the event last. Letter case does not matter."""
    keys = keys.merged(spelling)
    # "None" can name a class, as in a column of defect types; so can "Bad".
    # So does a dash, beside a plus or as one of two labels.
    others = {label for label in keys.labels if label.casefold() not in MISSING}
    is_sign = len(others) == 1 or any(re.fullmatch(r"\d?[+±][+/-]*", label) for label in others)
    absent = set(MISSING) - {"none", *"-" * is_sign} | set(map(str.casefold, na))
    known = [
        label
        for label in keys.labels
        if label.casefold() not in absent and not re.fullmatch(SPREADSHEET_ERROR, label.casefold())
    ]
    is_event = {
        label: len(known) == 2 and bool(re.fullmatch(_EVENT, label.casefold())) for label in known
    }
    classes = sorted(known, key=lambda label: (is_event[label], label.casefold()))
    codes = {label: code for code, label in enumerate(classes)}
    return Response(
        np.array([*(codes.get(label, np.nan) for label in keys.labels), np.nan])[keys.codes],
        tuple(classes),
    )


def _are_long_codes(values: np.ndarray, sheet: Sheet, name: str) -> bool:
    """Whether a column holds codes that repeat, with more digits than a float can keep apart."""
    if not (abs(values) >= 2**53).any():
        return False
    labels = sheet.keys(name).labels
    return 2 * len(labels) <= len(values) and not any(re.search("[.,e]", x.lower()) for x in labels)


class Lines(NamedTuple):
    """A sheet whose lines describe samples."""

    sheet: Sheet
    samples: Keys  #: of each line, with the labels of the readings' samples
    key: tuple[str, ...]

    def is_numeric(self, name: str) -> bool:
        """Whether a column is mostly numbers."""
        cells = self.sheet.some(name)
        if np.isnan(share := share_of_numbers(cells, self.sheet.na, switches=False)):
            share = share_of_numbers(
                self.sheet.column(name).unique(), self.sheet.na, switches=False
            )
        return share >= 0.5

    def values(self, name: str, what: str, log: Log, *, as_labels: bool = False) -> Response:
        """Each sample's value. Its lines may repeat it or leave it blank, but must not disagree."""
        sheet, samples = self.sheet, self.samples
        found = None if as_labels or not self.is_numeric(name) else numbers(sheet, name)
        if found is None or _are_long_codes(found.values, sheet, name):
            lines = from_labels(sheet.keys(name), sheet.na)
        else:
            lines = Response(
                found.values, unit=found.units.labels[0] if found.units else sheet.unit(name)
            )
        known = ~np.isnan(lines.y) & (samples.codes >= 0)
        rows = slice(None) if known.all() else known
        y = np.full(len(samples.labels), np.nan)
        y[samples.codes[rows]] = lines.y[rows]
        if (differs := known & (y[samples.codes] != lines.y)).any():
            raise self._disagreement(name, what, lines.y, known, int(differs.argmax()))
        if lines.classes is None:
            codes = Codes()
            codes.look(y, lambda i: f"sample {samples.labels[i]}, column {name!r}")
            codes.warn(log)
        if what == "response" and lines.classes is None and len(np.unique(y)) <= MAX_GRADES:
            line_of = np.zeros(len(y), int)
            line_of[samples.codes[rows]] = np.flatnonzero(known)
            cells = sheet.column(name, line_of).to_pylist()
            lines = lines._replace(text=np.array([tidy(as_text(cell)) for cell in cells], object))
        return lines._replace(y=y)

    def _disagreement(
        self, name: str, what: str, y: np.ndarray, known: np.ndarray, row: int
    ) -> TableError:
        sheet, samples, advice = self.sheet, self.samples, ""
        last = np.flatnonzero(known & (samples.codes == samples.codes[row]))[-1]
        values = Keys(np.where(known, np.unique(y, return_inverse=True)[1], -1), [])
        for other in (n for n in sheet.names if n not in self.key and usual_columns("sample", [n])):
            finer = Keys.joined([samples, sheet.keys(other)])
            if (
                what == "response"
                and len(finer.labels) < len(sheet)
                and not values.varies_within(finer)
            ):
                advice = (
                    f" If {other!r} is part of the key, pass {flag('sample', *self.key, other)}."
                )
        return TableError(
            f"Sample {samples.labels[samples.codes[row]]!r} has two {what}s: {sheet.cell(name, row)}, "
            f"and {sheet.cell(name, last)}.{advice}"
        )


def own_lines(sheet: Sheet, keys: Keys, key: tuple[str, ...], samples: list[str]) -> Lines:
    """The readings' own sheet, in which a sample may have had several spellings."""
    exact = {label: i for i, label in enumerate(samples)}
    loose = {label.casefold(): i for i, label in enumerate(samples)}
    places = [exact.get(label, loose.get(label.casefold(), -1)) for label in keys.labels]
    return Lines(sheet, Keys(np.array([*places, -1], np.int32)[keys.codes], samples), key)


def _by_number(samples: list[str], labels: list[str]) -> np.ndarray | None:
    """As ``match``, by the one number in which labels differ; ``None`` unless every sample is found."""

    def numbered(names: list[str]) -> list[str]:
        pieces = [counting_order(unpadded(name)) for name in names]
        varying = [part for part in zip(*pieces, strict=False) if len(set(part)) > 1]
        is_alike = len(set(map(len, pieces))) == 1 and len(varying) == 1
        return list(map(str, varying[0])) if is_alike and isinstance(varying[0][0], int) else []

    places = match(numbered(samples), numbered(labels))
    return places if (places >= 0).sum() == len(samples) else None


def _key_columns(
    sheet: Sheet, response: str, key: tuple[str, ...], samples: list[str]
) -> list[str]:
    others = [name for name in sheet.names if name != response]
    if len(key) > 1:
        return [sheet.find(name, "--sample, in the responses") for name in key]
    if found := lookup(key[0], others):
        return [found]
    if len(usual_columns("sample", others)) != 1:  # then the one that holds these identifiers
        wanted = set(map(unpadded, samples))
        holding = [
            n
            for n in others
            if 2 * len(wanted & set(map(unpadded, sheet.keys(n).labels))) > len(wanted)
        ] or [n for n in others if _by_number(samples, sheet.keys(n).labels) is not None]
        if len(holding) == 1 or len(others) == 1:
            return holding or others
    return [usual_column("sample", others) or sheet.find(key[0], "--sample, in the responses")]


def _by_position(sheet: Sheet, samples: list[str], log: Log) -> Lines:
    if len(sheet) != len(samples):
        raise TableError(
            f"The responses are one column of {len(sheet):,} values, for {len(samples):,} samples. "
            "Blank lines do not count, and nor do samples that --where drops. Add the identifiers "
            "to the responses; or if a sample has several lines, name its column with --sample."
        )
    if samples != sorted(samples, key=counting_order):
        raise TableError(
            "The responses are one column, which may follow the samples' identifiers or their order "
            f"in the data: {listing(samples, 3)}. Add the identifiers to the responses."
        )
    log.note("The responses have no identifiers, and were taken in the samples' order.")
    return Lines(sheet, Keys(np.arange(len(samples)), samples), ())


def joined_lines(
    sheet: Sheet, response: str, key: tuple[str, ...], samples: list[str], log: Log
) -> Lines:
    """A second sheet, matched by identifier. Only one that has no other column goes by position."""
    if sheet.names == [sheet.find(response, "--response")]:
        return _by_position(sheet, samples, log)
    if not key:
        raise TableError("Joining --responses needs the samples' identifiers. Pass --sample.")
    columns = _key_columns(sheet, sheet.find(response, "--response"), key, samples)
    keys = Keys.joined([sheet.keys(name) for name in columns])
    if (keys.codes < 0).any():
        raise TableError(
            f"In the responses, the key {listing(map(repr, columns))} is blank at "
            f"{sheet.place(keys.codes.argmin())}."
        )

    def stem(label: str) -> str:
        return re.sub(r"\.(csv|tsv|txt|xlsx?|ods|parquet)$", "", unpadded(label))

    places = match(samples, keys.labels, str.casefold, unpadded, stem)
    # run_01 may be 1, but it is not trial1, nor the first line of a saved index.
    is_bare = any(all(unpadded(x).isdigit() for x in side) for side in (samples, keys.labels))
    if (places < 0).all() and is_bare and not is_nameless(columns[0]):
        places = places if (found := _by_number(samples, keys.labels)) is None else found
    if (places < 0).all():
        raise TableError(
            f"No identifier matches: the data have {listing(samples, 3)}; the responses have "
            f"{listing(keys.labels, 3)}."
        )
    if len(unmatched := np.setdiff1d(np.arange(len(keys.labels)), places)):
        log.note(
            "These samples have a response but no data, and were not used: "
            f"{listing(keys.labels[i] for i in unmatched)}."
        )
    pairs = [(own, keys.labels[i]) for own, i in zip(samples, places, strict=True) if i >= 0]
    respelled = [
        f"{own} to {theirs}" for own, theirs in pairs if own.casefold() != theirs.casefold()
    ]
    how = f", matching {listing(respelled, 2)}" if respelled else ""
    log.note(f"Responses were joined on {listing(map(repr, columns))}{how}.")
    owners = np.full(len(keys.labels) + 1, -1)
    owners[places] = np.arange(len(samples))
    return Lines(sheet, Keys(owners[keys.codes], samples), tuple(columns))
