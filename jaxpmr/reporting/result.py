"""What every result with a status has in common."""

from collections import Counter
from typing import Any, Self

import jax
import numpy as np

from jaxpmr.display.summary import Summarised
from jaxpmr.reporting.cautions import warn_unconverged
from jaxpmr.reporting.watch import reported
from jaxpmr.solvers.driver import Status
from jaxpmr.support.tracing import is_traced


def _describe(status: int) -> str:
    return Status(status).message if status >= 0 else "did not run"  # a sweep's cell that raised


class Result(Summarised):
    """What every solver's result offers. With leading axes it is a batch, and can be indexed."""

    status: Any
    n_iter: Any
    objective: Any

    @property
    def converged(self) -> Any:
        """Whether the stopping rule held and the stationarity residual was within ``tol``."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """The status in words; for a batch, how many fits had each."""
        if np.ndim(self.status) == 0:
            return _describe(int(self.status))
        counts = Counter(np.ravel(self.status).tolist())
        return "; ".join(f"{n} {_describe(status)}" for status, n in sorted(counts.items()))

    def __getitem__(self, index: Any) -> Self:
        if np.ndim(self.status) == 0:
            raise TypeError("This is a single fit, so it cannot be indexed.")
        np.empty(self.status.shape, bool)[index]  # JAX would clamp an index that is out of range
        return jax.tree.map(lambda leaf: leaf[index], self)

    def _status_line(self) -> tuple[str, str]:
        if np.ndim(self.status):
            return "status", self.message
        detail = f"{int(self.n_iter)} iterations, objective {float(self.objective):.6g}"
        return "status", f"{self.message} ({detail})"


def warn_if_failed(result: Result) -> None:
    """Warn about a concrete result that did not converge. Under a trace, ``status`` says so."""
    status = result.status
    if reported(status) or is_traced(status) or not np.any(status):  # a sweep flags the cell
        return
    subject = "Not every fit converged:" if np.ndim(status) else "The fit did not converge: it"
    warn_unconverged(f"{subject} {result.message}.")
    learnt = ", ".join(result.family.constraints) if hasattr(result, "family") else ""
    if learnt and np.isin(status, (Status.MAX_ITER, Status.STALLED, Status.NON_FINITE)).any():
        warn_unconverged(
            f"The learnt {learnt} may have no finite estimate: a noise level falls to zero where the "
            "model can fit every sample. If so, raise lam, lower the rank, or give it a number."
        )
