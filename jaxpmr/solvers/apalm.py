"""Accelerated proximal alternating linearised minimisation: Yang and Min's Algorithm 1.

https://arxiv.org/abs/2309.09239
"""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpmr._internal.basics import check_choice
from jaxpmr._internal.trees import choose
from jaxpmr.models.curvature import flatten
from jaxpmr.models.problem import Params, Problem
from jaxpmr.models.regularizer import Regularizer
from jaxpmr.solvers.blocks import (
    Block,
    backtrack,
    initial_lipschitz,
    lipschitz_constant,
    lowered_lipschitz,
)
from jaxpmr.solvers.loop import Solver, State


class _Memory(NamedTuple):
    previous: Params
    beta: Array
    t: Array  # of the fixed schedule
    gradient: Array  # of the loss, as the last sweep met it
    Ls: Array


def _ridge_strength(regularizer: Regularizer, factor: Array) -> Array:
    """The penalty's curvature along the factor itself: lambda for a ridge, and 0 for a norm."""
    second_derivative = jax.grad(jax.grad(lambda scale: regularizer.value(scale * factor)))
    return jnp.maximum(
        jnp.nan_to_num(second_derivative(jnp.ones((), factor.dtype)) / jnp.vdot(factor, factor)), 0
    )


@dataclass(frozen=True)
class APALM(Solver):
    """Extrapolate all blocks at once, keep that point only if it is no worse, then take one
    proximal step for each factor and one for the intercept. The objective never rises.

    The defaults are the paper's. A family without a Lipschitz bound gets a searched step.

    Attributes:
        momentum: ``"adaptive"`` is APALM+, ``"nesterov"`` is APALM (Table II), and ``"none"`` is
            plain block proximal gradient.
        beta: The first momentum of APALM+.
        beta_max: Its upper limit.
        rate: What it is multiplied by after a success and divided by after a failure.
        gamma: Steps are ``1 / (gamma * Lipschitz constant)``.
        rule_only: Stop as soon as the paper's rule (8) holds. If the stationarity residual is
            still above ``tol`` then, the status is ``STALLED``. By default both must hold.
    """

    momentum: Literal["adaptive", "nesterov", "none"] = "adaptive"
    beta: float = 0.6
    beta_max: float = 0.9999
    rate: float = 1.3
    gamma: float = 1.5
    rule_only: bool = False
    min_tol: ClassVar[float] = 1e-3
    margin: ClassVar[float] = 5.0 * 10**0.5  #: as near the optimum as the others get at 1e-4

    def __post_init__(self) -> None:
        check_choice("momentum", self.momentum, ["adaptive", "nesterov", "none"])
        self._require("beta", lambda beta: 0 <= beta <= 1, "from 0 to 1")
        self._require("beta_max", lambda beta: 0 <= beta <= 1, "from 0 to 1")
        self._require("rate", lambda rate: rate >= 1, "at least 1")
        self._require("gamma", lambda gamma: gamma >= 1, "at least 1, so that steps descend")

    def init(self, problem: Problem, params: Params) -> State:
        """The first state, which has no momentum yet."""
        objective = problem.objective(params)
        beta = jnp.full_like(objective, self.beta if self.momentum == "adaptive" else 0)
        unseen = jnp.full_like(flatten(params), jnp.inf)
        memory = _Memory(
            params, beta, jnp.ones_like(beta), unseen, initial_lipschitz(problem, params)
        )
        return State(params, objective, memory)

    def step(self, problem: Problem, state: State) -> State:
        """Lines 2 to 12 of Algorithm 1."""
        params, memory = state.params, state.memory
        beta, t, Ls = memory.beta, memory.t, memory.Ls
        if self.momentum != "none":
            ahead = jax.tree.map(lambda w, old: w + beta * (w - old), params, memory.previous)
            # A point that breaks a sparsity limit has an infinite objective, and is rejected.
            kept = problem.objective(ahead) <= state.objective
            params = choose(kept, ahead, params)
            if self.momentum == "adaptive":
                beta = jnp.where(
                    kept, jnp.minimum(self.beta_max, self.rate * beta), beta / self.rate
                )
            else:
                t = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
                beta = (memory.t - 1) / t

        slopes = []
        for mode in range(len(params.factors)):
            block = Block.of(problem, params, mode)
            point = block.point(params)
            gradient = jax.grad(block.loss)(point)
            if not problem.has_lipschitz_bound:
                point, _, L = backtrack(
                    block, point, lowered_lipschitz(block, params, Ls[mode], 0.5), 2
                )
            else:
                # The paper steps on loss plus ridge with this L. The prox takes the ridge's share.
                ridge = _ridge_strength(problem.regularizers[mode], point.factor)
                L = self.gamma * (lipschitz_constant(block) + ridge)
                point = block.descend(point, gradient, L - ridge)._replace(fixed=point.fixed)
            params, Ls = block.put(params, point), Ls.at[mode].set(L)
            slopes.append(gradient.factor)

        slope = jax.grad(block.loss)(point).fixed
        if problem.has_lipschitz_bound:
            point = point._replace(fixed=point.fixed - slope / L)
        params = block.put(params, point)
        memory = _Memory(state.params, beta, t, flatten(Params(tuple(slopes), slope)), Ls)
        return State(params, block.loss(point) + problem.penalty(params), memory)

    def settled(self, problem: Problem, old: State, new: State, tol: Array) -> Array:
        """Equation (8): per sample, the objective moved under 1e-5 or its gradient under 1e-4."""
        n = problem.likelihood.weights.sum()
        turned = jnp.linalg.norm(new.memory.gradient - old.memory.gradient)
        return (abs(new.objective - old.objective) / n < 1e-5) | (turned / n < 1e-4)

    def gives_up(self, settled: Array) -> Array:
        """Whether to stop although the residual is large: with ``rule_only``, once rule (8) holds."""
        return settled & self.rule_only
