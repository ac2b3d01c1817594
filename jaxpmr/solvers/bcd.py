"""Block coordinate descent: Algorithm 1 of Jeong and Fang, and of Shi, Xu and Baraniuk."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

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


class _Inner(NamedTuple):
    point: Point
    previous: Point
    loss: Array
    L: Array
    k: Array  # steps since the momentum restarted
    tries: Array
    done: Array


@dataclass(frozen=True)
class BCD(Solver):
    """Solve each factor's convex subproblem in turn, by accelerated proximal gradient steps.

    The objective never rises.

    Attributes:
        inner_iter: Most steps for one subproblem.
        inner_tol: A subproblem is solved when a step moves it by less than this, relatively.
        tuned: Rebalance the factors' scales after each sweep, which the papers do not.
    """

    inner_iter: int = 2000
    inner_tol: float = 1e-9
    tuned: bool = False
    max_iter: ClassVar[int] = 2000
    patience: ClassVar[int] = 30

    def __post_init__(self) -> None:
        self._require_count("inner_iter")
        self._require("inner_tol", lambda tol: 0 <= tol < 1, "at least 0 and below 1")

    def init(self, problem: Problem, params: Params) -> State:
        """The first state. Its memory is each block's last Lipschitz estimate ``L``."""
        return State(params, problem.objective(params), initial_lipschitz(problem, params))

    def step(self, problem: Problem, state: State) -> State:
        """One sweep: minimise over U by Jeong and Fang's equation (8), and then over V by their (9)."""
        params, Ls = state.params, state.memory
        for mode in range(len(params.factors)):
            block = Block.of(problem, params, mode, scaled=True)
            solved = self._minimise(block, params, Ls[mode])
            params, Ls = block.put(params, solved.point), Ls.at[mode].set(solved.L)
        objective = solved.loss + problem.penalty(params)
        params, saved = rebalanced(problem, params) if self.tuned else (params, 0)
        return State(params, objective - saved, Ls)

    def _minimise(self, block: Block, params: Params, L: Array) -> _Inner:
        tol = max(self.inner_tol, 4 * float(jnp.finfo(L.dtype).eps))

        def advance(inner: _Inner) -> _Inner:
            weight = nesterov_weight(inner.k, inner.L)
            L = lowered_lipschitz(block, params, inner.L, 0.8)
            point, loss, L, restarted = momentum_step(
                block, inner.point, inner.previous, weight, L, 2
            )
            done = block.distance(point, inner.point) <= tol**2 * jnp.sum(jnp.square(point.factor))
            k = jnp.where(restarted, 2, inner.k + 1)
            return _Inner(point, inner.point, loss, L, k, inner.tries + 1, done)

        point = block.point(params)
        counts = jnp.asarray(2), jnp.asarray(0)
        start = _Inner(point, point, jnp.zeros_like(L), L, *counts, jnp.asarray(False))
        return lax.while_loop(lambda i: ~i.done & (i.tries < self.inner_iter), advance, start)
