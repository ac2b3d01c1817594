"""Fits along a grid of strengths, each started from the last."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpmr.families import Family
from jaxpmr.fitting import engine, grid, learning
from jaxpmr.fitting.arrays import on_any_mesh, working_dtype
from jaxpmr.fitting.cautions import warn_unused
from jaxpmr.fitting.engine import Solved, StaticOptions, TracedOptions
from jaxpmr.fitting.memory import check_fit_memory
from jaxpmr.fitting.options import Penalties, check_count, check_min_ratio, check_strengths
from jaxpmr.fitting.request import make_request, warn_of_unused
from jaxpmr.fitting.results import Path, retyped, warn_if_failed
from jaxpmr.fitting.samples import check_samples
from jaxpmr.fitting.standardize import Data, prepare
from jaxpmr.fitting.training import labelled
from jaxpmr.models.problem import Params, Problem, choose
from jaxpmr.solvers.driver import Status

DEFAULT_TOL = 1e-5
_N_LAMS = 20
_MAX_DOUBLINGS = 8


@on_any_mesh
def path(
    X: Any,
    y: Any,
    family: str | Family = "gaussian",
    *,
    rank: Any = 1,
    n_lams: int = _N_LAMS,
    lams: Any = None,
    min_ratio: ArrayLike | None = None,
    penalty: Penalties = "adaptive_group_lasso",
    solver: Any = "auto",
    weights: Any = None,
    offset: Any = None,
    covariates: Any = None,
    trials: Any = None,
    standardize: bool = True,
    init: Any = "auto",
    key: Any = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    max_rank: Any = None,
    history: bool = False,
    row_names: Sequence[Any] | None = None,
    col_names: Sequence[Any] | None = None,
    missing: str | None = None,
    model: str = "cp",
) -> Path:
    """Fit a grid of strengths, from a nearly full model to the empty one.

    The path is solved from dense to sparse, because a warm start at zero would never leave it.
    It works under ``jit`` and ``vmap``. Other keywords are those of :func:`fit`.

    >>> X = np.random.default_rng(0).normal(size=(200, 4, 3))
    >>> result = path(X, X[:, 1, 2] + 0.1 * X[:, 0, 0], n_lams=10)
    >>> result.coef.shape, int(result.rows[-1].sum())
    ((10, 4, 3), 0)

    Args:
        n_lams: The length of the automatic grid, which is evenly spaced in ``log(lam)``. Its last
            value is doubled until the model is empty.
        lams: A grid of your own, in any order. Results keep that order.
        min_ratio: The automatic grid's smallest value over its largest. By default it is
            estimated from the pilot fit.
        tol: 1e-5 by default, or 1e-4 in float32.
    """
    samples = check_samples(
        X, y, family, weights, offset, covariates, trials, row_names, col_names, missing=missing
    )
    dtype = working_dtype(samples.X)
    static, traced = make_request(
        samples,
        dtype,
        rank=rank,
        lam=1.0,
        default_tol=DEFAULT_TOL,
        penalty=penalty,
        solver=solver,
        init=init,
        key=key,
        tol=tol,
        max_iter=max_iter,
        max_rank=max_rank,
        history=history,
        model=model,
    )
    warn_of_unused(samples, static, key, standardize, penalty)
    for name, given in [("n_lams", n_lams != _N_LAMS), ("min_ratio", min_ratio is not None)]:
        if given and lams is not None:
            warn_unused(name, "it is for the automatic grid, and lams was given")
    if engine.is_unpenalised(traced.penalties):
        warn_unused(
            "A grid of strengths", "there is no penalty, so all fits are alike; use pmr.fit"
        )
    lams = check_grid(n_lams, lams, dtype)
    min_ratio = check_min_ratio(min_ratio)
    check_fit_memory(
        samples.X, int(np.max(static.max_rank)) * static.model.n_outputs, len(lams), dtype.itemsize
    )
    result, _ = compiled_path(static, prepare(samples, standardize, dtype), traced, lams, min_ratio)
    warn_if_failed(result)
    learning.warn_if_unbounded(result)
    return labelled(result, samples)


def check_grid(n_lams: int, lams: Any, dtype: np.dtype) -> Any:
    """The user's grid, or NaNs that ask for the automatic one; both share a compilation."""
    if lams is None:
        return np.full(check_count("n_lams", n_lams), np.nan, dtype)
    lams = check_strengths("lams", lams, dtype)
    if lams.ndim != 1 or len(lams) == 0:
        raise ValueError(f"lams must be a non-empty vector, but has shape {lams.shape}.")
    return lams


