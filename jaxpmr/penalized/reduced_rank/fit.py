"""Fit and path. A single fit is a path of length one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpmr._internal.basics import lookup
from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr._internal.trees import cast_floats
from jaxpmr.families import Family
from jaxpmr.penalized.reduced_rank.program import compiled_path
from jaxpmr.penalized.reduced_rank.results import ReducedRankFit
from jaxpmr.penalties.base import Penalty
from jaxpmr.preprocessing import options
from jaxpmr.preprocessing.argument_types import (
    PerSample,
    Predictors,
    Rank,
)
from jaxpmr.preprocessing.arrays import working_dtype
from jaxpmr.preprocessing.memory import check_memory
from jaxpmr.preprocessing.options import check_grid
from jaxpmr.preprocessing.samples import Samples, check_samples
from jaxpmr.preprocessing.standardize import standardized
from jaxpmr.preprocessing.training import labelled
from jaxpmr.results.base import warn_if_failed
from jaxpmr.results.cautions import warn_unused
from jaxpmr.solvers import APALM, BCD, BCPD, Accelerated, Newton, Optax
from jaxpmr.solvers.forward_backward import Alternating, ForwardBackward
from jaxpmr.solvers.loop import Solver

SOLVERS: dict[str, Callable[[], Solver]] = {
    "auto": Alternating,
    "forward_backward": ForwardBackward,
    "block": lambda: ForwardBackward(n_blocks=4),
    "alternating": lambda: Alternating(inner_iter=200),
}
_OF_MATRICES = (APALM, BCD, BCPD, Accelerated, Newton, Optax)
_N_LAMS = 20


def _sized(family: Family, y: Any, weights: Any) -> Family:
    return replace(family, y_columns=y.size // len(y))


_SQUARES = Family(
    nll=lambda eta, y: jnp.square(y - eta).sum() / 2,
    mean=lambda eta: eta,
    name="reduced-rank",
    kind="quantity",
    sized=_sized,
)


@usual_promotion()
def reduced_rank(
    X: Predictors,
    Y: PerSample,
    *,
    rank: Rank = 1,
    lam: ArrayLike | Sequence[float] = 1.0,
    tol: ArrayLike | None = None,
    **settings: Any,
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
    samples = check_data(X, Y, settings, "lam", weights=settings.pop("weights", None))
    result = path_of(samples, rank=rank, lams=[lam], tol=tol, default_tol=1e-9, **settings)[0]
    warn_if_failed(result)
    return replace(labelled(result, samples), notes=samples.notes)


@usual_promotion()
def reduced_rank_path(
    X: Predictors, Y: PerSample, *, rank: Rank = 1, **settings: Any
) -> ReducedRankFit:
    """Reduced-rank fits along a grid, from a nearly full model to the empty one.

    Args:
        X: Predictors, (n, p).
        Y: Responses, (n, k). They are centred but not scaled.
        rank: At most ``min(p, k)``. It may be traced if ``max_rank`` is given.
        **settings: ``n_lams``, ``lams``, ``min_ratio``, ``weights``, ``standardize``, ``tol``,
            ``max_iter``, ``max_rank``, ``history``, ``row_names`` and ``missing``, as for
            :func:`path`, and:
            ``penalty``, on U: ``"group_lasso"`` (the default), ``"adaptive_group_lasso"``, or any
            other; ``solver``: ``"auto"``, ``"forward_backward"``, ``"block"``, ``"alternating"`` or
            an object; ``init``: a U to start from; and ``intercept=False`` for none.
    """
    samples = check_data(X, Y, settings, weights=settings.pop("weights", None))
    result = path_of(samples, rank=rank, **settings)
    warn_if_failed(result)
    return replace(labelled(result, samples), notes=samples.notes)


def check_data(
    X: Any, Y: Any, settings: dict[str, Any], grid: str = "lams", **columns: Any
) -> Samples:
    """The data, aligned by name. What describes them is taken out of ``settings``."""
    described = {name: settings.pop(name, None) for name in ("row_names", "missing")}
    samples = check_samples(X, Y, _SQUARES, **columns, **described)
    samples = replace(samples, response_shape=np.shape(Y)[1:] if np.ndim(Y) > 2 else None)
    if len(samples.shape) != 1:
        raise ValueError(f"X must have shape (samples, predictors), not {samples.X.shape}.")
    if grid == "lam" or settings.get("lams") is not None:
        for name, default in {"n_lams": _N_LAMS, "min_ratio": None}.items():
            if settings.get(name, default) != default:
                warn_unused(name, f"it shapes the automatic grid, and {grid} is given")
    penalty = settings.get("penalty", "group_lasso")
    if isinstance(penalty, Penalty) and penalty.per_class:
        warn_unused("per_class", "reduced rank has no classes")
    return replace(samples, y=samples.y.reshape(len(samples.X), -1))


def path_of(
    samples: Samples,
    *,
    rank: Any,
    n_lams: int = _N_LAMS,
    lams: Any = None,
    min_ratio: Any = None,
    penalty: str | Penalty = "group_lasso",
    solver: str | Solver = "auto",
    intercept: bool = True,
    standardize: bool = True,
    init: Any = None,
    tol: Any = None,
    default_tol: float = 1e-5,
    max_iter: Any = None,
    max_rank: int | None = None,
    history: bool = False,
) -> ReducedRankFit:
    """:func:`reduced_rank_path` on checked data, without its warning or names."""
    X, Y, weights = samples.X, samples.y, samples.weights
    dtype, (n, p) = working_dtype(X), X.shape
    rank, capacity = options.check_rank(rank, max_rank, (p, Y.shape[1]))
    (penalty,) = options.check_penalties(penalty, (p,), dtype)
    solver = solver if isinstance(solver, Solver) else lookup("solver", solver, SOLVERS)()
    if isinstance(solver, _OF_MATRICES):
        raise ValueError(f"{solver} is for pmr.fit. Choose from: {', '.join(SOLVERS)}.")
    max_iter = options.check_max_iter(max_iter, solver)
    lams = check_grid(n_lams, lams, dtype)
    # Adaptive weights square the spread of the strengths at which rows leave.
    min_ratio = options.check_min_ratio(min_ratio, 1e-4 if penalty.adaptive else 1e-2)
    if init is not None and np.shape(init) != (p, capacity):
        raise ValueError(f"init has shape {np.shape(init)}, where {(p, capacity)} is needed.")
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
    return compiled_path(
        solver, capacity, length, intercept, *arrays, penalty, rank, lams, min_ratio, tol, max_iter
    )
