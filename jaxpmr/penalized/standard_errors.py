"""Standard errors of a fit, given its support and its rank.

The coefficients of that rank on that support form a manifold. With Z for the design along its tangent
space, H for the Hessian of the loss in all free parameters, and s_i for sample i's score, the
covariance is ``dispersion * inv(H)``, or by the sandwich ``inv(H) sum_i(s_i s_i') inv(H)``.
"""

import functools
import math
import string
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpmr._internal.basics import check_choice
from jaxpmr._internal.compiling import compiled
from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr._internal.tracing import is_traced
from jaxpmr._internal.trees import cast_floats
from jaxpmr.families.vectors import takes_gaps
from jaxpmr.models.likelihood import Likelihood
from jaxpmr.preprocessing.axis_labels import by_sample, unlabelled
from jaxpmr.preprocessing.labelled_responses import as_response
from jaxpmr.preprocessing.memory import check_memory
from jaxpmr.preprocessing.response import shape_response
from jaxpmr.preprocessing.samples import check_weights, per_sample

_DEPENDENT = 1e-6  # the singular value below which a direction is taken for a mix of the others


@pickled_by_name
class StandardErrors(NamedTuple):
    """Each shaped like the fit's own. They are 0 off the support."""

    coef: np.ndarray
    intercept: np.ndarray
    covariate_coef: np.ndarray


@functools.partial(compiled, static_argnums=(0, 1))
def _jacobian(product: str, symmetric: bool, parts: list[Array]) -> Array:
    """(entries, outputs * cells): the derivative of B, an einsum of ``parts``, in each of their entries."""
    entries, unravel = ravel_pytree(parts)

    def coef(values: Array) -> Array:
        B = jnp.einsum(product, *unravel(values))
        return ((B + B.swapaxes(1, 2)) / 2 if symmetric else B).ravel()

    return jax.jacfwd(coef)(entries).T


def _tangent_basis(fit: Any, spread: np.ndarray) -> np.ndarray:
    """(directions, outputs, cells): the ways in which the nonzero entries of the factors can move B."""
    outputs, shape = fit.family.n_outputs, fit.center.shape
    modes, ranks = string.ascii_lowercase[: len(shape)], string.ascii_uppercase[: len(shape)]
    parts = [factor.reshape(outputs, *factor.shape[-2:]) for factor in fit.factors]
    inputs = [
        f"z{mode}{'Z' if fit.core is None else rank}"
        for mode, rank in zip(modes, ranks, strict=True)
    ]
    if fit.core is not None:
        parts.append(fit.core.reshape(outputs, *fit.core.shape[-len(shape) :]))
        inputs.append(f"z{ranks}")
    entries = np.concatenate([part.ravel() for part in parts])
    if not entries.any():
        return np.zeros((0, outputs, len(spread)))
    check_memory("The standard errors", 32 * len(entries) * fit.coef.size)
    symmetric = bool(fit.training and fit.training.symmetric)
    moves = np.asarray(_jacobian(f"{','.join(inputs)}->z{modes}", symmetric, parts))[entries != 0]
    scales = np.tile(spread, outputs)
    moves = moves * scales * (fit.coef.ravel() != 0)
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    _, values, right = np.linalg.svd(moves / np.where(lengths > 0, lengths, 1), full_matrices=False)
    return (right[values > _DEPENDENT] / scales).reshape(-1, outputs, len(spread))


def _at_expected_y(likelihood: Likelihood, eta: Array) -> Likelihood:
    """The likelihood with y at its mean, so that its Hessian is Fisher's information.

    It is left as it is unless the score is linear in y.
    """
    family, y = likelihood.family, likelihood.y
    if family.n_outputs > 1 or y.ndim > 1 or family.coupling or family.learn:
        return likelihood
    if (mean := jax.vmap(family.mean_at)(eta[0])).shape != y.shape:
        return likelihood
    line = sum(jax.jvp(lambda y: replace(likelihood, y=y).gradient(eta), (mean,), (y - mean,)))
    slope = likelihood.gradient(eta)
    is_linear = abs(line - slope).max() <= 1e-8 * abs(slope).max()
    return replace(likelihood, y=mean) if is_linear else likelihood


def _likelihood_of(fit: Any, X: Any, y: Any, weights: Any, trials: Any, known: Any) -> Likelihood:
    """The likelihood of the samples that are ``known`` and have a response, without any offset."""
    given = by_sample(unlabelled(X)[1].samples, {"y": y, "weights": weights, "trials": trials})[1]
    y = per_sample("y", as_response(fit.family, given["y"], fit.grades)[0], known, None, True)
    if trials is not None:
        trials = per_sample("trials", given["trials"] + np.zeros(len(known)), known)
    known = known & ~(np.isnan(y).all(1) if takes_gaps(fit.family) else np.isnan(y).any(1))
    weights = check_weights(given["weights"], known) * known
    y = shape_response(fit.family, y, trials, weights)[1]
    y = np.where(known, y.T, y[known.argmax()][..., None]).T
    zeros = jnp.zeros((1, len(y)))
    return Likelihood(fit.family, jnp.asarray(y), jnp.asarray(weights), zeros, zeros)


