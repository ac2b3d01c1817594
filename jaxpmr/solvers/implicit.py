"""Derivatives of a solution with respect to its problem, by implicit differentiation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpmr._internal.linalg import symmetric_eigen
from jaxpmr.models.cp import fixed_random_array
from jaxpmr.solvers.linearization import (
    Linear,
    broadcast_flat,
    flat_prox,
    linearized_prox,
    newton_system,
    resolution,
)

_STRETCHES = (1, 8, 64, 512)  # of the solvers' short step
_CUTOFF = 4  # eigenvalues within so many rounding errors of zero are dropped
_REFINEMENTS = 3
_LEAK = 0.1  # the most that the dropped directions may move the coefficient, against a typical one
_UNSETTLED = 0.02  # the share of the penalty, or of its gradient, that may be in doubt


def solution_tangent(
    problem: Any, params: Any, converged: Array, tangent: Any
) -> tuple[Any, Array]:
    """How the solution and its objective move when ``problem`` moves along ``tangent``.

    A solution is a fixed point of the proximal gradient step. Linearising that gives the system of
    :mod:`jaxpmr.solvers.linearization`, for any penalty. The factors are not unique, which makes
    it singular, but its null space changes neither the coefficient nor the objective.

    The derivatives are NaN unless the fit has ``converged``, and in float32 also if they depend on
    a direction whose curvature is lost in rounding.
    """
    solution, unravel = ravel_pytree(params)

    def gradient(problem: Any, at: Array) -> Array:
        return jax.grad(lambda x: problem.loss(unravel(x)))(at)

    slope, hessian = jax.linearize(lambda at: gradient(problem, at), solution)
    subgradient = _subgradient(problem, params, slope)
    steps = _longest_steps(*lax.stop_gradient((problem, params, subgradient)))
    curvatures = broadcast_flat(lax.stop_gradient(problem.curvatures(params)), params)
    lengths = broadcast_flat(steps, params)
    argument = solution + lengths * subgradient
    _, jacobian = linearized_prox(flat_prox(problem, params, steps), argument)

    def held_still(problem: Any) -> tuple[Array, Array, Array]:
        moved = flat_prox(problem, params, steps)(argument)
        return moved, gradient(problem, solution), problem.objective(params)

    shift, push, objective = jax.jvp(held_still, (problem,), (tangent,))[1]
    # In these units the system's diagonal is near 1, whatever the units of X and y.
    scale, unscaled = curvatures**-0.5, newton_system(jacobian, hessian, lengths, exact=True)

    def system(vector: Array) -> Array:
        return scale * unscaled(scale * vector)

    solve, dropped, is_sound = _least_norm_solver(system, 1 / (lengths * curvatures))
    if solution.dtype != jnp.float64:  # which drops only what is truly flat, as a repeated row is
        correction = solve(scale * (slope + subgradient))  # a Newton step
        is_sound &= _is_resolved(
            problem, params, lambda v: jacobian(scale * v), scale, dropped, correction
        )
    right = scale * jacobian(shift / lengths - hessian(shift) - push)
    found = lax.custom_linear_solve(system, right, lambda _, b: solve(b), symmetric=True)
    moved = _nan_unless(converged & is_sound, jacobian(scale * found) + shift)
    return unravel(moved), _nan_unless(converged, objective)


def _subgradient(problem: Any, params: Any, slope: Array) -> Array:
    """The penalty's subgradient that offsets the loss's ``slope``, less the solver's own error."""
    solution, steps = ravel_pytree(params)[0], lax.stop_gradient(problem.short_steps(params))
    argument = solution - broadcast_flat(steps, params) * slope
    jacobian = linearized_prox(flat_prox(problem, params, steps), argument)[1]
    error = ravel_pytree(jax.grad(problem.objective)(params))[0]  # valid along the kinks
    return lax.stop_gradient(jacobian(jnp.where(jnp.isfinite(error), error, 0))) - slope


def _longest_steps(problem: Any, params: Any, subgradient: Array) -> Any:
    """Long steps at which the solution is still a fixed point of the proximal gradient step.

    The penalty's curvature is read from the prox's Jacobian, with an error of one rounding over the
    step. But with too long a step, the prox of a nonconvex penalty jumps.
    """
    solution, short = ravel_pytree(params)[0], problem.short_steps(params)
    slack = jnp.finfo(solution.dtype).eps ** 0.75 * jnp.linalg.norm(solution)

    def stretched(stretch: Array) -> Any:
        return jax.tree.map(lambda step: stretch * step, short)

    def stays(stretch: Array) -> Array:
        steps = stretched(stretch)
        argument = solution + broadcast_flat(steps, params) * subgradient
        moved = flat_prox(problem, params, steps)(argument)
        is_near = jnp.linalg.norm(moved - solution) <= slack
        return is_near & ((moved == 0) == (solution == 0)).all()

    if solution.dtype == jnp.float64:
        return short
    stretches = jnp.array(_STRETCHES, solution.dtype)
    return stretched(jnp.where(lax.map(stays, stretches), stretches, 1).max())


