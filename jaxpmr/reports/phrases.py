"""A move in words: what moves, where, by how much, and with what."""

import re

import numpy as np

from jaxpmr.reports import words
from jaxpmr.reports.cell_groups import Patch
from jaxpmr.reports.contrasts import Move
from jaxpmr.reports.subject import Subject


def steps_of(patch: Patch) -> tuple[float, ...]:
    """By how much each row moves."""
    shifts = patch.shift.reshape(len(patch.shift), -1)
    if patch.kind == "change":
        ends = shifts[:, shifts[0].argmax()], shifts[:, shifts[0].argmin()]
        return (patch.step, *(ends[0] - ends[1])[1:].tolist())
    return tuple((shifts.sum(1) / np.maximum((shifts != 0).sum(1), 1)).tolist())


def place_of(subject: Subject, patch: Patch) -> str:
    """Where it moves."""
    place = subject.place(patch.indices)
    if patch.kind == "change":
        rows, columns = patch.indices[0], np.array(patch.indices[1])
        early, late = (columns[way * patch.shift[0] > 0].tolist() for way in (-1, 1))
        start, end = (subject.place([rows, side]) for side in (early, late))
        if subject.spans is None and len(columns) == 2:
            return f"from {start.removeprefix('at ')} to {end.removeprefix('at ')}"
        return f"{end} relative to {re.sub('^(at|in) ', '', start)}"
    if patch.kind == "level" and place:
        stages = (np.ptp(subject.X[:, patch.indices[0][0]], axis=0) > 0).sum()
        return "throughout" if len(patch.indices[1]) >= stages else place
    return place


def moved(subject: Subject, patch: Patch) -> str:
    """For example "Temp higher by 5 °C at Cooling"."""
    name, rows = subject.variables(patch.indices)[0], patch.indices[0]
    amount = words.with_unit(f"{patch.step:,.10g}", subject.units[rows[0]], is_change=True)
    place, lead = place_of(subject, patch), patch.shift[0][patch.shift[0] != 0]
    if patch.is_switch and patch.step == 1 and " = " in name:  # a label of a text column
        text = name
    elif patch.kind != "change":
        text = f"{name} higher by {amount}{' on average' * bool(np.ptp(lead))} {place}".rstrip()
    elif " relative to " in place:
        text = f"{name} higher by {amount} {place}, at the same level,"
    else:
        text = f"{name} rising by {amount} more {place}, at the same level,"
    if len(rows) > 1:
        text = f"{text.rstrip(',')}, {words.with_near_copies(len(rows) - 1)},"
    return text


def on_the_patch(subject: Subject, patch: Patch, steps: tuple[float, ...]) -> list[str]:
    """What is unsure of its rows and columns."""
    remarks, rows = [], patch.indices[0]
    if patch.unsure[0]:
        names, units = subject.variables(patch.indices), [subject.units[row] for row in rows]
        others = [
            f"{name} {'higher' if step > 0 else 'lower'} by "
            + words.with_unit(words.number(abs(step)), unit, is_change=True)
            for name, step, unit in list(zip(names, steps, units, strict=True))[1:]
        ]
        variables, statistics = zip(*map(subject.measure, rows), strict=True)
        choice = words.listed(names, "or")
        if len(set(variables)) == 1:
            choice, others = f"its {words.listed(statistics, 'or')}", []
        remarks.append(f"It could be any one of these, which the data cannot tell apart: {choice}.")
        if others and len({*zip(map(words.number, steps), units, strict=True)}) > 1:
            remarks.append(f"In step means {words.listed(others, most=4)}.")
    noun = "slices" if subject.spans else "stages" if subject.table else "columns"
    if subject.symmetric or subject.place(patch.indices):
        if any(patch.unsure[1:]):
            remarks.append(f"It may be only some of those {noun}; the data cannot tell which.")
        if patch.likeliest:
            place = subject.place([rows, patch.likeliest])
            remarks.append(f"Those {noun} move together; the link itself is probably {place}.")
    return remarks


def on_the_move(subject: Subject, move: Move) -> list[str]:
    """A sentence on the readings that this one moves with, if it seldom moves alone."""
    if move.is_followed:
        return [
            f"It moves with {move.company(subject)}, and here they are not held, but follow it."
        ]
    if move.is_cramped:
        times = words.number(1 / move.conditional.share)
        return [
            f"The step is short because it seldom moves alone: it varies {times} times as much "
            f"together with {move.company(subject)}."
        ]
    return []
