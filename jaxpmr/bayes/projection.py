"""One model on a support and of a rank, that predicts as nearly like the posterior as it can.

Cutting the posterior mean down to the support would lose what near-copies outside it carry.
"""

import math
from typing import Any

import jax
import numpy as np

from jaxpmr.bayes.curves import mean_coefs
from jaxpmr.bayes.draws import product
from jaxpmr.bayes.until_precise import Sampled, fitted_at
from jaxpmr.bayes.warm_starts import parameters_of
from jaxpmr.models.cp import symmetrised_factors
from jaxpmr.penalized.results import Fit
from jaxpmr.preprocessing.data import Data, outer

_SWEEPS, _TOLERANCE = 40, 1e-5


def _contracted(array: np.ndarray, factors: list[np.ndarray], mode: int) -> np.ndarray:
    """``array`` (*modes, n) times every other factor: (size, components, n)."""
    others = [f for m, f in enumerate(factors) if m != mode]
    joint = np.ones((1, factors[mode].shape[1]))
    for factor in others:
        joint = (joint[:, None] * factor).reshape(-1, joint.shape[1])
    return joint.T @ np.moveaxis(array, mode, 0).reshape(array.shape[mode], len(joint), -1)


def _nearest(
    X: np.ndarray, fixed: np.ndarray, goal: np.ndarray, anchor: np.ndarray, rank: int
) -> tuple[list[np.ndarray], np.ndarray, float, int]:
    """Alternating least squares for ``goal``, with a pull of one sample's weight toward ``anchor``."""
    factors = []
    for mode, size in enumerate(anchor.shape):
        vectors = np.linalg.svd(np.moveaxis(anchor, mode, 0).reshape(size, -1), False)[0]
        factors.append(
            np.c_[vectors, np.random.default_rng(mode).normal(size=(size, rank))][:, :rank]
        )
    fitted, sweeps, change = np.zeros_like(goal), 0, math.inf
    while sweeps < _SWEEPS and change > _TOLERANCE:
        for mode, size in enumerate(anchor.shape):
            rows = np.r_[_contracted(X, factors, mode).reshape(size * rank, -1), fixed]
            overlap = math.prod(
                (f.T @ f for m, f in enumerate(factors) if m != mode), start=np.ones((rank, rank))
            )
            gram, pull = rows @ rows.T, rows @ goal
            gram[: size * rank, : size * rank] += np.kron(np.eye(size), overlap)
            pull[: size * rank] += _contracted(anchor[..., None], factors, mode).ravel()
            gram += np.diag(np.where(np.diag(gram) > 0, 1e-11 * np.diag(gram), 1))
            solution = np.linalg.solve(gram, pull)
            factors[mode] = solution[: size * rank].reshape(size, rank)
        before, fitted = fitted, solution @ rows
        change = float(np.linalg.norm(fitted - before) / (np.linalg.norm(goal) + 1e-300))
        sweeps += 1
    norms = [np.linalg.norm(factor, axis=0) + 1e-300 for factor in factors]
    level = math.prod(norms) ** (1 / len(norms))
    balanced = [f / norm * level for f, norm in zip(factors, norms, strict=True)]
    return balanced, solution[size * rank :], change, sweeps


def _one_triangle(coef: np.ndarray) -> np.ndarray:
    """What acts on a network as this does, with each edge in the row of its stronger node."""
    places = np.argsort(np.argsort(-abs(coef).reshape(len(coef), -1).sum(1)))
    shares = 1 + np.sign(places - places[:, None])
    return coef * shares.reshape(*shares.shape, *[1] * (coef.ndim - 2))


def projected(
    sampled: Sampled, data: Data, supports: tuple[np.ndarray, ...], rank: int, lam: Any
) -> Fit:
    """The fit in the user's units. With rank 0 it is the model without X."""
    (posterior, target, fitted, _), covariates = sampled, data.covariate_scaling
    draws, shape, n = posterior.draws.pooled(), posterior.live.shape, data.X.shape[-1]
    scales = tuple(scale[:size] for scale, size in zip(data.scaling.scales, shape, strict=True))
    likelihood, outputs = jax.device_get(target.likelihood), posterior.family.n_outputs
    factors = [np.zeros((outputs, size, rank)) for size in shape]
    fixed, change, sweeps = np.array(target.fixed).T, 0.0, 0
    inner = np.zeros((outputs, n))
    parameters = parameters_of(likelihood.family)
    if rank:
        mean = np.zeros((outputs, *data.X.shape[:-1]))
        mean[:, *map(slice, shape)] = mean_coefs(draws, posterior.features, posterior.live)[
            0
        ] * outer(scales)
        slopes, parameters = draws.covariate_coef.mean(0), draws.parameters.mean(0)
        level = draws.center_eta.mean(0) + slopes @ covariates.center
        fixed = np.c_[level, slopes * covariates.scales[0]]
        goals, cells = mean.reshape(outputs, -1) @ data.X.reshape(-1, n), np.ix_(*supports)
        for k in range(outputs - posterior.family.reference):
            weight = np.maximum(fitted.curvature[k], 0)
            weight = (
                weight / max(weight.sum(), 1e-300)
                + 0.01 * likelihood.weights / likelihood.weights.sum()
            )
            root = np.sqrt(weight * likelihood.weights.sum())
            found, shift, change, sweeps = _nearest(
                data.X[cells] * root,
                likelihood.covariates * root,
                goals[k] * root,
                _one_triangle(mean[k][cells]) if target.prior.symmetric else mean[k][cells],
                rank,
            )
            fixed[k] += shift
            inner[k] = np.tensordot(product(tuple(found)), data.X[cells], len(shape))
            for factor, support, part in zip(factors, supports, found, strict=True):
                factor[k, support] = part
    if posterior.family.classes and not posterior.family.reference:
        fixed -= fixed.mean(0)  # a shift of all classes changes nothing
    at_fit = jax.device_get(
        fitted_at(target, parameters, likelihood.offset + fixed @ likelihood.covariates + inner)
    )
    in_units = tuple(factor / scale[:, None] for factor, scale in zip(factors, scales, strict=True))
    in_units = symmetrised_factors(in_units, np) if target.prior.symmetric else in_units
    coef = product(in_units) * posterior.live
    coef = (coef + coef.swapaxes(1, 2)) / 2 if target.prior.symmetric else coef  # rounding apart
    slopes = fixed[:, 1:] * covariates.live / covariates.scales[0]
    center_eta = fixed[:, 0] * posterior.family.intercept - slopes @ covariates.center
    intercept = center_eta - coef.reshape(outputs, -1) @ posterior.center.ravel()
    parts = (coef, intercept, slopes, in_units, center_eta)
    coef, intercept, slopes, in_units, center_eta = (
        jax.tree.map(lambda x: x[0], parts) if outputs == 1 else parts
    )
    return Fit(
        coef=coef,
        intercept=intercept,
        covariate_coef=slopes,
        factors=in_units,
        supports=supports,
        rank=np.int64(rank),
        lam=lam,
        objective=at_fit.loss[()],
        loss=at_fit.loss[()],
        residual=np.float64(change),
        n_iter=np.int64(sweeps),
        status=posterior.status,
        history=None,
        center=posterior.center,
        center_eta=center_eta,
        forced=posterior.forced,
        # A baseline hazard has to suit the curves too, since predictions have them.
        family=posterior.family
        if posterior.family.coupling and posterior.curve_probability > 0.5
        else at_fit.family,
    )
