"""Arrays that broke similar tools, each with float64 on and off."""

import gc
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import jaxpmr as pmr
from jaxpmr import penalties
from jaxpmr.penalized.fit import compiled_fit
from jaxpmr.sklearn import MatrixClassifier
from tests.common import ROWS, B, close, planted, quick

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
X, y = planted()
LABELS = planted("bernoulli")[1]


def fit(X=X, y=y, family="gaussian", lam=2.0, **options):
    return pmr.fit(X, y, family, rank=2, lam=lam, **options)


def select(X=X, y=y, family="gaussian", **options):
    return quick(X, y, family, **options)


def same_support(a, b):
    return np.array_equal(a.rows, b.rows) and np.array_equal(a.cols, b.cols)


def test_frozen_cells_and_rows():
    frozen = X.copy()
    frozen[:, 1, 1], frozen[:, 2], frozen[:, 3] = 0.1, 7.3, 0
    frozen[5, 3] = 1
    cv = select(frozen, criterion="cv")
    least_error = B[1, 1] ** 2 + 0.3**2  # of the effect that is now hidden, and of the noise
    for result in (
        fit(frozen, lam=0.01),
        fit(frozen, lam=0.01, standardize=False),
        cv,
        select(frozen),
    ):
        assert np.square(result.predict(frozen) - y).mean() < 1.2 * least_error
        assert result.coef[1, 1] == 0
        assert not result.rows[2]
    assert cv.scores.min() < cv.scores[0, -1] / 2 and np.isfinite(cv.scores).all()


@pytest.mark.parametrize("method", [fit, select])
def test_units_and_a_large_mean_change_nothing(method):
    changed = X * np.array([1e-3, 1e5, 1, 10, 1, 1e2])[:, None]
    changed[:, 4] += 1e6
    clean, other = method(), method(changed)
    assert same_support(clean, other)
    close(other.predict(changed), clean.predict(X), 1e-3)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1, 1000)])
def test_units_of_a_normal_response_change_nothing(scale, shift):
    clean, other = select(), select(y=scale * y + shift)
    assert same_support(clean, other)
    # Chains magnify rounding, so these agree to their Monte Carlo error, a tenth of their spread.
    close(other.coef, scale * clean.coef, 4e-3)
    assert other.intercept == pytest.approx(scale * clean.intercept + shift, abs=4e-3 * scale)
    clean, other = pmr.path(X, y, rank=2), pmr.path(X, scale * y + shift, rank=2)
    assert same_support(clean, other)
    close(other.coef, scale * clean.coef, 1e-2)


def test_a_path_converges_whatever_the_units_of_y():
    for scale in np.geomspace(1e-7, 1e-4, 40):
        assert not pmr.path(X, scale * y, rank=2).status.any()


def test_float32_stops_at_its_precision_and_says_so():
    with pytest.warns(pmr.ConvergenceWarning, match="precision"):
        result = fit(X.astype(np.float32), tol=1e-10)
    assert result.status == pmr.Status.STALLED
    assert result.n_iter < 100
    close(result.coef, fit().coef, 1e-3)


def test_zero_starts_and_extreme_lambdas():
    close(fit(init=(np.zeros((6, 2)), np.zeros((4, 2)))).coef, fit().coef, 1e-4)
    empty = fit(lam=1e9)
    assert not empty.coef.any()
    assert float(empty.intercept) == pytest.approx(y.mean(), abs=1e-5)
    slope = jax.jit(jax.grad(lambda lam: fit(lam=lam, penalty="group_lasso").coef.sum()))
    step = fit(lam=0.2, penalty="group_lasso").coef - fit(lam=0.0, penalty="group_lasso").coef
    assert np.isfinite(slope(0.0))
    assert float(slope(0.1)) == pytest.approx(float(step.sum()) / 0.2, rel=0.1)
    assert slope(1e9) == 0


def test_weights_count_samples():
    draws = np.random.default_rng(0)
    counts = np.r_[np.zeros(50, int), np.full(25, 3), np.ones(25, int)]  # 100 samples in all
    junk_X, junk_y = X.copy(), y.copy()
    junk_X[:50], junk_y[:50] = 1e8 * draws.normal(size=(50, 6, 4)), 1e9
    copies = X.repeat(counts, 0), y.repeat(counts)
    weighted, repeated = pmr.path(junk_X, junk_y, rank=2, weights=counts), pmr.path(*copies, rank=2)
    close(weighted.lams, repeated.lams, 1e-3)
    close(weighted.coef, repeated.coef, 1e-2)
    weighted, clean = select(junk_X, junk_y, weights=counts), select(X, y, weights=counts)
    assert same_support(weighted, clean) and "are copies" not in repr(weighted)
    close(weighted.coef, clean.coef, 1e-3)
    assert "50 of the 100 samples are copies" in repr(select(*copies))


def test_a_row_of_weight_zero_alone_is_unpenalised():
    penalty = (penalties.group_lasso([0, 1, 1, 1, 1, 1]), penalties.group_lasso(None))
    assert fit(lam=15.0, penalty=penalty).rows.tolist() == [True, *ROWS[1:]]


def test_separation():
    signs = X[:, 1, 2] > 0
    result = fit(y=signs, family="bernoulli", lam=0.5)
    assert result.converged
    assert np.abs(result.coef).argmax() == 1 * 4 + 2
    with pytest.warns(pmr.ConvergenceWarning, match="separation"):
        unbounded = fit(y=signs, family="bernoulli", lam=0)
    assert unbounded.status == pmr.Status.SEPARATED
    assert np.array_equal(unbounded.predict(X) > 0.5, signs)


