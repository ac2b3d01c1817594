"""Which patches of cells make a finding each, and how their readings move together.

Near-copies share their effect differently in every draw, so one cell's interval says little. The
sum over a patch is much better known.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxpmr.bayes.credible_sets import PURITY
from jaxpmr.bayes.curves import SLIGHT, agree
from jaxpmr.reports.conditional_spread import conditional_spread_of, reading_of
from jaxpmr.reports.subject import Subject
from jaxpmr.reports.view import View
from jaxpmr.reports.words import round_step

_NEAR_COPY = 0.8  # correlation
_STANDS_IN = 0.1  # the least probability that a near-copy adds to a group
_UNEVEN = 3.0  # ratio of spreads, beyond which cells cannot move by the same amount
_TIED = 0.25  # of a reading's spread; with less left given its other stages, it moves with them
_SLIGHT = 0.15  # of the strongest effect of the same rows
_AGREED = 0.95  # share of the draws that hold a patch, and agree on its sign
_EARNED = 0.995  # the same of all draws, for a row that was forced in
_SHARES = np.arange(0.5, 32) / 32  # of the samples, at which a bend is measured
_MOST_GROUPS = 1_000  # combinations that are weighed


class Patch(NamedTuple):
    """Cells that are moved together."""

    indices: tuple[tuple[int, ...], ...]  #: for each mode; the likeliest row comes first
    unsure: tuple[bool, ...]  #: for each mode, whether some of its indices may not matter
    shift: np.ndarray  #: of each cell, in its own unit
    step: float  #: the first row's mean shift
    is_switch: bool  #: the first row takes two values, and the step is from one to the other
    moves: np.ndarray  #: what the shift adds to the linear predictor, (draws, outputs)
    held: np.ndarray  #: the draws in which the patch matters
    pull: np.ndarray  #: (draws, ...): the move for one standard deviation, and then any bend
    is_curved: bool  #: the draws agree on a bend
    kind: str = (
        "reading"  #: or the "level" of stages that move together, or a "change" between them
    )
    likeliest: tuple[int, ...] = ()  #: of a level's stages, those that surely hold the effect

    def with_step(self, step: float) -> "Patch":
        """The same move, of another length."""
        ratio = step / self.step
        return self._replace(step=step, shift=ratio * self.shift, moves=ratio * self.moves)

    @property
    def size(self) -> float:
        """How much the mean effect varies over the samples."""
        return float(np.linalg.norm(self.pull.mean(0)))


def in_step(values: np.ndarray, shift: np.ndarray, shares: Any) -> np.ndarray:
    """Each cell's quantiles, (shares, *patch), from the other end if it mirrors the first row."""
    return np.where(shift < 0, -np.quantile(-values, shares, 0), np.quantile(values, shares, 0))


def groups_of(view: View, mode: int, is_time: bool) -> list[list[int]]:
    """Disjoint groups that more likely than not hold an index that matters, likeliest index first.

    They are the credible sets, and then the other likely indices, each with those of its
    near-copies that are at least half as likely. In time, only neighbours count as near-copies.
    """
    if view.posterior is None:
        return [[int(index)] for index in np.flatnonzero(view.result.supports[mode])]
    chances, included = view.posterior.probabilities[mode], view.draws.included[mode]
    alike = abs(view.posterior.likeness[mode]) >= _NEAR_COPY
    groups = [members.tolist() for members in view.posterior.sets[mode]]
    free = ~np.isin(np.arange(len(chances)), [index for group in groups for index in group])
    for seed in np.argsort(-chances, kind="stable")[: (chances >= _STANDS_IN).sum()]:
        members, covered = [int(seed)], included[:, seed]
        open_to = free & alike[seed] & (chances >= chances[seed] / 2)
        if not free[seed]:
            continue
        while True:
            gains = included[~covered].sum(0) * open_to
            if is_time:
                gains *= np.isin(np.arange(len(gains)), [min(members) - 1, max(members) + 1])
            if gains.max() < _STANDS_IN * len(covered):
                break
            members.append(int(gains.argmax()))
            covered, open_to = covered | included[:, members[-1]], open_to & alike[members[-1]]
        if chances[seed] > 0.5 or covered.mean() > 0.5:
            groups.append(members)
            free[members] = False
    return [sorted(group, key=lambda index: -chances[index]) for group in groups]