def _least_norm_solver(system: Linear, stiffness: Array) -> tuple[Linear, Array, Array]:
    """A solver for the singular ``system``, the directions that it drops, and whether it is symmetric.

    Rounding hides a matrix's small eigenvalues, but products with ``system`` resolve far smaller
    ones. So the matrix is formed twice, the second time in a basis that evens out the first's.

    Args:
        system: The product with a symmetric matrix whose diagonal is near 1.
        stiffness: For each parameter, one over its prox's step, in the same units.
    """
    size, dtype = len(stiffness), stiffness.dtype
    basis, least = jnp.eye(size, dtype=dtype), resolution(dtype)
    matrix = lax.stop_gradient(jax.vmap(system)(basis))
    values, vectors = symmetric_eigen(matrix)
    # Autodiff can fail in a prox, as it does through a bisection. The matrix is then not symmetric.
    is_sound = abs(matrix - matrix.T).max() <= jnp.finfo(dtype).eps ** 0.5 * values[-1]
    basis = vectors.T / jnp.sqrt(jnp.maximum(abs(values), 30 * least * values[-1]))[:, None]
    values, vectors = symmetric_eigen(basis @ jax.vmap(system)(basis).T)
    basis = vectors.T @ basis
    kept = abs(values) > _CUTOFF * least * (jnp.square(basis) @ (stiffness + 0.1))
    gains = jnp.where(kept, 1 / values, 0)

    def solve(target: Array) -> Array:
        def refined(_: int, guess: Array) -> Array:
            return guess + (gains * (basis @ (target - system(guess)))) @ basis

        return lax.fori_loop(0, _REFINEMENTS, refined, jnp.zeros_like(target))

    return solve, ~kept[:, None] * basis / jnp.linalg.norm(basis, axis=1, keepdims=True), is_sound


def _is_resolved(
    problem: Any, params: Any, move: Linear, scale: Array, dropped: Array, correction: Array
) -> Array:
    """Whether the floats settle all that the derivative depends on.

    The ``dropped`` directions must leave the coefficient alone. And under a very light penalty, the
    solver may have settled the coefficient but not how the factors share it, so that the penalty's
    gradient is not the optimum's. That shows as a gradient along those directions, or as a ``correction``
    that would still move the penalty from some rows to others.
    """
    problem, params = lax.stop_gradient((problem, params))
    solution, unravel = ravel_pytree(params)
    mixtures = fixed_random_array((len(solution), 4), solution).T
    moves = jax.vmap(move)(jnp.concatenate([mixtures @ dropped, mixtures]))
    changes = jax.vmap(
        lambda step: jax.jvp(problem.identifiable_coef, (params,), (unravel(step),))[1]
    )(moves)
    leak, typical = jnp.square(changes).reshape(2, -1).sum(1)
    penalty_gradient = ravel_pytree(jax.grad(problem.penalty)(params))[0]
    penalty_gradient = jnp.where(
        jnp.isfinite(penalty_gradient) & (solution != 0), penalty_gradient, 0
    )
    along = jnp.linalg.norm(jax.vmap(move)(dropped) @ penalty_gradient)
    is_settled = along <= _UNSETTLED * jnp.linalg.norm(scale * penalty_gradient)
    shifted, paid = (
        sum(abs(part.sum(-1)).sum() for part in jax.tree.leaves(unravel(penalty_gradient * vector)))
        for vector in (move(correction), solution)
    )
    is_settled &= shifted <= _UNSETTLED * paid
    return is_settled & (leak <= _LEAK**2 * typical / len(solution))


def _nan_unless(is_right: Array, tangent: Array) -> Array:
    """``tangent``, or NaN. Zero stays zero in both modes, so a fit that is not used spoils nothing."""

    def marked(_: Any, vector: Array) -> Array:
        return jnp.where(is_right | (vector == 0).all(), vector, jnp.nan)

    return lax.custom_linear_solve(lambda vector: vector, tangent, marked, symmetric=True)
