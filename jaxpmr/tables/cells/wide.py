"""How the headers of a wide sheet split into a variable and a stage."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jaxpmr._internal.basics import listing
from jaxpmr._internal.missing import ONCE
from jaxpmr.tables.cells.keys import stage_key
from jaxpmr.tables.cells.names import PLACE_WORDS, STAGE_WORDS, split_unit, stage_likeness, template
from jaxpmr.tables.table import TableError

Parts = dict[str, tuple[str, str]]  #: the variable and the stage of each header
FLAT = "{variable}"  #: the pattern of a table without stages
_MARKS = "_ .-:/@|"
_LAST_RESORTS = ["{variable} ({stage})", "{variable}({stage})", "{variable}[{stage}]"]


class Split(NamedTuple):
    """The headers that fit a pattern."""

    pattern: str
    parts: Parts
    units: dict[str, str]


def _split(names: list[str], pattern: str, set_units_aside: bool) -> Split:
    if pattern == FLAT:
        return Split(FLAT, {n: (n, ONCE) for n in names}, {n: split_unit(n)[1] for n in names})
    compiled, parts, units = template(pattern, "--pattern", greedy="variable"), {}, {}
    if not {"variable", "stage"} <= set(compiled.groupindex):
        raise TableError(
            "--pattern needs both {variable} and {stage}, as in 'Machine{stage}_{variable}'."
        )
    for name in names:
        rest, unit = split_unit(name) if set_units_aside else (name, "")
        if found := compiled.fullmatch(rest):
            variable, stage = ((found[part] or "").strip() for part in ("variable", "stage"))
            if variable and stage:
                parts[name], units[name] = (variable, stage), unit or split_unit(variable)[1]
    # In Temp_1 (min) and Temp_1 (max), the brackets tell two variables apart.
    shared = {variable for (variable, _), count in Counter(parts.values()).items() if count > 1}
    for name, (variable, stage) in parts.items():
        if variable in shared and units[name]:
            parts[name] = f"{variable} ({units[name]})", stage
    return Split(pattern, parts, units)


def _grid(
    names: list[str], pattern: str, set_units_aside: bool, least: float = 0.5
) -> Split | None:
    """The headers split by a pattern, if at least that share of them, and of their grid, is used."""
    split = _split(names, pattern, set_units_aside)
    keys = {name: (v.casefold(), stage_key(s)) for name, (v, s) in split.parts.items()}
    variables, stages = (Counter(pair[i] for pair in keys.values()) for i in (0, 1))
    # A header that shares neither part with another, like operator_id, is no cell of the grid.
    keys = {name: (v, s) for name, (v, s) in keys.items() if variables[v] + stages[s] > 2}
    cells = len({v for v, _ in keys.values()}) * len({s for _, s in keys.values()})
    if not keys or len(keys) < least * max(cells, len(names)):
        return None
    return split._replace(parts={name: split.parts[name] for name in keys})


def _likeness(split: Split | None) -> int:
    """How much more the stages of a split sound like stages than its variables do."""
    if split is None:
        return -9
    variables, stages = zip(*split.parts.values(), strict=True)
    return stage_likeness(stages) - stage_likeness(variables)


def _guess(names: list[str], set_units_aside: bool) -> Split | None:
    def most_start_with(pattern: str) -> bool:
        return 2 * sum(bool(re.match(pattern, name, re.IGNORECASE)) for name in names) > len(names)

    numbered = rf"(?:{PLACE_WORDS})[_ -]\d+"
    if most_start_with(numbered + r"[_ .-]\D"):
        return _grid(names, r"(?P<stage>[^\W\d_]+[_ -]\d+)[_ .-]+(?P<variable>.+)", set_units_aside)
    for mark in _MARKS:
        last = _grid(names, f"{{variable}}{mark}{{stage}}", set_units_aside)
        first = _grid(names, f"{{stage}}{mark}{{variable}}", set_units_aside)
        if most_start_with(rf"({STAGE_WORDS}) ?\d+{re.escape(mark)}"):
            last = None
        elif _likeness(first) <= max(_likeness(last), 0):
            first = None
        if found := first or last:
            return found
    return None


def _unmarked(names: list[str]) -> Split | None:
    """Stages in brackets, or as a number that ends the name. These need a grid of two by two."""
    patterns = [(r"(?P<variable>.*\D)(?P<stage>\d+)", True), *((p, False) for p in _LAST_RESORTS)]
    for found in filter(None, (_grid(names, *pattern) for pattern in patterns)):
        variables, stages = _sides(found)
        if len(found.parts) > 0.75 * variables * stages and min(variables, stages) > 1:
            return found
    return None


def _among_others(names: list[str], set_units_aside: bool) -> Split | None:
    """The largest grid, however sparse, that is two by two and whose stages sound like such."""
    patterns = [
        p for m in _MARKS for p in (f"{{variable}}{m}{{stage}}", f"{{stage}}{m}{{variable}}")
    ]
    found = []
    for pattern in patterns:
        parts = _split(names, pattern, set_units_aside).parts
        staged = [name for name, (_, stage) in parts.items() if stage_likeness([stage]) > 0]
        if (split := _grid(staged, pattern, set_units_aside, 0)) and min(_sides(split)) > 1:
            found.append(split)
    return max(found, key=lambda split: len(split.parts), default=None)


def _sides(split: Split) -> list[int]:
    """How many variables, and how many stages."""
    return [len(set(labels)) for labels in zip(*split.parts.values(), strict=True)]


def is_grid(names: list[str]) -> bool:
    """Whether these are clearly the headers of a wide sheet."""
    return _guess(names, True) is not None


def split_headers(
    names: list[str], pattern: str | None, set_units_aside: bool = True, stages: Sequence[str] = ()
) -> Split:
    """The headers that fit the pattern, which is guessed if there is none. It may be ``FLAT``.

    ``stages`` are those that a model expects.
    """
    pattern = FLAT if pattern is None and [*stages] == [ONCE] else pattern
    if pattern is None:
        found = _guess(names, set_units_aside)
        if (
            found
            and not stages
            and _sides(found)[1] == 1
            and stage_likeness([s for _, s in found.parts.values()]) < 1
        ):
            found = None  # an ending that all share, as in T1_hour and T2_hour, is no stage
        found = found or _unmarked(names) or _among_others(names, set_units_aside)
        return found or _split(names, FLAT, False)
    splits = [_split(names, pattern, aside) for aside in (set_units_aside, False)]
    if not (found := max(splits, key=lambda split: len(split.parts))).parts:
        raise TableError(f"No header fits --pattern {pattern!r}. Headers: {listing(names)}.")
    return found
