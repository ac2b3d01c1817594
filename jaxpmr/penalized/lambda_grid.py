"""Where a path begins and ends.

Zero factors are stationary at every strength, so the optimality conditions at zero give no
largest lambda as they do for the lasso. Both ends are estimated from the pilot fit instead.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.models.balance import elasticities
from jaxpmr.models.base import Factors
from jaxpmr.models.problem import Params, Problem
from jaxpmr.models.unfactored import Unfactored
from jaxpmr.penalized.family_parameters import has_ample_samples
from jaxpmr.penalties.base import row_norms, soft_threshold, with_row_norms

_THRESHOLDS = (0.0, 0.3, 0.55, 0.75, 0.98)
_SHARPENINGS = 5
_MARGIN = 1.25  # the search covers only some directions, so it finds a lower bound
_RATIO_LIMITS = (1e-5, 2e-2)


def _penalty_growth_rate(problem: Problem, factors: Factors) -> Array:
    """How fast the penalty grows with the log of the coefficient's size, once it is balanced."""
    slopes, inverse_degrees = elasticities(problem, factors)
    own = jnp.prod(slopes ** (inverse_degrees / inverse_degrees.sum()))
    if problem.joint is None:
        return own
    return own + jax.jvp(problem.joint.value, (factors,), (factors,))[1] / len(factors)


def _first_to_enter(problem: Problem) -> Factors:
    """Under a norm of the coefficient, the direction in which it leaves zero.

    That maximises ``<score, d> / penalty(d)``, which Dinkelbach's iteration finds from the prox.
    """
    (regularizer,) = (problem := lax.stop_gradient(problem)).regularizers
    (score,) = problem.model.factorize(-problem.adjoint(problem.null.gradient), 1)

    def sharpened(_: int, direction: Array) -> Array:
        ratio = jnp.vdot(score, direction) / regularizer.value(direction)
        moved = regularizer.prox(score, 0.98 * jnp.where(jnp.isfinite(ratio), ratio, 0))
        return jnp.where(moved.any(), moved, direction)

    return (lax.fori_loop(0, _SHARPENINGS, sharpened, score)[None],)


def _precision_gain(problem: Problem, pilot: Params) -> Array:
    """For each output, by how much a noise level that is fitted makes the loss steeper."""
    likelihood = problem.likelihood
    if not likelihood.family.constraints and likelihood.units is None:
        return jnp.ones(1, problem.X.dtype)
    weights = jnp.where(likelihood.weights > 0, likelihood.weights, 1)
    slope, curvature = likelihood.derivatives(problem.eta(pilot))
    information = jnp.einsum("kkn->k", curvature)
    precision = information / (jnp.square(slope) / weights).sum(1) * problem.null.unit**2
    gain = precision * information / likelihood.weights.sum()
    return jnp.where(has_ample_samples(problem) & (gain > 1), jnp.minimum(gain, 1e6), 1)


def lambda_max(problem: Problem, pilot: Params) -> Array:
    """The lambda above which only the empty model is left. ``problem`` has ``lam = 1``.

    At a stationary point, lambda is the rate at which the loss falls with the coefficient's size,
    over the rate at which the penalty grows. So this searches for the largest such ratio, along ever
    sparser versions of the pilot's leading term.
    """
    model, likelihood, dtype = problem.model, problem.likelihood, problem.X.dtype
    baseline = likelihood.baseline(problem.null.fixed)
    leading = model.leading_term(problem.standardized_coef(pilot))
    sizes = problem.null.unit * 2.0 ** jnp.arange(-8, 2, dtype=dtype)

    def sparser(threshold: Array) -> Factors:
        norms = map(row_norms, leading)
        return tuple(
            with_row_norms(factor, soft_threshold(norm, threshold * norm.max()))
            for factor, norm in zip(leading, norms, strict=True)
        )

    def ratio(factors: Factors, direction: Array, size: Array) -> Array:
        variance = jnp.average(jnp.square(direction).sum(0), weights=likelihood.weights)
        scale = size / jnp.sqrt(variance)
        score = -scale * jnp.vdot(likelihood.gradient(baseline + scale * direction), direction)
        return score / _penalty_growth_rate(
            problem, tuple(f * scale ** (1 / len(factors)) for f in factors)
        )

    if isinstance(model, Unfactored):
        candidates = _first_to_enter(problem)
    else:
        candidates = jax.vmap(sparser)(jnp.asarray(_THRESHOLDS, dtype))
    directions = jax.vmap(lambda factors: problem.inner(model.coef(factors)))(candidates)
    ratios = jax.vmap(jax.vmap(ratio, (None, None, 0)), (0, 0, None))(candidates, directions, sizes)
    largest = jnp.where(jnp.isfinite(ratios), ratios, 0).max()
    # The noise level rises as the coefficient shrinks, so about half of the gain is left at the end.
    gain = _precision_gain(problem, pilot).mean()
    return jnp.where(largest > 0, _MARGIN * largest * jnp.minimum(gain, 2 * gain**0.5), 1)


def lambda_min_ratio(problem: Problem, pilot: Params, largest: Array) -> Array:
    """The share of ``largest``, the top of the grid, at which nearly every row is still selected.

    A row leaves about when the penalty's gradient along it exceeds what it contributes to the fit.
    Without factors, the share is 1/1000, or 1/100 if the cells outnumber the samples.
    """
    if isinstance(problem.model, Unfactored):
        return jnp.where(
            (problem.likelihood.weights > 0).sum() > problem.mean_square.size, 1e-3, 1e-2
        )
    _, curvature = problem.likelihood.derivatives(problem.eta(pilot))
    curvature = jnp.maximum(jnp.trace(curvature), 0) / len(curvature)
    exits = []
    for m in range(min(len(pilot.factors), problem.mean_square.ndim)):
        regularizer, factor = problem.regularizers[m], pilot.factors[m]
        design = problem.model.design(problem.X, pilot.factors, m)
        worth = jnp.square((design * factor[:, :, None]).sum(1)) @ curvature
        growth_rate = (jax.grad(regularizer.value)(factor) * factor).sum(1)
        exits.append(jnp.where((growth_rate > 0) & (worth > 0), worth / growth_rate, jnp.inf).min())
    first_exit = jnp.stack(exits).min() * _precision_gain(problem, pilot).min()
    return jnp.clip(0.25 * first_exit / largest, *_RATIO_LIMITS)
