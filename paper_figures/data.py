"""The real data sets. docs/studies.md gives their sources, and what ``--data`` must hold."""

import functools
from typing import Any, NamedTuple

import numpy as np

import jaxpmr as pmr

IN_PACKAGES = ("dryer", "covid", "faces", "digits")


class Real(NamedTuple):
    """A data set, and the family that suits it."""

    X: np.ndarray
    y: np.ndarray
    family: str
    groups: Any = None


@functools.cache
def load(name: str, folder: str | None = None) -> Real:
    """``hydraulic`` is every seventh cycle, in its own order; ``accumulator`` is in steps of 5 s.

    ``robot_lp1_commonest`` sets that class against the rest.
    """
    if name == "dryer":
        return Real(*pmr.datasets.load_dryer()[:2], "bernoulli")
    if name == "covid":
        from tensorly.datasets import load_covid19_serology

        sera = load_covid19_serology()
        severe = np.isin(sera.ticks[0], ["Severe", "Deceased"])
        return Real(np.asarray(sera.tensor, float), 1.0 * severe, "bernoulli")
    if name == "faces":
        from skimage.data import lfw_subset

        return Real(lfw_subset().astype(float), 1.0 * (np.arange(200) < 100), "bernoulli")
    if name == "digits":
        from sklearn.datasets import load_digits

        digits = load_digits()
        return Real(digits.images, digits.target, "multinomial")
    if name == "robot_lp1_commonest":
        X, y, *_ = load("robot_lp1", folder)
        return Real(X, 1.0 * (y == np.bincount(y.astype(int)).argmax()), "bernoulli")
    file = np.load(f"{folder}/{'hydraulic' if name == 'accumulator' else name}.npz")
    X, y = file["X"].astype(float), file["y"].astype(float)
    if name == "accumulator":
        return Real(
            X.reshape(-1, 17, 12, 5).mean(-1), 1.0 * file["Y"][:, 3], "gaussian", file["groups"]
        )
    if name == "formation":
        return Real(X, y, "gaussian", file["groups"])
    if name == "hydraulic":
        return Real(X[::7], y[::7], "bernoulli")
    return Real(X, y, "multinomial" if y.max() > 1 else "bernoulli")
