"""Selection, its criteria, resampling, and the rivals."""

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold

import jaxpmr as pmr
from jaxpmr import studies
from tests.common import COLS, ROWS, B, close, planted, shared

X, y = planted()


def select(X=X, y=y, family="gaussian", **options):
    return pmr.select(X, y, family, ranks=[1, 2], **options)


def is_planted(result):
    return np.array_equal(result.rows, ROWS) and np.array_equal(result.cols, COLS)


@pytest.mark.parametrize(
    ("family", "dispersion"), [("gaussian", 0.09), ("gamma", 0.25), ("poisson", 1.0)]
)
def test_evidence_finds_the_support_and_the_dispersion(family, dispersion):
    with jax.enable_x64(False):
        result = select(*planted(family), family)
    assert is_planted(result)
    assert result.rank == 2
    assert np.array_equal(result.row_probs > 0.5, ROWS)
    assert result.dispersion == pytest.approx(dispersion, rel=0.35)
    assert isinstance(result.coef, np.ndarray)
    assert result.coef.dtype == result.predict(X).dtype == np.float64


def test_overdispersed_counts_are_not_taken_for_signal():
    counts = np.random.default_rng(0).negative_binomial(2, 0.1, 100)
    result = select(y=counts, family="poisson")
    assert result.dispersion == pytest.approx(10, rel=0.4)
    assert not result.rows.any()


def test_noise_selects_nothing_and_says_so():
    results = [select(*planted(seed=seed, coef=0 * B)) for seed in range(10)]
    empty = [result for result in results if not result.rows.any()]
    assert len(empty) >= 9
    assert "no signal was found" in repr(empty[0])
    assert empty[0].signal_probability < 0.5
    assert empty[0].rank == 0


def test_the_evidence_of_a_linear_model_is_the_gaussian_marginal_likelihood():
    """With one mode, Laplace's approximation is exact given the two variances."""
    from jaxpmr.fitting.request import make_request
    from jaxpmr.fitting.samples import check_samples
    from jaxpmr.models.problem import Params
    from jaxpmr.selection.candidates import FLOAT, Settings
    from jaxpmr.selection.scorer import Scorer
    from jaxpmr.selection.supports import Support

    samples = check_samples(X[:, 1], y, "gaussian")
    settings = Settings(
        *make_request(samples, FLOAT, rank=1, lam=1, default_tol=1e-6), (1,), True, 1
    )
    scorer = Scorer.of(settings, samples, settings.prepare(samples))
    Z, gaps = (X[:, 1] - X[:, 1].mean(0)) / X[:, 1].std(0), []
    for kept in ([0], [0, 1], [0, 1, 2, 3]):
        support = Support((frozenset(kept),), 1)
        scorer.score(support, Params((np.zeros((4, 1)),), np.zeros((1, 1))))
        refit = scorer.refits[support]
        covariance = (
            refit.hyper[1] * np.eye(100)
            + refit.variance * Z[:, kept] @ Z[:, kept].T
            + 1e4 * y.var()
        )
        exact = (
            multivariate_normal(np.full(100, y.mean()), covariance).logpdf(y)
            - 0.5 * (refit.hyper[0] / 1.4) ** 2
        )
        gaps.append(exact + refit.solution.objective)
    np.testing.assert_allclose(gaps, -50 * np.log(2 * np.pi), atol=0.03)


@pytest.mark.parametrize(
    ("criterion", "price"), [("aic", 2), ("bic", np.log(100)), ("ebic", np.log(100))]
)
def test_information_criteria_count_r_times_p_plus_q_less_r(criterion, price):
    labels = planted("bernoulli")[1]
    result = select(y=labels, family="bernoulli", criterion=criterion)
    p, q, r, chance = result.rows.sum(), result.cols.sum(), result.rank, result.predict(X)
    expected = -2 * np.log(np.where(labels, chance, 1 - chance)).sum() + price * r * (p + q - r)
    if criterion == "ebic":
        from scipy.special import comb

        expected += 2 * np.log(comb(6, p) * comb(4, q))
    assert result.scores.min() == pytest.approx(expected)


