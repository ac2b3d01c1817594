"""Fits along a grid of strengths, each started from the last."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpmr._internal.compiling import compiled
from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr._internal.tracing import as_dtype
from jaxpmr.families import Family
from jaxpmr.penalized import setup
from jaxpmr.penalized.arguments import penalty_name, prepared
from jaxpmr.penalized.continuation import solve_path
from jaxpmr.penalized.criteria import criteria_of, noise_of
from jaxpmr.penalized.multistart import Outcome
from jaxpmr.penalized.options import StaticOptions, TracedOptions
from jaxpmr.penalized.problem import exactly, unstarted
from jaxpmr.penalized.results import Fit, Path, Start
from jaxpmr.penalized.units import in_users_units
from jaxpmr.preprocessing.argument_types import (
    BasisLike,
    Covariates,
    Key,
    PerSample,
    Predictors,
    Rank,
)
from jaxpmr.preprocessing.data import Data
from jaxpmr.preprocessing.options import Penalties, check_grid, check_min_ratio
from jaxpmr.preprocessing.sharding import on_any_mesh
from jaxpmr.preprocessing.training import labelled
from jaxpmr.results.base import warn_if_failed
from jaxpmr.results.cautions import warn_if_unused, warn_unused
from jaxpmr.solvers import SolverLike

DEFAULT_TOL = 1e-5
_N_LAMS = 20
_NOT_FOR_THE_PROBLEM = ("X", "y", "family", "n_lams", "lams", "min_ratio")


@functools.partial(jax.jit, static_argnums=0)
@exactly
def path_program(
    static: StaticOptions,
    data: Data,
    traced: TracedOptions,
    lams: Array,
    min_ratio: Array | None = None,
) -> dict[str, Any]:
    """Solve one problem at each strength, and give the fields of a :class:`Path`."""
    problem = unstarted(static, data, traced, jnp.ones((), data.X.dtype))
    noise = noise_of(problem)

    def reported(outcome: Outcome) -> dict[str, Any]:
        solution = outcome.solution._replace(loss=outcome.loss, learnt=outcome.values)
        fields = in_users_units(static, problem, data, solution, outcome.lam, traced.rank)
        at = setup.with_penalty(problem, lam=outcome.lam)
        return fields | criteria_of(at, data, noise, solution, traced.rank)

    return jax.vmap(reported)(solve_path(static, problem, data, traced, lams, min_ratio))


compiled_path = compiled(path_program, static_argnums=0)


@on_any_mesh
@usual_promotion()
def path(
    X: Predictors,
    y: PerSample,
    family: str | Family = "gaussian",
    *,
    rank: Rank = 1,
    n_lams: int = _N_LAMS,
    lams: ArrayLike | Sequence[float] | None = None,
    min_ratio: ArrayLike | None = None,
    penalty: Penalties = "adaptive_group_lasso",
    solver: SolverLike = "auto",
    weights: PerSample | None = None,
    offset: PerSample | None = None,
    covariates: Covariates | None = None,
    trials: PerSample | None = None,
    standardize: bool = True,
    intercept: bool = True,
    init: str | Fit | Start | Sequence[ArrayLike] | ArrayLike = "auto",
    n_starts: int = 1,
    key: Key | None = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    max_rank: int | Sequence[int] | None = None,
    history: bool = False,
    row_names: Sequence[Any] | None = None,
    col_names: Sequence[Any] | None = None,
    missing: str | None = None,
    model: str = "cp",
    basis: BasisLike = "linear",
    symmetric: bool = False,
) -> Path:
    """Fit a grid of strengths, from a nearly full model to the empty one.

    The path is solved from dense to sparse, because a warm start at zero would never leave it.
    It works under ``jit`` and ``vmap``. Other keywords are those of :func:`fit`.

    >>> import numpy as np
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
        n_starts: At each strength, also try ``n_starts - 1`` random starts, and go on from the best.
        tol: 1e-5 by default, or 1e-4 in float32.
    """
    options = {name: value for name, value in locals().items() if name not in _NOT_FOR_THE_PROBLEM}
    has_grid = lams is not None and "it is for the automatic grid, and lams was given"
    warn_if_unused(
        n_lams=n_lams != _N_LAMS and has_grid, min_ratio=min_ratio is not None and has_grid
    )
    lams = check_grid(n_lams, lams, jax.dtypes.canonicalize_dtype(float))
    min_ratio = check_min_ratio(min_ratio)
    samples, static, data, traced, _ = prepared(X, y, family, DEFAULT_TOL, len(lams), **options)
    if setup.is_unpenalised(traced.all_penalties):
        warn_unused(
            "A grid of strengths", "there is no penalty, so all fits are alike; use pmr.fit"
        )
    fields = compiled_path(static, data, traced, as_dtype(lams, data.X.dtype), min_ratio)
    result = Path(**fields, penalty=penalty_name(traced))
    result = labelled(result, samples)  # while the program runs
    warn_if_failed(result, traced.all_penalties)
    return result
