"""Derivatives of a solution with respect to its problem, by implicit differentiation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpmr.support.linalg import pseudo_inverse


def solution_tangent(problem: Any, params: Any, tangent: Any) -> tuple[Any, Array]:
    """How the solution and its objective move when ``problem`` moves along ``tangent``.

    A solution is a zero of the proximal gradient. The prox is constant at entries that it sets to
    zero, so linearising it confines the system to the active set, for any penalty. The factors
    are not unique, which makes that system singular. Its null space changes neither the
    coefficient nor the objective, so the least-norm solution serves.
    """
    solution, unravel = ravel_pytree(params)
    steps = problem.short_steps(params)
    # In these units the system's diagonal is near 1, whatever the units of X and y.
    scale = jax.tree.map(lambda c, p: c**-0.5 + 0 * p, problem.curvatures(params), params)
    scale, _ = ravel_pytree(scale)

    def stationarity(problem: Any, shift: Array) -> Array:
        at = unravel(solution + scale * shift)
        return scale * ravel_pytree(problem.proximal_gradient(at, steps))[0]

    origin = jnp.zeros_like(solution)
    system = jax.jacfwd(stationarity, argnums=1)(problem, origin)
    _, push = jax.jvp(lambda problem: stationarity(problem, origin), (problem,), (tangent,))
    inverse = pseudo_inverse(system, rtol=float(jnp.finfo(solution.dtype).eps) ** 0.7)
    _, objective = jax.jvp(lambda problem: problem.objective(params), (problem,), (tangent,))
    return unravel(-scale * (inverse @ push)), objective
