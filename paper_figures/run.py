"""What the studies share: seeds, a cache that lets a run resume, and writing results."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxpmr as pmr
from jaxpmr._support import write_atomically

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
        label = f"{compute.__module__}.{compute.__name__} {cell}"
        digest = hashlib.sha256(f"{label} {self.quick}".encode()).hexdigest()[:20]
        file = self.cache / f"{digest}.json"
        if not file.exists():
            print(label, flush=True)
            text = json.dumps(compute(**cell), default=lambda value: np.asarray(value).tolist())
            self.cache.mkdir(parents=True, exist_ok=True)
            write_atomically(file, text.encode())
        return json.loads(file.read_text())

    def repeated(self, once: Callable[..., dict[str, Any]], **cell: Any) -> dict[str, np.ndarray]:
        """``once(seed, **cell)`` for 100 seeds, with a leading axis of seeds on each result."""

        def over_seeds(study: str, **cell: Any) -> Any:
            seeds = range(FIRST_SEED, FIRST_SEED + self.either(100, 2))
            result = pmr.sweep(lambda seed: once(seed, **cell), seed=seeds, strategy="python")
            if result.failed.any():
                raise RuntimeError(f"{study} {cell}: {result}")
            return result.values

        found = self.cached(over_seeds, study=once.__name__, **cell)
        return {name: np.array(values) for name, values in found.items()}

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


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, np.ndarray]:
    """A figure with a grid of axes, in the library's colours."""
    figure = Figure(figsize=(1 + 3.6 * columns, 0.6 + 2.8 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.set_prop_cycle(color=pmr.plot.COLOURS)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes
