"""Solvers for reduced-rank regression: Dubois, Delmas and Obozinski's, and two to compare with."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr._internal.trees import choose
from jaxpmr.models.reduced_rank import ReducedRank
from jaxpmr.solvers.loop import Solver, State


@dataclass(frozen=True)
class ForwardBackward(Solver):
    """Proximal gradient steps with a line search: the paper's (6). The objective never rises.

    Attributes:
        n_blocks: Split the rows of U into this many blocks, and update one after another. It
            needs a penalty that is a sum over rows.
        beta: What a step that is too long is multiplied by.
    """

    n_blocks: int = 1
    beta: float = 0.5

    def __post_init__(self) -> None:
        self._require_count("n_blocks")
        self._require_share("beta")

    def init(self, problem: ReducedRank, U: Array) -> State:
        """The first state. Its memory is each block's last step size."""
        penalty = problem.regularizer.penalty
        if self.n_blocks > 1 and (penalty.may_constrain or penalty.couples_rows):
            raise ValueError(f"Row blocks need a sum over rows, unlike {penalty}.")
        return State(
            U, problem.objective(U), jnp.full(self.n_blocks, 1 / problem.curvatures().mean())
        )

    def step(self, problem: ReducedRank, state: State) -> State:
        """One step for each block."""
        longest = 1e3 / problem.curvatures().min()

        def update(U: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            number, last = block
            rows = (jnp.arange(len(U)) * self.n_blocks // len(U) == number)[:, None]
            loss, gradient = jax.value_and_grad(problem.loss)(U)

            def moved(t: Array) -> Array:
                return jnp.where(rows, problem.regularizer.prox(U - t * gradient, t), U)

            def too_long(t: Array) -> Array:
                change = moved(t) - U
                bound, noise = jnp.vdot(change, change) / (2 * t), problem.rounding(loss)
                excess = problem.loss(U + change) - loss - jnp.vdot(gradient, change)
                # Where that difference is all rounding, use the upper bound that has none.
                return jnp.where(bound < 100 * noise, problem.spread(change), excess) > bound

            t = lax.while_loop(
                too_long, lambda t: t * self.beta, jnp.minimum(last / self.beta, longest)
            )
            return moved(t), t

        U, steps = lax.scan(update, state.params, (jnp.arange(self.n_blocks), state.memory))
        return State(U, problem.objective(U), steps)


class _Fista(NamedTuple):
    U: Array
    previous: Array
    k: Array
    t: Array


@dataclass(frozen=True)
class Alternating(Solver):
    """Solve for V by Procrustes, then take accelerated proximal steps on U with V held fixed.

    With many inner steps this is alternating exact minimisation. With a few it is the default:
    the SVD is the dear part of an iteration, and V changes slowly. The objective never rises.

    Attributes:
        inner_iter: Steps on U for each V.
    """

    inner_iter: int = 6
    max_iter: ClassVar[int] = 20_000
    patience: ClassVar[int] = 100

    def __post_init__(self) -> None:
        self._require_count("inner_iter")

    def init(self, problem: ReducedRank, U: Array) -> State:
        """The first state. Its memory is the momentum, the step size and ``X'Y V`` at the current V."""
        rotated_cross = problem.rotated_cross(U)
        objective = problem.loss_given(U, rotated_cross) + problem.regularizer.value(U)
        return State(
            U,
            objective,
            (
                _Fista(U, U, jnp.ones_like(objective), 0.25 / problem.curvatures().mean()),
                rotated_cross,
            ),
        )

    def step(self, problem: ReducedRank, state: State) -> State:
        """Improve U, then V."""
        before, rotated_cross = state.memory

        def advance(_: Any, now: _Fista) -> _Fista:
            ahead = now.U + (now.k - 1) / (now.k + 2) * (now.U - now.previous)
            gradient = jax.grad(problem.loss_given)(ahead, rotated_cross)
            U = problem.regularizer.prox(ahead - now.t * gradient, now.t)
            overshot = jnp.vdot(ahead - U, U - now.U) > 0
            return _Fista(U, now.U, jnp.where(overshot, 1, now.k + 1), now.t)

        after = lax.fori_loop(0, self.inner_iter, advance, before)
        new_rotated_cross = problem.rotated_cross(after.U)
        objective = problem.loss_given(after.U, new_rotated_cross) + problem.regularizer.value(
            after.U
        )
        # One check for the whole run of steps. It catches a step too long for the last direction.
        last = after.U - after.previous
        too_long = 2 * after.t * problem.spread(last) > 1.25 * jnp.vdot(last, last)
        rose = ~(objective <= state.objective + problem.rounding(state.objective))
        t = before.t * jnp.where(too_long | (rose & (before.k == 1)), 0.6, 1)
        again = _Fista(before.U, before.U, jnp.ones_like(before.k), t)
        kept = State(after.U, objective, (after._replace(t=t), new_rotated_cross))
        return choose(rose, State(state.params, state.objective, (again, rotated_cross)), kept)
