"""The penalised objective: a model, a likelihood and a penalty for each factor.

Methods that a program calls many times are jitted, so that they are traced and lowered only once.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxpmr.models.base import Factors, Model
from jaxpmr.models.likelihood import Likelihood, Null
from jaxpmr.penalties.base import Penalty
from jaxpmr.support.basics import STATIC
from jaxpmr.support.trees import choose

_WRONG_SHAPE: dict[str, Any] = {
    "custom_message": "a penalty's value must be one number, and its prox a whole factor",
    "exception_type": ValueError,
}


class Params(NamedTuple):
    """What a solver moves."""

    factors: Factors
    fixed: Array  #: the intercept and the covariates' coefficients, (1 + covariates, outputs)

    def with_factor(self, mode: int, factor: Array) -> "Params":
        """A copy with one factor replaced."""
        return self._replace(factors=(*self.factors[:mode], factor, *self.factors[mode + 1 :]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regularizer:
    """A penalty bound to its strength, and to the entries of its factor that may be nonzero."""

    penalty: Penalty
    lam: Array
    free: Array
    n_outputs: int = field(default=1, metadata=STATIC)

    @jax.jit
    def value(self, factor: Array) -> Array:
        """The penalty at ``factor``."""
        return self._apply(self.penalty.value, factor, out_axis=0).sum().astype(factor.dtype)

    @jax.jit
    def prox(self, factor: Array, step: Array) -> Array:
        """The proximal map, with the entries that are not free held at zero."""
        moved = self._apply(self.penalty.prox, jnp.where(self.free, factor, 0), step, out_axis=1)
        return jnp.where(self.free, moved.reshape(factor.shape), 0).astype(factor.dtype)

    def _apply(self, function: Any, factor: Array, *step: Array, out_axis: int) -> Array:
        def call(part: Array) -> Array:
            result = jnp.asarray(function(part, self.lam, *step, **self.penalty.params))
            chex.assert_shape(result, part.shape if step else (), **_WRONG_SHAPE)
            return result

        if not self.penalty.per_class:
            return call(factor)
        return jax.vmap(call, 1, out_axis)(factor.reshape(len(factor), self.n_outputs, -1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """Minimise ``loss(baseline + <coef(factors), X>) + sum of the factors' penalties``."""

    X: Array  #: (*modes, n)
    energy: Array  #: weighted mean square of each cell of X
    likelihood: Likelihood
    null: Null
    regularizers: tuple[Regularizer, ...]
    model: Model = field(metadata=STATIC)

    def coef(self, params: Params) -> Array:
        """The coefficient, (outputs, *modes)."""
        return self.model.coef(params.factors)

    def inner(self, coef: Array) -> Array:
        """``<coef, X_i>`` for each sample and each leading index of ``coef``."""
        return coef.reshape(len(coef), -1) @ self.X.reshape(-1, self.X.shape[-1])

    def adjoint(self, slope: Array) -> Array:
        """``sum_i slope_i X_i`` for each output."""
        flat = self.X.reshape(-1, self.X.shape[-1])
        return (flat @ slope.T).T.reshape(len(slope), *self.X.shape[:-1])

    def eta(self, params: Params) -> Array:
        """The linear predictor, (outputs, n)."""
        return self.likelihood.baseline(params.fixed) + self.inner(self.coef(params))

    def loss(self, params: Params) -> Array:
        """The negative log-likelihood, summed over samples."""
        return self.likelihood.loss(self.eta(params))

    def penalty(self, params: Params) -> Array:
        """The sum of the factors' penalties."""
        pairs = zip(self.regularizers, params.factors, strict=True)
        return sum((r.value(factor) for r, factor in pairs), jnp.zeros((), self.X.dtype))

    def objective(self, params: Params) -> Array:
        """Loss plus penalty."""
        return self.loss(params) + self.penalty(params)

    def rounding(self, objective: Array) -> Array:
        """Changes of the objective below this are rounding error."""
        return 4 * jnp.finfo(self.X.dtype).eps * (self.null.magnitude + abs(objective))

    @jax.jit
    def curvatures(self, params: Params) -> Params:
        """A typical curvature of the loss along each row of each factor, and of ``fixed``.

        It needs no pass over X, and follows the units of X and y and the balance of the factors.
        """
        information, unit = self.null.information, self.null.unit
        rows = []
        for mode, energy in enumerate(self.model.mode_means(self.energy)):
            leverage = self.model.leverage(params.factors, mode, unit)
            rows.append(information * leverage * jnp.where(energy > 0, energy, 1)[:, None])
        likelihood = self.likelihood
        spread = jnp.square(likelihood.covariates) @ likelihood.weights / likelihood.weights.sum()
        return Params(tuple(rows), information * jnp.where(spread > 0, spread, 1)[:, None])

    def short_steps(self, params: Params) -> tuple[Array, ...]:
        """For each factor, a step that is safely short, yet long enough for the dtype to resolve."""
        limit = 1e-6 / float(jnp.finfo(self.X.dtype).eps)
        pairs = zip(self.curvatures(params).factors, params.factors, strict=True)
        return tuple(1 / (rows.max() * min(4 * factor.size, limit)) for rows, factor in pairs)

    def proximal_gradient(
        self, params: Params, steps: tuple[Array, ...], gradient: Params | None = None
    ) -> Params:
        """``(x - prox(x - step * gradient)) / step``, which is zero just at stationary points."""
        if gradient is None:
            gradient = jax.grad(self.loss)(params)
        blocks = zip(self.regularizers, params.factors, gradient.factors, steps, strict=True)
        factors = tuple((x - r.prox(x - step * g, step)) / step for r, x, g, step in blocks)
        return Params(factors, gradient.fixed)

    def residual(self, params: Params, gradient: Params | None = None) -> Array:
        """How far ``params`` is from stationary, as a number without units.

        It is the proximal gradient, measured by how far it would move the linear predictor, as a
        share of the predictor's typical size.
        """
        slopes = self.proximal_gradient(params, self.short_steps(params), gradient)
        squares = jax.tree.map(
            lambda slope, scale: jnp.sum(jnp.square(slope / self.null.unit) / scale),
            slopes,
            self.curvatures(params),
        )
        return jnp.sqrt(sum(jax.tree.leaves(squares)) / self.null.information)

    def masked(self, params: Params) -> Params:
        """Zero the entries that are not free."""
        pairs = zip(self.regularizers, params.factors, strict=True)
        return params._replace(factors=tuple(jnp.where(r.free, x, 0) for r, x in pairs))

    def rebalance(self, params: Params) -> Params:
        """Trade scale between the factors to lower the penalty. The coefficient does not change.

        Near its current scale, a penalty behaves like ``c ** degree``. The best scales then make
        ``degree * value`` equal across the modes.
        """
        if len(params.factors) == 1:
            return params
        pairs = zip(self.regularizers, params.factors, strict=True)
        values, slopes = jnp.stack([jnp.stack(jax.jvp(r.value, (f,), (f,))) for r, f in pairs]).T
        softness = jnp.where(slopes > 0, values / slopes, 1)
        # Relative, since the rounding of large logs would leave the scales' product short of 1.
        levels = jnp.log(jnp.maximum(slopes / slopes.max(), 1e-3))
        shifts = softness * ((softness * levels).sum() / softness.sum() - levels)
        scales = jnp.exp(shifts / jnp.maximum(1, abs(shifts).max() / math.log(4)))
        trial = params._replace(factors=tuple(f * scales[m] for m, f in enumerate(params.factors)))
        return choose(self.penalty(trial) < values.sum(), trial, params)
