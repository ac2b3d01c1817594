"""Second-order models of the loss in all parameters at once, in the order of :func:`flatten`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpmr.models.problem import Params, Problem


def flatten(params: Params) -> Array:
    """The factors and then ``fixed``, as one vector."""
    return jnp.concatenate([part.ravel() for part in (*params.factors, params.fixed)])


def unflatten(vector: Array, like: Params) -> Params:
    """The inverse of :func:`flatten`."""
    shapes = (*like.factors, like.fixed)
    pieces = jnp.split(vector, np.cumsum([part.size for part in shapes])[:-1])
    parts = [piece.reshape(part.shape) for piece, part in zip(pieces, shapes, strict=True)]
    return Params(tuple(parts[:-1]), parts[-1])


class Jacobian(NamedTuple):
    """Derivatives of the linear predictors. Each parameter moves just one output."""

    rows: Array  #: (parameters, n)
    output: np.ndarray  #: which output each parameter moves

    @classmethod
    def of_designs(cls, designs: list[Array], n_outputs: int) -> "Jacobian":
        """Stack designs of shape (size, components, n)."""
        output = [
            np.tile(np.repeat(np.arange(n_outputs), width // n_outputs), size)
            for size, width, _ in (design.shape for design in designs)
        ]
        rows = [design.reshape(-1, design.shape[-1]) for design in designs]
        return cls(jnp.concatenate(rows), np.concatenate(output))

    @classmethod
    def at(cls, problem: Problem, params: Params) -> "Jacobian":
        """The Jacobian in all of ``params``: one pass over X for each mode."""
        model, factors = problem.model, params.factors
        designs = [model.design(problem.X, factors, mode) for mode in range(len(factors))]
        fixed = jnp.repeat(problem.likelihood.covariates[:, None], model.n_outputs, axis=1)
        return cls.of_designs([*designs, fixed], model.n_outputs)

    def pull_back(self, score: Array) -> Array:
        """``J' slope``."""
        if len(score) == 1:
            return self.rows @ score[0]
        return (self.rows * score[self.output]).sum(-1)

    def gram(self, curvature: Array, other: "Jacobian | None" = None) -> Array:
        """``J' W K`` for per-sample Hessians ``W``; with ``K = J``, the Gauss-Newton matrix."""
        right = self if other is None else other
        if len(curvature) == 1:
            return self.rows @ (right.rows * curvature[0, 0]).T
        order = np.argsort(self.output, kind="stable")
        by_output = self.rows[order].reshape(len(curvature), -1, self.rows.shape[-1])
        blocks = lax.map(
            lambda pair: pair[0] @ (right.rows * pair[1][right.output]).T, (by_output, curvature)
        )
        return blocks.reshape(len(order), -1)[np.argsort(order)]


def gauss_newton_matrix(problem: Problem, params: Params, curvature: Array) -> Array:
    """``J' H J``, where H is the loss's Hessian in the linear predictors.

    ``curvature`` is all of H, unless the family couples its samples.
    """
    jacobian, likelihood = Jacobian.at(problem, params), problem.likelihood
    if likelihood.family.coupling is None:
        return jacobian.gram(curvature)
    _, along = jax.linearize(likelihood.gradient, problem.eta(params))
    return jacobian.rows @ jax.vmap(along)(jacobian.rows[:, None])[:, 0].T


def coupling_matrix(problem: Problem, params: Params, coef_gradient: Array) -> Array:
    """The Hessian less the Gauss-Newton matrix, given the loss's gradient in the coefficient."""
    matrix = problem.model.coupling(coef_gradient, params.factors)
    if problem.has_smooth_terms:
        flat, unravel = ravel_pytree(params.factors)
        beside = jax.hessian(lambda flat: problem.smooth_terms(unravel(flat)))
        is_needed = problem.joint is not None or problem.needs_balance()
        matrix = lax.cond(is_needed, lambda: matrix + beside(flat), lambda: matrix)
    return jnp.pad(matrix, (0, params.fixed.size))
