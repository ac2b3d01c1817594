"""Let a sweep learn of a cell's cautions and unconverged fits, whatever its function returns.

A fit that the cell calls directly is seen. One inside the user's own ``jit``, ``vmap`` or ``grad`` is
pure, and is seen only if the cell returns it.
"""

import contextvars
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike

from jaxpmr.solvers.loop import Status

#: A bare status tells neither its floats nor whether it is a solver's, so it gets every remedy.
_FURTHER_REMEDIES: dict[int, str] = {
    Status.STALLED: " or use float64",
    Status.MAX_ITER: " or, for a posterior, run longer chains",
}


@dataclass(eq=False)
class Watch:
    """What became of the fits in one cell of a sweep."""

    trace: Any = None  #: JAX's trace of the cell, if it is being compiled
    statuses: list[ArrayLike] = field(default_factory=list)  #: those that are values of that trace
    failure: str | None = None  #: the first failure to converge, in words
    cautions: list[str] = field(default_factory=list)


_current: contextvars.ContextVar[Watch | None] = contextvars.ContextVar("watch", default=None)


def current_watch() -> Watch | None:
    """The watch over the cell that this thread is running, if it is running one."""
    return _current.get()


def failure_of(status: ArrayLike) -> str | None:
    """The worst of these statuses in words, or ``None`` if all converged."""
    worst = int(np.max(np.asarray(status), initial=0))
    return f"it {Status(worst).message}{_FURTHER_REMEDIES.get(worst, '')}" if worst else None


@contextmanager
def watching(*, tracing: bool = False) -> Iterator[Watch]:
    """Gather the failures and cautions of the fits in a block, in place of their warnings."""
    watch = Watch(get_opaque_trace_state() if tracing else None)
    token = _current.set(watch)
    try:
        yield watch
    finally:
        _current.reset(token)


def report_to_sweep(status: ArrayLike) -> bool:
    """Record a fit's status for the sweep that is running this cell, and say whether there is one."""
    if (watch := _current.get()) is None:
        return False
    if not isinstance(status, jax.core.Tracer):
        watch.failure = watch.failure or failure_of(status)
    elif watch.trace == get_opaque_trace_state():
        watch.statuses.append(status)
    return True
