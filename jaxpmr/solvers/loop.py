"""The one loop that runs every solver."""

import enum
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.solvers.linearization import newton_distance


class Status(enum.IntEnum):
    """Why a solver stopped. Results hold it as an integer array, so that it can be batched."""

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    NON_FINITE = 3
    SEPARATED = 4
    INVALID_INPUT = 5
    PRECISION_LOST = 6

    @property
    def message(self) -> str:
        """The status in words, with what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.MAX_ITER: "ran out of iterations; raise max_iter",
    Status.STALLED: (
        "stalled before reaching tol; try check_penalty or check_family on a part of your own, and "
        "otherwise it is at the precision of its floats or minibatches; loosen tol"
    ),
    Status.NON_FINITE: (
        "met a non-finite objective; check the data, and a family or penalty of your own with "
        "check_family or check_penalty"
    ),
    Status.SEPARATED: (
        "found perfect separation, so no finite estimate exists; use lam > 0, with a penalty that "
        "keeps growing, such as the group lasso or a ridge"
    ),
    Status.INVALID_INPUT: "was given an invalid response, weight, rank or lam under a trace",
    Status.PRECISION_LOST: (
        "was given values of X or y so far from zero that float32 has lost their variation; "
        "subtract their mean first, or use float64"
    ),
}
_RUNNING = -1


def with_lost_precision(status: Array, is_lost: Any) -> Array:
    """``PRECISION_LOST`` in place of any status that it would explain."""
    return jnp.where(
        is_lost & (status != int(Status.INVALID_INPUT)), int(Status.PRECISION_LOST), status
    )


class State(NamedTuple):
    """What a solver carries from one iteration to the next."""

    params: Any
    objective: Array
    memory: Any = ()  #: the solver's own: steps, momentum


class Solution(NamedTuple):
    """Where a solver ended, and how. :meth:`Problem.result` makes a :class:`Fit` of it."""

    params: Any
    objective: Array
    residual: Array  #: of stationarity, without units
    n_iter: Array
    status: Array  #: a :class:`Status` code
    history: Array | None  #: the objective at the start and after each iteration, then NaN
    loss: Any = None  #: the negative log-likelihood alone
    learnt: Any = None  #: the family's learnt parameters, unconstrained

    @property
    def converged(self) -> Array:
        """Whether the status is ``CONVERGED``."""
        return self.status == int(Status.CONVERGED)


@dataclass(frozen=True)
class Solver:
    """An algorithm. Subclasses are frozen dataclasses that define ``step``, and often ``init``."""

    max_iter: ClassVar[int] = 10_000  #: the default iteration limit
    min_tol: ClassVar[float] = 0.0  #: the default tolerance is no tighter than this
    patience: ClassVar[int] = 200  #: iterations without progress before it counts as stalled
    margin: ClassVar[float] = 5.0  #: on :meth:`distance`: a step falls short in a curved valley
    spaces_checks: ClassVar[bool] = True  #: :meth:`distance` is too dear for every iteration

    def _require(self, name: str, holds: Callable[[Any], bool], expected: str) -> None:
        """Refuse a setting that makes no sense."""
        setting = getattr(self, name)
        if not (isinstance(setting, numbers.Real) and math.isfinite(setting) and holds(setting)):
            raise ValueError(f"{type(self).__name__}'s {name} must be {expected}, not {setting!r}.")

    def _require_share(self, name: str) -> None:
        self._require(name, lambda x: 0 < x < 1, "above 0 and below 1, so that the step shrinks")

    def _require_count(self, name: str) -> None:
        self._require(
            name, lambda x: x >= 1 and isinstance(x, numbers.Integral), "at least 1, and whole"
        )

    def suited_to(self, problem: Any) -> "Solver":
        """The solver that actually runs. Only the default chooses another than itself."""
        return self

    def init(self, problem: Any, params: Any) -> State:
        """The state before the first iteration."""
        return State(params, problem.objective(params))

    def step(self, problem: Any, state: State) -> State:
        """One iteration."""
        raise NotImplementedError(f"{type(self).__name__} must define step(problem, state).")

    def settled(self, problem: Any, old: State, new: State, tol: Array) -> Array:
        """Jeong and Fang's stopping rule (24), with ``|F|`` since F may be negative."""
        before, after = problem.standardized_coef(old.params), problem.standardized_coef(new.params)
        moved = jnp.linalg.norm((after - before).ravel()) / (1 + jnp.linalg.norm(before.ravel()))
        gained = abs(new.objective - old.objective) / (1 + abs(old.objective))
        return jnp.maximum(moved, gained) <= tol

    def residual(self, problem: Any, state: State) -> Array:
        """The stationarity residual at ``state``."""
        return problem.residual(state.params)

    def distance(self, problem: Any, old: State, new: State, residual: Array) -> Array:
        """The coefficient's relative distance from the optimum, as a Newton step estimates it."""
        return self.margin * newton_distance(problem, new.params, residual)

    def diverges(self, problem: Any, state: State) -> Any:
        """Whether the coefficient is known to be on its way to infinity."""
        return False

    def gives_up(self, settled: Array) -> Array:
        """Whether to stop although the residual is still large."""
        return jnp.zeros_like(settled)


