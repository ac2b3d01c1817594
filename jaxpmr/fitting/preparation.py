"""What ``fit``, ``path`` and ``make_problem`` do on the host: check the input, and standardise it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpmr.engine.data import Data
from jaxpmr.engine.options import StaticOptions, TracedOptions
from jaxpmr.engine.setup import is_unpenalised
from jaxpmr.families import Family
from jaxpmr.fitting.request import make_request, warn_of_unused
from jaxpmr.inputs.arrays import working_dtype
from jaxpmr.inputs.curves import check_basis, expanded
from jaxpmr.inputs.faint_cells import refuse_faint_cells
from jaxpmr.inputs.memory import check_fit_memory
from jaxpmr.inputs.options import Penalties, check_strengths
from jaxpmr.inputs.samples import Samples, check_samples
from jaxpmr.inputs.standardize import prepare
from jaxpmr.reporting.cautions import warn_once, warn_unused
from jaxpmr.reporting.remarks import texts_of
from jaxpmr.support.tracing import surely


class Prepared(NamedTuple):
    """The checked samples, and the arguments of a compiled program."""

    samples: Samples
    static: StaticOptions
    data: Data
    traced: TracedOptions
    lam: Any


def prepared(
    X: Any,
    y: Any,
    family: str | Family,
    default_tol: float,
    n_fits: int = 1,
    /,
    *,
    rank: Any = 1,
    lam: Any = 1.0,
    penalty: Penalties = "adaptive_group_lasso",
    weights: Any = None,
    offset: Any = None,
    covariates: Any = None,
    trials: Any = None,
    standardize: bool = True,
    intercept: bool = True,
    key: Any = None,
    row_names: Sequence[Any] | None = None,
    col_names: Sequence[Any] | None = None,
    missing: str | None = None,
    basis: Any = "linear",
    symmetric: bool = False,
    **solving: Any,
) -> Prepared:
    """Check the keywords of :func:`fit`. ``n_fits`` is how many results must fit in memory."""
    named = (weights, offset, covariates, trials, row_names, col_names)
    more = {"missing": missing, "basis": check_basis(basis), "symmetric": symmetric}
    samples = check_samples(X, y, family, *named, **more)  # type: ignore[arg-type]
    warn_once(texts_of(samples.remarks))
    dtype, shape = working_dtype(samples.X), samples.expanded_shape
    lam = check_strengths("lam", lam, dtype)
    if np.shape(lam) not in [(), (len(shape),)]:
        raise ValueError(
            f"lam must be one number, or one for each of the {len(shape)} modes, but has "
            f"shape {lam.shape}. For a grid, use pmr.path or jax.vmap."
        )
    if samples.basis is not None and not intercept:
        raise ValueError("A basis is centred, so it needs an intercept.")
    static, traced = make_request(
        samples,
        dtype,
        rank=rank,
        lam=lam,
        default_tol=default_tol,
        penalty=penalty,
        key=key,
        **solving,
    )
    warn_of_unused(samples, static, key, standardize, penalty)
    if is_unpenalised(traced.all_penalties) and surely((lam != 0) & (lam != 1)):
        warn_unused("lam", "there is no penalty")
    check_fit_memory(samples.X, shape, static, n_fits, dtype)
    wide, features = expanded(samples, dtype)
    centre = bool(intercept) or not samples.family.intercept
    data = prepare(wide, standardize, dtype, intercept=centre)._replace(features=features)
    if standardize and centre:
        refuse_faint_cells(data, samples)
    return Prepared(samples, static, data, traced, lam)
