"""The sampler against exact answers: enumeration, dense algebra and closed forms."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import comb, expit, logsumexp
from scipy.stats import betabinom

import jaxpmr as pmr
from jaxpmr.bayes import credible_sets
from jaxpmr.bayes.draws import product
from jaxpmr.bayes.find_dependence import effects_of
from jaxpmr.bayes.prior_checks import check_prior
from jaxpmr.bayes.sampler import chain, factor_step, kalman, random_numbers, spike_and_slab, warmup
from jaxpmr.bayes.sampler.bound_prior import BoundPrior, rank_prior
from jaxpmr.bayes.sampler.conditional_model import Linear
from jaxpmr.bayes.sampler.dependence import Ties
from jaxpmr.bayes.sampler.state import Phase
from jaxpmr.bayes.sampler.target import make_target
from jaxpmr.preprocessing.basis_expansion import with_features
from jaxpmr.preprocessing.samples import check_samples
from jaxpmr.preprocessing.standardize import prepare
from jaxpmr.results import remarks
from tests.common import close

N = 16


def tiny(family):
    draws = np.random.default_rng(3)
    X = draws.normal(size=(N, 3, 2))
    X[:, 1] += 1.5 * X[:, 0]  # near-copies, so that swaps matter
    X = (X - X.mean(0)) / X.std(0)
    eta = X[:, 0, 1]
    y = {
        "gaussian": eta + 1.2 * draws.normal(size=N),
        "bernoulli": draws.binomial(1, expit(2 * eta)),
        "poisson": draws.poisson(np.exp(0.5 + 0.6 * eta)),
    }[family]
    return X, 1.0 * y


def enumerated(X, y, family, count=60_000):
    """Every support and rank, each integrated over its prior as docs/model.md states that."""
    draws, mean = np.random.default_rng(0), y.mean()
    centre, variance, log_likelihood = {
        "gaussian": (mean, 1, lambda eta: -N / 2 * np.log(((y - eta) ** 2).sum(1))),
        "bernoulli": (
            np.log(abs(mean / (1 - mean))),
            mean * (1 - mean),
            lambda eta: (y * eta - np.logaddexp(0, eta)).sum(1),
        ),
        "poisson": (
            np.log(abs(mean)),
            mean,
            lambda eta: (y * eta - np.exp(eta.clip(max=50))).sum(1),
        ),
    }[family]
    unit = y.std() / variance
    shift = 0.5 * draws.normal(size=count)  # in units; the prior's own spread is 10
    reweight = -0.5 * (shift / 10) ** 2 + 0.5 * (shift / 0.5) ** 2
    U, V = draws.normal(size=(count, 3, 2)), draws.normal(size=(count, 2, 2))
    U *= 0.5 * np.exp(1.25 * draws.normal(size=(count, 1, 2)))

    def evidence(B):
        eta = centre + unit * (shift[:, None] + B.reshape(count, -1) @ X.reshape(N, -1).T)
        return logsumexp(log_likelihood(eta) + reweight)

    def prior(mask):
        size = betabinom(len(mask), 1, 1 + len(mask) ** 0.5)
        return size.pmf(sum(mask)) / size.sf(0) / len(list(itertools.combinations(mask, sum(mask))))

    logs, masks = [np.log(0.5) + evidence(0 * U)], [[0] * 5]
    by_rank = [U[..., :rank] @ V[..., :rank].mT for rank in (1, 2)]
    for *mask, B in itertools.product(*[(0, 1)] * 5, by_rank):
        if any(rows := mask[:3]) and any(cols := mask[3:]):
            cells = np.outer(rows, cols)
            logs.append(
                np.log(0.25 * prior(rows) * prior(cols)) + evidence(B * cells / cells.sum() ** 0.5)
            )
            masks.append(mask)
    chances = np.exp(logs - logsumexp(logs))
    return np.r_[chances @ masks, 1 - chances[0]]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "bernoulli", "poisson"])
def test_probabilities_match_enumeration(name):
    X, y = tiny(name)
    family = replace(pmr.families.poisson(), dispersion="fixed") if name == "poisson" else name
    found = pmr.posterior(X, y, family, basis="linear", key=0, chains=2, sweeps=8000)
    exact = enumerated(X, y, name)
    assert 0.2 < exact[-1] < 0.98
    sampled = np.r_[found.row_probs, found.col_probs, found.signal_probability]
    np.testing.assert_allclose(sampled, exact, atol=0.035)


@pytest.mark.float64
def test_the_collapsed_step_keeps_the_posterior_of_a_linear_model():
    draws = np.random.default_rng(0)
    D = draws.normal(size=(8, 20)) + draws.normal(size=20)  # three blocks of two, and a fixed one
    z, log_sizes = D[0] + draws.normal(size=20), np.log([1, 0.5, 0.4, 0.6])
    supports = np.array(list(itertools.product([False, True], repeat=3)))
    logs, means = [], []
    for support in supports:
        A = D * np.r_[np.repeat(support, 2), 1, 1][:, None]
        cov = np.eye(20) + A.T @ A
        logs.append(
            log_sizes[support.sum()]
            - 0.5 * (np.linalg.slogdet(cov)[1] + z @ np.linalg.solve(cov, z))
        )
        means.append(A @ np.linalg.solve(cov, z))
    exact = np.exp(logs - logsumexp(logs))
    products = jnp.asarray(np.c_[D @ D.T, D @ z, D @ z][None])

    def step(active, uniforms):
        active, mean = spike_and_slab.draw(
            products, active, jnp.ones(3, bool), jnp.asarray(log_sizes), uniforms, 2
        )
        return active, (active, mean[0])

    visited, found = jax.lax.scan(step, jnp.zeros(3, bool), draws.random((6000, 5, 3)))[1]
    codes = np.asarray(visited) @ [4, 2, 1]
    np.testing.assert_allclose(np.bincount(codes, minlength=8) / 6000, exact, atol=0.02)
    close(found, np.array(means)[codes])


@pytest.mark.parametrize("kind", ["lots", "drift"])
def test_the_filter_matches_dense_algebra(kind):
    draws = np.random.default_rng(0)
    labels = draws.integers(3, size=9) if kind == "lots" else draws.permutation(9)
    precision, residual = draws.uniform(0.5, 2, 9), draws.normal(size=9)
    given = {"groups" if kind == "lots" else "order": labels}
    (effect,) = effects_of(check_samples(np.eye(9), residual, "gaussian", **given))
    apart = abs(labels[:, None] - labels)
    prior = 1.4**2 * (apart == 0 if kind == "lots" else np.exp(-apart / 3))
    cov = prior + np.diag(1 / precision)
    known = (effect, jnp.array([2.0]), jnp.asarray(precision[None]), jnp.log(jnp.array([0.7, 3])))
    root = kalman.whitened(*known, jnp.eye(9)[None])[0]
    close(root @ root.T, np.linalg.inv(cov))
    normals = np.r_[np.zeros((1, 9)), np.eye(9)][:, None]
    mean, *moved = jax.vmap(lambda z: kalman.draw(*known, residual[None], z)[0])(normals)
    close(mean, prior @ np.linalg.solve(cov, residual))
    spread = np.array(moved) - mean
    close(spread.T @ spread, prior - prior @ np.linalg.solve(cov, prior))


@pytest.mark.parametrize("count", [1, 2, 5])
def test_polya_gamma_variates_have_the_right_laplace_transform(count):
    eta, t = np.array([0, 0.2, 2, 8, 40]), np.array([[1], [5], [20]]) / count
    drawn = random_numbers.polya_gamma(count, eta, np.random.default_rng(0).random((4, 200_000, 5)))
    exact = (np.cosh(eta / 2) / np.cosh(np.sqrt(eta**2 / 4 + t / 2))) ** count
    np.testing.assert_allclose(np.exp(-t[:, None] * np.asarray(drawn)).mean(1), exact, rtol=0.015)


@pytest.mark.float64
def test_the_prior_expects_what_the_user_states():
    available, expected = np.array([10.0, 10, 40, 40]), np.array([1.0, 6, 3, 20])
    log_sizes = BoundPrior(log_ranks=rank_prior((1,)), expected=expected).log_sizes(available, 40)[
        :, 1:
    ]
    sizes = np.arange(1, 41)
    chances = np.exp(log_sizes) * comb(available[:, None], sizes)
    close(chances.sum(1), np.ones(4))
    np.testing.assert_allclose(chances @ sizes, expected, rtol=0.15)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 10**6), st.floats(0.01, 0.5))
def test_sets_cover_and_are_pure_and_the_false_share_is_kept(seed, rate):
    draws = np.random.default_rng(seed)
    included = draws.random((300, 8)) < draws.beta(0.3, 0.6, 8)
    included[np.arange(300), draws.integers(3, size=300)] = True
    alike = np.corrcoef(
        draws.normal(size=(8, 20)) + draws.uniform(0, 3, (8, 1)) * draws.normal(size=20)
    )
    chances = included.mean(0)
    found = credible_sets.credible_sets(included, chances, alike)
    for members in found:
        assert included[:, members].any(1).mean() >= 0.95
        assert abs(alike[np.ix_(members, members)]).min() >= 0.5
    everyone = [index for members in found for index in members]
    assert len(everyone) == len(set(everyone))
    (kept,) = credible_sets.within_fdr((chances,), rate)
    assert (1 - chances[kept]).sum() <= rate * kept.sum() + 1e-12
    assert kept[chances >= 1 - rate].all()


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    st.lists(
        st.text(st.characters(min_codepoint=32, codec="utf-8"), max_size=200),
        max_size=8,
        unique=True,
    )
)
def test_remarks_survive_storing(texts):
    given = (remarks.Remark("note", 900 * "é long "), *remarks.as_cautions(texts))
    assert remarks.from_stored(remarks.to_stored(given, ())) == given
    batch = tuple(remark._replace(member=4) for remark in given)
    assert remarks.from_stored(remarks.to_stored(batch, (2, 3))) == batch


@pytest.mark.slow
def test_init_and_step_make_a_chain_under_any_prior_with_one_compilation():
    """The odds of a signal are the prior's times a Bayes factor, which the prior does not change."""
    samples = check_samples(*tiny("gaussian"), "gaussian")
    data = prepare(samples, True, np.dtype(float))
    default = check_prior(samples, None, None, np.dtype(float))

    @jax.jit
    def signal_probability(prior):
        target = make_target(data, Ties(), prior)

        def once(state, count):
            state = chain.step(target, state, count, Phase.of(1))
            return state, state.position.active.any(1).all()

        first = chain.init(target, jnp.array([1, 2], jnp.uint32), 0)
        return jax.lax.scan(once, first, jnp.arange(40_000))[1].mean()

    even, doubtful = (signal_probability(replace(default, no_signal=p)) for p in (0.5, 0.8))
    assert doubtful == pytest.approx(float(even / (even + 4 * (1 - even))), abs=0.04)
    assert signal_probability._cache_size() == 1