def _loss(point: Array, weights: Array, likelihood: Likelihood, eta: Array, design: Array) -> Array:
    """``point`` is a move from ``eta`` along ``design``, and then what the family learns."""
    moved = replace(likelihood.with_unconstrained(point[len(design) :]), weights=weights)
    return moved.loss(eta + jnp.tensordot(point[: len(design)], design, 1))


_hessian = compiled(jax.hessian(_loss))
# A sample's score is the gradient's derivative in its weight, even for Cox.
_scores = compiled(jax.jacfwd(jax.grad(_loss, 1)))


def _covariance(
    likelihood: Likelihood, eta: Array, design: np.ndarray, is_sandwich: bool
) -> np.ndarray:
    """The covariance of the parameters along ``design`` (parameters, outputs, n).

    It allows for the parameters that the family learns.
    """
    family, count, n = likelihood.family, len(design), likelihood.weights.sum()
    point = jnp.concatenate([jnp.zeros(count), family.unconstrained()])
    curved = likelihood if is_sandwich else _at_expected_y(likelihood, eta)
    hessian = np.asarray(_hessian(point, likelihood.weights, curved, eta, design))
    scales = np.sqrt(abs(np.diag(hessian)) + (np.diag(hessian) == 0))
    scales = np.outer(scales, scales)
    inverse = np.linalg.pinv(hessian / scales, 1e-11, hermitian=True)[:count] / scales[:count]
    if is_sandwich:
        scores = np.asarray(_scores(point, likelihood.weights, likelihood, eta, design))
        influences = np.sqrt(np.asarray(likelihood.weights))[:, None] * scores @ inverse.T
        return influences.T @ influences
    if family.constraints or likelihood.dispersion_range(0 * n)[0] == 1:
        return inverse[:, :count]
    slope, curvature = likelihood.gradient(eta), jnp.trace(curved.derivatives(eta)[1])
    if curved is likelihood:
        pearson = n * likelihood.pearson(slope, curvature)
    else:
        pearson = jnp.where(curvature > 0, slope[0] ** 2 / curvature, 0).sum()
    return inverse[:, :count] * float(pearson / (n - count))


def standard_errors(
    fit: Any, X: Any, y: Any, kind: str, weights: Any, offset: Any, covariates: Any, trials: Any
) -> StandardErrors:
    """See :meth:`Fit.standard_errors`."""
    check_choice("kind", kind, ["model", "sandwich"])
    if is_traced(fit.coef, X, y) or np.ndim(fit.status):
        raise TypeError("Standard errors are for one concrete fit; pick one, as in path[3].")
    if fit.features is not None:
        raise ValueError("Standard errors need straight effects; fit with basis='linear'.")
    with jax.enable_x64(True):
        fit = cast_floats(jax.device_get(fit), np.dtype(float))
        family, outputs, new = fit.family, fit.family.n_outputs, fit.new_data(X, offset, covariates)
        eta = np.reshape(
            fit.linear_predictor(X, offset=offset, covariates=covariates), (len(new.X), -1)
        ).T
        likelihood = _likelihood_of(fit, X, y, weights, trials, np.isfinite(eta).all(0))
        columns = np.nan_to_num(np.c_[np.reshape(new.X, (len(new.X), -1)), new.covariates])
        weights, cells = np.asarray(likelihood.weights), math.prod(fit.center.shape)
        has_intercept = family.intercept and bool(np.any(fit.intercept))
        means = np.average(columns, 0, weights) * (has_intercept or not family.intercept)
        columns = columns - means
        spread = np.sqrt(np.average(np.square(columns), 0, weights))
        # Each parameter's effect on the (outputs, cells + covariates + 1) coefficients.
        tangents = _tangent_basis(fit, np.where(spread > 0, spread, 1)[:cells])
        others = np.flatnonzero(np.r_[np.zeros(cells), spread[cells:] > 0, has_intercept])
        moves = np.zeros(
            (len(tangents) + (outputs - family.reference) * len(others), outputs, len(means) + 1)
        )
        moves[: len(tangents), :, :cells] = tangents
        for k, (output, place) in enumerate(np.ndindex(outputs - family.reference, len(others))):
            moves[len(tangents) + k, output, others[place]] = 1
        if len(moves) >= weights.sum() * outputs:
            raise ValueError(
                f"The fit has {len(moves)} parameters, too many for its samples to judge."
            )
        design = moves @ np.c_[columns, np.ones(len(columns))].T
        covariance = _covariance(likelihood, jnp.nan_to_num(eta), design, kind == "sandwich")
    moves[..., -1] = (moves[..., -1] - moves[..., :-1] @ means) * has_intercept
    if family.classes and not family.reference:  # a shift of all classes changes nothing
        moves -= moves.mean(1, keepdims=True)
    errors = np.sqrt(np.maximum((np.tensordot(covariance, moves, 1) * moves).sum(0), 0))
    return StandardErrors(
        errors[:, :cells].reshape(fit.coef.shape) * (fit.coef != 0),
        errors[:, -1].reshape(fit.intercept.shape),
        errors[:, cells:-1].reshape(fit.covariate_coef.shape),
    )
