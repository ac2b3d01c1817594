"""The compiled path that every reduced-rank call runs."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr._internal.compiling import compiled
from jaxpmr.models.reduced_rank import ReducedRank
from jaxpmr.models.regularizer import Regularizer
from jaxpmr.penalized.reduced_rank.results import ReducedRankFit
from jaxpmr.penalized.setup import PILOT_RIDGE, adaptive_weights
from jaxpmr.penalties.base import Penalty, at_noise_level, row_norms
from jaxpmr.penalties.sums import without_smooth_terms
from jaxpmr.preprocessing.data import Scaling
from jaxpmr.solvers.loop import Solution, Solver, Status
from jaxpmr.solvers.solve import run_batched


@functools.partial(compiled, static_argnums=(0, 1, 2, 3))
@jax.default_matmul_precision("highest")
def compiled_path(
    solver: Solver,
    capacity: int,
    history: int,
    intercept: bool,
    X: Array,
    Y: Array,
    scaling: Scaling,
    responses: Scaling,
    weights: Array,
    init: Array | None,
    penalty: Penalty,
    rank: Array,
    lams: Array,
    min_ratio: Array,
    tol: Array,
    max_iter: Array,
) -> ReducedRankFit:
    """Fits along ``lams``, or along the automatic grid if those are NaN."""
    (scale,), Y = scaling.scales, Y.T * responses.scales[0]
    if intercept:
        shift = X @ weights / weights.sum()  # zero already if X was standardised
        X, center, mean = X - shift[:, None], scaling.center + shift * scale, responses.center
    else:
        X, Y = X + (scaling.center / scale)[:, None], Y + responses.center
        center, mean = jnp.zeros_like(scale), jnp.zeros_like(responses.center)
    X, Y = X * jnp.sqrt(weights), Y * jnp.sqrt(weights)[:, None]
    free = (X != 0).any(1)[:, None] & (jnp.arange(capacity) < rank)
    if "width" in penalty.params:  # the paper's penalty has no factor for the length of a row
        penalty = penalty.with_params(width=1.0)
    penalty = at_noise_level(penalty, jnp.sqrt(jnp.square(Y).sum() / weights.sum()), weights.sum())
    gram = X @ X.T if len(X) <= 2 * X.shape[1] else None
    problem = ReducedRank(
        X, gram, X @ Y, jnp.square(Y).sum(), Regularizer(penalty, jnp.ones_like(tol), free)
    )

    pilot = problem.pilot(Y, PILOT_RIDGE * problem.curvatures().mean())
    if penalty.adaptive:
        penalty = penalty.with_params(weights=adaptive_weights(pilot))
    # Each row's penalty per unit of length gives the strength at which zero becomes the optimum.
    kinked = penalty if penalty.kinks == "none" else without_smooth_terms(penalty)
    price = row_norms(jax.grad(replace(problem.regularizer, penalty=kinked).value)(pilot))
    largest = jnp.where(price > 0, row_norms(problem.cross) / price, 0).max()
    spaced = largest * (1 + 1e-4) * min_ratio ** np.linspace(1, 0, len(lams))
    lams = jnp.where(jnp.isnan(lams).all(), spaced.astype(lams.dtype), lams)
    order = jnp.argsort(lams)

    def solve_at(previous: Array, lam: Array) -> tuple[Array, ReducedRankFit]:
        at = replace(problem, regularizer=Regularizer(penalty, lam, free))
        if init is None and not penalty.constrains:
            previous = lax.cond(
                lam == 0, lambda: problem.ridge_solution(Y, 0 * lam), lambda: previous
            )
        solution = run_batched(
            solver, history, at, at.regularizer.prox(previous, 0 * lam), tol, max_iter
        )
        valid = (lam >= 0) & (rank >= 1) & (rank <= capacity) & (weights >= 0).all()
        solution = solution._replace(
            status=jnp.where(valid, solution.status, int(Status.INVALID_INPUT))
        )
        return solution.params, to_fit(at, solution)

    def to_fit(at: ReducedRank, solution: Solution) -> ReducedRankFit:
        U, V = solution.params / scale[:, None], at.rotation(solution.params)
        coef = U @ V.T
        center_eta = mean - intercept * scaling.center_error @ coef
        loss = solution.objective - at.regularizer.value(solution.params)
        return ReducedRankFit(
            coef,
            center_eta - center @ coef,
            (U, V),
            (abs(U) > 0).any(1),
            rank,
            at.regularizer.lam,
            solution.objective,
            loss,
            solution.residual,
            solution.n_iter,
            solution.status,
            solution.history,
            center,
            center_eta,
        )

    fits = lax.scan(solve_at, pilot if init is None else init * scale[:, None], lams[order])[1]
    return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], fits)