@pytest.mark.parametrize(("shape", "classes"), [((15, 3), 2), ((3, 2, 4), 4), ((5,), 2)])
def test_each_design_gives_the_linear_predictor_of_the_whole_model(shape, classes):
    draws, dtype, basis = np.random.default_rng(0), np.dtype(float), pmr.bases.shapes()
    family = "multinomial" if classes > 2 else "bernoulli"
    samples = check_samples(draws.normal(size=(N, *shape)), np.arange(N) % classes, family)
    data = with_features(prepare(samples, True, dtype), basis)
    target = jax.jit(make_target)(
        data, Ties(), check_prior(replace(samples, basis=basis), None, None, dtype)
    )
    state = jax.jit(chain.init)(target, jnp.array([1, 2], jnp.uint32), 0)
    active = np.asarray(target.live) & (draws.random(target.live.shape) < 0.15)
    active[:, 0] = active[:-1, 1] = True
    factors = draws.normal(size=state.position.factors.shape) * active[:, None, :, None]
    state = state._replace(position=state.position._replace(factors=factors, active=active))

    bends = [data.features.one(k, data.X, data.ranks / 255) for k in range(basis.size)]
    wide = np.stack([data.X, *bends], -2)
    first, *rest = (f[:, :size] for f, size in zip(factors, wide.shape, strict=False))
    coef = product((first * np.asarray(state.position.scales), *rest))
    expected = np.tensordot(coef, wide, len(factors)) * target.unit[:, None]
    for mode in range(len(factors)):
        linear = jax.jit(Linear.of)(target, state, mode)
        close(linear.fitted(linear.coefficients), expected)


