"""Degrees of freedom and information criteria: AIC, BIC and the extended BIC.

The last is Chen and Chen's (2008), https://doi.org/10.1093/biomet/asn034.
"""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr.models.problem import Params, Problem
from jaxpmr.models.unfactored import Unfactored
from jaxpmr.penalized import family_parameters
from jaxpmr.penalized.units import supports_of
from jaxpmr.preprocessing.data import Data, active_modes
from jaxpmr.solvers.linearization import linearized_prox
from jaxpmr.solvers.loop import Solution, Status

CRITERIA = ("aic", "bic", "ebic")
_PROBES = 32


def information_criterion(
    criterion: str,
    misfit: Any,
    n_parameters: Any,
    n: Any,
    subsets: Iterable[tuple[Any, Any]] = (),
    saturated: Any = False,
    xp: Any = np,
) -> Any:
    """``misfit + price * n_parameters``; lower is better. Arrays broadcast.

    >>> information_criterion("aic", [10.0, 7.0, 0.0], [1, 2, 9], 9, saturated=[0, 0, 1]).tolist()
    [12.0, 11.0, inf]

    Args:
        criterion: The price is 2 for ``"aic"``, and ``log(n)`` for ``"bic"`` and ``"ebic"``.
        misfit: Minus twice the log-likelihood, up to a constant.
        n_parameters: Of each model.
        n: The number of observations.
        subsets: For each mode, a mask of the indices that could be chosen, and how many were. EBIC
            adds twice the log of the number of such supports.
        saturated: Marks the models that may not win. They score infinity, as failed fits do.
        xp: NumPy, or ``jax.numpy``.
    """
    misfit = xp.asarray(misfit)
    score = misfit + (2 if criterion == "aic" else xp.log(n)) * xp.asarray(
        n_parameters, misfit.dtype
    )
    for live, kept in subsets if criterion == "ebic" else ():
        logs = xp.asarray([math.lgamma(1 + k) for k in range(len(live) + 1)], misfit.dtype)
        score = score + 2 * (logs[live.sum()] - logs[kept] - logs[live.sum() - kept])
    return xp.where(xp.isfinite(score) & xp.logical_not(saturated), score, np.inf)


def noise_of(problem: Problem) -> tuple[Array, Array, Array]:
    """The least loss that any model could reach, and the lowest and highest dispersion."""
    likelihood, null, zero = problem.likelihood, problem.null, jnp.zeros((), problem.X.dtype)
    family = likelihood.family
    if family.dispersion == "fixed" or family.constraints:
        return zero, zero + 1, zero + 1
    least = zero
    if family.n_outputs == 1:
        is_open = jnp.isinf(likelihood.dispersion_range(zero)[1])
        least = lax.cond(is_open, lambda: likelihood.saturated_loss(null), lambda: zero)
    at_null = 2 * (likelihood.loss(likelihood.baseline(null.fixed)) - least)
    lowest, highest, _ = likelihood.dispersion_range(at_null / likelihood.weights.sum())
    return least, lowest, highest


def _divergence(problem: Problem, params: Params) -> Array:
    """Stein's degrees of freedom under a penalty on the coefficient, as if X were orthonormal.

    The fit is then the prox of the least-squares estimate, and they are the trace of that prox's
    Jacobian: Zhou and Li's (2014) formula for the nuclear norm, and the count of nonzeros for the
    lasso. Fixed random signs estimate the trace.
    """
    (regularizer,), (factor,) = problem.regularizers, params.factors
    slope, curvature = problem.likelihood.derivatives(problem.eta(params))
    step = len(slope) / (jnp.trace(curvature).sum() * problem.mean_square.mean())
    argument = factor - step * problem.model.factorize(problem.adjoint(slope), 1)[0]
    _, jacobian = linearized_prox(lambda point: regularizer.prox(point, step), argument)
    signs = np.random.default_rng(0).choice([-1, 1], (_PROBES, *factor.shape)).astype(np.int8)
    probes = jnp.asarray(signs, factor.dtype) * (problem.mean_square > 0).reshape(-1, 1)
    return jnp.maximum(jnp.vdot(probes, jax.vmap(jacobian)(probes)) / _PROBES, 0) * factor.any()


def _own_df(problem: Problem, solution: Solution) -> Array | None:
    """The degrees of freedom by the penalty's own rule; ``None`` to count the factors' parameters."""
    joint, params = problem.joint, solution.params
    if joint is not None and joint.penalty.df is not None:
        return joint.penalty.df(params.factors, joint.lam, **joint.penalty.params)
    if not isinstance(problem.model, Unfactored):
        return None
    if problem.regularizers[0].penalty.df is not None:
        return problem.regularizers[0].df(params.factors[0])
    return _divergence(family_parameters.at_values(problem, solution.learnt), params)


def criteria_of(
    problem: Problem, data: Data, noise: tuple[Array, ...], solution: Solution, rank: Array
) -> dict[str, Array]:
    """A solution's degrees of freedom, dispersion and information criteria.

    They follow the extended quasi-likelihood, which is exact for the normal family.
    """
    (least, lowest, highest), likelihood, live = noise, problem.likelihood, data.scaling.live
    coef, loss = problem.standardized_coef(solution.params), solution.loss
    modes, family, n = active_modes(live.shape), likelihood.family, likelihood.weights.sum()
    supports, available = supports_of(coef.reshape(-1, *live.shape) * live), supports_of(live[None])
    sizes, outputs = jnp.stack([supports[m].sum() for m in modes]), len(coef) - family.reference
    rank = rank[jnp.array(modes)] if rank.ndim else rank

    def parameters_of(output: Array) -> Array:
        own = supports_of(output.reshape(1, *live.shape) * live)
        return problem.model.n_parameters(jnp.stack([own[m].sum() for m in modes]), rank)

    df = _own_df(*lax.stop_gradient((problem, solution)))
    df = jax.vmap(parameters_of)(coef).sum() if df is None else jnp.asarray(df, loss.dtype)
    deviance, n_fixed = 2 * (loss - least), len(likelihood.covariates)
    dispersion = jnp.clip(deviance / n, lowest, highest)
    misfit = deviance / dispersion + n * jnp.log(dispersion)
    # An estimated dispersion heads for zero long before the parameters use up the samples.
    capacity = jnp.where(lowest == 1, n, 2 * n / 3) * outputs
    saturated = (df > 0) & (df + n_fixed * len(coef) >= capacity)
    saturated |= solution.status == int(Status.SEPARATED)
    given = misfit, df, n, [*zip((available[m] for m in modes), sizes, strict=True)], saturated
    return {
        "df": df,
        "dispersion": jnp.clip(deviance / jnp.maximum(n - df - n_fixed, 1), lowest, highest),
        **{name: information_criterion(name, *given, jnp) for name in CRITERIA},
    }
