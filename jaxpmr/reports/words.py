"""Numbers, names and places as a person would say them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

_PARTS = {2: "half", 3: "third", 4: "quarter", 5: "fifth", 6: "sixth", 8: "eighth", 10: "tenth"}


def number(value: float, resolution: float | None = None) -> str:
    """To the second significant digit of ``resolution``, which is by default the value itself."""
    size = abs(resolution or value)
    if not 0 < size < math.inf:
        return f"{value + 0.0:g}"
    decimals = 1 - math.floor(math.log10(size))
    value = round(float(value), decimals) + 0.0
    if abs(decimals) > 7:
        return f"{value:.6g}"
    text = f"{value:,.{max(decimals, 0)}f}"
    return text.rstrip("0").rstrip(".") if value == 0 and "." in text else text


def round_step(size: float) -> float:
    """The nearest of 1, 2, 5, 10, 20 and so on."""
    power = 10.0 ** math.floor(math.log10(size))
    return float(f"{min((1, 2, 5, 10), key=lambda k: abs(math.log(k * power / size))) * power:.0e}")


def step_below(size: float) -> float:
    """The largest of those that is no more than ``size``."""
    step = round_step(size)
    return step if step <= size else round_step(step / 2.2)


def with_unit(text: str, unit: str, is_change: bool = False) -> str:
    """A change in a percentage is in points."""
    if unit == "%":
        return f"{text} percentage point{'s' * (text != '1')}" if is_change else f"{text}%"
    return f"{text} {unit}".rstrip()


def percent(chance: float) -> str:
    """A probability, which is never quite 0 or 1."""
    return "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"


def listed(names: Sequence[str], last: str = "and", most: int = 6) -> str:
    """``a, b and c``."""
    names = list(names)
    if len(names) > most:
        names[most - 1 :] = [f"{len(names) - most + 1} more"]
    return f"{', '.join(names[:-1])} {last} {names[-1]}" if len(names) > 1 else "".join(names)


def runs(indices: Sequence[int]) -> list[tuple[int, int]]:
    """The first and last index of each stretch of neighbours."""
    parts = np.split(np.asarray(indices), np.flatnonzero(np.diff(indices) != 1) + 1)
    return [(int(part[0]), int(part[-1])) for part in parts]


def clock(end: float, time_unit: str) -> tuple[float, str]:
    """What to divide times up to ``end`` by, and the unit that they then have."""
    if time_unit != "s":
        return 1.0, time_unit
    units = [(86400.0, "days"), (3600.0, "h"), (60.0, "min")]
    return next(((size, name) for size, name in units if end >= 3 * size), (1.0, "s"))


def _share(start: float, end: float) -> str:
    length = end - start
    exact = (name for count, name in _PARTS.items() if math.isclose(length * count, 1))
    part = next(exact, "two thirds" if math.isclose(length, 2 / 3) else f"{length:.0%}")
    if math.isclose(start, 0, abs_tol=1e-9):
        return "over the whole" if math.isclose(end, 1) else f"in the first {part}"
    if math.isclose(end, 1):
        return f"in the last {part}"
    if part == "third" and math.isclose(start + end, 1):
        return "in the middle third"
    return f"from {start:.0%} to {end:.0%}"


def in_time(indices: Sequence[int], spans: Sequence[Any], time_unit: str) -> str:
    """For example "in the last third of the batch (at 40 to 60 min)"."""
    ends = [(spans[first], spans[last]) for first, last in runs(indices)]
    text = listed([_share(first.start, last.end) for first, last in ends]) + " of the batch"
    if not spans[-1].end_time:
        return text
    size, unit = clock(spans[-1].end_time, time_unit)
    width = 3 * spans[-1].end_time / size / len(spans)
    times = [
        f"{number(first.start_time / size, width)} to {number(last.end_time / size, width)}"
        for first, last in ends
    ]
    return f"{text} ({with_unit(listed(times), unit or 'on its clock')})"


def at_labels(indices: Sequence[int], labels: Sequence[str], noun: str) -> str:
    """For example "at Cooling" or "at stages 3 to 6"."""
    parts = [
        text
        for first, last in runs(indices)
        for text in (
            [f"{labels[first]} to {labels[last]}"] if last > first + 1 else labels[first : last + 1]
        )
    ]
    is_bare = not labels[indices[0]][:1].isalpha()
    return f"at {(noun + 's' * (len(indices) > 1) + ' ') * is_bare}{listed(parts)}"


def with_near_copies(count: int) -> str:
    """The phrase which says that ``count`` near-duplicates of a reading move with it."""
    return f"with its near-cop{'y' if count == 1 else 'ies'} in step"