@pytest.mark.slow
def test_leaps_keep_the_posterior_where_the_pseudo_data_hardly_move():
    (X, _), draws, count = tiny("poisson"), np.random.default_rng(0), 400_000
    y, dtype = np.arange(N) % 3, np.dtype(float)
    data = prepare(samples := check_samples(X, y, "multinomial"), True, dtype)
    target = make_target(data, Ties(), check_prior(samples, 1, None, dtype))

    def once(state, count):
        state = chain.step(target, state, count, Phase.of(1, support=False, rank=False))
        return state, state.loss

    first = chain.init(target, jnp.array([1, 2], jnp.uint32), 0)
    tuning = first.tuning._replace(damping=jnp.array(20.0), stride=jnp.array(0.9))
    losses = jax.lax.scan(once, first._replace(tuning=tuning), jnp.arange(60_000))[1][2000:]

    B = draws.normal(size=(count, 3, 3, 1)) * draws.normal(size=(count, 3, 1, 2))
    B *= 0.5 * np.exp(1.25 * draws.normal(size=(count, 1, 1, 1))) / 6**0.5
    shift = draws.normal(size=(count, 3, 1))  # in units; the prior's own spread is 10
    shift -= shift.mean(1, keepdims=True)
    eta = np.asarray(target.unit)[:, None] * (shift + np.tensordot(B, data.X, 2))
    eta += np.asarray(target.fixed).T
    loss = (logsumexp(eta, 1) - eta[:, y, np.arange(N)]).sum(1)
    weights = np.exp(-loss + 0.5 * (shift**2).sum((1, 2)) * (1 - 1 / 10**2))
    assert losses.mean() == pytest.approx(np.average(loss, weights=weights), abs=0.1)


