"""The readings of Jeong and Fang's simulation, side by side, and the rivals on Bernoulli draws."""

import itertools
from typing import Any

import jaxpmr as pmr
from jaxpmr import studies
from paper_figures.jeong_fang import summarise
from paper_figures.run import ROUGH, Run


def by_criterion(seed: int, n: int, **reading: Any) -> dict[str, Any]:
    """Our accuracy under each way of tuning."""
    data = studies.simulate(seed, n, coef=studies.paper_coef(), **reading)
    found = {
        name: pmr.select(data.X, data.y, "bernoulli", criterion=name, precision=precision)
        for name, precision in {"evidence": ROUGH, "bic": None, "aic": None}.items()
    }
    return {name: studies.accuracy(selection, data).accuracy for name, selection in found.items()}


def build(run: Run) -> None:
    choices = {
        "response": ["mean", "draw"],
        "noise_scale": ["entry", "formula"],
        "observe": ["noisy", "clean"],
    }
    lines = []
    for values in list(itertools.product(*choices.values()))[:: run.either(1, 5)]:
        cell = {"n": 100, "nsr": 0.5, **dict(zip(choices, values, strict=True))}
        lines.append(
            cell
            | {name: found.mean() for name, found in run.repeated(by_criterion, 5, **cell).items()}
        )
    run.table("jeong_fang_readings", lines)
    run.table("jeong_fang_bernoulli", summarise(run, (10, 10), n=100, response="draw"))
