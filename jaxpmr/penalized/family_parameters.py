"""Learn a family's own parameters together with the coefficients, under any solver.

Rounds alternate between the solver, which sees the parameters as constants, and Newton steps on
the parameters. Those steps also move the intercept, the covariates and the overall size of the
coefficient, which is nearly all that the parameters are tied to, so a few rounds suffice.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr._internal.trees import choose
from jaxpmr.models.levenberg_marquardt import descend, expand
from jaxpmr.models.problem import Params, Problem
from jaxpmr.solvers import solve as solving
from jaxpmr.solvers.implicit import solution_tangent
from jaxpmr.solvers.loop import Solution, Solver, Status, run
from jaxpmr.solvers.unpenalised_rows import with_unpenalised_rows

_PATIENCE = 4  # rounds without progress
_FIRST_TOL = 1e-3
_FLAT = 1e-4  # curvature per sample below which a log or a logit is on its way to infinity


def values_of(problem: Problem) -> Array:
    """The family's learnt parameters as one vector of unconstrained real numbers."""
    return problem.likelihood.family.unconstrained().astype(problem.X.dtype)


def at_values(problem: Problem, values: Array) -> Problem:
    """The problem with the family's learnt parameters set from such a vector; see :func:`values_of`."""
    return replace(problem, likelihood=problem.likelihood.with_unconstrained(values))


def has_ample_samples(problem: Problem) -> Array:
    """Whether the model is too small to fit every sample, so that its residuals show the noise."""
    entries = sum(r.free.sum() for r in problem.regularizers) + problem.null.fixed.size
    return (problem.likelihood.weights > 0).sum() * problem.model.n_outputs > 2 * entries


def _rescaled(problem: Problem, eta: Array) -> Problem:
    """Follow a noise level that has fallen, in the scales that steps and tolerances rely on."""
    likelihood, null = problem.likelihood, problem.null
    slope, curvature = likelihood.derivatives(eta)
    information = jnp.maximum(null.information, jnp.trace(curvature).sum() / len(eta))
    magnitude = jnp.maximum(null.magnitude, jnp.sum(abs(slope * eta)) + likelihood.weights.sum())
    return replace(problem, null=null._replace(information=information, magnitude=magnitude))


def _in_values(problem: Problem, eta: Array, values: Array) -> tuple[Array, Array, Array]:
    """The loss's gradient in the parameters, its curvature in each, and a scale for that."""
    likelihood = problem.likelihood
    _, gradient, hessian = expand(lambda v: likelihood.with_unconstrained(v).loss(eta), values)
    curvature = abs(jnp.diag(hessian))
    scale = curvature + likelihood.unitless() * likelihood.weights.sum()
    return gradient, curvature, jnp.where(scale > 0, scale, 1)


def _refitted(
    problem: Problem, params: Params, values: Array, resize: Array
) -> tuple[Params, Array]:
    """The best parameters and ``fixed``, and with ``resize`` the best multiple of the coefficient."""
    likelihood, first, count = problem.likelihood, params.factors[0], params.fixed.size
    signal = problem.inner(problem.standardized_coef(params))
    one, regularizer = jnp.ones((), first.dtype), problem.regularizers[0]

    def cost(size: Array) -> Array:
        factors = (size * first, *params.factors[1:])
        return regularizer.value(factors[0]) + problem.smooth_terms(factors)

    growth_rate, second_derivative = jax.jvp(jax.grad(cost), (one,), (one,))
    resize &= not problem.has_joint_prox
    resize &= jnp.isfinite(growth_rate + second_derivative) & jnp.logical_not(
        regularizer.kinks.constrains
    )
    growth_rate = jnp.where(resize, growth_rate, 0)
    second_derivative = jnp.where(resize, jnp.maximum(second_derivative, 0), 0)

    def objective(point: Array) -> Array:
        growth = jnp.expm1(resize * point[0])
        fixed = point[1 : 1 + count].reshape(params.fixed.shape)
        eta = likelihood.baseline(fixed) + (1 + growth) * signal
        loss = likelihood.with_unconstrained(point[1 + count :]).loss(eta)
        return loss + growth * (growth_rate + 0.5 * second_derivative * growth)

    unitless = np.concatenate([[True], np.zeros(count, bool), likelihood.unitless()])
    point = jnp.concatenate([0 * one[None], params.fixed.ravel(), values])
    point = descend(lambda at: expand(objective, at), point, unitless, problem.null.magnitude)
    params = params.with_factor(0, first * jnp.exp(point[0]))
    fixed = point[1 : 1 + count].reshape(params.fixed.shape)
    return params._replace(fixed=fixed), point[1 + count :]


class _Round(NamedTuple):
    solution: Solution
    values: Array
    gap: Array  # the parameters' own stationarity residual
    flat: Any
    number: Array
    idle: Array
    done: Array


