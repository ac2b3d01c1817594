"""Every family against an independent fit."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize
from scipy.special import expit, huber

import jaxpmr as pmr
from tests.common import classes, close, planted

GLM, LOG = sm.families, sm.families.links.Log()
REFERENCES = {
    "gaussian": GLM.Gaussian(),
    "bernoulli": GLM.Binomial(),
    "binomial": GLM.Binomial(),
    "probit": GLM.Binomial(sm.families.links.Probit()),
    "poisson": GLM.Poisson(),
    "negative_binomial": GLM.NegativeBinomial(alpha=1.0),
    "gamma": GLM.Gamma(LOG),
    "exponential": GLM.Gamma(LOG),
    "inverse_gaussian": GLM.InverseGaussian(LOG),
    "tweedie": GLM.Tweedie(LOG, var_power=1.5),
}
COEF = np.array([[0.5, -0.3], [0.0, 0.4], [0.2, 0.0]])


@pytest.mark.parametrize("name", REFERENCES)
def test_full_rank_without_penalty_is_the_glm(name):
    draws = np.random.default_rng(1)
    data = pmr.studies.simulate(0, 300, name, coef=COEF, trials=7, dispersion=0.3)
    X, y = np.asarray(data.X) * [2, 0.5] + 1, np.asarray(data.y)
    weights, offset, Z = (
        draws.uniform(0.5, 2, 300),
        0.1 * draws.normal(size=300),
        draws.normal(3, 2, (300, 2)),
    )
    trials = 7 if name == "binomial" else None
    # The default penalty needs a pilot, and so a second program; two families show that it agrees.
    penalty = "adaptive_group_lasso" if name in ("gaussian", "bernoulli") else "group_lasso"
    extras = {"offset": offset, "covariates": Z}
    fit = pmr.fit(
        X, y, name, rank=2, lam=0, penalty=penalty, weights=weights, trials=trials, **extras
    )
    design = np.c_[np.ones(300), X.reshape(300, -1), Z]
    glm = sm.GLM(
        y / (trials or 1), design, REFERENCES[name], offset=offset, var_weights=weights
    ).fit(tol=1e-14)
    np.testing.assert_allclose(
        np.r_[fit.intercept, fit.coef.ravel(), fit.covariate_coef], glm.params, atol=1e-6
    )
    close(fit.predict(X, **extras), glm.fittedvalues)
    close(fit.factors[0] @ fit.factors[1].T, fit.coef, 1e-12)


def test_a_proportion_is_fitted_exactly():
    X, _ = planted(coef=COEF)
    fit = pmr.fit(X, expit((X * COEF).sum((1, 2))), "bernoulli", rank=2, lam=0, penalty=None)
    close(fit.coef, COEF)


def test_huber_matches_scipy_and_ignores_outliers():
    X, y = planted(coef=COEF)
    y[:5] += 100
    design = np.c_[np.ones(100), X.reshape(100, -1)]
    best = minimize(lambda w: huber(1.345, y - design @ w).sum(), np.zeros(7), tol=1e-12)
    fit = pmr.fit(X, y + 1000, "huber", rank=2, lam=0, penalty=None)
    close(fit.coef.ravel(), best.x[1:], 1e-4)
    close(fit.coef, COEF, 0.3)


@pytest.mark.parametrize("reference", [False, True])
def test_multinomial_matches_statsmodels(reference):
    X, y = classes()
    X = X[:, :3, :2]
    fit = pmr.fit(X, y, pmr.families.multinomial(reference=reference), rank=2, lam=0, penalty=None)
    logit = sm.MNLogit(y, sm.add_constant(X.reshape(150, -1))).fit(disp=False)
    close(fit.predict(X), logit.predict())
    assert fit.factors[0].shape == (3, 3, 2)
    assert (not fit.coef[-1].any() and fit.intercept[-1] == 0) == reference


@pytest.mark.parametrize("name", pmr.families.BUILT_IN)
def test_built_in_families_pass_their_check(name):
    assert pmr.check_family(pmr.families.as_family(name)) is None


@pytest.mark.parametrize(
    ("nll", "mean", "message"),
    [
        (lambda eta, y: y * eta - jnp.exp(eta), jnp.exp, "Return its negative"),
        (lambda eta, y: jnp.exp(eta) - y * eta, lambda eta: eta**2 + 30, "disagree"),
        (lambda eta, y: eta - y * jnp.log(eta), jnp.exp, "nll is NaN"),
        (lambda eta, y: jnp.sqrt((eta - y) ** 2), lambda eta: eta, "gradient is NaN"),
        (lambda eta, y: np.exp(eta) - y * eta, jnp.exp, "jax.numpy"),
        (lambda eta, y: jnp.stack([eta, y]), jnp.exp, "shape"),
    ],
)
def test_check_family_names_the_mistake(nll, mean, message):
    with pytest.raises(pmr.CheckError, match=message):
        pmr.check_family(pmr.Family(nll, mean))
