"""Samples unlike the rest: other routes, stray labels and totals; and the flags that are safe."""

import difflib
from typing import NamedTuple

import numpy as np

from jaxpmr._internal.basics import listing
from jaxpmr.tables.arranging.readings import Readings
from jaxpmr.tables.arranging.responses import Response
from jaxpmr.tables.cells.keys import stage_order
from jaxpmr.tables.table import flag

_OR_ZERO = ", or --blank 0 if a blank means none"
_NOUNS = {1: "variable", 2: "stage"}


class Routes(NamedTuple):
    """Groups of samples that have different stages, or different variables."""

    axis: int
    visited: np.ndarray  #: (routes, labels), the commonest route first
    of_sample: np.ndarray  #: -1 for a sample that follows none
    are_evident: bool  #: false if visits that were missed would look the same

    def describe(self, grid: Readings, response: Response | None) -> str:
        """Each route, with its count and its mean response."""
        labels = np.array((grid.variables, grid.stages)[self.axis - 1], object)
        parts = []
        for k, visited in enumerate(self.visited[:8]):
            own = labels[visited & ~self.visited.all(0)]
            skipped = labels[~visited & self.visited.any(0)]
            way = f"through {listing(own, 4)}" if len(own) else f"without {listing(skipped, 4)}"
            members = self.of_sample == k
            parts.append(
                f"route {k + 1}, {way}: {members.sum():,} samples{_outcome(response, members)}"
            )
        more = f"; and {len(self.visited) - 8} more" * (len(self.visited) > 8)
        return f"Samples take different routes through the plant: {'; '.join(parts)}{more}."

    @property
    def advice(self) -> str:
        """How to go on."""
        return "Analyse each route by itself, with --route 1, then --route 2."


def _outcome(response: Response | None, members: np.ndarray) -> str:
    if response is None or not len(y := response.y[members & ~np.isnan(response.y)]):
        return ""
    if response.classes is None:
        return f", mean response {y.mean():.4g}"
    counts = np.bincount(y.astype(int), minlength=len(response.classes))
    return f" ({listing(f'{name} {n}' for name, n in zip(response.classes, counts, strict=True))})"


def _has_alternatives(visits: np.ndarray) -> bool:
    """Whether two stages or variables are next to never in one sample, as chance would have them."""
    kinds = np.unique(visits[:, visits.any(0) & ~visits.all(0)], axis=1)[:, :1000].astype(float)
    expected = np.outer(kinds.sum(0), kinds.sum(0)) / len(visits)
    return bool(((expected >= 3) & (kinds.T @ kinds <= expected / 10)).any())


def find_routes(grid: Readings, unread: np.ndarray) -> Routes | None:
    """Routes, if most samples fall into a few groups that lack whole stages or variables."""
    for axis in (1,) if grid.timing else (2, 1):
        visits = np.asarray(~unread.all(3 - axis))
        if (visits == visits[0]).all():
            continue
        ways, first, codes, counts = np.unique(
            visits, axis=0, return_index=True, return_inverse=True, return_counts=True
        )
        common = [
            k
            for k in np.lexsort((first, -counts))
            if counts[k] >= max(3, len(visits) / 50) and ways[k].any()
        ]
        if len(common) < 2 or counts[common].sum() < 0.8 * len(visits):
            continue
        # If some route has everything, the others may just have lost a sensor or a record.
        is_exclusive = ways[common].sum(1).max() < ways[common].any(0).sum()
        if is_exclusive or (axis == 2 and counts[common[1]] >= 0.2 * len(visits)):
            numbers = np.full(len(ways), -1)
            numbers[common] = np.arange(len(common))
            is_timed = axis == 2 and stage_order(grid.stages) is not None
            is_optional = len(common) == 2 and not (is_timed or is_exclusive)
            are_evident = (
                _has_alternatives(visits) or is_optional or (is_exclusive and len(common) == 2)
            )
            return Routes(axis, ways[common], numbers[codes.ravel()], are_evident)
    return None


def stray_label(grid: Readings, unread: np.ndarray) -> tuple[str, str] | None:
    """A sentence about a stage or variable that hardly any sample has, and one of advice."""
    for axis in (1,) if grid.timing else (2, 1):
        visits, labels = np.asarray(~unread.all(3 - axis)), (grid.variables, grid.stages)[axis - 1]
        counts = visits.sum(0)
        is_rare = (counts > 0) & (counts <= max(1, len(visits) / 10))
        if len(visits) < 4 or not is_rare.any() or is_rare.all():
            continue
        k = int(is_rare.argmax())
        owners, ignore = np.flatnonzero(visits[:, k]), flag("ignore", labels[k])
        lacked = [
            labels[i] for i in np.flatnonzero(~visits[owners[0]] & (2 * counts > len(visits)))
        ]
        usual = [label for label, rare in zip(labels, is_rare, strict=True) if not rare]
        meant = difflib.get_close_matches(labels[k], lacked or usual, 1, 0.4 if lacked else 0.7)
        who, what = listing((grid.samples[i] for i in owners), 3), f"{_NOUNS[axis]} {labels[k]!r}"
        # A header is typed once, and a sample that has every other number has misspelt none.
        if (place := grid.first_place(axis, labels[k])) is None or (
            labels[k].isdigit() and not lacked
        ):
            blank = f"The cells of the {what} are blank for all but {len(owners)} sample(s): {who}."
            return blank, f"Pass {ignore}{_OR_ZERO}."
        doubt = f"; is it a misspelling of {meant[0]!r}?" if meant else "."
        advice = f"Mend it, or pass {ignore} --missing impute{_OR_ZERO * (not meant)}."
        return f"Only sample {who} has the {what}, at {place}{doubt}", advice
    return None


def remedies(grid: Readings, holes: np.ndarray, unread: np.ndarray, has_model: bool) -> str:
    """The flags that would neither drop most samples nor invent most of any cell."""
    n, empty = len(holes), holes & unread
    can_drop = 2 * holes.any((1, 2)).sum() <= n
    sparse = 2 * empty.sum(0) > n
    can_impute = 2 * empty.sum() <= empty.size if has_model else not sparse.any()
    flags = ["--missing drop"] * bool(can_drop) + ["--missing impute"] * bool(can_impute)
    if (
        grid.timing
        and not has_model
        and 1 < (shortest := grid.timing.lengths.min()) < grid.timing.count
    ):
        flags.append(f"--slices {shortest}, as the shortest sample has that many readings")
    elif not can_impute and not has_model:
        axes = [(grid.variables, sparse.any(1)), (grid.stages, sparse.any(0))]
        for labels, lacking in axes[:1] if grid.timing else axes:
            if 2 * lacking.sum() <= len(labels) and lacking.sum() <= 8:
                names = [label for label, lacks in zip(labels, lacking, strict=True) if lacks]
                return (
                    f"Most samples lack {listing(names)}. Pass {flag('ignore', *names)}{_OR_ZERO}."
                )
    return f"Pass {' or '.join(flags)}." if flags else "Too many are missing to drop or to fill in."
