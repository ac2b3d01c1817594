"""Pictures of many fits: along a path, over resamples, over iterations and across a sweep."""

from typing import Any

import numpy as np

from jaxpmr._internal.basics import lookup, require
from jaxpmr.plot.axes import COLOURS, GREY, axes_for, label_axis, mode_number, plain, tick_names
from jaxpmr.results.summary import axis_labels
from jaxpmr.studies.sweeps.results import Sweep

_DASHES = ("-", "--", "-.")


def path(result: Any, ax: Any = None, *, mode: int | str = "rows", scale: Any = None) -> Any:
    """The norm of each row's, or column's, coefficients along a path.

    Args:
        result: A path, on which the last to leave are named. Or a selection: then its path of the
            chosen rank is drawn, and what it selected or put in a set is named.
        ax: Axes to draw on.
        mode: ``"rows"``, ``"cols"`` or a number.
        scale: As for :func:`coef`.
    """
    selection = result if hasattr(result, "paths") and np.ndim(result.status) == 0 else None
    if selection is not None:
        result = selection.paths[int(abs(selection.paths.rank[:, 0] - selection.rank).argmin())]
    if np.ndim(result.status) != 1:
        raise ValueError("This needs a selection or one path, such as pmr.path(...).")
    number, ax = mode_number(result, mode), axes_for(ax)
    values, lams = np.asarray(result.coef) * (1 if scale is None else scale), np.asarray(result.lam)
    axis = values.ndim - len(result.supports) + number if hasattr(result, "family") else 1 + number
    norms = np.linalg.norm(
        np.moveaxis(values, axis, 0).reshape(values.shape[axis], len(lams), -1), axis=2
    )
    order, labels = np.argsort(lams), tick_names(result, number)
    ranking = np.lexsort((-norms.sum(1), -(norms > 0).sum(1)))
    named = ranking[: len(COLOURS)].tolist()
    if selection is not None:
        selected = np.asarray(selection.supports[number])
        in_sets = {index for members in selection.sets[number] for index in members}
        named = [i for i in ranking if selected[i]]
        named += [i for i in ranking if i in in_sets and not selected[i]]
        labels = [name + " (in a set)" * (not selected[i]) for i, name in enumerate(labels)]
    most = len(COLOURS) * len(_DASHES)
    for place, index in enumerate(named + [i for i in ranking if i not in named]):
        style: dict[str, Any] = {"color": GREY, "linewidth": 0.8}
        if place < min(len(named), most):
            dashes, colour = divmod(place, len(COLOURS))
            style = {"color": COLOURS[colour], "linestyle": _DASHES[dashes], "zorder": 3}
            style["label"] = f" {labels[index]}"
        ax.plot(lams[order], norms[index, order], **style)
    if selection is not None:
        chosen = "nearest to the choice" if selection.posterior is not None else "chosen"
        ax.axvline(selection.lam, color="black", linestyle=":", label=f" {chosen}")
    noun = ("row", "column")[number] if number < 2 else f"index of mode {number}"
    ax.set(xscale="log", xlabel="lambda", ylabel=f"norm of each {noun}")
    title = f"{most} of the {len(named)} selected" if len(named) > most else None
    ax.legend(title=title, frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def criterion(selection: Any, ax: Any = None) -> Any:
    """The criterion against lambda, with a line for each rank. Lower is better."""
    ax, scores = axes_for(ax), np.where(np.isfinite(selection.scores), selection.scores, np.nan)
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
        "evidence": "minus the log probability of the support",
        "cv": "held-out loss",
        "criterion": name,
    }.get(name, name.upper())
    ax.set(xscale="log", xlabel="lambda", ylabel=label)
    ax.legend(frameon=False)
    return ax


def rates(result: Any, ax: Any = None, *, mode: int | str = "rows") -> Any:
    """Bars of a stability run's selection rates, or of a selection's inclusion probabilities."""
    number, resampled = mode_number(result, mode), hasattr(result, "rates")
    shares = result.rates if resampled else getattr(result, "probabilities", None)
    if shares is None:
        raise ValueError("This needs pmr.stability's result, or a selection by evidence.")
    share, crucial = shares[number], np.asarray(result.supports[number])
    ax = axes_for(ax, 5.5, np.clip(1 + 0.2 * len(share), 2.5, 13))
    ax.barh(range(len(share)), share, color=np.where(crucial, COLOURS[0], GREY))
    ax.axvline(result.threshold if resampled else 0.5, color="black", linestyle=":", linewidth=1)
    ax.set(
        xlim=(0, 1),
        ylim=(len(share) - 0.4, -0.6),
        xlabel="selection rate" if resampled else "inclusion probability",
    )
    label_axis(ax, "y", tick_names(result, number), crucial)
    return ax


def convergence(fits: Any, ax: Any = None) -> Any:
    """The objective's gap to the best value seen, for one fit or a dict of named fits."""
    named = fits if isinstance(fits, dict) else {None: fits}
    if any(fit.history is None for fit in named.values()):
        raise ValueError("This needs the objective's history; fit with history=True.")
    ax = axes_for(ax)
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
    ax, places = axes_for(ax), axis_labels(result.axes[x])
    for i, line in enumerate(values):
        error = np.ma.filled(line.std(1) / np.sqrt(np.maximum(np.ma.count(line, 1) - 1, 1)), np.nan)
        label = f"{hue} = {axis_labels(result.axes[hue])[i]}" if hue else None
        ax.errorbar(
            places,
            line.mean(1).filled(np.nan),
            error,
            marker="o",
            color=COLOURS[i % len(COLOURS)],
            label=label and plain(label),
        )
    are_positive = all(isinstance(p, int | float) and p > 0 for p in places)
    wide = are_positive and max(places) >= 20 * min(places)
    ax.set(xlabel=x, ylabel=y)
    if wide:
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(require("matplotlib.ticker", "plot").NullFormatter())
        ax.set_xticks(ticks := places[:: 1 + len(places) // 9], [f"{tick:.3g}" for tick in ticks])
    if hue:
        ax.legend(frameon=False)
    return ax
