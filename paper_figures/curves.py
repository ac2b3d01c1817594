"""Curved truths planted in real predictors, for the default, its straight model and a forest."""

from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor

import jaxpmr as pmr
from paper_figures import data
from paper_figures.planted import sparse_factor
from paper_figures.run import Run, false_share

#: Of a cell's standard score.
SHAPES = {
    "U": lambda z: z**2,
    "window": lambda z: 1.0 * (abs(z) > 1.3),
    "threshold": lambda z: np.maximum(z - 0.8, 0),
    "step": lambda z: 1.0 * (z > 0.8),
    "saturating": lambda z: np.tanh(2 * z),
}


def plant(seed: int, X: np.ndarray, shape: str) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's effect in each sample, and y. Two rows and two columns matter, as much as the noise."""
    draws, effects = np.random.default_rng(seed), np.zeros(X.shape)
    while not np.ptp(effects, axis=0).any():  # some cells never leave a window
        u, v = (sparse_factor(draws, size, 2, 1) for size in X.shape[1:])
        effects = SHAPES[shape]((X - X.mean(0)) / X.std(0)) * np.outer(u, v)
    effects = (effects - effects.mean(0)) / effects.sum((1, 2)).std()
    return effects, draws.normal(effects.sum((1, 2)))


def _forests_top_two(X: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    forest = ExtraTreesRegressor(100, random_state=0).fit(X.reshape(len(X), -1), y)
    sizes = forest.feature_importances_.reshape(X.shape[1:])
    return [total >= np.sort(total)[-2] for total in (sizes.sum(1), sizes.sum(0))]


def once(seed: int, name: str, shape: str) -> dict[str, Any]:
    """What each method claims, beside the truth. COVID is every second serum."""
    X = data.load(name).X[:: 2 if name == "covid" else 1]
    effects, y = plant(seed, X, shape)
    found, active = pmr.select(X, y), effects.any(0)
    matters, results = np.concatenate([active.any(1), active.any(0)]), {}
    for suffix, masks in {
        "": found.supports,
        "_at_fdr": found.at_fdr(0.1),
        "_by_linear": pmr.select(X, y, basis="linear").supports,
        "_by_forest": _forests_top_two(X, y),
    }.items():
        chosen = np.concatenate(masks)
        results[f"false{suffix}"] = false_share(chosen, matters)
        results[f"found{suffix}"] = chosen[matters].mean()
    covered = []
    for cell in np.argwhere(active):
        _, _, low, high = found.curve(*cell, at=X[:, *cell])
        covered.append((low <= effects[:, *cell]) & (effects[:, *cell] <= high))
    return results | {
        "band_covers": np.mean(covered),
        "called_curved": found.curve_probability > 0.5,
        "cautioned": bool(found.cautions),
    }


def build(run: Run) -> None:
    lines = []
    for name in run.either(["covid", "dryer"], ["dryer"]):
        for shape in run.either(SHAPES, ["U"]):
            found = run.repeated(once, 30 if name == "covid" else 20, name=name, shape=shape)
            means = {key: values.mean() for key, values in found.items()}
            lines.append({"X": name, "shape": shape, "repeats": len(found["false"]), **means})
    run.table("curves", lines)
