"""Algorithms. Each defines ``init`` and ``step``, and one shared loop runs them all."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, Union

from jaxpmr._internal.basics import lookup
from jaxpmr.solvers.accelerated import Accelerated
from jaxpmr.solvers.apalm import APALM
from jaxpmr.solvers.auto import Auto
from jaxpmr.solvers.bcd import BCD
from jaxpmr.solvers.bcpd import BCPD
from jaxpmr.solvers.forward_backward import Alternating, ForwardBackward
from jaxpmr.solvers.loop import Solver, State
from jaxpmr.solvers.newton import Newton
from jaxpmr.solvers.optimizers import Optax

__all__ = [
    "APALM",
    "BCD",
    "BCPD",
    "Accelerated",
    "Alternating",
    "Auto",
    "ForwardBackward",
    "Newton",
    "Optax",
    "Solver",
    "State",
]

if TYPE_CHECKING:
    import optax

#: A built-in solver's name, a :class:`Solver`, or an optax optimiser.
SolverLike: TypeAlias = Union[str, Solver, "optax.GradientTransformation"]


@functools.cache
def _lbfgs() -> Solver:
    import optax

    return Optax(optax.lbfgs())


BUILT_IN: dict[str, Callable[[], Solver]] = {
    "auto": Auto,
    "newton": Newton,
    "bcpd": BCPD,
    "accelerated": Accelerated,
    "bcd": BCD,
    "apalm": lambda: APALM(momentum="nesterov"),
    "apalm+": APALM,
    "bpg": lambda: APALM(momentum="none"),
    "lbfgs": _lbfgs,
}


def as_solver(solver: Any) -> Solver:
    """Look a solver up by name, wrap an optax optimiser, or pass a solver through."""
    if isinstance(solver, Alternating | ForwardBackward):
        raise ValueError(f"{solver} is for pmr.reduced_rank. Choose from: {', '.join(BUILT_IN)}.")
    if isinstance(solver, Solver):
        return solver
    if hasattr(solver, "init") and hasattr(solver, "update"):
        return Optax(solver)
    return lookup("solver", solver, BUILT_IN)()
