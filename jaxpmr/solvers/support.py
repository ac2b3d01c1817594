"""The penalties on a fixed support, where they are smooth, and the kinks that bound it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxpmr.models.curvature import flatten
from jaxpmr.models.problem import Params, Problem, Regularizer
from jaxpmr.penalties.sums import without_smooth_terms


def penalty_model(problem: Problem, params: Params) -> tuple[Array, Array]:
    """The penalties' gradient and Hessian, which are valid at nonzero entries only."""
    gradients, blocks = [], []
    for regularizer, factor in zip(problem.regularizers, params.factors, strict=True):
        (size, width), dtype = factor.shape, factor.dtype
        gradient, along = jax.linearize(jax.grad(regularizer.value), factor)
        if regularizer.penalty.couples_rows:
            block = jax.vmap(along)(jnp.eye(factor.size, dtype=dtype).reshape(-1, size, width))
        else:  # one probe for each component covers all rows
            probes = jnp.broadcast_to(jnp.eye(width, dtype=dtype)[:, None], (width, size, width))
            strip = jax.vmap(along, out_axes=2)(probes)
            block = jnp.where(jnp.eye(size, dtype=bool)[:, None, :, None], strip[:, :, None], 0)
        gradients.append(gradient)
        blocks.append(jnp.where(jnp.isfinite(block), block, 0).reshape(factor.size, -1))
    hessian = block_diag(*blocks, jnp.zeros((params.fixed.size,) * 2, dtype))
    return flatten(Params(tuple(gradients), jnp.zeros_like(params.fixed))), hessian


def _has_kink(regularizer: Regularizer, factor: Array) -> Array:
    """Where the strength or a weight is zero there is none."""
    kinked = replace(regularizer, penalty=without_smooth_terms(regularizer.penalty))
    return jax.grad(kinked.value)(factor) != 0


def reach(problem: Problem, point: Params, step: Params) -> Array:
    """For each parameter, the share of ``step`` at which it meets a kink of its penalty."""
    shares = []
    for m, regularizer in enumerate(problem.regularizers):
        factor, penalty = point.factors[m], regularizer.penalty
        size, inward = jnp.square(factor), -factor * step.factors[m]
        if penalty.kinks == "rows":
            groups = (len(factor), regularizer.n_outputs if penalty.per_class else 1, -1)
            size, inward = (
                _group_totals(x.reshape(groups)).reshape(x.shape) for x in (size, inward)
            )
        meets = penalty.kinks != "none" and (inward > 0) & _has_kink(regularizer, factor)
        shares.append(jnp.where(meets, size / inward, jnp.inf))
    return flatten(Params(tuple(shares), jnp.full_like(point.fixed, jnp.inf)))


def _group_totals(groups: Array) -> Array:
    return jnp.broadcast_to(groups.sum(-1, keepdims=True), groups.shape)
