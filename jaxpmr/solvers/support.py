"""The penalties on a fixed support, where they are smooth, and the kinks that bound it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr.models.curvature import flatten
from jaxpmr.models.problem import Params, Problem, Regularizer
from jaxpmr.penalties.sums import without_smooth_terms


def penalty_model(problem: Problem, params: Params) -> tuple[Array, Array]:
    """The penalties' gradient and Hessian, which are valid at nonzero entries only."""
    widest, dtype = max(factor.shape[1] for factor in params.factors), params.fixed.dtype
    identity = np.eye(widest, dtype=dtype)
    gradients, strips, blocks, first = [], [], {}, 0
    for regularizer, factor in zip(problem.regularizers, params.factors, strict=True):
        gradient, along = jax.linearize(jax.grad(regularizer.value), factor)
        if regularizer.penalty.couples_rows:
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
