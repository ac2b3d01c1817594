"""One curve, with its band and the samples."""

import textwrap
from typing import Any

import numpy as np

from jaxpmr.penalized.curves import cell_of
from jaxpmr.plot.axes import COLOURS, GREY, SHADE, axes_for, dots, jitter, plain, titled
from jaxpmr.preprocessing.training import aligned
from jaxpmr.reports.explain import Explanation
from jaxpmr.reports.subject import subject_of
from jaxpmr.reports.view import View
from jaxpmr.results.summary import labels_of


def curve(
    result: Any,
    *cell: int | str,
    ax: Any = None,
    X: Any = None,
    y: Any = None,
    level: float = 0.9,
    index: int | None = None,
    **given: Any,
) -> Any:
    """A cell's effect with its band and the samples; or, of an explanation, a curved finding's.

    A cell's effect is on the scale of the linear predictor. A finding's is on the scale of y, with
    any window shaded. Of a network, an edge's whole effect is drawn.

    Args:
        result: A selection, a posterior, a fit, or what :func:`~jaxpmr.explain` returned.
        *cell: An index or a name for each mode. By default the cell whose curve is strongest.
        ax: Axes to draw on.
        X: Samples, whose values are marked along the axis.
        y: With it, the marks are coloured by outcome, or are partial residuals if y is on the scale
            of the linear predictor.
        level: Of a cell's band.
        index: Which finding, from 0. By default the first that is curved.
        **given: The ``offset``, ``covariates`` and ``trials`` that go with ``y``.
    """
    if isinstance(result, Explanation):
        if cell or X is not None or y is not None or given:
            raise TypeError("An explanation has its own samples; choose a finding with index=.")
        return _of_finding(result, ax, index)
    view = View(result)
    indices = cell_of(result, cell or _strongest(view))
    place = [i for (i,) in indices]
    found = view.result.curve(*place, **{"level": level} if view.draws else {})
    is_edge = view.symmetric and place[0] != place[1]  # two cells, which move together
    ax, lines = axes_for(ax, height=3.6), (1 + is_edge) * np.atleast_2d(found.mean)
    for k, line in enumerate(lines):
        colour = COLOURS[k % len(COLOURS)]
        ax.plot(found.values, line, color=colour, linewidth=2, label=str(k), zorder=3)
        if found.low is not None:
            low, high = ((1 + is_edge) * np.atleast_2d(end)[k] for end in (found.low, found.high))
            ax.fill_between(found.values, low, high, color=colour, alpha=0.2, linewidth=0)
    if len(lines) > 1:
        ax.legend(title="class" if view.family.classes else "response", frameon=False, ncols=2)
    if X is not None and y is None and getattr(X, "y", None) is None:
        _rug(ax, aligned(X, result.names, result.training)[0][:, *place], GREY)
    elif X is not None:
        _samples(ax, view, indices, X, y, given)
    names = [labels_of(*mode)[i] for *mode, i in zip(result.names, view.shape, place, strict=True)]
    label = " at ".join(names) if any(result.names) else f"cell {', '.join(names)}"
    label = " at ".join([f"edge ({names[0]}, {names[1]})", *names[2:]]) if is_edge else label
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set(xlabel=plain(label), ylabel="effect on the linear predictor")
    return ax


def _strongest(view: View) -> tuple[int, ...]:
    """The index of the cell with the largest effect, among the curved ones if there are any."""
    known = view.result.training
    sizes = view.steepness() * (1 if known is None else known.high - known.low)
    sizes = sizes * view.result.curved if np.any(view.result.curved) else sizes
    return tuple(map(int, np.unravel_index(sizes.argmax(), view.shape)))


def _rug(ax: Any, values: np.ndarray, colour: str, height: float = 0.02, **style: Any) -> Any:
    style |= {"color": colour, "alpha": 0.6, "transform": ax.get_xaxis_transform()}
    return ax.plot(values, np.full(len(values), height), "|", scaley=False, **style)[0]


def _samples(ax: Any, view: View, indices: Any, X: Any, y: Any, given: dict[str, Any]) -> None:
    if (
        unknown := given.keys()
        - (nothing := dict.fromkeys(["offset", "covariates", "trials", "units"])).keys()
    ):
        raise TypeError(f"curve() got an unexpected keyword argument {min(unknown)!r}.")
    subject = subject_of(view, X, y, "y", **nothing | given)
    values, eta = subject.X[:, *np.ix_(*indices)], view.eta(subject.data)
    means = view.means(eta[None])[0]
    if eta.shape == means.shape == (len(eta), 1) and np.allclose(eta, means):
        own = view.effects(indices, values).mean(0)[:, 0]
        dots(ax, values.ravel(), own + subject.y - eta[:, 0])
    elif len(view.coef) > 1:
        _rug(ax, values.ravel(), GREY)
    else:
        for k, (name, mask) in enumerate(subject.contrast().items()):
            label = plain(f"y = {name}" if subject.kind == "binary" else f"y is {name}")
            _rug(ax, values.ravel()[mask], COLOURS[k], (0.02, 0.98)[k], label=label)
        ax.margins(y=0.1)
        ax.legend(
            handles=ax.lines[-2:], frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1)
        )


def _of_finding(explanation: Explanation, ax: Any, index: int | None) -> Any:
    findings, subject = explanation.findings, explanation.subject
    found = next((f for f in findings if f.course), None) if index is None else findings[index]
    if found is None or (course := found.course) is None:
        which = "No finding is" if index is None else f"Finding {index} is not"
        raise ValueError(f"{which} curved; plot.finding shows the readings behind a straight one.")
    ax = axes_for(ax, height=3.6)
    if found.window is not None:
        ends = zip(found.window, course.values[[0, -1]], strict=True)
        span = [far if end is None else end for end, far in ends]
        ax.axvspan(*span, color=SHADE, alpha=0.3, linewidth=0, zorder=0)
    if course.low is not None:
        ax.fill_between(course.values, course.low, course.high, color=COLOURS[0], alpha=0.2, lw=0)
    ax.plot(course.values, course.mean, color=COLOURS[0], linewidth=2, zorder=3)
    if subject.kind == "survival":
        _rug(ax, course.readings, GREY)
    elif subject.classes:
        is_it = subject.y == found.output + (subject.kind == "binary")
        dots(ax, course.readings, 108 * is_it - 4 + 2.5 * jitter(len(is_it)))
    else:
        dots(ax, course.readings, subject.y.reshape(len(subject.y), -1)[:, found.output])
    place = textwrap.shorten(found.place, 52, placeholder="…")
    name = titled(subject.variables(found.indices)[0], found.units[0]) + f"\n{plain(place)}" * bool(
        place
    )
    ax.set(xlabel=name, ylabel=titled(course.outcome, course.unit))
    return ax
