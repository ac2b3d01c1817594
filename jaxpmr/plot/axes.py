"""Colours, axes and labels that the pictures share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpmr._internal.basics import printable, require
from jaxpmr.results.summary import labels_of, shortened

#: Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY, SHADE = "#B0B0B0", "#F0E442"
_LABEL_PITCH = 0.15  # inches that a tick label needs


def axes_for(ax: Any, width: float = 6.4, height: float = 4.0, frame: bool = False) -> Any:
    """``ax``, or else new axes of this size in inches."""
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(
            figsize=(width, height), layout="constrained"
        )[1]
    ax.spines[["top", "right"]].set_visible(frame)
    return ax


def plain(text: str) -> str:
    """Text that is never read as mathematics, and has no control characters."""
    return printable(text).replace("$", r"\$")


def tick_names(result: Any, mode: int) -> list[str]:
    """A mode's names, short enough to fit. An index that was forced in says so."""
    size, forced = np.shape(result.supports[mode])[-1], getattr(result, "forced", None)
    marks: Any = np.reshape(forced[mode], (-1, size)).any(0) if forced else np.zeros(size, bool)
    names = shortened(labels_of(result.names[mode], size))
    return [plain(name) + " (forced in)" * int(marks[i]) for i, name in enumerate(names)]


def mode_number(result: Any, mode: int | str) -> int:
    """A mode given by name or number."""
    number = {"rows": 0, "cols": 1, "columns": 1}.get(mode, mode)  # type: ignore[arg-type]
    if not isinstance(number, int) or not 0 <= number < len(result.supports):
        raise ValueError(
            f"mode must be 'rows', 'cols' or a number below {len(result.supports)}, not {mode!r}."
        )
    return number


def label_axis(
    ax: Any, side: str, labels: Sequence[str], crucial: np.ndarray, share: float = 1.0
) -> None:
    """Label as many indices as fit in this share of the axis, the crucial ones first and in bold."""
    box = ax.get_position()
    inches = share * (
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


def short(text: str) -> str:
    """A name that fits along an axis."""
    return plain(shortened([text], 36)[0])


def titled(name: str, unit: str) -> str:
    """An axis title: the shortened name, and its unit unless the name already ends in it."""
    lacks_unit = bool(unit) and unit not in name[1:][-len(unit) - 1 :]
    return short(name) + plain(f" ({unit})") * lacks_unit


def jitter(count: int) -> np.ndarray:
    """``count`` offsets from -1 to 1, to spread overlapping points. They are the same each time."""
    return np.random.default_rng(0).uniform(-1, 1, count)


def legend_above(ax: Any, title: str) -> None:
    """Put the legend above the axes, where it hides no sample."""
    small = {"fontsize": "small", "title_fontsize": "small", "frameon": False, "alignment": "left"}
    ax.legend(
        title=title, ncols=2, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, **small
    )


def dots(ax: Any, x: np.ndarray, y: np.ndarray) -> None:
    """One for each sample; the more there are, the fainter."""
    faint = float(np.clip(100 / len(x), 0.1, 0.6))
    ax.scatter(x, y, s=12, color="#555555", alpha=faint, linewidths=0, rasterized=len(x) > 2000)
