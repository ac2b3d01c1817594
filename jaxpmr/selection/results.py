"""What ``select`` returns."""

from dataclasses import dataclass, field, fields
from typing import Any, Self

import jax
import numpy as np

from jaxpmr._internal.basics import STATIC
from jaxpmr._internal.deferred import Deferred
from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr.bayes import credible_sets
from jaxpmr.bayes.results import Posterior
from jaxpmr.penalized.curves import Curve
from jaxpmr.penalized.results import Fit, Path
from jaxpmr.results.accessors import InclusionProbabilities
from jaxpmr.results.base import Remarked
from jaxpmr.results.remarks import Remarks, notes_in
from jaxpmr.results.summary import curve_lines, forced_lines, support_lines
from jaxpmr.selection.cross_validation import CrossValidation

DOUBTFUL = 0.45  # probability of a signal, from which an empty selection is not called "no signal"
LIKELY = 0.75  # and above which a signal is called likely


def selects_nothing(result: Fit | Posterior) -> bool:
    """Whether it holds no index, or none but on account of those that were forced in.

    A penalised fit on a mode's forced indices alone has no penalty on its other modes.
    """
    forced = result.forced or [np.zeros_like(support) for support in result.supports]
    is_own = [
        (support & ~mask).any() for support, mask in zip(result.supports, forced, strict=True)
    ]
    is_sampled = isinstance(getattr(result, "posterior", result), Posterior)
    return not (any(is_own) if is_sampled else all(is_own))


