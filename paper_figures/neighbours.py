"""Ordered neighbours beside the default prior: on a pulse and a spike in real X, and in prediction."""

import itertools
from typing import Any

import numpy as np

import jaxpmr as pmr
from paper_figures import data
from paper_figures.prediction import DRAWS, score_of
from paper_figures.run import FIRST_SEED, Run, false_share

WIDTHS = {"pulse": 12, "single second": 1}
STRENGTHS = (1, 4)
FALSE_SHARES = (0.1, 0.2, 0.3)
#: Which modes are ordered: the dryer's and the robots' times, and both of an image's.
ORDERED = {
    "dryer": (None, "ordered"),
    "robot_lp4": (None, "ordered"),
    "robot_lp1_commonest": (None, "ordered"),
    "robot_lp1": (None, "ordered"),
    "faces": ("ordered", "ordered"),
}


def once(seed: int, width: int, strength: float, folder: str) -> dict[str, Any]:
    """Half a sine wave over so many seconds of two sensors, with ``strength`` times the noise's spread."""
    X, draws = data.load("hydraulic", folder).X, np.random.default_rng(seed)
    centred = X - X.mean(0)
    pulse = np.zeros(X.shape[2])
    first = draws.integers(len(pulse) - width + 1)
    pulse[first : first + width] = np.sin(np.pi * np.arange(1, width + 1) / (width + 1))
    rows = draws.choice([-1, 1], X.shape[1]) * (draws.permutation(X.shape[1]) < 2)
    eta = np.tensordot(centred, np.outer(rows / centred.std((0, 2)), pulse), 2)
    y, found = draws.normal(strength * eta / eta.std()), {"matters": np.r_[rows != 0, pulse > 0]}
    for name, prior in {
        "default": None,
        "ordered": pmr.Prior(neighbours=(None, "ordered")),
    }.items():
        found[name] = np.concatenate(pmr.select(X, y, prior=prior).probabilities)
    return found


def measures(stated: np.ndarray, matters: np.ndarray) -> dict[str, float]:
    """Over all runs together: above one half, and above the lowest bar that keeps each false share."""
    chosen, true = stated > 0.5, matters.ravel()[np.argsort(-stated, axis=None)]
    false, found = np.cumsum(~true) / np.arange(1, true.size + 1), np.cumsum(true) / true.sum()
    return {
        "false": false_share(chosen, matters),
        "found": chosen[matters].mean(),
        **{f"found_at_{share}": found[false <= share].max(initial=0) for share in FALSE_SHARES},
    }


def predicted(name: str, folder: str | None, seed: int) -> dict[str, Any]:
    """In the folds of the prediction study."""
    real, prior = data.load(name, folder), pmr.Prior(neighbours=ORDERED[name])
    skills = {
        model: pmr.cross_validate(real.X, real.y, real.family, key=seed, prior=own)
        for model, own in {"default": None, "ordered": prior}.items()
    }
    scores = {model: score_of(real, s.folds, s.predictions) for model, s in skills.items()}
    return {"data": name, "fold_seed": str(seed), **scores}


def build(run: Run) -> None:
    folder, lines = run.data and str(run.data), []
    for truth, strength in itertools.product(WIDTHS, STRENGTHS) if folder else ():
        found = run.repeated(once, 30, width=WIDTHS[truth], strength=strength, folder=folder)
        for mode, part in {
            "sensors": slice(17),
            "seconds": slice(17, None),
            "both": slice(None),
        }.items():
            for prior in ("default", "ordered"):
                own = measures(found[prior][:, part], found["matters"][:, part])
                lines.append(
                    {"truth": truth, "strength": strength, "indices": mode, "prior": prior, **own}
                )
    run.table("neighbours", lines)
    names = run.either([name for name in ORDERED if folder or name in data.IN_PACKAGES], [])
    lines = [
        run.cached(predicted, name=name, folder=folder, seed=FIRST_SEED + draw)
        for name in names
        for draw in range(DRAWS[name])
    ]
    run.table("neighbours_prediction", lines)
