"""Any optax optimiser as a solver."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.models.problem import Params, Problem
from jaxpmr.solvers.loop import Solver, State


class _Memory(NamedTuple):
    argument: Params  # of the prox
    state: Any  # the optimiser's
    steps: Params  # of the prox
    key: Array  # of the shuffle


@dataclass(frozen=True)
class Optax(Solver):
    """An optax optimiser followed by the prox, for large n or for your own update rule.

    The optimiser moves the prox's argument v, and the parameters are ``z = prox(v, t)``. It is given
    the normal map ``grad loss(z) + (v - z) / t`` as its gradient, which vanishes just where z is
    stationary. So any optimiser, adaptive or not, has the right fixed points, and zeros are exact
    and withstand the noise of minibatches (normal map-based SGD, https://arxiv.org/abs/2305.05828).
    If every penalty is smooth, it just follows the objective's gradient.

    Attributes:
        optimizer: An ``optax.GradientTransformation``.
        batch_size: Samples in a minibatch, or ``None`` for all. With minibatches, one iteration
            is one shuffled pass over the data.
        seed: Of the shuffle.
    """

    optimizer: Any
    batch_size: int | None = None
    seed: int = 0
    max_iter: ClassVar[int] = 5000
    margin: ClassVar[float] = 1.0  #: minibatches keep it jittering around the optimum

    def __post_init__(self) -> None:
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise ValueError(
                f"Optax needs an optimiser such as optax.adam(0.01), not {self.optimizer!r}."
            )
        if self.batch_size is not None:
            self._require_count("batch_size")
        self._require("seed", lambda seed: isinstance(seed, numbers.Integral), "a whole number")

    def init(self, problem: Problem, params: Params) -> State:
        """The prox's argument starts at the point whose prox is ``params``."""
        rows = problem.curvatures(params)
        steps = problem.allowed_steps(jax.tree.map(lambda curvature: 1 / curvature.max(), rows))
        argument = params
        if not _is_smooth(problem):
            penalty_gradient = jax.tree.map(jnp.nan_to_num, jax.grad(problem.penalty)(params))
            argument = jax.tree.map(lambda z, t, g: z + t * g, params, steps, penalty_gradient)
        memory = _Memory(argument, self.optimizer.init(params), steps, jax.random.key(self.seed))
        return State(params, problem.objective(params), memory)

    def step(self, problem: Problem, state: State) -> State:
        """One update, or one pass of minibatch updates."""
        n, memory = problem.X.shape[-1], state.memory
        size = min(self.batch_size or n, n)
        if size == n:
            memory = self._update(problem, memory)
        else:
            key, shuffle = jax.random.split(memory.key)
            count = n // size
            batches = jax.random.permutation(shuffle, n)[: count * size]
            memory, _ = lax.scan(
                lambda memory, rows: (self._update(_minibatch(problem, rows), memory), None),
                memory._replace(key=key),
                batches.reshape(count, -1),
            )
        params = _point(problem, memory.argument, memory.steps)
        moved = State(params, problem.objective(params), memory)
        if size < n or not _searches_lines(memory.state):
            return moved
        has_fallen = moved.objective <= state.objective + problem.rounding(state.objective)
        return lax.cond(has_fallen, lambda: moved, lambda: self._restarted(problem, state))

    def _restarted(self, problem: Problem, state: State) -> State:
        """After a failed line search: a proximal gradient step, and an optimiser without memory."""
        params, steps = state.params, state.memory.steps
        gradient = jax.grad(problem.objective if _is_smooth(problem) else problem.loss)(params)

        def stepped(share: Array) -> State:
            short = jax.tree.map(lambda t: share * t, steps)
            argument = problem.masked(
                jax.tree.map(lambda z, t, g: z - t * g, params, short, gradient)
            )
            point = _point(problem, argument, short)
            # The argument that gives the same point under the prox's usual steps.
            argument = jax.tree.map(lambda z, v: z + (v - z) / share, point, argument)
            memory = state.memory._replace(argument=argument, state=self.optimizer.init(point))
            return State(point, problem.objective(point), memory)

        def is_too_long(share: Array) -> Array:
            return (share > 1e-6) & ~(stepped(share).objective <= state.objective)

        whole = jnp.ones_like(state.objective)
        return stepped(lax.while_loop(is_too_long, lambda share: share / 2, whole))

    def _update(self, problem: Problem, memory: _Memory) -> _Memory:
        import optax

        def objective(params: Params) -> Array:
            return problem.objective(problem.masked(params))

        argument = memory.argument
        followed = objective if _is_smooth(problem) else _potential(problem, argument, memory.steps)
        value, gradient = jax.value_and_grad(followed)(argument)
        updates, state = optax.with_extra_args_support(self.optimizer).update(
            gradient, memory.state, argument, value=value, grad=gradient, value_fn=followed
        )
        moved = problem.masked(optax.apply_updates(argument, updates))
        moved, state = jax.tree.map(
            lambda new, old: new.astype(jnp.result_type(old)),
            (moved, state),
            (argument, memory.state),
        )
        return memory._replace(argument=moved, state=state)


def _searches_lines(state: Any) -> bool:
    """Whether an optimiser's state holds that of a line search, as L-BFGS's does."""
    import optax

    def is_search(part: Any) -> bool:
        kinds = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState
        return isinstance(part, kinds)

    return any(map(is_search, jax.tree.leaves(state, is_leaf=is_search)))


def _is_smooth(problem: Problem) -> bool:
    penalties = [regularizer.penalty for regularizer in problem.regularizers]
    return not problem.has_joint_prox and all(penalty.is_differentiable for penalty in penalties)


def _point(problem: Problem, argument: Params, steps: Params) -> Params:
    """The parameters that the optimiser's variable stands for."""
    return argument if _is_smooth(problem) else problem.prox(argument, steps)


def _potential(problem: Problem, origin: Params, steps: Params) -> Callable[[Params], Array]:
    """A function of the prox's argument whose gradient is the normal map.

    That map has no true potential. For a line search, the value is its integral from ``origin`` by
    the trapezoid rule. Over a long step that can fall while the objective rises, and then the value is
    the objective itself, so that the search rejects the step.
    """

    def normal_map(argument: Params) -> tuple[Array, Params]:
        point = problem.prox(argument, steps)
        loss, slope = jax.value_and_grad(problem.loss)(point)
        field = jax.tree.map(lambda g, v, z, t: g + (v - z) / t, slope, argument, point, steps)
        return loss + problem.penalty(point), problem.masked(field)

    value, at_origin = normal_map(origin)

    def potential(argument: Params) -> Array:
        detached = lax.stop_gradient(argument)
        objective, field = normal_map(detached)
        terms = jax.tree.map(
            lambda here, there, v, v0, start: (
                jnp.vdot(here + there, v0 - start) / 2 + jnp.vdot(here, v - v0)
            ),
            field,
            at_origin,
            argument,
            detached,
            origin,
        )
        integral = value + sum(jax.tree.leaves(terms))
        has_risen = ~(objective <= value + problem.rounding(value))
        return integral + lax.stop_gradient(jnp.where(has_risen, objective - integral, 0))

    return potential


def _minibatch(problem: Problem, rows: Array) -> Problem:
    """The problem on some samples, weighted so that its loss estimates the whole."""
    whole = problem.likelihood
    part = replace(
        whole,
        y=whole.y[rows],
        weights=whole.weights[rows] * (len(whole.weights) / len(rows)),
        offset=whole.offset[:, rows],
        covariates=whole.covariates[:, rows],
    )
    return replace(problem, X=problem.X[..., rows], likelihood=part)