def patches_of(view: View, subject: Subject) -> list[Patch]:
    """Each group of rows at its strongest place, then at other places where its sign is clear.

    If no index of a later mode stands out, the patch takes in that whole mode.
    """
    is_sliced = subject.spans is not None
    rows, *others = (groups_of(view, m, is_sliced and m == 1) for m in range(len(view.shape)))
    others = list(map(_with_the_rest, others, view.forced[1:]))
    places = list(itertools.product(*others))
    if len(places) * len(rows) > _MOST_GROUPS:
        strength = (view.steepness() * subject.X.std(0)).sum(0)
        best = np.argsort([-strength[np.ix_(*place)].sum() for place in places])
        places = [places[i] for i in sorted(best[: max(_MOST_GROUPS // len(rows), 1)])]
    firsts, rest = [], []
    for group in rows:
        found = [_patch(view, subject, (group, *place)) for place in places]
        pieces = [patch for patch in found if patch is not None]
        if len(view.shape) == 2 and not view.symmetric:
            pieces = _untied(view, subject, _joined(view, subject, pieces))
        if view.forced[0][group].all():
            pieces = [patch for patch in pieces if _is_earned(view, patch)]
        pieces.sort(key=lambda patch: -patch.size)
        firsts += pieces[:1]
        rest += [patch for patch in pieces[1:] if _is_clear(patch, pieces[0])]
    patches = [patch for part in (firsts, rest) for patch in sorted(part, key=lambda b: -b.size)]
    if not view.symmetric:
        return patches
    edges: dict[Any, Patch] = {}  # each once, from either of its ends
    for patch in patches:
        edges.setdefault((frozenset(map(frozenset, patch.indices[:2])), patch.indices[2:]), patch)
    return list(edges.values())


def _with_the_rest(groups: list[list[int]], forced: np.ndarray) -> list[list[int]]:
    """In order. If none stands out but by force, all other indices are one more group."""
    is_unplaced = all(forced[group].all() for group in groups) and not forced.all()
    return sorted(map(sorted, groups + [np.flatnonzero(~forced).tolist()] * is_unplaced))


def _is_earned(view: View, patch: Patch) -> bool:
    """Whether the data speak for a row that is in the model whatever they say."""
    if view.draws:
        return bool((patch.pull @ patch.pull.mean(0) > 0).mean() >= _EARNED)
    chances = getattr(view.result, "probabilities", None)
    return chances is not None and bool(chances[0][patch.indices[0][0]] > 0.5)


def _is_clear(patch: Patch, strongest: Patch) -> bool:
    if len(patch.moves) == 1:
        return patch.size >= _SLIGHT * strongest.size
    along = patch.pull[patch.held] @ patch.pull.mean(0)
    return bool(patch.held.mean() > 0.5 and (along > 0).mean() >= _AGREED)


def _joined(view: View, subject: Subject, pieces: list[Patch]) -> list[Patch]:
    """Join neighbouring columns that pull the same way, if they are slices of time or are alike."""
    least = _SLIGHT * max((piece.size for piece in pieces), default=0)
    joined = pieces[:1]
    for before, piece in itertools.pairwise(pieces):
        (rows, left), right = joined[-1].indices, piece.indices[1]
        pair = subject.X[:, rows[0], [left[-1], right[0]]]
        pair = pair - pair.mean(0)
        alike = pair[:, 0] @ pair[:, 1] > PURITY * np.linalg.norm(pair, axis=0).prod()
        if (
            right[0] <= left[-1] + 1
            and (alike or (subject.spans is not None and not (before.is_curved or piece.is_curved)))
            and min(before.size, piece.size) >= least
            and before.pull.mean(0) @ piece.pull.mean(0) > 0
        ):
            unsure = (piece.unsure[0], joined[-1].unsure[1] or piece.unsure[1])
            whole = _patch(view, subject, (list(rows), sorted([*left, *right])))
            joined[-1] = (whole or piece)._replace(unsure=unsure)
        else:
            joined.append(piece)
    return joined


def _untied(view: View, subject: Subject, pieces: list[Patch]) -> list[Patch]:
    """Of stages that hardly move apart, or are alike but pull apart: their level, and any change."""
    found, waiting = [], sorted(pieces, key=lambda piece: -piece.size)
    while waiting:
        piece = waiting.pop(0)
        rows, line = piece.indices[0], subject.X[:, [piece.indices[0][0]]]
        everywhere = np.ones(line.shape[1:], bool)
        conditional = conditional_spread_of(
            line, ((0,), piece.indices[1]), piece.shift[:1], everywhere
        )
        gaps, own = (
            line[:, 0] - line[:, 0].mean(0),
            conditional.readings - conditional.readings.mean(),
        )
        alike = own @ gaps > _NEAR_COPY * np.linalg.norm(own) * np.linalg.norm(gaps, axis=0)
        columns = {*piece.indices[1], *np.flatnonzero(alike).tolist()}
        tied = [piece, *(other for other in waiting if columns & {*other.indices[1]})]
        is_opposed = any(_agreement(p, piece) < 0 and _is_clear(p, piece) for p in tied)
        is_opposed &= not any(p.is_curved for p in tied)
        if (conditional.share >= _TIED and not is_opposed) or len(columns) == len(piece.indices[1]):
            found.append(piece)
            continue
        waiting = [other for other in waiting if not columns & {*other.indices[1]}]
        columns = columns.union(*(other.indices[1] for other in tied))
        sides = [
            sorted(k for p in tied for k in p.indices[1] if way * _agreement(p, piece) > 0)
            for way in (1, -1)
        ]
        level = _patch(view, subject, (list(rows), sorted(columns)), "level")
        if all(sides):
            early, late = sorted(sides, key=np.mean)
            change = _patch(view, subject, (list(rows), sorted(early + late)), "change", late)
            found += filter(None, [level, change])
        elif level is not None:
            is_placed = piece.held.mean() >= _AGREED and len(sides[0]) < len(columns)
            found.append(level._replace(likeliest=tuple(sides[0]) * bool(is_placed)))
    return found


def _agreement(patch: Patch, other: Patch) -> float:
    return float(patch.moves.mean(0) @ other.moves.mean(0))


def _as_they_move(lines: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Each cell's slope on the first row's level, unless the plain shift is as good."""
    gaps = lines - lines.mean(0)
    level = reading_of(gaps, shift)
    slopes = np.tensordot(level, gaps, 1) / (level @ level)
    errors = (gaps - np.multiply.outer(level, slopes)).std(0) / np.linalg.norm(level)
    return shift if (abs(slopes - shift) <= 3 * errors + 1e-9).all() else slopes


def _patch(
    view: View,
    subject: Subject,
    indices: tuple[list[int], ...],
    kind: str = "reading",
    rising: Any = (),
) -> Patch | None:
    """None where the readings never vary, or have no coefficient. A change has ``rising`` columns."""
    cells: Any = np.ix_(*indices)
    values = subject.X[:, *cells]
    varies = np.ptp(values, axis=0).reshape(len(indices[0]), -1) > 0
    if not varies.any():
        return None
    order = np.argsort(~varies.any(1), kind="stable")
    indices = ([indices[0][i] for i in order], *indices[1:])
    lines = values[:, order].reshape(len(values), *varies.shape)
    shift, spread = _in_step(lines, varies[order])
    levels = np.unique(lines[:, 0, varies[order][0]])
    if kind == "level":
        shift = _as_they_move(lines, shift)
    elif kind == "change":  # by 1 in all, at the same mean
        rises = np.isin(indices[1], rising)
        shift = shift / shift[0] * (rises - rises.mean())
        spread, levels = float(reading_of(lines, shift).std()), levels[:0]
        if spread == 0:
            return None
    step = float(levels[1] - levels[0]) if len(levels) == 2 else round_step(spread)
    coefs = view.patch(indices)
    moves = coefs.reshape(*coefs.shape[:2], -1) @ shift.ravel()
    shift = step * shift.reshape(values.shape[1:])
    bends = view.bends(indices, in_step(values[:, order], shift, _SHARES)) / len(_SHARES) ** 0.5
    bends = bends.reshape(len(bends), -1) * (kind != "change")
    pull = np.c_[spread * moves, bends]
    if not pull.any():
        return None
    held = np.ones(len(moves), bool)
    for included, members in zip(view.draws.included if view.draws else (), indices, strict=False):
        held &= included[:, members].any(1)
    return Patch(
        indices=tuple(map(tuple, indices)),
        unsure=tuple(
            len(members) > 1 and (mode == 0 or kind == "reading")
            for mode, members in enumerate(indices)
        ),
        shift=shift,
        step=step,
        is_switch=len(levels) == 2,
        moves=step * moves,
        held=held,
        pull=pull,
        is_curved=agree(bends, held)
        and bool(np.linalg.norm(bends.mean(0)) >= SLIGHT * np.linalg.norm(pull.mean(0))),
        kind=kind,
    )


def _in_step(lines: np.ndarray, varies: np.ndarray) -> tuple[np.ndarray, float]:
    """How each cell moves as the first row moves by 1, and that row's standard deviation.

    A row moves by the same amount in all its cells, unless their spreads differ widely. The other
    rows move by as many of their own standard deviations, and downward if they mirror the first.
    """
    spreads = lines.std(0) * varies
    counts = np.maximum(varies.sum(1, keepdims=True), 1)
    typical = spreads.sum(1, keepdims=True) / counts
    is_even = spreads.max(1) <= _UNEVEN * np.where(varies, spreads, np.inf).min(1)
    totals = (lines - lines.mean(0)).sum(2)
    signs = np.where(totals.T @ totals[:, 0] < 0, -1.0, 1.0)
    shift = np.where(is_even[:, None], typical * varies, spreads) * signs[:, None]
    return shift / typical[0, 0], float(typical[0, 0])
