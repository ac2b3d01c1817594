"""Jeong and Fang's method and its three rivals, as pure functions that ``jax.vmap`` can batch.

Each takes a simulation, and returns the fit that an information criterion chooses. The paper
chooses the rank by AIC and does not say how it chose lambda, so one criterion chooses both.
"""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

import jaxpmr as pmr
from jaxpmr.studies import Simulation

MAX_RANK = 5
#: The paper's likelihood. Ours would estimate a dispersion where y is a proportion.
LOGISTIC = replace(pmr.families.bernoulli(), dispersion="fixed")

path = functools.partial(pmr.path, family=LOGISTIC, standardize=False)


def best(paths: pmr.Path, criterion: str) -> Any:
    """The fit with the lowest criterion, over all leading axes."""
    scores = getattr(paths, criterion)
    return paths[jnp.unravel_index(scores.argmin(), scores.shape)]


def paths_by_rank(data: Simulation, **solving: Any) -> pmr.Path:
    """The paper's model from the paper's start, with leading axes (rank, lambda)."""

    def at(rank: jax.Array) -> pmr.Path:
        return path(data.X, data.y, rank=rank, max_rank=MAX_RANK, init="marginal", **solving)

    return jax.vmap(at)(jnp.arange(1, MAX_RANK + 1))


def proposed(data: Simulation, criterion: str) -> Any:
    """An adaptive group lasso on the rows of U and of V."""
    return best(paths_by_rank(data), criterion)


def row_column(data: Simulation, criterion: str) -> Any:
    """An adaptive group lasso on the rows of B, and then one on the columns of the rows that remain."""
    rows = best(path(data.X, data.y, model="grouped"), criterion).rows
    left = data.X * rows[:, None]  # a cell that is always zero is left out
    return _transposed(best(path(left.mT, data.y, model="grouped"), criterion))


def column_row(data: Simulation, criterion: str) -> Any:
    """The same, with the columns first."""
    return _transposed(row_column(data._replace(X=data.X.mT), criterion))


def structured_lasso(data: Simulation, criterion: str) -> Any:
    """Rank 1, with a lasso on each factor."""
    return best(path(data.X, data.y, penalty="lasso"), criterion)


def _transposed(fit: pmr.Fit) -> pmr.Fit:
    """Only what is scored."""
    return replace(fit, coef=fit.coef.mT, supports=fit.supports[::-1])


METHODS = {
    method.__name__: method for method in (proposed, row_column, column_row, structured_lasso)
}
