"""Damped Newton steps on all factors at once, restricted to the entries that are nonzero."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxpmr.models.curvature import Jacobian, coupling_matrix, flatten, unflatten
from jaxpmr.models.linalg import solve_positive
from jaxpmr.models.problem import Params, Problem
from jaxpmr.solvers.driver import Solver, State

_MAX_TRIALS = 60


class _Local(NamedTuple):
    """The loss's derivatives at the current point."""

    curvature: Array  # in each sample's linear predictor
    pulled: Array  # the gradient in the coefficient
    gradient: Array  # in the flattened parameters
    residual: Array

    @classmethod
    def at(cls, problem: Problem, params: Params) -> "_Local":
        coef, pull_back = jax.vjp(problem.coef, params)
        likelihood = problem.likelihood
        eta = likelihood.baseline(params.fixed) + problem.inner(coef)
        slope, curvature = likelihood.derivatives(eta)
        pulled = problem.adjoint(slope)
        gradient = pull_back(pulled)[0]._replace(fixed=likelihood.covariates @ slope.T)
        return cls(curvature, pulled, flatten(gradient), problem.residual(params, gradient))


class _Trial(NamedTuple):
    point: Array  # its zeros are the entries held at zero
    caution: Array  # the damping, relative to the residual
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
        objective = problem.objective(params)
        caution = jnp.full_like(objective, 1)
        return State(params, objective, (_Local.at(problem, params), caution))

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
        gradient, residual, start = local.gradient, local.residual, flatten(params)
        gauss_newton = Jacobian.at(problem, params).gram(local.curvature)
        hessian = gauss_newton + coupling_matrix(problem, params, local.pulled)
        metric = _metric(problem, params, jnp.diag(gauss_newton))
        floor = 16 * jnp.finfo(start.dtype).eps
        ceiling = state.objective + problem.rounding(state.objective)

        def attempt(trial: _Trial) -> _Trial:
            damping = trial.caution * (residual + floor) + floor
            seeded = _proximal_step(problem, params, gradient, metric * (2 + damping))
            point = jnp.where(trial.fresh, seeded, trial.point)
            shift = point - start
            slope = gradient + hessian @ shift + damping * metric * shift
            step = _step_on_support(problem, params, point, slope, hessian, damping * metric)
            reach = _reach(problem, unflatten(point, params), unflatten(step, params))
            first = reach.min()
            blocked = first <= 1
            solved = jnp.isfinite(step).all()
            # Go as far as the first kink, and drop whatever is at least halfway to its own.
            moved = jnp.where(
                reach <= jnp.minimum(2 * first, 1), 0, point + jnp.minimum(first, 1) * step
            )
            objective = lax.cond(
                solved & ~blocked,
                lambda: problem.objective(unflatten(moved, params)),
                lambda: jnp.full_like(ceiling, jnp.inf),
            )
            accepted = objective <= ceiling
            failed = ~accepted & ~(solved & blocked)
            caution = jnp.where(failed, trial.caution * 4, trial.caution)
            return _Trial(moved, caution, objective, trial.tries + 1, accepted, failed)

        no, yes = jnp.asarray(False), jnp.asarray(True)
        first = _Trial(start, caution, state.objective, jnp.asarray(0), no, yes)
        trial = lax.while_loop(lambda t: ~t.accepted & (t.tries < _MAX_TRIALS), attempt, first)
        landed = unflatten(jnp.where(trial.accepted, trial.point, start), params)
        balanced = problem.rebalance(landed)
        saving = problem.penalty(landed) - problem.penalty(balanced)
        objective = jnp.where(trial.accepted, trial.objective, state.objective) - saving
        caution = jnp.clip(trial.caution / 2, 1e-6, 1e12)
        return State(balanced, objective, (_Local.at(problem, balanced), caution))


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


def _penalty_model(problem: Problem, params: Params) -> tuple[Array, Array]:
    """The penalties' gradient and Hessian, which are valid at nonzero entries only."""
    gradients, blocks = [], []
    for regularizer, factor in zip(problem.regularizers, params.factors, strict=True):
        (size, width), dtype = factor.shape, factor.dtype
        gradient, along = jax.linearize(jax.grad(regularizer.value), factor)
        if regularizer.penalty.couples_rows:
            block = jax.vmap(along)(jnp.eye(factor.size, dtype=dtype).reshape(-1, size, width))
        else:  # one probe for each component covers all rows
            probes = jnp.broadcast_to(jnp.eye(width, dtype=dtype)[:, None], (width, size, width))
            strip = jax.vmap(along, out_axes=2)(probes)
            block = jnp.where(jnp.eye(size, dtype=bool)[:, None, :, None], strip[:, :, None], 0)
        gradients.append(gradient)
        blocks.append(jnp.where(jnp.isfinite(block), block, 0).reshape(factor.size, -1))
    hessian = block_diag(*blocks, jnp.zeros((params.fixed.size,) * 2, dtype))
    return flatten(Params(tuple(gradients), jnp.zeros_like(params.fixed))), hessian


def _step_on_support(
    problem: Problem, like: Params, point: Array, gradient: Array, hessian: Array, damping: Array
) -> Array:
    """Newton's step for the loss's model plus the penalty. NaN if that is not convex."""
    index = np.arange(len(point))
    active = (point != 0) | (index >= len(point) - like.fixed.size)
    pull, bend = _penalty_model(problem, unflatten(point, like))
    system = jnp.where(active & active[:, None], hessian + bend, 0)
    system += jnp.where(index == index[:, None], jnp.where(active, damping, 1), 0)
    return -solve_positive(system, jnp.where(active, gradient + pull, 0))


def _reach(problem: Problem, point: Params, step: Params) -> Array:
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
        # Where the strength or a weight is zero there is no kink.
        pulled = jax.grad(regularizer.value)(factor) != 0
        meets = (inward > 0) & pulled & (penalty.kinks != "none")
        shares.append(jnp.where(meets, size / inward, jnp.inf))
    return flatten(Params(tuple(shares), jnp.full_like(point.fixed, jnp.inf)))


def _group_totals(groups: Array) -> Array:
    return jnp.broadcast_to(groups.sum(-1, keepdims=True), groups.shape)
