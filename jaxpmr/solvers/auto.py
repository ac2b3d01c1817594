"""The default solver: a choice among the others, made from shapes alone."""

from dataclasses import dataclass
from typing import ClassVar

from jaxpmr.models.problem import Params, Problem
from jaxpmr.models.unfactored import Unfactored
from jaxpmr.solvers.accelerated import Accelerated
from jaxpmr.solvers.bcd import BCD
from jaxpmr.solvers.loop import Solver, State
from jaxpmr.solvers.newton import Newton

_NEWTON_ENTRIES = 384, 2048  # up to which a Hessian always saves more than it costs; and may
_NEWTON_PASSES = 64  # between those, the most passes over a wide X that it may amount to
_INNER_STEP_GAIN = 16  # how much smaller than X a block's design must be for inner steps to pay


@dataclass(frozen=True)
class Auto(Solver):
    """Newton where the Hessian is affordable; otherwise first order."""

    max_iter: ClassVar[int] = 2000

    def init(self, problem: Problem, params: Params) -> State:
        """The first state of the solver that :meth:`suited_to` chooses."""
        return self.suited_to(problem).init(problem, params)

    def step(self, problem: Problem, state: State) -> State:
        """One iteration of the solver that :meth:`suited_to` chooses."""
        return self.suited_to(problem).step(problem, state)

    def suited_to(self, problem: Problem) -> Solver:
        """The solver for this problem."""
        sizes = [regularizer.free.size for regularizer in problem.regularizers]
        total, n, outputs = sum(sizes), problem.X.shape[-1], problem.model.n_outputs
        penalties = [regularizer.penalty for regularizer in problem.regularizers]
        is_wide = problem.mean_square.size >= _INNER_STEP_GAIN * max(sizes)
        operations = total**2 * (n + total / 3)
        if problem.has_joint_prox:
            return Newton()
        if isinstance(problem.model, Unfactored) and total > _NEWTON_ENTRIES[0]:
            return Accelerated(tuned=True)  # with one block, that is FISTA
        if total <= _NEWTON_ENTRIES[0] * outputs**0.5 or (
            total <= _NEWTON_ENTRIES[1]
            and (not is_wide or operations <= _NEWTON_PASSES * outputs * problem.X.size)
            and not any(p.constrains for p in penalties)  # which leaves no working set
        ):
            return Newton()
        if is_wide:
            return BCD(inner_iter=6, tuned=True)
        return Accelerated(tuned=True)
