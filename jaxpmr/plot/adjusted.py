"""The picture of a finding that shows best beside the rest of the model: an added-variable plot."""

import textwrap
from typing import Any

import numpy as np

from jaxpmr.plot.axes import COLOURS, dots, legend_above, plain, titled
from jaxpmr.reports.findings import Finding
from jaxpmr.reports.subject import Subject

_PARTS = 5


def held_steady(subject: Subject, found: Finding, ax: Any) -> Any:
    """The samples, the mean of each fifth of them, and the finding's own slope."""
    assert found.adjusted is not None
    x, y = (values[~np.isnan(found.adjusted.outcomes)] for values in found.adjusted)
    dots(ax, x, y)
    parts = np.array_split(np.argsort(x), min(_PARTS, len(x)))
    means = np.array([(x[part].mean(), y[part].mean()) for part in parts])
    style = {"color": COLOURS[1], "markeredgecolor": "white", "markersize": 8, "zorder": 4}
    ax.plot(*means.T, "D", label="mean of each fifth", **style)
    if subject.kind != "survival":
        ends = np.quantile(x, [0.02, 0.98])
        line = y.mean() + (ends - x.mean()) * found.changes[0].effect / found.steps[0]
        ax.plot(ends, line, color=COLOURS[0], linewidth=2, label="the finding")
    low, high = np.quantile(y, [0.02, 0.98])  # so that a few large counts do not flatten the rest
    ax.set_ylim(
        np.clip(ax.get_ylim(), low - (high - low) / 4, high + (high - low) / 4)
        if high > low
        else None
    )
    name = titled(subject.variables(found.indices)[0], found.units[0])
    place = plain(textwrap.shorten(found.place, 52, placeholder="…"))
    ax.set_xlabel(f"{'change in ' * (found.kind == 'change')}{name}\n{place}".rstrip())
    ax.set_ylabel(titled(subject.outcome(found.output), subject.scale[1]))
    legend_above(ax, "both with the rest of the model held steady")
    return ax
