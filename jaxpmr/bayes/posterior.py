"""The posterior as a pure function."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr._internal.compiling import compiled
from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr._internal.limits import MAX_RECORDED, MAX_RUNS
from jaxpmr._internal.tracing import is_traced
from jaxpmr._internal.trees import stack
from jaxpmr.bayes import collect, model_checks
from jaxpmr.bayes.find_dependence import ties_of, with_cycles
from jaxpmr.bayes.log_likelihood import remember
from jaxpmr.bayes.preparation import for_sampling
from jaxpmr.bayes.prior_checks import check_prior
from jaxpmr.bayes.results import Posterior
from jaxpmr.bayes.sampler.bound_prior import BoundPrior
from jaxpmr.bayes.sampler.chain import advance, init_all
from jaxpmr.bayes.sampler.dependence import Ties
from jaxpmr.bayes.sampler.prior import Prior
from jaxpmr.bayes.sampler.state import Phase
from jaxpmr.bayes.sampler.target import make_target
from jaxpmr.bayes.sampler.warmup import Verdict, phases, regrouped, reviewed
from jaxpmr.families import Family
from jaxpmr.preprocessing.argument_types import (
    BasisLike,
    Covariates,
    Key,
    PerSample,
    Predictors,
)
from jaxpmr.preprocessing.arrays import working_dtype
from jaxpmr.preprocessing.basis_expansion import check_basis, with_features
from jaxpmr.preprocessing.data import Data
from jaxpmr.preprocessing.mismatched_units import refuse_mismatched_units
from jaxpmr.preprocessing.options import as_key, check_count
from jaxpmr.preprocessing.samples import Samples, check_samples
from jaxpmr.preprocessing.sharding import on_any_mesh
from jaxpmr.preprocessing.standardize import prepare
from jaxpmr.results.cautions import warn_once
from jaxpmr.solvers.loop import Status, with_lost_precision


@on_any_mesh
@usual_promotion()
def posterior(
    X: Predictors,
    y: PerSample,
    family: str | Family = "gaussian",
    *,
    key: Key | None = None,
    ranks: int | Sequence[int] | None = None,
    expected: Any = None,
    prior: Prior | None = None,
    basis: BasisLike = "auto",
    symmetric: bool = False,
    chains: int = 4,
    sweeps: int = 1000,
    warmup: int = 200,
    groups: PerSample | None = None,
    order: PerSample | None = None,
    weights: PerSample | None = None,
    weight_kind: str | None = None,
    offset: PerSample | None = None,
    covariates: Covariates | None = None,
    trials: PerSample | None = None,
    missing: str | None = None,
    row_names: Sequence[Any] | None = None,
    col_names: Sequence[Any] | None = None,
) -> Posterior:
    """Sample which rows and columns matter, the rank, and the coefficient.

    This is the model of :func:`select`, whose keywords these are, as a pure function with a fixed
    number of sweeps. It works under ``jit`` and ``vmap``. Concrete input is checked, and cautions
    are given. Under a trace nothing is raised, and only ``status`` tells of trouble. It has no
    derivative.

    Args:
        key: A JAX key or a seed.
        ranks: The ranks that are allowed; by default 1 to 3.
        chains: How many chains.
        sweeps: Of each chain, after the warm-up. One sweep redraws every factor.
        warmup: Sweeps of each chain that tune the sampler and are then dropped.
    """
    given = X, y, family, expected, prior, basis, weights, offset, covariates, trials
    if is_traced(given):  # before anything is compiled
        _without_derivative([leaf for leaf in jax.tree.leaves(given) if is_traced(leaf)])
    named = (weights, offset, covariates, trials, row_names, col_names)
    curves = check_basis(basis, "shapes")
    more: dict[str, Any] = {"groups": groups, "order": order, "missing": missing, "basis": curves}
    samples = check_samples(X, y, family, *named, **more, symmetric=symmetric)
    samples = with_cycles(for_sampling(samples, weight_kind))
    dtype = working_dtype(samples.X)
    bound = check_prior(samples, ranks, expected, dtype, prior)
    lengths = (
        check_count("sweeps", sweeps, 4, MAX_RECORDED),
        check_count("warmup", warmup, 8, MAX_RECORDED),
    )
    seeds = jax.random.bits(
        as_key(key), (check_count("chains", chains, most=MAX_RUNS), 2), jnp.uint32
    )

    def run(data: Data, samples: Samples) -> tuple[Posterior, model_checks.Fitted, Verdict]:
        return _sampled(data, ties_of(samples, data.X), bound, seeds, *lengths)

    data = prepare(samples, True, dtype)
    refuse_mismatched_units(data, samples)
    data = with_features(data, curves)
    found = run(data, samples)
    result = model_checks.checked(
        *found, samples, data, lambda *fewer: run(*fewer)[0], "raise sweeps="
    )
    remember(result, samples)
    warn_once(result.cautions)
    return result


@jax.custom_jvp
def _without_derivative(given: Any) -> Any:
    return given


@_without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "posterior has no derivative, since its chains accept or refuse at random. Differentiate "
        "pmr.fit or pmr.path, or pass its input through jax.lax.stop_gradient."
    )


@functools.partial(compiled, static_argnums=(4, 5))
@jax.default_matmul_precision("highest")
def _sampled(
    data: Data, ties: Ties, prior: BoundPrior, seeds: Array, sweeps: int, warm: int
) -> tuple[Posterior, model_checks.Fitted, Verdict]:
    data, ties, prior = _without_derivative((data, ties, prior))
    target = make_target(data, ties, prior)
    run = jax.vmap(functools.partial(advance, length=sweeps), (None, 0, None))

    def through(carry: Any, step: tuple[Phase, Array]) -> tuple[Any, None]:
        (chains, verdict, *_), (phase, is_first) = carry, step
        before = target._replace(trust=jnp.where(is_first, 1, verdict.trust.shares))
        verdict, chains = reviewed(before, chains, is_first)
        chains, trace, eta = run(verdict.applied(target), chains, phase)
        return (regrouped(target, chains, phase), verdict, trace, eta), None

    # A scan, so that the step is compiled once for all phases. The last one's record is kept.
    chains, plan = init_all(target, seeds), [*phases(warm), Phase.of(sweeps)]
    firsts = jnp.arange(len(plan)) == 0
    shapes = jax.eval_shape(reviewed, target, chains, firsts[0])[0]
    shapes = shapes, *jax.eval_shape(run, target, chains, plan[0])[1:]
    first: Any = (chains, *jax.tree.map(jnp.zeros_like, shapes))
    chains, verdict, trace, eta = lax.scan(through, first, (stack(plan), firsts))[0]

    target = verdict.applied(target)
    centre = trace.positions.parameters.mean((0, 1)), eta.mean(0)
    fitted = model_checks.after_sampling(target, verdict.trust.levels, *centre, chains)
    shape, kept = data.X.shape[:-1], min(sweeps, collect.KEPT)
    result = collect.posterior_of(target, verdict.trust, trace, data, shape, fitted, kept, jnp)
    valid = jnp.isfinite(data.X).all() & data.likelihood.is_valid()
    status = jnp.where(valid, result.status, int(Status.INVALID_INPUT))
    return replace(result, status=with_lost_precision(status, data.imprecise)), fitted, verdict
