"""Damped proximal Newton steps on all factors at once.

Each step d minimises ``g' d + d' (H + damping) d / 2 + penalty(x + d)``, where g and H are the loss's
gradient and Hessian. Lee, Sun and Saunders (2014), https://arxiv.org/abs/1206.1623.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr._internal.trees import choose
from jaxpmr.models.balance import grows_at_no_cost, rebalanced
from jaxpmr.models.cp import fixed_random_array
from jaxpmr.models.curvature import coupling_matrix, flatten, unflatten
from jaxpmr.models.problem import Params, Problem
from jaxpmr.solvers.active_set import active_set_proposal
from jaxpmr.solvers.linearization import relative_change, resolution
from jaxpmr.solvers.loop import Solver, State
from jaxpmr.solvers.splitting import splitting_proposal
from jaxpmr.solvers.subproblem import Proposal, Subproblem
from jaxpmr.solvers.working_set import gauss_newton, working_set_of

_MAX_TRIALS = 30
_NEAR = 1e-3  # the residual below which a prox that drops an entry has jumped, and not slid
_FLAT = 1e-5  # of the curvature without X
_BALANCED = 0.03  # the residual below which Newton's steps balance the factors as quickly


class _Local(NamedTuple):
    """The loss's derivatives at the current point."""

    eta: Array
    curvature: Array  # in each sample's linear predictor
    coef_gradient: Array  # (outputs, *modes)
    gradient: Array  # in the flattened parameters
    probe: Array  # the same of a random linear function of the coefficient
    residual: Array
    needed: Array | None  # the working set

    @classmethod
    def at(cls, problem: Problem, params: Params, eta: Array) -> "_Local":
        slope, curvature = problem.likelihood.derivatives(eta)
        coef_gradient = problem.adjoint(slope)
        flat = fixed_random_array((coef_gradient.size,), coef_gradient)
        random = flat.reshape(coef_gradient.shape)
        _, to_params = jax.vjp(problem.identifiable_coef, params)
        (both,) = jax.vmap(to_params)(jnp.stack([coef_gradient, random]))
        gradient, probe = (jax.tree.map(lambda part, k=k: part[k], both) for k in (0, 1))
        if problem.has_smooth_terms:
            beside = jax.grad(problem.smooth_terms)(params.factors)
            gradient = gradient._replace(factors=jax.tree.map(jnp.add, gradient.factors, beside))
        gradient = gradient._replace(fixed=problem.likelihood.covariates @ slope.T)
        residual = problem.residual(params, gradient)
        needed = working_set_of(problem, params, gradient)
        return cls(
            eta, curvature, coef_gradient, flatten(gradient), flatten(probe), residual, needed
        )


class _Memory(NamedTuple):
    local: _Local
    damping_ratio: Array  # the damping, relative to the residual
    proposal: Array  # the last that was accepted, stacked
    metric: Array  # that it was made in


class _Trial(NamedTuple):
    proposal: Array  # stacked, since a loop copies each array that it carries
    eta: Array
    objective: Array
    damping_ratio: Array
    shortening: Array  # of the prox's step
    tries: Array


