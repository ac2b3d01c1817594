"""One call that names the rows and columns that matter, and says how sure it is."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxpmr._internal.basics import check_choice
from jaxpmr._internal.parallel import progress_bar, worker_count
from jaxpmr.bases import Basis
from jaxpmr.bayes.budget import PRECISION, Effort
from jaxpmr.bayes.log_likelihood import remember
from jaxpmr.bayes.preparation import for_sampling
from jaxpmr.bayes.prior_checks import DEFAULT_MAX_RANK, check_prior
from jaxpmr.bayes.sampler.prior import Prior
from jaxpmr.families import Family
from jaxpmr.models.cp import max_rank_of
from jaxpmr.penalized.arguments import check_fit_memory, make_request
from jaxpmr.penalized.criteria import CRITERIA
from jaxpmr.penalized.path import DEFAULT_TOL
from jaxpmr.penalties import as_penalty
from jaxpmr.penalties.base import Penalty
from jaxpmr.preprocessing.argument_types import (
    BasisLike,
    Covariates,
    Key,
    PerSample,
    Predictors,
)
from jaxpmr.preprocessing.arrays import as_numbers
from jaxpmr.preprocessing.basis_expansion import check_basis
from jaxpmr.preprocessing.options import Penalties, check_grid, check_ranks
from jaxpmr.preprocessing.padding import FLOAT
from jaxpmr.preprocessing.samples import Samples, check_samples
from jaxpmr.results.cautions import warn_if_unused, warn_once, warn_unused
from jaxpmr.selection.by_criterion import on_the_paths
from jaxpmr.selection.by_posterior import by_evidence
from jaxpmr.selection.cross_validation import RULES
from jaxpmr.selection.folds import generator_of, make_folds
from jaxpmr.selection.host import on_host
from jaxpmr.selection.path_fitter import PathFitter
from jaxpmr.selection.request import Choice
from jaxpmr.selection.results import Selection
from jaxpmr.solvers import SolverLike

_LONG = 20_000  # entries of X, above which a selection shows its progress
_ROUGH_TOL = 1e-3  # enough for paths from which nothing is chosen


@on_host
def select(
    X: Predictors,
    y: PerSample,
    family: str | Family = "gaussian",
    *,
    criterion: str = "evidence",
    ranks: int | Sequence[int] | None = None,
    expected: Any = None,
    prior: Prior | None = None,
    basis: BasisLike = "auto",
    symmetric: bool = False,
    precision: float | None = None,
    groups: PerSample | None = None,
    order: PerSample | None = None,
    n_lams: int = 20,
    lams: ArrayLike | Sequence[float] | None = None,
    penalty: Penalties = "adaptive_group_lasso",
    solver: SolverLike = "auto",
    relax: bool | None = None,
    folds: Any = 5,
    rule: str = "min",
    weights: PerSample | None = None,
    weight_kind: str | None = None,
    offset: PerSample | None = None,
    covariates: Covariates | None = None,
    trials: PerSample | None = None,
    missing: str | None = None,
    standardize: bool = True,
    key: Key | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool | None = None,
    row_names: Sequence[Any] | None = None,
    col_names: Sequence[Any] | None = None,
) -> Selection:
    """Find the rows and columns that matter, and fit the model on them.

    It computes in float64 and returns NumPy arrays. Keywords that are not listed here are those of
    :func:`fit` and :func:`path`.

    >>> draws = np.random.default_rng(0)
    >>> X = draws.normal(size=(100, 6, 4))
    >>> select(X, X[:, 1, 2] + draws.normal(size=100)).cols.tolist()
    [False, False, True, False]

    Args:
        criterion: ``"evidence"`` samples the posterior, which gives probabilities, sets and
            intervals. ``"aic"``, ``"bic"``, ``"ebic"`` and ``"cv"`` choose a point on the paths.
        ranks: The ranks to try. By default 1 to 3, and the evidence goes on to 8 if the data
            clearly ask for more.
        expected: How many indices you expect to matter, if any do: one number, or one for each
            mode, such as ``(3, None)``. By default about the root of the mode's size, loosely.
        prior: A :class:`Prior`: odds for each index, indices that are always in, neighbours, and
            every number of the default.
        basis: The curves that are weighed beside straight lines: a name from :mod:`jaxpmr.bases`, a
            :class:`Basis` or a function, or ``"linear"`` for none. By default it is ``"shapes"``,
            and ``"linear"`` where the result is a point on the paths.
        symmetric: X is a network. The coefficient is then symmetric, and ``rows`` and ``cols``
            both name the nodes.
        precision: The Monte Carlo error of a probability at which the chains stop; 0.03 by
            default. A budget of work may stop them sooner; half that error has four times the budget.
        groups: A label for each sample's lot. Each lot gets an effect of its own, and folds keep
            lots whole.
        order: A sortable value for each sample, such as its time. The model then allows for drift
            and cycles, and folds are blocks in time.
        penalty: With any but the default, the result is a point on that penalty's paths. The
            evidence takes the likeliest support among those that cross-validate about best.
        relax: Whether to refit the chosen support without the penalty's shrinkage. By default only
            the evidence does, with the default penalty.
        folds: For cross-validation: a count (stratified if y holds classes), a fold label for each
            sample, (train, test) index pairs, or a scikit-learn splitter.
        rule: For ``"cv"``: ``"min"``, or ``"1se"`` for the simplest model within one standard error.
        weight_kind: ``"counts"`` of identical samples, or ``"sampling"`` weights, which add no
            certainty. By default whole numbers are counts.
        key: A JAX key or a seed, for the chains and the folds.
        progress: Show a progress bar. By default a long run does, in a terminal and in Jupyter.
    """
    named = (weights, offset, covariates, trials, row_names, col_names)
    curves = basis_for(basis, criterion, penalty, relax)
    more: dict[str, Any] = {"groups": groups, "order": order, "missing": missing, "basis": curves}
    samples = check_samples(X, y, family, *named, **more, symmetric=symmetric)
    samples = replace(samples, X=as_numbers("X", samples.X))
    samples = for_sampling(samples, weight_kind, blind=_validates(criterion, penalty))
    result = select_among(
        samples,
        criterion=criterion,
        ranks=ranks,
        expected=expected,
        prior=prior,
        precision=precision,
        n_lams=n_lams,
        lams=lams,
        penalty=penalty,
        solver=solver,
        relax=relax,
        folds=folds,
        rule=rule,
        standardize=standardize,
        key=key,
        tol=tol,
        max_iter=max_iter,
        progress=progress,
    )
    if result.posterior is not None:
        remember(result.posterior, samples)
    warn_once(result.cautions)
    return result


def basis_for(
    basis: Any = "auto",
    criterion: str = "evidence",
    penalty: Penalties = "adaptive_group_lasso",
    relax: bool | None = None,
    **others: Any,
) -> Basis | None:
    """The basis that ``select`` takes with these keywords."""
    is_posterior = criterion == "evidence" and _is_default(penalty) and (relax is None or relax)
    return check_basis(basis, "shapes" if is_posterior else "linear")


def select_among(
    samples: Samples,
    model: Any = None,
    *,
    criterion: str = "evidence",
    ranks: Any = None,
    expected: Any = None,
    prior: Prior | None = None,
    precision: float | None = None,
    n_lams: int = 20,
    lams: Any = None,
    penalty: Penalties = "adaptive_group_lasso",
    relax: bool | None = None,
    folds: Any = 5,
    rule: str = "min",
    standardize: bool = True,
    key: Any = None,
    progress: bool | None = None,
    **solving: Any,
) -> Selection:
    """:func:`select` on checked samples. ``model`` may be one of one factor."""
    check_choice("criterion", criterion, ["evidence", *CRITERIA, "cv"])
    check_choice("rule", rule, RULES)
    if precision is not None and not 0 < precision <= 0.5:
        raise ValueError(f"precision must be above 0 and at most 0.5, not {precision}.")
    is_evidence, is_default = criterion == "evidence", _is_default(penalty)
    relax = is_evidence and is_default if relax is None else relax
    validates = _validates(criterion, penalty)
    is_posterior = is_evidence and is_default and relax
    for_paths = replace(samples, basis=None) if is_posterior else samples
    limit = max_rank_of(for_paths.expanded_shape)
    tried = check_ranks(ranks, min(DEFAULT_MAX_RANK, limit))
    if is_posterior and samples.basis:  # the chains may have more components than lines can
        tried = tuple(sorted({min(rank, limit) for rank in tried}))
    if isinstance(penalty, str | Penalty) and as_penalty(penalty).on == "coef":
        warn_if_unused(ranks=tried != (1,) and ranks is not None and "the penalty leaves it free")
        tried = (1,)
    tol = _ROUGH_TOL if is_posterior else DEFAULT_TOL
    static, traced = make_request(
        for_paths, FLOAT, rank=tried[-1], lam=1.0, default_tol=tol, penalty=penalty, **solving
    )
    bound = check_prior(samples, ranks, expected, FLOAT, prior)
    if model is not None:
        if bound.known is not None:
            raise ValueError("This model takes no weights, always or neighbours in its prior.")
        static, bound = replace(static, model=model), replace(bound, expected=bound.expected[:1])
    grid = check_grid(n_lams, lams, FLOAT)
    check_fit_memory(samples.X, for_paths.expanded_shape, static, len(grid) * len(tried), FLOAT)

    for_evidence, for_cv = "it is for criterion='evidence'", "it is for criterion='cv'"
    independent = (
        f"{criterion} takes the samples to be independent; use criterion='evidence' or 'cv'"
    )
    is_formula = criterion in CRITERIA
    if is_evidence and not is_posterior and any(own.binds for own in bound.known or ()):
        warn_unused(
            "Forcing an index in or out",
            "it sets the probabilities, but the model is a point on the penalty's paths",
        )
    warn_if_unused(
        expected=expected is not None and not is_evidence and for_evidence,
        prior=prior is not None and not is_evidence and for_evidence,
        precision=precision is not None and not is_evidence and for_evidence,
        progress=progress and not (is_evidence or relax) and for_evidence,
        folds=not (isinstance(folds, int) and folds == 5) and not validates and for_cv,
        rule=rule != "min" and criterion != "cv" and for_cv,
        key=key is not None and is_formula and not relax and f"{criterion} draws nothing at random",
        n_lams=lams is not None and n_lams != 20 and "lams is the grid",
        groups=samples.groups is not None and is_formula and independent,
        order=samples.order is not None and is_formula and independent,
    )

    draws = generator_of(key)
    splits = make_folds(samples, folds, None, draws) if validates else []
    fitter = PathFitter(static, traced, tried, standardize, is_posterior and model is None)
    is_long = (
        is_evidence and samples.X.size * samples.family.n_outputs > _LONG and worker_count() > 1
    )
    with progress_bar(100, "select", (progress or is_long) and progress) as advance:
        effort = Effort(int(draws.integers(2**62)), precision or PRECISION, _rising(advance))
        choice = Choice(
            criterion, fitter, np.tile(grid, (len(tried), 1)), splits, rule, relax, bound, effort
        )
        if is_posterior:
            return by_evidence(choice, samples, may_grow=ranks is None and model is None)
        return on_the_paths(choice, samples)


def _rising(advance: Callable[[int], Any]) -> Callable[[float], None]:
    """Move a bar of 100 steps to a share of the work, but never back."""
    shown = 0

    def tell(share: float) -> None:
        nonlocal shown
        advance(step := max(int(100 * share) - shown, 0))
        shown += step

    return tell


def _validates(criterion: str, penalty: Penalties) -> bool:
    """Whether the paths are cross-validated."""
    return criterion == "cv" or (criterion == "evidence" and not _is_default(penalty))


def _is_default(penalty: Penalties) -> bool:
    """Whether each mode has the paper's penalty, which the posterior's prior stands in for."""
    default = as_penalty("adaptive_group_lasso")
    given: Any = penalty if isinstance(penalty, list | tuple) else [penalty]
    return all(
        one is not None
        and replace(as_penalty(one), params={}) == replace(default, params={})
        and repr(as_penalty(one).params) == repr(default.params)
        for one in given
    )
