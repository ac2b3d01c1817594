"""A family together with the samples: the loss as a function of the linear predictor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr.families import Family
from jaxpmr.families.labels import n_labels
from jaxpmr.models.levenberg_marquardt import Expansion, expand, minimum

if TYPE_CHECKING:
    from jaxtyping import Float, Scalar


class Null(NamedTuple):
    """The null model, which has no X. It sets the scales that make tolerances free of the units of y."""

    fixed: Array  #: its intercept and covariate coefficients, (1 + covariates, outputs)
    gradient: Array  #: derivative of the loss in each linear predictor, (outputs, n)
    information: Array  #: summed curvature of the loss in one linear predictor
    unit: Array  #: a typical size of the linear predictor: the spread of a normal y
    magnitude: Array  #: size of the terms summed in the loss, which sets its rounding error


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Likelihood:
    """Everything in the loss but X. Linear predictors have shape (outputs, n).

    The family's parameters are constants here; only :meth:`calibrated` moves them.
    """

    family: Family
    y: Float[Array, "n *columns"]
    weights: Float[Array, "n"]
    offset: Float[Array, "outputs n"]
    covariates: Float[Array, "fixed n"]  #: the first row is ones, or zeros for no intercept
    layout: Any = None  #: what a coupled family has worked out from y
    units: Array | None = None  #: (outputs, 1): the family sees ``units * eta``

    def baseline(self, fixed: Float[Array, "fixed outputs"]) -> Float[Array, "outputs n"]:
        """The unpenalised part of the linear predictor."""
        return self.offset + (fixed[:, :, None] * self.covariates[:, None]).sum(0)

    def with_unconstrained(self, vector: Array) -> "Likelihood":
        """The likelihood at other values of the family's learnt parameters."""
        return replace(self, family=self.family.with_unconstrained(vector))

    def _per_sample(self, eta: Float[Array, "outputs n"]) -> Array:
        eta = eta if self.units is None else eta * self.units
        return eta[0] if self.family.n_outputs == 1 else eta.T

    def _on_all(self, function: Any, eta: Float[Array, "outputs n"]) -> Any:
        """Call one of a coupled family's functions."""
        layout, coupling = self.layout, self.family.coupling
        assert coupling is not None
        if layout is None or len(jax.tree.leaves(layout)[0]) != len(self.y):
            layout = coupling.arrange(self.y)
        return function(self._per_sample(eta), self.y, self.weights, layout, **self.family.params)

    def _harmless_y(self) -> Array:
        """y with a real sample's value in place of each of weight 0."""
        used = self.weights > 0
        return jnp.where(used, self.y.T, jnp.asarray(self.y)[jnp.argmax(used)][..., None]).T

    def terms(self, eta: Float[Array, "outputs n"]) -> Float[Array, "n"]:
        """Each sample's unweighted loss."""
        family = self.family
        if family.coupling is not None:
            nll = self._on_all(family.nll, eta)
        else:
            y = self._harmless_y() if family.constraints else self.y
            each = jax.vmap(lambda eta, y: family.nll(eta, y, **family.params))
            nll = each(self._per_sample(eta), y)
        message = "a family's nll must give one number for each sample"
        chex.assert_shape(
            nll, self.weights.shape, custom_message=message, exception_type=ValueError
        )
        return nll.astype(eta.dtype)

    def _weighted_terms(self, eta: Float[Array, "outputs n"]) -> Array:
        used = self.weights != 0
        return self.weights * jnp.where(used, self.terms(jnp.where(used, eta, 0)), 0)

    @jax.jit
    def loss(self, eta: Float[Array, "outputs n"]) -> Scalar:
        """The weighted sum of the negative log-likelihoods."""
        return jnp.sum(self._weighted_terms(eta))

    def gradient(self, eta: Float[Array, "outputs n"]) -> Float[Array, "outputs n"]:
        """The loss's gradient in the linear predictors, (outputs, n)."""
        return jax.grad(self.loss)(eta)

    @jax.jit
    def derivatives(
        self, eta: Float[Array, "outputs n"]
    ) -> tuple[Float[Array, "outputs n"], Float[Array, "outputs outputs n"]]:
        """The gradient, and each sample's Hessian as (outputs, outputs, n).

        Where samples are coupled, that is only the diagonal of the whole Hessian.
        """
        if self.family.coupling is not None:
            return self.gradient(eta), self._on_all(self.family.coupling.curvature, eta)[None, None]
        if len(eta) == 1:
            score, curvature = jax.jvp(self.gradient, (eta,), (jnp.ones_like(eta),))
            return score, curvature[None]
        score, along = jax.linearize(self.gradient, eta)
        basis = jnp.eye(len(eta), dtype=eta.dtype)[:, :, None] + jnp.zeros_like(eta)
        return score, jax.vmap(along)(basis)

    def is_valid(self) -> Array:
        """Whether the weights and y are allowed. Input validation cannot tell that of traced values."""
        family, valid = self.family, (self.weights >= 0).all()
        if family.valid is not None:
            valid &= jnp.all(family.valid(self.y))
        return valid & (self.y < n_labels(family)).all() if n_labels(family) else valid

    def pearson(self, score: Array, curvature: Array) -> Array:
        """Pearson's estimate of the dispersion, ``sum(score^2 / weight) / sum(curvature)``.

        It is 1 if the likelihood is right.
        """
        return (score**2 / jnp.where(self.weights > 0, self.weights, 1)).sum() / curvature.sum()

    def dispersion_range(self, at_null: Array) -> Array:
        """``[lowest, highest, estimate without X]`` of the dispersion, by the family's rule."""
        family, y = self.family, self.y
        fixed, over = (jnp.asarray(family.dispersion == rule) for rule in ("fixed", "over"))
        if family.dispersion == "auto":
            is_label = ((y == 0) | (y == 1)).all() | (abs(y) == 1).all()
            fixed = is_label | (family.n_outputs > 1) | bool(family.learn)
            over = ((y >= 0) & (y % 1 == 0)).all()
        # Less noise than this is taken for rounding, and not for signal to explain.
        floor = max(1e-6, 1e3 * float(jnp.finfo(at_null.dtype).eps)) * at_null
        lowest, highest = jnp.where(fixed | over, 1, floor), jnp.where(fixed, 1, jnp.inf)
        return jnp.stack([lowest, highest, jnp.clip(at_null, lowest, highest)])

    def saturated_loss(self, null: Null) -> Array:
        """The least loss that any linear predictors reach. A deviance is twice the excess over it."""
        unweighted = replace(self, weights=jnp.ones_like(self.weights))

        def improve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            eta, terms, radius = state  # a trust region for each sample
            score, curvature = unweighted.derivatives(eta)
            newton = abs(score) / jnp.maximum(curvature[0], jnp.finfo(eta.dtype).tiny)
            length = jnp.minimum(newton, radius)
            trial = eta - jnp.sign(score) * length
            trial_terms = self.terms(trial)
            better = trial_terms < terms
            radius = jnp.where(better, 2 * length, length / 4)
            return jnp.where(better, trial, eta), jnp.where(better, trial_terms, terms), radius

        eta = self.baseline(null.fixed)
        start = (eta, self.terms(eta), jnp.full_like(eta, null.unit))
        return jnp.sum(self.weights * lax.fori_loop(0, 60, improve, start)[1])

    def null(self) -> Null:
        """Fit the intercept and covariates alone."""
        guess = self._guess(self.offset)[0]
        fixed = minimum(Likelihood._in_fixed, self, guess.ravel()).reshape(guess.shape)
        eta = self.baseline(fixed)
        score, curvature = self.derivatives(eta)
        information = jnp.trace(curvature).sum() / len(eta)
        unit = jnp.sqrt(
            self.pearson(score, jnp.trace(curvature)) * self.weights.sum() / information
        )
        magnitude = jnp.sum(abs(self._weighted_terms(eta))) + jnp.sum(abs(score * eta))
        return Null(fixed, score, information, unit, magnitude)

    def _in_fixed(self, flat: Array) -> Expansion:
        """The loss to second order in the intercept and the covariates' coefficients, flattened."""
        if self.family.coupling is not None:
            own = self.without_unused_intercept()
            return expand(lambda flat: own.loss(own.baseline(flat[:, None])), flat)
        eta = self.baseline(flat.reshape(len(self.covariates), -1))
        score, curvature = self.derivatives(eta)
        hessian = jnp.einsum("an,kln,bn->akbl", self.covariates, curvature, self.covariates)
        gradient = (self.covariates @ score.T).ravel()
        return Expansion(self.loss(eta), gradient, hessian.reshape(flat.size, flat.size))

    def _in_fixed_and_learnt(self, point: Array) -> Expansion:
        """The loss to second order in those and, after them, in the family's learnt parameters."""
        count = len(self.covariates) * self.family.n_outputs

        def loss(point: Array) -> Array:
            eta = self.baseline(point[:count].reshape(len(self.covariates), -1))
            return self.with_unconstrained(point[count:]).loss(eta)

        return expand(loss, point)

    def _guess(self, eta: Float[Array, "outputs n"]) -> tuple[Array, dict[str, Array]]:
        """The family's own start: for ``fixed``, and for the parameters that it takes from y."""
        family, dtype = self.family, self.weights.dtype
        fixed = jnp.zeros((len(self.covariates), family.n_outputs), dtype)
        if family.start is None:
            return fixed, {}
        eta = self._per_sample(jnp.where(self.weights > 0, eta, 0))
        shift, params = family.start(eta, self._harmless_y(), self.weights, **family.params)
        shift = jnp.asarray(shift, dtype) / (1 if self.units is None else self.units[:, 0])
        wanted = params.keys() & dict(family.learn).keys()
        return fixed.at[0].set(shift), {k: jnp.asarray(params[k], dtype) for k in wanted}

    def without_unused_intercept(self) -> "Likelihood":
        """Hold the intercept at zero, if the family has no use for one."""
        if self.family.intercept:
            return self
        return replace(self, covariates=jnp.asarray(self.covariates).at[0].set(0))

    def unitless(self) -> np.ndarray:
        """Which entries of ``family.unconstrained()`` are free of the data's units."""
        family = self.family
        sizes = [np.size(family.params[name]) for name in family.constraints]
        return np.repeat([c.unitless for c in family.constraints.values()], sizes)

    def calibrated(self) -> "Likelihood":
        """Set the parameters that are learnt, or taken from the data, at the model without X."""
        family = self.family
        if family.coupling is not None:
            self = replace(self, layout=family.coupling.arrange(self.y))
        if not family.learn:
            return self
        fixed, guesses = self._guess(self.offset)
        self = replace(self, family=family.with_params(**guesses))
        if len(family.constraints) < len(family.learn) and len(self.covariates) > 1:
            # What the covariates explain is no part of the spread.
            fixed = self.null().fixed
            self = replace(self, family=family.with_params(**self._guess(self.baseline(fixed))[1]))
        if not family.constraints:
            return self
        unitless = np.concatenate([np.zeros(fixed.size, bool), self.unitless()])
        point = jnp.concatenate([fixed.ravel(), self.family.unconstrained().astype(fixed.dtype)])
        own, total = self.without_unused_intercept(), self.weights.sum()
        point = minimum(Likelihood._in_fixed_and_learnt, own, point, unitless, total)
        return self.with_unconstrained(point[fixed.size :])

    def in_noise_units(self) -> "Likelihood":
        """Measure each of several outputs by its own noise, so that one penalty suits them all."""
        if self.family.n_outputs == 1 or self.family.classes:
            return self
        _, curvature = self.derivatives(self.baseline(self.null().fixed))
        information = jnp.einsum("kkn->k", curvature)[:, None] / self.weights.sum()
        units = jnp.where(information > 0, information, 1) ** -0.5
        return replace(self, units=units, offset=self.offset / units)

    def fitted_family(self, eta: Float[Array, "outputs n"]) -> Family:
        """The family with all that it needs to predict, such as Cox's baseline hazard."""
        if self.family.coupling is None:
            return self.family
        return self.family.with_params(**self._on_all(self.family.coupling.finish, eta))
