"""Pictures of what ``explain`` returns: the data behind a finding, and single samples."""

import textwrap
import warnings
from typing import Any

import numpy as np

from jaxpmr.plot.adjusted import held_steady
from jaxpmr.plot.axes import (
    COLOURS,
    GREY,
    SHADE,
    axes_for,
    jitter,
    label_axis,
    legend_above,
    plain,
    short,
    titled,
)
from jaxpmr.reports import notable_samples, words
from jaxpmr.reports.explain import Explanation
from jaxpmr.reports.findings import Finding
from jaxpmr.reports.subject import Subject
from jaxpmr.results.summary import shortened

_TRACES = 12  # samples of each group that are drawn as lines
_DOTS = 200  # or as dots
_FEW = 12  # columns, which are not joined by lines unless they are slices of time


def _findings(explanation: Explanation) -> tuple[Finding, ...]:
    if not isinstance(explanation, Explanation):
        raise TypeError("This needs what pmr.explain(result, X, y) returns.")
    if not explanation.findings:
        raise ValueError(f"There is no finding to draw. {explanation.headline}")
    return explanation.findings


def _variable(subject: Subject, found: Finding) -> str:
    if subject.symmetric:
        return shortened(found.variables)[0]
    return shortened(subject.labels[0])[found.indices[0][0]]


def readings_of(subject: Subject, found: Finding) -> np.ndarray:
    """A finding's first variable, (n, points), as finely as it is known. Gaps are NaN."""
    row, further = found.indices[0][0], found.indices[2:]
    if (profile := subject.profile(row)) is not None:
        return profile.astype(float)
    values = subject.X[:, row].reshape(len(subject.X), -1, *subject.X.shape[3:])
    cells: Any = np.ix_(*further)
    values = values[:, :, *cells].reshape(*values.shape[:2], -1).mean(2)
    if subject.symmetric and row not in found.indices[1]:  # the diagonal is no edge
        values[:, row] = np.nan
    if subject.table is None:
        return values
    return np.where(
        subject.table.gaps[subject.table.row_names.index(subject.labels[0][row])], np.nan, values
    )


