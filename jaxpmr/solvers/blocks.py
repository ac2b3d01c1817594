"""One factor's subproblem, and the step-size rules that the block solvers share."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr._internal.trees import choose
from jaxpmr.models.problem import Params, Problem

if TYPE_CHECKING:
    from jaxtyping import Float, Scalar

_MAX_BACKTRACKS = 200


class Point(NamedTuple):
    """One factor, together with the unpenalised coefficients that move with it."""

    factor: Float[Array, "size components"]
    fixed: Float[Array, "fixed outputs"]


class Block(NamedTuple):
    """The objective in one factor. X is contracted once; every trial step uses the small result."""

    problem: Problem
    mode: int
    design: Float[Array, "size components n"]
    fixed_rate: Array | float  #: how much longer than the factor's the step in ``fixed`` is
    factors: tuple[Array, ...]  #: of which all but this mode's are held fixed

    @classmethod
    def of(cls, problem: Problem, params: Params, mode: int, scaled: bool = False) -> "Block":
        """Hold the other factors fixed. ``scaled`` sizes the intercept's step by its curvature."""
        if problem.has_joint_prox:
            raise ValueError(
                "A block solver moves one factor at a time, so it cannot take the prox of a penalty "
                "on='factors'. Use solver='auto', or an optax optimiser."
            )
        design = problem.model.design(problem.X, params.factors, mode)
        scale = problem.curvatures(params)
        rate = scale.factors[mode].mean() / scale.fixed if scaled else 1.0
        return cls(problem, mode, design, rate, params.factors)

    def point(self, params: Params) -> Point:
        """This block's part of ``params``."""
        return Point(params.factors[self.mode], params.fixed)

    def put(self, params: Params, point: Point) -> Params:
        """``params`` with this block's part replaced."""
        return params.with_factor(self.mode, point.factor)._replace(fixed=point.fixed)

    def eta(self, point: Point) -> Float[Array, "outputs n"]:
        """The linear predictor at ``point``, (outputs, n), from the design and without a pass over X."""
        (size, _, n), outputs = self.design.shape, point.fixed.shape[1]
        if outputs == 1:
            signal = point.factor.reshape(1, -1) @ self.design.reshape(-1, n)
        else:
            terms = point.factor[:, :, None] * self.design
            signal = terms.reshape(size, outputs, -1, n).sum((0, 2))
        return self.problem.likelihood.baseline(point.fixed) + signal

    def loss(self, point: Point) -> Scalar:
        """The negative log-likelihood, and the problem's other smooth terms."""
        return self.problem.likelihood.loss(self.eta(point)) + self.smooth_terms(point.factor)

    def smooth_terms(self, factor: Array) -> Array:
        """:meth:`Problem.smooth_terms` with ``factor`` in place of this block's."""
        mode = self.mode
        return self.problem.smooth_terms((*self.factors[:mode], factor, *self.factors[mode + 1 :]))

    def penalty(self, point: Point) -> Array:
        """This factor's penalty."""
        return self.problem.regularizers[self.mode].value(point.factor)

    def descend(self, point: Point, gradient: Point, L: Scalar) -> Point:
        """A proximal gradient step of length ``1 / L``: Jeong and Fang's (14) to (17)."""
        factor = self.problem.regularizers[self.mode].prox(
            point.factor - gradient.factor / L, 1 / L
        )
        return Point(factor, point.fixed - self.fixed_rate * gradient.fixed / L)

    def distance(self, a: Point, b: Point) -> Array:
        """The squared distance, in the metric of the steps."""
        fixed = jnp.sum(jnp.square(a.fixed - b.fixed) / self.fixed_rate)
        return jnp.sum(jnp.square(a.factor - b.factor)) + fixed


def lipschitz_constant(block: Block, printed: bool = False) -> Scalar:
    """``sqrt(2) sum_i c_i (1 + |Z_i|)^2``, where ``c_i`` bounds the family's curvature.

    That is Shi, Xu and Baraniuk's (11), and it guarantees descent. With ``printed``, one of the
    two terms is ``|1 + Z_i|``, as in Jeong and Fang's (22) and (23), which is no valid bound.
    """
    likelihood = block.problem.likelihood
    family = likelihood.family
    bound = family.lipschitz
    assert bound is not None
    curvature = jax.vmap(lambda y: jnp.asarray(bound(y, **family.params), y.dtype))(likelihood.y)
    free = block.problem.regularizers[block.mode].free.any(0)[:, None]

    def norms(design: Array) -> Array:
        return jnp.sqrt(jnp.square(design * free).sum((0, 1)))

    size = jnp.linalg.norm(likelihood.covariates, axis=0) + norms(block.design)
    other = norms(1 + block.design) if printed else size
    constant = 2**0.5 * jnp.sum(likelihood.weights * curvature * size * other)
    if (weight := block.problem.balance_weight) is None:
        return constant
    squares = sum(jnp.square(factor).sum() for factor in block.factors)  # it is a quartic
    return constant + jnp.where(block.problem.needs_balance(), 24 * weight * squares, 0)


