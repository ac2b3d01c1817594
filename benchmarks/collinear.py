"""Penalised paths on real, collinear data: float32 against float64, and penalties without ``kinks``."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpmr as pmr
from benchmarks.measure import Context, line, remark, timed
from paper_figures.data import IN_PACKAGES, Real, load
from tests.own_penalties import LOG_SUM, trend_filter

NAMES = ("dryer", "formation", "lam_etch", "covid", "hydraulic")


def _data_sets(context: Context) -> Iterator[tuple[str, Real]]:
    for name in NAMES:
        if name in IN_PACKAGES or context.dataset(f"{name}.npz") is not None:
            yield name, load(name, context.data and str(context.data))


def _largest_gap(narrow: Any, wide: Any, compared: np.ndarray) -> float:
    """The largest relative distance between the members of two stacks."""
    narrow, wide = (np.reshape(stack, (len(stack), -1))[compared] for stack in (narrow, wide))
    gaps = np.linalg.norm(narrow - wide, axis=1) / np.linalg.norm(wide, axis=1).clip(1e-300)
    return gaps.max(initial=0)


def _gradients(data: Real, lams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the loss on every fourth sample, in the log of each strength; and each fit's support."""
    X, y, test = data.X, data.y, np.arange(len(data.y)) % 4 == 0

    def held_out(log_lam: jax.Array) -> tuple[jax.Array, jax.Array]:
        fit = pmr.fit(X[~test], y[~test], data.family, rank=2, lam=jnp.exp(log_lam))
        losses = jax.vmap(fit.family.nll)(fit.linear_predictor(X[test]), y[test])
        return losses.mean(), jnp.concatenate(fit.supports)

    return jax.device_get(jax.jit(jax.vmap(jax.grad(held_out, has_aux=True)))(np.log(lams)))


def precisions(context: Context) -> Iterator[str]:
    for name, data in _data_sets(context):
        with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
            narrow = jax.device_get(pmr.path(*data[:3], rank=2))
            slopes, supports = _gradients(data, narrow.lams)
        wide = pmr.path(*data[:3], rank=2, lams=narrow.lams, tol=1e-10)
        wide_slopes, wide_supports = _gradients(data, narrow.lams.astype(float))
        compared = (supports == wide_supports).all(1) & np.isfinite(slopes)
        yield remark(
            f"float32 against float64 on {name}",
            f"{narrow.converged.sum()} of 20 converged, within "
            f"{_largest_gap(narrow.coef, wide.coef, narrow.converged):.0e}; {compared.sum()} gradients "
            f"within {_largest_gap(slopes, wide_slopes, compared):.0e}, and {np.isnan(slopes).sum()} NaN",
        )


def any_penalty(context: Context) -> Iterator[str]:
    for name, data in _data_sets(context):
        path = functools.partial(pmr.path, *data[:3], rank=2)
        trend = ("group_lasso", trend_filter(data.X.shape[2]))
        with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
            plain = timed(functools.partial(path, penalty="group_lasso"), 3).warm
            for label, penalty in {"`fused`": "fused", "trend": trend, "log-sum": LOG_SUM}.items():
                call = functools.partial(path, penalty=penalty)
                timing, count = timed(call, 1), call().converged.sum()
                case = f"A path with {label} on {name}, against the group lasso"
                yield line(case, timing, plain, None, f"{count} of 20 converged")
