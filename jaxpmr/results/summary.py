"""Results that describe themselves, as text in a terminal and as a table in Jupyter."""

import html
import os
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpmr._internal.basics import listing, printable

_MOST_NAMES = 12
_LONGEST_LABEL = 28


class Summarised:
    """Renders what ``_summary`` returns: a title, and (label, text) lines.

    The ``cautions`` of a result that has any come first.
    """

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        raise NotImplementedError

    def _with_cautions(self) -> tuple[str, list[tuple[str, str]]]:
        title, lines = self._summary()
        return title, [*(("caution", text) for text in getattr(self, "cautions", ())), *lines]

    def _as_text(self) -> tuple[str, list[tuple[str, str]]]:
        title, lines = self._with_cautions()
        return printable(title), [(printable(label), printable(text)) for label, text in lines]

    def summary(self) -> str:
        """A short description in words."""
        title, lines = self._as_text()
        width = max((len(label) for label, _ in lines), default=0)
        indent = " " * (width + 4)
        body = [
            textwrap.fill(f"  {label:{width}}  {text}", 100, subsequent_indent=indent)
            for label, text in lines
        ]
        return "\n".join([title, *body])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        title, lines = self._as_text()
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
            for label, text in lines
        )
        return f"<p><strong>{html.escape(title)}</strong></p><table>{rows}</table>"


def labels_of(names: Sequence[str] | None, size: int) -> list[str]:
    """The names of a mode, or its indices where it has none."""
    return [str(i) for i in range(size)] if names is None else list(names)


def support_lines(
    supports: Sequence[np.ndarray],
    names: Sequence[Sequence[str] | None],
    shares: Sequence[np.ndarray] | None = None,
) -> list[tuple[str, str]]:
    """A line for each mode that lists what is selected, with its probability or rate if given."""
    lines = []
    for mode, (support, mode_names) in enumerate(zip(supports, names, strict=True)):
        labels, chosen = labels_of(mode_names, len(support)), np.flatnonzero(support)
        items = [labels[i] + (f" ({shares[mode][i]:.2f})" if shares else "") for i in chosen]
        if len(items) > _MOST_NAMES:
            items[_MOST_NAMES:] = [f"and {len(items) - _MOST_NAMES} more"]
        text = f"{len(chosen)} of {len(support)}" + (": " + ", ".join(items) if items else "")
        lines.append((("rows", "columns")[mode] if mode < 2 else f"mode {mode}", text))
    return lines


def forced_lines(
    forced: Sequence[Any] | None, names: Sequence[Sequence[str] | None]
) -> list[tuple[str, str]]:
    """A line that names the indices which were not open to selection, if there are any."""
    parts = []
    for mode, (mask, own) in enumerate(zip(forced or (), names, strict=False)):
        if labels := [labels_of(own, len(mask))[i] for i in np.flatnonzero(mask)]:
            noun = (
                ("row", "column")[mode] + "s" * (len(labels) > 1) if mode < 2 else f"mode {mode}:"
            )
            parts.append(f"{noun} {listing(labels, _MOST_NAMES)}")
    return [("forced in", "; ".join(parts))] * bool(parts)


def curve_lines(
    curved: Any, names: Sequence[Sequence[str] | None], probability: float | None = None
) -> list[tuple[str, str]]:
    """A line with the probability of any curve, and the rows that have a curved cell."""
    parts = [] if probability is None else [f"probability {probability:.2f}"]
    if np.any(curved):
        labels = labels_of(names[0] if names else None, len(curved))
        rows = [labels[i] for i in np.flatnonzero(np.reshape(curved, (len(curved), -1)).any(1))]
        noun = "" if names and names[0] else "row " if len(rows) == 1 else "rows "
        parts.append(f"in {noun}{listing(rows, _MOST_NAMES)}")
    return [("curves", "; ".join(parts))] * bool(parts)


def shortened(names: Sequence[str], most: int = _LONGEST_LABEL) -> list[str]:
    """Names that fit and still differ. What the long ones share at either end goes first."""
    names = list(map(printable, names))
    for way in (1, -1):
        long = [name[::way] for name in names if len(name) > most]
        common = os.path.commonprefix(long) if len(long) > 1 else ""  # noqa: RUF071 (no paths)
        shared = re.match(r".*[\W_]", common)
        if shared and (cut := shared.end()) > 3:
            names = [
                ("…" + name[::way][cut:])[::way] if len(name) > most else name for name in names
            ]
    half = most // 2
    short = [name if len(name) <= most else f"{name[:half]}…{name[-half:]}" for name in names]
    return [
        f"{text} [{i}]" if text != name and short.count(text) > 1 else text
        for i, (text, name) in enumerate(zip(short, names, strict=True))
    ]


def axis_label(value: Any, place: int) -> Any:
    """A value on a sweep's axis, if it is a number or text; otherwise its name or its place."""
    if isinstance(value, str | int | float | np.number | np.bool_ | None):
        return value
    return getattr(value, "name", getattr(value, "__name__", place))


def axis_labels(values: Any) -> list[Any]:
    """:func:`axis_label` of each."""
    if isinstance(values, np.ndarray) and values.ndim == 1:
        return values.tolist()
    return [axis_label(value, place) for place, value in enumerate(values)]
