"""A small heatmap of a result in SVG, for notebooks."""

import html
from typing import Any

import numpy as np

from jaxpmr._internal.basics import printable
from jaxpmr._internal.tracing import is_traced
from jaxpmr.results.heatmap import Heat, heat_of
from jaxpmr.results.summary import labels_of, shortened

_MOST = 24, 48  # rows and columns in a notebook
_CELL, _LETTER = 16, 6.6  # pixels
_UP, _DOWN, _SET = "#E0662B", "#2F8FD6", "#14A37F"  # each stands out on white and on black


def heatmap_html(result: Any) -> str:
    """An inline picture of a Fit, Selection or Posterior, or "" if there is nothing to show.

    Text takes the page's colour and cells are translucent, so it suits light and dark themes.
    """
    if is_traced(result.status) or np.ndim(result.status):
        return ""
    known = getattr(result, "training", None)
    heat = heat_of(result, known and np.asarray(known.high) - np.asarray(known.low))
    masks = [np.asarray(mask) for mask in (*result.supports, np.zeros(1, bool))[:2]]
    is_found = any(mask.any() for mask in result.supports) or any(heat.sets)
    if not (is_found and np.isfinite(heat.values).all()):
        return ""
    names = [labels_of(*mode) for mode in zip((*result.names, [""]), map(len, masks), strict=False)]
    shown = [_likeliest(heat, masks[mode], mode) for mode in (0, 1)]
    short = [shortened([names[mode][i] for i in shown[mode]]) for mode in (0, 1)]
    left, top = (round(_LETTER * max(map(len, labels))) + 10 for labels in short)
    right, bottom = left + _CELL * len(shown[1]), top + _CELL * len(shown[0])

    parts = [f'<path d="M{left} {top}H{right}V{bottom}H{left}z" fill="gray" fill-opacity=".12"/>']
    for (i, j), value in np.ndenumerate(heat.values[np.ix_(*shown)] / heat.limit):
        if abs(value) >= 0.02:
            parts.append(
                f'<rect x="{left + _CELL * j}" y="{top + _CELL * i}" width="{_CELL}" height="{_CELL}" '
                f'fill="{_UP if value > 0 else _DOWN}" fill-opacity="{abs(value):.2f}"/>'
            )
    for i, j in np.argwhere(heat.curved[np.ix_(*shown)]):
        parts.append(
            f'<circle cx="{left + _CELL * (j + 0.5):g}" cy="{top + _CELL * (i + 0.5):g}" r="4" '
            'fill="none" stroke="currentColor" stroke-width="1.5"/>'
        )
    # The columns are drawn as rows, in a frame that is turned on its side.
    frames = [
        ("", top, left - 5, "end", right),
        (' transform="rotate(-90)"', left, 5 - top, "start", -bottom),
    ]
    for mode, (turn, first, edge, anchor, far) in enumerate(frames):
        at = {index: first + _CELL * (k + 0.5) for k, index in enumerate(shown[mode].tolist())}
        parts.append(f'<g{turn} text-anchor="{anchor}" fill="currentColor">')
        for (index, middle), label in zip(at.items(), short[mode], strict=True):
            look = 'font-weight="bold"' if masks[mode][index] else 'opacity=".7"'
            parts.append(
                f'<text x="{edge}" y="{middle + 4:g}" {look}>{html.escape(label)}'
                f"<title>{html.escape(printable(names[mode][index]))}</title></text>"
            )
        for number, members in enumerate(heat.sets[mode]):
            if ends := [at[index] for index in members.tolist() if index in at]:
                out = far + (8 + 4 * (number % 3)) * np.sign(far)
                teeth = "".join(f"M{far} {end:g}H{out}" for end in ends)
                parts.append(
                    f'<path d="M{out} {ends[0]:g}V{ends[-1]:g}{teeth}" fill="none" stroke="{_SET}" '
                    'stroke-width="2" stroke-linecap="round"/>'
                )
        parts.append("</g>")
    caption = _caption(heat, shown, known is not None)
    return (
        f'<svg role="img" aria-label="Heatmap of the coefficient" width="{right + 20}" '
        f'viewBox="0 0 {right + 20} {bottom + 20}" font-size="11" font-family="sans-serif" '
        f'style="max-width:100%;height:auto">{"".join(parts)}</svg><p><small>{caption}</small></p>'
    )


def _likeliest(heat: Heat, selected: np.ndarray, mode: int) -> np.ndarray:
    """As many indices of a mode as fit, in their own order."""
    marked = selected | np.isin(np.arange(len(selected)), [i for s in heat.sets[mode] for i in s])
    return np.sort(np.lexsort((-abs(heat.values).sum(1 - mode), ~marked))[: _MOST[mode]])


def _caption(heat: Heat, shown: list[np.ndarray], is_scaled: bool) -> str:
    what = "posterior mean of the coefficient" if heat.is_mean else "coefficient"
    text = (
        f"The {'norm of the ' * heat.is_norm}{what}{', times the range of each cell' * is_scaled}"
    )
    text += "." if heat.is_norm else ": orange is positive, blue negative."
    text += " Bold names are selected."
    text += " A ring marks a curved effect, of which the colour shows only the slope." * bool(
        heat.curved.any()
    )
    text += " A green bracket joins a set, of which at least one matters." * any(heat.sets)
    for noun, indices, size in zip(("rows", "columns"), shown, heat.values.shape, strict=True):
        if len(indices) < size:
            text += f" It shows the strongest {len(indices)} of {size:,} {noun}."
    return text
