"""The traced steps that ``fit``, ``path`` and selection share."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpmr.fitting.results import Fit, Start, supports_of
from jaxpmr.fitting.standardize import Data, outer
from jaxpmr.models import starts
from jaxpmr.models.factored import Factored
from jaxpmr.models.problem import Params, Problem, Regularizer
from jaxpmr.penalties import ridge, row_norms
from jaxpmr.penalties.base import Penalty
from jaxpmr.solvers.auto import Auto
from jaxpmr.solvers.driver import Solution, Solver, Status
from jaxpmr.solvers.solve import solve

PILOT_RIDGE = 0.01  # as a share of the strength that would empty the model
_PILOT_MAX_ITER = 500
_FAR = 1e4


@dataclass(frozen=True)
class Plan:
    """The choices that fix shapes and code, and so need a compilation of their own."""

    model: Factored
    max_rank: int
    solver: Solver = Auto()  # noqa: RUF009 (it is frozen)
    init: str = "auto"
    n_starts: int = 1
    history: int = 0


def active_modes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The modes that get a factor. One of length 1 does not, which leaves a plain lasso problem."""
    return tuple(m for m, size in enumerate(shape) if size > 1) or (0,)


def make_problem(
    data: Data, plan: Plan, penalties: tuple[Penalty, ...], lam: Array, rank: Array
) -> Problem:
    """Bind penalties to their modes. Components beyond ``rank`` are held at zero."""
    *shape, n = data.X.shape
    modes = active_modes(tuple(shape))
    sizes, model = [shape[m] for m in modes], plan.model
    outputs = jnp.arange(model.n_outputs) < model.n_outputs - data.likelihood.family.reference
    components = (outputs[:, None] & (jnp.arange(plan.max_rank) < rank)).ravel()
    free = model.free(data.scaling.live.reshape(sizes), components)
    lams = jnp.broadcast_to(lam, len(shape))
    regularizers = []
    for m, mask in zip(modes, free, strict=False):
        penalty = penalties[m]
        if penalty.params.get("width", 0) is None:
            width = rank if penalty.per_class else mask.any(0).sum()
            penalty = penalty.with_params(width=width.astype(data.X.dtype))
        regularizers.append(Regularizer(penalty, lams[m], mask, model.n_outputs))
    X, energy = data.X.reshape(*sizes, n), data.scaling.energy.reshape(sizes)
    likelihood = data.likelihood.calibrated()
    return Problem(X, energy, likelihood, likelihood.null(), tuple(regularizers), model)


def with_penalty(problem: Problem, **changes: Any) -> Problem:
    """The problem with the same change to each mode's regularizer."""
    return replace(problem, regularizers=tuple(replace(r, **changes) for r in problem.regularizers))


def fit_pilot(problem: Problem, tol: Array) -> Params:
    """A lightly ridged fit, since the unpenalised one often does not exist.

    At a ridge optimum ``U'U = V'V``: the factors are those of a balanced SVD, up to a rotation
    that leaves their row norms alone.
    """
    pull = row_norms(problem.adjoint(problem.null.slope).ravel())
    strength = PILOT_RIDGE * pull * problem.null.unit ** (1 - 2 / len(problem.regularizers))
    ridged = with_penalty(problem, penalty=ridge(), lam=strength)
    start = starts.score(jax.lax.stop_gradient(ridged), None)
    return solve(Auto(), ridged, start, tol, jnp.asarray(_PILOT_MAX_ITER)).params


def adaptive_weights(factor: Array) -> Array:
    """One over the norm of each row, and finite where that is zero."""
    norms = row_norms(factor)
    return 1 / jnp.maximum(norms, 1e-6 * jnp.where(norms.max() > 0, norms.max(), 1))


def adapted(problem: Problem, pilot: Params) -> Problem:
    """Give each adaptive penalty its weights: one over the pilot's row norms."""
    regularizers = []
    for regularizer, factor in zip(problem.regularizers, pilot.factors, strict=True):
        if regularizer.penalty.adaptive:
            penalty = regularizer.penalty.with_params(weights=adaptive_weights(factor))
            regularizer = replace(regularizer, penalty=penalty)
        regularizers.append(regularizer)
    return replace(problem, regularizers=tuple(regularizers))


