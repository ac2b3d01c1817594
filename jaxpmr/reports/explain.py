"""One call that turns a result into findings, verdicts and samples to look at."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np

from jaxpmr._internal.basics import printable
from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr.bayes.results import assumes_signal
from jaxpmr.preprocessing.argument_types import (
    Covariates,
    PerSample,
    Predictors,
)
from jaxpmr.reports import notable_samples, verdicts, words
from jaxpmr.reports.cell_groups import patches_of
from jaxpmr.reports.findings import Finding, findings_of
from jaxpmr.reports.notable_samples import Extreme, Misfit
from jaxpmr.reports.subject import Subject, subject_of
from jaxpmr.reports.view import View
from jaxpmr.selection.results import DOUBTFUL, LIKELY, selects_nothing

State = Literal["found", "unplaced", "none", "inconclusive"]

NO_SIGNAL = "No signal was found"
_MOST_FINDINGS = 12


@pickled_by_name
@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """What a result says, in the units of the data. Every link is an association, not a cause.

    Attributes:
        state: ``"found"``; ``"unplaced"`` if there is a signal but no variable stands out;
            ``"none"``; or ``"inconclusive"`` if nothing was found by a model that is in doubt.
        headline: That in a sentence, and
        details: what else bears on it, such as how large an effect could have been missed.
        cautions: Those of the table, the result and the skill.
        findings: The strongest first; twelve at most.
        n_weaker: How many more there are.
        level: Of the intervals; ``None`` without a posterior.
        detectable: Where the state is ``"none"``, the share of the variance that one reading
            would have had to explain.
        verdict: The skill in words, or ``None`` if none was given.
        predictions: For each complete sample, held out if ``held_out``, and otherwise fitted.
        misfits: The samples furthest from those.
        extremes: The samples at each end of the outcomes, with the readings that set them apart.
        subject: The data, for pictures.
    """

    state: State
    headline: str
    details: tuple[str, ...]
    cautions: tuple[str, ...]
    findings: tuple[Finding, ...]
    n_weaker: int
    level: float | None
    detectable: float | None
    verdict: str | None
    predictions: np.ndarray
    held_out: bool
    misfits: tuple[Misfit, ...]
    extremes: tuple[Extreme, ...]
    subject: Subject

    def lines(self) -> list[str]:
        """The headline, the numbered findings and the details, without cautions or skill."""
        found = [f"{i}. {finding!r}" for i, finding in enumerate(self.findings, 1)]
        return [self.headline, *found, *self.details]

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        names = [f.name for f in fields(Finding) if not f.metadata]
        plain = ("state", "headline", "details", "n_weaker", "level", "detectable", "verdict")
        return {name: getattr(self, name) for name in plain} | {
            "findings": [
                {name: getattr(finding, name) for name in names}
                | {"changes": [change._asdict() for change in finding.changes]}
                for finding in self.findings
            ],
            "misfits": [misfit.sample for misfit in self.misfits],
        }

    def _paragraphs(self) -> list[str]:
        cautions = [f"Caution: {text}" for text in self.cautions]
        return list(map(printable, [*cautions, *self.lines(), *filter(None, [self.verdict])]))

    def __repr__(self) -> str:
        return "\n".join(
            textwrap.fill(text, 100, subsequent_indent="   ") for text in self._paragraphs()
        )

    def _repr_html_(self) -> str:
        return "".join(f"<p>{html.escape(text)}</p>" for text in self._paragraphs())


@usual_promotion()
def explain(
    result: Any,
    X: Predictors,
    y: PerSample | None = None,
    *,
    skill: Any = None,
    response: str = "y",
    units: Sequence[str] | None = None,
    level: float = 0.9,
    offset: PerSample | None = None,
    covariates: Covariates | None = None,
    trials: PerSample | None = None,
) -> Explanation:
    """Say what a result means: each finding with its direction, size and interval.

    Near-copies, and neighbouring columns that pull the same way, are moved together. A change is on
    the scale of y, and is the plain average over the samples given. Where an effect is curved, the
    finding says instead where y is lowest or highest, and how it runs from there.

    Args:
        result: A selection, a posterior or a fit. Intervals need a posterior.
        X: What it was fitted on. A :class:`~jaxpmr.tables.Table` also gives y, units and times.
        skill: What :func:`cross_validate` returned for the same data, for held-out predictions and
            a verdict.
        response: The name of y.
        units: Of each row.
        level: Of the credible intervals.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level}.")
    view = View(result)
    given = {"offset": offset, "covariates": covariates, "trials": trials, "units": units}
    subject = subject_of(view, X, y, response, **given)
    if skill is not None and len(skill.predictions) != len(subject.kept):
        raise ValueError(
            f"skill is of {len(skill.predictions)} samples, but X has {len(subject.kept)}."
        )
    is_assumed = view.posterior and assumes_signal(view.posterior)
    signal = None if is_assumed else getattr(view.result, "signal_probability", None)
    is_likely = not selects_nothing(view.result) or (signal is not None and signal > LIKELY)
    forced = _forced(view, subject)
    patches = patches_of(view, subject) if is_likely or (forced and view.draws) else []
    patches = [patch for patch in patches if is_likely or view.forced[0][patch.indices[0][0]]]
    strongest = sorted(patches[:_MOST_FINDINGS], key=lambda patch: -patch.size)
    findings = findings_of(view, subject, strongest, level)
    fitted = view.means(view.eta(subject.data)[None])[0]
    fitted = fitted[:, 0] if fitted.shape[1] == 1 else fitted
    predictions = fitted if skill is None else skill.predictions[subject.kept]

    said = (getattr(part, "cautions", ()) for part in (view.result, skill))
    cautions = tuple(dict.fromkeys(sum(said, tuple(getattr(X, "warnings", ())))))
    gain = None if skill is None else verdicts.gain_of(skill)
    failures, share = verdicts.failures_of(view, skill, cautions), None
    state: State
    if findings:
        state, headline = "found", _naming(findings, response)
        details = _about(view, findings, len(patches) - len(findings), level, gain)
    elif is_likely or (gain is not None and gain > verdicts.USEFUL):
        state, details = "unplaced", _candidates(view, subject)
        headline = f"The readings are probably linked with {response}, but no variable stands out."
    elif failures:
        state, headline = "inconclusive", f"The analysis of {response} is inconclusive."
        details = [
            f"Nothing was selected, but that does not show that nothing is there: "
            f"{words.listed(failures)}."
        ]
    else:
        state, headline = "none", f"{NO_SIGNAL} for {response}."
        if signal is not None and signal >= DOUBTFUL:
            headline = f"A signal for {response} is possible, but the data do not settle it."
        elif signal is None and forced:
            headline = f"{NO_SIGNAL} for {response} beyond what was forced in."
        share, missed = verdicts.detectable(view, subject, fitted)
        unseen = "one that acts in both directions, as when too high and too low are both bad"
        unseen = "one that acts only together with another" if view.features else unseen
        details = [missed, f"So could a cause that is not among these readings, or {unseen}."]
    details += forced
    if signal is not None and state != "inconclusive":
        details.append(_chances(view, float(signal), state))
    return Explanation(
        state=state,
        headline=headline,
        details=tuple(details),
        cautions=cautions,
        findings=findings,
        n_weaker=len(patches) - len(findings),
        level=level if view.draws else None,
        detectable=share,
        verdict=None if skill is None else verdicts.skill_in_words(skill, subject),
        predictions=predictions,
        held_out=skill is not None,
        misfits=notable_samples.misfits_of(subject, predictions),
        extremes=notable_samples.extremes_of(view, subject, findings, fitted),
        subject=subject,
    )


