"""The two programs. Each returns the fields of its result."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.engine import setup
from jaxpmr.engine.continuation import follow
from jaxpmr.engine.criteria import criteria_of, noise_of
from jaxpmr.engine.data import Data
from jaxpmr.engine.options import StaticOptions, TracedOptions
from jaxpmr.engine.outcome import Outcome, solved
from jaxpmr.engine.rivals import Rival, cold_rival
from jaxpmr.engine.units import in_users_units
from jaxpmr.models import starts
from jaxpmr.models.problem import Params, Problem


@functools.partial(jax.jit, static_argnums=0)
@jax.default_matmul_precision("highest")
def compiled_fit(
    static: StaticOptions, data: Data, traced: TracedOptions, lam: Array
) -> dict[str, Any]:
    """``fit`` after its checks."""
    problem = setup.make_problem(data, static, traced.penalties, lam, traced.rank)
    pilot = None
    if any(penalty.adaptive for penalty in traced.penalties):
        pilot = setup.fit_pilot(problem, jnp.minimum(traced.tol, 1e-4))
        problem = setup.adapted(problem, pilot)
    start = setup.first_point(problem, data, static, traced.start, pilot, traced.key)
    rival = None
    if traced.start is not None:
        cold = setup.first_point(problem, data, static, None, pilot, None)
        rival = cold_rival(problem, traced, start, cold)
    result = _best_of_starts(static, problem, traced, start, lam, rival)
    return in_users_units(static, problem, data, result, traced.rank)


def _best_of_starts(
    static: StaticOptions,
    problem: Problem,
    traced: TracedOptions,
    first: Params,
    lam: Array,
    rival: Rival | None,
) -> Outcome:
    def run(start: Params) -> Outcome:
        return solved(problem, static, traced, start, lam, rival)

    if static.n_starts == 1:
        return run(first)
    frozen = lax.stop_gradient(problem)
    keys = jax.random.split(traced.key, static.n_starts - 1)
    others = lax.map(lambda key: frozen.feasible(starts.random(frozen, key)), keys)
    results = lax.map(run, jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, others))
    objectives = results.solution.objective
    best = jnp.argmin(jnp.where(jnp.isnan(objectives), jnp.inf, objectives))
    return jax.tree.map(lambda leaf: leaf[best], results)


@functools.partial(jax.jit, static_argnums=0)
@jax.default_matmul_precision("highest")
def compiled_path(
    static: StaticOptions,
    data: Data,
    traced: TracedOptions,
    lams: Array,
    min_ratio: Array | None = None,
) -> dict[str, Any]:
    """``path`` after its checks."""
    one = jnp.ones((), data.X.dtype)
    problem = setup.make_problem(data, static, traced.penalties, one, traced.rank)
    noise = noise_of(problem)

    def reported(result: Outcome) -> dict[str, Any]:
        fields = in_users_units(static, problem, data, result, traced.rank)
        return fields | criteria_of(problem, data, noise, result, traced.rank)

    return jax.vmap(reported)(follow(static, problem, data, traced, lams, min_ratio))
