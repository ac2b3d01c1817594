"""Pictures of results. Each function takes ``ax=`` and returns the axes. Needs the ``plot`` extra."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpmr._support import lookup, require
from jaxpmr.fitting.summary import labels_of
from jaxpmr.sweeping.results import Sweep, axis_labels

matplotlib = require("matplotlib", "plot")

__all__ = ["COLOURS", "coef", "convergence", "criterion", "path", "rates", "sweep"]

#: Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_GREY = "#B0B0B0"
_LONGEST_LABEL = 28
_LABEL_PITCH = 0.15  # inches that a tick label needs


def _axes(ax: Any, width: float = 6.4, height: float = 4.0, frame: bool = False) -> Any:
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(
            figsize=(width, height), layout="constrained"
        )[1]
    ax.spines[["top", "right"]].set_visible(frame)
    return ax


def _labels(result: Any, mode: int) -> list[str]:
    """Names as plain text: short enough to fit, and never read as mathematics."""
    names = labels_of(result.names[mode], np.shape(result.supports[mode])[-1])
    half = _LONGEST_LABEL // 2
    short = [
        name if len(name) <= _LONGEST_LABEL else f"{name[:half]}…{name[-half:]}" for name in names
    ]
    return [name.replace("$", r"\$") for name in short]


def _mode(result: Any, mode: int | str) -> int:
    number = {"rows": 0, "cols": 1, "columns": 1}.get(mode, mode)  # type: ignore[arg-type]
    if not isinstance(number, int) or not 0 <= number < len(result.supports):
        raise ValueError(
            f"mode must be 'rows', 'cols' or a number below {len(result.supports)}, not {mode!r}."
        )
    return number


def _label_axis(ax: Any, side: str, labels: Sequence[str], crucial: np.ndarray) -> None:
    """Label as many indices as fit, the crucial ones first and in bold."""
    box = ax.get_position()
    inches = (
        box.width * ax.figure.get_figwidth()
        if side == "x"
        else box.height * ax.figure.get_figheight()
    )
    gap = max(1, math.ceil(len(labels) * _LABEL_PITCH / inches))
    shown: list[int] = []
    for index in [*np.flatnonzero(crucial).tolist(), *range(len(labels))]:
        if all(abs(index - other) >= gap for other in shown):
            shown.append(index)
    shown.sort()
    crowded = side == "x" and max(map(len, labels)) * len(shown) * 0.085 > inches
    axis = getattr(ax, f"{side}axis")
    axis.set_ticks(shown, [labels[i] for i in shown], rotation=90 * crowded, fontsize=9)
    for index, text in zip(shown, axis.get_ticklabels(), strict=True):
        text.set(
            fontweight="bold" if crucial[index] else "normal",
            color="black" if crucial[index] else "#555555",
        )


def coef(fit: Any, ax: Any = None, *, scale: Any = None) -> Any:
    """The coefficient as a heatmap, with the crucial rows and columns marked.

    Classes, and modes beyond the second, are combined by their Euclidean norm.

    Args:
        fit: A fit or a selection.
        ax: Axes to draw on.
        scale: What to multiply the coefficient by. ``X.std(0)`` makes cells in different units
            comparable.
    """
    if np.ndim(fit.status):
        raise ValueError("This is a batch of fits; pick one, as in path[3].")
    values = np.asarray(fit.coef) * (1 if scale is None else scale)
    masks = [np.asarray(support) for support in fit.supports[:2]]
    if hasattr(fit, "family") and fit.family.n_outputs > 1:
        values = np.moveaxis(values, 0, -1)
    combined = values.ndim > 2
    values = (
        values.reshape(len(values), -1)
        if not combined
        else np.linalg.norm(values.reshape(*values.shape[:2], -1), axis=2)
    )
    height, width = values.shape
    ax = _axes(
        ax, np.clip(3.5 + 0.16 * width, 6, 13), np.clip(1.8 + 0.18 * height, 3.5, 11), frame=True
    )
    limit = abs(values).max() or 1
    colours = {"cmap": "Blues", "vmin": 0} if combined else {"cmap": "RdBu_r", "vmin": -limit}
    image = ax.imshow(values, aspect="auto", interpolation="nearest", vmax=limit, **colours)
    label = "norm of the coefficients" if combined else "coefficient"
    ax.figure.colorbar(image, ax=ax, label=label if scale is None else f"{label}, scaled")
    for mode, (side, mask) in enumerate(zip("yx", masks, strict=False)):
        _label_axis(ax, side, _labels(fit, mode), mask)
        where = np.flatnonzero(mask)
        edge = np.ones(len(where))
        points, marker = ((edge, where), "<") if side == "y" else ((where, edge), "v")
        transform = getattr(ax, f"get_{side}axis_transform")()
        ax.plot(
            *points,
            marker,
            color="black",
            markersize=6,
            transform=transform,
            clip_on=False,
            scalex=False,
            scaley=False,
        )
    return ax


def path(result: Any, ax: Any = None, *, mode: int | str = "rows", scale: Any = None) -> Any:
    """The norm of each row's, or column's, coefficients along a path. The last to leave are named.

    ``scale`` is as for :func:`coef`.
    """
    if np.ndim(result.status) != 1:
        raise ValueError("This needs one path, such as pmr.path(...) or selection.paths[0].")
    number, ax = _mode(result, mode), _axes(ax)
    values, lams = np.asarray(result.coef) * (1 if scale is None else scale), np.asarray(result.lam)
    axis = 1 + number + (hasattr(result, "family") and result.family.n_outputs > 1)
    norms = np.linalg.norm(
        np.moveaxis(values, axis, 0).reshape(values.shape[axis], len(lams), -1), axis=2
    )
    order, labels = np.argsort(lams), _labels(result, number)
    ranking = np.lexsort((-norms.sum(1), -(norms > 0).sum(1)))
    for place, index in enumerate(ranking):
        named = place < len(COLOURS)
        style = (
            {"color": COLOURS[place], "label": f" {labels[index]}", "zorder": 3}
            if named
            else {"color": _GREY, "linewidth": 0.8}
        )
        ax.plot(lams[order], norms[index, order], **style)
    noun = ("row", "column")[number] if number < 2 else f"index of mode {number}"
    ax.set(xscale="log", xlabel="lambda", ylabel=f"norm of each {noun}")
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def criterion(selection: Any, ax: Any = None) -> Any:
    """The criterion against lambda, with a line for each rank. Lower is better."""
    ax, scores = _axes(ax), np.where(np.isfinite(selection.scores), selection.scores, np.nan)
    paths, cv = getattr(selection, "paths", None), getattr(selection, "cv", None)
    grids = selection.grid if paths is None else paths.lam
    for i, (lams, line) in enumerate(zip(grids, scores, strict=True)):
        colour = COLOURS[i % len(COLOURS)]
        ax.plot(
            lams,
            line,
            ".-",
            color=colour,
            label=f"rank {i + 1 if paths is None else paths.rank[i, 0]}",
        )
        if cv is not None:
            ax.fill_between(
                lams,
                line - cv.standard_error[i],
                line + cv.standard_error[i],
                color=colour,
                alpha=0.12,
            )
    name = getattr(selection, "criterion", "criterion")
    ax.axvline(
        selection.lam,
        color="black",
        linestyle=":",
        label="nearest to the choice" if name == "evidence" else "chosen",
    )
    label = {
        "evidence": "minus the log odds against no signal",
        "cv": "held-out loss",
        "criterion": name,
    }.get(name, name.upper())
    ax.set(xscale="log", xlabel="lambda", ylabel=label)
    ax.legend(frameon=False)
    return ax


def rates(result: Any, ax: Any = None, *, mode: int | str = "rows") -> Any:
    """Bars of a stability run's selection rates, or of a selection's inclusion probabilities."""
    number, resampled = _mode(result, mode), hasattr(result, "rates")
    shares = result.rates if resampled else getattr(result, "probabilities", None)
    if shares is None:
        raise ValueError("This needs pmr.stability's result, or a selection by evidence.")
    share, crucial = shares[number], np.asarray(result.supports[number])
    ax = _axes(ax, 5.5, np.clip(1 + 0.2 * len(share), 2.5, 13))
    ax.barh(range(len(share)), share, color=np.where(crucial, COLOURS[0], _GREY))
    ax.axvline(result.threshold if resampled else 0.5, color="black", linestyle=":", linewidth=1)
    ax.set(
        xlim=(0, 1),
        ylim=(len(share) - 0.4, -0.6),
        xlabel="selection rate" if resampled else "inclusion probability",
    )
    _label_axis(ax, "y", _labels(result, number), crucial)
    return ax


def convergence(fits: Any, ax: Any = None) -> Any:
    """The objective's gap to the best value seen, for one fit or a dict of named fits."""
    named = fits if isinstance(fits, dict) else {None: fits}
    if any(fit.history is None for fit in named.values()):
        raise ValueError("This needs the objective's history; fit with history=True.")
    ax = _axes(ax)
    best = min(np.nanmin(fit.history) for fit in named.values())
    for i, (name, fit) in enumerate(named.items()):
        gap = np.asarray(fit.history)[: int(fit.n_iter) + 1] - best
        ax.plot(
            np.arange(1, len(gap) + 1),
            np.where(gap > 0, gap, np.nan),
            color=COLOURS[i % len(COLOURS)],
            label=name,
        )
    ax.set(
        xscale="log", yscale="log", xlabel="iteration + 1", ylabel="objective less the best seen"
    )
    if isinstance(fits, dict):
        ax.legend(frameon=False)
    return ax


