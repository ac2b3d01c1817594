"""Choose the rank and the strength of a reduced-rank regression."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpmr._support import lookup
from jaxpmr.families import gaussian
from jaxpmr.fitting.options import check_ranks
from jaxpmr.fitting.results import warn_if_failed
from jaxpmr.fitting.samples import Samples
from jaxpmr.reduced_rank_regression.fit import check_responses, path_quietly
from jaxpmr.reduced_rank_regression.results import ReducedRankFit
from jaxpmr.selection.candidates import stack
from jaxpmr.selection.criteria import CRITERIA, information_criterion
from jaxpmr.selection.cross_validation import RULES, CrossValidation
from jaxpmr.selection.folds import generator_of, make_folds
from jaxpmr.selection.host import on_host

_DEFAULT_MAX_RANK = 8


@on_host
def reduced_rank_select(
    X: Any,
    Y: Any,
    *,
    criterion: str = "cv",
    ranks: int | Sequence[int] | None = None,
    folds: Any = 5,
    groups: Any = None,
    rule: str = "min",
    weights: Any = None,
    key: Any = None,
    **settings: Any,
) -> ReducedRankFit:
    """Tune :func:`reduced_rank`. It computes in float64 on the CPU and returns NumPy arrays.

    Args:
        criterion: ``"cv"``, ``"aic"``, ``"bic"`` or ``"ebic"``. The last three count
            ``r (q + k - r)`` parameters for q selected predictors, and one noise variance.
        ranks: By default 1 to 8, as far as the shape allows.
        **settings: Passed to :func:`reduced_rank_path`. The others are as for :func:`select`.
    """
    lookup("criterion", criterion, dict.fromkeys(["cv", *CRITERIA]))
    lookup("rule", rule, dict.fromkeys(RULES))
    X, Y, weights = check_responses(X, Y, weights)
    X = np.asarray(X, np.float64)
    tried = check_ranks(ranks, min(_DEFAULT_MAX_RANK, X.shape[1], Y.shape[1]))

    def paths_for(weights: np.ndarray, grids: Any) -> ReducedRankFit:
        shared = {**settings, "weights": weights, "max_rank": tried[-1]}
        pairs = zip(tried, grids, strict=True)
        return stack(
            [path_quietly(X, Y, rank=rank, **{**shared, "lams": lams}) for rank, lams in pairs]
        )

    paths = paths_for(weights, [settings.get("lams")] * len(tried))
    warn_if_failed(paths)
    kept = paths.rows.sum(-1)
    rank = np.minimum(paths.rank, kept)
    counts = rank * (kept + Y.shape[1] - rank)
    if criterion == "cv":
        # Folds of a response that is no label, so that they are not stratified.
        plain = Samples(X, np.arange(len(X), dtype=float), gaussian(), weights, None, X[:, :0], ())
        losses, sizes, status = [], [], []
        for train, test in make_folds(plain, folds, groups, generator_of(key)):
            part = plain.restricted_to(train, "a fold").weights
            fits = paths_for(part, paths.lam * part.sum() / weights.sum())
            warn_if_failed(fits)
            errors = np.square(fits.predict(X[test]) - Y[test]).mean(-1)
            losses.append(np.average(errors, -1, weights[test]))
            sizes.append(weights[test].sum())
            status.append(fits.status)
        cv = CrossValidation.of(losses, sizes, status)
        scores, chosen = cv.mean, cv.choose(rule, counts)
    else:
        scores = _information(criterion, paths, counts, weights.sum())
        chosen = int(scores.argmin())
    place = np.unravel_index(chosen, scores.shape)
    fit = paths[place]
    U, V = (factor[:, : tried[place[0]]] for factor in fit.factors)
    return replace(fit, factors=(U, V), grid=paths.lam, scores=scores)


def _information(criterion: str, paths: ReducedRankFit, counts: np.ndarray, n: float) -> np.ndarray:
    p, k = paths.coef.shape[-2:]
    kept = paths.rows.sum(-1)
    misfit = n * k * np.log(np.maximum(paths.loss, 1e-12 * paths.loss.max()))
    return information_criterion(criterion, misfit, counts, n * k, [(p, kept)], kept >= 2 * n / 3)
