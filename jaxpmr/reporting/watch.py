"""Let a sweep learn of fits that did not converge, whatever its function returns.

Outside a watch nothing here has any effect. Within one, a traced status is marked by ``REPORT``, an
operation without a result. A sweep that compiles the function makes an output of each mark that it
can reach. A mark that stays in a program becomes a callback.
"""

import contextvars
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxpmr.solvers.driver import Status


@dataclass(eq=False)
class Watch:
    """What became of the fits in one block of code."""

    failure: str | None = None
    #: A compiled program reported, and such a report does not say which thread it belongs to.
    called_back: bool = False


_current: contextvars.ContextVar[Watch | None] = contextvars.ContextVar("watch", default=None)
_open: set[Watch] = set()
_with_marks = jax.make_user_context(False)  # keeps jit from reusing a trace that has no marks
_unmarked_traces = False


def failure_of(status: Any) -> str | None:
    """The worst of these statuses in words, or ``None`` if all converged."""
    worst = int(np.max(status, initial=0))
    return f"it {Status(worst).message}" if worst else None


@contextmanager
def watching(*, tracing: bool = False) -> Iterator[Watch]:
    """Gather the failures of the fits in a block, in place of their warnings."""
    watch = Watch()
    token = _current.set(watch)
    _open.add(watch)
    try:
        # Tracing afresh means compiling afresh, so host-side code is spared it where it can be.
        with _with_marks(tracing or _unmarked_traces):
            yield watch
        jax.effects_barrier()
    finally:
        _open.discard(watch)
        _current.reset(token)


def absorbed(message: str) -> bool:
    """Tell the watch, if there is one, of a failure to converge. If there is none, warn of it."""
    if (watch := _current.get()) is not None:
        watch.failure = watch.failure or message
    return watch is not None


def reported(status: Any) -> bool:
    """Tell the watch, if there is one, of a status that may be traced."""
    global _unmarked_traces
    is_watched = _current.get() is not None
    if isinstance(status, jax.core.Tracer):
        if is_watched:
            REPORT.bind(status)
        else:
            _unmarked_traces = True
    elif is_watched:
        _report_now(status)
    return is_watched


def _report_now(status: Any) -> list[Any]:
    if failure := failure_of(np.asarray(status)):
        absorbed(failure)
    return []


def _report_from_program(status: Any) -> None:
    for watch in _open.copy():
        watch.called_back, watch.failure = True, watch.failure or failure_of(np.asarray(status))


def _call_back(status: Any) -> list[Any]:
    jax.debug.callback(_report_from_program, status)
    return []


@functools.cache
def _effects() -> Any:
    """Those of a callback. They keep a mark from being dropped as dead code."""
    return jax.make_jaxpr(_call_back)(0).effects


REPORT = Primitive("jaxpmr_report")
REPORT.multiple_results = True
REPORT.def_impl(_report_now)
REPORT.def_effectful_abstract_eval(lambda status: ([], _effects()))
batching.primitive_batchers[REPORT] = lambda args, axes: (REPORT.bind(*args), [])
ad.primitive_jvps[REPORT] = lambda primals, tangents: (REPORT.bind(*primals), [])
mlir.register_lowering(REPORT, mlir.lower_fun(_call_back))