def test_cross_validation_refits_everything_inside_each_fold():
    result = select(criterion="cv", folds=KFold(4))
    train = np.arange(100) >= 25
    inside = pmr.path(X, y, rank=2, weights=train, lams=0.75 * result.paths.lam[1])
    close(result.cv.by_fold[0, 1], 0.5 * np.square(inside.predict(X[:25]) - y[:25]).mean(1), 1e-4)
    close(select(criterion="cv", folds=np.arange(100) // 25).scores, result.scores)
    sparser = select(criterion="cv", folds=KFold(4), rule="1se")
    assert is_planted(sparser)
    relaxed = select(criterion="cv", folds=KFold(4), rule="1se", relax=True)
    assert is_planted(relaxed)
    assert relaxed.loss < sparser.loss


def test_folds_keep_groups_whole_and_skill_matches_scikit_learn():
    labels, groups = planted("bernoulli")[1], np.arange(100) // 4
    skill = pmr.cross_validate(X, labels, "bernoulli", groups=groups, ranks=[1, 2])
    assert all(not set(groups[train]) & set(groups[test]) for train, test in skill.folds)
    expected = np.mean(
        [roc_auc_score(labels[test], skill.predictions[test]) for _, test in skill.folds]
    )
    assert skill.scores["auc"] == pytest.approx(expected)
    assert skill.null_scores["auc"] == pytest.approx(0.5)


@pytest.mark.parametrize("complementary", [False, True])
def test_stability(complementary):
    seen = []

    def spy(X, y, family, weights):
        seen.append(weights)
        return select(X, y, family, weights=weights)

    result = pmr.stability(X, y, n_subsamples=6, complementary=complementary, selector=spy)
    assert is_planted(result)
    assert result.row_rates[ROWS].min() == 1
    assert {weights.sum() for weights in seen} == {50 if complementary else 80}
    assert (np.sum(seen, 0) == 3).all() == complementary


def test_covariates_and_an_offset_absorb_what_they_explain():
    Z = X[:, 4, :3] @ B[4, :3]
    result = select(y=y + X[:, 0, 0], covariates=Z, offset=X[:, 0, 0])
    assert np.flatnonzero(result.rows).tolist() == [1]
    assert result.covariate_coef == pytest.approx([1], abs=0.1)


def test_the_rank_grows_when_the_data_ask_for_it():
    coef = np.eye(6, 4) * [2, -2, 1.5, 1]
    result = pmr.select(*planted(coef=coef))
    assert result.rank == 4
    close(result.coef, coef, 0.1)


def test_the_search_is_bounded_on_a_wide_predictor():
    coef = np.zeros((64, 64))
    coef[5, 9] = 2
    result = pmr.select(*planted(n=60, coef=coef), ranks=1)
    assert np.array_equal(result.coef != 0, coef != 0)


@pytest.mark.parametrize(
    "rival", [studies.row_column, studies.column_row, studies.structured_lasso]
)
def test_rivals_find_an_easy_truth(rival):
    coef = np.outer(B[:, 0], B[1])
    X, y = planted(coef=coef)
    result = rival(X, y)
    assert is_planted(result)
    close(result.predict(X), (X * coef).sum((1, 2)), 0.1)


def test_select_refuses_a_trace():
    with pytest.raises(TypeError, match=r"pmr.sweep"):
        jax.jit(lambda: select().coef)()


def test_hydraulic_valve_fault_is_found_where_it_is_known_to_be():
    data = np.load(shared("hydraulic.npz"))
    result = pmr.select(data["X"], data["y"], "bernoulli", ranks=1)
    assert result.cols[9]
    assert {"PS1", "PS2"} & set(data["row_names"][result.rows])
