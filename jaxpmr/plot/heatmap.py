"""The coefficient as a heatmap, with probabilities and credible sets in its margins."""

from typing import Any

import numpy as np

from jaxpmr.plot.axes import COLOURS, GREY, axes_for, label_axis, tick_names
from jaxpmr.results.heatmap import Heat, heat_of

_MARGIN = 0.25  # beside the cells, as a share of their extent
_SET = COLOURS[2]


def coef(fit: Any, ax: Any = None, *, scale: Any = None, average: bool = True) -> Any:
    """The coefficient as a heatmap, with the crucial rows and columns in bold.

    Bars give each index's probability, where there is one, and a bracket joins each credible set.
    A ring marks a cell whose effect is curved.
    Classes, and modes beyond the second, are combined by their Euclidean norm.

    Args:
        fit: A fit, a selection or a posterior.
        ax: Axes to draw on.
        scale: What to multiply the coefficient by. ``X.std(0)`` makes cells in different units
            comparable.
        average: Show the posterior mean, if there is one. False shows a selection's ``coef``,
            which is zero outside the selection.
    """
    if np.ndim(fit.status):
        raise ValueError("This is a batch of fits; pick one, as in path[3].")
    heat, masks = heat_of(fit, scale, average), [np.asarray(mask) for mask in fit.supports[:2]]
    (height, width), enlargement = heat.values.shape, 1 + _MARGIN * bool(heat.chances)
    inches = np.clip(3.5 + 0.16 * width, 6, 12), np.clip(1.8 + 0.18 * height, 3.5, 10)
    ax = axes_for(ax, inches[0] * enlargement, inches[1] * enlargement, frame=True)
    colours = {"cmap": "Blues", "vmin": 0} if heat.is_norm else {"cmap": "RdBu_r"}
    image = ax.imshow(
        heat.values,
        aspect="auto",
        interpolation="nearest",
        **{"vmin": -heat.limit, "vmax": heat.limit, **colours},
    )
    label = "mean coefficient" if heat.is_mean else "coefficient"
    label = f"norm of the {label}s" if heat.is_norm else label
    ax.figure.colorbar(image, ax=ax, label=label if scale is None else f"{label}, scaled")
    if heat.curved.any():
        size = np.clip(40 * min(inches[0] / width, inches[1] / height), 3, 8) ** 2
        rings = {
            "facecolors": "white",
            "edgecolors": "black",
            "label": "curved: the colour is only its slope",
        }
        ax.scatter(*np.nonzero(heat.curved)[::-1], s=size, zorder=3, **rings)
        ax.legend(
            frameon=False, fontsize=8, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.6
        )
    if heat.chances:
        _margins(ax, heat, masks)
    if len(masks) == 1:
        ax.set_xticks([])
    for mode, (side, mask) in enumerate(zip("yx", masks, strict=False)):
        label_axis(ax, side, tick_names(fit, mode), mask, 1 / enlargement)
        if not heat.chances:
            _arrows(ax, side, np.flatnonzero(mask))
    return ax


def _arrows(ax: Any, side: str, where: np.ndarray) -> None:
    edge = np.ones(len(where))
    points, marker = ((edge, where), "<") if side == "y" else ((where, edge), "v")
    transform = getattr(ax, f"get_{side}axis_transform")()
    style = {"color": "black", "markersize": 6, "clip_on": False}
    ax.plot(*points, marker, transform=transform, scalex=False, scaley=False, **style)


def _margins(ax: Any, heat: Heat, masks: list[np.ndarray]) -> None:
    """Rows to the right and columns on top, inside the axes, so that any layout holds them."""
    height, width = heat.values.shape
    ax.spines[:].set_visible(False)
    xs, ys = np.array([0, width, width, 0, 0]), np.array([0, 0, height, height, 0])
    ax.plot(xs - 0.5, ys - 0.5, color="black", linewidth=0.8, clip_on=False)
    margins = [(ax.barh, width - 0.5, _MARGIN * width), (ax.bar, -0.5, -_MARGIN * height)]
    for mode, (chances, mask) in enumerate(zip(heat.chances, masks, strict=True)):
        (bars, edge, depth), places = margins[mode], np.arange(len(mask))
        base, length, way = edge + 0.06 * depth, 0.54 * depth, 1 - 2 * mode
        in_set = np.isin(places, [index for members in heat.sets[mode] for index in members])
        colours = np.where(in_set, _SET, np.where(mask, "#333333", GREY))
        bars(places, length, 0.7, base, color="#F0F0F0")
        bars(places, length * chances, 0.7, base, color=colours)
        half = ([base + length / 2] * 2, [-0.5, len(mask) - 0.5])
        ax.plot(*half[::way], color="#555555", linestyle=":", linewidth=0.8)
        lanes: list[int] = []  # the last index that each holds
        for members in heat.sets[mode]:
            lane = next((k for k, last in enumerate(lanes) if last < members[0]), len(lanes))
            lanes[lane : lane + 1] = [members[-1]]
            near, far = edge + 0.63 * depth, edge + (0.71 + 0.05 * (lane % 3)) * depth
            comb = np.tile([far, near, far], len(members)), np.repeat(members, 3)
            ax.plot(*comb[::way], color=_SET, linewidth=1.5, label="_set")
        if heat.sets[mode]:
            widest = max(heat.sets[mode], key=np.ptp)
            middle = edge + (0.82 + 0.05 * min(len(lanes), 3)) * depth, (widest[0] + widest[-1]) / 2
            style = {"ha": "center", "va": "center", "rotation": 270 * (1 - mode), "fontsize": 8}
            ax.text(*middle[::way], "one of these", color=_SET, **style)
    ax.text(
        width - 0.5 + 0.06 * _MARGIN * width,
        -0.5 - 0.06 * _MARGIN * height,
        "probability,\n0 to 1",
        va="bottom",
        fontsize=8,
        color="#555555",
    )
    ax.set(xlim=(-0.5, (1 + _MARGIN) * width - 0.5), ylim=(height - 0.5, -0.5 - _MARGIN * height))
