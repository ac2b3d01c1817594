"""The functional core: a penalised problem as a pytree, and the function that solves it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpmr._internal.basics import STATIC
from jaxpmr._internal.compiling import compiled
from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr._internal.limits import MAX_RECORDED
from jaxpmr.families import Family
from jaxpmr.models import problem as core
from jaxpmr.models.problem import Params
from jaxpmr.penalized import family_parameters, setup
from jaxpmr.penalized.arguments import penalty_name, prepared
from jaxpmr.penalized.criteria import criteria_of, noise_of
from jaxpmr.penalized.multistart import assessed, best_of_starts, cold_second_start
from jaxpmr.penalized.options import StaticOptions, TracedOptions
from jaxpmr.penalized.results import CRITERIA_OF_A_FIT, Fit
from jaxpmr.penalized.units import in_users_units
from jaxpmr.preprocessing.argument_types import (
    PerSample,
    Predictors,
)
from jaxpmr.preprocessing.axis_labels import Names
from jaxpmr.preprocessing.data import Data
from jaxpmr.preprocessing.options import check_count, check_max_iter, check_tol
from jaxpmr.preprocessing.sharding import on_any_mesh
from jaxpmr.preprocessing.training import Training, training_of, with_training
from jaxpmr.results.base import warn_if_failed
from jaxpmr.solvers import SolverLike, as_solver
from jaxpmr.solvers.blocks import Block, lipschitz_constant
from jaxpmr.solvers.loop import Solution, State

F = TypeVar("F", bound=Callable[..., Any])
DEFAULT_TOL = 1e-7


def exactly(function: F) -> F:
    """Run ``function`` with the highest precision of products, and JAX's usual rules of promotion."""
    return usual_promotion()(jax.default_matmul_precision("highest")(function))  # type: ignore[return-value]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Problem(core.Problem):
    """The objective of :func:`fit`, as a pytree whose methods are pure functions of :class:`Params`.

    It is ``loss(params) + penalty(params)``, where the loss is smooth and the penalty has a prox.
    The parameters belong to the standardised X; :meth:`coef`, :meth:`linear_predictor` and
    :meth:`result` give your own units. :func:`make_problem` makes one.
    """

    data: Data  # without the arrays that the core holds
    options: TracedOptions
    lam: Array
    settings: StaticOptions = field(metadata=STATIC)
    start: Params | None = None
    cold_start: Params | None = None  # the default, if the user gave another
    training: Training | None = None
    names: Names = field(default=(), metadata=STATIC)

    def init(self) -> Params:
        """The start that ``init=`` asked for."""
        assert self.start is not None
        return self.start

    @exactly
    def loss(self, params: Params) -> Array:
        """The smooth part: the weighted sum of the negative log-likelihoods.

        It also holds any balance term, and any smooth penalty ``on="factors"``.
        """
        return super().loss(params)

    @exactly
    def penalty(self, params: Params) -> Array:
        """The part that :meth:`prox` deals with, at this problem's ``lam``."""
        return super().penalty(params)

    @exactly
    def prox(self, params: Params, step: Any) -> Params:
        """The minimiser of ``|z - params|^2 / 2 + step * penalty(z)``.

        ``step`` is one number, or a tuple with one for each factor. Components beyond ``rank`` become zero.
        """
        if not isinstance(step, Params):
            is_each = isinstance(step, tuple | list)
            if is_each and self.has_joint_prox:
                raise ValueError("A penalty on='factors' that has a prox takes one step for all.")
            step = Params(tuple(step) if is_each else (step,) * len(params.factors), step)
        return super().prox(params, step)

    @exactly
    def lipschitz(self, params: Params, mode: int) -> Array:
        """A Lipschitz constant of the loss's gradient in one factor and ``fixed``, as BCPD uses."""
        if not self.has_lipschitz_bound:
            raise ValueError("This loss has no Lipschitz bound, so the step must be searched for.")
        return lipschitz_constant(Block.of(self, params, mode))

    def coef(self, params: Params) -> Array:
        """B in the units of X, shaped like one predictor; with K outputs, (K, ...)."""
        return self._as_fit(params).coef

    def linear_predictor(
        self, params: Params, X: Any, *, offset: Any = None, covariates: Any = None
    ) -> Array:
        """``b + <B, X>`` for new X in its own units: (n,), or (n, K). It is differentiable in both."""
        return self._as_fit(params).linear_predictor(X, offset=offset, covariates=covariates)

    def result(self, solution: Solution | State | Params) -> Fit:
        """The :class:`Fit` of what :func:`solve` returned, or of any parameters or solver's state.

        Those are ``converged`` if they pass the solvers' tests of the residual and the distance.
        """
        if not isinstance(solution, Solution):
            params = solution if isinstance(solution, Params) else solution.params
            return self._labelled(_result_at(self, params, _tolerance(self, self.settings.solver)))
        found = self._labelled(_result(self, solution))
        warn_if_failed(found, self._penalties)
        return found

    @property
    def _penalties(self) -> tuple[Any, ...]:
        return self.options.all_penalties

    def _as_fit(self, params: Params) -> Fit:
        return self._labelled(_estimates(self, params))

    def _labelled(self, fields: dict[str, Any]) -> Fit:
        found = Fit(**fields, penalty=penalty_name(self.options))
        return found if self.training is None else with_training(found, self.names, self.training)

    def __repr__(self) -> str:
        shapes = ", ".join(str(r.free.shape[-2:]) for r in self.regularizers)
        return f"Problem({self.likelihood.family.name}, {penalty_name(self.options)}, factors {shapes})"


