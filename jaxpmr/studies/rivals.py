"""The three methods that Jeong and Fang compare against.

Each is tuned by the same code, prior and criterion as :func:`jaxpmr.select`, takes its keywords,
and returns a :class:`Selection`. Only the model differs.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxpmr.bayes.preparation import for_sampling
from jaxpmr.families import Family
from jaxpmr.models.grouped import Grouped
from jaxpmr.preprocessing.basis_expansion import check_basis
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.preprocessing.training import labelled
from jaxpmr.results.cautions import warn_once
from jaxpmr.selection.host import SAMPLE_KEYWORDS, on_host, samples_of
from jaxpmr.selection.results import Selection
from jaxpmr.selection.select import select, select_among


def structured_lasso(
    X: Any, y: Any, family: str | Family = "gaussian", **options: Any
) -> Selection:
    """Zhao and Leng's rank-one model with the penalty ``|a|_1 |b|_1``.

    Once the scales of a and b are balanced, that penalty has the stationary points of a lasso on
    each factor, at another strength.
    """
    return select(X, y, family, ranks=1, penalty="lasso", **options)


@on_host
def row_column(X: Any, y: Any, family: str | Family = "gaussian", **options: Any) -> Selection:
    """An adaptive group lasso on the rows, and then one on the columns of the rows that remain."""
    return _in_sequence(samples_of(X, y, family, options), options, first=0)


@on_host
def column_row(X: Any, y: Any, family: str | Family = "gaussian", **options: Any) -> Selection:
    """An adaptive group lasso on the columns, and then one on the rows of those that remain."""
    return _in_sequence(samples_of(X, y, family, options), options, first=1)


def _in_sequence(samples: Samples, options: dict[str, Any], first: int) -> Selection:
    if len(samples.shape) != 2 or min(samples.shape) == 1 or samples.family.n_outputs > 1:
        raise ValueError(
            "The sequential rivals need a matrix predictor and a response without classes."
        )
    if samples.symmetric:
        raise ValueError("The sequential rivals treat rows and columns apart, so take no network.")
    if check_basis(options.pop("basis", "linear")):
        raise ValueError("The sequential rivals fit straight lines only, so they take no basis.")
    options = {name: value for name, value in options.items() if name not in SAMPLE_KEYWORDS}
    samples = for_sampling(replace(samples, gaps=None), options.pop("weight_kind", None))
    found = _select_groups(samples, first, options)
    if found.rank:
        # Zeroing the dropped groups freezes them, and keeps the shape and so the compilation.
        opening, kept = found, np.expand_dims(found.supports[first], 1 - first)
        found = _select_groups(replace(samples, X=samples.X * kept), 1 - first, options)
        if opening.probabilities is not None and found.probabilities is not None:
            chances = {
                first: opening.probabilities[first],
                1 - first: found.probabilities[1 - first],
            }
            found = replace(found, probabilities=(chances[0], chances[1]))
    warn_once(found.cautions)
    return labelled(replace(found, paths=labelled(found.paths, samples)), samples)


def _select_groups(samples: Samples, mode: int, options: dict[str, Any]) -> Selection:
    """The ordinary adaptive group lasso, whose groups are the indices of one mode."""
    if mode == 1:
        samples = replace(samples, X=samples.X.swapaxes(1, 2), names=samples.names[::-1])
    chosen = select_among(samples, Grouped(), ranks=1, **options)
    chosen = replace(chosen, posterior=None, rank=np.minimum(chosen.rank, 1))
    return chosen if mode == 0 else replace(_transposed(chosen), paths=_transposed(chosen.paths))


def _transposed(fit: Any) -> Any:
    modes = ["factors", "supports", "forced"] + ["probabilities"] * bool(
        getattr(fit, "probabilities", None)
    )
    swapped = {name: getattr(fit, name)[::-1] for name in modes}
    return replace(fit, coef=fit.coef.mT, center=fit.center.mT, **swapped)