@dataclass(frozen=True)
class Newton(Solver):
    """The default for small and medium problems, with any penalty.

    Each iteration builds the exact Hessian of the loss, damps it as Levenberg and Marquardt do, and
    minimises that quadratic plus the penalties: on an active set if their only kinks are at zeros,
    and otherwise by ADMM and semismooth Newton steps. The damping shrinks with the residual, which
    gives quadratic convergence although the factors are not unique. The objective never rises by
    more than rounding error.
    """

    max_iter: ClassVar[int] = 500
    patience: ClassVar[int] = 8
    spaces_checks: ClassVar[bool] = False

    def init(self, problem: Problem, params: Params) -> State:
        """The first state: the loss's derivatives at ``params``, and light damping."""
        eta, objective = _evaluated(problem, params)
        start = flatten(params)
        local, one = _Local.at(problem, params, eta), jnp.ones_like(objective)
        return State(params, objective, _Memory(local, one, _no_proposal(start), start))

    def residual(self, problem: Any, state: State) -> Array:
        """The stationarity residual, which the last step has already computed."""
        return state.memory.local.residual

    def settled(self, problem: Any, old: State, new: State, tol: Array) -> Array:
        """Whether the residual is within ``tol``. The step's length is left to :meth:`distance`."""
        return self.residual(problem, new) <= tol

    def distance(self, problem: Any, old: State, new: State, residual: Array) -> Array:
        """The length of the last step, had it not been damped. The error is about its square.

        float32's tolerance is too loose for that to hold yet, so it gets a margin.
        """
        proposal = Proposal(*new.memory.proposal)
        step, null = proposal.newton_point - flatten(old.params), problem.null
        change = jax.jvp(problem.identifiable_coef, (old.params,), (unflatten(step, old.params),))
        understatement = proposal.understatement(
            step, old.memory.local.probe, new.memory.metric, null.information * null.unit**2
        )
        margin = 10 if step.dtype == jnp.float32 else 1
        factor = jnp.where(understatement > 0, jnp.maximum(understatement, margin), 0)
        return factor * relative_change(problem, *change)

    def diverges(self, problem: Any, state: State) -> Any:
        """Whether the coefficient is on its way to infinity: the loss is flat, and no penalty resists.

        That happens where classes are separated.
        """
        if not any(r.penalty.may_be_bounded for r in problem.regularizers):
            return False
        local = state.memory.local
        is_flat = abs(jnp.trace(local.curvature)).sum() < _FLAT * problem.null.information
        return lax.cond(
            is_flat & (local.residual < _FLAT),
            lambda: grows_at_no_cost(problem, state.params),
            lambda: jnp.asarray(False),
        )

    def step(self, problem: Problem, state: State) -> State:
        """One Hessian, and as many trial steps as it takes to descend."""
        params, (local, damping_ratio, *_) = state.params, state.memory
        model, floor = _subproblem(problem, params, local), 16 * resolution(damping_ratio.dtype)
        ceiling = state.objective + problem.rounding(state.objective)

        def attempt(last: _Trial) -> _Trial:
            damping = last.damping_ratio * (local.residual + floor) + floor
            proposal = _proposal(model._replace(damping=damping), last.shortening)
            eta, objective = lax.cond(
                jnp.isfinite(proposal.point).all(),
                lambda: _evaluated(problem, unflatten(proposal.point, params)),
                lambda: (local.eta, jnp.inf + ceiling),
            )
            jumped = _may_have_jumped(model, proposal, last.shortening)
            damping_ratio = jnp.where((objective <= ceiling) | jumped, 1, 4) * last.damping_ratio
            shortening = jnp.where(jumped, 4, 1) * last.shortening
            return _Trial(
                jnp.stack(proposal), eta, objective, damping_ratio, shortening, last.tries + 1
            )

        def has_failed(trial: _Trial) -> Array:
            return ~(trial.objective <= ceiling) & (trial.tries < _MAX_TRIALS)

        one, stay = jnp.ones_like(damping_ratio), _no_proposal(model.start)
        first = _Trial(stay, local.eta, jnp.nan * one, damping_ratio, one, jnp.asarray(0))
        last = lax.while_loop(has_failed, attempt, first)
        proposal, eta, objective = choose(
            last.objective <= ceiling, last[:3], (stay, local.eta, state.objective)
        )
        landed = unflatten(Proposal(*proposal).point, params)
        # Under a user's penalty that grows slowly, such as a log, the best scales lie far apart.
        is_custom = any(r.penalty.is_custom for r in problem.regularizers)
        balanced, saved = lax.cond(
            is_custom or local.residual > _BALANCED,
            lambda: rebalanced(problem, landed),
            lambda: (landed, 0 * one),
        )
        damping_ratio = jnp.clip(last.damping_ratio / 2, 1e-6, 1e12)
        memory = _Memory(_Local.at(problem, balanced, eta), damping_ratio, proposal, model.metric)
        return State(balanced, objective - saved, memory)


def _no_proposal(start: Array) -> Array:
    return jnp.stack(Proposal(start, *[jnp.full_like(start, jnp.nan)] * 3))


def _may_have_jumped(model: Subproblem, proposal: Proposal, shortening: Array) -> Any:
    """Whether a nonconvex penalty's prox may have left a good support for a worse one.

    The remedy is then a shorter proximal step. More damping would hide how near the optimum is.
    """
    if not any(r.penalty.may_be_nonconvex for r in model.problem.regularizers):
        return False
    has_dropped = ((proposal.point == 0) & (model.start != 0)).any()
    return has_dropped & (model.residual < _NEAR) & (shortening < len(model.start))


def _evaluated(problem: Problem, params: Params) -> tuple[Array, Array]:
    """The linear predictor and the objective."""
    eta = problem.eta(params)
    smooth = problem.likelihood.loss(eta) + problem.smooth_terms(params.factors)
    return eta, smooth + problem.penalty(params)


def _subproblem(problem: Problem, params: Params, local: _Local) -> Subproblem:
    """The model of the objective around ``params``, as yet without damping."""
    hessian = gauss_newton(problem, params, local.curvature, local.needed)
    coupling = coupling_matrix(problem, params, local.coef_gradient)
    return Subproblem(
        problem,
        params,
        start=flatten(params),
        gradient=local.gradient,
        hessian=hessian + coupling,
        coupling=coupling,
        metric=_metric(
            problem, params, jnp.diag(hessian if problem.joint is None else hessian + coupling)
        ),
        needed=local.needed,
        probe=local.probe,
        residual=local.residual,
        damping=jnp.zeros_like(local.residual),
    )


def _proposal(model: Subproblem, shortening: Array) -> Proposal:
    known = [r.kinks.elsewhere for r in model.problem.regularizers if not r.penalty.needs_probing]
    if any(known) or model.problem.has_joint_prox:
        return splitting_proposal(model, shortening)
    if len(known) == len(model.problem.regularizers):
        return active_set_proposal(model, shortening)
    return lax.cond(
        model.problem.has_kinks_off_zero(),
        lambda: splitting_proposal(model, shortening),
        lambda: active_set_proposal(model, shortening),
    )


def _metric(problem: Problem, params: Params, diagonal: Array) -> Array:
    """A positive curvature for each parameter, equal within a row so that it respects rotations."""
    pairs = zip(
        *map(jax.tree.leaves, (unflatten(diagonal, params), problem.curvatures(params))),
        strict=True,
    )
    rows = [abs(own).max(1, keepdims=True) + 1e-6 * typical + 0 * own for own, typical in pairs]
    return jnp.concatenate([row.ravel() for row in rows])
