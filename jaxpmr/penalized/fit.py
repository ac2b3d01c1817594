"""One model at one rank and strength."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxpmr._internal.compiling import compiled
from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr.families import Family
from jaxpmr.penalized.arguments import penalty_name, prepared
from jaxpmr.penalized.options import StaticOptions, TracedOptions
from jaxpmr.penalized.problem import DEFAULT_TOL, assembled, fields_of, minimised
from jaxpmr.penalized.results import Fit, Start
from jaxpmr.preprocessing.argument_types import (
    BasisLike,
    Covariates,
    Key,
    PerSample,
    Predictors,
    Rank,
)
from jaxpmr.preprocessing.data import Data
from jaxpmr.preprocessing.options import Penalties
from jaxpmr.preprocessing.sharding import on_any_mesh
from jaxpmr.preprocessing.training import labelled
from jaxpmr.results.base import warn_if_failed
from jaxpmr.solvers import SolverLike


@functools.partial(jax.jit, static_argnums=0)
def fit_program(
    static: StaticOptions, data: Data, traced: TracedOptions, lam: Array
) -> dict[str, Any]:
    """``problem.result(solve(solver, problem))`` for the problem of ``make_problem``, as one program."""
    problem = assembled(static, data, traced, lam)
    return fields_of(problem, minimised(problem, problem.init()))


compiled_fit = compiled(fit_program, static_argnums=0)  # the disk cache finds a program by its name


@on_any_mesh
@usual_promotion()
def fit(
    X: Predictors,
    y: PerSample,
    family: str | Family = "gaussian",
    *,
    rank: Rank = 1,
    lam: ArrayLike | Sequence[float] = 1.0,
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
) -> Fit:
    """Fit ``g(E y) = b + <U V', X>`` by minimising the summed loss plus a penalty on each factor.

    It is pure, and works under ``jit``, ``vmap`` and ``grad``. Concrete input is checked, and a
    fit that fails warns. Under a trace, bad values show in ``status`` and nothing is raised.

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(200, 4, 3))
    >>> fit(X, X[:, 1, 2] + 0.5 * X[:, 3, 2], rank=1, lam=1.0).rows.tolist()
    [False, True, False, True]

    Args:
        X: Predictors of shape (n, s, t), or with any number of modes after the samples.
        y: The response: (n,), (n, k) or (n, a, b) for several normal responses, or
            (time, event) for survival.
        family: A name from :mod:`jaxpmr.families`, or a :class:`Family`.
        rank: The number of components; for Tucker, one number or one for each mode. It may be
            traced if ``max_rank`` is given.
        lam: The penalty's strength, or one for each mode.
        penalty: A name or a :class:`Penalty`, or one for each mode. One on all factors together may
            be added to it, or follow those of the modes.
        solver: ``"auto"``, ``"bcpd"``, ``"accelerated"``, ``"bcd"``, ``"apalm"``, ``"apalm+"``,
            ``"bpg"``, ``"newton"``, ``"lbfgs"``, a solver object, or an optax optimiser.
        weights: How many times each sample counts.
        offset: Added to the linear predictor.
        covariates: Unpenalised predictors, (n, c).
        trials: The number of trials, for ``family="binomial"``.
        standardize: Centre cells and scale rows and columns first. Results are in the units of X
            either way.
        intercept: Fit b. Without it, X and the covariates are scaled but not centred.
        init: ``"auto"``, ``"marginal"``, ``"mean"``, ``"random"``, a coefficient, a tuple of
            factors, a :class:`Start`, or an earlier fit.
        n_starts: Also try ``n_starts - 1`` random starts, and keep the lowest objective.
        key: A JAX key or a seed, for random starts.
        tol: For the stopping rule and the stationarity residual. 1e-7, or 1e-4 in float32.
        max_iter: The iteration limit. Each solver has its own default.
        max_rank: The number of components that the factors have room for.
        history: Record the objective after each iteration.
        row_names: Names for summaries and plots.
        col_names: The same for the columns.
        missing: ``"drop"`` leaves out samples with a missing value, and ``"impute"`` fills cells
            from the others. By default a missing value is an error.
        model: ``"cp"``, a sum of outer products, or ``"tucker"``, a core with a factor along each
            mode. The core gets a ridge of strength ``lam``. ``"grouped"`` has no factors: the
            penalty acts on the rows of B itself, as in the ordinary group lasso.
        basis: For curved effects: a name from :mod:`jaxpmr.bases`, a :class:`Basis` or a function.
            It is one more mode, the last, wherever a keyword has an entry for each.
        symmetric: X is a network, whose rows and columns are the same nodes. The coefficient is
            then ``(U V' + V U') / 2``, and ``rows`` and ``cols`` both name the nodes.
    """
    options = {name: value for name, value in locals().items() if name not in ("X", "y", "family")}
    samples, static, data, traced, lam = prepared(X, y, family, DEFAULT_TOL, **options)
    result = Fit(**compiled_fit(static, data, traced, lam), penalty=penalty_name(traced))
    result = labelled(result, samples)  # while the program runs
    warn_if_failed(result, traced.all_penalties)
    return result
