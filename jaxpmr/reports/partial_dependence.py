"""Partial dependence: how the response runs over the range of a curved patch of readings, in words."""

from typing import Any, NamedTuple

import numpy as np

from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr.penalized.curves import spaced
from jaxpmr.reports import words
from jaxpmr.reports.cell_groups import in_step
from jaxpmr.reports.conditional_spread import reading_of
from jaxpmr.reports.contrasts import Move
from jaxpmr.reports.subject import Subject
from jaxpmr.reports.view import View

_AVERAGED = 48  # samples, spread evenly over what the other readings predict
_LEVEL = 0.1, 0.25  # of a rise: a point is level with the extreme within these, probably and surely
_SIDE = 0.15  # of the whole range: a smaller rise on one side is passed over
_TOGETHER = 0.8  # the spread of several readings' average over their own, for it to stand for them
_FEW = 20  # distinct readings, of which a range is to name the ends as included
_HOLDS = 0.15  # of the samples: the least that a range must hold to be named
_WORDS = {1: ("lower", "lowest", "rises"), -1: ("higher", "highest", "falls")}


@pickled_by_name
class Course(NamedTuple):
    """The mean of y at each reading of a finding, with all other readings as they occur."""

    values: np.ndarray  #: of the first variable, averaged over the finding's place
    mean: np.ndarray
    low: np.ndarray | None
    high: np.ndarray | None
    readings: np.ndarray  #: each sample's
    outcome: str
    unit: str


class Told(NamedTuple):
    """What the posterior supports of a course."""

    course: Course
    output: int
    shape: str
    window: tuple[float | None, float | None] | None
    sentence: str
    means: list[np.ndarray]  #: (draws, entries), at the two readings that differ most, and
    steps: tuple[float, ...]  #: how far each variable moves between them


class _Reading:
    """Draws of a course, (draws, values), of which a share ``level`` must bear out any statement."""

    def __init__(
        self, draws: np.ndarray, course: Course, level: float, unit: str, has_windows: bool
    ) -> None:
        self.draws, self.mean, self.course = draws, draws.mean(0), course
        self.level, self.unit, self.has_windows = level, unit, has_windows

    def extreme(self, way: int) -> int:
        """The lowest point if ``way`` is 1, and the highest if it is -1."""
        return int((way * self.mean).argmin())

    def _rises(self, way: int) -> np.ndarray:
        return way * (self.draws - self.draws[:, [self.extreme(way)]])

    def sides(self, way: int) -> list[int]:
        """On each side of the extreme, the point that is most surely far from it, if any is."""
        surely = np.quantile(self._rises(way), (1 - self.level) / 2, 0)
        parts = np.split(np.arange(len(surely)), [self.extreme(way)])
        ends = [int(part[surely[part].argmax()]) for part in parts if len(part)]
        return [i for i in ends if surely[i] > 0 and self.rise(way, i) >= _SIDE * np.ptp(self.mean)]

    def rise(self, way: int, point: int) -> float:
        return float(abs(self.mean[point] - self.mean[self.extreme(way)]))

    def window(self, way: int) -> tuple[int, int] | None:
        """The points around the extreme that are surely level with it, if enough samples lie there."""
        if not (self.has_windows and (sides := self.sides(way))):
            return None
        rises = self._rises(way) / min(self.rise(way, side) for side in sides)
        level = (rises.mean(0) <= _LEVEL[0]) & (np.quantile(rises, self.level, 0) <= _LEVEL[1])
        span = next(
            run for run in words.runs([*np.flatnonzero(level)]) if run[1] >= self.extreme(way)
        )
        return span if self._inside(span).mean() >= _HOLDS else None

    def _inside(self, span: tuple[int, int]) -> np.ndarray:
        low, high = self.ends(span)
        readings = self.course.readings
        return (readings >= (-np.inf if low is None else low)) & (
            readings <= (np.inf if high is None else high)
        )

    def ends(self, span: tuple[int, int]) -> tuple[float | None, float | None]:
        """In the reading's unit; ``None`` at an end of its range."""
        (first, last), values = span, self.course.values
        return float(values[first]) if first else None, float(values[last]) if last < len(
            values
        ) - 1 else None

    def _value(self, value: float) -> str:
        readings = self.course.readings
        spread = np.subtract(*np.quantile(readings, [0.75, 0.25])) or readings.std()
        return words.number(value, spread)

    def _outcome(self, value: float) -> str:
        resolution = np.ptp(self.mean)
        if self.mean.min() > 0:  # a small rate is not 0
            resolution = np.clip(10 * value, resolution / 10, resolution)
        return words.with_unit(words.number(value, resolution), self.course.unit)

    def at(self, point: int) -> str:
        """For example "62% at 54 bar"."""
        reading = words.with_unit(self._value(self.course.values[point]), self.unit)
        return f"{self._outcome(self.mean[point])} at {reading}"

    def about(self, span: tuple[int, int]) -> str:
        """The response over the samples in a window."""
        readings = self.course.readings[self._inside(span)]
        return f"about {self._outcome(np.interp(readings, self.course.values, self.mean).mean())}"

    def where(self, span: tuple[int, int]) -> str:
        """For example "between 48 and 51 bar"."""
        low, high = (None if end is None else self._value(end) for end in self.ends(span))
        above, below = (
            ("at least", "at most")
            if len(np.unique(self.course.readings)) <= _FEW
            else ("above", "below")
        )
        text = f"{above} {low}" if high is None else f"{below} {high}" if low is None else high
        return words.with_unit(
            f"between {low} and {high}" if low and high and low != high else text, self.unit
        )


