"""Draws in the user's units, and what they say about coefficients and new samples."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr._internal.tracing import namespace
from jaxpmr.families import Family
from jaxpmr.preprocessing.training import NewData

_AT_ONCE = 2**22  # entries of an intermediate array
_FEWEST_NONZERO = 0.01  # share of the draws, below which they have no quantiles to speak of
_REPEATS = 4  # new responses for each draw


@pickled_by_name
class Draws(NamedTuple):
    """Draws from the posterior, each with the leading axes (chain, draw).

    Attributes:
        factors: For each mode, (outputs, size, components). Only their product is identified.
        included: For each mode, a mask of the indices that matter.
        center_eta: The linear predictor at the typical X, (outputs,).
        covariate_coef: (outputs, covariates).
        rank: 0 where there is no signal.
        dispersion: The noise level.
        parameters: The family's learnt parameters, as ``family.unconstrained()`` gives them.
        spreads: The standard deviation of the lot effects and of the drift, (effects, outputs).
        loss: The negative log-likelihood.
        shapes: With a basis, (outputs, features, components): the weight of each feature in a
            component, where that of the value itself is 1. All are 0 in a draw that is straight.
    """

    factors: tuple[Any, ...]
    included: tuple[Any, ...]
    center_eta: Any
    covariate_coef: Any
    rank: Any
    dispersion: Any
    parameters: Any
    spreads: Any
    loss: Any
    shapes: Any = None

    def pooled(self) -> "Draws":
        """These draws with the chains end to end: (chain, draw, ...) becomes (chain * draw, ...)."""
        return jax.tree.map(lambda x: x.reshape(math.prod(x.shape[:2]), *x.shape[2:]), self)


def product(factors: tuple[Any, ...]) -> Any:
    """The coefficients (..., *modes) of factors (..., size, components)."""
    if len(factors) > 2:  # NumPy's einsum would take one entry at a time
        joint = factors[0][..., None, :] * factors[1][..., None, :, :]
        *lead, first, second, width = joint.shape
        joint = joint.reshape(*lead, first * second, width)
        return product((joint, *factors[2:])).reshape(*lead, *(f.shape[-2] for f in factors))
    return factors[0] @ factors[1].swapaxes(-1, -2) if len(factors) == 2 else factors[0].sum(-1)


def mean_coef(factors: tuple[Any, ...]) -> Any:
    """The mean coefficient (outputs, *modes) of pooled draws, without forming each."""
    (count, outputs, _, width), sizes = factors[0].shape, [f.shape[2] for f in factors]
    step, total = max(_AT_ONCE // (outputs * width * math.prod(sizes[1:])), 1), 0
    for top in range(0, count, step):
        first, *others = (
            f[top : top + step].transpose(1, 2, 0, 3).reshape(outputs, f.shape[2], -1)
            for f in factors
        )
        rest = first[:, :1] ** 0
        for factor in others:
            rest = (rest[:, :, None] * factor[:, None]).reshape(outputs, -1, rest.shape[-1])
        total = total + first @ rest.swapaxes(1, 2)
    return namespace(total).reshape(total, (outputs, *sizes)) / count


def inner_products(factors: tuple[Any, ...], cells: Any) -> Any:
    """(draws, outputs, n): of each draw's coefficient with each row of ``cells``, (n, cells)."""
    (count, outputs), size, parts = factors[0].shape[:2], cells.shape[1], []
    step = max(_AT_ONCE // (outputs * size), 1)
    for first in range(0, count, step):
        coef = product(tuple(factor[first : first + step] for factor in factors))
        parts.append((coef.reshape(-1, size) @ cells.T).reshape(len(coef), outputs, len(cells)))
    return namespace(*parts).concatenate(parts)


def bounds(values: Any, tails: np.ndarray, xp: Any) -> Any:
    """The two quantiles along the first axis, widened to those of the values that are not zero."""
    total = len(values)
    ordered = xp.sort(values, 0)
    below, above = (ordered < 0).sum(0), (ordered > 0).sum(0)
    counts = below + above
    places = xp.stack([xp.round(tail * (counts - 1)).astype(int) for tail in tails])
    places = xp.where(places < below, places, places + total - counts).clip(0, total - 1)
    given = xp.take_along_axis(ordered, places, 0)
    low, high = ordered[np.round(tails * (total - 1)).astype(int)]
    widened = xp.stack([xp.minimum(low, given[0]), xp.maximum(high, given[1])])
    return xp.where(counts >= _FEWEST_NONZERO * total, widened, xp.stack([low, high]))


def linear_predictors(draws: Draws, center: Any, live: Any, new: NewData, curves: Any) -> Any:
    """(draws, n, outputs), for pooled draws and a new lot at an unknown time, given what curves add."""
    xp, (count, outputs) = namespace(draws.loss, new.X), draws.center_eta.shape
    cells = ((new.X - center) * live).reshape(len(new.X), live.size)
    eta = (
        inner_products(draws.factors, cells)
        + curves
        + draws.center_eta[..., None]
        + draws.covariate_coef @ new.covariates.T
    )
    if draws.spreads.size:  # in pairs of opposite sign, so that they leave a linear mean alone
        normals = np.random.default_rng(0).normal(size=(count, outputs))
        normals = np.repeat(normals, 2, 0)[:count] * (-1) ** np.arange(count)[:, None]
        shifts = xp.sqrt((draws.spreads**2).sum(1)) * normals.astype(eta.dtype)
        eta = eta + (shifts - shifts.mean(0))[..., None]
    eta = eta.swapaxes(1, 2)
    return eta if new.offset is None else eta + new.offset


def in_batches(new: NewData, entries_each: int) -> list[NewData]:
    """Few enough samples at a time to keep memory low."""
    step = 2 ** int(math.log2(max(_AT_ONCE // entries_each, 16)))
    firsts = range(0, max(len(new.X), 1), step)
    return [jax.tree.map(lambda x, i=i: x[i : i + step], new) for i in firsts]


def _own(family: Family, eta: Array) -> Array:
    return eta[..., 0] if family.n_outputs == 1 else eta


@jax.jit
def means(family: Family, parameters: Array, eta: Array) -> Array:
    """The family's mean, for each draw and sample."""
    each = jax.vmap(lambda p, eta: jax.vmap(family.with_unconstrained(p).mean_at)(eta))
    return each(parameters, _own(family, eta))


@jax.jit
def mean_response(family: Family, parameters: Array, eta: Array) -> Array:
    """The family's mean at ``eta``, averaged over the draws."""
    return means(family, parameters, eta).mean(0)


def _nearly_normal(family: Family, key: Array, eta: Array, dispersion: Array) -> Array:
    """A new y for a family that cannot sample, from the variance that its curvature implies."""
    mean, slope = jax.jvp(family.mean_at, (eta,), (jnp.ones_like(eta),))
    curvature = jax.grad(jax.grad(family.nll))(eta, mean, **family.params)
    return mean + jnp.sqrt(dispersion / curvature) * slope * jax.random.normal(key, dtype=eta.dtype)


@jax.jit
def new_responses(
    family: Family, parameters: Array, dispersion: Array, eta: Array, each: Any
) -> Array:
    """(repeats, draws, n, ...). Samples share their random numbers, so none depends on the others."""

    def one(key: Array, parameters: Array, dispersion: Array, eta: Array) -> Array:
        own = family.with_unconstrained(parameters)
        sample: Any = own.sample and functools.partial(own.sample, **own.params)
        sample = sample or functools.partial(_nearly_normal, own)
        return jax.vmap(lambda eta, more: sample(key, eta, dispersion, **more))(eta, each)

    keys = jax.random.split(jax.random.key(0), (_REPEATS, len(eta)))
    over_draws = jax.vmap(jax.vmap(one), (0, None, None, None))
    return over_draws(keys, parameters, dispersion, _own(family, eta)).astype(eta.dtype)
