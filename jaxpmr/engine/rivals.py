"""Second starts, for the two kinds of poor local minimum that can be foreseen."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.engine.options import TracedOptions
from jaxpmr.models.problem import Params, Problem
from jaxpmr.solvers.driver import Solution, Status
from jaxpmr.solvers.linearization import relative_change
from jaxpmr.support.trees import choose

_SAME_POINT = 0.05  # the relative change of the coefficient up to which a start was a solution


class Rival(NamedTuple):
    """A second start, for where the first leads to a point that no local step can improve."""

    start: Params
    is_wanted: Callable[[Solution], Array]  #: given the best solution so far


def cold_rival(
    problem: Problem, traced: TracedOptions, warm: Params, cold: Params, applies: Any = True
) -> Rival:
    """The default start, for a ``warm`` one with zeros.

    Zero factors are stationary at every strength, and a zero row tends to stay zero. So a start
    from a sparser model competes with the cold one, unless it already was a solution. One that
    is empty always competes, and so does one with a zero component, unless a fit of this rank left it so.
    """
    problem = lax.stop_gradient(problem)
    zeros = [(f == 0) & r.free for f, r in zip(warm.factors, problem.regularizers, strict=True)]
    pairs = zip(zeros, warm.factors, strict=True)
    lacks_component = jnp.stack([(mask.any(0) & ~f.any(0)).any() for mask, f in pairs]).any()
    if traced.start_rank is not None:
        lacks_component &= (
            jnp.any(traced.start_rank != traced.rank) | ~problem.standardized_coef(warm).any()
        )
    applies &= jnp.stack([mask.any() for mask in zeros]).any()

    def is_wanted(solution: Solution) -> Array:
        coef = problem.standardized_coef(solution.params)
        moved = relative_change(problem, coef, coef - problem.standardized_coef(warm)) > _SAME_POINT
        return applies & (moved | lacks_component)

    return Rival(cold, is_wanted)


def empty_rival(problem: Problem) -> Rival:
    """The empty model. A bounded penalty has no grip on a long row, whatever that row costs."""
    zeros = tuple(jnp.zeros(r.free.shape, problem.X.dtype) for r in problem.regularizers)
    empty = problem.feasible(Params(zeros, problem.null.fixed))
    objective = problem.objective(empty)
    return Rival(empty, lambda solution: problem.needs_balance() & (objective < solution.objective))


def best_solution(
    solve: Callable[[Params, Array], tuple[Solution, Array]], start: Params, rivals: list[Rival]
) -> tuple[Solution, Array]:
    """Solve from ``start``, then from each rival that is wanted, with one copy of the solver."""
    if not rivals:
        return solve(start, jnp.asarray(True))
    solve = jax.jit(solve)

    def compete(best: Any, entry: tuple[Array, Params]) -> tuple[Any, None]:
        (number, start), so_far = entry, lax.stop_gradient(best[0])
        wishes = jnp.stack([rival.is_wanted(so_far) for rival in rivals])
        wanted = (number == 0) | (wishes[number - 1] & (so_far.status != int(Status.MAX_ITER)))
        new = solve(start, wanted)
        wins = wanted & ((number == 0) | (new[0].objective < so_far.objective))
        return choose(wins, new, best), None

    starts = jax.tree.map(lambda *parts: jnp.stack(parts), start, *(r.start for r in rivals))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, start, jnp.asarray(True)))
    return lax.scan(compete, blank, (jnp.arange(1 + len(rivals)), starts))[0]
