"""Single samples: those that fit worst, and what set the extreme ones apart."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr.penalized.curves import nonlinear_part
from jaxpmr.reports import words
from jaxpmr.reports.findings import Finding
from jaxpmr.reports.subject import Subject
from jaxpmr.reports.view import View

_MISFITS = 5
_EXTREMES = 8  # in all
_REASONS = 3  # for each
_SLIGHT = 0.1  # of the spread of y
_STEPS = 16
_TOGETHER = 0.5  # correlation


@pickled_by_name
class Misfit(NamedTuple):
    """A sample that is far from its prediction."""

    sample: str
    observed: str
    predicted: str
    row: int


@pickled_by_name
class Reason(NamedTuple):
    """What one finding's readings add to a sample's prediction, against an average sample's."""

    finding: int
    reading: str
    usual: str
    contribution: float


@pickled_by_name
class Extreme(NamedTuple):
    """A sample at one end of the outcomes, and the readings that pushed it that way most."""

    sample: str
    end: str  #: "highest", "lowest", or its class
    observed: str
    reasons: tuple[Reason, ...]


def is_comparable(subject: Subject) -> bool:
    """Whether a sample has one response, which its prediction can be set against."""
    return subject.kind != "survival" and subject.y.ndim == 1


def chances_of(subject: Subject, predictions: np.ndarray) -> np.ndarray:
    """(n, classes), also where only the event's chance is given."""
    return np.c_[1 - predictions, predictions] if subject.kind == "binary" else predictions


def _shown(subject: Subject, value: float, is_observed: bool = True) -> str:
    if subject.classes:
        return subject.classes[int(value)]
    is_count = is_observed and not (subject.y % 1).any()
    spread = np.subtract(*np.quantile(subject.y, [0.75, 0.25])) or subject.y.std()
    text = words.number(value, 10 if is_count else min(spread, abs(value) or spread))
    return words.with_unit(text, subject.response_unit)


def misfits_of(subject: Subject, predictions: np.ndarray) -> tuple[Misfit, ...]:
    """The samples furthest from their predictions; for classes, those given the least chance."""
    if not is_comparable(subject):
        return ()
    if subject.classes:
        own = chances_of(subject, predictions)[np.arange(len(subject.y)), subject.y.astype(int)]
        misses = 1 - own
    else:
        misses = abs(subject.y - predictions)
    return tuple(
        Misfit(
            subject.sample_names[i],
            _shown(subject, subject.y[i]),
            f"{words.percent(own[i])} chance of that"
            if subject.classes
            else _shown(subject, predictions[i], is_observed=False),
            int(i),
        )
        for i in np.argsort(-misses, kind="stable")[:_MISFITS]
        if misses[i] > 0
    )


def _ends(subject: Subject, fitted: np.ndarray) -> list[tuple[int, str, int, int]]:
    """Samples, each with its end, the entry of the mean that speaks of it, and which way it lies."""
    y = subject.y
    if not subject.classes:
        order, count = np.argsort(-y, kind="stable"), min(_EXTREMES, len(y)) // 2
        highest = [(i, "highest", 0, 1) for i in order[:count]]
        return highest + [(i, "lowest", 0, -1) for i in order[::-1][:count]]
    chances, last = chances_of(subject, fitted), len(subject.classes) - 1
    labels = [last, 0] if subject.kind != "classes" else np.argsort(np.bincount(y.astype(int)))
    return [
        (i, subject.classes[k], *((0, 2 * k - 1) if subject.kind == "binary" else (k, 1)))
        for k in labels[:_EXTREMES]
        for i in np.flatnonzero(y == k)[np.argsort(-chances[y == k, k], kind="stable")][
            : max(_EXTREMES // len(labels), 1)
        ]
    ]


def extremes_of(
    view: View, subject: Subject, findings: tuple[Finding, ...], fitted: np.ndarray
) -> tuple[Extreme, ...]:
    """Both ends of the outcomes, since only the user knows which is bad.

    Contributions are integrated gradients from the average X. Where findings move together and pull
    opposite ways, only what is left over is given.
    """
    if not findings or not is_comparable(subject):
        return ()
    ends, average = _ends(subject, fitted), subject.X.mean(0)
    data = jax.tree.map(lambda x: x[[end[0] for end in ends]], subject.data)
    eta, start = view.eta(data), view.eta(data._replace(X=0 * data.X + average))
    if view.features is not None:  # a curve's average is not its value at the average reading
        start = start - nonlinear_part(view.features, view.curve_coef, average[None]).T
    way = start + (np.arange(_STEPS)[:, None, None] + 0.5) / _STEPS * (eta - start)
    (factor, _), parts, readings = subject.scale, [], []
    for finding in findings:
        cells: Any = np.ix_(*finding.indices)
        gaps, values = (data.X - average)[:, *cells].reshape(len(eta), -1), finding.readings
        if finding.kind != "reading":  # a level and a change share their cells
            gaps = np.outer(values[[end[0] for end in ends]] - values.mean(), finding.direction)
        push = gaps @ view.coef[:, *cells].reshape(len(view.coef), -1).T
        bends = view.bends(finding.indices, data.X[:, *cells]).mean(0).T
        push = (push + bends * (finding.kind != "change")) / _STEPS / 2
        up, down = (view.means((way + p).reshape(1, -1, eta.shape[1])) for p in (push, -push))
        parts.append(factor * (up - down).reshape(_STEPS, len(eta), -1).sum(0))
        readings.append(values)
    together = abs(np.corrcoef(readings).reshape(len(readings), -1)) > _TOGETHER
    whole = factor * (view.means(eta[None]) - view.means(start[None]))[0]

    def reason(number: int, row: int, contribution: float) -> Reason:
        values, unit = readings[number], findings[number].units[0]
        texts = (
            words.number(value, min(values.std(), abs(value)))
            for value in (values[row], values.mean())
        )
        reading, usual = (words.with_unit(text, unit) for text in texts)
        return Reason(number, reading, usual, float(contribution))

    reach = factor * 0.5 if subject.classes else fitted.std()
    found = []
    for place, (row, end, entry, sign) in enumerate(ends):
        own = np.array([part[place, entry] for part in parts])
        along, against = (together @ (way * own).clip(0) for way in (sign, -sign))
        own = own * (1 - against / np.where(along > 0, along, np.inf)).clip(0)
        if (total := (sign * own).clip(0).sum()) > (
            most := max(sign * whole[place, entry], 0) + reach
        ):
            own *= most / total  # the rest is cancelled by readings that are in no finding
        best = [k for k in np.argsort(-sign * own)[:_REASONS] if sign * own[k] > _SLIGHT * reach]
        reasons = tuple(reason(int(k), row, own[k]) for k in best)
        observed = _shown(subject, subject.y[row])
        found.append(Extreme(subject.sample_names[row], end, observed, reasons))
    return tuple(found)
