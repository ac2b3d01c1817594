"""Missing values in arrays. A sample is dropped by giving it weight 0, so shapes stay."""

from typing import Any, NamedTuple

import numpy as np

from jaxpmr.fitting.arrays import is_traced, namespace
from jaxpmr.fitting.labels import Axis
from jaxpmr.support.basics import listing

POLICIES = ("error", "drop", "impute")
REMEDY = " For missing values, pass missing='drop' or missing='impute'."


class Filling(NamedTuple):
    """What stands in for a missing value in new data: NaN where nothing does."""

    cells: Any
    covariates: Any
    counts: Any  #: of the samples that were dropped, and of the values that were imputed


def completed(
    X: Any, y: Any, covariates: Any, weights: Any, policy: str, names: Axis
) -> tuple[tuple[Any, Any, Any, Any], Filling, tuple[str, ...]]:
    """The four arrays without NaN, how they were filled, and notes that say so.

    As in a table, a sample with no response or no cells at all is dropped under either policy, and
    a cell that no sample has is a structural gap, which holds 0.
    """
    xp, n = namespace(X, y, covariates, weights), len(X)
    used = weights > 0
    unread = [xp.isnan(X).reshape(n, -1), xp.isnan(covariates)]
    gaps = [(mask | ~used[:, None]).all(0) for mask in unread]
    holes = sum((mask & ~gap).sum(1) for mask, gap in zip(unread, gaps, strict=True))
    unanswered = xp.isnan(y).reshape(n, -1).any(1)
    dropped = used & (unanswered | unread[0].all(1) | ((holes > 0) & (policy == "drop")))
    weights = weights * ~dropped
    if not is_traced(weights) and not weights.any():
        remedy = " Try missing='impute'." * (policy == "drop")
        raise ValueError(f"No sample is left once those with missing values are dropped.{remedy}")

    filled, fills = [], []
    for array, mask, gap in zip((X, covariates), unread, gaps, strict=True):
        flat, share = xp.asarray(array).reshape(mask.shape), weights[:, None] * ~mask
        total = share.sum(0)
        anchor = xp.where(share > 0, flat, -np.inf).max(0)  # so that a frozen cell stays frozen
        anchor = xp.where(xp.isfinite(anchor), anchor, 0)
        spread = xp.where(share > 0, flat - anchor, 0) * share
        mean = anchor + spread.sum(0) / xp.where(total > 0, total, 1)
        mean = mean.astype(flat.dtype) if flat.dtype.kind == "f" else mean
        filled.append(xp.where(mask, mean, flat).reshape(array.shape))
        fills.append(xp.where(gap | (policy == "impute"), mean, np.nan).reshape(array.shape[1:]))
    y = xp.where(unanswered, xp.asarray(y)[xp.argmax(weights > 0)][..., None], y.T).T
    counts = xp.stack([dropped.sum(), (holes * (weights > 0)).sum()])

    notes = []
    if not is_traced(counts):
        if counts[0]:
            which = listing(names[i] if names else i for i in np.flatnonzero(dropped))
            notes.append(f"Dropped {int(counts[0]):,} sample(s) with missing values: {which}.")
        if counts[1]:
            notes.append(f"Imputed {int(counts[1]):,} missing value(s) with their cell's mean.")
        if empty := int(gaps[0].sum() + gaps[1].sum()):
            notes.append(f"{empty:,} cell(s) are missing in every sample, and take no part.")
    return (filled[0], y, filled[1], weights), Filling(fills[0], fills[1], counts), tuple(notes)
