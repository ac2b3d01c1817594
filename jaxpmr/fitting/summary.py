"""Results that describe themselves, as text in a terminal and as a table in Jupyter."""

import html
import textwrap
from collections.abc import Sequence

import numpy as np

_MOST_NAMES = 12


class Summarised:
    """Renders what ``_summary`` returns: a title, and (label, text) lines.

    The ``cautions`` of a result that has any come first.
    """

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        raise NotImplementedError

    def _with_cautions(self) -> tuple[str, list[tuple[str, str]]]:
        title, lines = self._summary()
        return title, [*(("caution", text) for text in getattr(self, "cautions", ())), *lines]

    def summary(self) -> str:
        """A short description in words."""
        title, lines = self._with_cautions()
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
        title, lines = self._with_cautions()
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
