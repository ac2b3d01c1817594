"""Accelerated block proximal gradient with backtracking: Appendix C of Jeong and Fang's draft.

Its restarts are O'Donoghue and Candès's (2015), https://arxiv.org/abs/1204.3982.
"""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxpmr.models.balance import rebalanced
from jaxpmr.models.problem import Params, Problem
from jaxpmr.solvers.blocks import (
    Block,
    Point,
    initial_lipschitz,
    lowered_lipschitz,
    momentum_step,
    nesterov_weight,
)
from jaxpmr.solvers.loop import Solver, State


@dataclass(frozen=True)
class Accelerated(Solver):
    """For each factor: extrapolate by ``(k - 2) / (k + 1)``, then shrink the step until the
    quadratic bound holds. Momentum restarts whenever the objective would rise, so it never does.

    Attributes:
        alpha: What the first factor's step is multiplied by when it is too long.
        beta: The same for the other factors.
        tuned: Go beyond the paper: size the intercept's step by its own curvature, and rebalance
            the factors' scales after each sweep.
    """

    alpha: float = 0.5
    beta: float = 0.5
    tuned: bool = False

    def __post_init__(self) -> None:
        self._require_share("alpha")
        self._require_share("beta")

    def init(self, problem: Problem, params: Params) -> State:
        """The first state. It remembers the last iterate, each ``L``, and the steps since a restart."""
        memory = (params.factors, initial_lipschitz(problem, params), jnp.asarray(1))
        return State(params, problem.objective(params), memory)

    def step(self, problem: Problem, state: State) -> State:
        """One extrapolated step for each factor."""
        params, (previous, Ls, k) = state.params, state.memory
        for mode in range(len(params.factors)):
            block = Block.of(problem, params, mode, self.tuned)
            point, loss, L, restarted = momentum_step(
                block,
                block.point(params),
                Point(previous[mode], params.fixed),
                nesterov_weight(k, Ls),
                lowered_lipschitz(block, params, Ls[mode], 0.9),
                growth=1 / (self.beta if mode else self.alpha),
            )
            params, Ls = block.put(params, point), Ls.at[mode].set(L)
            k = jnp.where(restarted, 1, k)
        previous, objective = state.params.factors, loss + problem.penalty(params)
        if self.tuned:
            landed, (params, saved) = params, rebalanced(problem, params)
            objective -= saved
            # Rescaling is no move of the coefficient, so it must not enter the momentum.
            previous = tuple(
                before * jnp.nan_to_num(jnp.linalg.norm(new) / jnp.linalg.norm(old))
                for before, old, new in zip(previous, landed.factors, params.factors, strict=True)
            )
        return State(params, objective, (previous, Ls, k + 1))
