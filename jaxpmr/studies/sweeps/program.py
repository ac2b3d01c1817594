"""A sweep's function, traced once and compiled, under the rules of ``jax.jit``."""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpmr._internal.linalg import lapack_calls
from jaxpmr.results.sweep_watch import watching
from jaxpmr.storage.fingerprint import fingerprint

Keywords = dict[str, Any]


class Program:
    """The trace of a function at one cell, for all cells whose arguments are of the same types.

    Each of its calls returns the leaves of the result, and the worst status among the fits.
    """

    def __init__(self, function: Callable[..., Any], example: Keywords) -> None:
        def watched(cell: Keywords) -> tuple[Any, Any]:
            with watching(tracing=True) as watch:
                value = function(**cell)
            self.failure, self.cautions = watch.failure, watch.cautions  # they hold for every cell
            each = [jnp.max(status, initial=0) for status in watch.statuses]
            return value, functools.reduce(jnp.maximum, each, jnp.int32(0))

        traced, (shapes, _) = jax.make_jaxpr(watched, return_shape=True)(example)

        def call(cell: Keywords) -> tuple[list[Any], Any]:
            # A batch has lost the weak types of single numbers, which the trace has kept.
            pairs = zip(map(jnp.asarray, jax.tree.leaves(cell)), traced.in_avals, strict=True)
            inputs = [x if x.dtype == aval.dtype else x.astype(aval.dtype) for x, aval in pairs]
            *leaves, status = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *inputs)
            return leaves, status

        self.structure = jax.tree.structure(shapes)
        self.one = jax.jit(call)
        self.batch = jax.jit(jax.vmap(call))
        self.in_turn = jax.jit(lambda cells: lax.map(call, cells))
        self.lapack = lapack_calls(self.one.lower(example).as_text(dialect="hlo"))


_latest: weakref.WeakKeyDictionary[Any, tuple[Any, dict[Any, Program]]] = (
    weakref.WeakKeyDictionary()
)


def programs_of(function: Callable[..., Any]) -> dict[Any, Program]:
    """The compiled programs of the function's last sweep, or none if something that it holds has changed."""
    known = fingerprint(function)
    try:
        if known.unseen or _latest.get(function, [None])[0] != known:
            _latest[function] = known, {}
    except TypeError:  # not every callable can be a weak key
        return {}
    return _latest[function][1]