@pytest.mark.parametrize(("outputs", "n"), [(1, 30), (1, 4001), (3, 2500)])
def test_products_count_each_sample_once_in_any_number_of_chunks(outputs, n):
    draws = np.random.default_rng(0)
    rows, (response, root, luck) = draws.normal(size=(outputs, 4, n)), draws.random((3, outputs, n))
    white = rows * root[:, None]
    others = np.concatenate([white, np.stack([response * root, random_numbers.normal(luck)], 1)], 1)
    found = jax.jit(factor_step._products)(rows, response, root, luck)
    np.testing.assert_allclose(found, white @ others.transpose(0, 2, 1), atol=1e-4)


def started(ties):
    X, y = tiny("gaussian")
    data = prepare(samples := check_samples(X, y, "gaussian"), True, np.dtype(float))
    target = jax.jit(make_target)(data, ties, check_prior(samples, 1, None, np.dtype(float)))
    return target, jax.jit(chain.init_all)(target, jnp.arange(4, dtype=jnp.uint32).reshape(2, 2))


def test_a_phase_leaves_draws_that_span_its_second_half():
    target, chains = started(Ties())
    first = jax.tree.map(lambda leaf: leaf[0], chains)
    advance = jax.jit(chain.advance, static_argnums=3)
    recent = advance(target, first, Phase.of(24), 24)[0].recent.eta
    close(recent, [advance(target, first, Phase.of(k), 24)[0].eta for k in range(24, 12, -2)])
    assert len(np.unique(recent[:, 0, 0])) == 6


def test_drawn_effects_widen_the_gap_at_which_a_chain_is_given_up():
    def is_moved(ties, gap):
        target, chains = started(ties)
        chains = jax.tree.map(lambda leaf: leaf[jnp.zeros(2, int)], chains)
        chains = chains._replace(loss=jnp.array([0, gap]) * chains.position.dispersion)
        return warmup.regrouped(target, chains, Phase.of(1)).loss[1] == 0

    drift = Ties(effects=(kalman.Effect(np.arange(N), np.arange(N) > 0, np.True_),))
    assert [is_moved(Ties(), gap) for gap in (15, 25)] == [False, True]
    assert [is_moved(drift, gap) for gap in (25, 35)] == [False, True]


@pytest.mark.slow
def test_a_chain_that_warms_up_without_the_signal_can_still_take_it_up():
    """Every proposal passes while there is no signal, which must not tune the damping away."""
    found = []
    for seed in range(10):
        draws = np.random.default_rng(seed)
        X = draws.normal(size=(120, 6, 8))
        y = draws.poisson(np.exp(0.3 * X[:, 1, 2:5].sum(1)))
        found.append(pmr.select(X, y, "poisson", precision=0.05).converged)
    assert sum(found) >= 9
