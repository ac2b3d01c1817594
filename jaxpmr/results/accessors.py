"""Names for a result's first two modes, which are the rows and the columns of X."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np


def _of_columns(by_mode: Sequence[Any]) -> Any:
    if len(by_mode) < 2:
        raise AttributeError("This predictor has one mode, so it has rows but no columns.")
    return by_mode[1]


class RowsAndColumns:
    """For a result with ``supports``: a mask of the selected indices of each mode."""

    if TYPE_CHECKING:

        @property
        def supports(self) -> tuple[Any, ...]: ...

    @property
    def rows(self) -> Any:
        """A boolean mask of the selected rows."""
        return self.supports[0]

    @property
    def cols(self) -> Any:
        """A boolean mask of the selected columns."""
        return _of_columns(self.supports)


class InclusionProbabilities:
    """For a result with ``probabilities`` and credible ``sets``, each of which has an entry for a mode."""

    probabilities: Any

    if TYPE_CHECKING:

        @property
        def sets(self) -> tuple[list[np.ndarray], ...]: ...

    @property
    def row_probs(self) -> Any:
        """The probability that each row matters; ``None`` from a criterion that gives none."""
        return self.probabilities and self.probabilities[0]

    @property
    def col_probs(self) -> Any:
        """The probability that each column matters; ``None`` from a criterion that gives none."""
        return self.probabilities and _of_columns(self.probabilities)

    @property
    def row_sets(self) -> list[np.ndarray]:
        """The credible sets of rows: each holds one that matters, with probability 0.95."""
        return self.sets[0]

    @property
    def col_sets(self) -> list[np.ndarray]:
        """The credible sets of columns: each holds one that matters, with probability 0.95."""
        return _of_columns(self.sets)
