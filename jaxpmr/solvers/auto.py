"""The default solver: a choice among the others, made from shapes alone."""

from dataclasses import dataclass
from typing import ClassVar

from jaxpmr.models.problem import Problem
from jaxpmr.solvers.accelerated import Accelerated
from jaxpmr.solvers.bcd import BCD
from jaxpmr.solvers.driver import Solver
from jaxpmr.solvers.newton import Newton

_NEWTON_ENTRIES = 384  # beyond this, a Hessian costs more than the iterations it saves
_INNER_STEP_GAIN = 16  # how much smaller than X a block's design must be for inner steps to pay


@dataclass(frozen=True)
class Auto(Solver):
    """Newton where the Hessian is affordable and the penalties allow it; otherwise first order."""

    max_iter: ClassVar[int] = 2000

    def suited_to(self, problem: Problem) -> Solver:
        """The solver for this problem."""
        sizes = [regularizer.free.size for regularizer in problem.regularizers]
        affordable = sum(sizes) <= _NEWTON_ENTRIES * problem.model.n_outputs**0.5
        if affordable and all(r.penalty.kinks is not None for r in problem.regularizers):
            return Newton()
        if problem.energy.size >= _INNER_STEP_GAIN * max(sizes):
            return BCD(inner_iter=6, tuned=True)
        return Accelerated(tuned=True)
