"""Responses drawn from a family, in the form that ``fit`` takes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, random

from jaxpmr._internal.tracing import surely
from jaxpmr.families import Family, bernoulli, gaussian


def draw_responses(key: Array, family: Family, eta: Array, dispersion: Any, trials: Any) -> Array:
    """One response for each linear predictor in ``eta``, by the family's ``sample``.

    Labels, counts and families of fixed dispersion take no notice of ``dispersion``.
    """
    # The papers' studies draw these two all at once, which also compiles far sooner.
    if family.sample is gaussian().sample:
        return eta + dispersion**0.5 * random.normal(key, eta.shape)
    if family.sample is bernoulli().sample:
        return random.bernoulli(key, family.mean(eta))
    sample = family.sample or _default_sampler(family)
    counts = jnp.broadcast_to(jnp.asarray(trials, eta.dtype), len(eta))
    each = {"trials": counts} if family.trials else {}

    def draw(dispersion: Any) -> Array:
        def one(key: Array, eta: Array, more: dict[str, Array]) -> Array:
            return sample(key, eta, jnp.asarray(dispersion, eta.dtype), **family.params, **more)

        y = jax.vmap(one)(random.split(key, len(eta)), eta, each).astype(eta.dtype)
        if y.ndim == 1 and family.kind == "survival":
            return jnp.stack([y, jnp.ones_like(y)], 1)
        return jnp.round(counts * y) if family.trials else y  # it was a share

    if family.dispersion == "free":
        return draw(dispersion)
    plain = draw(1)
    if family.dispersion != "auto" or surely(dispersion == 1):
        return plain
    return jnp.where((plain % 1 == 0).all(), plain, draw(dispersion))


def _default_sampler(family: Family) -> Any:
    """A partial likelihood has no baseline hazard to draw from, so it gets a constant one."""
    if family.kind == "survival" and family.coupling is not None:
        return lambda key, eta, dispersion, **_: random.exponential(key) / family.mean_at(eta)
    raise ValueError(
        f"The {family.name} family has no sample function to draw y with. Give it "
        "sample=lambda key, eta, dispersion: ..., or pass response=sampler or response='mean'."
    )
