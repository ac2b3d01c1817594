"""From data and options to a problem, its pilot fit and its first point."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpmr._internal.trees import cast_floats, choose
from jaxpmr.models import starts
from jaxpmr.models.balance import typical_size, with_balance_term
from jaxpmr.models.probing import probed_kinks
from jaxpmr.models.problem import Params, Problem
from jaxpmr.models.regularizer import JointRegularizer, Regularizer
from jaxpmr.penalized.options import CoefStart, Start, StaticOptions, TracedOptions
from jaxpmr.penalized.units import standardised_start
from jaxpmr.penalties import as_penalty, ridge, row_norms
from jaxpmr.penalties.base import Penalty, at_noise_level, with_every
from jaxpmr.penalties.sums import asks_for_width
from jaxpmr.preprocessing.data import Data, active_modes
from jaxpmr.solvers.auto import Auto
from jaxpmr.solvers.solve import solve

PILOT_RIDGE = 0.01  # as a share of the strength that would empty the model
PILOT_MAX_ITER = 500


def is_unpenalised(penalties: tuple[Penalty, ...]) -> bool:
    """Whether no mode has a penalty."""
    return all(penalty.value is as_penalty("none").value for penalty in penalties)


def make_problem(data: Data, static: StaticOptions, traced: TracedOptions, lam: Array) -> Problem:
    """Bind penalties to their modes. Components beyond ``rank`` are held at zero."""
    (*shape, n), penalties, rank = data.X.shape, traced.penalties, traced.rank
    modes = list(active_modes(tuple(shape)))
    sizes, model = [shape[m] for m in modes], static.model
    outputs = jnp.arange(model.n_outputs) < model.n_outputs - data.likelihood.family.reference
    rank = rank[jnp.array(modes)] if jnp.ndim(rank) else rank
    free = model.free(data.scaling.live.reshape(sizes), outputs, rank, static.max_rank)
    lams, penalties = jnp.broadcast_to(lam, len(shape)), tuple(penalties[m] for m in modes)
    regularizers = []
    for m, penalty, mask in zip(modes, penalties, free, strict=False):
        if asks_for_width(penalty):
            used = mask.any(0).reshape(model.n_outputs if penalty.per_class else 1, -1)
            penalty = penalty.with_params(width=used.sum(1).max().astype(data.X.dtype))
        if penalty.on == "coef":
            has_axis = model.n_outputs > 1 and not penalty.per_class
            penalty = with_every(penalty, "output_axes", jnp.asarray(has_axis, data.X.dtype))
        regularizers.append(
            Regularizer(penalty, lams[m], mask, model.n_outputs, shape=tuple(shape))
        )
    for mask in free[len(modes) :]:  # left alone, a core would take over the factors' size
        penalty = penalties[0] if is_unpenalised(penalties) else ridge()
        penalty = cast_floats(penalty, data.X.dtype)
        regularizers.append(
            Regularizer(penalty, lams[jnp.array(modes)].mean(), mask, model.n_outputs)
        )
    X, mean_square = data.X.reshape(*sizes, n), data.scaling.mean_square.reshape(sizes)
    likelihood = data.likelihood.without_unused_intercept().calibrated().in_noise_units()
    problem = Problem(
        X,
        mean_square,
        likelihood,
        likelihood.null(),
        tuple(regularizers),
        model,
        symmetric=static.symmetric and len(modes) > 1,
        joint=None if traced.joint is None else JointRegularizer(traced.joint, lams.mean()),
    )
    size, total = typical_size(problem), likelihood.weights.sum()
    sized = [replace(r, penalty=at_noise_level(r.penalty, size, total)) for r in regularizers]
    probed = [
        replace(r, probed_kinks=probed_kinks(r, size)) if r.penalty.needs_probing else r
        for r in sized
    ]
    problem = replace(problem, regularizers=tuple(probed))
    # With a strength for each mode, one may be zero.
    all_grow = not (jnp.ndim(lam) or any(penalty.may_be_bounded for penalty in penalties))
    if all_grow or len(probed) == 1 or is_unpenalised(penalties):
        return problem
    return with_balance_term(problem)


def with_penalty(problem: Problem, **changes: Any) -> Problem:
    """The problem with the same change to each mode's regularizer, and any new ``lam`` to the joint one."""
    regularizers = tuple(replace(r, **changes) for r in problem.regularizers)
    joint = problem.joint and replace(problem.joint, lam=changes.get("lam", problem.joint.lam))
    return replace(problem, regularizers=regularizers, joint=joint)


def pilot_strength(problem: Problem) -> Array:
    """The lambda of the pilot fit's ridge: ``PILOT_RIDGE`` times the norm of the gradient at B = 0.

    A power of the linear predictor's typical size frees it of the units of y.
    """
    score = row_norms(problem.adjoint(problem.null.gradient).ravel())
    return PILOT_RIDGE * score * problem.null.unit ** (1 - 2 / len(problem.regularizers))


def fit_pilot(problem: Problem, tol: Array) -> Params:
    """A lightly ridged fit, since the unpenalised one often does not exist.

    At a ridge optimum ``U'U = V'V``: the factors are those of a balanced SVD, up to a rotation
    that leaves their row norms alone.
    """
    ridged = with_penalty(problem, penalty=ridge(), lam=pilot_strength(problem))
    ridged = replace(ridged, balance_weight=None, joint=None)
    start = starts.score(jax.lax.stop_gradient(ridged), None)
    return solve(Auto(), ridged, start, tol, jnp.asarray(PILOT_MAX_ITER)).params


def adaptive_weights(factor: Array) -> Array:
    """The adaptive group lasso's weights: one over the norm of each row, and finite where that is zero.

    Zou (2006), https://doi.org/10.1198/016214506000000735.
    """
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
    given: Start | CoefStart | None,
    pilot: Params | None,
    key: Array | None,
) -> Params:
    """The user's start, or the pilot if there is one, or the start that is named."""
    problem, data, given, pilot = jax.lax.stop_gradient((problem, data, given, pilot))
    if given is not None:
        start = standardised_start(problem, data, given)
    elif static.init != "auto" or pilot is None:
        start = starts.STARTS[static.init](problem, key)
    else:
        start = starts.perturbed(problem, pilot)
        if any(r.penalty.may_constrain for r in problem.regularizers):
            start = choose(starts.is_constrained(problem), starts.score(problem, key), start)
    return problem.feasible(start)