@pickled_by_name
@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Selection(InclusionProbabilities, Remarked, Fit):
    """The chosen model, as a :class:`Fit` of NumPy arrays, and how sure the choice is.

    By default the selection is every index that matters more likely than not, through a line or a
    curve. ``coef`` is the straight model on it that predicts most like the posterior's own ``coef``.
    Where near-copies share a mode's probability so that none passes one half, that mode selects
    nothing, ``coef`` is zero, and the credible sets hold the finding. ``rank`` is 0 whenever ``coef``
    is zero, and ``lam`` is the strength on the paths whose support is nearest.

    Attributes:
        criterion: What it was chosen by.
        probabilities: For each mode, each index's inclusion probability. Evidence only.
        signal_probability: The probability that X matters at all. Evidence only.
        dispersion: The estimated noise level: the variance for the normal family, one over the
            shape for gamma, and 1 where the family has none.
        paths: The penalised fits, with leading axes (rank, lam). A posterior does not need them, so
            beside one they are fitted when they, ``scores`` or ``lam`` are first read, or when the
            selection is saved, copied or used as a pytree. Until then it holds a copy of X, or of a
            part of a large one.
        scores: The criterion at each of those; lower is better. For the evidence it is minus the
            log probability of the support, with the indices taken as independent.
        cv: Held-out losses and statuses for each fold, if the paths were cross-validated.
        posterior: The :class:`Posterior` that ``predict`` averages over. ``None`` if the model is a
            point on the paths, or comes from a file of format version 1.
        remarks: The ``cautions`` and the summary's notes, each with a label.
    """

    criterion: str = field(metadata=STATIC)
    probabilities: tuple[Any, ...] | None
    signal_probability: Any
    dispersion: Any
    paths: Path
    scores: Any
    cv: CrossValidation | None
    posterior: Posterior | None = None
    remarks: Remarks = field(default=(), metadata=STATIC)

    def __getattribute__(self, name: str) -> Any:
        value = object.__getattribute__(self, name)
        return value() if type(value) is Deferred else value

    @property
    def curve_probability(self) -> Any:
        """The probability that any effect is not a straight line; ``None`` without a posterior."""
        return self.posterior and self.posterior.curve_probability

    @property
    def curved(self) -> Any:
        """A mask of the cells whose effect clearly bends."""
        return super().curved if self.posterior is None else self.posterior.curved

    def curve(self, *cell: int | str, level: float = 0.9, at: Any = None) -> Curve:
        """The effect of one cell, such as ``curve(2, "drying")``, over its range or ``at`` some values.

        It has a credible band if there is a posterior.
        """
        if self.posterior is None:
            return super().curve(*cell, at=at)
        return self.posterior.curve(*cell, level=level, at=at)

    def with_remarks(self, remarks: Remarks) -> Self:
        """A copy that has these cautions and notes, as has its posterior."""
        posterior = self.posterior and self.posterior.with_remarks(remarks)
        return self._with_fields(remarks=remarks, posterior=posterior)

    def _with_fields(self, **changes: Any) -> Self:
        """``dataclasses.replace``, without fitting paths that nobody has asked for."""
        kept = {f.name: vars(self)[f.name] for f in fields(self)}
        return type(self)(**kept | changes, penalty=self.penalty)

    @property
    def sets(self) -> tuple[list[np.ndarray], ...]:
        """For each mode, arrays of alike indices that each hold one that matters, with probability 0.95.

        Without a posterior there are only the single indices that are that sure, if any.
        """
        if self.posterior is not None:
            return self.posterior.sets
        chances = self.probabilities or [np.zeros(0)] * len(self.supports)
        return tuple(
            list(np.flatnonzero(mode >= credible_sets.COVERAGE)[:, None]) for mode in chances
        )

    def at_fdr(self, rate: float = 0.1) -> tuple[Any, ...]:
        """A mask for each mode, with at most that expected share of indices that do not matter."""
        if self.probabilities is None:
            raise ValueError(f"at_fdr needs probabilities, and {self.criterion} gives none.")
        return credible_sets.within_fdr(self.probabilities, rate)

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """Credible intervals ``(low, high)``, each shaped like ``coef``.

        They allow for the doubt about the support, so an unsure cell's runs from zero to as far as
        its effect might go.
        """
        return self._sampled("interval").interval(level)

    def linear_predictor(
        self, X: Any, *, offset: Any = None, covariates: Any = None, average: bool = True
    ) -> Any:
        """The posterior mean of the linear predictor. ``average=False`` uses ``coef`` alone."""
        source: Any = self.posterior if average and self.posterior is not None else super()
        return source.linear_predictor(X, offset=offset, covariates=covariates)

    def predict(
        self, X: Any, *, offset: Any = None, covariates: Any = None, average: bool = True
    ) -> Any:
        """The mean of y, averaged over the posterior.

        ``average=False`` uses ``coef`` alone, and so leaves out the posterior's curves.
        """
        if average and self.posterior is not None:
            return self.posterior.predict(X, offset=offset, covariates=covariates)
        eta = self.linear_predictor(X, offset=offset, covariates=covariates, average=False)
        return self._mean(eta)

    def predict_interval(
        self,
        X: Any,
        level: float = 0.9,
        *,
        offset: Any = None,
        covariates: Any = None,
        trials: Any = None,
    ) -> tuple[Any, Any]:
        """``(low, high)`` between which a new y falls with that probability, noise included."""
        posterior = self._sampled("predict_interval")
        return posterior.predict_interval(
            X, level, offset=offset, covariates=covariates, trials=trials
        )

    def to_arviz(self, X: Any = None, y: Any = None, **more: Any) -> Any:
        """The posterior's draws as ArviZ's own object; see :meth:`Posterior.to_arviz`."""
        return self._sampled("to_arviz").to_arviz(X, y, **more)

    def _sampled(self, name: str) -> Posterior:
        if self.posterior is None:
            raise ValueError(
                f"{name} needs a posterior, and this model has none: it is a point on the paths, or "
                "was saved in format version 1. Run select with its default criterion and penalty."
            )
        return self.posterior

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        if np.ndim(self.status):
            return super()._summary()
        title = f"Selection by {self.criterion}: {self.family.name}"
        signal = self.signal_probability
        lines = [] if signal is None else [("signal", f"probability {float(signal):.2f}")]
        notes = notes_in(self.remarks)
        if self.posterior is None and not self.converged:
            notes.append(self._status_line())
        forced = forced_lines(self.forced, self.names)
        is_unlikely = signal is None or signal <= LIKELY
        if selects_nothing(self) and (is_unlikely or not (self.posterior or self.rank)):
            verdict = (
                "no signal was found, so nothing is selected"
                if signal is None or signal < DOUBTFUL
                else "a signal is possible, but nothing is likely enough to be selected"
            )
            if forced and (signal is None or signal >= DOUBTFUL):
                verdict = "nothing is selected beyond what was forced in"
            elif forced:
                verdict = "no signal was found"
            return f"{title}; {verdict}", lines + forced + notes
        if self.posterior is None:
            lines = [*support_lines(self.supports, self.names, self.probabilities), *forced, *lines]
            lines += [*self._output_lines(), *curve_lines(self.curved, self.names)]
            lines += self._penalty_lines()
            title += f", rank {int(self.rank)}, lam {float(self.lam):.4g}"
        else:
            lines = self.posterior.lines()
            title += (
                f", rank {int(self.rank)}"
                if self.rank
                else "; a signal is likely, but its place is unsure"
            )
        if self.dispersion != 1:
            lines.append(("dispersion", f"{float(self.dispersion):.3g}"))
        return title, lines + self._learnt_lines() + notes
