"""What the host-side calls share: float64, X in NumPy, and predictions for some samples."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr._internal.parallel import devices_for
from jaxpmr._internal.tracing import under_trace
from jaxpmr.families import Family
from jaxpmr.preprocessing.arrays import as_numbers
from jaxpmr.preprocessing.samples import Samples, check_samples
from jaxpmr.results.cautions import quietly

P = ParamSpec("P")
T = TypeVar("T")

SAMPLE_KEYWORDS = (
    *("weights", "offset", "covariates", "trials"),
    *("row_names", "col_names", "groups", "order", "missing", "symmetric"),
)


def on_host(function: Callable[P, T]) -> Callable[P, T]:
    """Run ``function`` in float64, on the device that holds its data or else the default one.

    A CPU stands in for a device that has no float64.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if under_trace(args, kwargs):
            raise TypeError(
                f"{function.__name__} runs on the host, so it cannot be traced. Use pmr.sweep to "
                "run many, or pmr.fit and pmr.path under jit and vmap."
            )
        with contextlib.ExitStack() as stack:
            stack.enter_context(jax.enable_x64(True))
            stack.enter_context(usual_promotion())
            devices = devices_for((args, kwargs))
            if devices[0].platform not in ("cpu", "gpu"):
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
            elif devices != devices_for():
                stack.enter_context(jax.default_device(devices[0]))
            return function(*args, **kwargs)

    return wrapped


def samples_of(X: Any, y: Any, family: str | Family, options: Mapping[str, Any]) -> Samples:
    """Check the data and those of ``options`` that describe them, and bring X to the host."""
    given: dict[str, Any] = {name: options.get(name) for name in SAMPLE_KEYWORDS}
    samples = check_samples(X, y, family, **given)
    return replace(samples, X=as_numbers("X", samples.X))


def of_rows(samples: Samples, rows: Any) -> dict[str, Any]:
    """The ``offset`` and ``covariates`` of some samples, or ``None`` where there are none."""
    offset = samples.offset
    if offset is not None:
        offset = offset[rows, 0] if offset.shape[1] == 1 else offset[rows]
    covariates = samples.covariates[rows] if samples.covariates.shape[1] else None
    return {"offset": offset, "covariates": covariates}


def applied(method: Callable[..., Any], samples: Samples, rows: np.ndarray, axis: int = 0) -> Any:
    """A fit's ``predict`` or ``linear_predictor`` of some samples, a few at a time to save memory."""
    chunks = np.array_split(rows, min(len(rows), 1 + len(rows) * samples.X[0].size // 2**20))
    with quietly():
        return np.concatenate([method(samples.X[c], **of_rows(samples, c)) for c in chunks], axis)
