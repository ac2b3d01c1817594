"""What moving a patch of readings goes with, on the scale of the response."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpmr._internal.basics import printable
from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr.reports import phrases, words
from jaxpmr.reports.cell_groups import Patch
from jaxpmr.reports.contrasts import Adjusted, Move
from jaxpmr.reports.partial_dependence import Course, Told, told_of
from jaxpmr.reports.subject import Subject
from jaxpmr.reports.view import View

_AVERAGED = 256  # samples, at most
_SURE = 0.95
_SHORTENINGS = 6
_MINOR = 0.25  # of the largest change in a class's chance


@pickled_by_name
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


@pickled_by_name
@dataclass(frozen=True, repr=False)
class Finding:
    """Readings that go with the response, with all other readings held steady.

    Attributes:
        variables: One name, or those of near-copies of which at least one matters.
        place: Where or when, in words.
        stages: The names of the columns.
        steps: By how much each variable is moved there: about one standard deviation, or less
            if it seldom moves that far alone. Along a curve it is from where the response is lowest,
            or highest, to where it differs most.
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
        kind: ``"reading"``; or, of stages that move together, their ``"level"`` or a ``"change"``
            between them.
        statistics: Which of the first variable's statistics, if the table has several.
        is_reversed: Whether the plain association has the other sign.
        is_followed: Whether the other readings are not held, since it cannot move without them.
        readings: Each sample's value of what is moved.
        direction: How each cell of the patch moves as that rises by 1.
        adjusted: The samples with the rest of the model held steady, if the raw ones would
            hide the finding, or the variable is measured once.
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
    kind: str = "reading"
    statistics: tuple[str, ...] = ()
    is_reversed: bool = False
    is_followed: bool = False
    readings: Any = field(default=None, metadata={"internal": True}, compare=False)
    direction: Any = field(default=None, metadata={"internal": True}, compare=False)
    adjusted: Adjusted | None = field(default=None, metadata={"internal": True}, compare=False)

    @property
    def name(self) -> str:
        """The variable, or "one of" several."""
        return "one of " * (len(self.variables) > 1) + words.listed(self.variables, "or")

    @property
    def is_clear(self) -> bool:
        """False if the interval reaches zero."""
        return _excludes_zero(self.changes[0])

    def __repr__(self) -> str:
        return printable(" ".join([self.sentence, *self.remarks]))


def findings_of(
    view: View, subject: Subject, patches: list[Patch], level: float
) -> tuple[Finding, ...]:
    """A finding for each patch."""
    if not patches:
        return ()
    rows = np.random.default_rng(0).permutation(len(subject.X))[:_AVERAGED]
    etas, found = view.etas(jax.tree.map(lambda x: x[rows], subject.data)), []
    for move in (Move.of(subject, patch) for patch in patches):
        curved = move.along_a_curve()
        if move.patch.is_curved and (told := told_of(view, subject, curved, rows, etas, level)):
            found.append(_finding(view, subject, curved, told.means, level, told))
        else:
            found.append(_finding(view, subject, *_stepped(view, subject, move, rows, etas), level))
    return tuple(found)


def _stepped(
    view: View, subject: Subject, move: Move, rows: np.ndarray, etas: np.ndarray
) -> tuple[Move, list[np.ndarray]]:
    """The mean of y before and after a step, which is shortened if a steep link overshoots y."""
    patch, readings = move.patch, move.conditional.readings
    if move.is_followed:
        patch = patch._replace(moves=patch.step * move.slopes(etas, rows))
    if patch.is_switch:  # all samples off, against all on
        etas = etas - (readings[rows, None] - readings.min()) / patch.step * patch.moves[:, None]
    span = np.nanmax(subject.y, 0) - np.nanmin(subject.y, 0)
    is_bounded = subject.classes or patch.is_switch or view.family.coupling or not np.all(span)
    before = view.means(etas).mean(1)
    for _ in range(_SHORTENINGS):
        after = view.means(etas + patch.moves[:, None]).mean(1)
        if is_bounded or (abs(after - before).mean(0) <= span).all():
            break
        patch = patch.with_step(words.step_below(0.9 * patch.step))
    return move._replace(patch=patch), [before, view.means(etas + patch.moves[:, None]).mean(1)]


