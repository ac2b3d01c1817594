"""The user's choices of rank, penalty, strength and stopping, checked."""

import math
import numbers
import sys
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxpmr._internal.limits import MAX_RANK, MAX_STRENGTHS, check_limit
from jaxpmr._internal.tracing import as_dtype, is_traced, surely
from jaxpmr._internal.trees import cast_floats
from jaxpmr.models.cp import max_rank_of
from jaxpmr.penalties import as_penalty
from jaxpmr.penalties.base import Penalty
from jaxpmr.preprocessing.arrays import as_numbers
from jaxpmr.solvers import Solver

Penalties = str | Penalty | Sequence[str | Penalty | None] | None


def check_count(name: str, value: Any, least: int = 1, most: int = sys.maxsize) -> int:
    """A concrete whole number from ``least`` to ``most``."""
    if is_traced(value):
        raise TypeError(f"{name} sets the shape of an array, so it cannot be traced.")
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "iuf" or number % 1 or not number >= least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    check_limit(name, int(number), most)
    return int(number)


def check_rank(rank: Any, max_rank: int | None, shape: tuple[int, ...]) -> tuple[Any, int]:
    """The rank, which may be traced, and the number of components that arrays make room for."""
    if np.shape(as_numbers("rank", rank)):
        raise ValueError("rank must be one whole number; one for each mode needs model='tucker'.")
    if not is_traced(rank):
        rank = np.int32(check_count("rank", rank, most=MAX_RANK))
    elif max_rank is None:
        raise TypeError("A traced rank needs max_rank=, which fixes the shapes of the factors.")
    capacity = int(rank) if max_rank is None else check_count("max_rank", max_rank, most=MAX_RANK)
    limit = max_rank_of(shape)
    if capacity > limit:
        raise ValueError(
            f"Rank {capacity} is above the limit of {limit} for a coefficient of shape {shape}."
        )
    if surely(rank > capacity):
        raise ValueError(f"rank={rank} is above max_rank={capacity}.")
    return rank, capacity


def check_tucker_rank(rank: Any, max_rank: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """:func:`check_rank` with a rank for each mode. One number serves every mode that is as long."""

    def each(name: str, value: Any) -> Any:
        value = as_numbers(name, value)
        if value.shape not in [(), (len(shape),)]:
            raise ValueError(
                f"{name} must be one number, or one for each of the {len(shape)} modes."
            )
        if not is_traced(value):
            for one in np.ravel(value).tolist():
                check_count(name, one, most=MAX_RANK)
        if value.ndim == 0:
            value = value.clip(max=np.minimum(shape, math.prod(shape) // np.array(shape)))
        return value.astype(np.int32)

    rank = each("rank", rank)
    if is_traced(rank if max_rank is None else max_rank):
        raise TypeError("A traced rank needs max_rank=, which fixes the shapes of the factors.")
    capacity = tuple((rank if max_rank is None else each("max_rank", max_rank)).tolist())
    for m, (width, size) in enumerate(zip(capacity, shape, strict=True)):
        if width > (limit := min(size, math.prod(capacity) // width)):
            raise ValueError(
                f"Tucker rank {capacity} is above the limit of {limit} in mode {m}: a mode's rank can "
                f"exceed neither its length, in {shape}, nor the product of the other ranks."
            )
    if surely(rank > np.array(capacity)):
        raise ValueError(f"rank={tuple(rank.tolist())} is above max_rank={capacity}.")
    return rank, capacity


def check_ranks(ranks: Any, default_highest: int) -> tuple[int, ...]:
    """The ranks to select among, in order."""
    if is_traced(ranks):
        raise TypeError(
            "ranks sets the shapes of arrays, so it cannot be traced. The posterior weighs the ranks "
            "itself, in rank_probs; fit and path take a traced rank= beside max_rank=."
        )
    if isinstance(ranks, range | list | tuple):
        check_limit("The number of ranks", len(ranks), MAX_RANK)
    given = range(1, default_highest + 1) if ranks is None else np.ravel(ranks).tolist()
    if not given:
        raise ValueError("ranks is empty.")
    return tuple(sorted({check_count("Each of ranks", rank, most=MAX_RANK) for rank in given}))


def check_penalties(
    penalty: Penalties, shape: tuple[int, ...], dtype: np.dtype
) -> tuple[Penalty, ...]:
    """One penalty for each mode. ``None`` leaves a mode unpenalised."""
    given: list[Any] = (
        list(penalty) if isinstance(penalty, list | tuple) else [penalty] * len(shape)
    )
    if len(given) != len(shape):
        raise ValueError(f"Got {len(given)} penalties for a predictor with {len(shape)} modes.")
    penalties = tuple(as_penalty("none" if one is None else one) for one in given)
    for one, size in zip(penalties, shape, strict=True):
        if one.check is not None and one.on == "factor" and not is_traced(one.params) and size > 1:
            one.check(size, **jax.tree.map(np.asarray, one.params))
    return cast_floats(penalties, dtype)


def check_strengths(name: str, lam: Any, dtype: np.dtype) -> Any:
    """``lam`` as an array of finite numbers that are at least 0."""
    lam = as_numbers(name, lam)
    if surely(~((lam >= 0) & (lam < np.inf))):
        raise ValueError(f"{name} must be finite and at least 0, not {lam.tolist()}.")
    return as_dtype(lam, dtype)


def check_min_ratio(ratio: Any, default: float | None = None) -> Any:
    """A grid's smallest strength over its largest."""
    if ratio is not None and surely((ratio <= 0) | (ratio > 1) | (ratio != ratio)):
        raise ValueError(f"min_ratio must be above 0 and at most 1, not {ratio}.")
    return default if ratio is None else ratio


def check_tol(tol: Any, default: float, dtype: np.dtype) -> Any:
    """The tolerance. The default is loosened to what float32 can reach."""
    if tol is None:
        tol = max(default, 1e-4) if dtype == np.float32 else default
    if isinstance(tol, numbers.Real) and (tol < 0 or math.isnan(tol)):
        raise ValueError(f"tol must be at least 0, not {tol}.")
    return as_dtype(tol, dtype)


def check_max_iter(max_iter: Any, solver: Solver) -> Any:
    """The iteration limit, which may be traced."""
    if is_traced(max_iter):
        return max_iter
    limit = solver.max_iter if max_iter is None else check_count("max_iter", max_iter, least=0)
    return np.int32(min(limit, 2**31 - 1))


def as_key(key: Any) -> jax.Array:
    """A JAX key from a key, a seed, or ``None`` for seed 0."""
    if isinstance(key, int | np.integer) and not -(2**31) <= int(key) < 2**32:
        with jax.enable_x64(True):  # without it, JAX drops the upper half of a seed
            return jax.random.key(int(key))
    is_seed = key is None or (
        np.ndim(key) == 0
        and not jax.dtypes.issubdtype(jax.numpy.result_type(key), jax.dtypes.prng_key)
    )
    return jax.random.key(0 if key is None else key) if is_seed else key


def check_grid(n_lams: int, lams: Any, dtype: np.dtype) -> Any:
    """The user's grid, or NaNs that ask for the automatic one; both share a compilation."""
    if lams is None:
        return np.full(check_count("n_lams", n_lams, most=MAX_STRENGTHS), np.nan, dtype)
    if isinstance(lams, range | list | tuple) or np.ndim(lams):
        check_limit("The number of lams", len(lams), MAX_STRENGTHS)
    lams = check_strengths("lams", lams, dtype)
    if lams.ndim != 1 or len(lams) == 0:
        raise ValueError(f"lams must be a non-empty vector, but has shape {lams.shape}.")
    return lams
