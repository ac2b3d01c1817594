"""How long the chains of a selection may run. Work is counted, not timed, so it repeats exactly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpmr.bayes.collect import KEPT
from jaxpmr.sampler.target import Target

PRECISION = 0.015
CHAINS = 4
ROUND = KEPT  #: the most sweeps of each chain between two looks at the error
_WARMUP = 40, 160  # the fewest sweeps and the most
_BUDGET = 3e10  # operations at the default precision; twice that while the chains disagree
_OVERHEAD = 2.5e5  # operations that the bookkeeping of one step is worth


class Plan(NamedTuple):
    """Sweeps of each chain."""

    warm: int
    round: int
    limit: int  #: after the warm-up


class Effort(NamedTuple):
    """How the chains are run."""

    seed: int
    precision: float = PRECISION
    tell: Callable[[float], Any] = lambda share: None  #: hears what share of the work is done
    support: bool = True  #: whether it may move from that of the guesses

    def plan(self, target: Target) -> Plan:
        """What the budget allows. A basis leaves the round as it is, and so the count of draws."""
        plan = self._within_budget(target, *target.live.shape)
        modes = len(target.prior.expected)
        straight = self._within_budget(target, modes, max(target.X.shape[:modes]))
        return plan._replace(round=straight.round)

    def _within_budget(self, target: Target, modes: int, size: int) -> Plan:
        """A rough answer looks at its error sooner."""
        affordable = int(_BUDGET * PRECISION / self.precision / _operations(target, modes, size))
        length = int(np.clip(25 / self.precision, 2 * _WARMUP[0], ROUND))
        warm = int(np.clip(min(affordable, length), *_WARMUP))
        limit = max(affordable - warm, _WARMUP[0])
        return Plan(warm, min(limit, length), limit)


def _operations(target: Target, modes: int, size: int) -> float:
    """A rough count for one sweep of every chain, over so many modes of that size."""
    n, outputs, room = target.X.shape[-1], len(target.unit), min(target.room, size) + 1
    side = room * target.width + len(target.fixed)
    by_sample = side**2 / 4 + 400 * (1 + len(target.effects)) + target.X.size / n * target.width / 2
    step = outputs * (
        n * by_sample + side**2 * target.width * (8 + room / 2) + 4 * n * size * target.width
    )
    return CHAINS * modes * (_OVERHEAD + step)
