"""From a patch to a move that occurs in the data, and what there is to say of that move."""

from typing import NamedTuple

import numpy as np

from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr.reports import words
from jaxpmr.reports.cell_groups import Patch
from jaxpmr.reports.conditional_spread import ConditionalSpread, conditional_spread_of
from jaxpmr.reports.subject import Subject

#: Of a reading's spread. With less conditional spread the others follow it: along a curve, as it is switched
#: on, and in any case.
_FOR_A_CURVE, _FOR_A_SWITCH, _NONE = 0.5, 0.25, 1e-3
_CRAMPED = 0.3  # the same, below which a step is plainly short
_CLEAR = 2.0  # standard errors


@pickled_by_name
class Adjusted(NamedTuple):
    """Each sample's reading and outcome, less what the rest of the model foretells of them."""

    readings: np.ndarray
    outcomes: np.ndarray


class Move(NamedTuple):
    """A patch whose step the data hold."""

    patch: Patch
    conditional: ConditionalSpread
    is_followed: bool  #: the other readings are not held, but move as they do with it

    @classmethod
    def of(cls, subject: Subject, patch: Patch) -> "Move":
        """With a shorter step if need be."""
        held = np.ones(subject.X.shape[1:], bool)
        if subject.symmetric:  # a patch moves with its mirror image
            held[np.ix_(patch.indices[1], patch.indices[0], *patch.indices[2:])] = False
        conditional = conditional_spread_of(subject.X, patch.indices, patch.shift, held)
        is_followed = conditional.share < (_FOR_A_SWITCH if patch.is_switch else _NONE)
        if not (is_followed or patch.is_switch) and patch.step > 2 * conditional.deviation:
            patch = patch.with_step(words.step_below(2 * conditional.deviation))
        return cls(patch, conditional, is_followed)

    def along_a_curve(self) -> "Move":
        """A curve runs through the whole range of its reading, so it needs more conditional spread."""
        return self._replace(is_followed=self.conditional.share < _FOR_A_CURVE)

    def slopes(self, etas: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(draws, outputs): of the ``etas`` of some samples along the reading, if others follow it."""
        gaps = self.conditional.readings[rows] - self.conditional.readings[rows].mean()
        return self.is_followed * (gaps @ etas) / (gaps @ gaps or 1)

    def is_reversed(self, subject: Subject, output: int, effect: float) -> tuple[bool, bool]:
        """Whether the plain association has the other sign; and whether that is beyond chance."""
        outcomes = subject.outcomes(output)
        known = ~np.isnan(outcomes)
        x, y = (
            values[known] - values[known].mean() for values in (self.conditional.readings, outcomes)
        )
        score = np.sign(effect) * (x @ y) / (np.sqrt((x @ x) * (y @ y) / len(x)) or 1)
        return bool(score < 0), bool(score < -_CLEAR)

    @property
    def is_cramped(self) -> bool:
        """Whether the reading varies far more than its step, together with others."""
        return not self.is_followed and self.conditional.share < _CRAMPED

    def adjusted(self, subject: Subject, output: int, eta: np.ndarray) -> Adjusted:
        """For an added-variable plot, beside the rest of the linear predictor ``eta``.

        Readings that carry no weight are not held, as they would leave nothing of the move to see.
        """
        readings, outcomes = self.conditional.readings, subject.outcomes(output)
        rest = eta - np.outer(readings, self.patch.moves.mean(0) / self.patch.step)
        known = ~np.isnan(outcomes)
        rest, both = rest - rest[known].mean(0), np.c_[readings, outcomes]
        rest *= np.ptp(rest, axis=0) > _NONE * np.ptp(eta)
        return Adjusted(*(both - rest @ np.linalg.lstsq(rest[known], both[known])[0]).T)

    def company(self, subject: Subject) -> str:
        """The readings that it moves with, in words."""
        if self.conditional.partner is None:
            return "other readings"
        cell = [[int(i)] for i in np.unravel_index(self.conditional.partner, subject.X.shape[1:])]
        name = f"{subject.variables(cell)[0]} {subject.place(cell)}".rstrip()
        return f"other readings, above all {name}"