def quantiles(values: np.ndarray, shares: Any) -> np.ndarray:
    """Over the samples; NaN where there are none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanquantile(values, shares, axis=0)


def finding(
    explanation: Explanation,
    ax: Any = None,
    *,
    index: int = 0,
    centred: bool = False,
    raw: bool = False,
) -> Any:
    """The readings behind a finding, good against bad samples, with its span shaded.

    Each class, or the lowest and the highest third of the responses, gets its median, its middle
    half, and some of its samples. Of near-copies, the likeliest is drawn. Where that would hide
    the finding, the outcome is drawn against the reading, with the rest of the model held steady.

    Args:
        explanation: What :func:`~jaxpmr.explain` returned.
        ax: Axes to draw on.
        index: Which finding, from 0.
        centred: Take away the median sample, whose own course can dwarf the differences.
        raw: Draw the readings as they were in any case.
    """
    found, subject = _findings(explanation)[index], explanation.subject
    if found.adjusted is not None and not (raw or centred):
        return held_steady(subject, found, axes_for(ax, height=3.6))
    values, spans, ax = readings_of(subject, found), subject.spans, axes_for(ax, height=3.6)
    values = values - quantiles(values, 0.5) if centred else values
    count = subject.X.shape[2] if subject.X.ndim > 2 else 1
    edges, xlabel = np.arange(count + 1) - 0.5, ""
    if spans is not None and spans[-1].end_time:
        size, unit = words.clock(spans[-1].end_time, subject.table.time_unit)
        edges = np.array([spans[0].start_time, *(span.end_time for span in spans)]) / size
        xlabel = "time into a batch of median length" + f" ({unit})" * bool(unit)
    elif spans is not None:
        edges = 100 * np.array([spans[0].start, *(span.end for span in spans)])
        xlabel = "share of the batch (%)"
    points = values.shape[1]
    x = np.interp((np.arange(points) + 0.5) * count / points, range(count + 1), edges)

    groups = {name: mask for name, mask in subject.contrast(found.output).items() if mask.any()}
    colours = [COLOURS[0], *COLOURS[2 : len(groups)], COLOURS[1]][-len(groups) :]
    for k, ((name, mask), colour) in enumerate(zip(groups.items(), colours, strict=True)):
        low, middle, high = quantiles(values[mask], [0.25, 0.5, 0.75])
        some = np.random.default_rng(0).permutation(values[mask])
        style = {"color": colour, "label": f" {short(name)} ({mask.sum():,})", "zorder": 4}
        if points == 1 or (spans is None and points <= _FEW):
            pitch = 0.7 * (edges[1] - edges[0]) / len(groups)
            at, some = x + pitch * (k - (len(groups) - 1) / 2), some[:_DOTS]
            spread = at + 0.35 * pitch * jitter(len(some))[:, None]
            ax.scatter(spread, some, s=9, color=colour, alpha=0.35, linewidths=0)
            ax.vlines(at, low, high, color=colour, linewidth=2)
            ax.plot(at, middle, "osD^"[k], markeredgecolor="white", markersize=7, **style)
        else:
            ax.plot(x, some[:_TRACES].T, color=colour, linewidth=0.5, alpha=0.3)
            ax.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)
            dashes = ("-", "--", "-.", ":")[len(groups) - 1 - k]
            ax.plot(x, middle, linewidth=2.2, linestyle=dashes, **style)
    columns = found.indices[1] if len(found.indices) > 1 else (0,)
    for first, last in words.runs(columns):
        ax.axvspan(edges[first], edges[last + 1], color=SHADE, alpha=0.3, linewidth=0, zorder=0)

    low, high = quantiles(values, [0.1, 0.9])
    reach = 1.5 * np.nanmax(high - low)
    if reach > 0:  # so that a code such as -9999 does not flatten the picture
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, np.nanmin(low) - reach), min(top, np.nanmax(high) + reach))
    name = shortened(subject.labels[0])[found.indices[0][0]]
    name = titled("edges of " * subject.symmetric + name, found.units[0])
    ax.set(xlim=edges[[0, -1]], xlabel=xlabel, ylabel=name + "\nless the median" * centred)
    if spans is None:
        names = subject.labels[1] if subject.X.ndim > 2 else [""]
        label_axis(ax, "x", [*map(plain, shortened(names))], np.isin(range(count), columns))
    legend_above(ax, short(subject.response))
    return ax


def effects(explanation: Explanation, ax: Any = None) -> Any:
    """Each finding's change in the response, with its interval."""
    findings, subject = _findings(explanation), explanation.subject
    ax, labels = axes_for(ax, 7.5, 1.2 + 0.55 * len(findings)), []
    outcomes = {found.changes[0].outcome for found in findings}
    for row, found in enumerate(findings):
        change = found.changes[0]
        colour = COLOURS[change.effect > 0]
        if change.low is not None:
            ax.hlines(row, change.low, change.high, color=colour, linewidth=2)
        ax.plot(change.effect, row, "o", color=colour)
        size = float(f"{found.steps[0]:.2g}") if found.course else found.steps[0]
        step = words.with_unit(f"{size:+g}", found.units[0]) + " along its curve" * bool(
            found.course
        )
        name = _variable(subject, found) + " and near-copies" * (len(found.variables) > 1)
        place = textwrap.shorten(found.place, 48, placeholder="…")
        lines = [f"{name} {step}", place, change.outcome * (len(outcomes) > 1)]
        labels.append("\n".join(map(plain, filter(None, lines))))
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(range(len(findings)), labels, fontsize=9)
    what = f"change in {outcomes.pop()}" if len(outcomes) == 1 else "change"
    what += f" ({change.unit})" * bool(change.unit)
    ax.set(ylim=(len(findings) - 0.5, -0.5), xlabel=textwrap.fill(plain(what), 45))
    return ax


