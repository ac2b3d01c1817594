"""A sweep's function, traced and compiled; and whether a trace can stand for the function."""

import contextlib
import os
import random
import sys
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpmr.reporting.watch import watching
from jaxpmr.sweeping.jaxprs import survey, with_status

Keywords = dict[str, Any]


class Program:
    """The trace of a function at one cell, for all cells whose arguments are of the same types.

    Each of its calls returns the leaves of the result, and the worst status among the fits.
    """

    def __init__(self, function: Callable[..., Any], example: Keywords) -> None:
        # The function is wrapped anew, since JAX's own cache would miss that a global has changed.
        with watching(tracing=True) as watch:
            closed, shapes = jax.make_jaxpr(lambda cell: function(**cell), return_shape=True)(
                example
            )
        self.structure = jax.tree.structure(shapes)
        self.failure = watch.failure  # of a fit that was made while tracing
        self.digest, self.traits = survey(closed)

        def call(cell: Keywords) -> tuple[list[Any], Any]:
            pairs = zip(map(jnp.asarray, jax.tree.leaves(cell)), closed.in_avals, strict=True)
            inputs = [x if x.dtype == aval.dtype else x.astype(aval.dtype) for x, aval in pairs]
            return with_status(closed, inputs)

        self.one = jax.jit(call)
        self.batch = jax.jit(jax.vmap(call))
        self.in_turn = jax.jit(lambda cells: lax.map(call, cells))


_latest: weakref.WeakKeyDictionary[Any, Program] = weakref.WeakKeyDictionary()


def reusing(function: Callable[..., Any], program: Program) -> Program:
    """The program of this function's last sweep if it is the same, since that one is compiled."""
    with contextlib.suppress(TypeError):  # not every callable can be a weak key
        old = _latest.get(function)
        if old and "callback" not in old.traits and _are_alike(old, program):
            return old
        _latest[function] = program
    return program


def _are_alike(a: Program, b: Program) -> bool:
    return (a.digest, a.structure, a.failure) == (b.digest, b.structure, b.failure)


def probe(function: Callable[..., Any], example: Keywords) -> tuple[Program, str | None]:
    """Trace twice. Return the program, and why it would repeat one draw in every cell, if it would."""
    with _host_randomness() as drawn:
        first = Program(function, example)
        with _entropy(drawn):  # the second trace is quick, as what it calls is traced already
            second = Program(function, example)
    if drawn:
        return first, "it draws random numbers outside JAX"
    return first, None if first.digest == second.digest else "it differs from one call to the next"


@contextlib.contextmanager
def _host_randomness() -> Iterator[list[bool]]:
    """Note any draw from the global generators of NumPy and Python, and take it back."""
    drawn: list[bool] = []
    numpys, pythons = np.random.get_state(legacy=False), random.getstate()
    try:
        yield drawn
    finally:
        if not jax.tree.all(
            jax.tree.map(np.array_equal, numpys, np.random.get_state(legacy=False))
        ):
            drawn.append(True)
            np.random.set_state(numpys)
        if pythons != random.getstate():
            drawn.append(True)
            random.setstate(pythons)


@contextlib.contextmanager
def _entropy(drawn: list[bool]) -> Iterator[None]:
    """Note any generator that the system seeds. Two traces of a coin toss agree half the time."""

    def listen(frame: Any, event: str, called: Any) -> None:
        is_entropy = event == "c_call" and called is os.urandom
        # RandomState(seed) asks for entropy too, and then discards it.
        if is_entropy and not (frame.f_back and "RandomState" in frame.f_back.f_code.co_names):
            drawn.append(True)

    if sys.getprofile() is not None:  # a profiler could not be put back
        yield
        return
    sys.setprofile(listen)
    try:
        yield
    finally:
        sys.setprofile(None)
