"""Each prox against CVXPY or brute force."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpmr as pmr
from jaxpmr import penalties
from tests.common import close

W = np.array([0.0, 0.5, 1, 2, 3, 1])
CONVEX = {
    "group": (penalties.group_lasso(W), lambda Z: (3**0.5 * W @ cp.norm(Z, 2, axis=1), [])),
    "lasso": (penalties.lasso(), lambda Z: (cp.sum(cp.abs(Z)), [])),
    "ridge": (penalties.ridge(), lambda Z: (cp.sum_squares(Z) / 2, [])),
    "net": (
        penalties.elastic_net(0.3, 2),
        lambda Z: (0.3 * cp.sum(cp.abs(Z)) + cp.sum_squares(Z), []),
    ),
    "sparse_group": (
        penalties.sparse_group(0.4),
        lambda Z: (0.4 * cp.sum(cp.abs(Z)) + 0.6 * 3**0.5 * cp.sum(cp.norm(Z, 2, axis=1)), []),
    ),
    "nonnegative": (penalties.nonnegative(), lambda Z: (cp.sum(Z), [Z >= 0])),
    "bounds": (
        penalties.bounds(-0.2, 0.5),
        lambda Z: (cp.sum_squares(Z) / 2, [Z >= -0.2, Z <= 0.5]),
    ),
    "fused": (
        penalties.fused(0.2),
        lambda Z: (cp.sum(cp.abs(cp.diff(Z))) + 0.2 * cp.sum(cp.abs(Z)), []),
    ),
}
OTHERS = [
    penalties.group_lasso(),
    penalties.group_mcp(),
    penalties.group_scad(),
    penalties.l0(2),
    penalties.top_groups(0.5),
    penalties.slope(),
    penalties.row_groups(list("aabbbc")) + penalties.fused(),
    penalties.smooth(),
]
cases = given(seed=st.integers(0, 10**6), lam=st.floats(0.01, 3), step=st.floats(0.05, 2))


@jax.jit
def prox(penalty, factor, lam, step):
    return penalty.prox(factor, lam, step, **penalty.params)


@jax.jit
def value(penalty, factor, lam):
    return penalty.value(factor, lam, **penalty.params)


def assert_prox_is_optimal(penalty, formula, seed, lam, step):
    factor = np.random.default_rng(seed).normal(size=(6, 3)).round(1)  # rounding makes ties
    Z = cp.Variable(factor.shape)
    term, constraints = formula(Z)
    best = cp.Problem(
        cp.Minimize(cp.sum_squares(Z - factor) / 2 + step * lam * term), constraints
    ).solve(cp.CLARABEL)
    ours = prox(penalty, factor, lam, step)
    np.testing.assert_allclose(ours, Z.value, atol=1e-3)
    assert np.square(ours - factor).sum() / 2 + step * value(penalty, ours, lam) == pytest.approx(
        best, abs=1e-6
    )


@pytest.mark.float64
@pytest.mark.parametrize("name", CONVEX)
@cases
def test_convex_prox_matches_cvxpy(name, seed, lam, step):
    assert_prox_is_optimal(*CONVEX[name], seed, lam, step)


@pytest.mark.parametrize("start", [0.0, 0.5])
@cases
def test_mcp_and_scad_match_a_line_search(start, seed, lam, step):
    penalty = penalties.group_scad(1.5, a=3) if start else penalties.group_mcp(1.5)
    row = np.random.default_rng(seed).normal(size=(1, 2))
    norms = np.linspace(0, 6, 60_001)
    slope = np.clip((1.5 - norms) / (1.5 - start), 0, 1)
    cost = (norms - np.linalg.norm(row)) ** 2 / 2 + step * lam * 2**0.5 * np.cumsum(slope) * 1e-4
    assert np.linalg.norm(prox(penalty, row, lam, step)) == pytest.approx(
        norms[cost.argmin()], abs=5e-3
    )


@pytest.mark.parametrize(("make", "width"), [(penalties.l0, 1), (penalties.top_groups, 3)])
@cases
def test_limits_match_trying_every_subset(make, width, seed, lam, step):
    factor = np.random.default_rng(seed).normal(size=(6, width))
    options = [
        factor * np.isin(range(6), kept)[:, None] / (1 + step * lam)
        for kept in itertools.combinations(range(6), 2)
    ]
    best = min(options, key=lambda Z: np.square(Z - factor).sum() + step * lam * np.square(Z).sum())
    close(prox(make(2), factor, lam, step), best)


@pytest.mark.parametrize(("limit", "count"), [(29, 29), (0.29, 29), (0.3, 30), (1, 1), (1.0, 100)])
def test_limits_are_exact_under_ties(limit, count):
    assert np.count_nonzero(prox(penalties.l0(limit), np.ones((100, 1)), 0.0, 1.0)) == count


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [pair[0] for pair in CONVEX.values()] + OTHERS, ids=repr)
def test_built_in_penalties_pass_their_check(penalty):
    assert pmr.check_penalty(penalty) is None


def test_a_constraint_may_live_in_the_prox_alone():
    box = pmr.Penalty(lambda u, lam: 0 * u.sum(), lambda u, lam, step: jnp.clip(u, -0.5, 0.5))
    assert pmr.check_penalty(box) is None


def l1(u, lam):
    return lam * abs(u).sum()


def unguarded(u, lam, step):
    norms = jnp.linalg.norm(u, axis=1, keepdims=True)
    return u / norms * jnp.maximum(norms - step * lam, 0)


@pytest.mark.parametrize(
    ("value", "prox", "message"),
    [
        (l1, lambda u, lam, step: penalties.soft_threshold(u, lam), "does not minimise"),
        (l1, lambda u, lam, step: jnp.maximum(u - 2 * step * lam, 0), "does not minimise"),
        (l1, lambda u, lam, step: 0 * u, "does not minimise"),
        (l1, unguarded, "row of zeros"),
        (lambda u, lam: lam * abs(u), lambda u, lam, step: u, "value returns shape"),
        (l1, lambda u, lam, step: u.ravel(), "prox returns shape"),
        (l1, lambda u, lam, step: u if lam == 0 else 0 * u, "jnp.where"),
        (lambda u, lam: jnp.sqrt(u - u).sum(), lambda u, lam, step: u, "non-finite gradient"),
    ],
)
def test_check_penalty_names_the_mistake(value, prox, message):
    with pytest.raises(pmr.CheckError, match=message):
        pmr.check_penalty(pmr.Penalty(value, prox))


def shrink(u, lam, step):
    return penalties.soft_threshold(u, step * lam)


def halve_until_small(u, lam):
    return jax.lax.while_loop(lambda size: size > 1, lambda size: size / 2, (u**2).sum())


def spread(u, lam):
    return lam * jnp.square(u - u.mean(0)).sum() / 2


def pull_together(u, lam, step):
    return u.mean(0) + (u - u.mean(0)) / (1 + step * lam)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (pmr.Penalty(l1), "needs a prox"),
        (pmr.Penalty(lambda u, lam: l1(jnp.diff(u, axis=0), lam)), "needs a prox"),
        (pmr.Penalty(lambda u, lam: -jnp.log(u).sum()), "constraint needs a prox"),
        (pmr.Penalty(l1, shrink, kinks="rows"), "kink where an entry is zero"),
        (pmr.Penalty(spread, pull_together, kinks="none"), "couples_rows=True"),
        (pmr.Penalty(l1, shrink, adaptive=True), "weights"),
        (pmr.Penalty(l1, shrink, {"kind": "l1"}), "numbers and arrays only"),
        (pmr.Penalty(lambda u, lam, k: l1(u[:k], lam), shrink, {"k": 6}), "params are traced"),
        (pmr.Penalty(lambda u, lam: l1(u @ np.eye(3), lam), shrink), "any number of columns"),
        (pmr.Penalty(halve_until_small, shrink), "differentiate value"),
    ],
)
def test_check_penalty_says_what_a_fit_would_miss(penalty, message):
    with pytest.raises(pmr.CheckError, match=message):
        pmr.check_penalty(penalty)
