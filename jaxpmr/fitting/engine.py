"""The traced steps that ``fit``, ``path`` and selection share."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpmr.fitting import learning
from jaxpmr.fitting.arrays import cast_floats
from jaxpmr.fitting.response import n_labels
from jaxpmr.fitting.results import Fit, Start, supports_of
from jaxpmr.fitting.standardize import Data, outer
from jaxpmr.models import starts
from jaxpmr.models.base import Model
from jaxpmr.models.problem import Params, Problem, Regularizer
from jaxpmr.penalties import as_penalty, ridge, row_norms
from jaxpmr.penalties.base import Penalty
from jaxpmr.solvers.auto import Auto
from jaxpmr.solvers.driver import Solution, Solver, Status
from jaxpmr.solvers.solve import solve

PILOT_RIDGE = 0.01  # as a share of the strength that would empty the model
PILOT_MAX_ITER = 500
_FAR = 1e4


@dataclass(frozen=True)
class StaticOptions:
    """The choices that fix shapes and code, and so need a compilation of their own."""

    model: Model
    max_rank: Any  #: a number; for Tucker, one for each mode
    solver: Solver = Auto()  # noqa: RUF009 (it is frozen)
    init: str = "auto"
    n_starts: int = 1
    history: int = 0


class TracedOptions(NamedTuple):
    """The choices that are pytree leaves, so that new values reuse a compilation."""

    penalties: tuple[Penalty, ...]
    rank: Any
    start: Start | None
    key: Any
    tol: Any
    max_iter: Any


def active_modes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The modes that get a factor. One of length 1 does not, which leaves a plain lasso problem."""
    return tuple(m for m, size in enumerate(shape) if size > 1) or (0,)


def is_unpenalised(penalties: tuple[Penalty, ...]) -> bool:
    """Whether no mode has a penalty."""
    return all(penalty.value is as_penalty("none").value for penalty in penalties)


def make_problem(
    data: Data, static: StaticOptions, penalties: tuple[Penalty, ...], lam: Array, rank: Array
) -> Problem:
    """Bind penalties to their modes. Components beyond ``rank`` are held at zero."""
    *shape, n = data.X.shape
    modes = list(active_modes(tuple(shape)))
    sizes, model = [shape[m] for m in modes], static.model
    outputs = jnp.arange(model.n_outputs) < model.n_outputs - data.likelihood.family.reference
    rank = rank[jnp.array(modes)] if jnp.ndim(rank) else rank
    free = model.free(data.scaling.live.reshape(sizes), outputs, rank, static.max_rank)
    lams, penalties = jnp.broadcast_to(lam, len(shape)), tuple(penalties[m] for m in modes)
    regularizers = []
    for m, penalty, mask in zip(modes, penalties, free, strict=False):
        if penalty.params.get("width", 0) is None:
            used = mask.any(0).reshape(model.n_outputs if penalty.per_class else 1, -1)
            penalty = penalty.with_params(width=used.sum(1).max().astype(data.X.dtype))
        regularizers.append(Regularizer(penalty, lams[m], mask, model.n_outputs))
    for mask in free[len(modes) :]:  # left alone, a core would take over the factors' size
        penalty = penalties[0] if is_unpenalised(penalties) else ridge()
        penalty = cast_floats(penalty, data.X.dtype)
        regularizers.append(
            Regularizer(penalty, lams[jnp.array(modes)].mean(), mask, model.n_outputs)
        )
    X, energy = data.X.reshape(*sizes, n), data.scaling.energy.reshape(sizes)
    likelihood = data.likelihood.without_idle_intercept().calibrated().in_own_units()
    return Problem(X, energy, likelihood, likelihood.null(), tuple(regularizers), model)


def with_penalty(problem: Problem, **changes: Any) -> Problem:
    """The problem with the same change to each mode's regularizer."""
    return replace(problem, regularizers=tuple(replace(r, **changes) for r in problem.regularizers))


def pilot_strength(problem: Problem) -> Array:
    """Of the pilot's ridge."""
    pull = row_norms(problem.adjoint(problem.null.slope).ravel())
    return PILOT_RIDGE * pull * problem.null.unit ** (1 - 2 / len(problem.regularizers))


def fit_pilot(problem: Problem, tol: Array) -> Params:
    """A lightly ridged fit, since the unpenalised one often does not exist.

    At a ridge optimum ``U'U = V'V``: the factors are those of a balanced SVD, up to a rotation
    that leaves their row norms alone.
    """
    ridged = with_penalty(problem, penalty=ridge(), lam=pilot_strength(problem))
    start = starts.score(jax.lax.stop_gradient(ridged), None)
    return solve(Auto(), ridged, start, tol, jnp.asarray(PILOT_MAX_ITER)).params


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
    problem: Problem,
    data: Data,
    static: StaticOptions,
    given: Start | None,
    pilot: Params | None,
    key: Array,
) -> Params:
    """The user's start, or the pilot if there is one, or the start that is named."""
    problem, data, given, pilot = jax.lax.stop_gradient((problem, data, given, pilot))
    constrained = any(r.penalty.may_constrain for r in problem.regularizers)
    if given is not None:
        start = _standardised_start(problem, data, given)
    elif static.init == "auto" and pilot is not None and not constrained:
        start = starts.nudged(problem, pilot)
    else:
        start = starts.STARTS[static.init](problem, key)
    return starts.feasible(problem, start)


