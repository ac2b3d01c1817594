"""Any optax optimiser as a solver."""

import numbers
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.models.problem import Params, Problem
from jaxpmr.solvers.driver import Solver, State


@dataclass(frozen=True)
class Optax(Solver):
    """Follow the gradient of loss plus penalty, for smooth penalties or large n.

    It never calls ``prox``, so it gives **no exact zeros** and keeps no constraint. ``fit`` warns
    when it is paired with a penalty that is meant to select.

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
        """The memory is the optimiser's state and the shuffle's key."""
        for regularizer in problem.regularizers:
            if regularizer.penalty.constrains:
                raise ValueError(
                    f"An optax solver cannot keep the constraint in {regularizer.penalty}. "
                    "Use solver='auto'."
                )
        memory = (self.optimizer.init(params), jax.random.key(self.seed))
        return State(params, problem.objective(params), memory)

    def step(self, problem: Problem, state: State) -> State:
        """One update, or one pass of minibatch updates."""
        n = problem.X.shape[-1]
        carry, key = (state.params, state.memory[0]), state.memory[1]
        if self.batch_size is None or self.batch_size >= n:
            carry = self._update(problem, carry)
        else:
            key, shuffle = jax.random.split(key)
            count = n // self.batch_size
            batches = jax.random.permutation(shuffle, n)[: count * self.batch_size].reshape(
                count, -1
            )
            carry, _ = lax.scan(
                lambda carry, rows: (self._update(_minibatch(problem, rows), carry), None),
                carry,
                batches,
            )
        return State(carry[0], problem.objective(carry[0]), (carry[1], key))

    def _update(self, problem: Problem, carry: tuple[Params, Any]) -> tuple[Params, Any]:
        import optax

        def objective(params: Params) -> Array:
            return problem.objective(problem.masked(params))

        params, memory = carry
        value, gradient = jax.value_and_grad(objective)(params)
        updates, memory = optax.with_extra_args_support(self.optimizer).update(
            gradient, memory, params, value=value, grad=gradient, value_fn=objective
        )
        moved = problem.masked(optax.apply_updates(params, updates))
        return jax.tree.map(
            lambda new, old: new.astype(jnp.result_type(old)), (moved, memory), carry
        )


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
