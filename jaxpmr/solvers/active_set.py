"""Minimise Newton's subproblem for penalties whose only kinks are at zero rows or zero entries.

A proximal gradient step picks the support, on which the objective is smooth, and a Newton step
follows there. Whatever that step would carry through zero is dropped, and it is solved again.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr.models.curvature import flatten, unflatten
from jaxpmr.models.problem import Params, Problem
from jaxpmr.models.regularizer import Regularizer
from jaxpmr.penalties.sums import without_smooth_terms
from jaxpmr.solvers.subproblem import Proposal, Subproblem
from jaxpmr.solvers.working_set import solve_on

_MAX_DROPS = 60


def active_set_proposal(model: Subproblem, shortening: Array) -> Proposal:
    """The Newton point on the support that is left. ``shortening`` divides the proximal step."""
    problem, params = model.problem, model.params
    steps = model.steps(1 / (shortening * (2 + model.damping)))
    slopes = zip(
        params.factors, steps.factors, unflatten(model.gradient, params).factors, strict=True
    )
    descended = params._replace(factors=tuple(x - step * slope for x, step, slope in slopes))
    seeded = flatten(problem.prox(descended, steps))
    seeded = seeded if model.needed is None else jnp.where(model.needed, seeded, 0)
    is_fixed = np.arange(len(seeded)) >= len(seeded) - params.fixed.size
    damping = model.damping * model.metric
    State = tuple[Array, Array, Array, Array]

    def advance(state: State) -> State:
        point, _, _, count = state
        penalty_gradient, penalty_hessian = _penalty_derivatives(problem, unflatten(point, params))
        right = jnp.stack([-model.slope(point) - penalty_gradient, model.probe], 1)
        active = (point != 0) | is_fixed
        step, response = solve_on(active, model.hessian + penalty_hessian, damping, right).T
        shares = _reach(problem, unflatten(point, params), unflatten(step, params))
        first = shares.min()
        # Go as far as the first kink, and drop whatever is at least halfway to its own.
        moved = point + jnp.minimum(first, 1) * step
        return jnp.where(shares <= jnp.minimum(2 * first, 1), 0, moved), response, first, count + 1

    start = (seeded, seeded, jnp.zeros((), seeded.dtype), jnp.asarray(0))
    point, response, first, _ = lax.while_loop(
        lambda state: (state[2] <= 1) & (state[3] < _MAX_DROPS), advance, start
    )
    if any(r.penalty.may_constrain for r in problem.regularizers):
        point = flatten(problem.feasible(unflatten(point, params)))
    newton_point = jnp.where(first > 1, point, jnp.nan)
    return Proposal(point, newton_point, response, jnp.full_like(point, model.damping))


def _penalty_derivatives(problem: Problem, params: Params) -> tuple[Array, Array]:
    """The penalties' gradient and Hessian, which are valid at nonzero entries only."""
    widest, dtype = max(factor.shape[1] for factor in params.factors), params.fixed.dtype
    identity = np.eye(widest, dtype=dtype)
    gradients, strips, blocks, first = [], [], {}, 0
    for regularizer, factor in zip(problem.regularizers, params.factors, strict=True):
        gradient, along = jax.linearize(jax.grad(regularizer.value), factor)
        if regularizer.penalty.couples_rows or regularizer.penalty.kinks is None:
            probes = jnp.eye(factor.size, dtype=dtype).reshape(-1, *factor.shape)
            blocks[first] = _finite(jax.vmap(along)(probes)).reshape(factor.size, -1)
            strips.append(jnp.zeros((factor.size, widest), dtype))
        else:  # one probe for each component covers all rows
            probes = jnp.zeros_like(factor) + identity[:, None, : factor.shape[1]]
            strips.append(_finite(jax.vmap(along, out_axes=2)(probes)).reshape(-1, widest))
        gradients.append(gradient)
        first += factor.size
    strips.append(jnp.zeros((params.fixed.size, widest), dtype))
    shapes = [factor.shape for factor in params.factors] + [(params.fixed.size, 1)]
    component = np.concatenate([np.tile(np.arange(width), size) for size, width in shapes])
    row = np.cumsum(component == 0)
    spread = jnp.concatenate(strips) @ identity[:, component]
    hessian = jnp.where(jnp.asarray(row) == row[:, None], spread, 0)
    for first, block in blocks.items():
        hessian = lax.dynamic_update_slice(hessian, block, (first, first))
    return flatten(Params(tuple(gradients), jnp.zeros_like(params.fixed))), hessian


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def _has_kink(regularizer: Regularizer, factor: Array) -> Array:
    """Where the strength or a weight is zero there is none, unless a sign is forbidden."""
    kinked = replace(regularizer, penalty=without_smooth_terms(regularizer.penalty))
    is_wall = regularizer.kinks.constrains & regularizer.kinks.at_zero_entries
    return (jax.grad(kinked.value)(factor) != 0) | is_wall


def _reach(problem: Problem, point: Params, step: Params) -> Array:
    """For each parameter, the share of ``step`` at which it meets a kink of its penalty."""
    shares = []
    for m, regularizer in enumerate(problem.regularizers):
        factor, kinks = point.factors[m], regularizer.kinks
        size, inward = (
            jnp.where(kinks.at_zero_entries, each, regularizer.row_totals(each))
            for each in (jnp.square(factor), -factor * step.factors[m])
        )
        meets = kinks.at_zero_rows & (inward > 0) & _has_kink(regularizer, factor)
        shares.append(jnp.where(meets, size / inward, jnp.inf))
    return flatten(Params(tuple(shares), jnp.full_like(point.fixed, jnp.inf)))