def first_point(
    problem: Problem, data: Data, plan: Plan, given: Start | None, pilot: Params | None, key: Array
) -> Params:
    """The user's start, or the pilot if there is one, or the start that the plan names."""
    problem, data, given, pilot = jax.lax.stop_gradient((problem, data, given, pilot))
    constrained = any(r.penalty.may_constrain for r in problem.regularizers)
    if given is not None:
        start = _standardised_start(problem, data, given)
    elif plan.init == "auto" and pilot is not None and not constrained:
        start = starts.nudged(problem, pilot)
    else:
        start = starts.STARTS[plan.init](problem, key)
    return starts.feasible(problem, start)


def _standardised_start(problem: Problem, data: Data, given: Start) -> Params:
    scaling, outputs = data.scaling, problem.model.n_outputs
    modes = active_modes(scaling.center.shape)
    factors = [
        jnp.moveaxis(factor.reshape(outputs, len(scale), -1), 0, 1).reshape(len(scale), -1)
        * scale[:, None]
        for factor, scale in zip(given.factors, scaling.scales, strict=True)
    ]
    factors[modes[0]] *= math.prod(f for m, f in enumerate(factors) if m not in modes)
    kept = tuple(factors[m] for m in modes)
    fixed, covariates = problem.null.fixed, data.covariate_scaling
    if given.covariate_coef is not None:
        fixed = fixed.at[1:].set(
            (given.covariate_coef.reshape(outputs, -1) * covariates.scales[0]).T
        )
    if given.intercept is not None:
        shift = (scaling.center * scaling.live / outer(scaling.scales)).ravel()
        intercept = given.intercept + problem.model.coef(kept).reshape(outputs, -1) @ shift
        fixed = fixed.at[0].set(intercept + (covariates.center / covariates.scales[0]) @ fixed[1:])
    return Params(kept, fixed)


def diagnosed(problem: Problem, solution: Solution, input_is_valid: Array) -> Solution:
    """Add the statuses that the solver cannot see: separation, and bad input under a trace."""
    problem, params = jax.lax.stop_gradient((problem, solution.params))
    likelihood = problem.likelihood
    valid = input_is_valid & (likelihood.weights >= 0).all()
    if likelihood.family.valid is not None:
        valid &= likelihood.family.valid(likelihood.y).all()

    def runs_away() -> Array:
        eta = problem.eta(params)
        far = likelihood.offset + _FAR * (eta - likelihood.offset)
        no_worse = likelihood.loss(far) <= likelihood.loss(eta) + problem.rounding(eta.ravel()[0])
        return no_worse & problem.coef(params).any()

    separated = jax.lax.cond(problem.penalty(params) == 0, runs_away, lambda: jnp.asarray(False))
    status = jnp.where(separated, int(Status.SEPARATED), solution.status)
    return solution._replace(status=jnp.where(valid, status, int(Status.INVALID_INPUT)))


def to_fit(
    problem: Problem, data: Data, solution: Solution, loss: Array, lam: Array, rank: Array
) -> Fit:
    """Undo the standardisation."""
    scaling, covariates, params = data.scaling, data.covariate_scaling, solution.params
    shape, outputs = scaling.center.shape, problem.model.n_outputs
    coef = problem.coef(params).reshape(outputs, *shape) * scaling.live / outer(scaling.scales)
    fixed = params.fixed
    if data.likelihood.family.classes:  # a shift of all classes changes nothing
        fixed -= fixed[:, -1:] if data.likelihood.family.reference else fixed.mean(1, keepdims=True)
    slopes = fixed[1:].T * covariates.live / covariates.scales[0]
    flat = coef.reshape(outputs, -1)
    center_eta = fixed[0] - slopes @ covariates.center - flat @ scaling.center_error.ravel()
    intercept = center_eta - flat @ scaling.center.ravel()

    by_mode = dict(zip(active_modes(shape), problem.model.as_cp(params.factors), strict=False))
    ones = jnp.ones((1, params.factors[0].shape[1]), coef.dtype)
    factors = tuple(
        jnp.moveaxis((by_mode.get(m, ones) / scale[:, None]).reshape(len(scale), outputs, -1), 1, 0)
        for m, scale in enumerate(scaling.scales)
    )
    supports = supports_of(coef)
    per_output = (coef, intercept, slopes, factors, center_eta)
    if outputs == 1:
        coef, intercept, slopes, factors, center_eta = jax.tree.map(lambda x: x[0], per_output)
    return Fit(
        coef=coef,
        intercept=intercept,
        covariate_coef=slopes,
        factors=factors,
        supports=supports,
        rank=rank,
        lam=lam,
        objective=solution.objective,
        loss=loss,
        residual=solution.residual,
        n_iter=solution.n_iter,
        status=solution.status,
        history=solution.history,
        center=scaling.center,
        center_eta=center_eta,
        family=problem.likelihood.family,
    )
