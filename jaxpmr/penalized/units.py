"""Between the user's units and the standardised problem: a start on the way in, a fit on the way out."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpmr.models.cp import symmetrised_factors
from jaxpmr.models.problem import Params, Problem
from jaxpmr.penalized import family_parameters
from jaxpmr.penalized.options import CoefStart, Start, StaticOptions
from jaxpmr.preprocessing.data import Data, active_modes, outer
from jaxpmr.solvers.loop import Solution, with_lost_precision
from jaxpmr.solvers.unpenalised_rows import unpenalised_rows


def supports_of(coef: Any) -> tuple[Any, ...]:
    """For each mode of ``coef`` (outputs, *modes), the indices at which it is not all zero."""
    axes = range(coef.ndim)
    return tuple((abs(coef) > 0).any(tuple(a for a in axes if a != m)) for m in axes[1:])


def _standardised_factors(
    problem: Problem, data: Data, given: Start | CoefStart
) -> tuple[Array, ...]:
    scaling, outputs = data.scaling, problem.model.n_outputs
    modes, units = active_modes(scaling.center.shape), _units(problem)
    if isinstance(given, CoefStart):
        coef = (given.coef * outer(scaling.scales)).reshape(outputs, -1) / units[:, None]
        width = problem.regularizers[0].free.shape[1] // outputs
        factors = problem.model.factorize(coef.reshape(outputs, *problem.X.shape[:-1]), width)
        return problem.masked(Params(factors, problem.null.fixed)).factors
    return _rescaled_factors(given, scaling.scales, modes, units)


def _rescaled_factors(
    given: Start, scales: tuple[Array, ...], modes: tuple[int, ...], units: Array
) -> tuple[Array, ...]:
    outputs = len(units)
    factors = [
        factor.reshape(outputs, len(scale), -1) * scale[:, None]
        for factor, scale in zip(given.factors, scales, strict=False)
    ]
    factors[modes[0]] *= math.prod(f for m, f in enumerate(factors) if m not in modes)
    factors[modes[0]] /= units[:, None, None]
    kept = tuple(jnp.moveaxis(factors[m], 0, 1).reshape(len(scales[m]), -1) for m in modes)
    return kept + tuple(core.reshape(outputs, -1).T for core in given.factors[len(factors) :])


def standardised_start(problem: Problem, data: Data, given: Start | CoefStart) -> Params:
    """A start in the units of X, as parameters of the standardised problem."""
    scaling, outputs, units = data.scaling, problem.model.n_outputs, _units(problem)
    kept = _standardised_factors(problem, data, given)
    fixed, covariates = problem.null.fixed, data.covariate_scaling
    if given.covariate_coef is not None:
        slopes = given.covariate_coef.reshape(outputs, -1) * covariates.scales[0]
        fixed = fixed.at[1:].set(slopes.T / units)
    if given.intercept is not None and problem.likelihood.family.intercept:
        shift = (scaling.center * scaling.live / outer(scaling.scales)).ravel()
        if data.features is not None:  # the intercept is that of each cell's best line
            tilts = data.features.slopes * data.features.center[..., None]
            tilts = jnp.concatenate([0 * tilts[..., :1], tilts], -1)
            shift += (tilts * scaling.live / outer(scaling.scales)).ravel()
        intercept = given.intercept / units + problem.model.coef(kept).reshape(outputs, -1) @ shift
        fixed = fixed.at[0].set(intercept + (covariates.center / covariates.scales[0]) @ fixed[1:])
    return Params(kept, fixed)


def _units(problem: Problem) -> Array:
    units = problem.likelihood.units
    return jnp.ones(problem.model.n_outputs, problem.X.dtype) if units is None else units[:, 0]


def _forced(problem: Problem, params: Params, shape: tuple[int, ...]) -> list[Array]:
    """For each mode, a mask of the indices that a selecting penalty leaves unpenalised."""
    problem, params = jax.lax.stop_gradient((problem, params))
    masks = [jnp.zeros(size, bool) for size in shape]
    for m, r, factor in zip(
        active_modes(shape), problem.regularizers, params.factors, strict=False
    ):
        if r.penalty.may_spare_rows and r.penalty.kinks != "none":
            masks[m] = unpenalised_rows(r, factor)
    return masks


def in_users_units(
    static: StaticOptions, problem: Problem, data: Data, solution: Solution, lam: Array, rank: Array
) -> dict[str, Any]:
    """Undo the standardisation. These are the fields of a ``Fit``."""
    problem = family_parameters.at_values(problem, solution.learnt)
    scaling, covariates, params = data.scaling, data.covariate_scaling, solution.params
    shape, outputs = scaling.center.shape, problem.model.n_outputs
    family, units = problem.likelihood.fitted_family(problem.eta(params)), _units(problem)
    flat = problem.standardized_coef(params).reshape(outputs, -1) * units[:, None]
    coef = flat.reshape(outputs, *shape) * scaling.live / outer(scaling.scales)
    forced = _forced(problem, params, shape)[: len(shape) - (data.features is not None)]
    if static.symmetric:
        coef, forced[:2] = (coef + coef.swapaxes(1, 2)) / 2, [forced[0] | forced[1]] * 2
    fixed = params.fixed * units
    if family.classes:  # a shift of all classes changes nothing
        fixed -= fixed[:, -1:] if family.reference else fixed.mean(1, keepdims=True)
    slopes = fixed[1:].T * covariates.live / covariates.scales[0]
    flat = coef.reshape(outputs, -1)
    center_eta = fixed[0] * problem.likelihood.covariates[0].max() - slopes @ covariates.center
    center_eta -= flat @ scaling.center_error.ravel()
    intercept = center_eta - flat @ scaling.center.ravel()
    supports, center, curve_coef = supports_of(coef), scaling.center, None
    if (features := data.features) is not None:  # each cell's best line, and what bends about it
        supports, center, curve_coef = supports[:-1], center[..., 0], coef[..., 1:]
        tilt = (curve_coef * features.slopes).sum(-1)
        coef, tilt = coef[..., 0] + tilt, tilt.reshape(outputs, -1)
        center_eta += tilt @ (center - features.center).ravel()
        intercept -= tilt @ features.center.ravel()
    if family.thresholds is not None and not family.intercept:
        cuts = family.params[family.thresholds] - intercept[0]
        family = family.with_params(**{family.thresholds: cuts})
        center_eta, intercept = center_eta - intercept, 0 * intercept

    sides, core = problem.model.reported(params.factors)
    by_mode = dict(zip(active_modes(shape), sides, strict=False))
    ones = jnp.ones((1, sides[0].shape[1] if core is None else outputs), coef.dtype)
    factors = tuple(
        jnp.moveaxis((by_mode.get(m, ones) / scale[:, None]).reshape(len(scale), outputs, -1), 1, 0)
        for m, scale in enumerate(scaling.scales)
    )
    factors = (factors[0] * units[:, None, None], *factors[1:])
    factors = symmetrised_factors(factors) if static.symmetric else factors
    if core is not None:
        core = core.reshape(outputs, *(factor.shape[-1] for factor in factors))
    per_output = (coef, intercept, slopes, factors, center_eta, core, curve_coef)
    if outputs == 1:
        coef, intercept, slopes, factors, center_eta, core, curve_coef = jax.tree.map(
            lambda x: x[0], per_output
        )
    return dict(
        coef=coef,
        intercept=intercept,
        covariate_coef=slopes,
        factors=factors,
        supports=supports,
        rank=problem.model.rank_of(sides, rank),
        lam=lam,
        objective=solution.objective,
        loss=solution.loss,
        residual=solution.residual,
        n_iter=solution.n_iter,
        status=with_lost_precision(solution.status, data.imprecise),
        history=solution.history,
        center=center,
        center_eta=center_eta,
        family=family,
        core=core,
        features=features,
        curve_coef=curve_coef,
        forced=tuple(forced),
    )