def unstarted(static: StaticOptions, data: Data, traced: TracedOptions, lam: Array) -> Problem:
    """The problem of standardised data, as yet without adaptive weights or a start."""
    rest = data._replace(X=None, likelihood=None)  # type: ignore[arg-type]
    objective = setup.make_problem(data, static, traced, lam)
    return Problem(**vars(objective), data=rest, options=traced, lam=lam, settings=static)


@exactly
def assembled(static: StaticOptions, data: Data, traced: TracedOptions, lam: Array) -> Problem:
    """:func:`make_problem` after its checks. An adaptive penalty takes its weights from a pilot fit."""
    problem: Any = unstarted(static, data, traced, lam)
    pilot = None
    if any(penalty.adaptive for penalty in traced.penalties):
        pilot = setup.fit_pilot(problem, jnp.minimum(traced.tol, 1e-4))
        problem = setup.adapted(problem, pilot)
    start = setup.first_point(problem, data, static, traced.start, pilot, traced.key)
    cold = traced.start and setup.first_point(problem, data, static, None, pilot, None)
    return replace(problem, start=start, cold_start=cold)


@exactly
def minimised(problem: Problem, params: Params) -> Solution:
    """:func:`solve` after its checks, by the problem's own settings."""
    options, cold = problem.options, problem.cold_start
    second_start = cold and cold_second_start(problem, options, params, cold)
    outcome = best_of_starts(problem, problem.settings, options, params, problem.lam, second_start)
    return outcome.solution._replace(loss=outcome.loss, learnt=outcome.values)


@exactly
def fields_of(problem: Problem, solution: Solution) -> dict[str, Any]:
    """The fields of the solution's :class:`Fit`."""
    detached, rank = jax.lax.stop_gradient(problem), problem.options.rank
    criteria = criteria_of(problem, problem.data, noise_of(detached), solution, rank)
    fields = in_users_units(problem.settings, problem, problem.data, solution, problem.lam, rank)
    return fields | {"criteria": {name: criteria[name] for name in CRITERIA_OF_A_FIT}}


@exactly
def _fields_at(problem: Problem, params: Params, tol: Array) -> dict[str, Any]:
    return fields_of(problem, assessed(problem, params, tol))


@exactly
def _estimates_at(problem: Problem, params: Params) -> dict[str, Any]:
    zero = jnp.zeros((), jnp.int32)
    unsolved = Solution(
        params, zero, zero, zero, zero, None, zero, family_parameters.values_of(problem)
    )
    return in_users_units(
        problem.settings, problem, problem.data, unsolved, problem.lam, problem.options.rank
    )


_assembled = compiled(assembled, static_argnums=0)
_minimised, _result = compiled(minimised), compiled(fields_of)
_result_at, _estimates = compiled(_fields_at), compiled(_estimates_at)


def _tolerance(problem: Problem, solver: Any, tol: Any = None) -> Any:
    tol = problem.options.tol if tol is None else tol
    return check_tol(tol, max(DEFAULT_TOL, solver.min_tol), problem.X.dtype)


@on_any_mesh
@usual_promotion()
def make_problem(
    X: Predictors, y: PerSample, family: str | Family = "gaussian", **options: Any
) -> Problem:
    """The :class:`Problem` that :func:`fit` would solve, from the same keywords.

    It works under ``jit``, ``vmap`` and ``grad``, as ``fit`` does.

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(200, 4, 3))
    >>> problem = make_problem(X, X[:, 1, 2], penalty="group_lasso", lam=5.0)
    >>> params = problem.init()
    >>> for _ in range(50):
    ...     slope = jax.grad(problem.loss)(params)
    ...     params = problem.prox(jax.tree.map(lambda p, g: p - 1e-3 * g, params, slope), 1e-3)
    >>> problem.result(params).rows.tolist()
    [False, True, False, False]
    """
    samples, *arguments = prepared(X, y, family, DEFAULT_TOL, **options)
    problem = _assembled(*arguments)
    unset = {name: None for name in ("tol", "max_iter") if options.get(name) is None}
    kept = problem.options._replace(**unset)  # so that each solver gets its own defaults
    training = training_of(samples, problem.X.dtype)
    return replace(problem, options=kept, training=training, names=samples.names)


@usual_promotion()
def solve(
    solver: SolverLike,
    problem: Problem,
    params: Params | None = None,
    *,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    history: bool = False,
) -> Solution:
    """Run ``solver`` on ``problem`` in one ``lax.while_loop``, as :func:`fit` does.

    It works under ``jit`` and ``vmap``. Derivatives in the problem come from the optimality
    conditions, and not from the loop. It also fits whatever the family learns.

    Args:
        solver: A name, a :class:`~jaxpmr.solvers.Solver` or an optax optimiser.
        problem: From :func:`make_problem`.
        params: The start; by default ``problem.init()``.
        tol: By default that which was given to ``make_problem``, or else as for ``fit``. So too
        max_iter: the iteration limit, and
        history: whether to record the objective after each iteration.
    """
    solver, settings = as_solver(solver), problem.settings
    max_iter = check_max_iter(problem.options.max_iter if max_iter is None else max_iter, solver)
    if history:
        settings = replace(
            settings, history=check_count("With history, max_iter", max_iter, 0, MAX_RECORDED) + 1
        )
    options = problem.options._replace(tol=_tolerance(problem, solver, tol), max_iter=max_iter)
    problem = replace(problem, options=options, settings=replace(settings, solver=solver))
    start = problem.init() if params is None else params
    return _minimised(
        problem, jax.tree.map(functools.partial(jnp.asarray, dtype=problem.X.dtype), start)
    )