def backtrack(block: Block, point: Point, L: Scalar, growth: float) -> tuple[Point, Array, Array]:
    """Multiply ``L`` by ``growth`` until the quadratic bound holds. Returns (point, loss, L)."""
    likelihood = block.problem.likelihood
    eta, pull_back = jax.vjp(block.eta, point)
    loss, slope = jax.value_and_grad(likelihood.loss)(eta)
    (gradient,), beside = pull_back(slope), jax.value_and_grad(block.smooth_terms)
    extra, extra_gradient = beside(point.factor)
    gradient = gradient._replace(factor=gradient.factor + extra_gradient)
    noise = 100 * block.problem.rounding(loss)
    Search = tuple[Point, Array, Array, Array, Array]

    def attempt(search: Search) -> Search:
        L = jnp.where(search[3] > 0, search[2] * growth, search[2])
        trial = block.descend(point, gradient, L)
        trial_eta = block.eta(trial)
        trial_loss, trial_slope = jax.value_and_grad(likelihood.loss)(trial_eta)
        (trial_extra, trial_extra_gradient), move = (
            beside(trial.factor),
            trial.factor - point.factor,
        )
        excess = trial_loss - loss - jnp.vdot(slope, trial_eta - eta)
        excess += trial_extra - extra - jnp.vdot(extra_gradient, move)
        # Near the optimum that difference is all rounding; the change of slope still resolves it.
        precise = 0.5 * jnp.vdot(trial_slope - slope, trial_eta - eta)
        precise += 0.5 * jnp.vdot(trial_extra_gradient - extra_gradient, move)
        excess = jnp.where(abs(excess) < noise, precise, excess)
        holds = excess <= 0.5 * L * block.distance(trial, point)
        return trial, trial_loss + trial_extra, L, search[3] + 1, holds

    start = (point, loss, L, jnp.asarray(0), jnp.asarray(False))
    trial, trial_loss, found, _, holds = lax.while_loop(
        lambda search: ~search[4] & (search[3] < _MAX_BACKTRACKS), attempt, start
    )
    return choose(holds, (trial, trial_loss, found), (point, loss + extra, L))


def initial_lipschitz(problem: Problem, params: Params) -> Array:
    """A low estimate of each block's ``L``, for a search to start from."""
    return jnp.stack([rows.mean() for rows in problem.curvatures(params).factors])


def lowered_lipschitz(block: Block, params: Params, L: Scalar, rate: float) -> Array:
    """``rate * L``, to try a longer step than the last; with a floor, for where the loss is flat."""
    return jnp.maximum(L * rate, 1e-8 * initial_lipschitz(block.problem, params)[block.mode])


def momentum_step(
    block: Block, point: Point, previous: Point, weight: Array, L: Scalar, growth: float
) -> tuple[Point, Array, Array, Array]:
    """A step from an extrapolated point, taken again without momentum if the objective rose.

    Returns (point, loss, L, restarted).
    """
    ceiling = block.loss(point) + block.penalty(point)
    Try = tuple[Point, Array, Array, Array, Array]

    def attempt(state: Try) -> Try:
        used = jnp.where(state[3] == 0, weight, 0)
        ahead = jax.tree.map(lambda now, before: now + used * (now - before), point, previous)
        trial, loss, found = backtrack(block, ahead, L, growth)
        descended = loss + block.penalty(trial) <= ceiling + block.problem.rounding(ceiling)
        return trial, loss, found, state[3] + 1, descended | (used == 0)

    start = (point, ceiling, L, jnp.asarray(0), jnp.asarray(False))
    trial, loss, found, tries, _ = lax.while_loop(lambda state: ~state[4], attempt, start)
    # The objective cannot show an overshoot once its changes are rounding error; the direction can.
    last, this = point.factor - previous.factor, trial.factor - point.factor
    overshot = jnp.vdot(weight * last - this, this) > 0
    return trial, loss, found, (tries > 1) | overshot


def nesterov_weight(k: Array, like: Array) -> Array:
    """``(k - 2) / (k + 1)`` at the k-th step since the last restart, and never negative."""
    return (jnp.maximum(k - 2, 0) / (k + 1)).astype(like.dtype)
