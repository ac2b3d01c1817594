"""The penalised paths, one for each rank, that every criterion chooses from."""

import functools
import gc
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmr.fitting import engine
from jaxpmr.fitting.path import compiled_path
from jaxpmr.fitting.request import Request
from jaxpmr.fitting.results import Fit, Path
from jaxpmr.fitting.samples import Samples
from jaxpmr.fitting.standardize import Data, prepare
from jaxpmr.models.problem import Params, Problem
from jaxpmr.penalties import ridge
from jaxpmr.solvers.driver import Solution

FLOAT = np.dtype(np.float64)


def stack(trees: list[Any]) -> Any:
    """Stack pytrees of one structure along a new first axis, in NumPy."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


@dataclass(frozen=True)
class Settings:
    """How the paths are to be fitted."""

    plan: engine.Plan
    request: Request
    ranks: tuple[int, ...]
    standardize: bool
    highest_rank: int  #: to which the evidence search may grow

    def prepare(self, samples: Samples) -> Data:
        """The standardised data, handed to JAX once and without a copy."""
        gc.collect(0)  # JAX lets go of earlier copies only at a collection or at its next call
        return jax.device_put(prepare(samples, self.standardize, FLOAT), may_alias=True)

    def paths(self, data: Data, grids: np.ndarray) -> tuple[Path, Params]:
        """A path for each rank, with leading axes (rank, lam). All share one compilation."""
        requests = [self.request._replace(rank=np.int32(rank)) for rank in self.ranks]
        pairs = zip(requests, grids, strict=True)
        return stack([compiled_path(self.plan, data, request, lams) for request, lams in pairs])

    def problem(self, data: Data, room: int) -> Problem:
        """The unpenalised problem, with room for that many components."""
        # A compiled function would copy X to return it, so it gets none of the samples.
        hollow = data._replace(X=np.zeros((*data.X.shape[:-1], 0)))  # type: ignore[arg-type]
        problem = _problem(replace(self.plan, max_rank=room), hollow)
        return replace(problem, X=data.X.reshape(*problem.X.shape[:-1], data.X.shape[-1]))


@functools.partial(jax.jit, static_argnums=0)
def _problem(plan: engine.Plan, data: Data) -> Problem:
    penalties = (ridge(),) * (data.X.ndim - 1)
    return engine.make_problem(data, plan, penalties, jnp.zeros(()), jnp.asarray(plan.max_rank))


@jax.jit
def to_fit(problem: Problem, data: Data, solution: Solution, loss: Any, lam: Any, rank: Any) -> Fit:
    """:func:`jaxpmr.fitting.engine.to_fit`, compiled."""
    return engine.to_fit(problem, data, solution, loss, lam, rank)
