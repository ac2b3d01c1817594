"""The posterior as a pure function."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr.bayes import collect, doubts, remarks, starts, warmup
from jaxpmr.bayes.chain import Chain, Phase
from jaxpmr.bayes.model import effects_of
from jaxpmr.bayes.options import Prior, check_prior, for_sampling
from jaxpmr.bayes.results import Posterior
from jaxpmr.bayes.sampler import advance
from jaxpmr.engine.data import Data
from jaxpmr.families import Family
from jaxpmr.inputs.arrays import working_dtype
from jaxpmr.inputs.meshes import on_any_mesh
from jaxpmr.inputs.options import as_key, check_count
from jaxpmr.inputs.samples import Samples, check_samples
from jaxpmr.inputs.standardize import prepare
from jaxpmr.inputs.training import labelled
from jaxpmr.reporting.cautions import warn_once
from jaxpmr.reporting.watch import reported
from jaxpmr.solvers.driver import Status
from jaxpmr.support.tracing import is_traced


@on_any_mesh
def posterior(
    X: Any,
    y: Any,
    family: str | Family = "gaussian",
    *,
    key: Any = None,
    ranks: int | Sequence[int] | None = None,
    expected: Any = None,
    chains: int = 4,
    sweeps: int = 1000,
    warmup: int = 200,
    groups: Any = None,
    order: Any = None,
    weights: Any = None,
    weight_kind: str | None = None,
    offset: Any = None,
    covariates: Any = None,
    trials: Any = None,
    missing: str | None = None,
    row_names: Sequence[Any] | None = None,
    col_names: Sequence[Any] | None = None,
) -> Posterior:
    """Sample which rows and columns matter, the rank, and the coefficient.

    This is the model of :func:`select`, whose keywords these are, as a pure function with a fixed
    number of sweeps. It works under ``jit`` and ``vmap``. Concrete input is checked, and cautions
    are given. Under a trace nothing is raised, and only ``status`` tells of trouble.

    Args:
        key: A JAX key or a seed.
        ranks: The ranks that are allowed; by default 1 to 3.
        chains: How many chains.
        sweeps: Of each chain, after the warm-up. One sweep redraws every factor.
        warmup: Sweeps of each chain that tune the sampler and are then dropped.
    """
    named = (weights, offset, covariates, trials, row_names, col_names)
    samples = check_samples(X, y, family, *named, groups=groups, order=order, missing=missing)
    samples, said = for_sampling(samples, weight_kind)
    dtype = working_dtype(samples.X)
    prior = check_prior(samples.shape, ranks, expected, dtype)
    lengths = check_count("sweeps", sweeps, least=4), check_count("warmup", warmup, least=8)
    seeds = jax.random.bits(as_key(key), (check_count("chains", chains), 2), jnp.uint32)

    def run(samples: Samples) -> tuple[Posterior, doubts.Fitted]:
        effects = effects_of(samples.lots_with_effects, samples.order, samples.weights)
        return _sampled(prepare(samples, True, dtype), effects, prior, seeds, *lengths)

    result, fitted = run(samples)
    reported(result.status)
    if not is_traced(result):
        found = doubts.about(result, fitted, samples, lambda fewer: run(fewer)[0], "raise sweeps=")
        said += [(remarks.CAUTION, text) for text in found]
    result = replace(result, remarks=jnp.asarray(remarks.packed(said)))
    warn_once(result.cautions)
    return labelled(result, samples)


@functools.partial(jax.jit, static_argnums=(4, 5))
@jax.default_matmul_precision("highest")
def _sampled(
    data: Data, effects: Any, prior: Prior, seeds: Array, sweeps: int, warm: int
) -> tuple[Posterior, doubts.Fitted]:
    data, prior = lax.stop_gradient((data, prior))
    target = starts.make_target(data, effects, prior)
    phases = [warmup.as_arrays(phase) for phase in [*warmup.phases(warm), Phase(sweeps)]]
    run = jax.vmap(functools.partial(advance, room=sweeps), (None, 0, None))

    def through(carry: tuple[Chain, Any, Array], phase: Phase) -> tuple[Any, None]:
        chains, trace, eta = run(target, carry[0], phase)
        return (warmup.regrouped(target, chains, phase), trace, eta.mean(0) / phase.sweeps), None

    chains = starts.first_chains(target, seeds, None)
    shapes = jax.eval_shape(run, target, chains, phases[0])[1]
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    stacked = jax.tree.map(lambda *values: np.stack(values), *phases)
    _, trace, eta = lax.scan(through, (chains, blank, chains.eta[0]), stacked)[0]
    fitted = doubts.fitted_at(target, trace.states.parameters.mean((0, 1)), eta)
    result = collect.posterior_of(
        target, trace, data, data.X.shape[:-1], fitted.family, min(sweeps, collect.KEPT)
    )
    likelihood = data.likelihood
    valid = jnp.isfinite(data.X).all() & (likelihood.weights >= 0).all()
    if likelihood.family.valid is not None:
        valid &= jnp.all(likelihood.family.valid(likelihood.y))
    return replace(
        result, status=jnp.where(valid, result.status, int(Status.INVALID_INPUT))
    ), fitted
