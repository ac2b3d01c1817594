"""What ``select`` returns."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxpmr._support import STATIC
from jaxpmr.fitting.results import Fit, Path
from jaxpmr.fitting.summary import support_lines
from jaxpmr.selection.cross_validation import CrossValidation


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Selection(Fit):
    """The chosen model, as a :class:`Fit` of NumPy arrays, and how it was chosen.

    ``rank`` is 0 if nothing was selected. After an evidence search, ``lam`` is the strength on the
    paths whose support is nearest to the chosen one.

    Attributes:
        criterion: What it was chosen by.
        probabilities: For each mode, each index's inclusion probability. Evidence only.
        signal_probability: The probability that X matters at all. Evidence only.
        dispersion: The estimated noise level: the variance for the normal family, one over the
            shape for gamma, and 1 where the family has none.
        paths: The penalised fits that were considered, with leading axes (rank, lam).
        scores: The criterion at each of those; lower is better. For the evidence it is minus the
            log odds against the empty model, and NaN where a support was passed over.
        cv: Held-out losses and statuses for each fold. Cross-validation only.
    """

    criterion: str = field(metadata=STATIC)
    probabilities: tuple[Any, ...] | None
    signal_probability: Any
    dispersion: Any
    paths: Path
    scores: Any
    cv: CrossValidation | None

    @property
    def row_probs(self) -> Any:
        """The probability that each row matters, or ``None`` if the criterion gives none."""
        return self.probabilities and self.probabilities[0]

    @property
    def col_probs(self) -> Any:
        """The same for the columns."""
        return self.probabilities and self.probabilities[1]

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        if np.ndim(self.status):
            return super()._summary()
        title = f"Selection by {self.criterion}: {self.family.name}"
        lines = []
        if self.signal_probability is not None:
            lines.append(("signal", f"probability {float(self.signal_probability):.2f}"))
        if not self.rows.any():
            return f"{title}; no signal was found, so nothing is selected", lines
        lines = [*support_lines(self.supports, self.names, self.probabilities), *lines]
        if self.dispersion != 1:
            lines.append(("dispersion", f"{float(self.dispersion):.3g}"))
        if not self.converged:
            lines.append(self._status_line())
        lam = "" if self.criterion == "evidence" else f", lam {float(self.lam):.4g}"
        return f"{title}, rank {int(self.rank)}{lam}", lines
