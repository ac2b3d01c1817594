"""The response: one value for each sample, from a column of this sheet or of another."""

import unicodedata
from typing import NamedTuple

import numpy as np

from jaxpmr.tables.keys import Keys, match
from jaxpmr.tables.numbers import MISSING, numbers, share_of_numbers
from jaxpmr.tables.roles import usual_column
from jaxpmr.tables.sheet import Sheet
from jaxpmr.tables.table import TableError, listing

#: Of two labels, one of these counts as the event, whatever the alphabet says.
_EVENTS = {
    "fail",
    "failed",
    "bad",
    "defect",
    "defective",
    "abnormal",
    "reject",
    "fault",
    "faulty",
    "nok",
    "ng",
    "scrap",
}


class Response(NamedTuple):
    """A value for each sample, NaN where it is missing; and the labels, if the values are codes."""

    y: np.ndarray
    classes: tuple[str, ...] | None = None


def from_labels(keys: Keys) -> Response:
    """Number text labels in alphabetical order, with the event last. Letter case does not matter."""
    keys = keys.merged(lambda label: unicodedata.normalize("NFKC", label).casefold().rstrip("."))
    # "None" can name a class, as in a column of defect types.
    known = [label for label in keys.labels if label.casefold() not in set(MISSING) - {"none"}]
    classes = sorted(
        known, key=lambda label: (len(known) == 2 and label.casefold() in _EVENTS, label.casefold())
    )
    codes = {label: code for code, label in enumerate(classes)}
    return Response(
        np.array([*(codes.get(label, np.nan) for label in keys.labels), np.nan])[keys.codes],
        tuple(classes),
    )


def of_samples(sheet: Sheet, name: str, samples: Keys) -> Response:
    """Each sample's response. Its lines may repeat it or leave it blank, but must not disagree."""
    if share_of_numbers(sheet.columns[name]) < 0.5:
        lines = from_labels(Keys.of(sheet.encoded(name)))
    else:
        lines = Response(numbers(sheet, [name])[:, 0])
    rows = np.flatnonzero(~np.isnan(lines.y) & (samples.codes >= 0))
    y = np.full(len(samples.labels), np.nan)
    y[samples.codes[rows]] = lines.y[rows]
    if len(differing := rows[y[samples.codes[rows]] != lines.y[rows]]):
        sample = samples.codes[differing[0]]
        last = rows[samples.codes[rows] == sample][-1]
        raise TableError(
            f"Sample {samples.labels[sample]!r} has two responses: "
            f"{sheet.cell(name, differing[0])}, and {sheet.cell(name, last)}."
        )
    return lines._replace(y=y)


def joined(
    sheet: Sheet, name: str, key: str | None, samples: list[str], notes: list[str]
) -> Response:
    """Responses from a second sheet, matched by identifier and never by position."""
    if key is None:
        raise TableError("Joining --responses needs the samples' identifiers. Pass --sample.")
    name = sheet.find(name, "--response")
    others = [column for column in sheet.columns if column != name]
    same = [column for column in others if column.casefold() == key.casefold()]
    key = (same or [usual_column("sample", others) or (others[0] if len(others) == 1 else key)])[0]
    keys = Keys.of(sheet.columns[sheet.find(key, "--sample, in the responses")])
    if (keys.codes < 0).any():
        raise TableError(
            f"In the responses, the key {key!r} is blank at "
            f"{sheet.place(int(keys.codes.argmin()))}."
        )
    found = of_samples(sheet, name, keys)
    places = match(samples, keys.labels)
    if (places < 0).all():
        raise TableError(
            f"No identifier matches: the data have {listing(samples, 3)}; the responses have "
            f"{listing(keys.labels, 3)}."
        )
    if len(unmatched := np.setdiff1d(np.arange(len(keys.labels)), places)):
        notes.append(
            "These samples have a response but no data, and were not used: "
            f"{listing(keys.labels[i] for i in unmatched)}."
        )
    notes.append(f"Responses were joined on {key!r}.")
    return found._replace(y=np.append(found.y, np.nan)[places])
