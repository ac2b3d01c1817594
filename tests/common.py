"""Data that the tests share. Keeping to a few shapes lets them share compilations too."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

import jaxpmr as pmr
from jaxpmr.results.cautions import quietly

ROOT = Path(__file__).parents[1]
B = np.zeros((6, 4))
B[1, :3], B[4, :3] = [1.0, -0.8, 0.6], [0.5, 0.9, -1.0]
ROWS, COLS = B.any(1), B.any(0)


def planted(family="gaussian", n=100, seed=0, coef=B):
    draws = np.random.default_rng(seed)
    X = draws.normal(size=(n, *coef.shape))
    eta = X.reshape(n, -1) @ coef.ravel()
    responses = {
        "gaussian": lambda: eta + 0.3 * draws.normal(size=n),
        "bernoulli": lambda: draws.binomial(1, expit(eta)),
        "poisson": lambda: draws.poisson(np.exp(1 + eta / 2)),
        "gamma": lambda: draws.gamma(4, np.exp(eta / 2) / 4),
    }
    return X, responses[family]().astype(float)


def classes(n=150, seed=0):
    draws = np.random.default_rng(seed)
    X = draws.normal(size=(n, 6, 4))
    eta = 2.5 * np.stack([X[:, 1, 0], X[:, 4, 2], -X[:, 1, 0] - X[:, 1, 2]], 1)
    return X, (eta + draws.gumbel(size=eta.shape)).argmax(1)


def shared(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} may not be redistributed, and is not beside this checkout")
    return path


def close(actual, expected, tol=1e-6):
    """Equal to within tol, relative to the largest expected entry."""
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tol * max(np.abs(expected).max(), 1e-30)
    )


def quick(X, y, family="gaussian", **options):
    """A selection from short chains, whose cautions are not also given as a warning."""
    if options.get("criterion", "evidence") == "evidence":
        options.setdefault("precision", 0.1)
    with quietly():
        return pmr.select(X, y, family, **options)


def collinear(family="gaussian", seed=0, spread=0.02):
    """As `planted`, but each row's columns are near-copies, and their differences matter."""
    X, y = planted(family, seed=seed)
    return X[:, :, 3:] + spread * X * [1, 1, 1, 0], y


def distance(actual, expected):
    """Relative, in the Frobenius norm."""
    return np.linalg.norm(actual - np.asarray(expected)) / max(np.linalg.norm(expected), 1e-30)
