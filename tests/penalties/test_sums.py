"""Sums, smooth penalties, groups of rows and SLOPE: each prox against CVXPY, and each in a fit."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

import jaxpmr as pmr
from jaxpmr import penalties as P
from tests.common import close, planted
from tests.penalties.test_penalties import assert_prox_is_optimal, cases, prox, value

X, y = planted()
RING = np.roll(np.eye(6), 1, 0) * np.arange(1, 7) / 3
RING += RING.T
MACHINES, LINES = list("aabbbc"), [0, 1, 1, 2, 2, 0]
ROWS = P.group_lasso(None)


def l1(Z):
    return cp.sum(cp.abs(Z))


def rows(Z):
    return 3**0.5 * cp.sum(cp.norm(Z, 2, axis=1))


def blocks(Z, labels, weights=None):
    members = {label: np.flatnonzero(np.equal(labels, label)) for label in labels}
    return sum(
        (weights or {}).get(label, 1) * (3 * len(j)) ** 0.5 * cp.norm(Z[j], "fro")
        for label, j in members.items()
    )


def rough(Z, order=1):
    return (cp.sum_squares(cp.diff(Z, order)) + 0.01 * cp.sum_squares(Z)) / 2


def on_ring(Z):
    pairs = itertools.combinations(range(6), 2)
    return sum(RING[j, k] * cp.sum_squares(Z[j] - Z[k]) for j, k in pairs if RING[j, k]) / 2


def sorted_norms(Z):
    sequence = norm.isf(0.2 * np.arange(1, 7) / 12)
    drops = -np.diff(sequence / sequence[0], append=0)
    norms = cp.norm(Z, 2, axis=1)
    return 3**0.5 * sum(drop * cp.sum_largest(norms, k + 1) for k, drop in enumerate(drops))


CLOSED = {
    "scaled": (np.float64(3) * P.lasso() / 2, lambda Z: (1.5 * l1(Z), [])),
    "groups": (P.row_groups(MACHINES, {"a": 0}), lambda Z: (blocks(Z, MACHINES, {"a": 0}), [])),
    "slope": (P.slope(0.2), lambda Z: (sorted_norms(Z), [])),
    "net + slope": (
        P.slope(0.2) / 2 + P.elastic_net(0.2, 2),
        lambda Z: (sorted_norms(Z) / 2 + 0.2 * l1(Z) + cp.sum_squares(Z), []),
    ),
    "nested": (
        0.1 * sum([P.row_groups(MACHINES, None), ROWS, P.nonnegative()]),
        lambda Z: (0.1 * (blocks(Z, MACHINES) + rows(Z) + cp.sum(Z)), [Z >= 0]),
    ),
    "fused + sign": (
        0 * P.nonnegative() + P.fused(0.1),
        lambda Z: (l1(cp.diff(Z)) + 0.1 * l1(Z), [Z >= 0]),
    ),
    "box + lasso": (
        P.bounds(-0.2, 0.5) + "lasso",
        lambda Z: (cp.sum_squares(Z) / 2 + l1(Z), [Z >= -0.2, Z <= 0.5]),
    ),
}
ITERATED = {
    "smooth": (P.smooth(2), lambda Z: (rough(Z, 2), [])),
    "graph + rows": (P.graph_smooth(RING, 0) + ROWS / 3, lambda Z: (on_ring(Z) + rows(Z) / 3, [])),
    "no prox": (
        pmr.Penalty(lambda u, lam: lam * jnp.logaddexp(0, 3 * u).sum()),
        lambda Z: (cp.sum(cp.logistic(3 * Z)), []),
    ),
    "fused + rows": (
        0.3 * (P.fused(0) + ROWS),
        lambda Z: (0.3 * (l1(cp.diff(Z)) + rows(Z)), []),
    ),
    "overlap + box + smooth": (
        0.2 * (P.row_groups(MACHINES, None) + P.row_groups(LINES, None))
        + 0 * P.bounds(-0.2, 0.5)
        + P.smooth(),
        lambda Z: (
            0.2 * (blocks(Z, MACHINES) + blocks(Z, LINES)) + rough(Z),
            [Z >= -0.2, Z <= 0.5],
        ),
    ),
}


@pytest.mark.float64
@pytest.mark.parametrize("name", CLOSED | ITERATED)
@cases
def test_prox_matches_cvxpy(name, seed, lam, step):
    assert_prox_is_optimal(*(CLOSED | ITERATED)[name], seed, lam, step)


def test_composing_the_two_proxes_would_be_wrong_and_zeros_are_exact():
    factor = np.random.default_rng(1).normal(size=(6, 3))
    ours = prox(ITERATED["fused + rows"][0], factor, 1.0, 1.0)
    composed = prox(ROWS, prox(P.fused(0), factor, 0.3, 1.0), 0.3, 1.0)
    assert abs(ours - composed).max() > 0.01
    assert 0 < np.count_nonzero(ours) == np.count_nonzero(abs(ours) > 1e-6) < ours.size


@cases
def test_a_limit_plus_a_lasso_matches_trying_every_subset(seed, lam, step):
    factor = np.random.default_rng(seed).normal(size=(6, 3))
    penalty = P.top_groups(2) + 0.2 * P.lasso()
    each = np.sign(factor) * np.maximum(abs(factor) - 0.2 * step * lam, 0) / (1 + step * lam)
    options = [each * np.isin(range(6), j)[:, None] for j in itertools.combinations(range(6), 2)]

    def cost(Z):
        return np.square(Z - factor).sum() + step * lam * (Z**2 + 0.4 * abs(Z)).sum()

    close(prox(penalty, factor, lam, step), min(options, key=cost))


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize("name", ["graph + rows", "fused + rows"])
def test_an_iterated_prox_has_the_right_gradient_and_works_in_float32(name):
    factor, toward = np.random.default_rng(0).normal(size=(2, 6, 3))
    penalty = ITERATED[name][0]

    def along(shift):
        return jnp.vdot(toward, prox(penalty, factor + shift * toward, 0.8 + shift, 1.0))

    close(jax.jit(jax.grad(along))(0.0), (along(1e-6) - along(-1e-6)) / 2e-6)
    expected = prox(penalty, factor, 0.8, 1.0)
    with jax.enable_x64(False):
        close(prox(penalty, factor, 0.8, 1.0), expected, 1e-5)


@pytest.mark.slow
def test_a_path_keeps_whole_groups_and_smooths():
    penalty = (P.row_groups(list("aabbcc")), P.group_lasso() + 5 * P.smooth())
    path = pmr.path(X, y, rank=2, penalty=penalty, standardize=False)
    assert np.array_equal(path.rows[:, ::2], path.rows[:, 1::2])
    assert path.rows[0].all()
    assert path.rows[-2].tolist() == [True, True, False, False, True, True]
    assert not path.rows[-1].any()


@pytest.mark.slow
def test_a_fit_without_a_prox_matches_scipy():
    quartic = pmr.Penalty(lambda u, lam: lam * (u**4).sum())
    fit = pmr.fit(X, y, lam=3.0, penalty=(quartic, P.smooth(2)), standardize=False)

    def objective(p):
        u, v = p[1:7], p[7:]
        bend = np.square(np.diff(v, 2)).sum() + 0.01 * v @ v
        return np.square(y - p[0] - X @ v @ u).sum() / 2 + 3 * ((u**4).sum() + bend / 2)

    starts = np.random.default_rng(0).normal(size=(5, 11))
    best = min((minimize(objective, start) for start in starts), key=lambda found: found.fun)
    close(fit.coef, np.outer(best.x[1:7], best.x[7:]), 1e-4)


@pytest.mark.slow
def test_at_rank_one_each_factor_of_a_slope_fit_solves_its_convex_problem():
    sequence = np.linspace(3, 0.5, 6)
    fit = pmr.fit(X, y, lam=8.0, penalty=(P.slope(sequence=sequence), "ridge"), standardize=False)
    u, b = cp.Variable(6), cp.Variable()
    misfit = cp.sum_squares(y - b - (X @ np.asarray(fit.factors[1])[:, 0]) @ u) / 2
    cp.Problem(cp.Minimize(misfit + 8 * cp.dotsort(cp.abs(u), sequence))).solve(cp.CLARABEL)
    close(fit.factors[0][:, 0], u.value, 1e-4)


@pytest.mark.slow
@pytest.mark.float64
def test_rows_of_weight_zero_stay_and_reach_the_optimum_at_any_strength():
    penalty = (P.group_lasso([0, 1, 0, 1, 1, 1]), ROWS)
    design = np.c_[np.ones(100), X[:, 0], X[:, 2]]
    best = np.linalg.lstsq(design, y)[0]
    for lam in (1e3, 1e9):
        fit = pmr.fit(X, y, rank=2, lam=lam, penalty=penalty)
        assert np.flatnonzero(fit.rows).tolist() == [0, 2]
        close(np.asarray(fit.coef)[[0, 2]].ravel(), best[1:])
        close(fit.objective, np.square(y - design @ best).sum() / 2, 1e-10)


def test_new_scales_share_a_compilation_and_show_in_the_name():
    first, second = (P.group_lasso() + scale * P.smooth() for scale in (2, 0.5))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert repr(second) == "Penalty(adaptive group lasso + 0.5 * smoothness)"
    assert value(2 * P.ridge(), np.ones((2, 2)), 3.0) == 12


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: -1 * P.lasso(), "scale must be"),
        (lambda: P.lasso() * np.ones(6), "scale must be"),
        (lambda: P.l0(2) + P.smooth(), "not convex"),
        (lambda: P.group_mcp() + P.fused(), "not convex"),
        (lambda: P.per_class(P.lasso()) + P.ridge(), "per_class"),
        (lambda: P.row_groups(MACHINES), "6 labels but its mode has size 4"),
        (lambda: P.row_groups([1, 1, np.nan]), "Index 2 has no label"),
        (lambda: P.row_groups(MACHINES, {"z": 1}), r"names \['z'\]"),
        (lambda: P.lasso() + P.graph_smooth(RING), "mode has size 4"),
        (lambda: P.graph_smooth(np.triu(RING)), "symmetric"),
        (lambda: P.slope(sequence=range(6)), "never rise"),
        (lambda: P.smooth(0), "order must be"),
        (lambda: pmr.Penalty(l1, kinks="rows"), "needs a prox"),
    ],
)
def test_senseless_penalties_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        pmr.fit(X, y, penalty=make())
