"""Missing values in arrays. A sample is dropped by giving it weight 0, so shapes stay."""

from typing import Any, NamedTuple

import numpy as np

from jaxpmr._internal.basics import listing
from jaxpmr._internal.missing import dropped_by, known_means
from jaxpmr._internal.tracing import is_traced, namespace, surely
from jaxpmr.families import Family
from jaxpmr.families.vectors import takes_gaps
from jaxpmr.preprocessing.axis_labels import Axis
from jaxpmr.preprocessing.imputation import Imputer

REMEDY = " For missing values, pass missing='drop' or missing='impute'."


class Filling(NamedTuple):
    """What stands in for a missing value in new data: NaN where nothing does."""

    cells: Any
    covariates: Any
    counts: Any  #: of the samples that were dropped, and of the values that were imputed
    spread: Any = None  #: with ``cells`` and
    precisions: Any = None  #: these, an Imputer


def completed(
    X: Any, y: Any, covariates: Any, weights: Any, policy: str, names: Axis, family: Family
) -> tuple[tuple[Any, Any, Any, Any], Filling, tuple[str, ...]]:
    """The four arrays made whole, how they were filled, and notes that say so.

    A sample with no response is dropped. One that lacks only some keeps its NaN, if the family
    takes them.
    """
    xp, n = namespace(X, y, covariates, weights), len(X)
    used = weights > 0
    unread = [xp.isnan(X).reshape(n, -1), xp.isnan(covariates)]
    gaps = [(mask | ~used[:, None]).all(0) for mask in unread]
    holes = sum((mask & ~gap).sum(1) for mask, gap in zip(unread, gaps, strict=True))
    blanks = xp.isnan(y).reshape(n, -1)
    unanswered = blanks.all(1) if takes_gaps(family) else blanks.any(1)
    dropped = used & (unanswered | gaps[0].all() | dropped_by(policy, holes > 0, unread[0].all(1)))
    weights = weights * ~dropped
    if surely(~weights.any()):
        remedy = " Try missing='impute'." * (policy == "drop")
        raise ValueError(f"No sample is left once those with missing values are dropped.{remedy}")

    filled, fills = [], []
    for array, mask, gap in zip((X, covariates), unread, gaps, strict=True):
        flat = xp.asarray(array if array.dtype.kind == "f" else array * 1.0).reshape(mask.shape)
        mean = known_means(flat, weights[:, None] * ~mask, xp).astype(flat.dtype)
        filled.append(xp.where(mask, mean, flat).reshape(array.shape))
        fills.append(xp.where(gap | (policy == "impute"), mean, np.nan).reshape(array.shape[1:]))
    more: tuple[Any, ...] = ()
    if policy == "impute":
        X = xp.asarray(X).astype(filled[0].dtype)
        imputer = Imputer.of(X, weights)
        filled[0], fills[0], more = imputer.filled(X), imputer.mean, imputer[1:]
    y = xp.where(unanswered, xp.asarray(y)[xp.argmax(weights > 0)][..., None], y.T).T
    counts = xp.stack([dropped.sum(), (holes * (weights > 0)).sum()])

    notes = []
    if not is_traced(counts):
        if counts[0]:
            which = listing(names[i] if names else i for i in np.flatnonzero(dropped))
            notes.append(f"Dropped {int(counts[0]):,} sample(s) with missing values: {which}.")
        if counts[1]:
            notes.append(f"Imputed {int(counts[1]):,} missing value(s), from the other cells.")
        if lacking := int((blanks.any(1) & (weights > 0)).sum()):
            notes.append(f"{lacking:,} sample(s) lack some responses, and count for the others.")
        if empty := int(gaps[0].sum() + gaps[1].sum()):
            notes.append(f"{empty:,} cell(s) are missing in every sample, and take no part.")
    return (
        (filled[0], y, filled[1], weights),
        Filling(fills[0], fills[1], counts, *more),
        tuple(notes),
    )
