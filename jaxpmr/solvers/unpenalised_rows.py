"""Rows of a factor that its penalty leaves unpenalised, such as those of weight 0.

Such a row can grow for free while the other factors shrink, so the fit on those rows alone costs no
penalty at all in the limit. No iteration gets there, and a large lambda sends one to the empty model
instead. So that limit is solved for directly, and competes with the ordinary solution.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.models import starts
from jaxpmr.models.balance import rescaled
from jaxpmr.models.problem import Params, Problem
from jaxpmr.models.regularizer import Regularizer
from jaxpmr.solvers.loop import Solution

#: From a problem, a start and an iteration limit to a solution and whatever goes with it.
Solve = Callable[[Problem, Params, Array], tuple[Solution, Any]]


def unpenalised_rows(regularizer: Regularizer, like: Array) -> Array:
    """A mask of the rows in which the penalty's gradient is zero near zero; empty if that is all rows."""
    probe = 1e-6 * (1 + jnp.arange(like.size, dtype=like.dtype).reshape(like.shape) / like.size)
    gripped = (jax.grad(regularizer.value)(probe) != 0).any(1)
    # Pulls toward neighbours can cancel on the probe; those rows would then cost something alone.
    is_free = regularizer.value(probe * ~gripped[:, None]) == regularizer.value(0 * probe)
    return ~gripped & regularizer.free.any(1) & gripped.any() & is_free


def _toward_limit(problem: Problem, solution: Solution, grows: Array) -> Solution:
    """Move the scale into the factor that ``grows`` marks, until the penalty is rounding error.

    Where a constraint forbids that, the objective is infinite.
    """
    params, others = solution.params, len(grows) - 1
    share = problem.rounding(solution.objective) / problem.penalty(params)
    least = float(jnp.finfo(share.dtype).max) ** (-1 / (3 * others))
    share = lax.stop_gradient(jnp.where(grows.any(), jnp.clip(share, least, 1), 1))
    params, allowed = rescaled(problem, params, jnp.where(grows, share**-others, share))
    left = jnp.where(allowed, lax.stop_gradient(problem.penalty(params)), jnp.inf)
    left = jnp.where(grows.any(), left, 0)
    return solution._replace(params=params, objective=solution.objective + left)


def with_unpenalised_rows(
    solve: Solve, problem: Problem, start: Params, max_iter: Array
) -> tuple[Solution, Any]:
    """``solve``'s result, or the fit on one mode's unpenalised rows alone if its objective is lower."""
    regularizers = problem.regularizers
    modes = [m for m, r in enumerate(regularizers) if r.penalty.may_spare_rows]
    if not modes or len(regularizers) == 1:
        return solve(problem, start, max_iter)
    detached = lax.stop_gradient(problem)
    unpenalised_mask = list(
        map(unpenalised_rows, detached.regularizers, lax.stop_gradient(start.factors))
    )

    def attempt(mode: Array) -> tuple[Array, tuple[Solution, Any]]:
        grows, ordinary = jnp.arange(len(regularizers)) == mode, mode < 0
        limited = tuple(
            replace(
                r, lam=r.lam * ordinary, free=r.free & (unpenalised_mask[m] | ~grows[m])[:, None]
            )
            for m, r in enumerate(regularizers)
        )
        at = replace(problem, regularizers=limited)
        wanted = ordinary | (grows & jnp.stack([rows.any() for rows in unpenalised_mask])).any()
        first = lax.cond(
            ordinary | ~wanted,
            lambda _: start,
            lambda at: at.feasible(starts.score(at, None)),
            lax.stop_gradient(at),
        )
        solution, extra = solve(at, first, max_iter * wanted)
        solution = _toward_limit(problem, solution, grows)
        slack = 2 * ordinary * problem.rounding(solution.objective)  # a tie goes to the limit
        usable = wanted & ~jnp.isnan(solution.objective)
        return jnp.where(usable, solution.objective + slack, jnp.inf), (solution, extra)

    scores, results = lax.map(attempt, jnp.array([-1, *modes]))
    return jax.tree.map(lambda leaf: leaf[jnp.argmin(scores)], results)
