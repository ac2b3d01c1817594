"""One run of a solver, and the statuses that the solver cannot see."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.engine import learning
from jaxpmr.engine.options import StaticOptions, TracedOptions
from jaxpmr.engine.rivals import Rival, best_solution, empty_rival
from jaxpmr.models import starts
from jaxpmr.models.problem import Params, Problem
from jaxpmr.models.scale import grows_at_no_cost
from jaxpmr.solvers.driver import Solution, Status
from jaxpmr.solvers.linearization import newton_distance

_FAR = 1e4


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
    rival: Rival | None = None,
) -> Outcome:
    """Solve from ``start``, and diagnose the solution. ``lam`` is only checked and recorded."""

    def solve(start: Params, wanted: Array) -> tuple[Solution, Array]:
        limit = traced.max_iter * wanted
        return learning.solve(static.solver, problem, start, traced.tol, limit, static.history)

    rivals = [] if rival is None else [rival]
    if problem.balance_weight is not None:
        rivals.append(empty_rival(lax.stop_gradient(problem)))
    solution, values = best_solution(solve, start, rivals)
    problem = learning.at_values(problem, values)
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
    rival: Rival | None,
) -> Outcome:
    """:func:`solved` from ``first`` and from ``n_starts - 1`` random points; the lowest objective wins."""

    def run(start: Params) -> Outcome:
        return solved(problem, static, traced, start, lam, rival)

    if static.n_starts == 1:
        return run(first)
    frozen = lax.stop_gradient(problem)
    keys = jax.random.split(traced.key, static.n_starts - 1)
    others = lax.map(lambda key: frozen.feasible(starts.random(frozen, key)), keys)
    results = lax.map(run, jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, others))
    objectives = results.solution.objective
    best = jnp.argmin(jnp.where(jnp.isnan(objectives), jnp.inf, objectives))
    return jax.tree.map(lambda leaf: leaf[best], results)


def assessed(problem: Problem, params: Params, tol: Array) -> Solution:
    """Parameters that no solver of ours has found, with the status that its tests give them."""
    frozen, point = lax.stop_gradient((problem, params))
    objective, residual = problem.objective(params), frozen.residual(point)
    is_near = (residual <= tol) & (newton_distance(frozen, point, residual) <= jnp.sqrt(tol))
    status = jnp.where(is_near, int(Status.CONVERGED), int(Status.MAX_ITER)).astype(jnp.int32)
    status = jnp.where(jnp.isfinite(objective), status, int(Status.NON_FINITE))
    loss, values = problem.likelihood.loss(problem.eta(params)), learning.values_of(problem)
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
