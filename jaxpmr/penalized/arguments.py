"""Check the keywords of ``fit``, ``path`` and ``make_problem``, and standardise the data for them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpmr._internal.basics import lookup
from jaxpmr._internal.limits import MAX_RECORDED, MAX_RUNS
from jaxpmr._internal.tracing import as_dtype, surely
from jaxpmr._internal.trees import cast_floats
from jaxpmr.families import Family
from jaxpmr.models.base import Model
from jaxpmr.models.cp import CP, unsymmetrised_factors
from jaxpmr.models.grouped import Grouped
from jaxpmr.models.starts import STARTS
from jaxpmr.models.tucker import Tucker
from jaxpmr.models.unfactored import Unfactored
from jaxpmr.penalized.options import CoefStart, StaticOptions, TracedOptions
from jaxpmr.penalized.results import Start
from jaxpmr.penalized.setup import is_unpenalised
from jaxpmr.penalties.base import Penalty, split_off_joint
from jaxpmr.penalties.sums import describe, terms_of
from jaxpmr.preprocessing import options
from jaxpmr.preprocessing.arrays import as_numbers, check_finite, working_dtype
from jaxpmr.preprocessing.basis_expansion import check_basis, expanded
from jaxpmr.preprocessing.data import Data, active_modes
from jaxpmr.preprocessing.memory import check_memory
from jaxpmr.preprocessing.mismatched_units import refuse_mismatched_units
from jaxpmr.preprocessing.options import Penalties, check_strengths
from jaxpmr.preprocessing.samples import Samples, check_samples
from jaxpmr.preprocessing.standardize import prepare
from jaxpmr.results.cautions import warn_once, warn_unused
from jaxpmr.results.remarks import texts_of
from jaxpmr.solvers import as_solver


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
        refuse_mismatched_units(data, samples)
    return Prepared(samples, static, data, traced, lam)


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
    model: str = "cp",
) -> tuple[StaticOptions, TracedOptions]:
    """Check the keywords, and split them into what is static and what is not."""
    (penalty, joint), build = split_off_joint(penalty), lookup("model", model, _MODELS)
    penalties = _check_penalties(penalty, samples, dtype)
    if any(one.on == "coef" for one in penalties):
        if model != "cp" or joint or isinstance(penalty, list | tuple) or np.ndim(lam):
            raise ValueError(
                "A penalty on the coefficient is the only one, with one lam and no model=. Add others "
                "to it with +."
            )
        build, penalties = _unfactored, penalties[:1] * len(penalties)
    has_prox = joint is not None and not joint.is_differentiable
    if has_prox and (not is_unpenalised(penalties) or len(terms_of(joint)) > 1):
        raise ValueError("A penalty on='factors' that has a prox must be the only one.")
    chosen, rank, capacity = build(samples, rank, max_rank)
    solver = as_solver(solver)
    tol = options.check_tol(tol, max(default_tol, solver.min_tol), dtype)
    max_iter = options.check_max_iter(max_iter, solver)
    n_starts = options.check_count("n_starts", n_starts, most=MAX_RUNS)
    named = isinstance(init, str)
    if named:
        lookup("init", init, STARTS)
    elif isinstance(chosen, Grouped):
        raise ValueError("model='grouped' has no factors to start from, so init must be a name.")
    is_random = n_starts > 1 or (named and init == "random")
    key = options.as_key(key) if is_random else None
    static = StaticOptions(
        chosen,
        capacity,
        solver,
        init if named else "auto",
        n_starts,
        options.check_count("With history, max_iter", max_iter, 0, MAX_RECORDED) + 1
        if history
        else 0,
        samples.symmetric,
    )
    needs_coef = isinstance(chosen, Unfactored)
    start = None if named else _check_start(init, samples, capacity, dtype, needs_coef)
    start_rank = getattr(init, "rank", None)
    return static, TracedOptions(
        penalties, rank, start, key, tol, max_iter, start_rank, cast_floats(joint, dtype)
    )


def check_fit_memory(
    X: Any, shape: tuple[int, ...], static: StaticOptions, n_fits: int, dtype: np.dtype
) -> None:
    """A fit holds one standardised copy of X, each factor's design, and its results.

    With a basis, ``shape`` has its mode too, and there is a copy before the standardised one.
    """
    n, copies = len(X), 1 + (shape != X.shape[1:])
    cells, components = math.prod(shape), int(np.max(static.max_rank)) * static.model.n_outputs
    entries = copies * n * cells + 3 * n * components * sum(shape) + 3 * n_fits * cells
    check_memory(f"Making {n_fits:,} fit(s) on X of shape {X.shape}", entries * dtype.itemsize, X)


def penalty_name(traced: TracedOptions) -> str:
    """The modes' penalties in words, once if they are all the same; and any on all factors."""
    names = [describe(one) + " for each class" * one.per_class for one in traced.penalties]
    own = names[0] if len(set(names)) == 1 else "; ".join(names)
    return (
        own if traced.joint is None else f"{own} + {describe(traced.joint)}".removeprefix("none + ")
    )


def _check_penalties(penalty: Any, samples: Samples, dtype: np.dtype) -> tuple[Penalty, ...]:
    """Unless it is given one, a basis gets the plain penalty that is most like the others."""
    if isinstance(penalty, list | tuple) and len(penalty) == len(samples.expanded_shape):
        return options.check_penalties(penalty, samples.expanded_shape, dtype)
    own = options.check_penalties(penalty, samples.shape, dtype)
    if samples.basis is None:
        return own
    plain = "adaptive_group_lasso" if any(one.adaptive for one in own) else "group_lasso"
    if all(one.kinks == "none" for one in own):
        plain = "none" if is_unpenalised(own) else "ridge"
    return own + options.check_penalties(plain, samples.expanded_shape[-1:], dtype)


