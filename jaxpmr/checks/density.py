"""Is a family's loss the density that it claims to be? Mistakes here fit well, and mislead."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpmr.checks.tracing import CheckError
from jaxpmr.families import Family
from jaxpmr.models.likelihood import Likelihood
from jaxpmr.results.cautions import user_level

_DRAWS = 8000
_SURE = 5.5  # standard errors
_EXCESS = 1.25  # of the score's variance over the curvature; a sample may be only nearly right
_TRIALS = 5.0
_UNEVEN = 0.03  # of a density's total
_SHIFT = 0.05  # of eta
_HINT = "Look for a missing term, factor or sign, in nll and in sample."


def _settings(family: Family) -> np.ndarray:
    """The learnt parameters, unconstrained: as they start, and moved. A scale of 1 hides mistakes."""
    start = np.asarray(family.unconstrained())
    shifts: list[Any] = [0.0, 0.7, -0.5] if len(start) else [0.0]
    if len(start) > 1:
        shifts.append(0.4 * (-1.0) ** np.arange(len(start)))
    return np.array([start + shift for shift in shifts])


def _loss(family: Family, eta: Array, point: Array, y: Array) -> Array:
    return family.nll(eta, y, **family.with_unconstrained(point).params)


def _place(family: Family, eta: np.ndarray, point: np.ndarray) -> str:
    params = family.with_unconstrained(jnp.asarray(point)).params
    values = {"eta": eta, **{name: params[name] for name in family.constraints}}
    return ", ".join(f"{name}={np.round(np.asarray(value), 3)}" for name, value in values.items())


def _responses(family: Family, keys: Array, eta: Array) -> Array:
    """Draws from ``sample``, laid out as ``nll`` takes them."""
    sample: Any = family.sample
    more = family.params | ({"trials": _TRIALS} if family.trials else {})
    y = 1.0 * jax.vmap(lambda key: sample(key, eta, jnp.ones(()), **more))(keys)
    if y.ndim == 1 and family.trials:
        return jnp.stack([jnp.round(_TRIALS * y), _TRIALS + 0 * y], 1)
    if y.ndim == 1 and family.kind == "survival":
        end = y[jnp.arange(len(y)) - 1]  # censored by another's time, which is independent of it
        return jnp.stack([jnp.minimum(y, end), y <= end], 1)
    return y


def check_against_sample(family: Family, direction: np.ndarray) -> bool:
    """Bartlett's identities: under the true density the score has mean 0, and the curvature as variance.

    Returns whether ``sample`` draws what ``nll`` takes, without which nothing was checked.
    """
    keys, loss = jax.random.split(jax.random.key(0), _DRAWS), functools.partial(_loss, family)
    shape = jax.eval_shape(_responses, family, keys, direction).shape[1:]
    if np.prod(shape, dtype=int) != family.y_columns or (shape and family.y_columns == 1):
        warnings.warn(
            f"sample draws shape {shape}, but y has {family.y_columns} column(s), so nll was not "
            "checked against it.",
            stacklevel=user_level(),
        )
        return False

    def derivatives(eta: Array, point: Array, y: Array) -> tuple[Array, Array]:
        slope, pull = jax.grad(loss, (0, 1))(eta, point, y)
        bend = jax.hessian(loss)(eta, point, y).reshape(eta.size, eta.size)
        return jnp.concatenate([slope.ravel(), pull]), jnp.diagonal(bend)

    @jax.jit
    def drawn(eta: Array, point: Array) -> tuple[Array, Array]:
        y = _responses(family.with_unconstrained(point), keys, eta)
        return jax.vmap(derivatives, (None, None, 0))(eta, point, y)

    names = ["eta"] * direction.size
    names += [name for name in family.constraints for _ in range(np.size(family.params[name]))]
    for point in _settings(family):
        for size in (0.5, -1.0) if len(point) else (0.5, -1.0, 1.5):
            scores, bends = jax.device_get(drawn(size * direction, point))
            _check_identities(scores, bends, names, _place(family, size * direction, point))
    return True


def _check_identities(scores: np.ndarray, bends: np.ndarray, names: list[str], place: str) -> None:
    usable = np.isfinite(scores).all(1) & np.isfinite(bends).all(1)
    if usable.mean() < 0.95:
        raise CheckError(f"nll has no finite gradient at much of what sample draws, at {place}.")
    scores, bends, error = scores[usable], bends[usable], _SURE / usable.sum() ** 0.5
    for name, score in zip(names, scores.T, strict=True):
        if abs(score.mean()) > error * score.std() + 1e-9:
            raise CheckError(
                f"nll is not the density of what sample draws: at {place}, its gradient in {name} "
                f"has a mean of {score.mean():.3g} over the draws, where it should be zero. So a fit "
                f"would not find the true {name}. {_HINT}"
            )
    for squares, bend in zip(scores.T**2, bends.T, strict=False):
        is_near = bend.mean() / _EXCESS <= squares.mean() <= bend.mean() * _EXCESS
        if not is_near and abs((squares - bend).mean()) > error * (squares - bend).std() + 1e-9:
            raise CheckError(
                f"nll is not the density of what sample draws at a dispersion of 1: at {place}, its "
                f"gradient in eta has a variance of {squares.mean():.3g} over the draws and its "
                f"curvature a mean of {bend.mean():.3g}, where the two should be equal. So intervals "
                f"would be of the wrong width. {_HINT}"
            )


def warn_if_biased(nll: Any, etas: np.ndarray, means: np.ndarray, y: np.ndarray) -> None:
    """Where the gradient is a line in y, a fit sets the mean of y where that line is zero.

    It only warns, since a loss that weighs classes unequally misses the mean on purpose.
    """
    y = np.c_[means, np.tile(np.unique(np.r_[0, 1, y[:50]]), (len(etas), 1))]
    both = jax.vmap(jax.vmap(jax.value_and_grad(jax.grad(nll), (0, 1)), (None, 0)))
    slopes, (bends, pulls) = jax.device_get(jax.jit(both)(etas, y))
    lines = slopes[:, :1] + pulls[:, :1] * (y - y[:, :1])
    if np.allclose(slopes, lines) and (is_off := abs(slopes) > _SHIFT * abs(bends))[:, 0].any():
        at = is_off[:, 0].argmax()
        with np.errstate(divide="ignore"):
            found = means[at] - slopes[at, 0] / pulls[at, 0]
        warnings.warn(
            f"mean and nll disagree: eta={etas[at]:g} is best for responses whose mean is {found:.3g}, "
            f"but mean gives {means[at]:.3g}. Unless you intend that, check the link and each factor.",
            stacklevel=user_level(),
        )


def is_lifetime(family: Family) -> bool:
    """Whether y is a time and an event."""
    return family.kind == "survival" and family.y_columns == 2


def check_normalisation(family: Family) -> None:
    """The total of ``exp(-nll)`` over y must not change with eta, or with what is learnt.

    ``nll`` may leave out a term in y alone, and y may be continuous, whole or both. So this asks
    whether *any* weights on a fine grid of responses make all the totals 1.
    """
    from scipy.optimize import nnls  # it comes with JAX, and is slow to load

    etas, points = np.linspace(-1, 1, 9), _settings(family)
    points = np.concatenate([points, (points[1:] + points[0]) / 2])
    gaps = np.geomspace(1e-5, 1e5, 116)
    near = np.add.outer(etas, np.r_[-gaps[::4], 0, gaps[::4]]).ravel()
    spreads = np.r_[gaps, -gaps, 1 / (1 + gaps), gaps**4]
    y = np.unique(np.r_[near, spreads, np.arange(-8, 8, 1 / 16), np.arange(300)])
    if is_lifetime(family):  # an event at any time, or none ever
        y = np.r_[np.c_[y[y > 0], np.ones((y > 0).sum())], [[y.max(), 0]]]
    y = y if family.valid is None else y[np.asarray(family.valid(y), bool)]
    loss = functools.partial(_loss, family)
    each = jax.vmap(jax.vmap(jax.vmap(loss, (None, None, 0)), (None, 0, None)), (0, None, None))
    logs = -np.asarray(jax.jit(each)(etas, points, y)).reshape(-1, len(y))
    logs = logs[:, (logs < np.inf).all(0) & (logs > -np.inf).any(0)]
    densities = np.exp(logs - logs.max(0))
    totals = densities @ nnls(densities, np.ones(len(logs)), maxiter=100 * len(y))[0]
    if abs(totals - 1).max() > _UNEVEN:
        names = " and ".join(family.constraints)
        raise CheckError(
            f"nll is not normalised: the total of exp(-nll) over y changes with {names}, or with eta, "
            f"so a fit would not find the true {names}. Include every term that depends on those, "
            "such as log(scale), with its factor and its sign."
        )


def check_coupled(family: Family, y: np.ndarray) -> None:
    """A loss in which samples meet has no ``sample``, but must be as its declarations say."""
    ones, eta = jnp.ones(len(y)), jnp.asarray(np.random.default_rng(0).normal(size=(1, len(y))))
    likelihood = Likelihood(family, jnp.asarray(y), ones, 0 * eta, ones[None])
    slope, bend = jax.jit(lambda eta: jax.jvp(likelihood.gradient, (eta,), (eta,)))(eta)
    if jnp.vdot(bend, eta) < 0:
        raise CheckError("nll curves downward, like a log-likelihood. Return its negative.")
    is_idle = not family.intercept and family.thresholds is None
    if is_idle and abs(slope.sum()) > 1e-6 * abs(slope).sum():
        raise CheckError(
            "nll changes when one number is added to every eta, although intercept=False says that "
            "it does not. Look for a missing term or a wrong sign."
        )
