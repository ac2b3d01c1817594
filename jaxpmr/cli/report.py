"""The HTML report: one page, with no script and nothing to fetch."""

import base64
import io
import warnings
from importlib import resources
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

import jaxpmr as pmr
from jaxpmr.cli.analysis import NO_SIGNAL, Analysis

_METRICS = {
    "auc": ("AUC", "0.5 is guessing and 1 is perfect"),
    "accuracy": ("Accuracy", "the share of samples classed rightly"),
    "r2": ("R²", "the share of the variation that is explained"),
    "loss": ("Loss per sample", "lower is better"),
}
_STRONGEST = 5


def _effects(analysis: Analysis) -> np.ndarray:
    """The coefficients for one standard deviation of each cell, which makes them comparable."""
    return analysis.selection.coef * analysis.table.X.std(0)


def _heatmap(analysis: Analysis) -> str:
    rows = len(analysis.table.row_names)
    figure = Figure((8.5, float(np.clip(1.6 + 0.25 * rows, 3, 11))), layout="constrained")
    ax = pmr.plot.coef(analysis.selection, figure.subplots(), scale=analysis.table.X.std(0))
    ax.set_xlabel("stage")
    figure.axes[-1].set_ylabel("effect of one standard deviation")
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables give every name in full
        figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()


def _strongest(analysis: Analysis) -> list[dict[str, Any]]:
    effects, table = _effects(analysis), analysis.table
    if effects.ndim != 2:
        return []
    cells = [divmod(int(i), effects.shape[1]) for i in np.argsort(-abs(effects), None)[:_STRONGEST]]
    return [
        {"variable": table.row_names[j], "stage": table.col_names[k], "rises": effects[j, k] > 0}
        for j, k in cells
        if abs(effects[j, k]) > 0.25 * abs(effects).max()
    ]


def _sureness(analysis: Analysis, mode: int) -> list[dict[str, Any]]:
    shares, chosen = analysis.sureness(mode), set(analysis.chosen(mode))
    names = (analysis.table.row_names, analysis.table.col_names)[mode]
    lines = [
        {"name": name, "chosen": name in chosen, "shares": [s[name] for s in shares.values()]}
        for name in names
    ]
    return sorted(lines, key=lambda line: (line["chosen"], line["shares"]), reverse=True)


def render(analysis: Analysis) -> str:
    """The page. Every name is escaped."""
    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    skill, classes = analysis.skill, analysis.table.classes
    outcome = (
        f"the chance of {analysis.response} = {classes[1]}"
        if classes and len(classes) == 2
        else analysis.response
    )
    return environment.from_string(template).render(
        analysis=analysis,
        no_signal=NO_SIGNAL,
        outcome=outcome,
        variables=analysis.chosen(0),
        stages=analysis.chosen(1),
        strongest=_strongest(analysis),
        heatmap=_heatmap(analysis) if analysis.chosen(0) else None,
        kinds=list(analysis.sureness(0)),
        sureness={"Variable": _sureness(analysis, 0), "Stage": _sureness(analysis, 1)},
        skill=[
            (*_METRICS[name], score, skill.null_scores[name])
            for name, score in skill.scores.items()
        ]
        if skill
        else [],
        predicts=skill is None or skill.scores["loss"] < skill.null_scores["loss"],
        version=pmr.__version__,
    )
