"""A family together with the samples: the loss as a function of the linear predictor."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.families import Family
from jaxpmr.models.linalg import solve_positive


class Null(NamedTuple):
    """The model without X. It sets the scales that make tolerances free of the units of y."""

    fixed: Array  #: its intercept and covariate coefficients, (1 + covariates, outputs)
    slope: Array  #: derivative of the loss in each linear predictor, (outputs, n)
    information: Array  #: summed curvature of the loss in one linear predictor
    unit: Array  #: a typical size of the linear predictor: the spread of a normal y
    magnitude: Array  #: size of the terms summed in the loss, which sets its rounding error


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Likelihood:
    """Everything in the loss but X. Linear predictors have shape (outputs, n)."""

    family: Family
    y: Array
    weights: Array
    offset: Array
    covariates: Array  #: (1 + covariates, n); the first row is ones

    def baseline(self, fixed: Array) -> Array:
        """The unpenalised part of the linear predictor."""
        return self.offset + (fixed[:, :, None] * self.covariates[:, None]).sum(0)

    def terms(self, eta: Array) -> Array:
        """Each sample's unweighted loss."""
        family = self.family
        per_sample = eta[0] if family.n_outputs == 1 else eta.T
        nll = jax.vmap(lambda eta, y: family.nll(eta, y, **family.params))(per_sample, self.y)
        message = "a family's nll must give one number for each sample"
        chex.assert_shape(
            nll, self.weights.shape, custom_message=message, exception_type=ValueError
        )
        return nll.astype(eta.dtype)

    @jax.jit
    def loss(self, eta: Array) -> Array:
        """The weighted sum of the negative log-likelihoods."""
        return jnp.sum(self.weights * self.terms(eta))

    def slope(self, eta: Array) -> Array:
        """The gradient of the loss."""
        return jax.grad(self.loss)(eta)

    @jax.jit
    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """The gradient, and each sample's Hessian as (outputs, outputs, n)."""
        if len(eta) == 1:
            slope, curvature = jax.jvp(self.slope, (eta,), (jnp.ones_like(eta),))
            return slope, curvature[None]
        slope, along = jax.linearize(self.slope, eta)
        basis = jnp.eye(len(eta), dtype=eta.dtype)[:, :, None] + jnp.zeros_like(eta)
        return slope, jax.vmap(along)(basis)

    def dispersion(self, eta: Array) -> Array:
        """Squared slopes over curvatures: the noise level, which is 1 if the likelihood is right."""
        slope, curvature = self.derivatives(eta)
        squares = jnp.square(slope) / jnp.where(self.weights > 0, self.weights, 1)
        return squares.sum() / jnp.trace(curvature).sum()

    def saturated_loss(self, null: Null) -> Array:
        """The least loss that any linear predictors reach. A deviance is twice the excess over it."""
        unweighted = replace(self, weights=jnp.ones_like(self.weights))

        def improve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            eta, terms, radius = state  # a trust region for each sample
            slope, curvature = unweighted.derivatives(eta)
            newton = abs(slope) / jnp.maximum(curvature[0], jnp.finfo(eta.dtype).tiny)
            length = jnp.minimum(newton, radius)
            trial = eta - jnp.sign(slope) * length
            trial_terms = self.terms(trial)
            better = trial_terms < terms
            radius = jnp.where(better, 2 * length, length / 4)
            return jnp.where(better, trial, eta), jnp.where(better, trial_terms, terms), radius

        eta = self.baseline(null.fixed)
        start = (eta, self.terms(eta), jnp.full_like(eta, null.unit))
        return jnp.sum(self.weights * lax.fori_loop(0, 60, improve, start)[1])

    def null(self) -> Null:
        """Fit the intercept and covariates alone."""
        fixed = lax.stop_gradient(self)._fit_fixed()
        # At the optimum a further Newton step changes no value, but carries the exact derivative.
        fixed = self._newton_step(fixed, jnp.finfo(fixed.dtype).eps ** 0.5)
        eta = self.baseline(fixed)
        slope, curvature = self.derivatives(eta)
        information = jnp.trace(curvature).sum() / len(eta)
        unit = jnp.sqrt(self.dispersion(eta) * self.weights.sum() / information)
        magnitude = jnp.sum(self.weights * abs(self.terms(eta))) + jnp.sum(abs(slope * eta))
        return Null(fixed, slope, information, unit, magnitude)

    def _newton_step(self, fixed: Array, damping: Any) -> Array:
        slope, curvature = self.derivatives(self.baseline(fixed))
        gradient = self.covariates @ slope.T
        hessian = jnp.einsum("an,kln,bn->akbl", self.covariates, curvature, self.covariates)
        hessian = hessian.reshape(fixed.size, fixed.size)
        diagonal = abs(jnp.diag(hessian))
        flat = abs(gradient).max() + jnp.finfo(fixed.dtype).tiny  # a scale where no curvature is
        hessian += jnp.diag(damping * jnp.where(diagonal > 0, diagonal, flat))
        return fixed - solve_positive(hessian, gradient.ravel()).reshape(fixed.shape)

    def _fit_fixed(self) -> Array:
        dtype = self.weights.dtype
        eps = jnp.finfo(dtype).eps
        State = tuple[Array, Array, Array, Array, Array]

        def improve(state: State) -> State:
            fixed, loss, damping, count, _ = state
            trial = self._newton_step(fixed, damping)
            trial_loss = self.loss(self.baseline(trial))
            slack = 8 * eps * abs(loss)
            accept = trial_loss <= loss + slack
            done = accept & (trial_loss >= loss - slack) & (damping < 1e-3)
            damping = jnp.where(accept, jnp.maximum(damping / 10, eps**0.5), damping * 10)
            fixed, loss = jnp.where(accept, trial, fixed), jnp.where(accept, trial_loss, loss)
            return fixed, loss, damping, count + 1, done

        zeros = jnp.zeros((len(self.covariates), self.family.n_outputs), dtype)
        loss = self.loss(self.baseline(zeros))
        start = (zeros, loss, jnp.asarray(1e-2, dtype), jnp.asarray(0), jnp.asarray(False))
        return lax.while_loop(lambda state: ~state[4] & (state[3] < 200), improve, start)[0]
