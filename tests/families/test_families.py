"""Every family against an independent fit."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, gammaln, huber

import jaxpmr as pmr
from jaxpmr import families
from jaxpmr.families.common import log_gamma, weighted_quantile
from jaxpmr.models.likelihood import Likelihood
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


@pytest.mark.slow
@pytest.mark.float64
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
    family = families.negative_binomial(1.0) if name == "negative_binomial" else name
    # The default penalty needs a pilot, and so a second program; two families show that it agrees.
    penalty = "adaptive_group_lasso" if name in ("gaussian", "bernoulli") else "group_lasso"
    extras = {"offset": offset, "covariates": Z}
    fit = pmr.fit(
        X, y, family, rank=2, lam=0, penalty=penalty, weights=weights, trials=trials, **extras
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


@pytest.mark.slow
def test_a_proportion_is_fitted_exactly():
    X, _ = planted(coef=COEF)
    fit = pmr.fit(X, expit((X * COEF).sum((1, 2))), "bernoulli", rank=2, lam=0, penalty=None)
    close(fit.coef, COEF)


@pytest.mark.slow
@pytest.mark.float64
def test_huber_matches_scipy_and_ignores_outliers():
    X, y = planted(coef=COEF)
    y[:5] += 100
    design = np.c_[np.ones(100), X.reshape(100, -1)]
    delta = 1.345 * stats.median_abs_deviation(y, scale="normal")
    best = minimize(lambda w: huber(delta, y - design @ w).sum(), np.zeros(7), tol=1e-12)
    fit = pmr.fit(X, y + 1000, "huber", rank=2, lam=0, penalty=None)
    close(fit.coef.ravel(), best.x[1:], 1e-4)
    close(fit.family.params["delta"], delta)
    close(pmr.fit(X, 1e4 * y, "huber", rank=2, lam=0, penalty=None).coef / 1e4, fit.coef)
    close(fit.coef, COEF, 0.3)


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize("reference", [False, True])
def test_multinomial_matches_statsmodels(reference):
    X, y = classes()
    X = X[:, :3, :2]
    fit = pmr.fit(X, y, pmr.families.multinomial(reference=reference), rank=2, lam=0, penalty=None)
    logit = sm.MNLogit(y, sm.add_constant(X.reshape(150, -1))).fit(disp=False)
    close(fit.predict(X), logit.predict())
    assert fit.factors[0].shape == (3, 3, 2)
    assert (not fit.coef[-1].any() and fit.intercept[-1] == 0) == reference


@pytest.mark.slow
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
        (lambda eta, y: jnp.maximum(0.9 * (y - eta), 0.1 * (eta - y)), lambda eta: eta, "kink"),
        (lambda eta, y: abs(y - eta) + (y - eta) ** 2, lambda eta: eta, "kink"),
        (lambda eta, y: y[1] * eta + y[0] * jnp.exp(-eta), jnp.exp, "y_columns"),
    ],
)
def test_check_family_names_the_mistake(nll, mean, message):
    with pytest.raises(pmr.CheckError, match=message):
        pmr.check_family(pmr.Family(nll, mean))


def test_check_family_asks_for_every_term_in_a_learnt_parameter():
    family = pmr.Family(
        lambda eta, y, scale: ((y - eta) / scale) ** 2,
        lambda eta: eta,
        {"scale": 1.0},
        learn={"scale": "positive"},
    )
    with pytest.raises(pmr.CheckError, match="every term"):
        pmr.check_family(family)


@pytest.mark.slow
def test_a_y_of_two_columns_that_passes_the_check_is_fitted():
    X, time = planted("gamma", coef=COEF)
    y = np.c_[np.minimum(time, 1.5), time < 1.5]
    censored = pmr.Family(
        lambda eta, y: y[0] * jnp.exp(eta) - y[1] * eta, lambda eta: jnp.exp(-eta)
    )
    pmr.check_family(censored, y)
    fit = pmr.fit(X, y, censored, rank=2, lam=0, penalty=None)
    glm = sm.GLM(y[:, 1], sm.add_constant(X.reshape(100, -1)), GLM.Poisson(), exposure=y[:, 0])
    close(fit.coef.ravel(), glm.fit().params[1:])


def test_outputs_are_classes_where_the_mean_is_their_probabilities():
    def nll(eta, y):
        return -jax.nn.log_softmax(eta)[y.astype(int)]

    assert pmr.Family(nll, jax.nn.softmax, n_outputs=3).classes
    assert not pmr.Family(nll, lambda eta: eta, n_outputs=3).classes


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("cox", np.arange(100.0), r"\(100, 2\) is needed.*time, event"),
        ("cox", np.c_[np.arange(100), np.zeros(100)], "no events"),
        ("weibull", np.c_[np.arange(100), np.ones(100)], "sample 0"),
        ("ordinal", 2 * (np.arange(100) % 3), "every grade from 0 to 4"),
        ("beta", np.linspace(0.1, 1, 100), "sample 99"),
        ("poisson", np.ones((100, 2)), r"\(100,\) is needed"),
        ("gaussian", np.c_[np.arange(100), np.ones(100)], "column 1, is constant"),
    ],
)
def test_a_response_of_the_wrong_form_is_named(family, y, message):
    with pytest.raises(ValueError, match=message):
        pmr.fit(planted()[0], y, family)


@pytest.mark.float64
@pytest.mark.parametrize("family", [families.cox("efron"), families.weibull()], ids=repr)
def test_samples_of_weight_zero_have_no_effect_whatever_they_hold(family):
    draws = np.random.default_rng(0)
    y, eta = (
        np.c_[draws.integers(1, 6, 20), draws.random(20) < 0.7] * 1.0,
        draws.normal(size=(1, 20)),
    )
    used = np.arange(20) % 4 > 0

    @jax.jit
    def outcome(y, eta):
        ones = jnp.ones_like(eta)
        likelihood = Likelihood(family, y, used * 1.0, 0 * ones, ones).calibrated()
        return likelihood.loss(eta), *likelihood.derivatives(eta)

    junk = outcome(y * used[:, None], np.where(used, eta, 1e4))
    for ours, theirs in zip(junk, outcome(y, eta), strict=True):
        close(ours, theirs, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "dispersion", "variance"),
    [
        (families.poisson(), 3.0, lambda mu: 3 * mu),
        (families.gamma(), 0.3, lambda mu: 0.3 * mu**2),
        (families.inverse_gaussian(), 0.2, lambda mu: 0.2 * mu**3),
        (families.tweedie(1.4), 2.0, lambda mu: 2 * mu**1.4),
        (families.huber(1e-2), 1e-2, lambda mu: 2.0),  # nearly a Laplace distribution
        (families.zero_inflated_poisson(0.25), 1.0, lambda mu: mu + mu**2 / 3),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_draws_have_the_familys_mean_and_variance(family, dispersion, variance):
    eta, keys = jnp.array(0.5), jax.random.split(jax.random.key(0), 40_000)
    y = jax.jit(jax.vmap(lambda key: family.sample(key, eta, dispersion, **family.params)))(keys)
    mean = family.mean_at(eta)
    np.testing.assert_allclose([y.mean(), y.var()], [mean, variance(mean)], rtol=0.06)


@pytest.mark.float64
@given(st.lists(st.floats(-5, 5), min_size=4, max_size=4))
def test_every_real_vector_meets_the_constraints_and_comes_back(values):
    learn = {"a": "positive", "b": "unit", "c": "ordered"}
    family = pmr.Family(None, None, {"a": 1, "b": 0.5, "c": np.arange(2.0)}, learn=learn)
    moved = family.with_unconstrained(jnp.array(values))
    assert all(np.all(c.holds(np.ravel(moved.params[k]))) for k, c in moved.constraints.items())
    np.testing.assert_allclose(moved.unconstrained(), values, atol=1e-9)


@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(0, 3)), min_size=6, max_size=6))
def test_a_weighted_median_is_the_median_of_the_copies(pairs):
    x, copies = np.array([*pairs, (0, 1)]).T
    assert jax.jit(weighted_quantile)(x * 1.0, copies * 1.0) == np.median(np.repeat(x, copies))


@pytest.mark.float64
def test_log_gamma_matches_scipy():
    x = np.geomspace(1e-12, 1e12, 97)
    np.testing.assert_allclose(log_gamma(x), gammaln(x), rtol=1e-12, atol=1e-11)


@pytest.mark.parametrize(
    "family",
    [
        *map(families.as_family, families.BUILT_IN),
        families.negative_binomial("learn"),
        families.huber(2.0),
        families.student_t("learn", 3.0),
        families.ordinal(5),
        families.multi_gaussian(3),
        dataclasses.replace(families.cox(), y_columns=3),
    ],
    ids=repr,
)
def test_every_family_and_its_options_are_saved(family, tmp_path):
    fit = pmr.fit(*planted(coef=COEF), rank=2, lam=0, penalty=None)
    pmr.save(dataclasses.replace(fit, family=family), tmp_path / "model")
    loaded = pmr.load(tmp_path / "model").family
    assert jax.tree.structure(loaded) == jax.tree.structure(family)
    assert all(np.array_equal(loaded.params[k], value) for k, value in family.params.items())
