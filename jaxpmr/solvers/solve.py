"""The solvers' loop as a JAX function that batches well, and is differentiated implicitly."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr.solvers.implicit import solution_tangent
from jaxpmr.solvers.loop import Solution, Solver, Status, run
from jaxpmr.solvers.unpenalised_rows import with_unpenalised_rows


def sequential_on_cpu(function: Callable[..., Any], *args: Any) -> Any:
    """Call ``function`` so that, on a CPU, ``vmap`` runs its lanes one after another.

    A batched ``while_loop`` makes every lane wait for the slowest at every level of nesting, and
    a CPU has no idle units to make that up. A program that is lowered for an accelerator keeps
    the ordinary batched form.
    """
    # A penalty or family may close over a batched value, which must become an argument.
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    inputs = [*traced.consts, *jax.tree.leaves(args)]
    split = len(traced.consts)

    def evaluate(*inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, inputs[:split], *inputs[split:])

    lanes = custom_vmap(evaluate)

    @lanes.def_vmap
    def _(size: int, batched: list[bool], *inputs: Array) -> tuple[list[Array], list[bool]]:
        axes = tuple(0 if has else None for has in batched)
        results = lax.platform_dependent(
            *inputs, cpu=jax.vmap(sequential_vmap(evaluate), axes), default=jax.vmap(evaluate, axes)
        )
        return results, [True] * len(results)

    return jax.tree.unflatten(jax.tree.structure(shapes), lanes(*inputs))


def run_batched(
    solver: Solver, history: int, problem: Any, start: Any, tol: Array, max_iter: Array
) -> Solution:
    """:func:`jaxpmr.solvers.loop.run`, in the form that suits ``vmap`` on this hardware."""

    def loop(problem: Any, start: Any, tol: Array, max_iter: Array) -> Solution:
        return run(solver, problem, start, tol, max_iter, history)

    return sequential_on_cpu(loop, problem, start, tol, max_iter)


_solve = jax.custom_jvp(run_batched, nondiff_argnums=(0, 1))


@_solve.defjvp
@usual_promotion()
def _solve_jvp(
    solver: Solver, history: int, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Solution, Solution]:
    solution = _solve(solver, history, *primals)
    with jax.default_matmul_precision("highest"):
        params, objective = solution_tangent(
            primals[0], solution.params, solution.status == int(Status.CONVERGED), tangents[0]
        )
    still = jax.custom_derivatives.zero_from_primal(solution)
    return solution, still._replace(params=params, objective=objective)


def solve(
    solver: Solver, problem: Any, start: Any, tol: Array, max_iter: Array, history: int = 0
) -> Solution:
    """Run ``solver`` from ``start``. Derivatives come from the optimality conditions, not the loop."""

    def attempt(problem: Any, start: Any, max_iter: Array) -> tuple[Solution, None]:
        return _solve(solver.suited_to(problem), history, problem, start, tol, max_iter), None

    return with_unpenalised_rows(attempt, problem, start, max_iter)[0]
