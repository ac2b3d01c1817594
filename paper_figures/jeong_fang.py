"""Jeong and Fang's Tables 2 and 3 (revision) and Table 4 (draft).

The response is the proportion that their formula defines, the noise is NSR times an entry's
spread, and the noisy X is observed. ``readings`` compares the other readings.
"""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import jaxpmr as pmr
from jaxpmr import studies
from paper_figures.run import ROUGH, Run, panels

METHODS: dict[str, Callable[..., pmr.Selection]] = {
    "proposed": pmr.select,
    "row_column": studies.row_column,
    "column_row": studies.column_row,
    "structured_lasso": studies.structured_lasso,
}
TABLES = {
    "table2": ("iid", [0, 0.5, 1.0]),
    "table3": ("row_correlated", [0, 0.5, 1.0]),
    "table4": ("spatio_temporal", [0, 0.5, 0.8]),
}


def once(seed: int, method: str, n: int, **reading: Any) -> dict[str, Any]:
    """One method's five measures on one data set."""
    data = studies.simulate(seed, n, coef=studies.paper_coef(), **reading)
    found = METHODS[method](data.X, data.y, "bernoulli", precision=ROUGH)
    return studies.accuracy(found, data)._asdict()


def summarise(run: Run, repeats: tuple[int, int], **cell: Any) -> list[dict[str, Any]]:
    """A line for each method, with that many repeats of the proposed one and of each rival."""
    lines = []
    for method in run.either(list(METHODS), list(METHODS)[:2]):
        frame = pd.DataFrame(
            run.repeated(once, repeats[method != "proposed"], method=method, **cell)
        )
        frame = frame[list(studies.Accuracy._fields)]
        spread = {"accuracy_sd": frame.accuracy.std(), "repeats": len(frame)}
        lines.append({**cell, "method": method, **frame.mean(), **spread})
    return lines


def build(run: Run) -> None:
    published = pd.read_csv(Path(__file__).with_name("jeong_fang_published.csv"))
    for name, (design, levels) in TABLES.items():
        levels = run.either(levels, levels[1:2])
        cells = itertools.product(levels, run.either([100, 200, 500], [100]))
        lines = [
            line
            for nsr, n in cells
            for line in summarise(run, (5, 2), design=design, nsr=float(nsr), n=n, response="mean")
        ]
        table = run.table(f"jeong_fang_{name}", pd.DataFrame(lines).merge(published, how="left"))
        figure, axes = panels(1, len(levels), sharey=True)
        for ax, nsr in zip(axes[0], levels, strict=True):
            for method, marker in zip(METHODS, "osv^", strict=True):
                part = table[(table.nsr == nsr) & (table.method == method)]
                size = 10 if method == "proposed" else 5
                (line,) = ax.plot(
                    part.n, part.accuracy, marker=marker, markersize=size, label=method
                )
                ax.plot(
                    part.n,
                    part.published,
                    ":",
                    marker=marker,
                    fillstyle="none",
                    color=line.get_color(),
                )
            ax.set(title=f"NSR {nsr}", xlabel="samples", xticks=table.n.unique())
        axes[0, 0].set_ylabel("selection accuracy (%)")
        figure.legend(
            *axes[0, 0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=4,
            frameon=False,
        )
        figure.suptitle(f"{design}: ours solid, published dotted")
        run.figure(f"jeong_fang_{name}", figure)
