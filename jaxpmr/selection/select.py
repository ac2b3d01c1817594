"""One call that tunes the rank and the strength, and names the rows and columns that matter."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpmr._support import lookup
from jaxpmr.families import Family
from jaxpmr.fitting.arrays import as_numbers
from jaxpmr.fitting.engine import active_modes
from jaxpmr.fitting.memory import check_fit_memory
from jaxpmr.fitting.options import Penalties, check_ranks
from jaxpmr.fitting.path import DEFAULT_TOL, check_grid
from jaxpmr.fitting.request import make_request
from jaxpmr.fitting.results import ConvergenceWarning, Path, retyped
from jaxpmr.fitting.samples import Samples, check_samples
from jaxpmr.models.factored import max_rank_of
from jaxpmr.models.problem import Params
from jaxpmr.selection import evidence
from jaxpmr.selection.candidates import FLOAT, Settings
from jaxpmr.selection.criteria import CRITERIA, information
from jaxpmr.selection.cross_validation import RULES, CrossValidation, cross_validate_paths
from jaxpmr.selection.folds import generator_of, make_folds
from jaxpmr.selection.host import on_host
from jaxpmr.selection.results import Selection
from jaxpmr.selection.scorer import Scorer
from jaxpmr.selection.supports import Support
from jaxpmr.solvers.driver import Status

_DEFAULT_MAX_RANK = 3
_HIGHEST_RANK = 8  # to which the evidence search may grow by itself
SEED_TOL = 1e-3  # enough for paths that only propose supports


@on_host
def select(
    X: Any,
    y: Any,
    family: str | Family = "gaussian",
    *,
    criterion: str = "evidence",
    ranks: int | Sequence[int] | None = None,
    n_lams: int = 20,
    lams: Any = None,
    penalty: Penalties = "adaptive_group_lasso",
    solver: Any = "auto",
    relax: bool | None = None,
    folds: Any = 5,
    groups: Any = None,
    rule: str = "min",
    weights: Any = None,
    offset: Any = None,
    covariates: Any = None,
    trials: Any = None,
    standardize: bool = True,
    key: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    row_names: Sequence[Any] | None = None,
    col_names: Sequence[Any] | None = None,
) -> Selection:
    """Find the rows and columns that matter, and fit the model on them.

    It computes in float64 on the CPU and returns NumPy arrays. Keywords that are not listed here
    are those of :func:`fit` and :func:`path`.

    >>> draws = np.random.default_rng(0)
    >>> X = draws.normal(size=(200, 4, 3))
    >>> select(X, X[:, 1, 2] + draws.normal(size=200)).cols.tolist()
    [False, False, True]

    Args:
        criterion: ``"evidence"`` searches the supports by marginal likelihood, and gives inclusion
            probabilities. ``"aic"``, ``"bic"``, ``"ebic"`` and ``"cv"`` choose a point on the paths.
        ranks: The ranks to try. By default 1 to 3, and the evidence search goes on up to 8 while
            the data clearly ask for more.
        relax: Refit the chosen support without the penalty's shrinkage. It is the default for the
            evidence, unless the penalty is a constraint. Without it, the evidence also chooses
            a point on the paths.
        folds: For ``"cv"``: a count (stratified if y holds classes), a fold label for each sample,
            (train, test) index pairs, or a scikit-learn splitter.
        groups: A label for each sample. Samples that share one stay in the same fold.
        rule: For ``"cv"``: ``"min"``, or ``"1se"`` for the simplest model within one standard error.
        key: A JAX key or a seed, for the folds and the search.
    """
    samples = check_samples(X, y, family, weights, offset, covariates, trials, row_names, col_names)
    samples = replace(samples, X=as_numbers("X", samples.X))
    limit = max_rank_of(samples.shape)
    tried = check_ranks(ranks, min(_DEFAULT_MAX_RANK, limit))
    plan, request = make_request(
        samples,
        FLOAT,
        rank=tried[-1],
        lam=1.0,
        default_tol=SEED_TOL if criterion == "evidence" and relax is not False else DEFAULT_TOL,
        penalty=penalty,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
    )
    highest = min(limit, _HIGHEST_RANK) if ranks is None else tried[-1]
    settings = Settings(plan, request, tried, standardize, highest)
    grid = check_grid(n_lams, lams, FLOAT)
    return select_with(settings, samples, grid, criterion, relax, folds, groups, rule, key)


def select_with(
    settings: Settings,
    samples: Samples,
    grid: np.ndarray,
    criterion: str = "evidence",
    relax: bool | None = None,
    folds: Any = 5,
    groups: Any = None,
    rule: str = "min",
    key: Any = None,
) -> Selection:
    """:func:`select` after its checks, for any model."""
    lookup("criterion", criterion, dict.fromkeys(["evidence", *CRITERIA, "cv"]))
    lookup("rule", rule, dict.fromkeys(RULES))
    _check_size(settings, samples, len(grid))
    if relax is None:
        relax = criterion == "evidence" and not _is_constrained(settings, samples)
    draws = generator_of(key)
    splits = make_folds(samples, folds, groups, draws) if criterion == "cv" else []

    data = settings.prepare(samples)
    paths, params = settings.paths(data, np.tile(grid, (len(settings.ranks), 1)))
    paths = replace(paths, names=samples.names)
    cv = None
    if splits:
        del data  # so that only one standardised copy of X exists at a time
        cv = cross_validate_paths(settings, samples, splits, paths.lam)
        data = settings.prepare(samples)
    _report_failures(paths, cv)

    scorer = Scorer.of(settings, samples, data)
    points = list(np.ndindex(paths.status.shape))
    starts = [Params(tuple(f[p] for f in params.factors), params.fixed[p]) for p in points]
    supports = [
        Support.of_params(start, int(paths.rank[p]))
        for start, p in zip(starts, points, strict=True)
    ]
    finding = None
    if criterion == "evidence":
        scores, finding = evidence.weigh(scorer, supports, starts, draws if relax else None)
        chosen = _nearest(finding.support, supports, paths.lam.ravel())
    elif cv is not None:
        counts = [scorer.problem.model.n_parameters(s.sizes, s.rank) for s in supports]
        scores, chosen = cv.mean, cv.choose(rule, np.array(counts))
    else:
        pairs = zip(supports, paths.loss.ravel().tolist(), strict=True)
        scores = np.array([information(criterion, scorer, *pair) for pair in pairs])
        chosen = int(scores.argmin())
        if not np.isfinite(scores[chosen]):
            raise ValueError(
                "Every model on the grid is saturated; use larger lams, or the automatic grid."
            )

    support = supports[chosen] if finding is None else finding.support
    fit = paths[points[chosen]]
    count = scorer.problem.model.n_parameters(support.sizes, support.rank)
    dispersion = scorer.noise.estimate(fit.loss, count + len(scorer.problem.null.fixed))
    rank = int(fit.rank) if support.rank and not relax else support.rank
    if relax or (rank == 0 and fit.rows.any()):
        fit, dispersion = scorer.final_fit(support, starts[chosen], fit.lam)
    return retyped(
        fit,
        Selection,
        factors=tuple(
            factor[..., : settings.plan.model.width(samples.shape, rank)] for factor in fit.factors
        ),
        rank=np.int64(rank),
        names=samples.names,
        criterion=criterion,
        probabilities=finding and _for_each_mode(finding, fit.supports),
        signal_probability=finding and np.float64(finding.signal_probability),
        dispersion=np.float64(dispersion),
        paths=paths,
        scores=np.reshape(scores, paths.status.shape),
        cv=cv,
    )


def _is_constrained(settings: Settings, samples: Samples) -> bool:
    """Whether a penalty forbids some values, which a refit without it would not respect."""
    for penalty, size in zip(settings.request.penalties, samples.shape, strict=True):
        if penalty.constrains:
            return True
        if penalty.may_constrain:  # then a prox with a step of zero would move something
            probe = jnp.asarray(100 * np.random.default_rng(0).normal(size=(size, 2)))
            params = {**penalty.params, **({"weights": 1.0} if penalty.adaptive else {})}
            if not np.allclose(penalty.prox(probe, 1.0, 0.0, **params), probe):
                return True
    return False


def _check_size(settings: Settings, samples: Samples, n_lams: int) -> None:
    plan, total = settings.plan, samples.weights.sum()
    check_fit_memory(
        samples.X, plan.max_rank * plan.model.n_outputs, n_lams * len(settings.ranks), 8
    )
    if total <= 2 + samples.covariates.shape[1]:
        raise ValueError(
            f"There are too few samples to select from: their weights sum to {total:g}. "
            "Weights count samples, so do not normalise them to 1."
        )


def _for_each_mode(
    finding: evidence.Finding, supports: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, ...]:
    """The inclusion probabilities. A mode without a factor of its own matters if anything does."""
    modes = active_modes(tuple(map(len, supports)))
    known = dict(zip(modes, finding.inclusion, strict=False))
    return tuple(
        known.get(m, np.full(len(s), finding.signal_probability)) for m, s in enumerate(supports)
    )


def _nearest(target: Support, supports: list[Support], lams: np.ndarray) -> int:
    """The point of the paths whose support, then rank, is nearest; of those, the least shrunken."""

    def distance(i: int) -> tuple[int, int, float]:
        apart = sum(len(a ^ b) for a, b in zip(target.indices, supports[i].indices, strict=True))
        return apart, abs(target.rank - supports[i].rank), lams[i]

    return min(range(len(supports)), key=distance)


def _report_failures(paths: Path, cv: CrossValidation | None) -> None:
    if (paths.status == Status.NON_FINITE).all():
        raise FloatingPointError(f"Every fit {Status.NON_FINITE.message}.")
    status = np.concatenate([paths.status.ravel(), [] if cv is None else cv.status.ravel()])
    if status.any():
        worst = Status(int(status.max()))
        warnings.warn(
            f"{np.count_nonzero(status)} of {status.size} fits did not converge; one "
            f"{worst.message}. "
            "See .paths.status" + ("." if cv is None else " and .cv.status."),
            ConvergenceWarning,
            stacklevel=5,
        )
