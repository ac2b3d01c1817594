"""Jeong and Fang's method and its three rivals, as pure functions that ``jax.vmap`` can batch.

Each takes a simulation and the price of a degree of freedom, which is 2 for AIC and log(n) for BIC,
and returns the fit that is cheapest. The paper chooses the rank by AIC and does not say how it chose
lambda, so one criterion chooses both.
"""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

import jaxpmr as pmr
from jaxpmr.studies import Simulation

MAX_RANK = 5

path = functools.partial(pmr.path, family="bernoulli", standardize=False)


def best(paths: pmr.Path, price: Any) -> Any:
    """Over all leading axes. Unlike ``paths.aic``, the paper estimates no dispersion for proportions."""
    scores = 2 * paths.loss + price * paths.df
    return paths[jnp.unravel_index(jnp.nanargmin(scores), scores.shape)]


def paths_by_rank(data: Simulation, **solving: Any) -> pmr.Path:
    """The paper's model from the paper's start, with leading axes (rank, lambda)."""

    def at(rank: jax.Array) -> pmr.Path:
        return path(data.X, data.y, rank=rank, max_rank=MAX_RANK, init="marginal", **solving)

    return jax.vmap(at)(jnp.arange(1, MAX_RANK + 1))


def proposed(data: Simulation, price: Any) -> Any:
    """An adaptive group lasso on the rows of U and of V."""
    return best(paths_by_rank(data), price)


def row_column(data: Simulation, price: Any) -> Any:
    """An adaptive group lasso on the rows of B, and then one on the columns of the rows that remain."""
    rows = best(path(data.X, data.y, model="grouped"), price).rows
    left = data.X * rows[:, None]  # a cell that is always zero is left out
    return _transposed(best(path(left.mT, data.y, model="grouped"), price))


def column_row(data: Simulation, price: Any) -> Any:
    """The same, with the columns first."""
    return _transposed(row_column(data._replace(X=data.X.mT), price))


def structured_lasso(data: Simulation, price: Any) -> Any:
    """Rank 1, with a lasso on each factor."""
    return best(path(data.X, data.y, penalty="lasso"), price)


def _transposed(fit: pmr.Fit) -> pmr.Fit:
    """Only what is scored."""
    return replace(fit, coef=fit.coef.mT, supports=fit.supports[::-1])


METHODS = {
    method.__name__: method for method in (proposed, row_column, column_row, structured_lasso)
}
