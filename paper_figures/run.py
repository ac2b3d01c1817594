"""What the studies share: seeds, checkpoints that let a run resume, and results."""

import contextvars
import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxpmr as pmr
from jaxpmr.studies.sweeps.finished import UNCONVERGED

FIRST_SEED = 1_000_000  # the defaults were developed on seeds below 2,000


@dataclass(frozen=True)
class Run:
    """Where results go, and how much to run."""

    out: Path
    cache: Path
    quick: bool
    data: Path | None

    def either(self, full: Any, quick: Any) -> Any:
        """One value for the full run and another for the quick one."""
        return quick if self.quick else full

    def cached(self, compute: Callable[..., Any], **cell: Any) -> Any:
        """``compute(**cell)``, or its result from an earlier run that was interrupted."""

        def as_json(_: int) -> str:
            # In a context of its own, a study's fits warn as usual; some stop early on purpose.
            found = contextvars.Context().run(compute, **cell)
            return json.dumps(found, default=lambda value: np.asarray(value).tolist())

        return json.loads(self._swept(as_json, [0], compute, cell)[0])

    def repeated(
        self, once: Callable[..., dict[str, Any]], count: int = 100, /, **cell: Any
    ) -> dict[str, np.ndarray]:
        """``once(seed, **cell)`` for that many seeds, with a leading axis of seeds on each result."""
        seeds = range(FIRST_SEED, FIRST_SEED + self.either(count, 2))
        found = self._swept(lambda seed: once(seed, **cell), seeds, once, cell)
        return {name: np.array(values) for name, values in found.items()}

    def _swept(
        self, function: Callable[[int], Any], seeds: Sequence[int], study: Any, cell: dict[str, Any]
    ) -> Any:
        label = f"{study.__module__}.{study.__name__} {cell}"
        folder = self.cache / hashlib.sha256(f"{label} {self.quick}".encode()).hexdigest()[:20]

        def announced(seed: int) -> Any:
            if seed == seeds[0]:
                print(label, flush=True)
            return function(seed)

        result = pmr.sweep(announced, seed=seeds, checkpoint=folder)
        if result.interrupted:
            raise KeyboardInterrupt
        if any(not reason.startswith(UNCONVERGED) for reason in result.errors.values()):
            raise RuntimeError(f"{label}: {result}")
        return result.values

    def table(self, name: str, rows: Any) -> pd.DataFrame:
        """Write a CSV file."""
        frame = pd.DataFrame(rows)
        self.out.mkdir(parents=True, exist_ok=True)
        frame.to_csv(self.out / f"{name}.csv", index=False, float_format="%.4g")
        return frame

    def figure(self, name: str, figure: Figure) -> None:
        """Write a PNG file."""
        self.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.out / f"{name}.png", dpi=90)


def false_share(chosen: np.ndarray, matters: np.ndarray) -> float:
    """The share of a selection that does not matter, which is 0 if nothing is selected."""
    return (chosen & ~matters).sum() / max(chosen.sum(), 1)


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, np.ndarray]:
    """A figure with a grid of axes, in the library's colours."""
    figure = Figure(figsize=(1 + 3.6 * columns, 0.6 + 2.8 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.set_prop_cycle(color=pmr.plot.COLOURS)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes
