"""Fits along a grid of strengths, each started from the last."""

from collections.abc import Sequence
from typing import Any

from jax.typing import ArrayLike

from jaxpmr.engine import programs
from jaxpmr.engine.setup import is_unpenalised
from jaxpmr.families import Family
from jaxpmr.fitting.request import make_request, penalty_name, warn_of_unused
from jaxpmr.fitting.results import Path
from jaxpmr.inputs.arrays import working_dtype
from jaxpmr.inputs.curves import check_basis, expanded
from jaxpmr.inputs.faint_cells import refuse_faint_cells
from jaxpmr.inputs.memory import check_fit_memory
from jaxpmr.inputs.meshes import on_any_mesh
from jaxpmr.inputs.options import Penalties, check_grid, check_min_ratio
from jaxpmr.inputs.samples import check_samples
from jaxpmr.inputs.standardize import prepare
from jaxpmr.inputs.training import labelled
from jaxpmr.reporting.cautions import warn_if_unused, warn_once, warn_unused
from jaxpmr.reporting.remarks import texts_of
from jaxpmr.reporting.result import warn_if_failed
from jaxpmr.support.compiling import compiled
from jaxpmr.support.settings import usual_promotion

DEFAULT_TOL = 1e-5
_N_LAMS = 20

compiled_path = compiled(programs.compiled_path, static_argnums=0)


@on_any_mesh
@usual_promotion()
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
    basis: Any = "linear",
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
        tol: 1e-5 by default, or 1e-4 in float32.
    """
    named = (weights, offset, covariates, trials, row_names, col_names)
    samples = check_samples(
        X, y, family, *named, missing=missing, basis=check_basis(basis), symmetric=symmetric
    )
    warn_once(texts_of(samples.remarks))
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
    has_grid = lams is not None and "it is for the automatic grid, and lams was given"
    warn_if_unused(
        n_lams=n_lams != _N_LAMS and has_grid, min_ratio=min_ratio is not None and has_grid
    )
    if is_unpenalised(traced.penalties):
        warn_unused(
            "A grid of strengths", "there is no penalty, so all fits are alike; use pmr.fit"
        )
    lams = check_grid(n_lams, lams, dtype)
    min_ratio = check_min_ratio(min_ratio)
    check_fit_memory(samples.X, samples.expanded_shape, static, len(lams), dtype)
    wide, features = expanded(samples, dtype)
    data = prepare(wide, standardize, dtype)._replace(features=features)
    if standardize:
        refuse_faint_cells(data, samples)
    fields = compiled_path(static, data, traced, lams, min_ratio)
    result = Path(**fields, penalty=penalty_name(traced.penalties))
    result = labelled(result, samples)  # while the program runs
    warn_if_failed(result, traced.penalties)
    return result
