"""What every result with a status has in common."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np

from jaxpmr._internal.tracing import is_traced
from jaxpmr.penalties.base import Penalty
from jaxpmr.results.cautions import warn_unconverged
from jaxpmr.results.remarks import Remarks, taken, texts_of
from jaxpmr.results.summary import Summarised
from jaxpmr.results.sweep_watch import report_to_sweep
from jaxpmr.solvers.loop import Status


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
            return self._describe(int(self.status))
        counts = Counter(np.ravel(self.status).tolist())
        return "; ".join(f"{n} {self._describe(status)}" for status, n in sorted(counts.items()))

    def _describe(self, status: int) -> str:
        if status == Status.MAX_ITER and hasattr(getattr(self, "posterior", self), "r_hat"):
            return "has chains that have not converged"
        if status < 0:  # a sweep's cell that raised
            return "did not run"
        is_coarse = status == Status.STALLED and self.objective.dtype != np.float64
        return Status(status).message + " or use float64" * is_coarse

    def with_remarks(self, remarks: Remarks) -> Self:
        """A copy that has these cautions and notes, if this kind of result has any."""
        return self

    def __getitem__(self, index: Any) -> Self:
        if np.ndim(self.status) == 0:
            raise TypeError("This is a single fit, so it cannot be indexed.")
        if is_traced(index):
            return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[index], self)
        np.empty(self.status.shape, bool)[index]  # JAX would clamp an index that is out of range
        return jax.tree.map(lambda leaf: leaf[index], self)

    def _in_brief(self, title: str) -> tuple[str, list[tuple[str, str]]] | None:
        """The summary of a result that is traced or a batch; ``None`` for a single one."""
        if is_traced(self):
            return f"{title}, traced", []
        if np.ndim(self.status):
            return f"{title}, a batch of shape {self.status.shape}", [self._status_line()]
        return None

    def _status_line(self) -> tuple[str, str]:
        if np.ndim(self.status):
            return "status", self.message
        detail = f"{int(self.n_iter)} iterations, objective {float(self.objective):.6g}"
        return "status", f"{self.message} ({detail})"


class Remarked(Result):
    """A result with the field ``remarks``, which is static: it is no leaf of the pytree."""

    remarks: Remarks

    @property
    def cautions(self) -> tuple[str, ...]:
        """What the data or the chains give reason to doubt. Under a trace only ``status`` tells."""
        return texts_of(self.remarks)

    def with_remarks(self, remarks: Remarks) -> Self:
        return replace(self, remarks=remarks)  # type: ignore[type-var]

    def __getitem__(self, index: Any) -> Self:
        part = super().__getitem__(index)
        members = np.arange(self.status.size).reshape(self.status.shape)[index]
        return part.with_remarks(taken(self.remarks, np.asarray(members)))


def warn_if_failed(result: Result, penalties: Sequence[Penalty] = ()) -> None:
    """Warn about a concrete result that did not converge. Under a trace, ``status`` says so."""
    status = result.status
    if report_to_sweep(status) or is_traced(status) or not np.any(status):  # a sweep flags the cell
        return
    subject = "Not every fit converged:" if np.ndim(status) else "The fit did not converge: it"
    message = f"{subject} {result.message}."
    if any(penalty.is_custom for penalty in penalties) and "check_penalty" not in message:
        message += " A mistake in a penalty of your own does this too; try check_penalty."
    warn_unconverged(message)
    learnt = ", ".join(result.family.constraints) if hasattr(result, "family") else ""
    if learnt and np.isin(status, (Status.MAX_ITER, Status.STALLED, Status.NON_FINITE)).any():
        warn_unconverged(
            f"The learnt {learnt} may have no finite estimate: a noise level falls to zero where the "
            "model can fit every sample. If so, raise lam, lower the rank, or give it a number."
        )
