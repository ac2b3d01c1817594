"""Turn the keywords of ``fit`` and ``path`` into the arguments of a compiled program."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpmr._support import lookup
from jaxpmr.fitting import options
from jaxpmr.fitting.arrays import as_numbers, check_finite, namespace
from jaxpmr.fitting.engine import Plan
from jaxpmr.fitting.results import Start
from jaxpmr.fitting.samples import Samples
from jaxpmr.models.factored import Factored
from jaxpmr.models.starts import STARTS
from jaxpmr.penalties.base import Penalty
from jaxpmr.solvers import as_solver


class Request(NamedTuple):
    """The choices that are pytree leaves, so that new values reuse a compilation."""

    penalties: tuple[Penalty, ...]
    rank: Any
    start: Start | None
    key: Any
    tol: Any
    max_iter: Any


def make_request(
    samples: Samples,
    dtype: np.dtype,
    *,
    rank: Any,
    lam: Any,
    default_tol: float,
    penalty: options.Penalties = "adaptive_group_lasso",
    solver: Any = "auto",
    init: Any = "auto",
    n_starts: int = 1,
    key: Any = None,
    tol: Any = None,
    max_iter: Any = None,
    max_rank: int | None = None,
    history: bool = False,
) -> tuple[Plan, Request]:
    """Check the keywords, and split them into what is static and what is not."""
    rank, room = options.check_rank(rank, max_rank, samples.shape)
    penalties = options.check_penalties(penalty, samples.shape, dtype)
    solver = as_solver(solver)
    options.warn_if_no_zeros(solver, penalties, lam)
    tol = options.check_tol(tol, max(default_tol, solver.min_tol), dtype)
    max_iter = options.check_max_iter(max_iter, solver)
    n_starts = options.check_count("n_starts", n_starts)
    named = isinstance(init, str)
    if named:
        lookup("init", init, STARTS)
    is_random = n_starts > 1 or (named and init == "random")
    key = as_key(key) if is_random else None
    plan = Plan(
        Factored(samples.family.n_outputs),
        room,
        solver,
        init if named else "auto",
        n_starts,
        options.check_count("With history, max_iter", max_iter, least=0) + 1 if history else 0,
    )
    start = None if named else _check_start(init, samples, room, dtype)
    return plan, Request(penalties, rank, start, key, tol, max_iter)


def as_key(key: Any) -> jax.Array:
    """A JAX key from a key, a seed, or ``None`` for seed 0."""
    is_seed = key is None or (
        np.ndim(key) == 0
        and not jax.dtypes.issubdtype(jax.numpy.result_type(key), jax.dtypes.prng_key)
    )
    return jax.random.key(0 if key is None else key) if is_seed else key


def _check_start(init: Any, samples: Samples, rank: int, dtype: np.dtype) -> Start:
    start = init if hasattr(init, "factors") else Start(tuple(init))
    outputs = samples.family.n_outputs
    classes = (outputs,) if outputs > 1 else ()

    def checked(name: str, value: Any, shape: tuple[int, ...]) -> Any:
        if value is None:
            return None
        array = as_numbers(f"init's {name}", value)
        if array.shape != shape:
            raise ValueError(f"init's {name} has shape {array.shape}, where {shape} is needed.")
        check_finite(f"init's {name}", array, ("index",) * array.ndim)
        return namespace(array).asarray(array, dtype)

    if len(start.factors) != len(samples.shape):
        raise ValueError(f"init needs one factor for each of the {len(samples.shape)} modes.")
    return Start(
        tuple(
            checked(f"factor {m}", start.factors[m], (*classes, size, rank))
            for m, size in enumerate(samples.shape)
        ),
        checked("intercept", start.intercept, classes),
        checked("covariate_coef", start.covariate_coef, (*classes, samples.covariates.shape[1])),
    )
