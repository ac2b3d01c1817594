"""Run a solver from one or more starts, keep the best solution, and check it for separation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr._internal.trees import choose
from jaxpmr.models import starts
from jaxpmr.models.balance import grows_at_no_cost
from jaxpmr.models.problem import Params, Problem
from jaxpmr.penalized import family_parameters
from jaxpmr.penalized.options import StaticOptions, TracedOptions
from jaxpmr.solvers.linearization import newton_distance, relative_change
from jaxpmr.solvers.loop import Solution, Status

_FAR = 1e4  # times the linear predictor: if the loss is no worse there, the classes are separated
_SAME_POINT = 0.05  # the relative change of the coefficient up to which a start was a solution


class SecondStart(NamedTuple):
    """A second start, for where the first leads to a point that no local step can improve."""

    start: Params
    is_wanted: Callable[[Solution], Array]  #: given the best solution so far


class Outcome(NamedTuple):
    """One run of the solver, with what a result needs beside it."""

    solution: Solution
    values: Array  #: the family's learnt parameters, as real numbers
    loss: Array
    lam: Array


def solved(
    problem: Problem,
    static: StaticOptions,
    traced: TracedOptions,
    start: Params,
    lam: Array,
    second_start: SecondStart | None = None,
) -> Outcome:
    """Solve from ``start``, and diagnose the solution. ``lam`` is only checked and recorded."""

    def solve(start: Params, wanted: Array) -> tuple[Solution, Array]:
        limit = traced.max_iter * wanted
        return family_parameters.solve(
            static.solver, problem, start, traced.tol, limit, static.history
        )

    second_starts = [] if second_start is None else [second_start]
    if problem.balance_weight is not None:
        second_starts.append(empty_second_start(lax.stop_gradient(problem)))
    solution, values = best_solution(solve, start, second_starts)
    problem = family_parameters.at_values(problem, values)
    in_range = (traced.rank >= 1) & (traced.rank <= jnp.asarray(static.max_rank))
    valid = (lam >= 0).all() & in_range.all()
    if not problem.has_smooth_terms:  # this spares a pass over X
        loss = solution.objective - problem.penalty(solution.params)
    else:
        loss = problem.likelihood.loss(problem.eta(solution.params))
    return Outcome(_diagnosed(problem, solution, valid), values, loss, lam)


def best_of_starts(
    problem: Problem,
    static: StaticOptions,
    traced: TracedOptions,
    first: Params,
    lam: Array,
    second_start: SecondStart | None,
) -> Outcome:
    """:func:`solved` from ``first`` and from ``n_starts - 1`` random points; the lowest objective wins."""

    def run(start: Params) -> Outcome:
        return solved(problem, static, traced, start, lam, second_start)

    if static.n_starts == 1:
        return run(first)
    detached = lax.stop_gradient(problem)
    keys = jax.random.split(traced.key, static.n_starts - 1)
    others = lax.map(lambda key: detached.feasible(starts.random(detached, key)), keys)
    results = lax.map(run, jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, others))
    objectives = results.solution.objective
    best = jnp.argmin(jnp.where(jnp.isnan(objectives), jnp.inf, objectives))
    return jax.tree.map(lambda leaf: leaf[best], results)


def assessed(problem: Problem, params: Params, tol: Array) -> Solution:
    """Parameters that no solver of ours has found, with the status that its tests give them."""
    detached, point = lax.stop_gradient((problem, params))
    objective, residual = problem.objective(params), detached.residual(point)
    is_near = (residual <= tol) & (newton_distance(detached, point, residual) <= jnp.sqrt(tol))
    status = jnp.where(is_near, int(Status.CONVERGED), int(Status.MAX_ITER)).astype(jnp.int32)
    status = jnp.where(jnp.isfinite(objective), status, int(Status.NON_FINITE))
    loss = problem.likelihood.loss(problem.eta(params))
    values = family_parameters.values_of(problem)
    return Solution(params, objective, residual, 0 * status, status, None, loss, values)


def _diagnosed(problem: Problem, solution: Solution, input_is_valid: Array) -> Solution:
    """Add the statuses that the solver cannot see: separation, and bad input under a trace."""
    problem, params = lax.stop_gradient((problem, solution.params))
    likelihood = problem.likelihood
    family, valid = likelihood.family, input_is_valid & likelihood.is_valid()

    def runs_away() -> Array:
        eta = problem.eta(params)
        far = likelihood.offset + _FAR * (eta - likelihood.offset)
        cuts = {name: _FAR * family.params[name] for name in [family.thresholds] if name}
        loss = replace(likelihood, family=family.with_params(**cuts)).loss(far)
        no_worse = loss <= likelihood.loss(eta) + problem.rounding(eta.ravel()[0])
        return no_worse & problem.standardized_coef(params).any()

    is_unchecked = grows_at_no_cost(problem, params)
    separated = lax.cond(is_unchecked, runs_away, lambda: jnp.asarray(False))
    status = jnp.where(separated, int(Status.SEPARATED), solution.status)
    return solution._replace(status=jnp.where(valid, status, int(Status.INVALID_INPUT)))


def cold_second_start(
    problem: Problem, traced: TracedOptions, warm: Params, cold: Params, applies: Any = True
) -> SecondStart:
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

    return SecondStart(cold, is_wanted)


def empty_second_start(problem: Problem) -> SecondStart:
    """The empty model. A bounded penalty has no grip on a long row, whatever that row costs."""
    zeros = tuple(jnp.zeros(r.free.shape, problem.X.dtype) for r in problem.regularizers)
    empty = problem.feasible(Params(zeros, problem.null.fixed))
    objective = problem.objective(empty)
    return SecondStart(
        empty, lambda solution: problem.needs_balance() & (objective < solution.objective)
    )


def best_solution(
    solve: Callable[[Params, Array], tuple[Solution, Array]],
    start: Params,
    second_starts: list[SecondStart],
) -> tuple[Solution, Array]:
    """Solve from ``start``, then from each second start that is wanted, with one copy of the solver."""
    if not second_starts:
        return solve(start, jnp.asarray(True))
    solve = jax.jit(solve)

    def compete(best: Any, entry: tuple[Array, Params]) -> tuple[Any, None]:
        (number, start), so_far = entry, lax.stop_gradient(best[0])
        wishes = jnp.stack([second_start.is_wanted(so_far) for second_start in second_starts])
        wanted = (number == 0) | (wishes[number - 1] & (so_far.status != int(Status.MAX_ITER)))
        new = solve(start, wanted)
        wins = wanted & ((number == 0) | (new[0].objective < so_far.objective))
        return choose(wins, new, best), None

    starts = jax.tree.map(lambda *parts: jnp.stack(parts), start, *(r.start for r in second_starts))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, start, jnp.asarray(True)))
    return lax.scan(compete, blank, (jnp.arange(1 + len(second_starts)), starts))[0]
