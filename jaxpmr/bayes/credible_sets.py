"""Credible sets of near-copies, and selections that control the false discovery rate."""

import itertools
from typing import Any

import numpy as np

from jaxpmr._internal.tracing import namespace

COVERAGE = 0.95
PURITY = 0.5  #: the least absolute correlation between members of a set, as in susieR
_FEW = 6
_MOST_ENTRIES = 2**21  # of X that are read to judge how alike two indices are


def likeness(X: Any, weights: Any, probabilities: tuple[Any, ...], xp: Any) -> tuple[Any, ...]:
    """For each mode, the correlations between its indices over the cells that probably matter.

    Args:
        X: Centred, (*modes, n).
        weights: (n,).
        probabilities: Of each mode's indices.
        xp: NumPy, or ``jax.numpy``.
    """
    stride = -(-X.size // _MOST_ENTRIES)
    stride = max(min(stride, X.shape[-1] // 200), 1)
    X, roots, found = X[..., ::stride], xp.sqrt(weights[::stride]), []
    for mode in range(len(probabilities)):
        lines = X
        for other, chance in enumerate(probabilities):
            if other != mode:
                likeliest = xp.argsort(-chance)[:16]
                weight = (chance[likeliest] + 1e-6).reshape(-1, *[1] * (X.ndim - other - 1))
                lines = lines[(slice(None),) * other + (likeliest,)] * weight
        lines = xp.moveaxis(lines * roots, mode, 0).reshape(X.shape[mode], -1)
        inner = lines @ lines.T
        sizes = xp.sqrt(xp.where(xp.diagonal(inner) > 0, xp.diagonal(inner), 1))
        found.append((inner / sizes / sizes[:, None]).astype(np.float32))
    return tuple(found)


def credible_sets(included: np.ndarray, chances: np.ndarray, alike: np.ndarray) -> list[np.ndarray]:
    """Disjoint sets of alike indices, each of which holds one that matters with probability 0.95.

    Each grows from the likeliest index that is left, by whichever alike index most often stands in
    for it. An index that is that sure by itself is a set of one.

    Args:
        included: (draws, indices).
        chances: Each index's probability.
        alike: (indices, indices) correlations.
    """
    sets = [np.array([index]) for index in np.flatnonzero(chances >= COVERAGE)]
    free = chances < COVERAGE

    def covers(members: list[int]) -> bool:
        # The members were picked on these same draws, so a larger set has to show more.
        return included[:, members].any(1).mean() >= min(COVERAGE + 0.0015 * len(members), 0.99)

    for seed in np.argsort(-chances, kind="stable"):
        members, open_to = [seed], free & (abs(alike[seed]) >= PURITY)
        if not free[seed] or included[:, open_to].any(1).mean() < COVERAGE:
            continue
        while not covers(members):
            gains = included[~included[:, members].any(1)].sum(0) * open_to
            if not gains.any():
                break
            members.append(gains.argmax())
            open_to = open_to & (abs(alike[members[-1]]) >= PURITY)
        if len(members) == 1 or not covers(members):
            continue
        for member in sorted(members, key=lambda index: chances[index]):
            if len(members) > 2 and covers(rest := [i for i in members if i != member]):
                members = rest
        if len(members) > _FEW:  # close the small gaps that chance leaves in a run of neighbours
            for left, right in itertools.pairwise(sorted(members)):
                for index in range(left + 1, right) if right - left <= 3 else ():
                    if free[index] and abs(alike[index, members]).min() >= PURITY:
                        members.append(index)
        sets.append(np.sort(members))
        free[members] = False
    return sorted(sets, key=lambda members: members[0])


def within_fdr(probabilities: tuple[Any, ...], rate: float) -> tuple[Any, ...]:
    """For each mode, the most indices whose expected share of false ones is at most ``rate``."""
    if isinstance(rate, int | float) and not 0 <= rate <= 1:
        raise ValueError(f"The false discovery rate must be between 0 and 1, not {rate}.")
    masks = []
    for chances in probabilities:
        xp = namespace(chances)
        order = xp.argsort(-chances, axis=-1, stable=True)
        doubts = xp.cumsum(1 - xp.take_along_axis(chances, order, -1), -1)
        kept = doubts <= (rate + 1e-15) * np.arange(1, chances.shape[-1] + 1)
        masks.append(xp.take_along_axis(kept, xp.argsort(order, axis=-1), -1) & (chances > 0))
    return tuple(masks)


def describe(members: np.ndarray, labels: list[str]) -> str:
    """For example "one of PS1, PS2, PS3", or "somewhere in 8 to 11" for a run of neighbours."""
    runs = np.split(members, np.flatnonzero(np.diff(members) > 1) + 1)
    parts = [
        f"{labels[run[0]]} to {labels[run[-1]]}"
        if len(run) > 3
        else ", ".join(labels[i] for i in run)
        for run in runs
    ]
    opening = "somewhere in " if len(runs) == 1 and len(members) > 3 else "one of "
    return opening * (len(members) > 1) + ", ".join(parts)
