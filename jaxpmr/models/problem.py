"""The penalised objective, ``sum_i w_i nll(b + <B(U, V), X_i>, y_i) + P(U) + P(V)``.

A model gives B, a likelihood the sum, and a regularizer each penalty. Methods that a program calls
many times are jitted, so that they are traced and lowered only once.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpmr._internal.basics import STATIC
from jaxpmr.models.base import Factors, Model
from jaxpmr.models.likelihood import Likelihood, Null
from jaxpmr.models.regularizer import JointRegularizer, Regularizer

if TYPE_CHECKING:
    from jaxtyping import Float, Scalar

_UNSEEN_RIDGE = 1e-3  # of the loss's curvature
_LEAST_SIZE = 1e-4  # of the squared coefficient, over one that would explain all of y


class Params(NamedTuple):
    """What a solver moves: the parameters of the standardised problem, as a pytree."""

    #: For each mode, (size, outputs * rank); under a penalty on the coefficient, one of (cells, outputs).
    factors: Factors
    #: The intercept, and then the covariates' coefficients: (1 + covariates, outputs).
    fixed: Float[Array, "fixed outputs"]

    @property
    def intercept(self) -> Array:
        """The first row of ``fixed``, (outputs,)."""
        return self.fixed[..., 0, :]

    @property
    def covariate_coef(self) -> Array:
        """Its other rows, (covariates, outputs)."""
        return self.fixed[..., 1:, :]

    def with_factor(self, mode: int, factor: Array) -> "Params":
        """A copy with one factor replaced."""
        return self._replace(factors=(*self.factors[:mode], factor, *self.factors[mode + 1 :]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ``loss(baseline + <coef(factors), X>) + sum of the factors' penalties``."""

    X: Float[Array, "*modes n"]
    mean_square: Float[Array, "*modes"]  #: weighted mean square of each cell of X
    likelihood: Likelihood
    null: Null
    regularizers: tuple[Regularizer, ...]
    model: Model = field(metadata=STATIC)
    balance_weight: Array | None = None  #: of :meth:`imbalance`, if the penalties may need that
    symmetric: bool = field(default=False, metadata=STATIC)  #: X is, in its first two modes
    joint: JointRegularizer | None = None  #: a penalty on all factors together

    @property
    def has_smooth_terms(self) -> bool:
        """Whether :meth:`smooth_terms` may be other than zero."""
        return self.balance_weight is not None or (
            self.joint is not None and self.joint.penalty.is_differentiable
        )

    @property
    def has_joint_prox(self) -> bool:
        """Whether the prox ties the factors together, so that it cannot be taken one at a time."""
        return self.joint is not None and not self.joint.penalty.is_differentiable

    @property
    def has_lipschitz_bound(self) -> bool:
        """Whether a step that is sure to descend is known without a search."""
        return self.likelihood.family.lipschitz is not None and self.joint is None

    def standardized_coef(self, params: Params) -> Float[Array, "outputs *modes"]:
        """The coefficient, (outputs, *modes)."""
        return self.model.coef(params.factors)

    def identifiable_coef(self, params: Params) -> Float[Array, "outputs *modes"]:
        """The coefficient, less the parts that neither the data nor the penalties settle.

        Those are its entries at constant cells, a shift of all classes, and a network's antisymmetric
        part.
        """
        coef = self.standardized_coef(params) * (self.mean_square > 0)
        if self.likelihood.family.classes:  # a shift of all classes changes nothing
            coef -= (self.all_penalties(params) == 0) * coef.mean(0)
        return (coef + coef.swapaxes(1, 2)) / 2 if self.symmetric else coef

    def coef_unit(self) -> Array:
        """The size of a coefficient that would explain all of y through one typical cell."""
        return self.null.unit / jnp.sqrt(
            jnp.where(self.mean_square.any(), self.mean_square.mean(), 1)
        )

    def inner(self, coef: Float[Array, "outputs *modes"]) -> Float[Array, "outputs n"]:
        """``<coef[k], X_i>`` for each k and each sample: from (outputs, *modes) to (outputs, n)."""
        return coef.reshape(len(coef), -1) @ self.X.reshape(-1, self.X.shape[-1])

    def adjoint(self, score: Float[Array, "outputs n"]) -> Float[Array, "outputs *modes"]:
        """``sum_i score_i X_i`` for each output: from (outputs, n) to (outputs, *modes)."""
        flat = self.X.reshape(-1, self.X.shape[-1])
        return (flat @ score.T).T.reshape(len(score), *self.X.shape[:-1])

    def eta(self, params: Params) -> Float[Array, "outputs n"]:
        """The linear predictor, (outputs, n)."""
        return self.likelihood.baseline(params.fixed) + self.inner(self.standardized_coef(params))

    def loss(self, params: Params) -> Scalar:
        """The objective's smooth part: the summed negative log-likelihood, and :meth:`smooth_terms`."""
        return self.likelihood.loss(self.eta(params)) + self.smooth_terms(params.factors)

    def smooth_terms(self, factors: Factors) -> Scalar:
        """Any balance term, and any smooth penalty on all factors together."""
        if self.joint is None or self.has_joint_prox:
            return self.imbalance(factors)
        return self.imbalance(factors) + self.joint.value(factors)

    def needs_balance(self) -> Array:
        """Whether one factor could grow at no cost, while another's penalty fell by shrinking."""
        pairs = [(r.growth, r.lam > 0) for r in self.regularizers if r.growth is not None]
        grows = jnp.array([g.may_grow & (g.bounded | ~acts) for g, acts in pairs], bool)
        gains = jnp.array([g.rewards_shrinking & acts for g, acts in pairs], bool)
        return (grows[:, None] & gains & ~jnp.eye(len(pairs), dtype=bool)).any()

    def imbalance(self, factors: Factors) -> Scalar:
        """The balance term, ``weight * |U'U - V'V|^2`` for a matrix, or 0 where it is not needed."""
        if self.balance_weight is None:
            return jnp.zeros((), self.X.dtype)
        counted = tuple(jnp.where(self.needs_balance(), factor, 0) for factor in factors)
        term = self.balance_weight * jnp.square(self.model.imbalance(counted)).sum()
        # In a network, one node's row and column could still grow together, unseen on the diagonal.
        if self.symmetric:
            at = Params(counted, self.null.fixed)
            unseen = jnp.square(self.standardized_coef(at) - self.identifiable_coef(at)).sum()
            term += _UNSEEN_RIDGE * self.null.information * unseen
        return term

    def penalty(self, params: Params) -> Scalar:
        """The sum of the penalties that :meth:`prox` deals with."""
        if self.joint is not None and self.has_joint_prox:
            return self.joint.value(params.factors)
        pairs = zip(self.regularizers, params.factors, strict=True)
        return sum((r.value(factor) for r, factor in pairs), jnp.zeros((), self.X.dtype))

    def all_penalties(self, params: Params) -> Array:
        """:meth:`penalty`, plus any smooth penalty on all factors, which :meth:`loss` otherwise holds."""
        if self.joint is None or self.has_joint_prox:
            return self.penalty(params)
        return self.penalty(params) + self.joint.value(params.factors)

    def objective(self, params: Params) -> Scalar:
        """Loss plus penalty."""
        return self.loss(params) + self.penalty(params)

    def rounding(self, objective: Array) -> Array:
        """The rounding error of an objective of this size. A smaller change means nothing."""
        return 4 * jnp.finfo(self.X.dtype).eps * (self.null.magnitude + abs(objective))

    @jax.jit
    def curvatures(self, params: Params) -> Params:
        """A typical curvature of the loss along each row of each factor, and of ``fixed``.

        It needs no pass over X, and follows the units of X and y and the balance of the factors.
        """
        information, unit = self.null.information, self.null.unit
        rows, typical = [], unit ** (2 / len(params.factors))  # the square of a balanced entry
        for mode, mean_square in enumerate(self.model.mode_means(self.mean_square)):
            # The floor is for a coefficient near zero, and not for a large factor's small partner.
            own = jnp.maximum(jnp.square(params.factors[mode]).max(), typical)
            leverage = self.model.leverage(params.factors, mode) + _LEAST_SIZE * unit**2 / own
            rows.append(
                information * leverage * jnp.where(mean_square > 0, mean_square, 1)[:, None]
            )
        likelihood = self.likelihood
        spread = jnp.square(likelihood.covariates) @ likelihood.weights / likelihood.weights.sum()
        return Params(tuple(rows), information * jnp.where(spread > 0, spread, 1)[:, None])

    def short_steps(self, params: Params) -> Params:
        """For each factor, a step that is safely short, yet long enough for the dtype to resolve."""
        limit, curvatures = 1e-6 / float(jnp.finfo(self.X.dtype).eps), self.curvatures(params)
        pairs = zip(curvatures.factors, params.factors, strict=True)
        steps = tuple(1 / (rows.max() * min(4 * factor.size, limit)) for rows, factor in pairs)
        return self.allowed_steps(Params(steps, 1 / curvatures.fixed))

    def allowed_steps(self, steps: Params) -> Params:
        """``steps``; or the shortest for every factor, if one prox takes them all."""
        if not self.has_joint_prox:
            return steps
        return steps._replace(factors=(jnp.stack(steps.factors).min(),) * len(steps.factors))

    def prox(self, params: Params, steps: Params) -> Params:
        """Each factor's proximal map, with that factor's step."""
        if self.joint is not None and self.has_joint_prox:
            moved = self.joint.prox(self.masked(params).factors, steps.factors[0])
            return self.masked(params._replace(factors=moved))
        blocks = zip(self.regularizers, params.factors, steps.factors, strict=True)
        return params._replace(factors=tuple(r.prox(x, step) for r, x, step in blocks))

    def proximal_gradient(self, params: Params, gradient: Params | None = None) -> Params:
        """``(x - prox(x - step * gradient)) / step``, which is zero just at stationary points."""
        if gradient is None:
            gradient = jax.grad(self.loss)(params)
        steps = self.short_steps(params)
        moved = self.prox(jax.tree.map(lambda x, t, g: x - t * g, params, steps, gradient), steps)
        blocks = zip(self.regularizers, params.factors, moved.factors, steps.factors, strict=True)
        return Params(tuple(r.difference(x, z) / step for r, x, z, step in blocks), gradient.fixed)

    def residual(self, params: Params, gradient: Params | None = None) -> Scalar:
        """How far ``params`` is from stationary, as a number without units.

        It is the proximal gradient, measured by how far it would move the linear predictor, as a
        share of the predictor's typical size.
        """
        slopes = self.proximal_gradient(params, gradient)
        squares = jax.tree.map(
            lambda slope, scale: jnp.sum(jnp.square(slope / self.null.unit) / scale),
            slopes,
            self.curvatures(params),
        )
        return jnp.sqrt(sum(jax.tree.leaves(squares)) / self.null.information)

    def has_kinks_off_zero(self) -> Array:
        """Whether some penalty has kinks at other places than zero rows and zero entries."""
        return jnp.array([r.kinks.elsewhere for r in self.regularizers]).any() | self.has_joint_prox

    def masked(self, params: Params) -> Params:
        """Zero the entries that are not free."""
        pairs = zip(self.regularizers, params.factors, strict=True)
        return params._replace(factors=tuple(jnp.where(r.free, x, 0) for r, x in pairs))

    def feasible(self, params: Params) -> Params:
        """Project onto the penalties' constraints, and zero the entries that are not free."""
        if self.has_joint_prox:
            return self.prox(params, jax.tree.map(lambda x: jnp.zeros((), x.dtype), params))
        pairs = zip(self.regularizers, params.factors, strict=True)
        return params._replace(factors=tuple(r.project(x) for r, x in pairs))
