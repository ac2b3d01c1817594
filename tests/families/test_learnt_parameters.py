"""Families with learnt parameters, several columns or several outputs, against independent fits."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import jaxpmr as pmr
from jaxpmr import families
from tests.common import close

pytestmark = pytest.mark.slow

N, COEF = 300, np.array([[0.5, -0.3], [0.0, 0.4], [0.2, 0.0]])
draws = np.random.default_rng(0)
X = draws.normal(size=(N, 3, 2)) * [2, 0.5] + 1
CELLS = X.reshape(N, -1)
DESIGN, ETA = sm.add_constant(CELLS), CELLS @ COEF.ravel() - 0.8
LIFE, END = np.exp(ETA) * draws.weibull(1.7, N), draws.exponential(3, N)
TIMES = np.c_[np.minimum(LIFE, END).round(1) + 0.1, LIFE <= END]
STRATA = draws.integers(3, size=N)
COUNTS = draws.negative_binomial(2, 2 / (2 + np.exp(ETA + 1)))
GRADES = np.digitize(2 * ETA + draws.logistic(size=N), [-2, 0, 1])
HEAVY = 50 + ETA + 0.4 * draws.standard_t(3, N)
SPREAD = 5 + ETA + np.exp(0.3 * CELLS[:, 2] - 1) * draws.normal(size=N)
SHARES = draws.beta(12 * expit(ETA / 2), 12 * expit(-ETA / 2))
INFLATED = (draws.random(N) > 0.3) * draws.negative_binomial(4, 4 / (4 + np.exp(ETA / 2 + 1.5)))
SEVERAL = np.c_[ETA, 1e4 * CELLS[:, 1]] + [0.1, 1e4] * draws.normal(size=(N, 2))


def unpenalised(y, family, **options):
    return pmr.fit(X, y, family, rank=2, lam=0.0, penalty="group_lasso", **options)


def coefficients(fit, *learnt):
    return np.r_[fit.intercept, fit.coef.ravel(), *(fit.family.params[name] for name in learnt)]


def same(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-5)


def best(loss, start):
    found = minimize(loss, start, method="BFGS", jac="3-point", options={"gtol": 1e-7})
    return found.x, found.fun


@pytest.mark.parametrize(("ties", "strata"), [("breslow", STRATA), ("efron", None)])
def test_cox_matches_statsmodels(ties, strata):
    fit = unpenalised(TIMES if strata is None else np.c_[TIMES, strata], families.cox(ties))
    other = sm.PHReg(TIMES[:, 0], CELLS, TIMES[:, 1], strata=strata, ties=ties).fit()
    same(fit.coef.ravel(), other.params)
    same(fit.loss, -other.llf)
    if ties == "efron":
        return
    # statsmodels gives Breslow's hazard, just before each time.
    times, hazard, _ = other.baseline_cumulative_hazard[-1]
    curves = fit.survival(X[:4], times - 0.01, strata=None if strata is None else [2] * 4)
    same(curves, np.exp(-np.outer(np.exp(CELLS[:4] @ other.params), hazard)))


def test_cox_weights_are_copies():
    weights = np.arange(N) % 3
    fit = unpenalised(TIMES, "cox", weights=weights)
    time, event, cells = (np.repeat(part, weights, 0) for part in (*TIMES.T, CELLS))
    same(fit.coef.ravel(), sm.PHReg(time, cells, event, ties="efron").fit().params)


@pytest.mark.float64
def test_weibull_matches_scipy():
    def loss(w):
        life = stats.weibull_min(np.exp(w[-1]), scale=np.exp(DESIGN @ w[:-1]))
        return -np.where(TIMES[:, 1], life.logpdf(TIMES[:, 0]), life.logsf(TIMES[:, 0])).sum()

    fit, (w, least) = unpenalised(TIMES, "weibull"), best(loss, np.zeros(8))
    same(coefficients(fit, "shape"), np.r_[w[:-1], np.exp(w[-1])])
    same(fit.loss, least)
    life = stats.weibull_min(np.exp(w[-1]), scale=np.exp(DESIGN @ w[:-1]))
    same(fit.predict(X), life.mean())
    same(fit.survival(X, [0, 1.5]).T, life.sf([[0], [1.5]]))


@pytest.mark.float64
def test_ordinal_matches_statsmodels():
    fit, model = unpenalised(GRADES, "ordinal"), OrderedModel(GRADES, CELLS, distr="logit")
    other = model.fit(method="newton", disp=False)
    cuts = model.transform_threshold_params(other.params)[1:-1]
    same(coefficients(fit, "cuts"), np.r_[0, other.params[:6], cuts])
    same(fit.predict(X), other.predict())
    with pytest.warns(pmr.ConvergenceWarning, match="separation"):
        unpenalised(np.digitize(ETA, [-1, 0, 1]), "ordinal")


def test_beta_matches_statsmodels():
    fit, other = unpenalised(SHARES, "beta"), BetaModel(SHARES, DESIGN).fit(gtol=1e-10, disp=False)
    same(coefficients(fit, "precision"), np.r_[other.params[:-1], np.exp(other.params[-1])])
    same(fit.loss, -other.llf)


@pytest.mark.float64
def test_a_learnt_size_matches_statsmodels_and_may_be_infinite():
    fit = unpenalised(COUNTS, families.negative_binomial("learn"))
    other = sm.NegativeBinomial(COUNTS, DESIGN).fit(gtol=1e-10, maxiter=200, disp=False)
    same(coefficients(fit, "size"), np.r_[other.params[:-1], 1 / other.params[-1]])
    regular = np.round(np.exp(ETA))  # less spread than Poisson counts
    fit = unpenalised(regular, families.negative_binomial("learn"))
    assert fit.family.params["size"] > 1e6
    same(coefficients(fit), sm.GLM(regular, DESIGN, sm.families.Poisson()).fit().params)


@pytest.mark.float64
def test_the_loss_holds_every_term_in_the_size():
    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def at(size):
        fit = unpenalised(COUNTS, families.negative_binomial(size))
        return fit.loss, fit.predict(X)

    def scipy_loss(size, mean):
        return -stats.nbinom.logpmf(COUNTS, size, size / (size + mean)).sum()

    constants = []
    for size in (0.3, 2.0, 50.0):
        (loss, mean), gradient = at(size)
        constants.append(loss - scipy_loss(size, mean))
        same(gradient, (scipy_loss(size + 1e-5, mean) - scipy_loss(size - 1e-5, mean)) / 2e-5)
    assert np.ptp(constants) < 1e-7


@pytest.mark.float64
@pytest.mark.parametrize("counts", ["poisson", "negative_binomial"])
def test_zero_inflated_counts_match_statsmodels(counts):
    fit = unpenalised(INFLATED, f"zero_inflated_{counts}")
    model = sm.ZeroInflatedPoisson if counts == "poisson" else sm.ZeroInflatedNegativeBinomialP
    other = model(INFLATED, DESIGN).fit(gtol=1e-10, maxiter=500, disp=False)
    same(coefficients(fit, "zeros"), np.r_[other.params[1:8], expit(other.params[0])])
    same(fit.predict(X), other.predict())


@pytest.mark.float64
def test_student_t_matches_scipy_in_any_units():
    def loss(w):
        return -stats.t.logpdf(HEAVY, np.exp(w[-2]), DESIGN @ w[:-2], np.exp(w[-1])).sum()

    w, least = best(loss, np.r_[50, np.zeros(6), 1, 0])
    fit = unpenalised(HEAVY, families.student_t("learn"))
    same(coefficients(fit, "df", "scale"), np.r_[w[:-2], np.exp(w[-2:])])
    same(fit.loss, least)
    same(unpenalised(1e4 * HEAVY, families.student_t("learn")).coef / 1e4, fit.coef)
    close(
        unpenalised(HEAVY + 1000 * (np.arange(N) == 7), families.student_t("learn")).coef,
        fit.coef,
        0.05,
    )


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_quantile_is_close_to_statsmodels(level):
    other = sm.QuantReg(HEAVY, DESIGN).fit(level, p_tol=1e-10, max_iter=10_000)
    error = coefficients(unpenalised(HEAVY, families.quantile(level))) - other.params
    assert (abs(error) < other.bse).all()
    sharp = unpenalised(HEAVY, families.quantile(level, smoothing=0.01))
    assert (abs(coefficients(sharp) - other.params) < 0.1 * other.bse).all()


def test_a_location_and_a_log_scale_need_no_declaration():
    def loss(w):
        return -stats.norm.logpdf(SPREAD, DESIGN @ w[:7], np.exp(DESIGN @ w[7:])).sum()

    own = pmr.Family(
        lambda eta, y: 0.5 * ((y - eta[0]) / jnp.exp(eta[1])) ** 2 + eta[1],
        lambda eta: eta[0],
        n_outputs=2,
    )
    w = best(loss, np.r_[5, np.zeros(13)])[0].reshape(2, 7)
    for fit in (
        unpenalised(SPREAD, "location_scale"),
        jax.jit(lambda y: unpenalised(y, own))(SPREAD),
    ):
        same(np.c_[fit.intercept, fit.coef.reshape(2, -1)], w)
        same(fit.predict(X), DESIGN @ w[0])


def test_several_responses_each_have_their_own_noise():
    fit = unpenalised(SEVERAL, "gaussian")
    w, squares, *_ = np.linalg.lstsq(DESIGN, SEVERAL)
    same(fit.family.params["scale"], np.sqrt(squares / N))
    same(fit.predict(X), DESIGN @ w)
    sparse = [
        pmr.fit(X, SEVERAL * units, rank=2, lam=40.0, penalty="group_lasso")
        for units in (1, [1e3, 1e-4])
    ]
    same(sparse[1].predict(X) / np.array([1e3, 1e-4]), sparse[0].predict(X))
    with pytest.warns(pmr.ConvergenceWarning) as caught:
        unpenalised(np.c_[ETA, SEVERAL[:, 1]], "gaussian")
    assert "noise level falls to zero" in str(caught[-1].message)


@pytest.mark.float64
def test_a_path_learns_at_every_strength_under_a_first_order_solver():
    options = {"rank": 2, "penalty": "group_lasso"}
    path = pmr.path(X, TIMES, "weibull", n_lams=6, solver="bcd", tol=1e-7, history=True, **options)
    fit = pmr.fit(X, TIMES, "weibull", lam=path.lams[3], **options)
    same(coefficients(path[3], "shape"), coefficients(fit, "shape"))
    same(path.predict(X)[3], fit.predict(X))
    same(path.history[3, path.n_iter[3]], fit.objective)
    assert not path.coef[-1].any()


@pytest.mark.float64
@pytest.mark.parametrize(("family", "y"), [(families.ordinal(4), GRADES), ("cox", TIMES)])
def test_jit_vmap_and_grad_pass_through_what_is_learnt(family, y):
    def score(lam):
        fit = pmr.fit(X, y, family, lam=lam, penalty="group_lasso", tol=1e-10)
        return sum(jnp.square(leaf).mean() for leaf in (fit.coef, *fit.family.params.values()))

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(score)))(3 + 1e-3 * jnp.arange(-1, 2))
    assert gradients[1] == pytest.approx(float(values[2] - values[0]) / 2e-3, rel=1e-4)
