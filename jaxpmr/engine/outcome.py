"""One run of a solver, and the statuses that the solver cannot see."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpmr.engine import learning
from jaxpmr.engine.options import StaticOptions, TracedOptions
from jaxpmr.models.problem import Params, Problem
from jaxpmr.solvers.driver import Solution, Status

_FAR = 1e4


class Outcome(NamedTuple):
    """One run of the solver, with what a result needs beside it."""

    solution: Solution
    values: Array  #: the family's learnt parameters, as real numbers
    loss: Array
    lam: Array


def solved(
    problem: Problem, static: StaticOptions, traced: TracedOptions, start: Params, lam: Array
) -> Outcome:
    """Solve from ``start``, and diagnose the solution. ``lam`` is only checked and recorded."""
    solution, values = learning.solve(
        static.solver, problem, start, traced.tol, traced.max_iter, static.history
    )
    problem = learning.at_values(problem, values)
    in_range = (traced.rank >= 1) & (traced.rank <= jnp.asarray(static.max_rank))
    valid = (lam >= 0).all() & in_range.all()
    loss = solution.objective - problem.penalty(solution.params)  # spares a pass over X
    return Outcome(_diagnosed(problem, solution, valid), values, loss, lam)


def _diagnosed(problem: Problem, solution: Solution, input_is_valid: Array) -> Solution:
    """Add the statuses that the solver cannot see: separation, and bad input under a trace."""
    problem, params = jax.lax.stop_gradient((problem, solution.params))
    likelihood = problem.likelihood
    family, valid = likelihood.family, input_is_valid & likelihood.is_valid()

    def runs_away() -> Array:
        eta = problem.eta(params)
        far = likelihood.offset + _FAR * (eta - likelihood.offset)
        cuts = {name: _FAR * family.params[name] for name in [family.thresholds] if name}
        loss = replace(likelihood, family=family.with_params(**cuts)).loss(far)
        no_worse = loss <= likelihood.loss(eta) + problem.rounding(eta.ravel()[0])
        return no_worse & problem.coef(params).any()

    separated = jax.lax.cond(problem.penalty(params) == 0, runs_away, lambda: jnp.asarray(False))
    status = jnp.where(separated, int(Status.SEPARATED), solution.status)
    return solution._replace(status=jnp.where(valid, status, int(Status.INVALID_INPUT)))
