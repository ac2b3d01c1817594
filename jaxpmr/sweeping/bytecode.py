"""Read from a function's bytecode which outer names it uses, and which it changes."""

import dis
import itertools
from collections import defaultdict
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple

_OUTER = ("LOAD_GLOBAL", "LOAD_DEREF")
_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR")
_STORES = ("STORE_SUBSCR", "STORE_SLICE", "STORE_ATTR", "DELETE_SUBSCR")
_MUTATORS = {"append", "appendleft", "extend", "insert", "add", "update", "setdefault", "pop"}


class Use(NamedTuple):
    """One mention of a name: ``np.random.normal`` has the attributes "random" and "normal"."""

    name: str
    attributes: tuple[str, ...]
    #: "rebinds" the name, "stores" into its value, calls a method that "mutates" lists, or "reads".
    action: str


def uses(code: CodeType) -> Iterator[Use]:
    """Every mention of a global, a closed-over name or ``self``, in nested functions too."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    # The steps of ``a.b[i] = x`` are scattered, but all those that act on ``a`` start where it does.
    by_start = defaultdict(list)
    for step in steps:
        by_start[_start(step)].append(step)
    for place, step in enumerate(steps):
        is_self = step.opname.startswith("LOAD_FAST") and step.argval == "self"
        if step.opname in ("STORE_GLOBAL", "STORE_DEREF") and step.argval not in code.co_cellvars:
            yield Use(step.argval, (), "rebinds")
        elif step.opname in _OUTER or is_self:
            following = (
                steps[i] for i in range(place + 1, len(steps)) if steps[i].opname != "COPY"
            )
            chain = itertools.takewhile(lambda later: later.opname in _ATTRIBUTE, following)
            attributes = tuple(later.argval for later in chain)
            yield Use(step.argval, attributes, _action(by_start[_start(step)]))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from (
                use
                for use in uses(constant)
                if use.name not in code.co_cellvars or use.name == "self"
            )


def _start(step: dis.Instruction) -> Any:
    positions = step.positions
    if positions is None or positions.col_offset is None:
        return step.offset
    return positions.lineno, positions.col_offset


def _action(steps: list[dis.Instruction]) -> str:
    if any(step.opname in _STORES for step in steps):
        return "stores"
    mutates = any(step.opname in _ATTRIBUTE and step.argval in _MUTATORS for step in steps)
    return "mutates" if mutates else "reads"
