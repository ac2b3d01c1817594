"""Refit one support under a Gaussian prior, and score it by its marginal likelihood.

The factors' entries are independent normals of variance tau. Both tau and the dispersion phi are
estimated with the fit, by MacKay's updates. The score is Laplace's approximation with the
Gauss-Newton Hessian.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr.models.curvature import Jacobian, flatten, unflatten
from jaxpmr.models.linalg import inverse_root
from jaxpmr.models.problem import Params, Problem
from jaxpmr.selection.noise import Noise
from jaxpmr.solvers.driver import Solution, Solver, State, run

#: The prior on the signal's spread is log-normal about ``noise.strength.median``, this wide.
_SIGNAL_LOG_SD = 0.7
_FIXED_PRIOR_SD = 100.0  # times the null model's unit; it is common to all models, and all but flat
_SLACK = 1e-7  # nats by which rounding may spoil a step


class Refit(NamedTuple):
    """A fitted support."""

    solution: Solution  #: its objective is minus the log evidence
    loss: Array
    hyper: Array  #: the log of tau over its prior median, and phi
    variance: Array  #: tau
    flips: tuple[Array, ...]  #: predicted change of the score if one index is added or dropped


class _Memory(NamedTuple):
    log_ratio: Array  # of tau to its prior median
    dispersion: Array
    decrement: Array  # nats that the last step set out to gain


def _curvatures(problem: Problem, eta: Array) -> tuple[Array, Array]:
    slope, curvature = problem.likelihood.derivatives(eta)
    return slope, jnp.maximum(curvature, 0) if len(eta) == 1 else curvature


def _median_variance(problem: Problem, noise: Noise) -> Array:
    """The tau at which the signal has its median spread, so that larger supports get a smaller one."""
    ones = tuple(r.free.astype(problem.X.dtype) for r in problem.regularizers)
    spread = (problem.model.coef(ones) * problem.energy).sum() / problem.model.n_outputs
    signal = (noise.strength.median * problem.null.unit) ** 2
    return (signal / jnp.where(spread > 0, spread, 1)) ** (1 / len(ones))


def _fixed_precision(problem: Problem, params: Params) -> Array:
    scale = problem.curvatures(params).fixed / problem.null.information
    return scale / (_FIXED_PRIOR_SD * problem.null.unit) ** 2 + jnp.zeros_like(params.fixed)


@dataclass(frozen=True, eq=False)
class _EmpiricalBayes(Solver):
    """Gauss-Newton steps on the parameters, each with an update of tau and phi.

    Its objective is minus the log evidence.
    """

    noise: Noise
    hyper: Array
    patience: ClassVar[int] = 100

    def init(self, problem: Problem, params: Params) -> State:
        unknown = jnp.full((), jnp.inf, problem.X.dtype)
        return State(params, unknown, _Memory(self.hyper[0], self.hyper[1], unknown))

    def settled(self, problem: Any, old: State, new: State, tol: Array) -> Array:
        return abs(new.objective - old.objective) <= tol

    def residual(self, problem: Any, state: State) -> Array:
        return state.memory.decrement

    def step(self, problem: Problem, state: State) -> State:
        params = state.params._replace(factors=problem.model.balance(state.params.factors))
        log_ratio, phi, _ = state.memory
        tau = _median_variance(problem, self.noise) * jnp.exp(log_ratio)
        masks = tuple(r.free for r in problem.regularizers)
        free = flatten(Params(masks, jnp.ones_like(params.fixed, bool)))
        in_factor = jnp.arange(len(free)) < len(free) - params.fixed.size
        precision = jnp.concatenate(
            [
                jnp.full(len(free) - params.fixed.size, 1 / tau),
                _fixed_precision(problem, params).ravel(),
            ]
        )
        theta = flatten(params._replace(fixed=params.fixed - problem.null.fixed))

        eta = problem.eta(params)
        loss = problem.likelihood.loss(eta)
        slope, curvature = _curvatures(problem, eta)
        jacobian = Jacobian.at(problem, params)
        hessian = jnp.where(free & free[:, None], jacobian.gram(curvature), 0) / phi
        whitener = inverse_root(hessian + jnp.diag(precision))
        whitened = whitener @ jnp.where(
            free, jacobian.pull_back(slope) / phi + precision * theta, 0
        )
        determined = 1 - precision * jnp.square(whitener).sum(0)  # by the data, from 0 to 1

        misfit = 0.5 * jnp.vdot(precision * theta, theta)
        occam = -jnp.log(jnp.diag(whitener) * jnp.sqrt(precision)).sum()
        log_sd = 2 * _SIGNAL_LOG_SD / len(masks)
        hyperprior = 0.5 * (log_ratio / log_sd) ** 2
        decrement = 0.5 * jnp.vdot(whitened, whitened)
        cost = self.noise.cost(loss, phi) + misfit + occam + hyperprior

        step = -whitened @ whitener

        def worse(length: Array) -> Array:
            moved = theta + length * step
            trial = problem.loss(unflatten(flatten(params) + length * step, params))
            change = (trial - loss) / phi + 0.5 * jnp.vdot(precision * moved, moved) - misfit
            return ~(change <= -0.1 * length * decrement + _SLACK) & (length > 1e-6)

        length = lax.while_loop(worse, lambda length: length / 2, jnp.ones_like(loss))
        moved = unflatten(flatten(params) + jnp.where(length > 1e-6, length * step, 0), params)

        size = sum(jnp.square(factor).sum() for factor in moved.factors) / tau
        count = jnp.where(in_factor, determined, 0).sum()
        push = 0.5 * (size - count) - log_ratio / log_sd**2
        log_ratio += push / (0.25 * (size + count) + 1 / log_sd**2)
        phi = self.noise.estimate(problem.loss(moved), determined.sum())
        return State(moved, cost, _Memory(log_ratio, phi, decrement))


def _restricted(problem: Problem, slots: tuple[Array, ...], components: Array) -> Problem:
    """The problem on some indices of each mode. A slot past the mode's end is unused."""

    def take(cells: Array) -> Array:
        return cells[
            jnp.ix_(*(jnp.minimum(s, d - 1) for s, d in zip(slots, cells.shape, strict=False)))
        ]

    regularizers = tuple(
        replace(r, free=r.free.at[s].get(mode="fill", fill_value=False) & components)
        for r, s in zip(problem.regularizers, slots, strict=True)
    )
    return replace(
        problem, X=take(problem.X), energy=take(problem.energy), regularizers=regularizers
    )


