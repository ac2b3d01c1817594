"""Damped Newton steps on all factors at once, restricted to the entries that are nonzero."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr.models.curvature import coupling_matrix, flatten, unflatten
from jaxpmr.models.problem import Params, Problem
from jaxpmr.solvers.driver import Solver, State
from jaxpmr.solvers.support import penalty_model, reach
from jaxpmr.solvers.working_set import gauss_newton, in_play, solve_on
from jaxpmr.support.trees import choose

_MAX_TRIALS = 60


class _Local(NamedTuple):
    """The loss's derivatives at the current point."""

    eta: Array
    curvature: Array  # in each sample's linear predictor
    pulled: Array  # the gradient in the coefficient
    gradient: Array  # in the flattened parameters
    residual: Array
    needed: Array | None  # the working set

    @classmethod
    def at(cls, problem: Problem, params: Params, eta: Array) -> "_Local":
        slope, curvature = problem.likelihood.derivatives(eta)
        pulled = problem.adjoint(slope)
        (gradient,) = jax.vjp(problem.coef, params)[1](pulled)
        gradient = gradient._replace(fixed=problem.likelihood.covariates @ slope.T)
        residual, needed = problem.residual(params, gradient), in_play(problem, params, gradient)
        return cls(eta, curvature, pulled, flatten(gradient), residual, needed)


class _Trial(NamedTuple):
    point: Array  # its zeros are the entries held at zero
    caution: Array  # the damping, relative to the residual
    eta: Array
    objective: Array
    tries: Array
    accepted: Array
    fresh: Array  # the point is yet to be seeded by a proximal step


@dataclass(frozen=True)
class Newton(Solver):
    """The default for small and medium problems, and penalties that declare their ``kinks``.

    Each iteration builds the exact Hessian of the loss. A proximal gradient step picks the
    support, on which the objective is smooth, and a Levenberg-Marquardt step follows there.
    Whatever that step would carry through zero is dropped, and the step is solved again. The
    damping shrinks with the residual, which gives quadratic convergence although the factors are
    not unique. The objective never rises by more than rounding error.
    """

    max_iter: ClassVar[int] = 500
    patience: ClassVar[int] = 5

    def init(self, problem: Problem, params: Params) -> State:
        """Start with light damping."""
        for regularizer in problem.regularizers:
            if regularizer.penalty.kinks is None:
                raise ValueError(
                    f"The Newton solver needs {regularizer.penalty} to declare its kinks. "
                    "Set kinks=, or use solver='auto'."
                )
        eta, objective = _evaluated(problem, params)
        return State(
            params, objective, (_Local.at(problem, params, eta), jnp.full_like(objective, 1))
        )

    def residual(self, problem: Any, state: State) -> Array:
        """It came with the last step."""
        return state.memory[0].residual

    def settled(self, problem: Any, old: State, new: State, tol: Array) -> Array:
        """The error left after a Newton step is about the square of that step.

        float32's tolerance is too loose for that to hold yet, so it gets a margin.
        """
        margin = 0.1 if new.objective.dtype == jnp.float32 else 1
        return super().settled(problem, old, new, margin * jnp.sqrt(tol))

    def step(self, problem: Problem, state: State) -> State:
        """One Hessian, and as many trial steps as it takes to descend."""
        params, (local, caution) = state.params, state.memory
        gradient, needed, start = local.gradient, local.needed, flatten(params)
        hessian = gauss_newton(problem, params, local.curvature, needed)
        metric = _metric(problem, params, jnp.diag(hessian))
        hessian += coupling_matrix(problem, params, local.pulled)
        is_fixed = np.arange(len(start)) >= len(start) - params.fixed.size
        floor = 16 * jnp.finfo(start.dtype).eps
        ceiling = state.objective + problem.rounding(state.objective)

        def attempt(trial: _Trial) -> _Trial:
            damping = trial.caution * (local.residual + floor) + floor
            seeded = _proximal_step(problem, params, gradient, metric * (2 + damping))
            seeded = seeded if needed is None else jnp.where(needed, seeded, 0)
            point = jnp.where(trial.fresh, seeded, trial.point)
            shift = point - start
            pull, bend = penalty_model(problem, unflatten(point, params))
            slope = gradient + pull + hessian @ shift + damping * metric * shift
            step = -solve_on((point != 0) | is_fixed, hessian + bend, damping * metric, slope)
            shares = reach(problem, unflatten(point, params), unflatten(step, params))
            first, solved = shares.min(), jnp.isfinite(step).all()
            # Go as far as the first kink, and drop whatever is at least halfway to its own.
            moved = point + jnp.minimum(first, 1) * step
            moved = jnp.where(shares <= jnp.minimum(2 * first, 1), 0, moved)
            whole = solved & (first > 1)
            eta, objective = lax.cond(
                whole,
                lambda: _evaluated(problem, unflatten(moved, params)),
                lambda: (local.eta, ceiling),
            )
            accepted = whole & (objective <= ceiling)
            failed = ~accepted & (whole | ~solved)
            caution = jnp.where(failed, 4 * trial.caution, trial.caution)
            return _Trial(moved, caution, eta, objective, trial.tries + 1, accepted, failed)

        no, yes = jnp.asarray(False), jnp.asarray(True)
        first = _Trial(start, caution, local.eta, state.objective, jnp.asarray(0), no, yes)
        last = lax.while_loop(lambda t: ~t.accepted & (t.tries < _MAX_TRIALS), attempt, first)
        trial = choose(last.accepted, last, first)
        landed = unflatten(trial.point, params)
        balanced = problem.rebalance(landed)
        objective = trial.objective - (problem.penalty(landed) - problem.penalty(balanced))
        caution = jnp.clip(last.caution / 2, 1e-6, 1e12)
        return State(balanced, objective, (_Local.at(problem, balanced, trial.eta), caution))


def _evaluated(problem: Problem, params: Params) -> tuple[Array, Array]:
    """The linear predictor and the objective."""
    eta = problem.eta(params)
    return eta, problem.likelihood.loss(eta) + problem.penalty(params)


def _metric(problem: Problem, params: Params, diagonal: Array) -> Array:
    """A positive curvature for each parameter, equal within a row so that it respects rotations."""
    pairs = zip(
        *map(jax.tree.leaves, (unflatten(diagonal, params), problem.curvatures(params))),
        strict=True,
    )
    rows = [abs(own).max(1, keepdims=True) + 1e-6 * typical + 0 * own for own, typical in pairs]
    return jnp.concatenate([row.ravel() for row in rows])


def _proximal_step(problem: Problem, params: Params, gradient: Array, metric: Array) -> Array:
    slopes, scales = unflatten(gradient, params).factors, unflatten(metric, params).factors
    factors = []
    for m, regularizer in enumerate(problem.regularizers):
        step = 1 / scales[m].max()
        factors.append(regularizer.prox(params.factors[m] - step * slopes[m], step))
    return flatten(Params(tuple(factors), params.fixed))
