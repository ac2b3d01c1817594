"""What moving a patch of readings goes with, on the scale of the response."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpmr.findings import words
from jaxpmr.findings.courses import Course, Told, told_of
from jaxpmr.findings.patches import Patch
from jaxpmr.findings.subject import Subject
from jaxpmr.findings.view import View

_AVERAGED = 256  # samples, at most
_SURE = 0.95
_MINOR = 0.25  # of the largest change in a class's chance


class Change(NamedTuple):
    """A change in the mean of y. The ends are ``None`` without a posterior."""

    outcome: str
    effect: float
    low: float | None
    high: float | None
    unit: str

    def __str__(self) -> str:
        sign, ends = -1 if self.effect < 0 else 1, ""
        if self.low is not None and self.high is not None:
            low, high = sorted((sign * self.low, sign * self.high))
            scale = min(max(abs(self.effect), (high - low) / 2), 3 * (high - low))
            ends = f" ({words.number(low, scale)} to {words.number(high, scale)})"
        size = words.number(abs(self.effect), scale if ends else None)
        amount = f"{size} {self.unit}".rstrip().replace(" %", "%")
        where = f" in {self.outcome}" * bool(self.outcome)
        return f"a {'fall' if sign < 0 else 'rise'} of {amount}{ends}{where}"


@dataclass(frozen=True, repr=False)
class Finding:
    """Readings that go with the response, with all other readings held steady.

    Attributes:
        variables: One name, or those of near-copies of which at least one matters.
        place: Where or when, in words.
        stages: The names of the columns.
        steps: By how much each variable is moved there: about one standard deviation. Along a
            curve it is from where the response is lowest, or highest, to where it differs most.
        units: Of those steps.
        changes: What that goes with, averaged over the samples. Of several classes or responses,
            the one that changes most comes first.
        probability: That any of these readings matters; ``None`` without a posterior, and if
            they were forced in.
        sentence: All that in words, and
        remarks: what is unsure about it.
        indices: For each mode, the patch's indices.
        output: The number of the class or response that comes first.
        shape: ``"line"``; ``"valley"`` or ``"hill"`` if the response turns; otherwise ``"curve"``.
        window: The readings between which a curve is level at its lowest or highest, with ``None``
            for an open end. It is ``None`` unless the posterior supports one.
        course: The curve, on the scale of the response.
    """

    variables: tuple[str, ...]
    place: str
    stages: tuple[str, ...]
    steps: tuple[float, ...]
    units: tuple[str, ...]
    changes: tuple[Change, ...]
    probability: float | None
    sentence: str
    remarks: tuple[str, ...]
    indices: tuple[tuple[int, ...], ...] = field(metadata={"internal": True})
    output: int = field(metadata={"internal": True})
    shape: str = "line"
    window: tuple[float | None, float | None] | None = None
    course: Course | None = field(default=None, metadata={"internal": True}, compare=False)

    @property
    def name(self) -> str:
        """The variable, or "one of" several."""
        return "one of " * (len(self.variables) > 1) + words.listed(self.variables, "or")

    @property
    def is_clear(self) -> bool:
        """False if the interval reaches zero."""
        return _excludes_zero(self.changes[0])

    def __repr__(self) -> str:
        return " ".join([self.sentence, *self.remarks])


def findings_of(
    view: View, subject: Subject, patches: list[Patch], level: float
) -> tuple[Finding, ...]:
    """A finding for each patch."""
    if not patches:
        return ()
    rows = np.random.default_rng(0).permutation(len(subject.X))[:_AVERAGED]
    data = jax.tree.map(lambda x: x[rows], subject.data)
    etas, found = view.etas(data), []
    for patch in patches:
        if patch.is_curved and (told := told_of(view, subject, patch, data, etas, level)):
            found.append(_finding(view, subject, patch, told.means, level, told))
            continue
        before = etas
        if patch.is_switch:  # all samples off, against all on
            lead = data.X[:, *np.ix_(*patch.indices)][:, 0].reshape(len(rows), -1)
            lead = lead[:, patch.shift[0].ravel() != 0]
            on = (lead - lead.min()).mean(1) / patch.step
            before = etas - on[:, None] * patch.moves[:, None]
        means = [view.means(eta).mean(1) for eta in (before, before + patch.moves[:, None])]
        found.append(_finding(view, subject, patch, means, level))
    return tuple(found)


def _finding(
    view: View,
    subject: Subject,
    patch: Patch,
    means: list[np.ndarray],
    level: float,
    told: Told | None = None,
) -> Finding:
    (before, after), (factor, unit) = means, subject.scale
    draws, unit = factor * (after - before), "percentage points" if unit == "%" else unit
    names = [subject.outcome(k) for k in range(draws.shape[1])]
    if view.family.coupling is not None:  # a hazard is known only up to a factor
        draws, unit, names = 100 * (after / before - 1), "%", ["the hazard"]
    tails = [(1 - level) / 2, (1 + level) / 2]
    ends: Any = np.quantile(draws, tails, axis=0).T.tolist()
    ends = ends if view.draws else [(None, None)] * len(names)
    spreads = np.nanstd(subject.y, 0) if subject.y.ndim == 2 else 1
    order = np.lexsort(
        (-abs(draws.mean(0)) / spreads, np.arange(len(names)) != (told and told.output))
    )
    changes = tuple(
        Change(names[k], float(draws[:, k].mean()), ends[k][0], ends[k][1], unit) for k in order
    )

    rows, shifts = patch.indices[0], patch.shift.reshape(len(patch.shift), -1)
    variables = subject.variables(patch.indices)
    units = tuple(subject.units[row] for row in rows)
    steps = (
        told.steps
        if told
        else tuple((shifts.sum(1) / np.maximum((shifts != 0).sum(1), 1)).tolist())
    )
    amount = words.with_unit(f"{patch.step:,.10g}", units[0], is_change=True)
    place, is_even = subject.place(patch.indices), np.ptp(shifts[0, shifts[0] != 0]) == 0
    moved = f"{variables[0]} higher by {amount}{' on average' * (not is_even)} {place}".rstrip()
    if len(rows) > 1:
        moved += f", with its near-cop{'y' if len(rows) == 2 else 'ies'} in step,"
    least = _MINOR * abs(changes[0].effect) * bool(subject.classes)
    named = [changes[0], *(c for c in changes[1:3] if _excludes_zero(c) and abs(c.effect) > least)]
    is_forced = bool(view.forced[0][list(rows)].all())
    probability = float(patch.held.mean()) if view.draws and not is_forced else None
    if_real = None
    if probability and not _excludes_zero(changes[0]) and probability < (1 + level) / 2:
        held = draws[patch.held, order[0]]
        if_real = Change(
            "", held.mean(), np.quantile(held, tails[0]), np.quantile(held, tails[1]), unit
        )
    return Finding(
        variables=variables,
        place=place,
        stages=tuple(subject.labels[1][k] for k in patch.indices[1]) if patch.indices[1:] else (),
        steps=steps,
        units=units,
        changes=changes,
        probability=probability,
        sentence=told.sentence
        if told
        else f"{moved} goes with {words.listed([str(change) for change in named])}.",
        remarks=_remarks(
            subject,
            patch,
            list(zip(variables, steps, units, strict=True)),
            changes[0],
            probability,
            if_real,
            is_curved=told is not None,
        ),
        indices=patch.indices,
        output=int(order[0]),
        **{name: getattr(told, name) for name in ("shape", "window", "course") if told},
    )


def _excludes_zero(change: Change) -> bool:
    return change.low is None or change.high is None or change.low * change.high > 0


def _remarks(
    subject: Subject,
    patch: Patch,
    moves: list[tuple[str, float, str]],
    change: Change,
    probability: float | None,
    if_real: Change | None,
    is_curved: bool,
) -> tuple[str, ...]:
    remarks = []
    if patch.unsure[0]:
        others = [
            f"{name} {'higher' if step > 0 else 'lower'} by "
            + words.with_unit(words.number(abs(step)), unit, is_change=True)
            for name, step, unit in moves[1:]
        ]
        names = words.listed([name for name, _, _ in moves], "or")
        remarks.append(f"It could be any one of these, which the data cannot tell apart: {names}.")
        if len({(words.number(step), unit) for _, step, unit in moves}) > 1:
            remarks.append(f"In step means {words.listed(others, most=4)}.")
    if any(patch.unsure[1:]):
        noun = "slices" if subject.spans else "stages" if subject.table else "columns"
        remarks.append(f"It may be only some of those {noun}; the data cannot tell which.")
    if probability is not None:
        remarks.append(f"The probability of this link is {words.percent(probability)}.")
    if is_curved:
        if probability is not None and probability < _SURE:
            remarks.append("The figures are for the case that it is there.")
    elif if_real is not None:
        remarks.append(f"The figure allows for there being none; if there is one, it is {if_real}.")
    elif not _excludes_zero(change):
        remarks.append("Its direction is not certain.")
    return tuple(remarks)
