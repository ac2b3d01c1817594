"""Jeong and Fang's Tables 2 and 3 (revision) and Table 4 (draft), batched over seeds by ``vmap``.

The response is the proportion that their formula defines, and the noise is NSR times an entry's
spread. Both answers to whether that noise is observed are run; ``readings`` has the other readings.
"""

import functools
import itertools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxpmr as pmr
from jaxpmr import studies
from paper_figures import procedures
from paper_figures.run import FIRST_SEED, Run, panels

TABLES = {
    "table2": ("iid", [0.0, 0.5, 1.0]),
    "table3": ("row_correlated", [0.0, 0.5, 1.0]),
    "table4": ("spatio_temporal", [0.0, 0.5, 0.8]),
}
OBSERVED = {"noisy": "X + E is observed", "clean": "E is hidden"}


def simulate(seed: Any, **cell: Any) -> studies.Simulation:
    """One data set, with the paper's coefficient."""
    return studies.simulate(seed, coef=studies.paper_coef(), **cell)


def batch(repeats: int, **cell: Any) -> studies.Simulation:
    """So many data sets, along a leading axis."""
    return jax.vmap(functools.partial(simulate, **cell))(FIRST_SEED + jnp.arange(repeats))


@functools.partial(jax.jit, static_argnums=0)
def _scores(method: str, data: studies.Simulation, prices: jax.Array) -> dict[str, jax.Array]:
    def once(data: studies.Simulation, price: jax.Array) -> dict[str, jax.Array]:
        fit = procedures.METHODS[method](data, price)
        return studies.accuracy(fit, data)._asdict() | {"converged": fit.converged}

    # A path that does not depend on the price is fitted once for all prices.
    return jax.vmap(jax.vmap(once, (0, None)), (None, 0))(data, prices)


def penalised(method: str, repeats: int, **cell: Any) -> dict[str, Any]:
    """For each criterion, the measures in each repeat. Cells of one n share a compiled program."""
    prices = {"aic": 2.0, "bic": np.log(cell["n"])}
    found = _scores(method, batch(repeats, **cell), jnp.array([*prices.values()]))
    return {
        name: {key: values[i] for key, values in found.items()} for i, name in enumerate(prices)
    }


def posterior(seed: int, **cell: Any) -> dict[str, Any]:
    """The same measures of our default, which stops on the host and so is swept, not batched."""
    data = simulate(seed, **cell)
    found = pmr.select(data.X, data.y, "bernoulli")
    return studies.accuracy(found, data)._asdict() | {"converged": found.converged}


def summarise(run: Run, **cell: Any) -> list[dict[str, Any]]:
    """A line for each method and criterion. The posterior gets the first 30 of the same data sets."""
    repeats = run.either(100, 2)
    found = {
        (method, criterion): measures
        for method in run.either(list(procedures.METHODS), ["proposed", "row_column"])
        for criterion, measures in run.cached(
            penalised, method=method, repeats=repeats, **cell
        ).items()
    }
    found["posterior", "evidence"] = run.repeated(posterior, 30, **cell)
    lines = []
    for (method, criterion), measures in found.items():
        frame = pd.DataFrame(measures)[[*studies.Accuracy._fields, "converged"]]
        spread = {"accuracy_sd": frame.accuracy.std(), "accuracy_se": frame.accuracy.sem()}
        named = {"method": method, "criterion": criterion, "repeats": len(frame)}
        lines.append({**cell, **named, **frame.mean(), **spread})
    return lines


def _picture(table: pd.DataFrame) -> Figure:
    table, levels = table[table.criterion != "bic"], table.nsr.unique()
    figure, axes = panels(len(OBSERVED), len(levels), sharex=True, sharey=True)
    for ax, (observe, nsr) in zip(axes.flat, itertools.product(OBSERVED, levels), strict=True):
        cells = table[(table.observe == observe) & (table.nsr == nsr)]
        for (method, part), marker in zip(
            cells.groupby("method", sort=False), "osv^D", strict=False
        ):
            style = {"marker": marker, "markersize": 4}
            ours = ax.errorbar(part.n, part.accuracy, 2 * part.accuracy_se, label=method, **style)
            ax.plot(part.n, part.published, ":", color=ours[0].get_color(), mfc="none", **style)
        ax.set(title=f"NSR {nsr:g}, {OBSERVED[observe]}", xticks=table.n.unique())
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.suptitle(f"{table.design.iloc[0]}: ours ± 2 standard errors, and the published dotted")
    figure.supxlabel("samples")
    figure.supylabel("selection accuracy (%)")
    return figure


def build(run: Run) -> None:
    published = pd.read_csv(Path(__file__).with_name("jeong_fang_published.csv"))
    for name, (design, levels) in TABLES.items():
        lines = []
        for observe, nsr, n in itertools.product(
            OBSERVED, run.either(levels, levels[:1]), run.either([100, 200, 500], [100])
        ):
            seen = observe if nsr else "noisy"  # without noise the two are one
            cell = summarise(run, design=design, nsr=nsr, n=n, response="mean", observe=seen)
            lines += [line | {"observe": observe} for line in cell]
        table = pd.DataFrame(lines).drop(columns="response").merge(published, how="left")
        table["published"] = np.where(table.criterion == "aic", table.published, np.nan)
        run.figure(f"jeong_fang_{name}", _picture(run.table(f"jeong_fang_{name}", table)))
