"""Choose the rank and the strength of a reduced-rank regression."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxpmr._internal.basics import check_choice
from jaxpmr._internal.trees import stack
from jaxpmr.bayes.influence import decisive_sample
from jaxpmr.bayes.serial_dependence import alike_neighbours
from jaxpmr.penalized.criteria import CRITERIA, information_criterion
from jaxpmr.penalized.reduced_rank.fit import check_data, path_of
from jaxpmr.penalized.reduced_rank.results import ReducedRankFit
from jaxpmr.preprocessing.argument_types import (
    Key,
    PerSample,
    Predictors,
)
from jaxpmr.preprocessing.cellwise_outliers import winsorise_cellwise_outliers
from jaxpmr.preprocessing.options import check_ranks
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.preprocessing.training import labelled
from jaxpmr.preprocessing.weights import as_counts, groups_as_samples
from jaxpmr.results.base import warn_if_failed
from jaxpmr.results.cautions import warn_if_unused, warn_once
from jaxpmr.results.remarks import texts_of
from jaxpmr.selection.cross_validation import RULES, cross_validated
from jaxpmr.selection.folds import Fold, generator_of, leaks, make_folds
from jaxpmr.selection.host import on_host
from jaxpmr.selection.reduced_rank.signal_test import chance
from jaxpmr.selection.reduced_rank.whitening import Whitening

_DEFAULT_MAX_RANK = 8
_FOLDS = 5
_LEVEL = 0.05  # of the test for any signal
_ROUNDS = 2  # of estimating the dependence from a fit's residuals
_LEAST_NOISE = 0.01  # of a response's spread, so that one without noise does not drown the rest


@on_host
def reduced_rank_select(
    X: Predictors,
    Y: PerSample,
    *,
    criterion: str = "cv",
    ranks: int | Sequence[int] | None = None,
    folds: Any = _FOLDS,
    groups: PerSample | None = None,
    order: PerSample | None = None,
    rule: str = "min",
    weights: PerSample | None = None,
    weight_kind: str | None = None,
    key: Key | None = None,
    **settings: Any,
) -> ReducedRankFit:
    """Tune :func:`reduced_rank`. It computes in float64 on the CPU and returns NumPy arrays.

    Each response is measured against its own noise, so their units do not matter. ``lam``, ``loss``
    and ``scores`` refer to the responses so scaled. ``standardize=False`` leaves them as they are.

    Args:
        criterion: ``"cv"``, ``"aic"``, ``"bic"`` or ``"ebic"``. The last three count
            ``r (q + k - r)`` parameters for q selected predictors, and one noise variance.
        ranks: By default 1 to 8, as far as the shape allows.
        groups: Each sample's lot, and
        order: its time. The fit then allows for lots and drift, folds follow them, and the model
            is empty unless a test finds a link between X and Y at the 5% level.
        **settings: Passed to :func:`reduced_rank_path`. The others are as for :func:`select`.
    """
    check_choice("criterion", criterion, ["cv", *CRITERIA])
    check_choice("rule", rule, RULES)
    samples = check_data(X, Y, settings, weights=weights, groups=groups, order=order)
    samples = replace(samples, X=np.asarray(samples.X, float), y=np.asarray(samples.y))
    samples = winsorise_cellwise_outliers(samples)
    counted = groups_as_samples(as_counts(samples, weight_kind))
    samples, cautions = groups_as_samples(samples), texts_of(samples.remarks)
    notes = (
        *samples.notes,
        *(f"The weights are {w}." for w in texts_of(counted.remarks, "weights")),
    )
    notes += tuple(f"{line}." for line in texts_of(samples.remarks, "lots"))
    dependent = groups is not None or order is not None
    _warn_of_unused(criterion, folds, rule, None if dependent else key, settings)
    tried = check_ranks(ranks, min(_DEFAULT_MAX_RANK, *samples.shape, samples.y.shape[1]))
    tuner = _Tuner(tried, float(counted.weights.sum()), settings)
    draws = generator_of(key)
    splits = make_folds(samples, folds, None, draws) if criterion == "cv" else []
    cautions += leaks(samples, splits)

    units = np.ones(samples.y.shape[1])
    if settings.get("standardize", True):
        units = _noise_levels(tuner, samples)
        samples = replace(samples, y=samples.y / units)

    white = samples
    if dependent:
        tuner = replace(tuner, settings={**settings, "intercept": False})
        intercept = settings.get("intercept", True)
        whitening = _dependence(tuner, samples, intercept)
        white, (center, mean) = whitening.independent(samples, intercept)
        notes += whitening.notes()
    paths = tuner.paths(white)
    warn_if_failed(paths)
    scores, chosen = tuner.choose(white, paths, criterion, splits, rule)
    place = np.unravel_index(chosen, scores.shape)
    fit = paths[place]
    if dependent and fit.rows.any() and (p := chance(white, draws)) > _LEVEL:
        doubt = f"Chance alone would link X and Y as strongly in {p:.0%} of such data sets"
        if len(empty := np.flatnonzero(~paths.rows[place[0]].any(-1))):
            fit = paths[place[0], empty[0]]
            notes += (f"{doubt}, so nothing is selected.",)
        else:
            cautions += (f"{doubt}, so the selection may be noise. No empty model is on the grid.",)
    cautions += _deciding_sample(tuner, white, fit, criterion, splits, rule)
    if dependent:
        fit = replace(fit, intercept=mean - center @ fit.coef, center=center, center_eta=mean)
    else:
        cautions += alike_neighbours(_residuals(samples, fit), samples)
    warn_once(cautions)
    U, V = (factor[:, : tried[place[0]]] for factor in fit.factors)
    fit = _in_units(replace(fit, factors=(U, V), grid=paths.lam, scores=scores), units)
    return replace(labelled(fit, samples), cautions=cautions, notes=notes)


@dataclass(frozen=True)
class _Tuner:
    """A path for each rank, and a choice among their points."""

    ranks: tuple[int, ...]
    n: float  #: how many independent samples the weights stand for
    settings: dict[str, Any]

    def paths(self, samples: Samples, grids: Any = None) -> ReducedRankFit:
        fits = []
        for i, rank in enumerate(self.ranks):
            own = {} if grids is None else {"lams": grids[i]}
            settings = {**self.settings, "max_rank": self.ranks[-1], **own}
            fits.append(path_of(samples, rank=rank, **settings))
        return stack(fits)

    def choose(
        self,
        samples: Samples,
        paths: ReducedRankFit,
        criterion: str,
        folds: Sequence[Fold] = (),
        rule: str = "min",
    ) -> tuple[np.ndarray, int]:
        """The scores, and the flat index of the winner."""
        (p, k), kept = paths.coef.shape[-2:], paths.rows.sum(-1)
        rank = np.minimum(paths.rank, kept)
        counts = rank * (kept + k - rank)
        if criterion == "cv":
            cv = cross_validated(samples, list(folds), paths.lam, self._held_out)
            return cv.mean, cv.choose(rule, counts, paths.lam)
        n = self.n
        misfit = n * k * np.log(np.maximum(paths.loss, 1e-12 * paths.loss.max()))
        saturated = kept >= 2 * n / 3
        subsets = [(np.ones(p, bool), kept)]
        scores = information_criterion(criterion, misfit, counts, n * k, subsets, saturated)
        return scores, int(scores.argmin())

    def _held_out(self, part: Samples, grids: np.ndarray, test: np.ndarray) -> tuple[Any, Any]:
        fits = self.paths(part, grids)
        warn_if_failed(fits)
        return np.square(fits.predict(part.X[test]) - part.y[test]).mean(-1), fits.status


def _residuals(samples: Samples, fit: ReducedRankFit) -> np.ndarray:
    return samples.y - fit.center_eta - (samples.X - fit.center) @ fit.coef


def _likely_predictors(tuner: _Tuner, samples: Samples) -> np.ndarray:
    """A quick selection, by EBIC."""
    paths = tuner.paths(samples)
    scores, chosen = tuner.choose(samples, paths, "ebic")
    return paths[np.unravel_index(chosen, scores.shape)].rows


def _noise_levels(tuner: _Tuner, samples: Samples) -> np.ndarray:
    """Each response's residual spread over their geometric mean, or 1 for one that is constant.

    The residuals are of least squares, on the predictors that are selected when each response is
    measured against its whole spread.
    """
    varies = np.ptp(samples.y[samples.weights > 0], axis=0) > 0

    def relative(sizes: np.ndarray) -> np.ndarray:
        logs = np.log(np.where(varies, sizes, 1))
        return np.where(varies, np.exp(logs - logs.sum() / max(varies.sum(), 1)), 1)

    root = np.sqrt(samples.weights)[:, None]
    X, Y = (root * (a - np.average(a, 0, samples.weights)) for a in (samples.X, samples.y))
    spreads = np.linalg.norm(Y, axis=0)
    kept = X[:, _likely_predictors(tuner, replace(samples, y=samples.y / relative(spreads)))]
    noise = np.linalg.norm(Y - kept @ np.linalg.lstsq(kept, Y)[0], axis=0)
    return relative(np.maximum(noise, _LEAST_NOISE * spreads))


def _in_units(fit: ReducedRankFit, units: np.ndarray) -> ReducedRankFit:
    """The fit to ``Y * units``, from that to Y. V stays orthonormal."""
    U, stretched = fit.factors[0], units[:, None] * fit.factors[1]
    left, _, right = np.linalg.svd(stretched, full_matrices=False)
    V = left @ right
    scaled = {name: getattr(fit, name) * units for name in ("coef", "intercept", "center_eta")}
    return replace(fit, factors=(U @ stretched.T @ V, V), **scaled)


def _dependence(tuner: _Tuner, samples: Samples, intercept: bool) -> Whitening:
    """Start from Y itself, since a spurious fit would hide the drift that it feeds on."""
    whitening = Whitening.of(samples, samples.y)
    for _ in range(_ROUNDS):
        white = whitening.independent(samples, intercept)[0]
        kept = _likely_predictors(tuner, white)
        if not kept.any():
            break
        root = np.sqrt(samples.weights)[:, None]  # refit, so that shrinkage leaves no signal behind
        coef = np.linalg.lstsq(root * white.X[:, kept], root * white.y)[0]
        whitening = Whitening.of(samples, samples.y - samples.X[:, kept] @ coef)
    return whitening


def _deciding_sample(
    tuner: _Tuner, samples: Samples, fit: ReducedRankFit, *how: Any
) -> tuple[str, ...]:
    """A caution if one sample decides the selection. ``how`` is the criterion, folds and rule."""

    def refit(fewer: Samples) -> tuple[np.ndarray, ...]:
        paths = tuner.paths(fewer)
        scores, chosen = tuner.choose(fewer, paths, *how)
        return (paths.rows[np.unravel_index(chosen, scores.shape)],)

    without = samples.y - np.average(samples.y, 0, samples.weights)
    gains = samples.weights * (np.square(without) - np.square(_residuals(samples, fit))).sum(1)
    return decisive_sample((fit.rows,), gains, samples, refit)


def _warn_of_unused(criterion: str, folds: Any, rule: str, key: Any, settings: Any) -> None:
    counted, is_cv = isinstance(folds, int | np.integer), criterion == "cv"
    is_default = key is None or (isinstance(key, int | np.integer) and key == 0)
    warn_if_unused(
        max_rank="max_rank" in settings and "pass ranks= to limit the ranks that are tried",
        folds=not is_cv and (not counted or folds != _FOLDS) and "it is for criterion='cv'",
        rule=not is_cv and rule != "min" and "it is for criterion='cv'",
        key=not is_default and not (is_cv and counted) and "no folds are drawn at random",
    )
