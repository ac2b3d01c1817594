"""Each paper's update, worked in NumPy."""

import collections

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy.special import expit

import jaxpmr as pmr
from jaxpmr import penalties, solvers
from tests.common import close, planted

pytestmark = pytest.mark.filterwarnings("ignore::jaxpmr.ConvergenceWarning")

X, y = planted("bernoulli")
DRAWS = np.random.default_rng(3)
U0, V0, B0 = 0.4 * DRAWS.normal(size=(6, 2)), 0.4 * DRAWS.normal(size=(4, 2)), 0.2
WEIGHTS = DRAWS.uniform(0.5, 2, 6), DRAWS.uniform(0.5, 2, 4)
GROUPS = tuple(map(penalties.group_lasso, WEIGHTS))


def run(solver, steps, penalty=GROUPS, lam=3.0, factors=(U0, V0)):
    start = pmr.Start(factors, B0)
    rank = factors[0].shape[1]
    return pmr.fit(
        X,
        y,
        "bernoulli",
        rank=rank,
        lam=lam,
        penalty=penalty,
        solver=solver,
        init=start,
        standardize=False,
        max_iter=steps,
    )


def assert_at(fit, factors, b, tol=1e-10):
    for ours, theirs in zip((*fit.factors, fit.intercept), (*factors, b), strict=True):
        close(ours, theirs, tol)


def design(factors, mode):
    return X @ factors[1] if mode == 0 else X.swapaxes(1, 2) @ factors[0]


def loss(Z, F, b):
    eta = b + (Z * F).sum((1, 2))
    return (np.logaddexp(0, eta) - y * eta).sum()


def gradient(Z, F, b):
    """Jeong and Fang's Appendix C."""
    error = y - expit(b + (Z * F).sum((1, 2)))
    return -np.tensordot(error, Z, 1), -error.sum()


def shrink(F, tau):
    """Their (18) and (19), with gamma the root of the rank."""
    threshold = (tau * 2**0.5)[:, None]
    return F * (1 - threshold / np.maximum(np.linalg.norm(F, axis=1, keepdims=True), threshold))


def norms(Z):
    return np.linalg.norm(Z, axis=(1, 2))


def bound_holds(Z, F, b, new_F, new_b, L):
    g, h = gradient(Z, F, b)
    linear = (g * (new_F - F)).sum() + h * (new_b - b)
    return loss(Z, new_F, new_b) <= loss(Z, F, b) + linear + L / 2 * (
        np.square(new_F - F).sum() + (new_b - b) ** 2
    )


@pytest.mark.float64
def test_autodiff_matches_the_printed_gradient():
    def total(U, b):
        return pmr.families.bernoulli().nll(b + (X * (U @ V0.T)).sum((1, 2)), y).sum()

    for ours, printed in zip(
        jax.grad(total, (0, 1))(U0, B0), gradient(X @ V0, U0, B0), strict=True
    ):
        close(ours, printed, 1e-12)


@pytest.mark.float64
@pytest.mark.parametrize("steps", ["lipschitz", "printed"])
def test_bcpd_is_equations_14_to_17(steps):
    factors, b = [U0, V0], B0
    for mode in (0, 1):
        Z = design(factors, mode)
        L = 2**0.5 * ((1 + norms(Z)) * (norms(1 + Z) if steps == "printed" else 1 + norms(Z))).sum()
        g, h = gradient(Z, factors[mode], b)
        factors[mode], b = shrink(factors[mode] - g / L, 3.0 * WEIGHTS[mode] / L), b - h / L
    assert_at(run("bcpd" if steps == "lipschitz" else solvers.BCPD(steps), 1), factors, b)


def test_each_bcd_block_matches_cvxpy():
    factors = [U0, V0]
    for mode in (0, 1):
        F, b = cp.Variable(factors[mode].shape), cp.Variable()
        eta = b + design(factors, mode).reshape(100, -1) @ cp.vec(F, order="C")
        penalty = 0.5 * 2**0.5 * WEIGHTS[mode] @ cp.norm(F, 2, axis=1)
        cp.Problem(cp.Minimize(cp.sum(cp.logistic(eta)) - y @ eta + penalty)).solve(cp.CLARABEL)
        factors[mode] = F.value
    assert_at(run("bcd", 1, lam=0.5), factors, b.value, 1e-3)


def first_constants():
    """Where the searches begin: the null model's information, times the other factor's size."""
    information, unit = 100 * y.var(), y.var() ** -0.5
    return [
        information * (X**2).mean() * (np.square(F).sum(0).mean() + 1e-4 * unit) for F in (V0, U0)
    ]


@pytest.mark.float64
def test_shi_steps_are_equations_10_and_13_to_16():
    strengths = [(0.01, 0.1), (0.02, 0.05)]
    factors, b, Ls = [U0, V0], B0, first_constants()
    for mode in [0, 1] * 3:
        Z, F, (l1, l2) = design(factors, mode), factors[mode], 100 * np.array(strengths[mode])
        (g, h), L = gradient(Z, F, b), Ls[mode] / 4
        new = None
        while new is None or not bound_holds(Z, F, b, *new, L):
            L *= 2
            inner = (L * F - g) / (L + l2)
            new = np.sign(inner) * np.maximum(abs(inner) - l1 / (L + l2), 0), b - h / L
        (factors[mode], b), Ls[mode] = new, L
    penalty = tuple(penalties.elastic_net(*pair) for pair in strengths)
    assert_at(run(solvers.BCPD("adaptive"), 3, penalty, lam=100), factors, b)


def appendix_c(iterations, alpha, beta, lam):
    """The draft's algorithm in its own terms, with the departures that docs/papers.md lists.

    Returns the factors, the intercept, and a count of each thing that happened.
    """
    now, before, b, k = [U0, V0], [U0, V0], B0, 1
    steps, seen = [1 / L for L in first_constants()], collections.Counter()

    def objective(Z, F, b, mode):
        return loss(Z, F, b) + lam * 2**0.5 * WEIGHTS[mode] @ np.linalg.norm(F, axis=1)

    def search(Z, tilde, b, mode):
        (g, h), t = gradient(Z, tilde, b), steps[mode] / 0.9
        while True:
            F = shrink(tilde - t * g, t * lam * WEIGHTS[mode])
            if bound_holds(Z, tilde, b, F, b - t * h, 1 / t):
                return F, b - t * h, t
            t *= (alpha, beta)[mode]
            seen["backtrack", mode] += 1

    for _ in range(iterations):
        for mode in (0, 1):
            Z, F = design(now, mode), now[mode]
            tilde = F + max(k - 2, 0) / (k + 1) * (F - before[mode])
            seen["momentum"] += mode == 0 and k > 2
            new, new_b, t = search(Z, tilde, b, mode)
            if objective(Z, new, new_b, mode) > objective(Z, F, b, mode):
                (new, new_b, t), k = search(Z, F, b, mode), 1
                seen["rise"] += 1
            elif np.vdot(tilde - new, new - F) > 0:
                k = 1
                seen["turn"] += 1
            before[mode], now[mode], b, steps[mode] = F, new, new_b, t
        k += 1
    return now, b, seen


@pytest.mark.float64
def test_accelerated_is_appendix_c():
    events = collections.Counter()
    # The last run empties the model, after which the line search compares only rounding errors.
    for lam, iterations in [(0.1, 40), (1.0, 40), (2.5, 8)]:
        factors, b, seen = appendix_c(iterations, 0.7, 0.4, lam)
        assert seen["momentum"] >= 0.75 * iterations
        assert_at(run(solvers.Accelerated(0.7, 0.4), iterations, lam=lam), factors, b, 1e-9)
        events += seen
    assert set(events) == {"momentum", "rise", "turn", ("backtrack", 0), ("backtrack", 1)}


@pytest.mark.float64
@pytest.mark.parametrize("solver", ["apalm+", "apalm", "bpg"])
def test_apalm_is_algorithm_1(solver):
    ridge, limit = 0.5, 3

    def project(F):
        return F * (abs(F) >= np.sort(abs(F), 0)[-limit])

    def objective(U, V, b):
        feasible = max(np.count_nonzero(U), np.count_nonzero(V)) <= limit
        return (
            loss(X @ V, U, b) + ridge / 2 * (np.square(U).sum() + np.square(V).sum())
            if feasible
            else np.inf
        )

    start = (project(U0[:, :1]), project(V0[:, :1]))
    now = before = [*start, B0]
    beta, t = 0.6 * (solver == "apalm+"), 1
    for _ in range(12):
        ahead = [w + beta * (w - old) for w, old in zip(now, before, strict=True)]
        kept = objective(*ahead) <= objective(*now)
        before, now = now, ahead if kept else list(now)
        if solver == "apalm+":
            beta = min(0.9999, 1.3 * beta) if kept else beta / 1.3
        elif solver == "apalm":
            beta, t = (t - 1) / ((1 + np.sqrt(1 + 4 * t**2)) / 2), (1 + np.sqrt(1 + 4 * t**2)) / 2
        for mode in (0, 1):
            Z = design(now, mode)
            tau = 1.5 * (2**0.5 * np.square(norms(Z) + 1).sum() + ridge)
            now[mode] = project(
                now[mode] - (gradient(Z, now[mode], now[2])[0] + ridge * now[mode]) / tau
            )
        now[2] = now[2] - gradient(Z, now[1], now[2])[1] / tau
    assert_at(run(solver, 12, penalties.l0(limit), ridge, start), now[:2], now[2])
