"""The functional core, penalties on the coefficient and standard errors, each beside a peer."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxpmr as pmr
from benchmarks.measure import Context, line, timed


def _planted(n: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A coefficient of rank 2 and norm 3 on a quarter of the rows and columns, with unit noise."""
    draws = np.random.default_rng(0)
    U, V = draws.normal(size=(2, size, 2)) * (np.arange(size) % 4 == 0)[:, None]
    X, coef = draws.normal(size=(n, size, size)), U @ V.T
    return X, np.tensordot(X, 3 * coef / np.linalg.norm(coef), 2) + draws.normal(size=n)


def _against_cvxpy(penalty: str, n: int, size: int) -> str:
    import cvxpy as cp

    X, y = _planted(n, size)
    lam = n / 40 * (size**0.5 if penalty == "nuclear" else 1)

    def ours() -> Any:
        return pmr.fit(X, y, penalty=penalty, lam=lam, standardize=False)

    def theirs() -> Any:
        B, b = cp.Variable((size, size)), cp.Variable()
        slices = size**0.5 * cp.sum(cp.norm(B, axis=0) + cp.norm(B, axis=1))
        loss = cp.sum_squares(y - b - X.reshape(n, -1) @ cp.vec(B, order="C")) / 2
        norm = cp.normNuc(B) if penalty == "nuclear" else slices
        cp.Problem(cp.Minimize(loss + lam * norm)).solve(cp.SCS)
        coefs.append(B.value)

    coefs: list[np.ndarray] = []
    times = timed(ours), timed(theirs, 1).warm
    notes = f"coefficients within {abs(ours().coef - coefs[-1]).max():.0e}"
    return line(f"`{penalty}` at {n} x {size} x {size}, against CVXPY", *times, 0.5, notes)


def on_the_coefficient(context: Context) -> Iterator[str]:
    for penalty in ("nuclear", "rows_and_columns"):
        yield _against_cvxpy(penalty, 200, 10)
        yield _against_cvxpy(penalty, 500, 40)


def _overlap(factors: tuple[Any, ...], lam: Any) -> Any:
    return lam * sum(jnp.square(jnp.triu(U.T @ U, 1)).sum() for U in factors)


def _beside_fit(n: int, size: int) -> Iterator[str]:
    X, y = _planted(n, size)
    model = {"rank": 2, "lam": n / 20}
    plain = timed(lambda: pmr.fit(X, y, penalty="group_lasso", **model)).warm
    orthogonal = pmr.Penalty(_overlap, on="factors") + "group_lasso"

    def in_steps() -> Any:
        problem = pmr.make_problem(X, y, penalty="group_lasso", **model)
        return problem.result(pmr.solve("auto", problem))

    sizes = f"at {n} x {size} x {size}, against"
    yield line(f"`make_problem`, `solve` and `result` {sizes} `fit`", timed(in_steps), plain, None)
    joint = timed(lambda: pmr.fit(X, y, penalty=orthogonal, **model))
    yield line(f"An orthogonality penalty added {sizes} the group lasso alone", joint, plain, None)


def functional_core(context: Context) -> Iterator[str]:
    yield from _beside_fit(200, 10)
    yield from _beside_fit(2000, 64)


def _against_statsmodels(n: int, size: int) -> str:
    import statsmodels.api as sm

    X, y = _planted(n, size)
    y, design = 1.0 * (y > 3 * np.random.default_rng(1).logistic(size=n)), X.reshape(n, -1)

    def ours() -> Any:
        fit = pmr.fit(X, y, "bernoulli", rank=size, penalty=None)
        return fit.standard_errors(X, y, "sandwich")

    def theirs() -> Any:
        return sm.GLM(y, sm.add_constant(design), sm.families.Binomial()).fit(cov_type="HC0").bse

    case = f"A logistic fit of full rank with sandwich errors at {n:,} x {size} x {size}"
    return line(f"{case}, against statsmodels", timed(ours, 3), timed(theirs, 3).warm, 0.5)


def standard_errors(context: Context) -> Iterator[str]:
    yield _against_statsmodels(500, 4)
    yield _against_statsmodels(10_000, 16)
