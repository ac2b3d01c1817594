"""Find out from a penalty's ``value`` and ``prox`` what it has not declared.

The solvers then treat a penalty alike whether or not it gives ``kinks=``. The probes run once in
each compiled program, so they also work where a penalty's parameters are traced.
"""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr.models.cp import fixed_random_array
from jaxpmr.models.regularizer import Growth, Kinks, Regularizer

_SIZES = (1e-3, 0.1, 1.0, 10.0, 1e3, 1e6)  # of the probes, over the factor's typical size
_SHRINKAGES = (0.03, 0.5)  # about the share of a probe that the prox takes away
_HUGE = 1e6


def _at_unit_strength(regularizer: Regularizer, size: Array) -> Regularizer:
    penalty = regularizer.penalty
    if penalty.adaptive:
        penalty = penalty.with_params(weights=jnp.ones(len(regularizer.free), size.dtype))
    return lax.stop_gradient(replace(regularizer, penalty=penalty, lam=jnp.ones_like(size)))


def probed_kinks(regularizer: Regularizer, size: Array) -> Kinks:
    """Where the prox comes to rest, on factors whose entries are around ``size``.

    Away from kinks, ``z = prox(v, t)`` solves ``v - z = t * grad(value)(z)``. If that holds at
    every nonzero entry of every probe, the penalty has kinks at zeros alone. The probes are a
    random factor, one whose entries nearly tie, and one whose entries differ widely.
    """
    at, size = _at_unit_strength(regularizer, size), lax.stop_gradient(size)
    noise = fixed_random_array(at.free.shape, size) * len(at.free) ** 0.5
    patterns = jnp.where(at.free, jnp.stack([noise, 1 + 0.03 * noise, noise**5]), 0)
    rounding, zero = jnp.finfo(size.dtype).eps ** 0.7, jnp.zeros_like(size)

    def probe(setting: Array) -> Array:
        point = setting[1] * size * patterns[setting[0].astype(int)]
        allowed, mirrored = lax.map(lambda v: at.prox(v, zero), jnp.stack([point, -point]))
        value = at.value(allowed)
        step = setting[2] * jnp.vdot(point, point) / jnp.where(value > 0, value, 1)
        moved, slack = at.prox(point, step), rounding * abs(point).max()
        mismatch = jnp.where(moved != 0, point - moved - step * jax.grad(at.value)(moved), 0)
        zeroed = (moved == 0) & (allowed != 0)
        one_sided = ((allowed == 0) != (mirrored == 0)).any()
        findings = Kinks(
            at_zero_rows=zeroed.any() | one_sided,
            at_zero_entries=(zeroed & (at.row_totals(abs(moved)) > 0)).any() | one_sided,
            elsewhere=~(abs(mismatch).max() <= 1e-3 * abs(point - moved).max() + slack),
            constrains=(abs(jnp.stack([allowed - point, mirrored + point])) > slack).any(),
        )
        return jnp.stack(findings)

    settings = np.array([*itertools.product(range(len(patterns)), _SIZES, _SHRINKAGES)], size.dtype)
    found = Kinks(*lax.map(probe, settings).any(0))
    return found._replace(constrains=found.constrains | at.penalty.constrains)


def probed_growth(regularizer: Regularizer, size: Array) -> Growth:
    """Compare the penalty on one factor at four scales, from tiny to huge."""
    at, size = _at_unit_strength(regularizer, size), lax.stop_gradient(size)
    pattern = (1 + abs(fixed_random_array(at.free.shape, size))) * size

    def probe(scale: Array) -> tuple[Array, Array]:
        factor = at.project(scale * pattern)
        return abs(factor).max() / size, at.value(factor)

    scales = np.array([1 / _HUGE, 1, _HUGE, 1e3 * _HUGE], size.dtype)
    (least, _, _, most), (tiny, typical, huge, larger) = lax.map(probe, scales)
    return Growth(
        may_grow=most > _HUGE,
        bounded=larger <= huge + 0.01 * abs(huge - tiny),
        rewards_shrinking=(least < 1e-3) & (tiny < typical),
    )
