"""Minimise Newton's subproblem for a penalty with kinks anywhere, from its prox alone.

ADMM finds the kinks that the minimum lies on, many at a time, but is slow to settle where X is
ill-conditioned. Semismooth Newton steps along those kinks then finish the work. Both move the
prox's argument, as :mod:`jaxpmr.solvers.linearization` describes, so every point that they try has
exact zeros and ties, and meets the constraints.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr._internal.linalg import solve_positive
from jaxpmr._internal.trees import choose
from jaxpmr.models.unfactored import Unfactored
from jaxpmr.solvers.linearization import (
    Linear,
    broadcast_flat,
    central_difference,
    flat_prox,
    linearized_prox,
    newton_system,
)
from jaxpmr.solvers.subproblem import Proposal, Subproblem

_ADMM_STEPS = 20
_NEWTON_STEPS = 4
_SHORTEST = 2.0**-8  # share of a Newton step
_LEAST_STIFFNESS = 0.05  # a prox that is found by iteration is inexact at much longer steps
_FAR = 2e-3  # the damping and the residual above which the model is Gauss-Newton's


class _Iterate(NamedTuple):
    argument: Array
    point: Array  # its prox
    value: Array  # of the subproblem
    normal_map: Array  # zero where the subproblem is stationary


class _Split(NamedTuple):
    """The subproblem, with its prox at a fixed step for each parameter."""

    model: Subproblem
    hessian: Array  # with the damping
    prox: Linear
    steps: Array

    def at(self, argument: Array) -> _Iterate:
        point = self.prox(argument)
        normal_map = self.model.slope(point) + (argument - point) / self.steps
        return _Iterate(argument, point, self.model.value(point), normal_map)

    def is_better(self, new: _Iterate, old: _Iterate) -> Array:
        """By value, or where rounding hides that, unless it is clearly less stationary."""
        slack, eps = self.model.problem.rounding(old.value), jnp.finfo(old.value.dtype).eps
        after, before = (self.steps @ jnp.square(each.normal_map) for each in (new, old))
        noise = jnp.sum(jnp.square(32 * eps * old.argument) / self.steps)
        is_level = (new.value <= old.value + slack) & (after <= 4 * before + noise)
        return (new.value < old.value - slack) | is_level


def splitting_proposal(model: Subproblem, shortening: Array) -> Proposal:
    """ADMM from the start, and then Newton steps. ``shortening`` divides the prox's step."""
    # Far from a minimum the coupling is mostly negative curvature, which only heavy damping offsets.
    is_far = jnp.minimum(model.damping, model.residual) > _FAR
    dropped = jnp.where(is_far, model.coupling, 0)
    model = model._replace(hessian=model.hessian - dropped, coupling=model.coupling - dropped)
    # ADMM is quickest near the geometric mean of the curvatures, and must outweigh negative ones.
    unit_steps = model.steps(1)
    root = jnp.sqrt(broadcast_flat(unit_steps, model.params))
    concavity = _spectral_norm(root[:, None] * model.coupling * root)
    stiffness = 0.3 * jnp.sqrt(model.damping + concavity) + 1.2 * concavity + model.damping
    if isinstance(model.problem.model, Unfactored):  # nothing else bounds the step there
        stiffness = jnp.maximum(stiffness, _LEAST_STIFFNESS)
    steps = model.steps(1 / (shortening * stiffness))._replace(fixed=unit_steps.fixed)
    split = _Split(
        model,
        model.hessian + jnp.diag(model.damping * model.metric),
        flat_prox(model.problem, model.params, steps),
        broadcast_flat(steps, model.params),
    )
    return _polished(split, _admm(split))


def _spectral_norm(matrix: Array) -> Array:
    """A lower bound on the largest absolute eigenvalue of a symmetric matrix, by power iteration."""

    def multiply(_: int, vector: Array) -> Array:
        return matrix @ vector / (jnp.linalg.norm(vector) + jnp.finfo(vector.dtype).tiny)

    longest = matrix[jnp.argmax(jnp.square(matrix).sum(1))]
    return jnp.linalg.norm(lax.fori_loop(0, 5, multiply, longest))


def _admm(split: _Split) -> _Iterate:
    """The latest of the best iterates of ADMM, in the form of Douglas and Rachford."""
    model, identity = split.model, jnp.eye(len(split.steps), dtype=split.steps.dtype)
    inverse = solve_positive(split.hessian + identity / split.steps, identity)

    def advance(argument: Array, _: None) -> tuple[Array, _Iterate]:
        iterate = split.at(argument)
        return argument - inverse @ iterate.normal_map, iterate

    first = model.start - split.steps * model.gradient
    iterates = lax.scan(advance, first, length=_ADMM_STEPS)[1]
    least = iterates.value.min()
    is_best = iterates.value <= least + model.problem.rounding(least)
    return jax.tree.map(lambda stack: stack[-1 - jnp.argmax(is_best[::-1])], iterates)


def _prox_jacobian(prox: Linear, argument: Array) -> tuple[Array, Array]:
    """The prox's Jacobian, and its error. The true one is symmetric, so asymmetry shows the error.

    Autodiff fails through a bisection or at tied singular values. Finite differences then take over.
    """
    identity = jnp.eye(len(argument), dtype=argument.dtype)
    matrix = jax.vmap(linearized_prox(prox, argument)[1])(identity)
    matrix = lax.cond(
        abs(matrix - matrix.T).max() <= jnp.finfo(argument.dtype).eps ** (1 / 3),
        lambda: matrix,
        lambda: lax.map(functools.partial(central_difference, prox, argument), identity),
    )
    return (matrix + matrix.T) / 2, abs(matrix - matrix.T).max(1)


def _polished(split: _Split, first: _Iterate) -> Proposal:
    """Semismooth Newton steps, each halved until it helps, until a whole one is taken."""
    model, identity = split.model, jnp.eye(len(split.steps), dtype=split.steps.dtype)
    State = tuple[_Iterate, Proposal, Array, Array]

    def advance(state: State) -> State:
        here, _, count, _ = state
        P, error = _prox_jacobian(split.prox, here.argument)
        doubt = error / split.steps  # the curvature that the error could add or hide
        hessian = split.hessian + jnp.diag(doubt)
        system = newton_system(P.dot, hessian.dot, split.steps[:, None])(identity)
        right = P @ jnp.stack([-here.normal_map, model.probe], 1)
        change, response = solve_positive(system, right).T
        found = jnp.isfinite(change).all()

        def halve(search: tuple[Array, _Iterate, Array]) -> tuple[Array, _Iterate, Array]:
            share = search[0] / 2
            there = split.at(here.argument + share * change)
            return share, there, split.is_better(there, here)

        share, there, helps = lax.while_loop(
            lambda search: found & ~search[2] & (search[0] > _SHORTEST),
            halve,
            (jnp.full_like(here.value, 2), here, jnp.asarray(False)),
        )
        there = choose(helps, there, here)
        point = jnp.where(found, there.point, jnp.nan)
        damping = model.damping + doubt / model.metric
        proposal = Proposal(point, here.point + P @ change, P @ response, damping)
        return there, proposal, count + 1, ~helps | (share == 1)

    start = (first, Proposal(*[first.point] * 4), jnp.asarray(0), jnp.asarray(False))
    return lax.while_loop(lambda s: ~s[3] & (s[2] < _NEWTON_STEPS), advance, start)[1]
