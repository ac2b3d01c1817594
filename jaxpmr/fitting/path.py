"""Fits along a grid of strengths, each started from the last."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpmr.families import Family
from jaxpmr.fitting import engine, grid
from jaxpmr.fitting.arrays import on_any_mesh, working_dtype
from jaxpmr.fitting.memory import check_fit_memory
from jaxpmr.fitting.options import Penalties, check_count, check_min_ratio, check_strengths
from jaxpmr.fitting.request import Request, make_request
from jaxpmr.fitting.results import Path, retyped, warn_if_failed
from jaxpmr.fitting.samples import check_samples
from jaxpmr.fitting.standardize import Data, prepare
from jaxpmr.models.problem import Params, Problem, choose
from jaxpmr.solvers.driver import Solution, Status
from jaxpmr.solvers.solve import solve

DEFAULT_TOL = 1e-5
_MAX_DOUBLINGS = 8


@on_any_mesh
def path(
    X: Any,
    y: Any,
    family: str | Family = "gaussian",
    *,
    rank: ArrayLike = 1,
    n_lams: int = 20,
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
    max_rank: int | None = None,
    history: bool = False,
    row_names: Sequence[Any] | None = None,
    col_names: Sequence[Any] | None = None,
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
    samples = check_samples(X, y, family, weights, offset, covariates, trials, row_names, col_names)
    dtype = working_dtype(samples.X)
    plan, request = make_request(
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
    )
    lams = check_grid(n_lams, lams, dtype)
    min_ratio = check_min_ratio(min_ratio)
    check_fit_memory(samples.X, plan.max_rank * plan.model.n_outputs, len(lams), dtype.itemsize)
    result, _ = compiled_path(plan, prepare(samples, standardize, dtype), request, lams, min_ratio)
    warn_if_failed(result)
    return replace(result, names=samples.names)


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
    plan: engine.Plan, data: Data, request: Request, lams: Array, min_ratio: Array | None = None
) -> tuple[Path, Params]:
    """``path`` after its checks. It also returns the standardised parameters."""
    one = jnp.ones((), data.X.dtype)
    problem = engine.make_problem(data, plan, request.penalties, one, request.rank)
    pilot = engine.fit_pilot(problem, jnp.minimum(request.tol, 1e-4))
    problem = engine.adapted(problem, pilot)
    start = engine.first_point(problem, data, plan, request.start, pilot, request.key)
    automatic = jnp.isnan(lams).all()
    largest = grid.top(problem, pilot)
    ratio = grid.bottom_ratio(problem, pilot, largest) if min_ratio is None else min_ratio
    spaced = (largest * ratio ** np.linspace(1, 0, len(lams))).astype(one.dtype)
    lams = jnp.where(automatic, spaced, lams)
    can_empty = len(lams) > 1 and any(r.penalty.kinks != "none" for r in problem.regularizers)
    doublings = _MAX_DOUBLINGS * (automatic & can_empty)
    order = jnp.argsort(lams)
    results = _follow(plan, problem, request, start, lams[order], doublings)
    results = jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], results)
    convert = functools.partial(engine.to_fit, problem, data, rank=request.rank)
    fits = jax.vmap(convert)(*results)
    return retyped(fits, Path), results[0].params


def _follow(
    plan: engine.Plan,
    problem: Problem,
    request: Request,
    start: Params,
    lams: Array,
    doublings: Array,
) -> tuple[Solution, Array, Array]:
    """Each strength's solution, loss and lambda. The last is doubled while its model is not empty."""
    last = len(lams) - 1

    @jax.jit
    def solve_at(lam: Array, start: Params) -> tuple[Solution, Array, Array]:
        at = engine.with_penalty(problem, lam=lam)
        solution = solve(plan.solver, at, start, request.tol, request.max_iter, plan.history)
        valid = (lam >= 0) & (request.rank >= 1) & (request.rank <= plan.max_rank)
        solution = engine.diagnosed(at, solution, valid)
        return solution, problem.loss(solution.params), lam

    def advance(state: tuple[Array, Params, Params, Any]) -> tuple[Array, Params, Params, Any]:
        count, latest, earlier, results = state
        index = jnp.minimum(count, last)
        lam = lams[index] * 2 ** (count - index).astype(lams.dtype)
        steps = jnp.diff(lams[jnp.maximum(index + jnp.arange(-2, 1), 0)])
        ahead = _extrapolated(engine.with_penalty(problem, lam=lam), latest, earlier, steps)
        result = solve_at(lam, ahead)
        results = jax.tree.map(lambda stack, new: stack.at[index].set(new), results, result)
        usable = result[0].status < int(Status.NON_FINITE)
        return count + 1, choose(usable, result[0].params, latest), latest, results

    def unfinished(state: tuple[Array, Params, Params, Any]) -> Array:
        return (state[0] <= last) | ((state[0] <= last + doublings) & problem.coef(state[1]).any())

    shapes = jax.eval_shape(solve_at, lams[0], start)
    empty = jax.tree.map(lambda leaf: jnp.zeros((len(lams), *leaf.shape), leaf.dtype), shapes)
    return lax.while_loop(unfinished, advance, (jnp.asarray(0), start, start, empty))[3]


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