def _changes(
    view: View, subject: Subject, means: list[np.ndarray], level: float, first: int | None
) -> tuple[tuple[Change, ...], int, np.ndarray]:
    """Each entry's change; and the number and the draws of the one that comes first."""
    (before, after), (factor, unit) = means, subject.scale
    draws, unit = factor * (after - before), "percentage points" if unit == "%" else unit
    names = [subject.outcome(k) for k in range(draws.shape[1])]
    if view.family.coupling is not None:  # a hazard is known only up to a factor
        draws, unit, names = 100 * (after / before - 1), "%", ["the hazard"]
    ends: Any = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0).T.tolist()
    ends = ends if view.draws else [(None, None)] * len(names)
    spreads = np.nanstd(subject.y, 0) if subject.y.ndim == 2 else 1
    order = np.lexsort((-abs(draws.mean(0)) / spreads, np.arange(len(names)) != first))
    changes = tuple(
        Change(names[k], float(draws[:, k].mean()), ends[k][0], ends[k][1], unit) for k in order
    )
    return changes, int(order[0]), draws[:, order[0]]


def _finding(
    view: View,
    subject: Subject,
    move: Move,
    means: list[np.ndarray],
    level: float,
    told: Told | None = None,
) -> Finding:
    patch, rows = move.patch, move.patch.indices[0]
    changes, output, draws = _changes(view, subject, means, level, told and told.output)
    steps = told.steps if told else phrases.steps_of(patch)
    least = _MINOR * abs(changes[0].effect) * bool(subject.classes)
    named = [changes[0], *(c for c in changes[1:3] if _excludes_zero(c) and abs(c.effect) > least)]
    is_forced = bool(view.forced[0][list(rows)].all())
    probability = float(patch.held.mean()) if view.draws and not is_forced else None
    effect = changes[0].effect * (-1 if view.family.coupling else 1)  # a hazard shortens the time
    is_reversed, is_plainly = move.is_reversed(subject, output, effect)
    is_reversed &= told is None and not move.is_followed and _excludes_zero(changes[0])
    is_hidden = (
        is_reversed or move.is_cramped or patch.kind == "change" or subject.is_once(patch.indices)
    )

    remarks = phrases.on_the_patch(subject, patch, steps) + phrases.on_the_move(subject, move)
    if is_reversed:
        remarks.append(
            f"Taken alone it goes the opposite way{', if only faintly' * (not is_plainly)}: this is "
            "the reverse of the plain association, and shows only with the other readings held steady."
        )
    remarks += _on_the_doubt(changes[0], draws[patch.held], probability, level, told is not None)
    measures = [subject.measure(row) for row in rows]
    variables = subject.variables(patch.indices) if subject.symmetric else [m[0] for m in measures]
    firsts = [variables.index(name) for name in dict.fromkeys(variables)]
    return Finding(
        variables=tuple(variables[i] for i in firsts),
        place=phrases.place_of(subject, patch),
        stages=tuple(subject.labels[1][k] for k in patch.indices[1]) if patch.indices[1:] else (),
        steps=tuple(steps[i] for i in firsts),
        units=tuple(subject.units[rows[i]] for i in firsts),
        changes=changes,
        probability=probability,
        sentence=told.sentence
        if told
        else f"{phrases.moved(subject, patch)} goes with {words.listed([*map(str, named)])}.",
        remarks=tuple(remarks),
        indices=patch.indices,
        output=output,
        **{name: getattr(told, name) for name in ("shape", "window", "course") if told},
        kind=patch.kind,
        statistics=tuple(what for name, what in measures if what and name == variables[0]),
        is_reversed=is_reversed,
        is_followed=move.is_followed,
        readings=move.conditional.readings,
        direction=patch.shift / patch.step,
        adjusted=move.adjusted(subject, output, view.eta(subject.data))
        if is_hidden and told is None
        else None,
    )


def _excludes_zero(change: Change) -> bool:
    return change.low is None or change.high is None or change.low * change.high > 0


def _on_the_doubt(
    change: Change, held: np.ndarray, probability: float | None, level: float, is_curved: bool
) -> list[str]:
    """``held`` are the draws of the change in which the patch matters."""
    remarks = []
    if probability is not None:
        remarks.append(f"The probability of this link is {words.percent(probability)}.")
    if is_curved:
        if probability is not None and probability < _SURE:
            remarks.append("The figures are for the case that it is there.")
    elif not _excludes_zero(change):
        if probability and probability < (1 + level) / 2:
            low, high = np.quantile(held, [(1 - level) / 2, (1 + level) / 2])
            real = Change("", held.mean(), low, high, change.unit)
            remarks.append(
                f"The figure allows for there being none; if there is one, it is {real}."
            )
        else:
            remarks.append("Its direction is not certain.")
    return remarks
