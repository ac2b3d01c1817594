"""What the reduced-rank calls return."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import numpy as np

from jaxpmr._internal.basics import STATIC
from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr.preprocessing.arrays import as_numbers
from jaxpmr.preprocessing.axis_labels import Names
from jaxpmr.preprocessing.training import Training, check_new, like_responses
from jaxpmr.results.base import Result
from jaxpmr.results.remarks import Remark, Remarks, as_cautions, texts_of
from jaxpmr.results.summary import support_lines


@pickled_by_name
@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class ReducedRankFit(Result):
    """``E Y = intercept + X @ coef``, in the units that were passed. A path has a leading axis.

    Attributes:
        coef: (p, k).
        intercept: (k,).
        factors: U of shape (p, rank) and an orthonormal V of shape (k, rank): ``coef = U @ V.T``.
        rows: A mask of the selected predictors.
        loss: Half the residual sum of squares.
        grid: After selection, the strengths for each rank that was tried, and
        scores: the criterion there; lower is better.
        cautions: What the data give reason to doubt, and
        notes: what was done to them.

    The other fields are those of :class:`Fit`.
    """

    coef: Any
    intercept: Any
    factors: tuple[Any, Any]
    rows: Any
    rank: Any
    lam: Any
    objective: Any
    loss: Any
    residual: Any
    n_iter: Any
    status: Any
    history: Any
    center: Any
    center_eta: Any
    grid: Any = None
    scores: Any = None
    names: Names = field(default=(None,), metadata=STATIC)
    training: Training | None = None
    cautions: tuple[str, ...] = field(default=(), metadata=STATIC)
    notes: tuple[str, ...] = field(default=(), metadata=STATIC)

    @property
    def lams(self) -> Any:
        """A path's grid."""
        return self.lam

    @property
    def supports(self) -> tuple[Any]:
        """``(rows,)``."""
        return (self.rows,)

    @property
    def remarks(self) -> Remarks:
        """The cautions and the notes, each with a label."""
        return as_cautions(self.cautions) + tuple(Remark("note", note) for note in self.notes)

    def with_remarks(self, remarks: Remarks) -> Self:
        """A copy with these cautions and notes. In a batch, each names the fit that it is about."""

        def named(remark: Remark) -> Remark:
            if remark.member is None:
                return remark
            index = tuple(map(int, np.unravel_index(remark.member, self.status.shape)))
            return remark._replace(text=f"Fit {index}: {remark.text}")

        remarks = tuple(map(named, remarks))
        return replace(self, cautions=texts_of(remarks), notes=texts_of(remarks, "note"))

    @usual_promotion()
    def predict(self, X: Any) -> Any:
        """The mean of Y, (n, k). Labelled predictors are aligned by name."""
        X = check_new(X, shape=self.center.shape[-1:], names=self.names, training=self.training).X
        coef, center, center_eta = (
            as_numbers("the fit", part) for part in (self.coef, self.center, self.center_eta)
        )
        origin = center.reshape(-1, X.shape[1])[0]
        with jax.default_matmul_precision("highest"):
            mean = (
                (X - origin) @ coef
                + (origin - center)[..., None, :] @ coef
                + center_eta[..., None, :]
            )
        return like_responses(mean, self.training)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        title = "Reduced-rank regression"
        if brief := self._in_brief(title):
            return brief
        lines = [*support_lines(self.supports, self.names), self._status_line()]
        lines += [("note", note) for note in self.notes]
        return f"{title}, rank {int(self.rank)}, lam {float(self.lam):.4g}", lines