def _forced(view: View, subject: Subject) -> list[str]:
    """A sentence on the indices that were not open to selection, if there are any."""
    names = []
    for mode, (mask, labels) in enumerate(zip(view.forced, subject.labels, strict=True)):
        noun = "" if mode == 0 else "column " if mode == 1 else f"mode {mode} position "
        if not (view.symmetric and mode == 1):
            names += [noun + labels[i] for i in np.flatnonzero(mask)]
    text = "Forced in, and so in the model whatever the data say: {}. That alone is no finding."
    return [text.format(words.listed(names))] if names else []


def _chances(view: View, signal: float, state: State) -> str:
    if view.posterior is None or view.features is None:
        return f"The probability of any {'linear ' * (not view.features)}signal is {words.percent(signal)}."
    curved = f", and of a curved one {words.percent(float(view.posterior.curve_probability))}"
    return f"The probability of any signal is {words.percent(signal)}{curved * (state != 'none')}."


def _naming(findings: tuple[Finding, ...], response: str) -> str:
    """Each variable once, with those of its statistics that matter."""
    kinds: dict[str, dict[str, None]] = {}
    for finding in findings:
        kinds.setdefault(finding.name, {})[words.listed(finding.statistics, "or")] = None
    names = [
        name + f" (its {words.listed([*filter(None, what)])})" * any(what)
        for name, what in kinds.items()
    ]
    if any(len(finding.variables) > 1 for finding in findings) and len(names) > 1:
        return f"The data link {response} with {'; with '.join(names[:-1])}; and with {names[-1]}."
    return f"The data link {response} with {words.listed(names)}."


def _about(
    view: View, findings: tuple[Finding, ...], n_weaker: int, level: float, gain: float | None
) -> list[str]:
    """The sentences below the findings, which say how far to trust them."""
    details = [f"There are {n_weaker:,} weaker links too."] * bool(n_weaker)
    if not view.result.converged:
        details.append("The fit did not converge, so treat all of this as rough.")
    if gain is not None and gain < verdicts.WEAK:
        details.append(
            "Treat this as weak: on samples that it had not seen, the model did little or no "
            "better than ignoring the readings."
        )
    ranges = (
        f"Ranges in brackets are {100 * level:g}% credible intervals."
        if view.draws
        else "This model has no posterior, so there are no intervals: the weaker links may be "
        "chance, and a penalty may have shrunk the sizes."
    )
    others = "held steady"
    if followed := [str(k) for k, finding in enumerate(findings, 1) if finding.is_followed]:
        others += f", except in {words.listed(followed, most=len(followed))}, where they follow the one named"
        others = "following the one named" if len(followed) == len(findings) else others
    return [*details, f"These are associations, with the other readings {others}. {ranges}"]


def _candidates(view: View, subject: Subject) -> list[str]:
    """The likeliest variables, and any columns that are selected."""
    details, chances = [], getattr(view.result, "probabilities", None)
    if chances is not None:
        best = np.argsort(-chances[0], kind="stable")
        best = best[~view.forced[0][best]][:4]
        names = [f"{subject.labels[0][j]} ({words.percent(chances[0][j])})" for j in best]
        details += [f"The likeliest are {words.listed(names)}."] if names else []
    is_matrix = len(view.shape) == 2 and not view.symmetric
    if is_matrix and len(columns := np.flatnonzero(view.result.supports[1] & ~view.forced[1])):
        details += [f"The link is probably {p}." for p in [subject.place([[], [*columns]])] if p]
    return details
