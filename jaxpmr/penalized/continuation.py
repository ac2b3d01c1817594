"""The loop of a path: the pilot, the grid that it suggests, and a warm-started fit at each strength.

The solver is most of what a path costs to compile. So where the pilot can use the same solver, it
is the loop's first round, with the group lasso's weights at zero and its ridge turned up.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr._internal.trees import choose
from jaxpmr.models import starts
from jaxpmr.models.problem import Params, Problem
from jaxpmr.models.regularizer import Regularizer
from jaxpmr.penalized import family_parameters, lambda_grid, setup
from jaxpmr.penalized.multistart import Outcome, best_of_starts, cold_second_start
from jaxpmr.penalized.options import StaticOptions, TracedOptions
from jaxpmr.penalties.names import kind_of
from jaxpmr.preprocessing.data import Data
from jaxpmr.solvers.auto import Auto
from jaxpmr.solvers.loop import Status
from jaxpmr.solvers.newton import Newton
from jaxpmr.solvers.solve import sequential_on_cpu

_MAX_DOUBLINGS = 8


class _Loop(NamedTuple):
    number: Array  # -1 for the pilot
    pilot: Params
    lams: Array  # rising
    order: Array  # where each belongs in the results
    latest: Params
    earlier: Params
    loss: Array  # at the latest point
    values: Array  # of the family's learnt parameters


def _shares_solver(problem: Problem, static: StaticOptions) -> bool:
    """Whether the path's solver and penalties can be turned into the pilot's."""
    penalties = [r.penalty for r in problem.regularizers]
    return (
        static.solver.suited_to(problem) == Auto().suited_to(problem) == Newton()
        and not problem.likelihood.family.constraints
        and problem.balance_weight is None
        and problem.joint is None
        and static.n_starts == 1
        and all(kind_of(p) == "group lasso" and not p.may_spare_rows for p in penalties)
    )


def _ridged_if(condition: Array, problem: Problem, strength: Array) -> Problem:
    """The problem, or the pilot's: with weights of zero, and a ridge."""

    def changed(regularizer: Regularizer) -> Regularizer:
        weights = jnp.where(condition, 0, regularizer.penalty.params["weights"])
        penalty = regularizer.penalty.with_params(weights=weights, l2=condition * strength)
        return replace(regularizer, penalty=penalty)

    return replace(problem, regularizers=tuple(map(changed, problem.regularizers)))


def _extrapolated(problem: Problem, loop: _Loop, steps: Array) -> Params:
    """Continue the line through the last two solutions, if that is a better start than the last."""
    latest, reach = loop.latest, jnp.where(steps[0] > 0, jnp.minimum(steps[1] / steps[0], 1.0), 0)
    line = jax.tree.map(lambda now, before: now + reach * (now - before), latest, loop.earlier)
    pairs = zip(line.factors, latest.factors, strict=True)
    factors = tuple(
        jnp.where((new * old).sum(1, keepdims=True) > 0, new * (old != 0), 0) for new, old in pairs
    )
    line = problem.feasible(line._replace(factors=factors))
    at_latest = loop.loss + problem.penalty(latest) + problem.smooth_terms(latest.factors)
    return choose(problem.objective(line) < at_latest, line, latest)


