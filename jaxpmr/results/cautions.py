"""The package's warnings. Each names its cause and the remedy, and points at the user's own line."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from jaxpmr._internal.basics import printable
from jaxpmr.results.sweep_watch import current_watch

_QUIET = contextvars.ContextVar("quiet", default=False)


class CautionWarning(UserWarning):
    """The data give reason to doubt a result."""


class ConvergenceWarning(UserWarning):
    """A fit on concrete input stopped without converging."""


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hold back this thread's cautions, for a caller that repeats a call and gives its own."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn_once(cautions: Iterable[str]) -> None:
    """Give all the cautions as one warning. A sweep that is watching takes them, to name the cell."""
    texts = [] if _QUIET.get() else list(dict.fromkeys(cautions))
    if watch := current_watch():
        watch.cautions += texts
    elif texts:
        warnings.warn(printable(" ".join(texts)), CautionWarning, stacklevel=user_level())


def warn_unconverged(message: str) -> None:
    """Warn of a fit that failed. A sweep that is watching flags the cell instead."""
    if watch := current_watch():
        watch.failure = watch.failure or message
    else:
        warnings.warn(message, ConvergenceWarning, stacklevel=user_level())


def warn_unused(option: str, reason: str) -> None:
    """Say that an option cannot take effect, and why."""
    warnings.warn(f"{option} has no effect here: {reason}.", stacklevel=user_level())


def warn_if_unused(**reasons: Any) -> None:
    """:func:`warn_unused` for each option that is given a reason, and not something false."""
    for option, reason in reasons.items():
        if reason:
            warn_unused(option, reason)


def user_level() -> int:
    """The ``stacklevel`` of the nearest caller outside this package."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxpmr", "contextlib"):
        frame, level = frame.f_back, level + 1
    return level
