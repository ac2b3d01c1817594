"""Lengths of time: as the labels of stages, such as ``30min``, and as values, such as ``21:00:00``."""

import re
from collections.abc import Sequence

DAY = 86400.0
#: Patterns of the units' names, and the seconds in each.
SECONDS = {
    "ms|msec|milliseconds": 1e-3,
    "s|sec|secs|seconds?": 1,
    "min|mins|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": DAY,
}
_LONGER = {"w|wks?|weeks?": 7 * DAY, "mo|months?": 30.44 * DAY, "y|yrs?|years?": 365.25 * DAY}
_AMOUNT = r"(\d+(?:[.,]\d+)?)[ _]?([a-z]*)[ _]?"
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")


def _seconds(amounts: list[tuple[str, str]], units: dict[str, float]) -> float | None:
    total, size = 0.0, None
    for number, unit in amounts:
        if unit:
            size = next((s for names, s in units.items() if re.fullmatch(names, unit)), None)
        else:  # as in 1h30; and 0 needs no unit
            size = 60 if size == 3600 else None if number.strip("0") else 0
        if size is None:
            return None
        total += size * float(number.replace(",", "."))
    return total


def elapsed(labels: Sequence[str]) -> list[float] | None:
    """The seconds in each of labels like ``t30min`` and ``t1h``, if they all are such."""
    parts = [re.fullmatch(r"(\D*?)(-?)(\d.*)", label.casefold()) for label in labels]
    found = [part.groups() for part in parts if part]
    if len(found) < len(labels) or len({prefix for prefix, *_ in found}) != 1:
        return None
    if any(re.sub(_AMOUNT, "", text) for *_, text in found):
        return None
    amounts = [re.findall(_AMOUNT, text) for *_, text in found]
    # A bare m is a minute beside hours or seconds, and otherwise a month.
    is_brief = any(unit[:1] in ("s", "h") or unit[:2] == "mi" for own in amounts for _, unit in own)
    units = SECONDS | _LONGER | {"m": 60 if is_brief else 30.44 * DAY}
    seconds = [_seconds(own, units) for own in amounts]
    is_hyphen = found[0][0] and all(dash for _, dash, _ in found)  # as in t-1h, t-2h
    signs = [-1 if dash and not is_hyphen else 1 for _, dash, _ in found]
    known = [sign * s for sign, s in zip(signs, seconds, strict=True) if s is not None]
    return known if len(known) == len(labels) else None


def in_hours(cell: str) -> tuple[float, str] | None:
    """A cell such as ``1 days 02:30:00`` as a number and its unit; 2:30 alone may be in minutes."""
    if not (found := _CLOCK.fullmatch(cell)):
        return None
    days, hours, minutes, seconds = (
        float((part or "0").replace(",", ".")) for part in found.groups()
    )
    return 24 * days + hours + minutes / 60 + seconds / 3600, "h" * bool(found[1] or found[4])
