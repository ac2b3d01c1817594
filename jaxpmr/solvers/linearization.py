"""The optimality conditions, linearised with nothing but the loss and the prox.

Write a point as ``z = prox(v, t)``. Then ``(v - z) / t`` is a subgradient of the penalty at z, and
z is stationary where ``F(v) = grad loss(z) + (v - z) / t`` is zero (Robinson's normal map). The
prox's Jacobian P is symmetric. It is zero across the kinks that z lies on, and
``inv(I + t * the penalty's Hessian)`` along them. So with H for the loss's Hessian, a semismooth
Newton step is ``dv = w`` and ``dz = P w``, where

    (P H P + (P - P^2) / t) w = -P F(v).

That system gives Newton's method for any penalty, the distance to the optimum, and derivatives of
the solution. Everything here works on flat vectors.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.flatten_util import ravel_pytree

Linear = Callable[[Array], Array]

_DAMPING = 0.01  # of the stationarity residual
_CG_REDUCTION = 1e-3  # of the linear system's residual
_CG_STEPS = 3  # for each parameter


def resolution(dtype: Any) -> float:
    """The least curvature, as a share of a parameter's own, that is not taken for none at all."""
    return max(float(jnp.finfo(dtype).eps), 1e-12)


def broadcast_flat(values: Any, params: Any) -> Array:
    """A flat vector with an entry for each parameter, from a pytree that broadcasts to them."""
    return ravel_pytree(jax.tree.map(lambda v, p: jnp.broadcast_to(v, p.shape), values, params))[0]


def flat_prox(problem: Any, like: Any, steps: Any) -> Linear:
    """The problem's prox with these steps, as a function of flat vectors."""
    unravel = ravel_pytree(like)[1]
    return lambda vector: ravel_pytree(problem.prox(unravel(vector), steps))[0]


def central_difference(prox: Linear, argument: Array, direction: Array) -> Array:
    """The prox's derivative along ``direction``, without autodiff."""
    tiny, width = jnp.finfo(argument.dtype).tiny, jnp.finfo(argument.dtype).eps ** (1 / 3)
    moved = direction != 0
    sizes = jnp.where(moved, abs(argument) + 0.1 * jnp.median(abs(argument)), 0)
    length = width * jnp.linalg.norm(sizes) / (jnp.linalg.norm(direction) + tiny) + tiny
    above, below = lax.map(prox, argument + length * jnp.stack([direction, -direction]))
    return jnp.where(moved.any(), (above - below) / (2 * length), 0)


def linearized_prox(prox: Linear, argument: Array) -> tuple[Array, Linear]:
    """``prox(argument)``, and the product with its Jacobian there."""
    try:
        point, along = jax.linearize(prox, argument)
    except ValueError:  # it calls out of JAX
        return prox(argument), sequential_vmap(
            functools.partial(central_difference, prox, argument)
        )
    # The derivative of a norm is NaN at a row of zeros.
    undefined = (point == 0) & jnp.isnan(along(jnp.ones_like(argument)))
    return point, lambda vector: jnp.where(undefined, 0, along(jnp.where(undefined, 0, vector)))


def newton_system(jacobian: Linear, hessian: Linear, steps: Array, exact: bool = False) -> Linear:
    """The product with ``P H P + (P - P^2) / t``.

    That is singular across the kinks, where P is zero. Unless it must be ``exact``, a small
    multiple of ``(I - P)^2 / t`` is added, which makes it regular there and changes little else.
    """
    filling = 0 if exact else jnp.finfo(steps.dtype).eps ** (1 / 3)

    def system(vector: Array) -> Array:
        along = jacobian(vector)
        across = (vector - along) / steps
        return jacobian(hessian(along) + (1 - filling) * across) + filling * across

    return system


def relative_change(problem: Any, coef: Array, change: Array) -> Array:
    """``|change| / |coef|``. A coefficient that explains next to nothing counts as a small one."""
    size = jnp.linalg.norm(coef.ravel()) + 1e-3 * problem.coef_unit()
    return jnp.linalg.norm(change.ravel()) / size


class _Search(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    energy: Array  # of the residual, in the preconditioner's metric
    n_iter: Array


def _conjugate_gradients(system: Linear, right: Array, diagonal: Array) -> Array:
    def advance(last: _Search) -> _Search:
        product = system(last.direction)
        length = last.energy / jnp.vdot(last.direction, product)
        residual = last.residual - length * product
        energy = jnp.vdot(residual, residual / diagonal)
        direction = residual / diagonal + energy / last.energy * last.direction
        solution = last.solution + length * last.direction
        return _Search(solution, residual, direction, energy, last.n_iter + 1)

    def unfinished(last: _Search) -> Array:
        is_large = last.energy > _CG_REDUCTION**2 * first.energy
        return is_large & (last.n_iter < _CG_STEPS * len(right))

    scaled = right / diagonal
    first = _Search(0 * right, right, scaled, jnp.vdot(right, scaled), jnp.asarray(0))
    return lax.while_loop(unfinished, advance, first).solution


def newton_distance(problem: Any, params: Any, residual: Array) -> Array:
    """By what share a Newton step from ``params`` would change the coefficient.

    Unlike the size of the gradient, this estimates the distance to the optimum however
    ill-conditioned X is. The step is found by conjugate gradients, so no matrix is formed. Factors
    are not unique, and along their symmetries the curvature falls to zero with the stationarity
    ``residual``. So the step is damped in proportion to that.
    """
    start, unravel = ravel_pytree(params)
    steps = problem.short_steps(params)
    curvatures = broadcast_flat(problem.curvatures(params), params)
    lengths = broadcast_flat(steps, params)
    gradient, hessian = jax.linearize(jax.grad(lambda x: problem.loss(unravel(x))), start)
    argument = start - lengths * gradient
    point, jacobian = linearized_prox(flat_prox(problem, params, steps), argument)
    damping = (_DAMPING * residual + 16 * resolution(start.dtype)) * curvatures
    system = newton_system(jacobian, lambda x: hessian(x) + damping * x, lengths)
    normal_map = hessian(point - start) + (start - point) / lengths
    step = point - start + jacobian(_conjugate_gradients(system, -jacobian(normal_map), curvatures))
    coef, change = jax.jvp(problem.identifiable_coef, (params,), (unravel(step),))
    return relative_change(problem, coef, change)