def _in_words(
    read: _Reading, name: str, place: str
) -> tuple[str, int, tuple[int, int] | None, str] | None:
    """The shape, the way from its extreme, any window, and what follows the outcome's name."""
    two_sided = [way for way in (1, -1) if len(read.sides(way)) == 2]
    ways = two_sided or [way for way in (1, -1) if read.sides(way)]
    if not ways:
        return None
    if two_sided:
        way = max(ways, key=lambda way: min(read.rise(way, side) for side in read.sides(way)))
    else:
        way = next((way for way in ways if read.window(way)), ways[0])
    span, sides, extreme = read.window(way), read.sides(way), read.extreme(way)
    (lower, lowest, rises), here = _WORDS[way], f" {place}".rstrip()
    shape = "curve" if not two_sided else "valley" if way == 1 else "hill"
    if span is None and two_sided:
        ends = f"{read.at(extreme)}, against {read.at(sides[0])} and {read.at(sides[1])}"
        return (
            shape,
            way,
            None,
            f"is {lower} at middle values of {name}{here} than at both ends: {ends}.",
        )
    if span is None:
        first, last = sorted([extreme, sides[0]])
        moves = "rises" if read.mean[last] > read.mean[first] else "falls"
        ends = f"from {read.at(first)} to {read.at(last)}"
        return (
            shape,
            way,
            None,
            f"{moves} with {name}{here}, but not along a straight line: {ends}.",
        )
    text = (
        f"is {lowest}, {read.about(span)}, while {name} is {read.where(span)}{here}, and {rises} "
    )
    if two_sided:
        return (
            shape,
            way,
            span,
            f"{text}on both sides: to {read.at(sides[0])} and {read.at(sides[1])}.",
        )
    text += f"{'above' if sides[0] > extreme else 'below'} that"
    if plateau := read.window(-way):
        return (
            shape,
            way,
            span,
            f"{text}, to {read.about(plateau)} while it is {read.where(plateau)}.",
        )
    return shape, way, span, f"{text}: to {read.at(sides[0])}."


def told_of(
    view: View, subject: Subject, move: Move, rows: np.ndarray, etas: np.ndarray, level: float
) -> Told | None:
    """The partial dependence on a curved patch, over some samples whose linear predictors are ``etas``.

    It is ``None`` if no rise is sure.
    """
    patch, readings = move.patch, move.conditional.readings
    cells: Any = (slice(None), *np.ix_(*patch.indices))
    values, moving = subject.X[cells], patch.shift != 0
    grid = spaced(np.moveaxis(in_step(values, patch.shift, np.linspace(0, 1, 17)), 0, -1))
    for cell in np.ndindex(moving.shape):  # between readings that occur, only the prior speaks
        seen = np.unique(values[:, *cell])
        grid[:, *cell] = seen[np.searchsorted((seen[1:] + seen[:-1]) / 2, grid[:, *cell])]
    rest, along = etas - view.effects(patch.indices, values[rows]), reading_of(grid, patch.shift)
    slopes = move.slopes(rest, rows)[:, None]
    rest = rest - slopes * readings[rows, None]
    picks = np.argsort(rest.mean(0)[:, 0], kind="stable")
    count = min(_AVERAGED, len(picks))
    rest = rest[:, picks[(np.arange(0.5, count) * len(picks) / count).astype(int)]]
    effects = (view.effects(patch.indices, grid) + slopes * along[:, None]).swapaxes(0, 1)
    means = np.stack([view.means(rest + effect[:, None]).mean(1) for effect in effects], 1)

    spreads = np.nanstd(subject.y, 0) if subject.y.ndim == 2 else 1
    output = int((np.ptp(means.mean(0), axis=0) / spreads).argmax())
    (factor, unit), outcome = subject.scale, subject.outcome(output)
    draws = factor * means[..., output]
    if view.family.coupling is not None:  # a hazard is known only up to a factor
        draws = means[..., output] / view.means(etas).mean(1)
        outcome, unit = "the hazard", "times its average"
    draws, tails = draws[patch.held], [(1 - level) / 2, (1 + level) / 2]
    low, high = np.quantile(draws, tails, 0) if view.draws else (None, None)
    course = Course(along, draws.mean(0), low, high, readings, outcome, unit)

    row = patch.indices[0][0]
    together = readings.std() >= _TOGETHER * values[:, 0].std(0)[moving[0]].mean()
    read = _Reading(draws, course, level, subject.units[row], bool(view.draws and together))
    notes = ["on average" if together else "throughout"] * int(moving[0].sum() > 1)
    where = subject.place(patch.indices)
    place = " ".join([*notes * bool(where), where]).strip()
    if len(patch.indices[0]) > 1:
        place += f" ({words.with_near_copies(len(patch.indices[0]) - 1)})"
    if (found := _in_words(read, subject.variables(patch.indices)[0], place.strip())) is None:
        return None
    shape, way, span, text = found
    start, end = read.extreme(way), max(read.sides(way), key=lambda side: read.rise(way, side))
    gaps = (grid[end] - grid[start]).reshape(len(moving), -1).sum(1)
    steps = gaps / moving.reshape(len(moving), -1).sum(1).clip(1)
    opening = outcome.replace("the ", "The ", 1) if outcome.startswith("the ") else outcome
    window, ends = span and read.ends(span), [means[:, start], means[:, end]]
    return Told(course, output, shape, window, f"{opening} {text}", ends, tuple(steps.tolist()))
