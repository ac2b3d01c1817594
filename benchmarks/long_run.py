"""Whether a process that meets ever new shapes levels off, in its memory and in its memory maps."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxpmr as pmr
from benchmarks.measure import Context, remark
from jaxpmr.preprocessing.padding import padded_shape


def _peaks(call: Callable[..., Any], shapes: list[tuple[int, ...]]) -> str:
    """The most maps, and the most resident memory, in each quarter of the run. It needs Linux."""
    draws, usage = np.random.default_rng(0), []
    for shape in shapes:
        X = draws.normal(size=shape)
        with warnings.catch_warnings(action="ignore"):
            call(X, X[:, 0, 0] + draws.normal(size=len(X))).predict(X)
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        usage.append((Path("/proc/self/maps").read_text().count("\n"), pages // 256))
    maps, memory = np.reshape(usage, (4, -1, 2)).max(1).T
    return f"by quarter, at most {', '.join(map(str, maps))} maps and {', '.join(map(str, memory))} MiB"


def many_fits(context: Context) -> Iterator[str]:
    yield remark("`fit` on 300 shapes", _peaks(pmr.fit, [(50 + k, 5, 4) for k in range(300)]))


def many_selections(context: Context) -> Iterator[str]:
    sizes = itertools.product([64, 80, 96, 112], [4, 6, 8, 10, 12], [4, 6, 8, 10, 12])
    shapes = sorted({padded_shape(shape, modes=True) for shape in sizes})
    yield remark(f"`select` on {len(shapes)} padded shapes", _peaks(pmr.select, shapes))
