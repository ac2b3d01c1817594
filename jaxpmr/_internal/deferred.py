"""A value that is computed only if someone asks for it."""

import operator
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from jaxpmr._internal.jax_settings import Settings


class Deferred:
    """The first call computes the value, under the JAX settings of the time when this was made.

    ``compute`` gets the values of ``needs``. ``check`` then sees the result in the caller's own
    context, so it may warn. A copy or a pickle of this is the value itself.
    """

    def __init__(
        self,
        compute: Callable[..., Any],
        *needs: "Deferred",
        check: Callable[[Any], Any] = lambda value: None,
    ) -> None:
        self._compute: Callable[..., Any] | None = compute
        self._needs, self._check = needs, check
        self._settings, self._lock = Settings.for_threads(), threading.Lock()

    def __call__(self) -> Any:
        if self._compute is not None:
            pool = ThreadPoolExecutor(1, "jaxpmr")  # the caller's thread may be under a trace
            running = pool.submit(self._run, [need() for need in self._needs])
            pool.shutdown(wait=False)
            running.result()
            self._check(self._value)
        return self._value

    def _run(self, needed: list[Any]) -> None:
        with self._lock, self._settings.applied():
            if self._compute is not None:
                self._value = self._compute(*needed)
                self._compute = None  # which lets go of its data

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.getitem, ((self(),), 0)
