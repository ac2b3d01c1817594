"""The scale that the factors trade: ``(c U)(V / c)'`` is ``U V'`` for any c.

Penalties that grow without bound, as norms do, settle that trade themselves, and
:func:`rebalanced` only hastens it. A bounded penalty does not: one factor would grow at no further
cost while the others, and their penalties, shrank to nothing. There the objective gets a balance
term, which gives it a minimum. A trade of scale goes through :func:`rescaled`, which tells
whether it would leave a constraint's set.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpmr._internal.trees import choose
from jaxpmr.models.probing import probed_growth
from jaxpmr.models.problem import Params, Problem

_BALANCE = 1 / 8  # of the loss's curvature


def typical_size(problem: Problem) -> Array:
    """The size of the factors' entries, if one cell explained all of y and they were balanced."""
    return problem.null.unit ** (1 / len(problem.regularizers))


def with_balance_term(problem: Problem) -> Problem:
    """The problem with a balance term, which acts at the strengths where it has no minimum without.

    See :meth:`Problem.imbalance`.
    """
    size = typical_size(problem)
    regularizers = tuple(replace(r, growth=probed_growth(r, size)) for r in problem.regularizers)
    weight = _BALANCE * problem.null.information * (problem.null.unit / size**2) ** 2
    return replace(problem, regularizers=regularizers, balance_weight=weight)


def rescaled(problem: Problem, params: Params, scales: Array) -> tuple[Params, Any]:
    """Multiply each factor by its entry of ``scales``, and say whether every constraint still holds."""
    factors = tuple(factor * scales[m] for m, factor in enumerate(params.factors))
    allowed: Any = True
    for m, (regularizer, factor) in enumerate(zip(problem.regularizers, factors, strict=True)):
        if regularizer.penalty.may_constrain:
            allowed &= (scales[m] == 1) | regularizer.allows(factor)
    return params._replace(factors=factors), allowed


def elasticities(problem: Problem, factors: tuple[Array, ...]) -> tuple[Array, Array]:
    """For each factor, the slope of its penalty in the log of its scale, and one over its degree.

    Near its present scale a penalty behaves like ``c ** degree``: 1 for a norm, and 2 for a ridge.
    """
    pairs = zip(problem.regularizers, factors, strict=True)
    values, slopes = jnp.stack([jnp.stack(jax.jvp(r.value, (f,), (f,))) for r, f in pairs]).T
    return slopes, jnp.where(slopes > 0, values / slopes, 1)


def rebalanced(problem: Problem, params: Params) -> tuple[Params, Array]:
    """Trade scale between the factors, which leaves the coefficient alone. Also what that saves.

    At the best scales, all penalties have the same slope in the log of their scale.
    """
    if len(params.factors) == 1 or problem.has_joint_prox:
        return params, jnp.zeros((), problem.X.dtype)
    slopes, inverse_degrees = elasticities(problem, params.factors)
    # Relative, since the rounding of large logs would leave the scales' product short of 1.
    levels = jnp.log(jnp.maximum(slopes / slopes.max(), 1e-3))
    shifts = inverse_degrees * ((inverse_degrees * levels).sum() / inverse_degrees.sum() - levels)
    scales = jnp.exp(shifts / jnp.maximum(1, abs(shifts).max() / math.log(4)))
    trial, allowed = rescaled(problem, params, scales)
    before, after = (
        problem.penalty(at) + problem.smooth_terms(at.factors) for at in (params, trial)
    )
    return choose((after < before) & allowed, (trial, before - after), (params, 0))


def grows_at_no_cost(problem: Problem, params: Params) -> Array:
    """Whether the coefficient could be any number of times as large, for no more penalty."""
    count, penalty = len(params.factors), problem.all_penalties(params)
    if not any(r.penalty.may_be_bounded or r.penalty.may_constrain for r in problem.regularizers):
        return penalty == 0

    def is_free(scales: Array) -> Array:
        larger, allowed = rescaled(problem, params, scales)
        return allowed & (problem.all_penalties(larger) <= penalty)

    if problem.has_joint_prox:  # which may be a constraint
        return jnp.asarray(False)
    alone, together = jnp.eye(count, dtype=penalty.dtype), jnp.ones((1, count), penalty.dtype)
    alone = jnp.where(problem.needs_balance(), together, alone)
    return jax.lax.map(is_free, 1 + 1e3 * jnp.concatenate([alone, together])).any()
