"""Odds for each index, forced indices and neighbours: against enumeration, and as a user meets them."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import comb, expit, logsumexp
from scipy.stats import betabinom

import jaxpmr as pmr
from jaxpmr.bayes.prior_checks import _known, _mask
from jaxpmr.bayes.sampler.support_prior import Structure

LIKENESS, POWERS = [0, 0.6, 0.85, 0.96, 0.99], [0, 0.375, 0.75, 1.125, 1.5]
LEVELS = np.array([4, 3, 3, 3, 3]) / 16
PAW = np.array([[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1], [0, 0, 1, 0.0]])
CHAIN = np.eye(4, k=1) + np.eye(4, k=-1)
ROUGH = {"basis": "linear", "precision": 0.05}


def linked(adjacency):
    degrees = adjacency.sum(1).clip(2)
    return adjacency / np.sqrt(np.outer(degrees, degrees))


def support_prior(size, weights=None, always=(), adjacency=None):
    """Each support that is not empty, and its probability at each pull, as docs/model.md states it."""
    weights = np.ones(size) if weights is None else np.array(weights, float)
    forced = np.isin(np.arange(size), always)
    free = (weights > 0) & ~forced
    masks = np.array(list(itertools.product([False, True], repeat=size)))
    masks = masks[masks.any(1) & (masks >= forced).all(1) & (masks <= (free | forced)).all(1)]
    links = np.zeros((size, size)) if adjacency is None else linked(adjacency)
    odds = np.where(masks & free, weights, 1).prod(1)
    odds = odds * (free | forced).sum() ** np.outer(POWERS, (masks @ links * masks).sum(1))
    counts = (masks & free).sum(1)
    sizes = betabinom(free.sum(), 1, 1 + free.sum() ** 0.5).pmf(counts)
    chances = sizes * odds / (odds @ (counts[:, None] == counts))
    return masks, chances / chances.sum(1, keepdims=True), links


def enumerated(X, y, family, rows, cols, count=40_000):
    """The probabilities of the rows, the columns and a signal; and that rows are together, and alike."""
    draws, n, mean = np.random.default_rng(0), len(y), y.mean()
    if family == "gaussian":
        centre, unit = mean, y.std()
    else:
        centre, unit = np.log(mean / (1 - mean)), (mean * (1 - mean)) ** -0.5
    shift = 0.5 * draws.normal(size=count)
    reweight = -0.5 * (shift / 10) ** 2 + 0.5 * (shift / 0.5) ** 2
    U, V = draws.normal(size=(count, 4)), draws.normal(size=(count, 2))
    V *= 0.5 * np.exp(1.25 * draws.normal(size=(count, 1)))

    def evidence(B):
        eta = centre + unit * (shift[:, None] + B.reshape(count, -1) @ X.reshape(n, -1).T)
        if family == "gaussian":
            return logsumexp(-n / 2 * np.log(((y - eta) ** 2).sum(1)) + reweight)
        return logsumexp((y * eta - np.logaddexp(0, eta)).sum(1) + reweight)

    (row_masks, by_pull, links), (col_masks, col_chances, _) = rows, cols
    forced = np.r_[row_masks.all(0), col_masks.all(0)]
    logs, facts = [evidence(0 * U[:, :1] * np.zeros(8))], [[*forced, 0, 0.75, 0.75]]
    for (i, row), (j, col) in itertools.product(enumerate(row_masks), enumerate(col_masks)):
        chance = LEVELS @ by_pull[:, i]
        for level, likeness in enumerate(LIKENESS if links.any() else [0]):
            precision = np.eye(4) - likeness * links * np.outer(row, row)
            u = U @ np.linalg.cholesky(np.linalg.inv(precision)).T * row
            B = u[:, :, None] * (V * col)[:, None] / (row.sum() * col.sum()) ** 0.5
            prior = chance * col_chances[0, j] * (LEVELS[level] if links.any() else 1)
            logs.append(np.log(prior) + evidence(B))
            facts.append([*row, *col, 1, 1 - LEVELS[0] * by_pull[0, i] / chance, level > 0])
    return np.exp(logs - logsumexp(logs)) @ np.array(facts, float)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "weights", "always", "adjacency"),
    [
        ("gaussian", [1, 6, 0, 0.3], [], None),
        ("gaussian", None, [], CHAIN),
        ("gaussian", [1, 3, 0.5, 1], [3], PAW),
        ("bernoulli", [2, 1, 1, 4], [], PAW),
        ("leaps", None, [0], CHAIN),
    ],
)
def test_probabilities_match_enumeration(name, weights, always, adjacency):
    draws = np.random.default_rng(1)
    X = draws.normal(size=(20, 4, 2))
    X[:, 1] += X[:, 0]
    X = (X - X.mean(0)) / X.std(0)
    eta = 0.5 * X[:, :3, 1].sum(1)
    y = eta + 1.3 * draws.normal(size=20)
    y = y if name == "gaussian" else 1.0 * (draws.random(20) < expit(2 * eta))
    own = pmr.Family(lambda eta, y: jax.nn.softplus(eta) - y * eta, jax.nn.sigmoid)
    prior = pmr.Prior(weights=(weights, [1, 2]), always=(always, []), neighbours=(adjacency, None))
    found = pmr.posterior(
        X, y, own if name == "leaps" else name, prior=prior, basis="linear", ranks=1, sweeps=8000
    )
    exact = enumerated(
        X, y, name, support_prior(4, weights, always, adjacency), support_prior(2, [1, 2])
    )
    assert 0.2 < exact[6] < 0.995
    sampled = np.r_[found.row_probs, found.col_probs, found.signal_probability]
    np.testing.assert_allclose(sampled, exact[:7], atol=0.025)
    if adjacency is not None:
        np.testing.assert_allclose(found.neighbour_probs, [exact[7:], [0, 0]], atol=0.025)


@jax.jit
def log_means(known):
    size = len(known.links)
    return Structure.of((known,), jnp.ones((1, size), bool), min(size, 32), float).log_means[0]


@pytest.mark.float64
def test_the_supports_of_an_order_have_their_closed_form_total():
    """k indices in r runs have k - r links, and there are C(k - 1, r - 1) C(m - k + 1, r) such."""
    m, k, r = 60, np.arange(1, 33)[:, None], np.arange(1, 33)
    found = log_means(_known(None, None, np.eye(m, k=1) + np.eye(m, k=-1)))
    for own, power in zip(found, POWERS, strict=True):
        total = (comb(k - 1, r - 1) * comb(m - k + 1, r) * m ** (power * (k - r))).sum(1)
        errors = own[1:] - np.log(total / comb(m, k[:, 0]))
        assert abs(errors[:10]).max() < 0.1 and abs(errors).max() < 0.3  # of up to 130


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 10**6))
def test_the_supports_of_any_graph_have_the_total_that_counting_gives(seed):
    draws = np.random.default_rng(seed)
    upper = np.triu(draws.random((10, 10)) < draws.uniform(0.1, 0.7), 1)
    known = _known(np.exp(2 * draws.normal(size=10)), None, 1.0 * (upper | upper.T))
    masks = np.array(list(itertools.product([0, 1], repeat=10)))
    logs = masks @ known.log_odds + np.outer(
        np.log(10) * np.array(POWERS), (masks @ known.links * masks).sum(1)
    )
    exact = [logsumexp(logs[:, masks.sum(1) == k], 1) - np.log(comb(10, k)) for k in range(11)]
    np.testing.assert_allclose(log_means(known), np.transpose(exact), atol=0.1, rtol=0.03)


def planted(strength=1.0, seed=0):
    draws = np.random.default_rng(seed)
    X = draws.normal(size=(120, 6, 4))
    return X, strength * X[:, 1, 2] + draws.normal(size=120)


@pytest.mark.slow
def test_the_default_prior_and_even_weights_change_nothing():
    X, y = planted(0.3)
    plain = pmr.select(X, y, **ROUGH)
    same = pmr.select(X, y, prior=pmr.Prior(always=([], [])), **ROUGH)
    np.testing.assert_array_equal(same.row_probs, plain.row_probs)
    even = pmr.select(X, y, prior=pmr.Prior(weights=(np.full(6, 9.0), None)), **ROUGH)
    np.testing.assert_allclose(even.row_probs, plain.row_probs, atol=0.1)


def test_weights_decide_between_copies_and_follow_names():
    X, y = planted()
    X[:, 4] = X[:, 1] + 1e-3 * X[:, 4]
    names = list("abcdef")
    odds = pd.Series([1, 1, 1, 1, 9, 0.0], names)
    found = [
        pmr.select(X, y, row_names=names, prior=pmr.Prior(weights=(w, None)), **ROUGH).row_probs
        for w in (odds.to_numpy(), odds[::-1], odds[::-1].to_xarray(), {"e": 9, 5: 0})
    ]
    np.testing.assert_array_equal(found[1:], [found[0]] * 3)
    assert found[0][5] == 0
    assert (1 - found[0][1]) / (1 - found[0][4]) == pytest.approx(9, rel=0.5)


def test_a_forced_row_is_in_and_is_no_finding_unless_it_has_an_effect(tmp_path):
    options = {"prior": pmr.Prior(always=(["d"], [])), "row_names": list("abcdef"), **ROUGH}
    X, y = planted(0)
    found = pmr.select(X, y, **options)
    assert found.row_probs[3] == 1 and found.rows.sum() == 1 and found.signal_probability < 0.45
    assert "no signal was found" in found.summary() and "forced in  row d" in found.summary()
    pmr.save(found, tmp_path / "model")
    told = pmr.explain(pmr.load(tmp_path / "model"), X, y)
    assert told.state == "none" and "whatever the data say: d." in " ".join(told.details)

    y = y + X[:, 1, 2]
    assert [f.name for f in pmr.explain(pmr.select(X, y, **options), X, y).findings] == ["b"]
    y = y + 2 * X[:, 3, 2]
    findings = pmr.explain(pmr.select(X, y, **options), X, y).findings
    assert [(f.name, f.probability) for f in findings] == [("d", None), ("b", 1)]
    assert pmr.cross_validate(X, y, folds=2, **options).scores["r2"] > 0.7
    rates = pmr.stability(X, y, n_subsamples=2, **options)
    assert "forced in  row d" in rates.summary()
    for ax in (pmr.plot.rates(rates), pmr.plot.coef(found)):
        assert [label.get_text() for label in ax.get_yticklabels()][2:4] == ["c", "d (forced in)"]


@pytest.mark.slow
def test_a_signal_that_was_assumed_is_not_told_as_found():
    X, y = planted(0)
    found = pmr.select(X, y, prior=pmr.Prior(always=([0], [0])), **ROUGH)
    assert found.signal_probability == 1 and "assumed" in found.summary()
    told = pmr.explain(found, X, y)
    assert not told.findings and "probability of any" not in repr(told)


@pytest.mark.slow
def test_many_forced_indices_get_room_beside_curves():
    draws = np.random.default_rng(0)
    X = draws.normal(size=(150, 50))
    y = 2 * X[:, 45] + draws.normal(size=150)
    found = pmr.select(X, y, prior=pmr.Prior(always=(np.arange(50) < 34,)), precision=0.1)
    assert found.rows[:34].all() and found.rows[45]


@pytest.mark.slow
def test_ordered_neighbours_find_a_faint_pulse_and_leave_a_spike_alone():
    draws = np.random.default_rng(0)
    X, noise = draws.normal(size=(200, 3, 30)), draws.normal(size=200)
    prior, y = pmr.Prior(neighbours=(None, "ordered")), 0.2 * X[:, 1, 10:20].sum(1) + noise
    plain, ordered = (pmr.select(X, y, prior=p, **ROUGH) for p in (None, prior))
    assert ordered.col_probs[10:20].mean() > plain.col_probs[10:20].mean() + 0.1
    assert ordered.posterior.neighbour_probs[1].min() > 0.9
    assert "column neighbours" in ordered.summary()
    spike = pmr.select(X, X[:, 1, 7] + noise, prior=prior, **ROUGH)
    assert np.flatnonzero(spike.cols).tolist() == [7]


@pytest.mark.slow
def test_numbers_and_weights_can_be_vmapped_and_a_prior_is_a_pytree():
    X, y = planted(0.25, seed=1)

    def signal(prior):
        return pmr.posterior(X, y, basis="linear", prior=prior, chains=2, sweeps=1500)

    priors = [
        pmr.Prior(no_signal=p, weights=(w, None), always=([], []), neighbours=(None, "ordered"))
        for p, w in [(0.5, np.ones(6)), (0.8, np.ones(6)), (0.5, 1.0 * (np.arange(6) != 1))]
    ]
    found = jax.vmap(signal)(jax.tree.map(lambda *leaves: jnp.array(leaves), *priors))
    even, doubtful, _ = np.asarray(found.signal_probability)
    assert 0.2 < even < 0.95
    assert doubtful == pytest.approx(even / (even + 4 * (1 - even)), abs=0.07)
    assert found.row_probs[2, 1] == 0 < found.row_probs[0, 1]
    assert repr(pickle.loads(pickle.dumps(priors[0]))) == repr(priors[0])


def test_jit_tells_a_mask_from_the_indices_that_equal_it():
    mask, indices = (pmr.Prior(always=(given,)) for given in ([True, False], [1, 0]))
    forced = jax.jit(lambda prior: _mask(prior.always[0], "row", None, 2))
    assert (forced(indices).tolist(), forced(mask).tolist()) == ([True, True], [True, False])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"weights": np.ones(6)}, r"an entry for each of the 2 mode.*\(w, None\)"),
        ({"neighbours": "ordered"}, "an entry for each"),
        ({"always": [0, 1]}, "an entry for each"),
        ({"always": ([1], []), "weights": ({1: 0}, None)}, "weight of 0 never"),
        ({"weights": (np.ones(4), None)}, r"shape \(4,\), but X has 6 row"),
        ({"weights": (-np.ones(6), None)}, "at least 0"),
        ({"weights": (None, np.zeros(4))}, "not all 0"),
        ({"weights": ({"heat": 2}, None)}, "no row 'heat' for the prior's weights"),
        ({"always": ([6], [])}, "no row 6"),
        ({"always": ([1.5], [])}, "no row 1.5"),
        ({"always": ([0, 0, 1, 0, 0, 1], [])}, "A mask must be of booleans"),
        ({"neighbours": (None, "time")}, "'ordered' or an adjacency matrix"),
        ({"neighbours": (None, np.eye(4, k=1))}, "symmetric"),
        ({"neighbours": (None, 2 * np.eye(4) - CHAIN)}, "no Laplacian"),
        ({"no_signal": 1}, "no_signal must be above 0 and below 1"),
        ({"strength": np.nan}, "strength must be above 0"),
        ({"strength": [1, 2]}, "jax.vmap"),
        ({"within": (0.6, 0.6)}, "from 0 to 1 in all"),
    ],
)
def test_a_bad_prior_is_refused_by_name(given, message):
    with pytest.raises(ValueError, match=message):
        pmr.select(*planted(), prior=pmr.Prior(**given))


@pytest.mark.slow
def test_a_number_that_is_also_a_name_must_be_written_as_text():
    def forced(given, names):
        prior = pmr.Prior(always=([], [given]))
        return pmr.select(*planted(), prior=prior, col_names=names, **ROUGH).forced[1].argmax()

    assert (forced("3", [1, 2, 3, 4]), forced(3, [0, 1, 2, 3])) == (2, 3)
    for number in (3, 4):
        with pytest.raises(ValueError, match=f"as text, such as '{number}'"):
            forced(number, [1, 2, 3, 4])


def test_a_prior_that_cannot_act_says_so():
    with pytest.raises(TypeError, match=r"pmr\.Prior"):
        pmr.select(*planted(), prior={"no_signal": 0.1})
    with pytest.warns(UserWarning, match="prior has no effect"):
        pmr.select(*planted(), criterion="bic", prior=pmr.Prior(no_signal=0.1))
    with pytest.warns(UserWarning, match="in or out has no effect"):
        pmr.select(*planted(), penalty="lasso", prior=pmr.Prior(weights=({1: 0}, None)), **ROUGH)
