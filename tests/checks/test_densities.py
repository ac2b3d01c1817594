"""check_family against wrong likelihoods: a Tobit's, and each built-in family's with one mistake."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import pytest
from jax.nn import log_sigmoid, logsumexp, softplus
from jax.scipy.special import gammaln, log_ndtr

import jaxpmr as pmr
from jaxpmr import families


def tobit(log=1, sign=1, half=0.5, power=1, sampled=True):
    def nll(eta, y, sigma):
        seen = half * ((y - eta) / sigma) ** 2 + log * jnp.log(sigma)
        return jnp.where(y > 0, seen, -log_ndtr(-sign * eta / sigma**power))

    def sample(key, eta, dispersion, sigma):
        return jnp.maximum(eta + sigma * jax.random.normal(key), 0)

    options = {"learn": {"sigma": "positive"}, "valid": lambda y: y >= 0}
    return pmr.Family(
        nll, lambda eta: eta, {"sigma": 1.0}, sample=sample if sampled else None, **options
    )


@pytest.mark.parametrize("sampled", [True, False])
def test_a_right_tobit_passes(sampled):
    assert pmr.check_family(tobit(sampled=sampled)) is None


@pytest.mark.parametrize("sampled", [True, False])
@pytest.mark.parametrize("mistake", [{"log": 0}, {"sign": -1}, {"half": 1}, {"power": 0}], ids=str)
def test_a_wrong_tobit_is_refused(mistake, sampled):
    with pytest.raises(pmr.CheckError, match="should be zero" if sampled else "not normalised"):
        pmr.check_family(tobit(**mistake, sampled=sampled))


def negative_binomial(eta, y, size):
    mean = jnp.exp(eta)
    logs = size * jnp.log1p(mean / size), y * jnp.log(mean + size), -y * eta
    return [*logs, gammaln(size) - gammaln(y + size)]


def inflated(terms, y, zeros):
    zero = -jnp.log(zeros + (1 - zeros) * jnp.exp(-sum(terms)))
    return [(y == 0) * zero, *((y > 0) * term for term in [-jnp.log1p(-zeros), *terms])]


def huber(eta, y, delta):
    is_near = abs(y - eta) <= delta
    return [is_near * 0.5 * (y - eta) ** 2, ~is_near * delta * (abs(y - eta) - delta / 2)]


def student_t(eta, y, df, scale):
    tails = (df + 1) / 2 * jnp.log1p(((y - eta) / scale) ** 2 / df)
    return [tails, jnp.log(scale), jnp.log(df) / 2, gammaln(df / 2) - gammaln((df + 1) / 2)]


def quantile(eta, y, level, smoothing, scale):
    z, width = (y - eta) / scale, smoothing / (2 * jnp.sqrt(level * (1 - level)))
    return [level * z, width * softplus(-z / width), jnp.log(scale)]


def beta(eta, y, precision):
    a, b = precision * jax.nn.sigmoid(eta), precision * jax.nn.sigmoid(-eta)
    return [-a * jnp.log(y), -b * jnp.log1p(-y), gammaln(a), gammaln(b), -gammaln(precision)]


def weibull(eta, y, shape):
    z = shape * (jnp.log(y[0]) - eta)
    return [jnp.exp(z), -y[1] * z, -y[1] * jnp.log(shape)]


def ordinal(eta, y, cuts):
    k = y.astype(int)
    upper, lower = cuts[jnp.minimum(k, 1)], cuts[jnp.maximum(k - 1, 0)]
    gap = (k == 1) * -jnp.log(-jnp.expm1(cuts[0] - cuts[1]))
    return [(k < 2) * -log_sigmoid(upper - eta), (k > 0) * -log_sigmoid(eta - lower), gap]


def cox(eta, y, weights, layout, **_):
    at_risk = logsumexp(jnp.where(y[:, 0] >= y[:, :1], eta, -1e30), 1)
    return [y[:, 1] * at_risk, -y[:, 1] * eta]


def multinomial(eta, y):
    return [logsumexp(eta), -eta[y.astype(int)]]


#: Each loss as a textbook has it, term by term.
TERMS = {
    "gaussian": lambda eta, y: [eta**2 / 2, -y * eta],
    "bernoulli": lambda eta, y: [softplus(eta), -y * eta],
    "binomial": lambda eta, y: [y[1] * softplus(eta), -y[0] * eta],
    "probit": lambda eta, y: [-y * log_ndtr(eta), (y - 1) * log_ndtr(-eta)],
    "gamma": lambda eta, y: [y * jnp.exp(-eta), eta],
    "exponential": lambda eta, y: [y * jnp.exp(-eta), eta],
    "inverse_gaussian": lambda eta, y: [y * jnp.exp(-2 * eta) / 2, -jnp.exp(-eta)],
    "tweedie": lambda eta, y, power: [2 * jnp.exp(eta / 2), 2 * y * jnp.exp(-eta / 2)],
    "poisson": lambda eta, y: [jnp.exp(eta), -y * eta],
    "negative_binomial": negative_binomial,
    "zero_inflated_poisson": lambda eta, y, zeros: inflated([jnp.exp(eta), -y * eta], y, zeros),
    "zero_inflated_negative_binomial": lambda eta, y, zeros, size: inflated(
        negative_binomial(eta, y, size), y, zeros
    ),
    "huber": huber,
    "student_t": student_t,
    "quantile": quantile,
    "beta": beta,
    "weibull": weibull,
    "ordinal": ordinal,
    "cox": cox,
    "cox_breslow": cox,
    "cox_efron": cox,
    "multinomial": multinomial,
    "multinomial_reference": multinomial,
    "multi_gaussian": lambda eta, y, scale: [
        (((y - eta) / scale) ** 2).sum() / 2,
        jnp.log(scale).sum(),
    ],
    "location_scale": lambda eta, y: [((y - eta[0]) / jnp.exp(eta[1])) ** 2 / 2, eta[1]],
}
SIZED = {
    "negative_binomial": families.negative_binomial("learn"),
    "student_t": families.student_t("learn"),
    "ordinal": families.ordinal(3),
    "multinomial": families.multinomial(3),
    "multinomial_reference": families.multinomial(3, reference=True),
    "multi_gaussian": families.multi_gaussian(2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", families.BUILT_IN)
def test_each_family_passes_and_fails_without_any_term_or_with_its_sign_turned(name):
    family, counts = SIZED.get(name) or families.BUILT_IN[name](), []

    def written(place=-1, factor=1):
        def nll(*given, **params):
            counts.append(len(terms := TERMS[name](*given, **params)))
            return sum(term * (factor if i == place else 1) for i, term in enumerate(terms))

        return replace(family, nll=nll, sized=None)

    pmr.check_family(family)
    pmr.check_family(written())
    for place in range(counts[0]):
        for factor in (0, -1):
            with pytest.raises(pmr.CheckError):
                pmr.check_family(written(place, factor))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["negative_binomial", "beta", "ordinal", "zero_inflated_poisson", "student_t"]
)
def test_a_density_is_normalised_whatever_it_leaves_out_in_y_alone(name):
    family = replace(SIZED.get(name) or families.BUILT_IN[name](), sample=None)
    pmr.check_family(family)

    def tilted(eta, y, **params):
        return family.nll(eta, y, **params) + 0.5 * family.with_params(**params).unconstrained()[-1]

    with pytest.raises(pmr.CheckError, match=r"not normalised|cannot be learnt"):
        pmr.check_family(replace(family, nll=tilted))


@pytest.mark.slow
@pytest.mark.parametrize("cured", [False, True])
def test_a_lifetime_without_a_sample_is_normalised_too(cured):
    def log_logistic(term):
        def nll(eta, y, shape, share=1.0):
            z = shape * (jnp.log(y[0]) - eta)
            event = 2 * softplus(z) - z - term * jnp.log(shape) - jnp.log(share)
            return jnp.where(y[1] > 0, event, -jnp.log(1 - share + share * jax.nn.sigmoid(-z)))

        params = {"shape": 1.0} | ({"share": 0.7} if cured else {})
        learn = dict(zip(params, ["positive", "unit"], strict=False))
        options = {"valid": families.weibull().valid, "y_columns": 2, "kind": "survival"}
        return pmr.Family(nll, jnp.exp, params, learn=learn, **options)

    pmr.check_family(log_logistic(1))
    for term in (0, 2):
        with pytest.raises(pmr.CheckError, match="not normalised"):
            pmr.check_family(log_logistic(term))


@pytest.mark.parametrize(("factor", "mean"), [(2, jnp.exp), (1, jax.nn.sigmoid)])
def test_a_mean_that_a_fit_would_miss_by_a_little_gets_a_warning(factor, mean):
    with pytest.warns(UserWarning, match="mean and nll disagree"):
        pmr.check_family(pmr.Family(lambda eta, y: jnp.exp(eta) - factor * y * eta, mean))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["gaussian", "probit", "gamma", "zero_inflated_poisson", "huber"])
def test_a_right_family_gets_no_warning(name):
    assert pmr.check_family(name) is None


def test_a_loss_of_the_wrong_size_for_its_sample_is_refused():
    with pytest.raises(pmr.CheckError, match="wrong width"):
        pmr.check_family(replace(families.gaussian(), nll=lambda eta, y: (y - eta) ** 2))


def test_a_sample_that_cannot_be_compared_is_said_to_be_unchecked():
    family = replace(
        families.gaussian(), nll=lambda eta, y: ((y - eta) ** 2).sum(), y_columns=2, sized=None
    )
    with pytest.warns(UserWarning, match="not checked against it"):
        pmr.check_family(family)
