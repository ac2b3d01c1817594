"""A basis in the penalised fits, against least squares and statsmodels; and as it is learnt."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from scipy.stats import rankdata

import jaxpmr as pmr
from jaxpmr.preprocessing.basis_expansion import expanded, features_at
from jaxpmr.preprocessing.samples import check_samples
from tests.common import classes, close, quick

DRAWS = np.random.default_rng(0)
X = 5 + DRAWS.gamma(4, size=(100, 6, 4))
Z = (X - X.mean(0)) / X.std(0)
Y = Z[:, 1, 2] ** 2 + Z[:, 4, 2] ** 2 + 0.3 * DRAWS.normal(size=100)


def waves(z):
    return [jnp.sin(2 * z), jnp.cos(2 * z)]


def learnt(X, basis, weights=None):
    samples = check_samples(
        X, np.arange(len(X)), "gaussian", weights, basis=pmr.bases.as_basis(basis)
    )
    return expanded(samples, np.dtype(float))[1]


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize("standardize", [True, False])
def test_an_unpenalised_polynomial_is_the_glm_on_powers(standardize):
    x = X[:, :3, 0]
    y = np.random.default_rng(1).binomial(1, expit(Z[:, 0, 0] ** 2 - 1 + Z[:, 1, 0] / 2))
    found = pmr.fit(
        x,
        y,
        "bernoulli",
        basis="polynomial",
        rank=2,
        penalty="none",
        standardize=standardize,
        tol=1e-9,
    )
    theirs = sm.Logit(y, np.c_[np.ones(100), x, x**2]).fit(disp=0)
    close(found.predict(x), theirs.predict(), 1e-5)
    values, effect, low, _ = found.curve(0, at=x[:, 0])
    whole = theirs.params[1] * values + theirs.params[4] * values**2
    close(effect, whole - whole.mean(), 1e-5)
    close(found.coef[0], np.polyfit(values, whole, 1)[0], 1e-5)
    close(found.intercept + x.mean(0) @ found.coef, theirs.fittedvalues.mean(), 1e-5)
    assert low is None


@pytest.mark.float64
@given(st.integers(0, 10**6))
def test_bends_have_no_mean_or_slope_and_ignore_units_and_unused_samples(seed):
    draws = np.random.default_rng(seed)
    x = np.c_[
        draws.standard_cauchy((40, 2)),
        draws.poisson(2, (40, 1)),
        draws.random((40, 1)) < 0.3,
        np.ones(40),
    ]
    weights = draws.integers(0, 4, 40)
    features = learnt(x, "shapes", weights)
    bends = features_at(features, x, bends=True)
    size = x.std(0).clip(1e-9)[:, None]
    assert abs(np.tensordot(weights, bends, 1) / size).max() < 1e-7
    assert abs(np.einsum("n,nc,nck->ck", weights, x, bends) / size**2).max() < 1e-7
    assert not bends[:, 3:].any()  # two values, and frozen
    copies = learnt(3 * np.repeat(x, weights, 0) - 7, "shapes")
    close(features_at(copies, 3 * x - 7, bends=True) / 3, bends)


def test_u_is_the_rank_and_ties_share_theirs():
    x = np.c_[X[:, 0, 0] ** 3, X[:, 0, 1].round()]
    values = features_at(learnt(x, lambda z, u: u), x, bends=True)[..., 0]
    for own, column in zip(values.T, x.T, strict=True):
        rank = rankdata(column)
        rank -= np.polyval(np.polyfit(column, rank, 1), column)
        assert np.corrcoef(own, rank)[0, 1] > 0.93


@pytest.mark.slow
def test_a_basis_is_level_beyond_the_training_range():
    found = pmr.fit(X, Y, basis="polynomial")
    top = X[:, 1, 2].max()
    new = X[[0, 0]].copy()
    new[:, 1, 2] = top, top + 1e3
    with pytest.warns(pmr.CautionWarning, match="far outside"):
        close(*found.predict(new))
    close(*found.curve(1, 2, at=new[:, 1, 2]).mean)


@pytest.mark.slow
def test_a_fit_and_a_path_find_a_curve_that_a_line_misses():
    found, path = pmr.fit(X, Y, basis="polynomial", lam=3.0), pmr.path(X, Y, basis="polynomial")
    assert np.argwhere(found.curved).tolist() == [[1, 2], [4, 2]]
    assert found.coef.shape == (6, 4) and "in rows 1, 4" in repr(found)
    assert np.std(found.predict(X) - Y) < 0.5 < np.std(pmr.fit(X, Y).predict(X) - Y)
    close(path.predict(X)[3], path[3].predict(X))
    assert any((path.curved == found.curved).all((1, 2))) and not path.curved[-1].any()
    again = pmr.fit(X, Y, basis="polynomial", lam=3.0, init=found, max_iter=3)
    close(again.predict(X), found.predict(X), 1e-5)


@pytest.mark.slow
@pytest.mark.float64
def test_a_basis_works_under_jit_vmap_and_grad():
    def held_out(knot, X):
        found = pmr.fit(X, Y, basis=pmr.bases.hinges([knot]), penalty="ridge", tol=1e-10)
        return found.predict(X[:5] + 0.1).sum(), found

    stacked = jnp.stack([X, X[:, ::-1]])
    sums, fits = jax.jit(jax.vmap(held_out))(jnp.array([0.1, 0.5]), stacked)
    plain = held_out(0.5, X[:, ::-1])
    close(sums[1], plain[0], 1e-5)
    close(fits.predict(X[:, ::-1])[1], plain[1].predict(X[:, ::-1]), 1e-5)
    slope = jax.grad(lambda knot: held_out(knot, X)[0])(0.1)
    close(slope, (held_out(0.1 + 1e-4, X)[0] - held_out(0.1 - 1e-4, X)[0]) / 2e-4, 1e-2)


@pytest.mark.slow
def test_classes_tensors_and_tucker_take_a_basis():
    x, _ = classes()
    y = np.digitize(abs(x[:, 1, 0]), [0.45, 1.0])
    found = pmr.fit(x, y, "multinomial", basis="polynomial", lam=2.0)
    assert (found.predict(x).argmax(1) == y).mean() > 0.9
    assert found.curve(1, 0).mean.shape == (3, 101) and found.curved[1, 0]
    for model in ("cp", "tucker"):
        found = pmr.fit(X.reshape(100, 6, 2, 2), Y, basis="polynomial", lam=3.0, model=model)
        assert np.argwhere(found.curved).tolist() == [[1, 1, 0], [4, 1, 0]]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"criterion": "cv"}, {"criterion": "ebic", "relax": True}])
def test_other_criteria_take_a_basis_and_are_otherwise_straight(options):
    found = quick(X, Y, basis="polynomial", ranks=1, **options)
    assert found.curved[[1, 4], 2].all() and np.std(found.predict(X) - Y) < 0.5
    assert found.curve_probability is None
    assert quick(X, Y, ranks=1, **options).features is None


@pytest.mark.slow
def test_a_basis_of_your_own_is_saved_by_name(tmp_path):
    y = np.sin(2 * Z[:, 1, 2]) + 0.1 * Y
    found = pmr.fit(X, y, basis=waves)
    assert np.std(found.predict(X) - y) < 0.3
    pmr.save(found, file := tmp_path / "model.pmr")
    close(pmr.load(file, basis=waves).predict(X), found.predict(X))
    for other in (None, "shapes"):
        with pytest.raises(ValueError, match="your own basis 'waves'"):
            pmr.load(file, basis=other)


@pytest.mark.parametrize(
    ("basis", "error", "words"),
    [
        ("splines", ValueError, "Unknown basis 'splines'.*linear, shapes"),
        (lambda z: np.sin(z), TypeError, "written in jax.numpy"),
        (lambda z: [], ValueError, "no features"),
        (jnp.log, ValueError, "log is not finite"),
    ],
)
def test_a_bad_basis_is_named(basis, error, words):
    with pytest.raises(error, match=words):
        pmr.fit(X, Y, basis=basis)
