"""Standard errors, against statsmodels at full rank and by their coverage at low rank."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import jaxpmr as pmr
from jaxpmr import studies

B = np.array([[0.4, -0.2], [0.0, 0.3], [0.2, 0.1]])
DRAWS = np.random.default_rng(0)
Z, OFFSET, COUNTS = (
    DRAWS.normal(3, size=(300, 1)),
    DRAWS.normal(size=300) / 5,
    DRAWS.integers(1, 4, 300),
)
GLMS = {
    "gaussian": sm.families.Gaussian(),
    "bernoulli": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def drawn(family, **options):
    data = jax.device_get(studies.simulate(0, 300, family, **{"coef": B} | options))
    X = data.X.astype(float) * [1, 30] + 2
    return X, data.y.astype(float), X.reshape(300, -1)


def flat(errors):
    return np.r_[errors.coef.ravel(), errors.covariate_coef.ravel(), errors.intercept.ravel()]


@pytest.mark.parametrize("family", GLMS)
def test_unpenalised_at_full_rank_they_are_statsmodels(family, x64):
    X, y, cells = drawn(family)
    given, rows = (
        {"covariates": Z, "offset": OFFSET, "weights": COUNTS},
        np.repeat(range(300), COUNTS),
    )
    fit = pmr.fit(X, y, family, rank=2, penalty=None, **given)
    model = sm.GLM(y[rows], np.c_[cells, Z, np.ones(300)][rows], GLMS[family], offset=OFFSET[rows])
    for kind, theirs in {"model": "nonrobust", "sandwich": "HC0"}.items():
        expected = model.fit(cov_type=theirs, tol=1e-13).bse
        np.testing.assert_allclose(
            flat(fit.standard_errors(X, y, kind, **given)), expected, 1e-6 if x64 else 1e-3
        )


@pytest.mark.slow
def test_so_they_are_with_classes_a_learnt_parameter_and_cox():
    X, y, cells = drawn("multinomial_reference", coef=np.stack([B, -B, 0 * B]))
    ours = pmr.fit(X, y, "multinomial_reference", rank=2, penalty=None).standard_errors(X, y)
    theirs = sm.MNLogit((y + 1) % 3, np.c_[cells, np.ones(300)]).fit(disp=0).bse.T
    np.testing.assert_allclose(np.c_[ours.coef.reshape(3, -1), ours.intercept][:2], theirs, 1e-3)
    X, y, cells = drawn("negative_binomial")
    ours = pmr.fit(X, y, "negative_binomial", rank=2, penalty=None).standard_errors(X, y)
    theirs = sm.NegativeBinomial(y, np.c_[cells, np.ones(300)]).fit(disp=0, maxiter=200).bse
    np.testing.assert_allclose(flat(ours), theirs[:-1], 2e-3)
    X, y, cells = drawn("cox")
    ours = pmr.fit(X, y, "cox", rank=2, penalty=None).standard_errors(X, y)
    np.testing.assert_allclose(ours.coef.ravel(), sm.PHReg(y[:, 0], cells, y[:, 1]).fit().bse, 1e-3)


def test_a_sparse_fit_has_those_of_its_support():
    X, _, cells = drawn("gaussian")
    y = cells[:, 0] + cells[:, 4] + np.random.default_rng(1).normal(size=300) / 10
    fit = pmr.fit(X, y, lam=0.1)
    errors = fit.standard_errors(X, y).coef.ravel()
    assert np.flatnonzero(errors).tolist() == [0, 4]
    np.testing.assert_allclose(
        errors[[0, 4]], sm.OLS(y, np.c_[cells[:, [0, 4]], X[:, 0, 0] ** 0]).fit().bse[:2], 0.01
    )
    with pytest.raises(ValueError, match="Unknown kind"):
        fit.standard_errors(X, y, "HC3")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_at_low_rank_the_intervals_cover(family):
    draws = np.random.default_rng(0)
    truth, hits = draws.normal(size=(6, 2)) @ draws.normal(size=(2, 5)) / 6, []
    for _ in range(60):
        X = draws.normal(size=(2000, 6, 5))
        eta = np.tensordot(X, truth, 2)
        y = (
            eta + draws.normal(size=2000)
            if family == "gaussian"
            else 1.0 * (eta > draws.logistic(size=2000))
        )
        fit = pmr.fit(X, y, family, rank=2, penalty=None)
        errors = [fit.standard_errors(X, y, kind).coef for kind in ("model", "sandwich")]
        hits.append(abs(fit.coef - truth) < 1.96 * np.array(errors))
    coverage = np.mean(hits, (0, 2, 3))
    assert (abs(coverage - 0.95) < 0.02).all(), coverage