def test_rare_and_single_classes():
    weights = np.arange(100) < 60
    rare = np.isin(np.arange(100), [3, 40])
    found = select(y=rare, family="bernoulli", weights=weights, criterion="cv", folds=10)
    assert np.isfinite(found.scores).all()
    assert found.predict(X[:60]).mean() == pytest.approx(2 / 60, rel=0.02)
    with pytest.raises(ValueError, match=r"fold \d.*Counts: 0: \d+"):
        select(y=np.arange(100) == 3, family="bernoulli", criterion="cv")
    with pytest.raises(ValueError, match=r"fold \d.*Class counts: 0: \d+, 1: \d+\."):
        select(y=np.r_[LABELS[:99], 2], family="multinomial", criterion="cv")
    with pytest.raises(ValueError, match="Counts: 1: 100"):
        fit(y=np.ones(100), family="bernoulli")
    with pytest.raises(ValueError, match="constant"):
        select(y=np.full(100, 2.5))


def test_extreme_counts_and_gammas():
    draws, eta = np.random.default_rng(0), (X * B).sum((1, 2))
    slope = 20 / np.ptp(eta)
    counts = draws.poisson(1e7 * np.exp(slope * (eta - eta.max())))
    assert counts.min() == 0
    result = fit(y=counts, family="poisson")
    assert result.converged
    close(result.coef, slope * B, 0.02)
    times = draws.gamma(0.1, 10 * np.exp(eta))
    assert fit(y=times, family="gamma").converged
    times[17] = 0
    with pytest.raises(ValueError, match="y > 0, but sample 17"):
        fit(y=times, family="gamma")


@pytest.mark.parametrize("criterion", ["evidence", "bic", "cv"])
def test_few_samples_and_few_iterations(criterion):
    wide, response = planted(n=30, coef=np.pad(B, ((0, 14), (0, 6))))
    with pytest.warns(pmr.ConvergenceWarning, match="out of iterations"):
        result = select(wide, response, criterion=criterion, max_iter=3)
        assert result.paths.status.shape == (3, 20)
    assert criterion != "cv" or result.cv.status.shape == (5, 3, 20)
    assert result.rank * (result.rows.sum() + result.cols.sum() - result.rank) < 29


def test_ranks_that_do_not_suit():
    with pytest.raises(ValueError, match="limit of 4"):
        pmr.fit(X, y, rank=5)
    coef = np.outer(B[:, 0], B[1])
    close(pmr.fit(*planted(coef=coef), rank=3, lam=1.0).coef, coef, 0.15)


@pytest.mark.parametrize("shape", [(1, 24), (24, 1)])
def test_a_single_row_or_column_is_the_lasso(shape):
    result = pmr.fit(X.reshape(100, *shape), y, lam=5.0, penalty="group_lasso", standardize=False)
    close(result.coef.ravel(), Lasso(5.0 / 100, tol=1e-12).fit(X.reshape(100, -1), y).coef_, 1e-3)


def test_column_vectors_are_flattened():
    assert np.array_equal(fit(y=y[:, None], weights=np.ones((100, 1))).coef, fit().coef)


def test_bad_and_odd_arrays():
    broken = X.copy()
    broken[7, 2, 3] = np.nan
    with pytest.raises(ValueError, match="sample 7, row 2, column 3"):
        fit(broken)
    with pytest.raises(ValueError, match=r"y has a non-finite value \(inf\) at sample 9"):
        fit(y=np.where(np.arange(100) == 9, np.inf, y))
    with pytest.raises(ValueError, match=r"\(99,\).*\(100, 6, 4\)"):
        fit(y=y[:99])
    for odd in (X > 0, (40 * X + 128).clip(0, 255).astype(np.uint8), (10 * X).astype(int)):
        assert np.array_equal(fit(odd).coef, fit(odd.astype(float)).coef)


SHIFTED = pmr.Family(lambda eta, y: jax.nn.softplus(eta) - y * eta + 1e4, jax.nn.sigmoid)


def test_a_constant_in_the_likelihood_changes_nothing(x64):
    close(
        fit(y=LABELS, family=SHIFTED, lam=0.5).coef,
        fit(y=LABELS, family="bernoulli", lam=0.5).coef,
        1e-5 if x64 else 1e-2,
    )


def test_many_fits_share_one_compilation_and_leak_nothing():
    fit()
    gc.collect()
    programs, arrays = compiled_fit.alone._cache_size(), len(jax.live_arrays())
    with warnings.catch_warnings(action="ignore"):
        for seed in range(200):
            data = planted(seed=seed)
            fit(
                *(map(jnp.asarray, data) if seed % 2 else data),
                lam=[1, 0.5, np.float32(3)][seed % 3] + seed,
            )
    gc.collect()
    assert compiled_fit.alone._cache_size() == programs
    assert len(jax.live_arrays()) <= arrays


@pytest.mark.parametrize("labels", [["pass", "fail"], [-1, 1], [False, True]])
def test_an_estimator_returns_the_labels_it_was_given(labels):
    given = np.array(labels)[LABELS.astype(int)]
    predicted = MatrixClassifier(rank=2, lam=0.5).fit(X, given).predict(X)
    assert predicted.dtype == given.dtype
    assert (predicted == given).mean() > 0.75
