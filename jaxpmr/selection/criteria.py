"""Information criteria, as plain functions of numbers. Arrays broadcast."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

CRITERIA = ("aic", "bic", "ebic")


def information_criterion(
    criterion: str,
    misfit: Any,
    n_parameters: Any,
    n: float,
    subsets: Iterable[tuple[int, Any]] = (),
    saturated: Any = False,
) -> np.ndarray:
    """``misfit + price * n_parameters``; lower is better.

    >>> information_criterion("aic", [10.0, 7.0, 0.0], [1, 2, 9], 9, saturated=[0, 0, 1]).tolist()
    [12.0, 11.0, inf]

    Args:
        criterion: The price is 2 for ``"aic"``, and ``log(n)`` for ``"bic"`` and ``"ebic"``.
        misfit: Minus twice the log-likelihood, up to a constant.
        n_parameters: Of each model.
        n: The number of observations.
        subsets: For each mode, how many indices could be chosen and how many were. EBIC adds
            twice the log of the number of such supports.
        saturated: Marks the models that may not win. They score infinity, as failed fits do.
    """
    price = 2 if criterion == "aic" else math.log(n)
    score = np.asarray(misfit, float) + price * np.asarray(n_parameters)
    if criterion == "ebic":
        log_ways = np.vectorize(lambda size, kept: math.log(math.comb(size, kept)))
        score = score + 2 * sum(log_ways(size, kept) for size, kept in subsets)
    return np.where(np.isfinite(score) & np.logical_not(saturated), score, np.inf)