def _alternate(
    solver: Solver, history: int, problem: Problem, start: Params, tol: Array, max_iter: Array
) -> tuple[Solution, Array]:
    likelihood, eps = problem.likelihood, jnp.finfo(problem.X.dtype).eps
    total, unitless = likelihood.weights.sum(), likelihood.unitless()
    ample = has_ample_samples(problem)

    def advance(last: _Round) -> _Round:
        params, used, later = last.solution.params, last.solution.n_iter, last.number > 0
        # From far out on a plateau, no step could tell that it is time to come back.
        values = jnp.where(last.flat, jnp.clip(last.values, -3, 3), last.values)
        refitted = _refitted(problem, params, values, later)
        params, values = choose(later | ample, refitted, (params, values))
        current = _rescaled(at_values(problem, values), problem.eta(params))
        enough = jnp.minimum(0.03 * last.gap, _FIRST_TOL)
        enough = jnp.where(enough > 30 * tol, enough, tol)
        new = run(solver, current, params, enough, max_iter - used, history)
        gradient, curvature, scale = _in_values(current, current.eta(new.params), values)
        gap = jnp.sqrt(jnp.sum(jnp.square(gradient) / scale) / total)
        descended = new.objective < last.solution.objective - current.rounding(new.objective)
        idle = jnp.where(descended | (gap < 0.9 * last.gap), 0, last.idle + 1)
        solved = later & (gap <= tol) & (enough <= tol)
        vanished = current.null.information * 100 * eps > problem.null.information
        stuck = ~solved & ((idle >= _PATIENCE) | vanished | ~jnp.isfinite(gap))
        spent = ~solved & (used + new.n_iter >= max_iter)
        failed = new.status == int(Status.NON_FINITE)
        status = jnp.where(
            stuck, int(Status.STALLED), jnp.where(spent, int(Status.MAX_ITER), new.status)
        )
        record = last.solution.history
        if record is not None and new.history is not None:
            record = jnp.where(jnp.arange(history) > used, jnp.roll(new.history, used), record)
        solution = new._replace(
            residual=jnp.maximum(new.residual, gap),
            n_iter=used + new.n_iter,
            status=jnp.where(failed, new.status, status),
            history=record,
        )
        flat = unitless & (curvature < _FLAT * total)
        done = solved | stuck | spent | failed
        return _Round(solution, values, gap, flat, last.number + 1, idle, done)

    objective, zero = problem.objective(start), jnp.zeros((), jnp.int32)
    unknown = jnp.full_like(objective, jnp.inf)
    record = jnp.full(history, jnp.nan, objective.dtype).at[0].set(objective) if history else None
    unsolved = Solution(start, objective, unknown, zero, zero + int(Status.MAX_ITER), record)
    first = _Round(
        unsolved, values_of(problem), unknown, unitless & False, zero, zero, max_iter <= 0
    )
    end = lax.while_loop(lambda state: ~state.done, advance, first)
    return end.solution, end.values


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _ProblemWithFamily:
    """The problem in (params, values) at once, as far as its derivative needs it."""

    problem: Problem

    def _near(self, point: tuple[Params, Array]) -> Problem:
        return _rescaled(at_values(self.problem, point[1]), self.problem.eta(point[0]))

    def objective(self, point: tuple[Params, Array]) -> Array:
        return at_values(self.problem, point[1]).objective(point[0])

    def loss(self, point: tuple[Params, Array]) -> Array:
        return at_values(self.problem, point[1]).loss(point[0])

    def penalty(self, point: tuple[Params, Array]) -> Array:
        return self.problem.penalty(point[0])

    def identifiable_coef(self, point: tuple[Params, Array]) -> Array:
        return self.problem.identifiable_coef(point[0])

    def short_steps(self, point: tuple[Params, Array]) -> tuple[Params, Array]:
        return self._near(point).short_steps(point[0]), 1 / self.curvatures(point)[1]

    def curvatures(self, point: tuple[Params, Array]) -> tuple[Params, Array]:
        scale = _in_values(self.problem, self.problem.eta(point[0]), point[1])[2]
        return self._near(point).curvatures(point[0]), scale

    def prox(self, point: tuple[Params, Array], steps: Any) -> tuple[Params, Array]:
        return self.problem.prox(point[0], steps[0]), point[1]


def _learn_batched(solver: Solver, history: int, *arguments: Any) -> tuple[Solution, Array]:
    return solving.sequential_on_cpu(lambda *given: _alternate(solver, history, *given), *arguments)


_learn = jax.custom_jvp(_learn_batched, nondiff_argnums=(0, 1))


@_learn.defjvp
@usual_promotion()
def _learn_jvp(solver: Solver, history: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    solution, values = _learn(solver, history, *primals)
    converged = solution.status == int(Status.CONVERGED)
    with jax.default_matmul_precision("highest"):
        (params, moved), objective = solution_tangent(
            _ProblemWithFamily(primals[0]),
            (solution.params, values),
            converged,
            _ProblemWithFamily(tangents[0]),
        )
    still = jax.custom_derivatives.zero_from_primal(solution)
    return (solution, values), (still._replace(params=params, objective=objective), moved)


def solve(
    solver: Solver, problem: Problem, start: Params, tol: Array, max_iter: Array, history: int = 0
) -> tuple[Solution, Array]:
    """The solution, and the values that the family's learnt parameters have there."""
    if not problem.likelihood.family.constraints:
        return solving.solve(solver, problem, start, tol, max_iter, history), values_of(problem)

    def attempt(problem: Problem, start: Params, max_iter: Array) -> tuple[Solution, Array]:
        return _learn(solver.suited_to(problem), history, problem, start, tol, max_iter)

    return with_unpenalised_rows(attempt, problem, start, max_iter)
