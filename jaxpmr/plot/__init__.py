"""Pictures of results. Each function takes ``ax=`` and returns the axes. Needs the ``plot`` extra."""

from jaxpmr._internal.basics import require
from jaxpmr.plot.axes import COLOURS
from jaxpmr.plot.curves import curve
from jaxpmr.plot.explained import contributions, effects, finding, predictions
from jaxpmr.plot.heatmap import coef
from jaxpmr.plot.runs import convergence, criterion, path, rates, sweep

matplotlib = require("matplotlib", "plot")

__all__ = [
    "COLOURS",
    "coef",
    "contributions",
    "convergence",
    "criterion",
    "curve",
    "effects",
    "finding",
    "path",
    "predictions",
    "rates",
    "sweep",
]
