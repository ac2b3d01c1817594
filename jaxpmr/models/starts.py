"""Starting points. Each maps a problem and a key to parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr._internal.trees import choose
from jaxpmr.models.base import Factors
from jaxpmr.models.cp import fixed_random_array, reduce_to
from jaxpmr.models.problem import Params, Problem
from jaxpmr.penalties.base import row_norms

_MARGINAL_STEPS = 8
_TRUNCATED_POWER_STEPS = 20


def _rank(problem: Problem) -> int:
    return problem.regularizers[0].free.shape[1] // problem.model.n_outputs


def _masked(problem: Problem, factors: Factors) -> Factors:
    return problem.masked(Params(factors, problem.null.fixed)).factors


def _unit_columns(factor: Array) -> Array:
    norms = row_norms(factor.T)
    return factor / jnp.where(norms > 0, norms, 1)


def is_constrained(problem: Problem) -> Array:
    """Whether any penalty is a constraint, which forbids some factors."""
    return jnp.array([r.kinks.constrains for r in problem.regularizers]).any()


def perturbed(problem: Problem, params: Params) -> Params:
    """Move slightly off ``params``: a component that is zero is stationary, and would stay zero."""
    factors = []
    for factor in params.factors:
        norms = row_norms(factor)[:, None]
        noise = fixed_random_array(factor.shape, factor) * len(factor) ** 0.5
        factors.append(factor + 1e-3 * norms * noise)
    return params._replace(factors=_masked(problem, tuple(factors)))


def _scaled(problem: Problem, factors: Factors) -> Params:
    """Give a direction the size that lowers the loss most, within a factor of 2."""
    baseline = problem.likelihood.baseline(problem.null.fixed)
    direction = problem.inner(problem.model.coef(factors))
    weights = problem.likelihood.weights
    spread = jnp.sqrt((weights * jnp.square(direction)).sum() / weights.sum())
    sizes = problem.null.unit * 2.0 ** jnp.arange(-7, 2, dtype=direction.dtype)
    sizes /= jnp.where(spread > 0, spread, 1)
    losses = jax.vmap(lambda size: problem.likelihood.loss(baseline + size * direction))(sizes)
    size = sizes[jnp.argmin(jnp.where(jnp.isnan(losses), jnp.inf, losses))]
    return Params(tuple(f * size ** (1 / len(factors)) for f in factors), problem.null.fixed)


def _within_constraints(problem: Problem, target: Array, factors: Factors) -> Factors:
    """Truncated power iteration: refit each factor to ``target``, then project it."""
    repeated = jnp.repeat(target, _rank(problem), axis=0)
    sizes = row_norms(factors[0].T)

    def sweep(_: int, units: Factors) -> Factors:
        for m, regularizer in enumerate(problem.regularizers):
            others = [unit.T @ unit for o, unit in enumerate(units) if o != m]
            overlap = jnp.triu(jnp.prod(jnp.stack(others), axis=0), 1)
            overlap *= jnp.kron(jnp.eye(len(target)), jnp.ones((_rank(problem),) * 2)).astype(bool)
            explained = (units[m] * sizes ** len(units)) @ overlap  # by the earlier components
            update = regularizer.project(reduce_to(repeated, (m,), units) - explained)
            units = (*units[:m], _unit_columns(update), *units[m + 1 :])
        return units

    def refined(start: Factors) -> tuple[Array, Factors]:
        units = lax.fori_loop(0, _TRUNCATED_POWER_STEPS, sweep, tuple(map(_unit_columns, start)))
        result = tuple(unit * sizes for unit in units)
        return jnp.vdot(problem.model.coef(result), target), result

    # Signs matter to a one-sided constraint, and flipping two factors changes nothing else.
    flipped = (-factors[0], -factors[1], *factors[2:])
    scores, results = lax.map(refined, jax.tree.map(lambda *f: jnp.stack(f), factors, flipped))
    return choose(scores[0] >= scores[1], *(tuple(r[i] for r in results) for i in (0, 1)))


def _downhill(problem: Problem, gradient: Array, factors: Factors) -> Factors:
    """The direction with the sign that lowers the loss, unless a constraint forbids that sign."""
    first, regularizer = factors[0], problem.regularizers[0]
    turns = jnp.vdot(problem.model.coef(factors), gradient) > 0
    if regularizer.penalty.may_constrain:
        turns &= (regularizer.project(-first) != 0).sum() >= (regularizer.project(first) != 0).sum()
    return (jnp.where(turns, -first, first), *factors[1:])


def score(problem: Problem, key: Any) -> Params:
    """The default start: the leading terms of one-step marginal regressions, sized on the loss.

    The sign is checked because those terms can point uphill where cells differ widely in spread.
    """
    gradient = problem.adjoint(problem.null.gradient)
    target = -gradient / jnp.where(problem.mean_square > 0, problem.mean_square, 1)
    target /= jnp.maximum(abs(target).max(), jnp.finfo(target.dtype).tiny)
    factors = problem.model.factorize(target, _rank(problem))
    may_constrain = any(r.penalty.may_constrain for r in problem.regularizers)
    if may_constrain and problem.model.sum_of_terms and len(factors) > 1:
        within = functools.partial(_within_constraints, problem, target)
        factors = lax.cond(is_constrained(problem), within, lambda factors: factors, factors)
    factors = _downhill(problem, gradient, _masked(problem, factors))
    return perturbed(problem, _scaled(problem, factors))


def marginal(problem: Problem, key: Any) -> Params:
    """Jeong and Fang's start: regress y on each cell alone, and take the singular vectors of the slopes."""
    likelihood, null = problem.likelihood, problem.null
    baseline = likelihood.baseline(null.fixed)

    def regress(cell: Array) -> Array:
        centred = cell - jnp.average(cell, weights=likelihood.weights)
        reach = 2 * null.unit / jnp.maximum(abs(centred).max(), jnp.finfo(cell.dtype).tiny)

        def newton(_: int, line: tuple[Array, Array]) -> tuple[Array, Array]:
            slope, curvature = likelihood.derivatives(baseline + line[0] + line[1] * centred)
            own = jnp.maximum(jnp.einsum("kkn->kn", curvature), 0)
            h0, h1, h2 = ((own * centred**p).sum(1, keepdims=True) for p in range(3))
            g0, g1 = ((slope * centred**p).sum(1, keepdims=True) for p in range(2))
            step = jnp.clip(jnp.nan_to_num((g1 - h1 * g0 / h0) / (h2 - h1**2 / h0)), -reach, reach)
            return line[0] - (g0 - h1 * step) / h0, line[1] - step

        zeros = jnp.zeros((len(baseline), 1), cell.dtype)
        return lax.fori_loop(0, _MARGINAL_STEPS, newton, (zeros, zeros))[1][:, 0]

    cells = problem.X.reshape(-1, problem.X.shape[-1])
    slopes = lax.map(regress, cells, batch_size=min(256, len(cells)))
    slopes = slopes.T.reshape(-1, *problem.X.shape[:-1])
    factors = _masked(problem, problem.model.factorize(slopes, _rank(problem)))
    return Params(tuple(map(_unit_columns, factors)), null.fixed)


def mean(problem: Problem, key: Any) -> Params:
    """Shi, Xu and Baraniuk's start: singular vectors of the mean of X, and ``b = 0``. It ignores y."""
    weights = problem.likelihood.weights
    average = problem.adjoint(jnp.tile(weights / weights.sum(), (problem.model.n_outputs, 1)))
    first, *rest = map(_unit_columns, problem.model.factorize(average, _rank(problem)))
    return Params(_masked(problem, (-first, *rest)), jnp.zeros_like(problem.null.fixed))


def random(problem: Problem, key: Any) -> Params:
    """A random start: standard normal factors, signed and sized on the loss."""
    keys = jax.random.split(key, len(problem.regularizers))
    pairs = zip(keys, problem.regularizers, strict=True)
    first, *rest = (jax.random.normal(k, r.free.shape, problem.X.dtype) for k, r in pairs)
    first, *rest = _masked(problem, (first, *rest))
    direction = problem.inner(problem.model.coef((first, *rest)))
    return _scaled(problem, (-jnp.sign(jnp.vdot(direction, problem.null.gradient)) * first, *rest))


STARTS: dict[str, Callable[[Problem, Any], Params]] = {
    "auto": score,
    "marginal": marginal,
    "mean": mean,
    "random": random,
}
