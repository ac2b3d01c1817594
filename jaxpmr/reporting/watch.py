"""Let a sweep learn of a cell's cautions and unconverged fits, whatever its function returns.

Outside a watch nothing here has any effect. Within one, a status arrives in one of three ways. A
concrete one is read at once. One of the cell's own trace becomes an output of the compiled cell.
One that lies deeper, as in the user's own ``jit`` or ``scan``, is marked by ``_MARK``: an operation
without a result, which calls back when the program runs.
"""

import contextvars
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.interpreters import ad, batching, mlir

from jaxpmr.solvers.driver import Status

#: A bare status tells neither its floats nor whether it is a solver's, so it gets every remedy.
_OR: dict[int, str] = {
    Status.STALLED: " or use float64",
    Status.MAX_ITER: " or, for a posterior, run longer chains",
}


@dataclass(eq=False)
class Watch:
    """What became of the fits in one block of code."""

    trace: Any = None  #: that of a cell which is being compiled, and
    statuses: list[Any] = field(default_factory=list)  #: the statuses that belong to it
    failure: str | None = None
    cautions: list[str] = field(default_factory=list)
    called_back: bool = False  #: such a report does not say which thread it belongs to


_current: contextvars.ContextVar[Watch | None] = contextvars.ContextVar("watch", default=None)
_open: set[Watch] = set()
_with_marks = jax.make_user_context(False)  # keeps jit from reusing a trace that has no marks
_unmarked_traces = False


def current_watch() -> Watch | None:
    """The watch over this thread's code, if there is one."""
    return _current.get()


def failure_of(status: Any) -> str | None:
    """The worst of these statuses in words, or ``None`` if all converged."""
    worst = int(np.max(np.asarray(status), initial=0))
    return f"it {Status(worst).message}{_OR.get(worst, '')}" if worst else None


@contextmanager
def watching(*, tracing: bool = False) -> Iterator[Watch]:
    """Gather the failures and cautions of the fits in a block, in place of their warnings."""
    watch = Watch(get_opaque_trace_state() if tracing else None)
    token = _current.set(watch)
    _open.add(watch)
    try:
        # Tracing afresh means compiling afresh, so it is spared where no trace can lack marks.
        with _with_marks(tracing or _unmarked_traces):
            yield watch
        jax.effects_barrier()
    finally:
        _open.discard(watch)
        _current.reset(token)


def reported(status: Any) -> bool:
    """Tell the watch, if there is one, of a status that may be traced."""
    global _unmarked_traces
    if _current.get() is None:
        _unmarked_traces |= isinstance(status, jax.core.Tracer)
        return False
    _report(status)
    return True


def _report(status: Any) -> list[Any]:
    watch = _current.get() or Watch()
    if not isinstance(status, jax.core.Tracer):
        watch.failure = watch.failure or failure_of(status)
    elif watch.trace == get_opaque_trace_state():
        watch.statuses.append(status)
    else:
        _MARK.bind(status)
    return []


def _tell_every_watch(status: Any) -> None:
    failure, watches = failure_of(status), _open.copy()
    if failure and len(watches) > 1:  # only until the cells have begun to take turns
        failure += " (in this cell, or in one that ran beside it)"
    for watch in watches:
        watch.called_back, watch.failure = True, watch.failure or failure


def _call_back(status: Any) -> list[Any]:
    jax.debug.callback(_tell_every_watch, status)
    return []


@functools.cache
def _effects() -> Any:
    """Those of a callback. They keep a mark from being dropped as dead code."""
    return jax.make_jaxpr(_call_back)(0).effects


# A plain callback would be repeated for each lane of a vmap.
_MARK = Primitive("jaxpmr_report")
_MARK.multiple_results = True
_MARK.def_impl(_report)
_MARK.def_effectful_abstract_eval(lambda status: ([], _effects()))
batching.primitive_batchers[_MARK] = lambda args, axes: (_report(*args), [])
ad.primitive_jvps[_MARK] = lambda primals, tangents: (_report(*primals), [])
mlir.register_lowering(_MARK, mlir.lower_fun(_call_back))
