"""The other studies' results in one table and one picture. It runs nothing itself, so it comes last."""

from typing import Any

import pandas as pd

import jaxpmr as pmr
from paper_figures.peers import RIVALS
from paper_figures.run import Run, panels

OURS, FOREST, LINEAR, PENALTY = pmr.plot.COLOURS[:4]
MODELS = {
    "jaxpmr": ("jaxpmr", OURS, "o"),
    "extra_trees": ("extra trees", FOREST, "^"),
    "ridge": ("tuned ridge", LINEAR, "s"),
}
#: For each study of selection: its truths, and its rival's suffix, name and marker.
TRUTHS = {
    "curves": ("curved truths", "_by_forest", MODELS["extra_trees"]),
    "planted": ("straight truths", "_by_bic", ("the papers' penalty, by BIC", PENALTY, "D")),
}


def _read(run: Run, name: str) -> pd.DataFrame:
    if not (file := run.out / f"{name}.csv").exists():
        raise SystemExit(f"The overview needs {file}; run the other studies first.")
    return pd.read_csv(file)


def _prediction(run: Run, ax: Any) -> list[dict[str, Any]]:
    scores = _read(run, "prediction").query("measure == 'share'")
    scores = scores.groupby("data")[["jaxpmr", *RIVALS]].mean().sort_values("jaxpmr")
    for model, (name, colour, marker) in reversed(MODELS.items()):
        ax.plot(scores[model], scores.index, marker, color=colour, label=name)
    ax.set(title="prediction on real data", xlabel="share of the held-out loss explained")
    ax.grid(axis="y", color="0.9")
    means = scores.assign(best_rival=scores[list(RIVALS)].max(axis=1)).mean()
    return [{"study": "prediction", "method": name, "score": mean} for name, mean in means.items()]


def _selection(run: Run, study: str, ax: Any) -> list[dict[str, Any]]:
    (title, suffix, rival), table, lines = TRUTHS[study], _read(run, study), []
    ends = (table[[measure, measure + suffix]].T for measure in ("false", "found"))
    ax.plot(*ends, color="0.85", linewidth=1)
    for own, (name, colour, marker) in {suffix: rival, "": MODELS["jaxpmr"]}.items():
        ax.plot(table["false" + own], table["found" + own], marker, color=colour, label=name)
        lines += [
            {"study": study, "X": X, "method": name}
            | {measure: part[measure + own].mean() for measure in ("found", "false")}
            for X, part in table.groupby("X")
        ]
    ax.set(title=f"{title} in real X", xlim=(0, 0.8), ylim=(0, 1.03))
    ax.set(xlabel="false share of the selection", ylabel="share of the truth found")
    return lines


def build(run: Run) -> None:
    figure, (axes,) = panels(1, 3)
    lines = _prediction(run, axes[0])
    for study, ax in zip(TRUTHS, axes[1:], strict=True):
        lines += _selection(run, study, ax)
    named = {line.get_label(): line for ax in axes for line in reversed(ax.lines)}
    shown = [line for name, line in named.items() if not name.startswith("_")]
    figure.legend(handles=shown, loc="outside lower center", ncols=4, frameon=False)
    run.table("overview", lines)
    run.figure("overview", figure)
