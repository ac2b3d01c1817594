"""Many paths at once."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxpmr as pmr
from benchmarks.measure import Context, line, remark, timed


def _one_path(seed: Any) -> jax.Array:
    data = pmr.studies.simulate(seed, 200, coef=pmr.studies.paper_coef())
    return pmr.path(data.X, data.y, "bernoulli", rank=3).coef


def seeds(context: Context) -> Iterator[str]:
    values, jitted, batched = np.arange(100), jax.jit(_one_path), jax.jit(jax.vmap(_one_path))
    loop = timed(lambda: [np.asarray(jitted(seed)) for seed in values], 3).warm
    for strategy, target in (("threads", 0.6), ("auto", None)):
        swept = functools.partial(pmr.sweep, _one_path, strategy=strategy, progress=False)
        yield line(
            f'`sweep` over 100 seeds with `strategy="{strategy}"`, against a loop of warm jitted calls',
            timed(lambda swept=swept: swept(seed=values).values, 3),
            loop,
            target,
            "each seed is a path",
        )
    yield line(
        "`jax.vmap` over 100 seeds, against the same loop",
        timed(lambda: batched(values), 3),
        loop,
        1.5,
    )


def float32(context: Context) -> Iterator[str]:
    def chosen(X: np.ndarray, y: np.ndarray) -> np.ndarray:
        path = jax.device_get(pmr.path(X, y, "bernoulli", rank=3))
        p, q = path.rows.sum(1), path.cols.sum(1)
        r = np.minimum(3, np.minimum(p, q))
        return np.c_[path.rows, path.cols][
            np.argmin(2 * path.loss + np.log(len(y)) * r * (p + q - r))
        ]

    same = 0
    for seed in range(100):
        X, y = jax.device_get(pmr.studies.simulate(seed, 200, coef=pmr.studies.paper_coef())[:2])
        with jax.enable_x64(False):
            narrow = chosen(X.astype(np.float32), y)
        same += np.array_equal(narrow, chosen(X, y))
    yield remark(
        "float32 against float64",
        f"the same selection, by BIC on a path, in {same} of 100 runs; the target is 95",
    )