def predictions(explanation: Explanation, ax: Any = None) -> Any:
    """Predictions against the truth; held out, if ``explain`` had ``skill=``.

    The samples that fit worst are ringed, and numbered as in ``misfits``.
    """
    subject, predicted = explanation.subject, explanation.predictions
    if not notable_samples.is_comparable(subject):
        raise ValueError("This needs one response for each sample, which is not a survival time.")
    ax, y = axes_for(ax, 5.0, 4.0), subject.y
    how = "held-out" if explanation.held_out else "fitted"
    if subject.classes:
        chances, is_binary = (
            notable_samples.chances_of(subject, predicted),
            subject.kind == "binary",
        )
        x = 100 * (predicted if is_binary else chances[np.arange(len(y)), y.astype(int)])
        y, what = y + 0.25 * jitter(len(y)), subject.classes[1] if is_binary else "the true class"
        ax.set_yticks(range(len(subject.classes)), [*map(plain, shortened(subject.classes, 16))])
        ax.axvline(100 / len(subject.classes), color=GREY, linewidth=1, zorder=0)
        ax.set(xlim=(-4, 104), ylim=(-0.6, len(subject.classes) - 0.4))
        ax.set(xlabel=f"{how} chance of {short(what)} (%)", ylabel=short(subject.response))
    else:
        x, ends = predicted, [np.nanmin(predicted), np.nanmax(predicted)]
        ends = [min(ends[0], y.min()), max(ends[1], y.max())]
        ax.plot(ends, ends, color=GREY, linewidth=1, zorder=0)
        ax.set(xlabel=f"{how} prediction", ylabel=titled(subject.response, subject.response_unit))
    faint = float(np.clip(200 / len(y), 0.1, 0.7))
    ax.scatter(x, y, s=18, color=COLOURS[0], alpha=faint, linewidths=0, rasterized=len(y) > 2000)
    rows = [misfit.row for misfit in explanation.misfits]
    ax.scatter(x[rows], y[rows], s=70, facecolors="none", edgecolors=COLOURS[1])
    for number, row in enumerate(rows, 1):
        offset = {"xytext": (6, 3) if number % 2 else (-12, -9), "textcoords": "offset points"}
        ax.annotate(str(number), (x[row], y[row]), color=COLOURS[1], fontsize=9, **offset)
    return ax


def contributions(explanation: Explanation, ax: Any = None) -> Any:
    """For the samples at each end of the outcomes, the findings that pushed them there most."""
    findings, subject, extremes = _findings(explanation), explanation.subject, explanation.extremes
    if not extremes:
        raise ValueError("This needs one response for each sample, which is not a survival time.")
    ax, seen = axes_for(ax, 7.0, 2 + 0.3 * len(extremes)), {}
    for row, extreme in enumerate(extremes):
        left = 0.0
        for number, _, _, size in extreme.reasons:
            style = {"color": COLOURS[number % 6], "hatch": "//" * (number > 5), "ec": "white"}
            seen[number] = ax.barh(row, size, left=left, **style)
            left += size
    names = shortened([extreme.sample for extreme in extremes], 20)
    labels = [
        f"{name}: {short(e.observed)}" for name, e in zip(map(plain, names), extremes, strict=True)
    ]
    ax.set_yticks(range(len(extremes)), labels, fontsize=9)
    ax.axvline(0, color="black", linewidth=0.8)
    what = subject.outcome(0) if len(subject.classes) <= 2 else "the chance of its class"
    unit = "points" if subject.scale[1] == "%" else subject.scale[1]
    ax.set(ylim=(len(extremes) - 0.5, -0.5), xlabel=f"added to {titled(what, unit)}")
    ax.legend(
        [seen[k] for k in sorted(seen)],
        [plain(f"{k + 1}. {_variable(subject, findings[k])}") for k in sorted(seen)],
        frameon=False,
        fontsize="small",
        ncols=2,
        loc="lower left",
        bbox_to_anchor=(0, 1),
    )
    return ax
