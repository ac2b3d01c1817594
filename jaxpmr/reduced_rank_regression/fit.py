"""Fit and path. A single fit is a path of length one."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr._support import lookup
from jaxpmr.fitting import options
from jaxpmr.fitting.arrays import as_numbers, cast_floats, check_finite, is_traced, working_dtype
from jaxpmr.fitting.engine import PILOT_RIDGE, adaptive_weights
from jaxpmr.fitting.memory import check_memory
from jaxpmr.fitting.path import check_grid
from jaxpmr.fitting.results import warn_if_failed
from jaxpmr.fitting.samples import check_names, check_weights, per_sample
from jaxpmr.fitting.standardize import Scaling, standardized
from jaxpmr.models.problem import Regularizer
from jaxpmr.models.reduced_rank import ReducedRank
from jaxpmr.penalties.base import Penalty, row_norms
from jaxpmr.reduced_rank_regression.results import ReducedRankFit
from jaxpmr.solvers.driver import Solution, Solver, Status
from jaxpmr.solvers.forward_backward import Alternating, ForwardBackward
from jaxpmr.solvers.solve import run_batched

SOLVERS: dict[str, Callable[[], Solver]] = {
    "auto": Alternating,
    "forward_backward": ForwardBackward,
    "block": lambda: ForwardBackward(n_blocks=4),
    "alternating": lambda: Alternating(inner_iter=200),
}


def reduced_rank(
    X: Any, Y: Any, *, rank: Any = 1, lam: Any = 1.0, tol: Any = None, **settings: Any
) -> ReducedRankFit:
    """Minimise ``|Y - b - X W|^2 / 2 + lam * sum_j w_j |W_j|`` over W of at most the given rank.

    At ``lam=0`` this is the closed form, with the least norm if p > n. It works under ``jit`` and
    ``vmap``. Other keywords are those of :func:`reduced_rank_path`.

    >>> X = np.random.default_rng(0).normal(size=(50, 4))
    >>> reduced_rank(X, np.outer(X[:, 2], [1, 2, 3]), rank=1, lam=5.0).rows.tolist()
    [False, False, True, False]
    """
    if np.ndim(lam):
        raise ValueError(
            "lam must be one number. For a grid, use pmr.reduced_rank_path or jax.vmap."
        )
    result = path_quietly(X, Y, rank=rank, lams=[lam], tol=tol, default_tol=1e-9, **settings)[0]
    warn_if_failed(result)
    return result


def reduced_rank_path(X: Any, Y: Any, *, rank: Any = 1, **settings: Any) -> ReducedRankFit:
    """Reduced-rank fits along a grid, from a nearly full model to the empty one.

    Args:
        X: Predictors, (n, p).
        Y: Responses, (n, k). They are centred but not scaled.
        rank: At most ``min(p, k)``. It may be traced if ``max_rank`` is given.
        **settings: ``n_lams``, ``lams``, ``min_ratio``, ``weights``, ``standardize``, ``tol``,
            ``max_iter``, ``max_rank``, ``history`` and ``row_names``, as for :func:`path`, and:
            ``penalty``, on U: ``"group_lasso"`` (the default), ``"adaptive_group_lasso"``, or any
            other; ``solver``: ``"auto"``, ``"forward_backward"``, ``"block"``, ``"alternating"`` or
            an object; ``init``: a U to start from; and ``intercept=False`` for none.
    """
    result = path_quietly(X, Y, rank=rank, **settings)
    warn_if_failed(result)
    return result


def check_responses(X: Any, Y: Any, weights: Any) -> tuple[Any, Any, Any]:
    """X, Y and the weights as checked arrays."""
    X = as_numbers("X", X, keep_on_device=True)
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(f"X must have shape (samples, predictors), not {X.shape}.")
    check_finite("X", X, ("sample", "column"))
    Y, weights = per_sample("Y", Y, X, None), check_weights(weights, X)
    if not is_traced(Y, weights) and not np.ptp(Y[weights > 0], axis=0).any():
        raise ValueError("Y is constant, so there is nothing to explain.")
    return X, Y, weights


def path_quietly(
    X: Any,
    Y: Any,
    *,
    rank: Any,
    n_lams: int = 20,
    lams: Any = None,
    min_ratio: Any = None,
    penalty: str | Penalty = "group_lasso",
    solver: str | Solver = "auto",
    weights: Any = None,
    intercept: bool = True,
    standardize: bool = True,
    init: Any = None,
    tol: Any = None,
    default_tol: float = 1e-5,
    max_iter: Any = None,
    max_rank: int | None = None,
    history: bool = False,
    row_names: Sequence[Any] | None = None,
) -> ReducedRankFit:
    """:func:`reduced_rank_path` without its warning."""
    X, Y, weights = check_responses(X, Y, weights)
    dtype, (n, p) = working_dtype(X), X.shape
    names = check_names([row_names], (p,))
    rank, room = options.check_rank(rank, max_rank, (p, Y.shape[1]))
    (penalty,) = options.check_penalties(penalty, (p,), dtype)
    solver = solver if isinstance(solver, Solver) else lookup("solver", solver, SOLVERS)()
    max_iter = options.check_max_iter(max_iter, solver)
    lams = check_grid(n_lams, lams, dtype)
    # Adaptive weights square the spread of the strengths at which rows leave.
    min_ratio = options.check_min_ratio(min_ratio, 1e-4 if penalty.adaptive else 1e-2)
    if init is not None and np.shape(init) != (p, room):
        raise ValueError(f"init has shape {np.shape(init)}, where {(p, room)} is needed.")
    check_memory(
        f"A path on X of shape {X.shape}",
        dtype.itemsize * p * (4 * n + 2 * len(lams) * Y.shape[1]),
        X,
    )
    Z, scaling = standardized(X, weights, standardize, dtype)
    responses, response_scaling = standardized(Y, weights, True, dtype)
    arrays = cast_floats((Z, responses, scaling, response_scaling, weights, init), dtype)
    tol = options.check_tol(tol, default_tol, dtype)
    length = int(max_iter) + 1 if history else 0
    result = _path(
        solver, room, length, intercept, *arrays, penalty, rank, lams, min_ratio, tol, max_iter
    )
    return replace(result, names=names)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
@jax.default_matmul_precision("highest")
def _path(
    solver: Solver,
    room: int,
    history: int,
    intercept: bool,
    X: Array,
    Y: Array,
    scaling: Scaling,
    responses: Scaling,
    weights: Array,
    init: Array | None,
    penalty: Penalty,
    rank: Array,
    lams: Array,
    min_ratio: Array,
    tol: Array,
    max_iter: Array,
) -> ReducedRankFit:
    (scale,), Y = scaling.scales, Y.T * responses.scales[0]
    if intercept:
        shift = X @ weights / weights.sum()  # zero already if X was standardised
        X, center, mean = X - shift[:, None], scaling.center + shift * scale, responses.center
    else:
        X, Y = X + (scaling.center / scale)[:, None], Y + responses.center
        center, mean = jnp.zeros_like(scale), jnp.zeros_like(responses.center)
    X, Y = X * jnp.sqrt(weights), Y * jnp.sqrt(weights)[:, None]
    free = (X != 0).any(1)[:, None] & (jnp.arange(room) < rank)
    if "width" in penalty.params:  # the paper's penalty has no factor for the length of a row
        penalty = penalty.with_params(width=1.0)
    gram = X @ X.T if len(X) <= 2 * X.shape[1] else None
    problem = ReducedRank(
        X, gram, X @ Y, jnp.square(Y).sum(), Regularizer(penalty, jnp.ones_like(tol), free)
    )

    pilot = problem.ridge_solution(Y, PILOT_RIDGE * problem.curvatures().mean())
    if penalty.adaptive:
        penalty = penalty.with_params(weights=adaptive_weights(pilot))
    # Each row's penalty per unit of length gives the strength at which zero becomes the optimum.
    price = row_norms(jax.grad(replace(problem.regularizer, penalty=penalty).value)(pilot))
    largest = jnp.where(price > 0, row_norms(problem.cross) / price, 0).max()
    spaced = largest * (1 + 1e-4) * min_ratio ** np.linspace(1, 0, len(lams))
    lams = jnp.where(jnp.isnan(lams).all(), spaced.astype(lams.dtype), lams)
    order = jnp.argsort(lams)

    def solve_at(previous: Array, lam: Array) -> tuple[Array, ReducedRankFit]:
        at = replace(problem, regularizer=Regularizer(penalty, lam, free))
        if init is None and not penalty.constrains:
            previous = lax.cond(
                lam == 0, lambda: problem.ridge_solution(Y, 0 * lam), lambda: previous
            )
        solution = run_batched(
            solver, history, at, at.regularizer.prox(previous, 0 * lam), tol, max_iter
        )
        valid = (lam >= 0) & (rank >= 1) & (rank <= room) & (weights >= 0).all()
        solution = solution._replace(
            status=jnp.where(valid, solution.status, int(Status.INVALID_INPUT))
        )
        return solution.params, to_fit(at, solution)

    def to_fit(at: ReducedRank, solution: Solution) -> ReducedRankFit:
        U, V = solution.params / scale[:, None], at.rotation(solution.params)
        coef = U @ V.T
        center_eta = mean - intercept * scaling.center_error @ coef
        loss = solution.objective - at.regularizer.value(solution.params)
        return ReducedRankFit(
            coef,
            center_eta - center @ coef,
            (U, V),
            (abs(U) > 0).any(1),
            rank,
            at.regularizer.lam,
            solution.objective,
            loss,
            solution.residual,
            solution.n_iter,
            solution.status,
            solution.history,
            center,
            center_eta,
        )

    fits = lax.scan(solve_at, pilot if init is None else init * scale[:, None], lams[order])[1]
    return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], fits)
