"""How far a patch of readings moves in the data while the other readings stay as they are.

A step of at most two conditional standard deviations lies within its range. Its effect is then at
most two standard deviations of the prediction, however large the coefficients of near-duplicates are.
"""

from typing import Any, NamedTuple

import numpy as np

_MOST_SAMPLES = 2000  # from which the other readings are chosen
_MOST_HELD = 200  # readings
_ROUNDING = 1e-7  # of a reading's spread


class ConditionalSpread(NamedTuple):
    """A quantity of each sample, and the readings that foretell it."""

    readings: np.ndarray
    basis: np.ndarray  #: (n, k), orthonormal: of the other readings, centred
    partner: int | None  #: the flat index of the cell outside the patch that is most like it

    def beside(self, values: np.ndarray) -> np.ndarray:
        """What is left of ``values`` beside the other readings, around their mean."""
        return values - self.basis @ (self.basis.T @ values)

    @property
    def deviation(self) -> float:
        """The standard deviation of the quantity, given the other readings."""
        return float(self.beside(self.readings).std())

    @property
    def share(self) -> float:
        """The conditional standard deviation over the marginal one."""
        return self.deviation / (float(self.readings.std()) or 1)


def reading_of(values: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """The first row's mean over the cells that rise, less its mean over any that fall."""
    lead, way = values[:, 0].reshape(len(values), -1), shift[0].ravel()
    return sum(
        sign * lead[:, sign * way > 0].mean(1) for sign in (1, -1) if (sign * way > 0).any()
    ) + np.zeros(len(values))


def conditional_spread_of(
    X: np.ndarray, indices: Any, shift: np.ndarray, held: np.ndarray
) -> ConditionalSpread:
    """How much the cells ``indices`` vary along ``shift``, given the cells of the mask ``held``."""
    cells: Any = np.ix_(*indices)
    values, held = X[:, *cells], held.copy()
    readings, held[cells] = reading_of(values, shift), False
    along = np.outer(readings, shift) / reading_of(shift[None], shift)
    flat, outside = X.reshape(len(X), -1), np.flatnonzero(held)
    own = values.reshape(len(X), -1)

    def standard(rows: Any, chosen: Any) -> np.ndarray:
        """Those of the cells outside, after all of the patch's own."""
        given = np.c_[own[rows], flat[rows][:, chosen]]
        spreads = np.where(np.ptp(given, axis=0) > 0, given.std(0), np.inf)
        given[:, : own.shape[1]] = (own - along)[rows]
        return (given - given.mean(0)) / spreads

    some = slice(None, None, -(-len(X) // _MOST_SAMPLES))
    others, target = standard(some, outside)[:, own.shape[1] :], readings[some]
    partner = int(outside[abs(target @ others).argmax()]) if len(outside) else None
    if len(outside) + own.shape[1] > min(len(X) // 2, _MOST_HELD):
        outside = outside[_telling(others, target)]
    others = standard(slice(None), outside)
    if own.shape[1] > len(X) // 2:  # so many would foretell anything
        others = others[:, _telling(others, readings)]
    left, sizes, _ = np.linalg.svd(others, full_matrices=False)
    return ConditionalSpread(readings, left[:, sizes > _ROUNDING * len(X) ** 0.5], partner)


def _telling(others: np.ndarray, target: np.ndarray) -> list[int]:
    """Forward selection, from too many readings, of those that predict the target beyond chance."""
    (n, count), chosen = others.shape, list[int]()
    others, left = others.copy(), target - target.mean()
    while count and len(chosen) < min(n // 4, 32):
        sizes = np.einsum("ij,ij->j", others, others)
        gains = (left @ others) ** 2 / np.where(sizes > n * _ROUNDING**2, sizes, np.inf)
        best = int(gains.argmax())
        if gains[best] * (n - len(chosen)) <= (2 * np.log(count) + 2) * (left @ left):
            break
        unit = others[:, best] / sizes[best] ** 0.5
        others -= np.outer(unit, unit @ others)
        left = left - unit * (unit @ left)
        chosen.append(best)
    return chosen
