"""Block coordinate proximal descent: Algorithm 2 of Jeong and Fang, and of Shi, Xu and Baraniuk.

For each factor in turn, ``U <- prox(U - grad_U loss / L, 1 / L)``, and the intercept takes the same
gradient step. https://arxiv.org/abs/1404.4104
"""

from dataclasses import dataclass
from typing import Literal

import jax

from jaxpmr._internal.basics import check_choice
from jaxpmr.models.problem import Params, Problem
from jaxpmr.solvers.blocks import (
    Block,
    backtrack,
    initial_lipschitz,
    lipschitz_constant,
    lowered_lipschitz,
)
from jaxpmr.solvers.loop import Solver, State


@dataclass(frozen=True)
class BCPD(Solver):
    """One proximal gradient step for each factor in turn.

    Attributes:
        steps: ``"lipschitz"`` takes the valid Lipschitz constant, and guarantees descent.
            ``"printed"`` takes Jeong and Fang's (22) and (23) as printed, which do not.
            ``"adaptive"`` is Shi, Xu and Baraniuk's search (13) to (16), which guarantees descent
            with far longer steps. A family without a Lipschitz bound always gets the search.
        eta: The search first tries the last ``L / eta``, and then multiplies it by ``eta``.
    """

    steps: Literal["lipschitz", "printed", "adaptive"] = "lipschitz"
    eta: float = 2.0

    def __post_init__(self) -> None:
        check_choice("step rule", self.steps, ["lipschitz", "printed", "adaptive"])
        self._require("eta", lambda eta: eta > 1, "above 1, so that the step shrinks")

    def init(self, problem: Problem, params: Params) -> State:
        """The first state. Its memory is each block's last Lipschitz estimate ``L``."""
        return State(params, problem.objective(params), initial_lipschitz(problem, params))

    def step(self, problem: Problem, state: State) -> State:
        """One sweep: Jeong and Fang's equations (14) and (15) for U, and then (16) and (17) for V."""
        params, Ls = state.params, state.memory
        search = self.steps == "adaptive" or not problem.has_lipschitz_bound
        for mode in range(len(params.factors)):
            block = Block.of(problem, params, mode)
            point = block.point(params)
            if search:
                L = lowered_lipschitz(block, params, Ls[mode], 1 / self.eta)
                point, loss, L = backtrack(block, point, L, self.eta)
            else:
                L = lipschitz_constant(block, printed=self.steps == "printed")
                point = block.descend(point, jax.grad(block.loss)(point), L)
                loss = block.loss(point)
            params, Ls = block.put(params, point), Ls.at[mode].set(L)
        return State(params, loss + problem.penalty(params), Ls)
