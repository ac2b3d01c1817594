"""The paths beside a posterior. The answer does not need them, so they are fitted on first use."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpmr._internal.deferred import Deferred
from jaxpmr.penalized.results import Path
from jaxpmr.preprocessing.data import Data
from jaxpmr.preprocessing.response import check_response
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.selection import path_scores
from jaxpmr.selection.request import Choice, report_failures
from jaxpmr.selection.results import Selection

_FEWEST_SAMPLES, _FEWEST_ENTRIES = 2000, 2**21


def data_for_paths(choice: Choice, samples: Samples, data: Data) -> tuple[Data, Samples]:
    """What a selection keeps for its paths, and ``samples`` with a note if that is only a part."""
    some = _few_enough(samples, choice.effort.seed) if np.isnan(choice.grids).all() else samples
    if some is not samples or not choice.fitter.standardize:
        data = choice.fitter.prepare(replace(some, basis=None))
    if some is not samples:
        samples = samples.remarked("paths", f"fitted on {len(some.X):,} samples, on first use")
    return data._replace(features=None, ranks=None), samples  # the paths are straight


def _few_enough(samples: Samples, seed: int) -> Samples:
    """The samples, or a reweighted random part of a large X. A path's time goes on passes over X."""
    used = np.flatnonzero(samples.weights > 0)
    count = max(_FEWEST_SAMPLES, _FEWEST_ENTRIES // samples.X[0].size)
    if len(used) < 2 * count:
        return samples
    rows = np.sort(np.random.default_rng(seed).choice(used, count, replace=False))
    arrays = {
        name: getattr(samples, name) for name in ("X", "y", "weights", "offset", "covariates")
    }
    part: Any = {name: None if array is None else array[rows] for name, array in arrays.items()}
    part["weights"] *= samples.weights.sum() / part["weights"].sum()
    try:
        check_response(samples.family, part["y"], part["weights"], part["offset"])
    except ValueError:  # a rare class was missed
        return samples
    return samples if samples.family.coupling else replace(samples, **part, source=None, gaps=None)


def with_paths(selection: Selection, choice: Choice, data: Data) -> Selection:
    """``selection``, whose ``paths``, ``scores`` and ``lam`` will come from these data."""
    fitter, grids, shape = choice.fitter, choice.grids, selection.center.shape
    names, training = selection.names, selection.training
    probabilities: Any = selection.probabilities

    def fitted() -> Path:
        found = fitter.paths(data, grids, shape)
        each = jax.tree.map(lambda x: np.broadcast_to(x, (*grids.shape, *x.shape)), training)
        return replace(found, names=names, training=each)

    paths = Deferred(fitted, check=lambda paths: report_failures(paths, None))
    scores = Deferred(functools.partial(path_scores.surprise, probabilities=probabilities), paths)
    return selection._with_fields(paths=paths, scores=scores, lam=Deferred(_nearest, paths, scores))


def _nearest(paths: Path, scores: np.ndarray) -> Any:
    """The smallest strength among the points with the best score."""
    lams = paths.lam.ravel()
    return lams[np.lexsort((lams, scores.ravel()))[0]]