@functools.partial(jax.jit, static_argnums=0)
@jax.default_matmul_precision("highest")
def compiled_path(
    static: StaticOptions,
    data: Data,
    traced: TracedOptions,
    lams: Array,
    min_ratio: Array | None = None,
) -> tuple[Path, Params]:
    """``path`` after its checks. It also returns the standardised parameters."""
    one = jnp.ones((), data.X.dtype)
    problem = engine.make_problem(data, static, traced.penalties, one, traced.rank)
    pilot = engine.fit_pilot(problem, jnp.minimum(traced.tol, 1e-4))
    problem = engine.adapted(problem, pilot)
    start = engine.first_point(problem, data, static, traced.start, pilot, traced.key)
    automatic = jnp.isnan(lams).all()
    largest = grid.top(problem, pilot)
    ratio = grid.bottom_ratio(problem, pilot, largest) if min_ratio is None else min_ratio
    spaced = (largest * ratio ** np.linspace(1, 0, len(lams))).astype(one.dtype)
    lams = jnp.where(automatic, spaced, lams)
    can_empty = len(lams) > 1 and any(r.penalty.kinks != "none" for r in problem.regularizers)
    doublings = _MAX_DOUBLINGS * (automatic & can_empty)
    order = jnp.argsort(lams)
    results = _follow(static, problem, traced, start, lams[order], doublings)
    results = jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], results)
    fits = jax.vmap(lambda result: engine.fit_of(problem, data, result, traced.rank))(results)
    return retyped(fits, Path), results.solution.params


def _follow(
    static: StaticOptions,
    problem: Problem,
    traced: TracedOptions,
    start: Params,
    lams: Array,
    doublings: Array,
) -> Solved:
    """Each strength's solution. The last strength is doubled while its model is not empty."""
    last, null_values = len(lams) - 1, learning.values_of(problem)
    State = tuple[Array, Params, Params, Array, Solved]

    def at(lam: Array, values: Array) -> Problem:
        return learning.at_values(engine.with_penalty(problem, lam=lam), values)

    @jax.jit
    def solve_at(lam: Array, start: Params, values: Array) -> Solved:
        return engine.solved(at(lam, values), static, traced, start, lam)

    def advance(state: State) -> State:
        count, latest, earlier, values, results = state
        index = jnp.minimum(count, last)
        lam = lams[index] * 2 ** (count - index).astype(lams.dtype)
        steps = jnp.diff(lams[jnp.maximum(index + jnp.arange(-2, 1), 0)])
        result = solve_at(lam, _extrapolated(at(lam, values), latest, earlier, steps), values)
        results = jax.tree.map(lambda stack, new: stack.at[index].set(new), results, result)
        status = result.solution.status
        newest = choose(status < int(Status.NON_FINITE), result.solution.params, latest)
        # A noise level that has fallen to nothing would outweigh every later strength.
        values = jnp.where(status == int(Status.CONVERGED), result.values, null_values)
        return count + 1, newest, latest, values, results

    def unfinished(state: State) -> Array:
        return (state[0] <= last) | ((state[0] <= last + doublings) & problem.coef(state[1]).any())

    shapes = jax.eval_shape(solve_at, lams[0], start, null_values)
    empty = jax.tree.map(lambda leaf: jnp.zeros((len(lams), *leaf.shape), leaf.dtype), shapes)
    first = (jnp.asarray(0), start, start, null_values, empty)
    return lax.while_loop(unfinished, advance, first)[-1]


def _extrapolated(problem: Problem, latest: Params, earlier: Params, steps: Array) -> Params:
    """Continue the line through the last two solutions, if that is a better start than the last."""
    reach = jnp.where(steps[0] > 0, jnp.minimum(steps[1] / steps[0], 1.0), 0)
    line = jax.tree.map(lambda now, before: now + reach * (now - before), latest, earlier)
    pairs = zip(line.factors, latest.factors, strict=True)
    factors = tuple(
        jnp.where((new * old).sum(1, keepdims=True) > 0, new * (old != 0), 0) for new, old in pairs
    )
    line = line._replace(factors=factors)
    return choose(problem.objective(line) < problem.objective(latest), line, latest)
