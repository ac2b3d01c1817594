"""Choose the rank and the strength of a reduced-rank regression."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxpmr.bayes.neighbours import alike_neighbours
from jaxpmr.inputs.options import check_ranks
from jaxpmr.inputs.samples import Samples
from jaxpmr.inputs.training import labelled
from jaxpmr.inputs.weights import as_counts
from jaxpmr.inputs.wild import tame_wild_cells
from jaxpmr.reduced_rank_regression.dependence import Whitening, chance
from jaxpmr.reduced_rank_regression.fit import check_data, path_of
from jaxpmr.reduced_rank_regression.results import ReducedRankFit
from jaxpmr.reporting.cautions import warn_once, warn_unused
from jaxpmr.reporting.remarks import texts_of
from jaxpmr.reporting.result import warn_if_failed
from jaxpmr.selection.criteria import CRITERIA, information_criterion
from jaxpmr.selection.cross_validation import RULES, CrossValidation
from jaxpmr.selection.folds import Fold, generator_of, leaks, make_folds
from jaxpmr.selection.host import on_host
from jaxpmr.support.basics import lookup

_DEFAULT_MAX_RANK = 8
_FOLDS = 5
_LEVEL = 0.05  # of the test for any signal
_ROUNDS = 2  # of estimating the dependence from a fit's residuals
_OUTSIZED = 8  # times the others' typical evidence, for one sample to count as deciding


@on_host
def reduced_rank_select(
    X: Any,
    Y: Any,
    *,
    criterion: str = "cv",
    ranks: int | Sequence[int] | None = None,
    folds: Any = _FOLDS,
    groups: Any = None,
    order: Any = None,
    rule: str = "min",
    weights: Any = None,
    weight_kind: str | None = None,
    key: Any = None,
    **settings: Any,
) -> ReducedRankFit:
    """Tune :func:`reduced_rank`. It computes in float64 on the CPU and returns NumPy arrays.

    Args:
        criterion: ``"cv"``, ``"aic"``, ``"bic"`` or ``"ebic"``. The last three count
            ``r (q + k - r)`` parameters for q selected predictors, and one noise variance.
        ranks: By default 1 to 8, as far as the shape allows.
        groups: Each sample's lot, and
        order: its time. The fit then allows for lots and drift, folds follow them, and the model
            is empty unless a test finds a link between X and Y at the 5% level.
        **settings: Passed to :func:`reduced_rank_path`. The others are as for :func:`select`.
    """
    lookup("criterion", criterion, dict.fromkeys(["cv", *CRITERIA]))
    lookup("rule", rule, dict.fromkeys(RULES))
    samples = check_data(X, Y, settings, weights=weights, groups=groups, order=order)
    samples = replace(samples, X=np.asarray(samples.X, float), y=np.asarray(samples.y))
    samples = tame_wild_cells(samples)
    counted, cautions = as_counts(samples, weight_kind), texts_of(samples.remarks)
    notes = (
        *samples.notes,
        *(f"The weights are {w}." for w in texts_of(counted.remarks, "weights")),
    )
    dependent = groups is not None or order is not None
    _warn_of_unused(criterion, folds, rule, None if dependent else key, settings)
    tried = check_ranks(ranks, min(_DEFAULT_MAX_RANK, *samples.shape, samples.y.shape[1]))
    tuner = _Tuner(tried, float(counted.weights.sum()), settings)
    draws = generator_of(key)
    splits = make_folds(samples, folds, None, draws) if criterion == "cv" else []
    cautions += leaks(samples, splits)

    white = samples
    if dependent:
        tuner = replace(tuner, settings={**settings, "intercept": False})
        intercept = settings.get("intercept", True)
        whitening = _dependence(tuner, samples, intercept)
        white, (center, mean) = whitening.independent(samples, intercept)
        notes += (whitening.describe(samples),)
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
    cautions += _deciding_sample(white, fit)
    if dependent:
        fit = replace(fit, intercept=mean - center @ fit.coef, center=center, center_eta=mean)
    else:
        cautions += alike_neighbours(
            _residuals(samples, fit), samples.X, samples.weights, samples.y
        )
    warn_once(cautions)
    U, V = (factor[:, : tried[place[0]]] for factor in fit.factors)
    fit = replace(fit, factors=(U, V), grid=paths.lam, scores=scores)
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
        return jax.tree.map(lambda *leaves: np.stack(leaves), *fits)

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
            cv = self._cross_validate(samples, paths.lam, folds)
            return cv.mean, cv.choose(rule, counts, paths.lam)
        n = self.n
        misfit = n * k * np.log(np.maximum(paths.loss, 1e-12 * paths.loss.max()))
        saturated = kept >= 2 * n / 3
        scores = information_criterion(criterion, misfit, counts, n * k, [(p, kept)], saturated)
        return scores, int(scores.argmin())

    def _cross_validate(
        self, samples: Samples, grids: Any, folds: Sequence[Fold]
    ) -> CrossValidation:
        weights, losses, sizes, status = samples.weights, [], [], []
        for train, test in folds:
            part = samples.restricted_to(train, "a fold")
            fits = self.paths(part, grids * part.weights.sum() / weights.sum())
            warn_if_failed(fits)
            errors = np.square(fits.predict(samples.X[test]) - samples.y[test]).mean(-1)
            losses.append(np.average(errors, -1, weights[test]))
            sizes.append(weights[test].sum())
            status.append(fits.status)
        return CrossValidation.of(losses, sizes, status)


def _residuals(samples: Samples, fit: ReducedRankFit) -> np.ndarray:
    return samples.y - fit.center_eta - (samples.X - fit.center) @ fit.coef


def _dependence(tuner: _Tuner, samples: Samples, intercept: bool) -> Whitening:
    """Start from Y itself, since a spurious fit would hide the drift that it feeds on."""
    whitening = Whitening.of(samples, samples.y)
    for _ in range(_ROUNDS):
        white = whitening.independent(samples, intercept)[0]
        paths = tuner.paths(white)
        scores, chosen = tuner.choose(white, paths, "ebic")
        kept = paths[np.unravel_index(chosen, scores.shape)].rows
        if not kept.any():
            break
        root = np.sqrt(samples.weights)[:, None]  # refit, so that shrinkage leaves no signal behind
        coef = np.linalg.lstsq(root * white.X[:, kept], root * white.y)[0]
        whitening = Whitening.of(samples, samples.y - samples.X[:, kept] @ coef)
    return whitening


def _deciding_sample(samples: Samples, fit: ReducedRankFit) -> tuple[str, ...]:
    """A caution if one sample holds most of the evidence for a selected predictor."""
    X, residuals = samples.X - np.average(samples.X, 0, samples.weights), _residuals(samples, fit)
    for j in np.flatnonzero(fit.rows):
        evidence = X[:, j] * ((residuals + np.outer(X[:, j], fit.coef[j])) @ fit.coef[j])
        evidence *= samples.weights
        i = int(evidence.argmax())
        rest = np.delete(evidence, i)
        spread = np.linalg.norm(rest)
        outsized = evidence[i] > _OUTSIZED * spread / np.sqrt(np.count_nonzero(samples.weights))
        if outsized and evidence[i] > rest.sum() and rest.sum() < 3 * spread:
            sample, name = (
                (samples.sample_names or range(len(X)))[i],
                (samples.names[0] or range(j + 1))[j],
            )
            return (
                f"Sample {sample} alone decides that predictor {name} is selected. Check that "
                "sample, and fit again with a weight of 0 for it.",
            )
    return ()


def _warn_of_unused(criterion: str, folds: Any, rule: str, key: Any, settings: Any) -> None:
    if "max_rank" in settings:
        warn_unused("max_rank", "pass ranks= to limit the ranks that are tried")
    counted = isinstance(folds, int | np.integer)
    if criterion != "cv":
        for name, given in {"folds": not counted or folds != _FOLDS, "rule": rule != "min"}.items():
            if given:
                warn_unused(name, "it is for criterion='cv'")
    is_default = key is None or (isinstance(key, int | np.integer) and key == 0)
    if not is_default and not (criterion == "cv" and counted):
        warn_unused("key", "no folds are drawn at random")
