"""The prior over supports and ranks. docs/selection.md says how it was chosen."""

import functools
import math
from typing import NamedTuple

import numpy as np


class Strength(NamedTuple):
    """How strong a signal is expected to be, and how likely it is that there is none."""

    median: float  #: spread of the linear predictor, as a multiple of the null model's unit
    no_signal: float


#: The spread of y caps that of the signal.
UNBOUNDED_MEAN = Strength(median=0.7, no_signal=0.5)
#: A mean that levels off, like a probability, hides stronger signals. Expecting those already
#: counts against weak ones, so a smaller chance of none gives about as few false alarms.
BOUNDED_MEAN = Strength(median=1.5, no_signal=0.15)


class Regime(NamedTuple):
    """One kind of signal. The prior is a mixture of these, so the data choose between them."""

    weight: float
    expected_size: float  #: active indices in a mode, or half the mode if that is fewer
    firmness: float  #: of the beta prior on that share, as a number of active indices seen
    rank_odds: float  #: of each of the first three ranks over the last; later ones are level


REGIMES = (
    Regime(weight=0.3, expected_size=2, firmness=1, rank_odds=0.5),  # a few cells
    Regime(weight=0.7, expected_size=5, firmness=20, rank_odds=3),  # a block with some structure
)


def _log_beta(a: float, b: float) -> float:
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


@functools.cache
def _by_size(regime: Regime, available: int) -> np.ndarray:
    """The log probability of one particular subset of each size, given that it is not empty."""
    a = regime.firmness
    b = a * max(available / regime.expected_size - 1, 1)
    logs = np.array([_log_beta(k + a, available - k + b) for k in range(available + 1)])
    logs -= _log_beta(a, b)
    return logs - (math.log1p(-math.exp(logs[0])) if available else 0)


class Prior:
    """Probabilities of supports, among the indices that are not frozen."""

    def __init__(self, live: list[np.ndarray], ranks: tuple[int, ...], no_signal: float) -> None:
        self._no_signal = no_signal
        self._available = [int(mask.sum()) for mask in live]
        self._ranks = ranks
        self.log_probability = functools.cache(self._log_probability)

    def _log_probability(self, sizes: tuple[int, ...], rank: int) -> float:
        """Of one support with these sizes. Rank 0 is the empty model."""
        if rank == 0:
            return math.log(self._no_signal)
        if any(size > available for size, available in zip(sizes, self._available, strict=True)):
            return -math.inf
        logs = []
        for regime in REGIMES:
            this, *all_ranks = (regime.rank_odds ** min(r, 3) for r in (rank, *self._ranks))
            subsets = sum(
                _by_size(regime, n)[k] for n, k in zip(self._available, sizes, strict=True)
            )
            logs.append(
                math.log((1 - self._no_signal) * regime.weight * this / sum(all_ranks)) + subsets
            )
        return float(np.logaddexp.reduce(logs))

    def odds(self, sizes: tuple[int, ...], rank: int, mode: int, change: int) -> float:
        """The change of the log probability when one mode gains ``change`` indices."""
        changed = (*sizes[:mode], sizes[mode] + change, *sizes[mode + 1 :])
        return self.log_probability(changed, rank) - self.log_probability(sizes, rank)