def _flips(
    problem: Problem,
    params: Params,
    mode: int,
    slots: Array,
    components: Array,
    tau: Array,
    phi: Array,
) -> Array:
    """Predict, from one quadratic model, how adding or dropping each index changes the score.

    With the other factors held fixed, a mode is a linear model with a Gaussian prior. Dropping is
    then the Savage-Dickey ratio, and adding is a Gaussian integral over the new row.
    """
    outputs, factor = problem.model.n_outputs, params.factors[mode]
    size, width = factor.shape
    slope, curvature = _curvatures(problem, problem.eta(params))
    slope, curvature = slope / phi, curvature / phi
    free = problem.regularizers[mode].free & components
    # Each row is whitened by its prior, which makes that prior a standard normal.
    design = problem.model.design(problem.X, params.factors, mode) * (free * tau**0.5)[..., None]
    fixed = (
        problem.likelihood.covariates[:, None]
        * _fixed_precision(problem, params)[..., None] ** -0.5
    )
    everything = Jacobian.of_designs([design], outputs)
    inside = Jacobian.of_designs([design.at[slots].get(mode="fill", fill_value=0), fixed], outputs)
    whitener = inverse_root(inside.gram(curvature) + jnp.eye(len(inside.rows)))

    explained = (whitener @ inside.gram(curvature, everything)).reshape(-1, size, width)
    own = jax.vmap(lambda row: Jacobian.of_designs([row[None]], outputs).gram(curvature))(design)
    information = own + jnp.eye(width) - jnp.einsum("pjc,pje->jce", explained, explained)
    pull = everything.pull_back(slope).reshape(size, width)

    columns = whitener[:, : len(slots) * width].reshape(-1, len(slots), width)
    covariance = jnp.einsum("pjc,pje->jce", columns, columns)
    roots = inverse_root(jnp.concatenate([information, covariance]))
    vectors = jnp.concatenate([pull, factor[slots] / tau**0.5])
    squares = 0.5 * jnp.square((roots * vectors[:, None]).sum(-1)).sum(-1)
    volumes = jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(-1)
    added, dropped = (volumes + squares)[:size], (volumes - squares)[size:]
    return added.at[slots].set(dropped, mode="drop")


@jax.jit
@jax.default_matmul_precision("highest")
def refit(
    problem: Problem,
    noise: Noise,
    slots: tuple[Array, ...],
    components: Array,
    start: Params,
    hyper: Array,
    stopping: Array,
) -> Refit:
    """Fit and score one support.

    Args:
        problem: The whole problem; its penalties are ignored.
        noise: How the dispersion is treated.
        slots: For each mode, the support's indices, padded with the mode's size. The cost of the
            fit depends on these lengths and not on the size of X.
        components: Which columns of the factors are in use.
        start: Full-sized parameters to start from.
        hyper: First guesses of ``log(tau / its prior median)`` and of phi.
        stopping: The accuracy of the score in nats, and the iteration limit.
    """
    small = _restricted(problem, slots, components)
    gathered = tuple(factor[s] for factor, s in zip(start.factors, slots, strict=True))
    first = small.masked(Params(gathered, start.fixed))
    solver = _EmpiricalBayes(noise, hyper)
    solution = run(solver, small, first, stopping[0], stopping[1])
    log_ratio, phi, _ = solution.memory
    tau = _median_variance(small, noise) * jnp.exp(log_ratio)
    factors = tuple(
        jnp.zeros_like(whole).at[s].set(part, mode="drop")
        for whole, s, part in zip(start.factors, slots, solution.params.factors, strict=True)
    )
    params = Params(factors, solution.params.fixed)
    flips = tuple(_flips(problem, params, m, s, components, tau, phi) for m, s in enumerate(slots))
    loss = small.loss(solution.params)
    return Refit(
        solution._replace(params=params, memory=None), loss, jnp.stack([log_ratio, phi]), tau, flips
    )


def log_symmetry(refit: Refit, rank: int, outputs: int) -> float:
    """What Laplace's approximation misses because a matrix's factors are not unique.

    Rotating U and V together changes nothing, so the posterior's peak is a ring, whose volume
    takes the place of the prior's width in those directions. Trading scale between U and V meets
    twice the prior's curvature.
    """
    if len(refit.solution.params.factors) != 2 or rank == 0:
        return 0.0
    U = refit.solution.params.factors[0]
    U = U.reshape(len(U), outputs, -1).swapaxes(0, 1)
    strengths = np.linalg.eigvalsh(U.mT @ U)[:, -rank:] / refit.variance
    pairs = itertools.combinations(np.maximum(strengths.T, 1e-9), 2)
    radii = sum((0.5 * np.log((a + b) / np.pi) for a, b in pairs), np.zeros(outputs))
    spheres = sum(math.log(2 * math.pi ** (k / 2) / math.gamma(k / 2)) for k in range(1, rank + 1))
    return float(np.maximum(radii + spheres - rank * (rank + 1) / 4 * math.log(2), 0).sum())
