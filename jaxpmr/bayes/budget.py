"""How long the chains of a selection may run. Work is counted, not timed, so it repeats exactly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpmr.bayes.collect import KEPT
from jaxpmr.bayes.sampler.pseudo_data import may_creep
from jaxpmr.bayes.sampler.target import Target

PRECISION = 0.03
CHAINS = 4
ROUND = KEPT  #: the most sweeps of each chain between two looks at the error
_WARMUP = 40, 160  # the fewest sweeps and the most
_BUDGET = 2.6e6  # of work at the default precision, in about microseconds of one core
_LARGE = 1000, 2e6  # samples or entries, beyond which the budget grows with the data
_MOST_GROWTH = 8
_PATIENCE = 4  # budgets, for chains that have not converged


class Plan(NamedTuple):
    """How many sweeps each chain runs: in the warm-up, in a round, and at most."""

    warm: int
    round: int
    limit: int  #: after the warm-up
    utmost: int  #: the same, while the chains have not converged

    def dropped(self, rounds: int) -> int:
        """How many of so many rounds count as warm-up too; more if that had to be short."""
        return rounds // (3 if self.warm < _WARMUP[1] or self.round < ROUND else 12)


class Effort(NamedTuple):
    """The settings of a run: its seed, the Monte Carlo error to reach, and where to report progress."""

    seed: int
    precision: float = PRECISION
    tell: Callable[[float], Any] = lambda share: None  #: hears what share of the work is done
    support: bool = True  #: whether it may move from that of the guesses

    @property
    def draws(self) -> int:
        """Kept of each chain. It does not depend on the data, so that results stack in a sweep."""
        return int(np.clip(25 / self.precision, 2 * _WARMUP[0], ROUND))

    def plan(self, target: Target) -> Plan:
        """The numbers of sweeps that the budget of work allows for this target."""
        ratio, n = PRECISION / self.precision, target.X.shape[-1]
        sweeps = _BUDGET * ratio ** (2 if ratio > 1 else 0.5) / _work(target, *target.live.shape)
        growth = np.clip(max(n / _LARGE[0], target.X.size / _LARGE[1]), 1, _MOST_GROWTH)
        warm = int(np.clip(min(sweeps / 3, self.draws), *_WARMUP))
        limit = int(max(growth * sweeps - warm, _WARMUP[0]))
        utmost = int(max(2 * limit, _PATIENCE * sweeps - warm))
        # A round has a sweep for each draw, unless that would try all patience even without a basis.
        modes = len(target.prior.expected)
        most = _PATIENCE * _BUDGET * ratio / _work(target, modes, max(target.X.shape[:modes]))
        return Plan(warm, int(np.clip(most - _WARMUP[1], _WARMUP[0], self.draws)), limit, utmost)


def _work(target: Target, modes: int, size: int) -> float:
    """A rough count for one sweep of every chain, over so many modes of that size."""
    n, outputs, capacity = target.X.shape[-1], len(target.unit), min(target.capacity, size) + 1
    side = capacity * target.width + len(target.fixed)
    by_sample = 0.15 + 0.004 * side + 7e-5 * side**2
    if target.effects:
        by_sample += 0.3 + 0.005 * side
    elif may_creep(target.likelihood) and outputs > 1:
        by_sample += 0.1 + 0.003 * side
    return CHAINS * modes * (60 + outputs * (n * by_sample + 0.005 * side**2 * target.width))
