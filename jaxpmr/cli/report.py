"""The HTML report: one page, with no script and nothing to fetch."""

import base64
import io
import re
import warnings
from collections.abc import Callable
from functools import partial
from importlib import resources
from typing import Any

import jinja2
import matplotlib
import numpy as np
from markupsafe import Markup, escape
from matplotlib.figure import Figure

import jaxpmr as pmr
from jaxpmr._internal.basics import printable
from jaxpmr.cli.analysis import Analysis
from jaxpmr.plot.explained import quantiles, readings_of
from jaxpmr.reports import words
from jaxpmr.reports.explain import Explanation
from jaxpmr.results.summary import shortened

_METRICS = {
    "auc": ("AUC", "0.5 is guessing and 1 is perfect"),
    "accuracy": ("Accuracy", "the share of samples classed rightly"),
    "concordance": ("Concordance", "the share of pairs put in the right order"),
    "r2": ("R²", "the share of the variation that is explained"),
    "loss": ("Loss per sample", "lower is better"),
}
_SMALL = 4.4, 3.3  # inches, at which text is still legible on a phone
_DWARFS = 2.0  # the median sample's range, over the samples' spread within a finding
_LISTED = 12  # names that were not selected, before the rest are folded away


def _picture(draw: Callable[[Any], Any], size: tuple[float, float], kind: str = "svg") -> str:
    """A data address. In SVG the browser sets the text, so names in any script are shown."""
    image = io.BytesIO()
    look: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxpmr"}
    with matplotlib.rc_context(look), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(Glyph .* missing|Matplotlib currently does not)")
        figure = Figure(size, layout="constrained")
        draw(figure.subplots())
        undated = {"Date": None} if kind == "svg" else {"Software": None}
        figure.savefig(image, format=kind, dpi=180, metadata=undated)
    media = "svg+xml" if kind == "svg" else kind
    return f"data:image/{media};base64,{base64.b64encode(image.getvalue()).decode()}"


def _raw_data(found: Explanation, index: int) -> dict[str, str]:
    """A finding's pictures, by what they show.

    The raw readings are left out where they would belie it. Their departures from the median sample
    are added if its course hides those.
    """
    finding, columns = found.findings[index], found.subject.X.shape[2]
    ways: dict[str, Any] = (
        {"with the rest of the model held steady": {}} if finding.adjusted else {}
    )
    is_belied = finding.is_reversed or finding.kind == "change"
    if not finding.adjusted or (finding.place and not is_belied):
        low, middle, high = quantiles(readings_of(found.subject, finding), [0.1, 0.5, 0.9])
        within = np.isin(np.arange(len(low)) * columns // len(low), finding.indices[1])
        spread = np.nanmax((high - low)[within], initial=0)
        ways["as it was"] = {"raw": True}
        if np.nanmax(middle) - np.nanmin(middle) > _DWARFS * spread:
            ways["less the median sample"] = {"centred": True}
    return {
        what: _picture(partial(pmr.plot.finding, found, index=index, **way), _SMALL)
        for what, way in ways.items()
    }


def _curve(found: Explanation, index: int, ax: Any) -> None:
    pmr.plot.curve(found, ax=ax, index=index)


def _shares(analysis: Analysis) -> dict[str, str]:
    """Where each slice lies in the batch; empty if the stages are no slices."""
    slices = zip(analysis.table.col_names, analysis.table.spans or (), strict=False)
    return {name: f"{100 * span.start:.3g} to {100 * span.end:.3g}%" for name, span in slices}


def _heatmap(analysis: Analysis, found: Explanation) -> str:
    selection, spans = analysis.selection, _shares(analysis)
    if spans:
        selection = selection._with_fields(names=(selection.names[0], tuple(spans.values())))

    def draw(ax: Any) -> None:
        pmr.plot.coef(selection, ax, scale=found.subject.X.std(0))
        ax.set_xlabel("share of the batch" if spans else "stage")
        ax.figure.axes[-1].set_ylabel("effect of one standard deviation")

    return _picture(draw, (8.0, float(np.clip(2.2 + 0.25 * len(analysis.table.row_names), 3, 10))))


def _sureness(analysis: Analysis, mode: int) -> list[list[dict[str, Any]]]:
    """The lines of a table, likeliest first, and those that are folded away."""
    shares, chosen = analysis.sureness(mode), set(analysis.chosen(mode))
    names = (analysis.table.row_names, analysis.table.col_names)[mode]
    spans = _shares(analysis) if mode else {}
    in_sets = {names[i] for members in analysis.selection.sets[mode] for i in members}
    lines = [
        {
            "name": name,
            "span": spans.get(name, ""),
            "mark": "yes" if name in chosen else "in a set" if name in in_sets else "no",
            "shares": [kind[name] for kind in shares.values()],
        }
        for name in names
    ]
    lines.sort(key=lambda line: (line["mark"] != "no", line["shares"]), reverse=True)
    count = len(chosen | in_sets) + _LISTED
    return [lines[:count], lines[count:]]


def _breakable(text: str) -> Markup:
    """Escaped, with leave to break a long tag name after its dots and underscores."""
    return Markup(re.sub(r"(?<=\w{3}[._/])(?=[^\W\d])", "<wbr>", str(escape(printable(text)))))


def _as_text(value: Any) -> Any:
    return printable(value) if type(value) is str else value  # Markup is the page's own


def render(analysis: Analysis, command: str = "") -> str:
    """The page. Every name is escaped."""
    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True,
        finalize=_as_text,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"wrap": _breakable, "number": words.number}
    skill, table = analysis.skill, analysis.table
    found, nouns = analysis.explanation, ["Variable", "Stage"][: len(table.col_names)]
    names = "".join([analysis.response, table.response_unit, *found.subject.classes])
    return environment.from_string(template).render(
        analysis=analysis,
        command=command,
        found=found,
        raw_data=[_raw_data(found, index) for index in range(len(found.findings))],
        curves=[
            finding.course and _picture(partial(_curve, found, index), _SMALL)
            for index, finding in enumerate(found.findings)
        ],
        heatmap=_heatmap(analysis, found) if found.state in ("found", "unplaced") else None,
        predictions=found.misfits
        and _picture(
            lambda ax: pmr.plot.predictions(found, ax), _SMALL, "png" if names.isascii() else "svg"
        ),
        short=[shortened(found.subject.labels[0])[f.indices[0][0]] for f in found.findings],
        kinds=list(analysis.sureness(0)),
        sureness={noun: _sureness(analysis, mode) for mode, noun in enumerate(nouns)},
        skill=[
            (*_METRICS.get(name, (name, "")), score, skill.null_scores[name])
            for name, score in skill.scores.items()
        ]
        if skill
        else [],
        notes=list(dict.fromkeys([*table.notes, *(skill.notes if skill else ())])),
        version=pmr.__version__,
    )