def _standardised_start(problem: Problem, data: Data, given: Start) -> Params:
    scaling, outputs = data.scaling, problem.model.n_outputs
    modes, units = active_modes(scaling.center.shape), _units(problem)
    factors = [
        factor.reshape(outputs, len(scale), -1) * scale[:, None]
        for factor, scale in zip(given.factors, scaling.scales, strict=False)
    ]
    factors[modes[0]] *= math.prod(f for m, f in enumerate(factors) if m not in modes)
    factors[modes[0]] /= units[:, None, None]
    kept = tuple(jnp.moveaxis(factors[m], 0, 1).reshape(len(scaling.scales[m]), -1) for m in modes)
    kept += tuple(core.reshape(outputs, -1).T for core in given.factors[len(factors) :])
    fixed, covariates = problem.null.fixed, data.covariate_scaling
    if given.covariate_coef is not None:
        slopes = given.covariate_coef.reshape(outputs, -1) * covariates.scales[0]
        fixed = fixed.at[1:].set(slopes.T / units)
    if given.intercept is not None and problem.likelihood.family.intercept:
        shift = (scaling.center * scaling.live / outer(scaling.scales)).ravel()
        intercept = given.intercept / units + problem.model.coef(kept).reshape(outputs, -1) @ shift
        fixed = fixed.at[0].set(intercept + (covariates.center / covariates.scales[0]) @ fixed[1:])
    return Params(kept, fixed)


def _units(problem: Problem) -> Array:
    units = problem.likelihood.units
    return jnp.ones(problem.model.n_outputs, problem.X.dtype) if units is None else units[:, 0]


class Solved(NamedTuple):
    """One run of the solver, with what a result needs beside it."""

    solution: Solution
    values: Array  #: the family's learnt parameters, as real numbers
    loss: Array
    lam: Array


def solved(
    problem: Problem, static: StaticOptions, traced: TracedOptions, start: Params, lam: Array
) -> Solved:
    """Solve from ``start``, and diagnose the solution. ``lam`` is only checked and recorded."""
    solution, values = learning.solve(
        static.solver, problem, start, traced.tol, traced.max_iter, static.history
    )
    problem = learning.at_values(problem, values)
    valid = (lam >= 0).all() & (
        (traced.rank >= 1) & (traced.rank <= jnp.asarray(static.max_rank))
    ).all()
    loss = solution.objective - problem.penalty(solution.params)  # spares a pass over X
    return Solved(diagnosed(problem, solution, valid), values, loss, lam)


def fit_of(problem: Problem, data: Data, result: Solved, rank: Array) -> Fit:
    """:func:`to_fit`, with the family's parameters as they were learnt."""
    problem = learning.at_values(problem, result.values)
    return to_fit(problem, data, result.solution, result.loss, result.lam, rank)


def diagnosed(problem: Problem, solution: Solution, input_is_valid: Array) -> Solution:
    """Add the statuses that the solver cannot see: separation, and bad input under a trace."""
    problem, params = jax.lax.stop_gradient((problem, solution.params))
    likelihood = problem.likelihood
    family, valid = likelihood.family, input_is_valid & (likelihood.weights >= 0).all()
    if family.valid is not None:
        valid &= family.valid(likelihood.y).all()
    if n_labels(family):
        valid &= (likelihood.y < n_labels(family)).all()

    def runs_away() -> Array:
        eta = problem.eta(params)
        far = likelihood.offset + _FAR * (eta - likelihood.offset)
        cuts = {name: _FAR * family.params[name] for name in [family.thresholds] if name}
        loss = replace(likelihood, family=family.with_params(**cuts)).loss(far)
        no_worse = loss <= likelihood.loss(eta) + problem.rounding(eta.ravel()[0])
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
    family, units = problem.likelihood.fitted_family(problem.eta(params)), _units(problem)
    flat = problem.coef(params).reshape(outputs, -1) * units[:, None]
    coef = flat.reshape(outputs, *shape) * scaling.live / outer(scaling.scales)
    fixed = params.fixed * units
    if family.classes:  # a shift of all classes changes nothing
        fixed -= fixed[:, -1:] if family.reference else fixed.mean(1, keepdims=True)
    slopes = fixed[1:].T * covariates.live / covariates.scales[0]
    flat = coef.reshape(outputs, -1)
    center_eta = fixed[0] * family.intercept - slopes @ covariates.center
    center_eta -= flat @ scaling.center_error.ravel()
    intercept = center_eta - flat @ scaling.center.ravel()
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
    if core is not None:
        core = core.reshape(outputs, *(factor.shape[-1] for factor in factors))
    supports = supports_of(coef)
    per_output = (coef, intercept, slopes, factors, center_eta, core)
    if outputs == 1:
        coef, intercept, slopes, factors, center_eta, core = jax.tree.map(
            lambda x: x[0], per_output
        )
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
        family=family,
        core=core,
    )