def _solve_path(
    static: StaticOptions,
    problem: Problem,
    data: Data,
    traced: TracedOptions,
    lams: Array,
    min_ratio: Array | None,
    counted: bool = False,
) -> Outcome:
    """Each strength's solution, from dense to sparse, in the order of ``lams``.

    ``problem`` has ``lam = 1``. If ``lams`` is NaN the grid is automatic, and its last strength is
    doubled while its model is not empty. Only a ``counted`` loop can be differentiated in reverse.
    """
    last, null_values = len(lams) - 1, family_parameters.values_of(problem)
    automatic, shared = jnp.isnan(lams).all(), _shares_solver(problem, static)
    can_empty = last > 0 and any(penalty.kinks != "none" for penalty in traced.all_penalties)
    doublings = _MAX_DOUBLINGS * (automatic & can_empty)
    pilot_tol, strength = jnp.minimum(traced.tol, 1e-4), setup.pilot_strength(problem)

    def at_rest(count: int, pilot: Params, start: Params, lams: Array, order: Array) -> _Loop:
        unknown = jnp.full((), -jnp.inf, lams.dtype)  # so that no line is followed
        return _Loop(jnp.int32(count), pilot, lams, order, start, start, unknown, null_values)

    def after(pilot: Params) -> _Loop:
        adapted = setup.adapted(problem, pilot)
        start = setup.first_point(adapted, data, static, traced.start, pilot, traced.key)
        largest = lambda_grid.lambda_max(adapted, pilot)
        ratio = (
            lambda_grid.lambda_min_ratio(adapted, pilot, largest)
            if min_ratio is None
            else min_ratio
        )
        spaced = (largest * ratio ** np.linspace(1, 0, len(lams))).astype(problem.X.dtype)
        chosen = jnp.where(automatic, spaced, lams)
        order = jnp.argsort(chosen)
        return at_rest(0, pilot, start, chosen[order], order)

    @jax.jit
    def solve_next(loop: _Loop) -> Outcome:
        index = jnp.clip(loop.number, 0, last)
        lam = loop.lams[index] * 2 ** jnp.maximum(loop.number - last, 0).astype(loop.lams.dtype)
        at = setup.with_penalty(setup.adapted(problem, loop.pilot), lam=lam)
        at, options = family_parameters.at_values(at, loop.values), traced
        steps = jnp.diff(loop.lams[jnp.maximum(index + jnp.arange(-2, 1), 0)])
        start, second_start = _extrapolated(at, loop, steps), None
        if traced.start is not None:
            cold = setup.first_point(at, data, static, None, loop.pilot, None)
            second_start = cold_second_start(
                at, traced, lax.stop_gradient(start), cold, applies=loop.number == 0
            )
        if shared:
            is_pilot = loop.number < 0
            at = _ridged_if(is_pilot, at, strength)
            options = traced._replace(
                tol=jnp.where(is_pilot, pilot_tol, traced.tol),
                max_iter=jnp.where(is_pilot, setup.PILOT_MAX_ITER, traced.max_iter),
            )
        if static.n_starts > 1:
            options = options._replace(key=jax.random.fold_in(traced.key, index))
        return best_of_starts(at, static, options, start, lam, second_start)

    def advance(state: tuple[_Loop, Outcome]) -> tuple[_Loop, Outcome]:
        loop, result = state[0], solve_next(state[0])
        place, status = loop.order[jnp.clip(loop.number, 0, last)], result.solution.status
        results = jax.tree.map(lambda stack, new: stack.at[place].set(new), state[1], result)
        usable, params = status < int(Status.NON_FINITE), result.solution.params
        latest, loss = choose(usable, (params, result.loss), (loop.latest, loop.loss))
        # A noise level that has fallen to nothing would outweigh every later strength.
        values = jnp.where(status == int(Status.CONVERGED), result.values, null_values)
        moved = loop._replace(
            number=loop.number + 1, latest=latest, earlier=loop.latest, loss=loss, values=values
        )
        if shared:
            moved = lax.cond(loop.number < 0, lambda: after(params), lambda: moved)
        return moved, results

    def unfinished(state: tuple[_Loop, Outcome]) -> Array:
        count, latest = state[0].number, state[0].latest
        return (count <= last) | (
            (count <= last + doublings) & problem.standardized_coef(latest).any()
        )

    if shared:
        start = starts.score(lax.stop_gradient(problem), None)
        first = at_rest(-1, start, start, jnp.ones_like(lams), jnp.arange(len(lams)))
    else:
        first = after(setup.fit_pilot(problem, pilot_tol))
    shapes = jax.eval_shape(solve_next, first)
    empty = jax.tree.map(lambda leaf: jnp.zeros((len(lams), *leaf.shape), leaf.dtype), shapes)
    if not counted:  # in a batch, every round would do the work that only the pilot's needs
        loop = functools.partial(lax.while_loop, unfinished, advance)
        return sequential_on_cpu(loop, (first, empty))[1]

    def if_unfinished(_: int, state: tuple[_Loop, Outcome]) -> tuple[_Loop, Outcome]:
        return lax.cond(unfinished(state), advance, lambda state: state, state)

    return lax.fori_loop(0, shared + len(lams) + _MAX_DOUBLINGS, if_unfinished, (first, empty))[1]


def solve_path(static: StaticOptions, *given: Any) -> Outcome:
    """The solution at each lambda, by :func:`_solve_path`. It ends early unless it is differentiated."""
    quick = jax.custom_jvp(lambda *given: _solve_path(static, *given))
    counted = functools.partial(_solve_path, static, counted=True)
    with_settings = usual_promotion()(jax.default_matmul_precision("highest")(jax.jvp))
    quick.defjvp(functools.partial(with_settings, counted))
    return quick(*given)
