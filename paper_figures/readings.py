"""The readings of Jeong and Fang's simulation, side by side, in one cell of their Table 2."""

import itertools

from paper_figures.jeong_fang import summarise
from paper_figures.run import Run

CHOICES = {
    "response": ["mean", "draw"],
    "noise_scale": ["entry", "formula"],
    "observe": ["noisy", "clean"],
}


def build(run: Run) -> None:
    lines = []
    for values in list(itertools.product(*CHOICES.values()))[:: run.either(1, 5)]:
        lines += summarise(run, n=100, nsr=0.5, **dict(zip(CHOICES, values, strict=True)))
    run.table("jeong_fang_readings", lines)
