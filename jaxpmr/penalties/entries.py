"""Penalties and constraints that treat each entry of a factor alone."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpmr.penalties.base import Penalty, soft_threshold
from jaxpmr.penalties.names import prox_of


def ridge_value(factor: Array, lam: Array) -> Array:
    """``lam / 2 * |factor|^2``."""
    return 0.5 * lam * jnp.square(factor).sum()


@prox_of("ridge")
def ridge_prox(factor: Array, lam: Array, step: Array) -> Array:
    """The prox of :func:`ridge_value`."""
    return factor / (1 + step * lam)


def ridge() -> Penalty:
    """``lam / 2 * |U|^2``. On both factors of a matrix it equals ``lam`` times the nuclear norm."""
    return Penalty(ridge_value, ridge_prox, name="ridge", kinks="none")


def _no_value(factor: Array, lam: Array) -> Array:
    return jnp.zeros((), factor.dtype)


@prox_of("none")
def _no_prox(factor: Array, lam: Array, step: Array) -> Array:
    return factor


def unpenalised() -> Penalty:
    """What ``penalty=None`` stands for."""
    return Penalty(_no_value, _no_prox, name="none", kinks="none")


def _net_value(factor: Array, lam: Array, l1: Any = 1.0, l2: Any = 0.0) -> Array:
    return lam * l1 * abs(factor).sum() + ridge_value(factor, lam * l2)


@prox_of("lasso")
def _net_prox(factor: Array, lam: Array, step: Array, l1: Any = 1.0, l2: Any = 0.0) -> Array:
    return ridge_prox(soft_threshold(factor, step * lam * l1), lam * l2, step)


def lasso() -> Penalty:
    """``lam * sum |u_jk|``."""
    return Penalty(_net_value, _net_prox, name="lasso", kinks="entries")


def elastic_net(l1: ArrayLike = 1.0, l2: ArrayLike = 1.0) -> Penalty:
    """``lam * (l1 * sum |u_jk| + l2 / 2 * |U|^2)``.

    Shi, Xu and Baraniuk's loss is a mean, so their strengths are
    ``penalty=(elastic_net(mu1, mu2), elastic_net(nu1, nu2))`` with ``lam=n``.
    """
    return Penalty(_net_value, _net_prox, {"l1": l1, "l2": l2}, "elastic net", kinks="entries")


def _nonnegative_value(factor: Array, lam: Array) -> Array:
    return lam * factor.sum() + jnp.where((factor >= 0).all(), 0, jnp.inf)


@prox_of("nonnegative")
def _nonnegative_prox(factor: Array, lam: Array, step: Array) -> Array:
    return jnp.maximum(factor - step * lam, 0)


def nonnegative() -> Penalty:
    """The lasso on entries that must be at least 0. At ``lam=0`` it is the constraint alone."""
    return Penalty(
        _nonnegative_value,
        _nonnegative_prox,
        name="nonnegative lasso",
        kinks="entries",
        constrains=True,
    )


def _bounds_value(factor: Array, lam: Array, lower: Any, upper: Any) -> Array:
    inside = ((factor >= lower) & (factor <= upper)).all()
    return ridge_value(factor, lam) + jnp.where(inside, 0, jnp.inf)


@prox_of("bounds")
def _bounds_prox(factor: Array, lam: Array, step: Array, lower: Any, upper: Any) -> Array:
    return jnp.clip(ridge_prox(factor, lam, step), lower, upper)


def _check_bounds(size: int, lower: Any, upper: Any) -> None:
    if not (np.all(lower <= 0) and np.all(upper >= 0)):
        raise ValueError(f"Bounds must allow 0, the value of a dropped row; got {lower}, {upper}.")


def bounds(lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Penalty:
    """Ridge on entries held between ``lower <= 0`` and ``upper >= 0``.

    At ``lam=0`` it is the constraint alone. Like every penalty it acts on the factors of the
    standardised problem; pass ``standardize=False`` to bound them in your own units.
    """
    limits = {"lower": lower, "upper": upper}
    return Penalty(
        _bounds_value, _bounds_prox, limits, "bounds", constrains=True, check=_check_bounds
    )