def sweep(
    result: Sweep,
    ax: Any = None,
    *,
    x: str | None = None,
    y: str | None = None,
    hue: str | None = None,
) -> Any:
    """One of a sweep's results against one axis: the mean over the others, with its standard error.

    Args:
        result: A sweep. Failed cells are left out.
        ax: Axes to draw on.
        x: The axis along the bottom. By default the last that is not ``hue``, ``seed`` or ``key``.
        y: Which result, if there are several.
        hue: An axis that gets a line for each of its values.
    """
    columns, names = result.columns(), list(result.axes)
    y = next(iter(columns)) if y is None and len(columns) == 1 else y
    values = np.where(result.failed, np.nan, lookup("result y", y, columns))
    x = x or [names[0], *(name for name in names if name not in (hue, "seed", "key"))][-1]
    kept = [
        lookup("axis", name, {n: i for i, n in enumerate(names)})
        for name in ([hue, x] if hue else [x])
    ]
    values = np.ma.masked_invalid(np.moveaxis(values, kept, range(len(kept))))
    values = values.reshape(len(result.axes[hue]) if hue else 1, len(result.axes[x]), -1)
    ax, places = _axes(ax), axis_labels(result.axes[x])
    for i, line in enumerate(values):
        error = np.ma.filled(line.std(1) / np.sqrt(np.maximum(np.ma.count(line, 1) - 1, 1)), np.nan)
        label = f"{hue} = {axis_labels(result.axes[hue])[i]}" if hue else None
        ax.errorbar(
            places,
            line.mean(1).filled(np.nan),
            error,
            marker="o",
            color=COLOURS[i % len(COLOURS)],
            label=label,
        )
    wide = all(isinstance(p, int | float) and p > 0 for p in places) and max(places) >= 20 * min(
        places
    )
    ax.set(xlabel=x, ylabel=y)
    if wide:
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(require("matplotlib.ticker", "plot").NullFormatter())
        ax.set_xticks(ticks := places[:: 1 + len(places) // 9], [f"{tick:.3g}" for tick in ticks])
    if hue:
        ax.legend(frameon=False)
    return ax
