"""The Tucker model beside TensorLy's, on one objective: least squares with a ridge on every part."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxpmr as pmr
from benchmarks.measure import Context, line, timed


def _data(n: int, shape: tuple[int, ...], ranks: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """A planted Tucker coefficient of norm 3 and unit noise. Centred, as TensorLy has no intercept."""
    draws = np.random.default_rng(0)
    coef = draws.normal(size=ranks)
    for size, rank in zip(shape, ranks, strict=True):
        coef = np.tensordot(coef, draws.normal(size=(rank, size)), (0, 0))
    X = draws.normal(size=(n, *shape))
    y = 3 * X.reshape(n, -1) @ coef.ravel() / np.linalg.norm(coef) + draws.normal(size=n)
    return X - X.mean(0), y - y.mean()


def _compared(n: int, shape: tuple[int, ...], ranks: tuple[int, ...]) -> str:
    from tensorly.regression import TuckerRegressor

    X, y = _data(n, shape, ranks)

    def ours() -> Any:
        return pmr.fit(
            X, y, model="tucker", rank=ranks, lam=1.0, penalty="ridge", standardize=False
        )

    def theirs() -> Any:
        return TuckerRegressor(ranks, reg_W=1, random_state=0, verbose=0).fit(X, y)

    with warnings.catch_warnings(action="ignore"):
        times = timed(ours), timed(theirs, 3).warm
        fit, other = ours(), theirs()
    core, sides = other.tucker_weight_
    objective = sum(np.square(part).sum() for part in (other.predict(X) - y, core, *sides)) / 2
    notes = (
        f"default stopping rules: objective {float(fit.objective):.2f} after {fit.n_iter} "
        f"iterations, against {objective:.2f} after {other.n_iterations_}"
    )
    sizes = " x ".join(map(str, (n, *shape)))
    return line(f"Tucker ridge, ranks {ranks}, {sizes}, against TensorLy", *times, 1, notes)


def tucker(context: Context) -> Iterator[str]:
    yield _compared(300, (8, 6, 5), (2, 3, 2))
    yield _compared(1000, (16, 16, 8), (3, 3, 2))
    yield _compared(1000, (32, 32), (3, 3))
