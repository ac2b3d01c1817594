"""What a heatmap of a result shows, and a small one in SVG for notebooks."""

import html
import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpmr.fitting.arrays import is_traced
from jaxpmr.fitting.summary import labels_of

_MOST = 24, 48  # rows and columns in a notebook
_CELL, _LETTER = 16, 6.6  # pixels
_LONGEST_LABEL = 28
_UP, _DOWN, _SET = "#E0662B", "#2F8FD6", "#14A37F"  # each stands out on white and on black


class Heat(NamedTuple):
    """A coefficient as a matrix, with what is known of its first two modes."""

    values: np.ndarray
    limit: float  #: the value that gets the full colour
    is_norm: bool  #: outputs, or further modes, were combined
    is_mean: bool  #: of a posterior
    chances: Any  #: for each mode, or None
    sets: list[list[np.ndarray]]  #: for each mode, those of several members


def heat_of(result: Any, scale: Any = None, average: bool = True) -> Heat:
    """The posterior mean if there is one and ``average`` is true, and otherwise ``coef``."""
    posterior = result if hasattr(result, "draws") else getattr(result, "posterior", None)
    source = posterior if average and posterior is not None else result
    values = np.asarray(source.coef) * (1 if scale is None else np.asarray(scale))
    if hasattr(result, "family") and result.family.n_outputs > 1:
        values = np.moveaxis(values[..., None] if values.ndim == 2 else values, 0, -1)
    is_norm = values.ndim > 2
    if is_norm:
        values = np.linalg.norm(values.reshape(*values.shape[:2], -1), axis=2)
    limit = float(abs(values).max(where=np.isfinite(values), initial=0)) or 1.0
    chances: Any = getattr(result, "probabilities", None)
    sets: Any = getattr(result, "sets", ())
    if chances and any(len(p) != size for p, size in zip(chances, values.shape, strict=False)):
        chances, sets = None, ()  # a coefficient of another shape was put in its place
    if source is posterior and posterior.signal_probability < 0.75:  # noise is to look faint
        limit /= max(min(float(mode.max()) for mode in posterior.probabilities), 1e-3)
    return Heat(
        values.reshape(len(values), -1),
        limit,
        is_norm,
        source is posterior,
        chances and [np.asarray(mode) for mode in chances[:2]],
        [[members for members in mode if len(members) > 1] for mode in (*sets, [], [])[:2]],
    )


def shortened(names: Sequence[str], most: int = _LONGEST_LABEL) -> list[str]:
    """Names that fit and still differ. What the long ones share at either end goes first."""
    names = list(names)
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


def heatmap_html(result: Any) -> str:
    """An inline picture of a Fit, Selection or Posterior, or "" if there is nothing to show.

    Text takes the page's colour and cells are translucent, so it suits light and dark themes.
    """
    if is_traced(result) or np.ndim(result.status):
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
                f"<title>{html.escape(names[mode][index])}</title></text>"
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
    text += " A green bracket joins a set, of which at least one matters." * any(heat.sets)
    for noun, indices, size in zip(("rows", "columns"), shown, heat.values.shape, strict=True):
        text += f" It shows the strongest {len(indices)} of {size:,} {noun}." * (
            len(indices) < size
        )
    return text