class _Loop(NamedTuple):
    state: State
    n_iter: Array
    status: Array
    residual: Array
    best: Array  # the objective and the residual when each last improved
    idle: Array
    next_check: Array  # the residual at which the distance is next worth estimating
    history: Array | None


def run(
    solver: Solver, problem: Any, params: Any, tol: Array, max_iter: Array, history: int = 0
) -> Solution:
    """Iterate until the solver's own rule holds, the stationarity residual is within ``tol``, and
    the coefficient is within ``sqrt(tol)`` of the optimum, relative to its size.

    A short step can look like convergence, and where X is ill-conditioned so can a small residual.
    Each test costs more than the one before, and is made only once that has passed.

    Args:
        solver: The algorithm.
        problem: A :class:`Problem`, or anything with the methods that the solver calls.
        params: The start.
        tol: Tolerance for the rule and the residual.
        max_iter: Iteration limit.
        history: Length of the record of objectives, or 0 for none.
    """
    first = solver.init(problem, params)
    unknown = jnp.full_like(first.objective, jnp.inf)
    eps, wanted = jnp.finfo(unknown.dtype).eps, jnp.sqrt(tol)

    def iterate(loop: _Loop) -> _Loop:
        state, n_iter = solver.step(problem, loop.state), loop.n_iter + 1
        settled = solver.settled(problem, loop.state, state, tol)
        descended = state.objective < loop.best[0] - problem.rounding(state.objective)
        last = n_iter >= max_iter
        residual = lax.cond(
            settled | ~descended | last,
            lambda: jnp.maximum(solver.residual(problem, state), eps),
            lambda: unknown,
        )
        improved = jnp.stack([descended, residual < 0.99 * loop.best[1]])
        idle = jnp.where(improved.any(), 0, loop.idle + 1)
        stuck = (idle >= solver.patience) | solver.gives_up(settled)
        stuck |= solver.diverges(problem, state)
        is_due = (settled & (residual <= loop.next_check)) | ((stuck | last) & (residual <= tol))
        distance = lax.cond(
            is_due, lambda: solver.distance(problem, loop.state, state, residual), lambda: unknown
        )
        next_check = loop.next_check
        if solver.spaces_checks:  # wait until the residual has fallen as far as the distance must
            fall = jnp.clip(jnp.nan_to_num(wanted / distance), 0.1, 0.7)
            next_check = jnp.where(is_due, fall * residual, next_check)
        outcomes = {
            Status.NON_FINITE: ~jnp.isfinite(state.objective) | jnp.isnan(residual),
            Status.CONVERGED: (settled | stuck) & (distance <= wanted),
            Status.STALLED: stuck,
            Status.MAX_ITER: last,
        }
        status = jnp.asarray(_RUNNING, jnp.int32)
        for outcome, happened in reversed(outcomes.items()):
            status = jnp.where(happened, int(outcome), status)
        best = jnp.where(improved, jnp.stack([state.objective, residual]), loop.best)
        record = None if loop.history is None else loop.history.at[n_iter].set(state.objective)
        return _Loop(state, n_iter, status, residual, best, idle, next_check, record)

    zero = jnp.zeros((), jnp.int32)
    record = (
        jnp.full(history, jnp.nan, unknown.dtype).at[0].set(first.objective) if history else None
    )
    status = jnp.where(max_iter > 0, zero + _RUNNING, int(Status.MAX_ITER))
    best = jnp.stack([first.objective, unknown])
    start = _Loop(first, zero, status, unknown, best, zero, jnp.full_like(unknown, tol), record)
    end = lax.while_loop(lambda loop: loop.status == _RUNNING, iterate, start)
    state = end.state
    return Solution(
        state.params, state.objective, end.residual, end.n_iter, end.status, end.history
    )