def _cp(samples: Samples, rank: Any, max_rank: Any) -> tuple[Model, Any, Any]:
    return CP(samples.family.n_outputs), *options.check_rank(rank, max_rank, samples.expanded_shape)


def _tucker(samples: Samples, rank: Any, max_rank: Any) -> tuple[Model, Any, Any]:
    if samples.symmetric:
        raise ValueError("symmetric=True needs model='cp'.")
    rank, capacity = options.check_tucker_rank(rank, max_rank, samples.expanded_shape)
    ranks = tuple(capacity[m] for m in active_modes(samples.expanded_shape))
    return Tucker(samples.family.n_outputs, ranks), rank, capacity


def _grouped(samples: Samples, rank: Any, max_rank: Any) -> tuple[Model, Any, Any]:
    shape = samples.expanded_shape
    if len(shape) != 2 or min(shape) == 1 or samples.family.n_outputs > 1 or samples.symmetric:
        raise ValueError(
            "model='grouped' needs a matrix predictor and one response, and takes no classes, basis "
            "or network."
        )
    if max_rank is not None or np.shape(rank) or surely(rank != 1):
        warn_unused("A rank", "model='grouped' leaves every cell free")
    return Grouped(), np.int32(min(shape)), min(shape)


def _unfactored(samples: Samples, rank: Any, max_rank: Any) -> tuple[Model, Any, Any]:
    if max_rank is not None or np.shape(rank) or surely(rank != 1):
        warn_unused("A rank", "a penalty on the coefficient leaves it free")
    shape = samples.expanded_shape
    sizes = tuple(shape[m] for m in active_modes(shape))
    return Unfactored(samples.family.n_outputs, sizes), np.int32(1), 1


_MODELS = {"cp": _cp, "tucker": _tucker, "grouped": _grouped}


def warn_of_unused(
    samples: Samples, static: StaticOptions, key: Any, standardize: bool, penalty: Any
) -> None:
    """Warn of those keywords of both ``fit`` and ``path`` that cannot take effect."""
    for name in ("groups", "order"):
        if getattr(samples, name) is not None:
            reason = "a penalised fit takes the samples to be independent; use select"
            warn_unused(f"The table's {name}", reason)
    if key is not None and static.n_starts == 1 and static.init != "random":
        warn_unused("key", "it is for random starts, and there are none")
    if static.init == "mean" and standardize:
        warn_unused("init='mean'", "standardised data have a mean of zero; pass standardize=False")
    if isinstance(penalty := split_off_joint(penalty)[0], list | tuple):
        modes, why = active_modes(samples.expanded_shape), "a mode of length 1 gets no factor"
        if isinstance(static.model, Grouped):
            modes, why = modes[:1], "model='grouped' penalises the rows alone"
        for m in set(range(len(penalty))) - set(modes):
            if penalty[m] is not None and all(
                penalty[m] is not p for p in (*penalty[:m], *penalty[m + 1 :])
            ):
                warn_unused(f"The penalty of mode {m}", why)


def _check_start(
    init: Any, samples: Samples, rank: Any, dtype: np.dtype, needs_coef: bool
) -> Start | CoefStart:
    outputs = samples.family.n_outputs
    classes = (outputs,) if outputs > 1 else ()

    def checked(name: str, value: Any, shape: tuple[int, ...]) -> Any:
        if value is None:
            return None
        array = as_numbers(f"init's {name}", value)
        if samples.response_shape and array.size == math.prod(shape):
            array = array.reshape(shape)
        if array.shape != shape:
            raise ValueError(f"init's {name} has shape {array.shape}, where {shape} is needed.")
        check_finite(f"init's {name}", array, ("index",) * array.ndim)
        return as_dtype(array, dtype)

    fixed = (
        checked("intercept", getattr(init, "intercept", None), classes),
        checked(
            "covariate_coef",
            getattr(init, "covariate_coef", None),
            (*classes, samples.covariates.shape[1]),
        ),
    )
    is_array = hasattr(init, "shape")
    is_coef = is_array and (
        init.ndim != 3 + len(classes) or init.shape[-len(samples.shape) :] == samples.shape
    )
    if is_coef or needs_coef:
        if samples.basis is not None or not (is_array or hasattr(init, "coef")):
            raise ValueError(
                "With a basis, init must be a fit or factors; under a penalty on the coefficient, a fit "
                "or a coefficient."
            )
        coef = init if is_array else init.coef
        return CoefStart(checked("coefficient", coef, (*classes, *samples.shape)), *fixed)
    start = init if hasattr(init, "factors") else Start(tuple(init))
    widths = np.broadcast_to(rank, len(samples.expanded_shape)).tolist()
    shapes = [*zip(samples.expanded_shape, widths, strict=True), *[rank] * isinstance(rank, tuple)]
    core = getattr(start, "core", None)
    factors = (*start.factors, *([] if core is None else [core]))
    if getattr(getattr(start, "training", None), "symmetric", False):
        factors = unsymmetrised_factors(factors)
    if len(factors) != len(shapes):
        more = ", and then the core" if isinstance(rank, tuple) else ", and no core"
        raise ValueError(
            f"init needs one factor for each of the {len(samples.expanded_shape)} modes{more}."
        )
    return Start(
        tuple(checked(f"factor {m}", factors[m], (*classes, *s)) for m, s in enumerate(shapes)),
        *fixed,
    )
