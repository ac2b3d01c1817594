"""Readings that are none: those that a quality flag condemns, and codes such as -9999."""

import re
from collections.abc import Callable

import numpy as np

from jaxpmr._internal.basics import listing
from jaxpmr._internal.missing import HUGE_CODE, LIKELY_CODES
from jaxpmr.tables.cells.keys import Keys
from jaxpmr.tables.cells.names import split_unit, words
from jaxpmr.tables.cells.sheet import Sheet, is_text
from jaxpmr.tables.table import Log, flag

_FLAG_WORDS = {
    "quality",
    "qual",
    "qualität",
    "q",
    "qc",
    "status",
    "flag",
    "valid",
    "good",
    "questionable",
}
_FILLERS = {"data", "value", "val", "opc", "tag", "is", "code", "signal", "reading", "pv"}
_GOOD = r"good.*|gut|ok|g|valid|normal|substituted|(19[2-9]|2[01]\d)(\.0)?"  # 192 is OPC's good
_BAD = (
    r"(bad|uncertain|comm|sensor|device|config|not |out of|last |no data).*|schlecht|b|u|nok|invalid"
    r"|questionable|doubtful|suspect|stale|error|fault|fail(ed|ure)?|missing|(i/o )?timeout"
    r"|(0|4|8|12|16|20|24|28|32|64|68|80|84|88)(\.0)?"
)


def _condemned(keys: Keys, said: set[str]) -> set[str] | None:
    """The labels that mean a bad reading; ``None`` if these are not the labels of a flag."""
    labels = {label: label.casefold() for label in keys.labels}
    if set(labels.values()) <= {"true", "false", "1", "0", "yes", "no"}:
        if not said & {"valid", "good", "questionable"}:
            return None
        bad = ("true", "1", "yes") if "questionable" in said else ("false", "0", "no")
        return {label for label, word in labels.items() if word in bad}
    good = {label for label, word in labels.items() if re.fullmatch(_GOOD, word)}
    others = [word for label, word in labels.items() if label not in good]
    if not all(re.fullmatch(_BAD, word) for word in others):
        # Beside a plain "Good", any other word is a fault.
        return set(labels) - good if "good" in labels.values() else None
    return set(labels) - good if good or not any(word[0].isdigit() for word in others) else None


def quality_flags(
    sheet: Sheet, names: list[str], values: list[str], samples: Keys, log: Log
) -> tuple[list[str], dict[str | None, np.ndarray]]:
    """The flags among ``names``; and masks of the bad lines of each column, or under ``None`` of all."""

    def subject(name: str) -> tuple[str, ...]:
        return tuple(w for w in words(split_unit(name)[0]) if w not in _FLAG_WORDS | _FILLERS)

    flagging = [name for name in names if _FLAG_WORDS & set(words(name))]
    targets = {subject(name): name for name in values if name not in flagging}
    used, bad = [], dict[str | None, np.ndarray]()
    for name in flagging:
        target = targets.get(subject(name)) if subject(name) else None
        if (subject(name) and target is None) or len(sheet.some(name).unique()) > 30:
            continue
        keys = sheet.keys(name)
        if (condemned := _condemned(keys, set(words(name)))) is None:
            if (
                target is None
                and len(values) == 1
                and len(keys.labels) > 1
                and keys.varies_within(samples)
            ):
                log.warn(
                    f"{name!r} may flag bad readings, with {listing(keys.labels)}, but was not used. "
                    f"To keep only one kind, pass "
                    f"{flag('where', f'{name}=={keys.labels[keys.counts().argmax()]}')}."
                )
            continue
        lines = keys.where(condemned.__contains__)
        if lines.any() and target is None and not keys.varies_within(samples):
            if is_text(sheet.stored[name]):
                log.warn(
                    f"{name!r} marks whole samples as {listing(sorted(condemned))}, as at "
                    f"{sheet.place(lines.argmax())}. It was taken for an outcome, "
                    "and their readings were kept."
                )
            continue
        used.append(name)
        if lines.any():
            bad[target] = lines | bad.get(target, False)
            log.note(
                f"{lines.sum():,} line(s) have {name} = {listing(sorted(condemned))}, from "
                f"{sheet.place(lines.argmax())}; those readings count as missing.",
                is_cause=True,
            )
    return used, bad


def _is_code(values: np.ndarray) -> np.ndarray:
    is_code, sizes = values == -1, abs(values)
    large = sizes[rows := np.flatnonzero(sizes >= min(LIKELY_CODES))]
    is_code[rows] = (large >= HUGE_CODE) | (
        LIKELY_CODES[np.searchsorted(LIKELY_CODES[:-1], large)] == large
    )
    return is_code


class Codes:
    """Gathers the readings that look like codes for a missing value."""

    def __init__(self) -> None:
        self.counts: dict[float, int] = {}
        self.places: list[str] = []

    def look(
        self, values: np.ndarray, place: Callable[[int], str], tags: Keys | None = None
    ) -> None:
        """Look among one variable's readings, or among those of each of ``tags``."""
        pieces = np.array_split(values, len(values) // 2**16 + 1)
        is_code = np.concatenate([_is_code(piece) for piece in pieces])
        if not len(rows := np.flatnonzero(is_code)):
            return
        owners = np.zeros(len(values), np.int8) if tags is None else tags.codes
        low, high = np.full((2, owners.max() + 1), np.nan)
        rest = np.where(is_code, np.nan, values)
        np.fmin.at(low, owners, rest)
        np.fmax.at(high, owners, rest)
        # A code stands far from the real readings; 99 among the nineties is no code.
        found, low, high = values[rows], low[owners[rows]], high[owners[rows]]
        is_small = abs(found) < 100
        far = np.maximum(low - found, found - high) > np.where(is_small, 3, 1) * (high - low)
        far &= ~is_small | np.where(found == -1, low > 1, low < high)  # not a setting's two levels
        self.places += [place(int(row)) for row in rows[far][: 4 - len(self.places)]]
        for code, count in zip(*np.unique(found[far], return_counts=True), strict=True):
            self.counts[code] = self.counts.get(code, 0) + count

    def warn(self, log: Log) -> None:
        """Name the codes, with their places."""
        if self.counts:
            codes = [repr(float(code)).removesuffix(".0") for code in self.counts]
            total = sum(self.counts.values())
            rest = f"; and {total - len(self.places):,} more" * int(total > len(self.places))
            log.warn(
                f"{total:,} reading(s) of {' or '.join(codes)} look like codes for a missing value, but "
                f"were read as numbers: {'; '.join(self.places)}{rest}. If they are codes, pass "
                f"{flag('na', *codes)} --missing impute."
            )
