"""What ``posterior`` returns, and what ``select`` keeps of it."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxpmr._internal.basics import STATIC, require
from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr._internal.tracing import namespace
from jaxpmr.bayes import credible_sets, curves, log_likelihood
from jaxpmr.bayes import draws as sampled
from jaxpmr.bayes.draws import Draws
from jaxpmr.families import Family
from jaxpmr.families.vectors import takes_gaps
from jaxpmr.penalized.curves import Curve, cell_of, values_of
from jaxpmr.preprocessing.arrays import as_numbers
from jaxpmr.preprocessing.axis_labels import Names, by_sample, mode_labels, unlabelled
from jaxpmr.preprocessing.features import Features
from jaxpmr.preprocessing.labelled_responses import as_response
from jaxpmr.preprocessing.response import shape_response
from jaxpmr.preprocessing.samples import per_sample
from jaxpmr.preprocessing.training import NewData, Training, check_new, like_responses
from jaxpmr.results.accessors import InclusionProbabilities, RowsAndColumns
from jaxpmr.results.base import Remarked
from jaxpmr.results.remarks import Remarks, notes_in
from jaxpmr.results.summary import curve_lines, forced_lines, labels_of, support_lines
from jaxpmr.results.svg import heatmap_html


def _tails(level: float) -> np.ndarray:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level}.")
    return np.array([1 - level, 1 + level]) / 2


@pickled_by_name
@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Posterior(RowsAndColumns, InclusionProbabilities, Remarked):
    """The posterior over supports, rank and coefficient, in the units of the X that was passed.

    Attributes:
        probabilities: For each mode, the probability that each index matters.
        signal_probability: The probability that X matters at all.
        rank_probs: The probability of each rank, from 0.
        draws: The :class:`Draws` that predictions and intervals average over.
        monte_carlo_error: The largest standard error of any probability, from the chains.
        r_hat: Of the loss. It is near 1 if the chains agree.
        status: A :class:`Status` code: ``MAX_ITER`` if the chains have not converged.
        likeness: For each mode, the correlations between its indices, which sets are held to.
        center: A typical X, and
        live: the cells that varied.
        family: The family, with any learnt parameters at their posterior centre.
        remarks: The ``cautions`` and the summary's notes, each with a label.
        names: For each mode, its names or ``None``.
        training: What predicting needs to know of the training data.
        features: The basis as it was learnt, or ``None`` if all effects were taken to be straight.
        feature_probs: Then the probability of each number of features in use, from 0.
        forced: For each mode, a mask of the indices that the prior has ``always``.
        neighbour_probs: (modes, 2): the probability that a mode's neighbours tend to matter together,
            and that their effects tend to be alike; 0 if it has none. Both are ``None`` in older files.
    """

    probabilities: tuple[Any, ...]
    signal_probability: Any
    rank_probs: Any
    draws: Draws
    monte_carlo_error: Any
    r_hat: Any
    status: Any
    likeness: tuple[Any, ...]
    center: Any
    live: Any
    family: Family
    remarks: Remarks = field(default=(), metadata=STATIC)
    names: Names = field(default=(), metadata=STATIC)
    training: Training | None = None
    features: Features | None = None
    feature_probs: Any = None
    forced: tuple[Any, ...] | None = None
    neighbour_probs: Any = None

    @property
    def curve_probability(self) -> Any:
        """The probability that any effect is not a straight line."""
        if self.feature_probs is None:
            return 0 * self.signal_probability
        return self.feature_probs[..., 1:].sum(-1)

    @functools.cached_property
    @usual_promotion()
    def curved(self) -> np.ndarray:
        """A mask of the cells whose effect clearly bends. Unlike the rest, it cannot be traced."""
        if np.ndim(self.status):
            return self._each(lambda one: one.curved)
        if self.features is None:
            return np.zeros(self.live.shape, bool)
        return curves.curved_cells(*jax.device_get((self._pooled(), self.features, self.live)))

    @property
    def supports(self) -> tuple[Any, ...]:
        """For each mode, a mask of the indices that matter more likely than not."""
        return tuple(chances > 0.5 for chances in self.probabilities)

    @property
    def sets(self) -> tuple[list[np.ndarray], ...]:
        """For each mode, arrays of alike indices that each hold one that matters, with probability 0.95."""
        parts = jax.device_get((self._pooled().included, self.probabilities, self.likeness))
        return tuple(credible_sets.credible_sets(*mode) for mode in zip(*parts, strict=True))

    @usual_promotion()
    def at_fdr(self, rate: float = 0.1) -> tuple[Any, ...]:
        """A mask for each mode, with at most that expected share of indices that do not matter."""
        return credible_sets.within_fdr(self.probabilities, rate)

    @property
    @usual_promotion()
    def coef(self) -> Any:
        """The posterior mean of the coefficient. Unlike a Selection's, it has no exact zeros.

        Of a cell that is curved, it is the slope of the best line through the curve.
        """
        if np.ndim(self.status):
            return self._each(lambda one: one.coef)
        return self._shown(curves.mean_coefs(self._pooled(), self.features, self.live)[0], 0)

    @usual_promotion()
    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """Credible intervals ``(low, high)``, each shaped like ``coef``.

        A cell's interval holds its effect with that probability, and also given that the cell
        matters. So an unsure cell's runs from zero to as far as its effect might go.
        """
        draws, tails, (first, *others) = self._pooled(), _tails(level), map(range, self.live.shape)
        xp, parts = namespace(draws.loss), []
        step = max(2**22 * len(first) // (draws.center_eta.size * self.live.size), 1)
        for top in first[::step]:
            coefs = curves.slopes(draws, self.features, (first[top : top + step], *others))
            parts.append(sampled.bounds(self._shown(coefs, 1), tails, xp))
        low, high = xp.concatenate(parts, -self.live.ndim) * self.live + 0.0
        return low, high

    @usual_promotion()
    def curve(self, *cell: int | str, level: float = 0.9, at: Any = None) -> Curve:
        """The effect of one cell, such as ``curve(2, "drying")``, over its range or ``at`` some values.

        As with :meth:`interval`, the band holds it with that probability at each value, and also
        given that the cell matters.
        """
        indices, tails, draws = cell_of(self, cell), _tails(level), self._pooled()
        values, own = values_of(self, self.features, indices, at), np.ix_(*indices)
        slopes = (curves.slopes(draws, self.features, indices) * self.live[own]).reshape(
            *draws.center_eta.shape, 1
        )
        X = curves.in_range(
            draws, self.features, self.live, values.reshape(-1, *[1] * len(cell)), indices
        )
        effects = slopes * (X - self.center[own]).ravel()
        if self.features is not None:
            effects = effects + curves.added(draws, self.features, X, indices, bends=True)
        effects = self._shown(effects, 1)
        return Curve(values, effects.mean(0), *sampled.bounds(effects, tails, namespace(effects)))

    def linear_predictor(self, X: Any, *, offset: Any = None, covariates: Any = None) -> Any:
        """The posterior mean of the linear predictor: (n,), or (n, outputs)."""
        if np.ndim(self.status):
            return self._each(
                lambda one: one.linear_predictor(X, offset=offset, covariates=covariates)
            )
        eta = self._over_draws(self._new(X, offset, covariates), lambda eta, _: eta.mean(0))
        return eta[:, 0] if self.family.n_outputs == 1 else like_responses(eta, self.training)

    def predict(self, X: Any, *, offset: Any = None, covariates: Any = None) -> Any:
        """The mean of y, averaged over the posterior; (n, K) probabilities with classes."""
        if np.ndim(self.status):
            return self._each(lambda one: one.predict(X, offset=offset, covariates=covariates))
        parameters = self._pooled().parameters
        mean = self._over_draws(
            self._new(X, offset, covariates),
            lambda eta, _: sampled.mean_response(self.family, parameters, eta),
        )
        return like_responses(mean, self.training)

    def predict_interval(
        self,
        X: Any,
        level: float = 0.9,
        *,
        offset: Any = None,
        covariates: Any = None,
        trials: Any = None,
    ) -> tuple[Any, Any]:
        """``(low, high)`` between which a new y falls with that probability, noise included.

        For ``"binomial"`` it is the share of successes in ``trials``. A family without ``sample``
        is taken to be normal, with the variance that its curvature implies.
        """
        family, tails, draws = self.family, _tails(level), self._pooled()
        if family.classes:
            raise ValueError(
                "Classes have no order, so no interval; predict gives their probabilities."
            )
        if family.sample is None and (
            family.n_outputs != 1 or family.y_columns != 1 or family.learn
        ):
            raise ValueError(
                f"The {family.name} family has no sample function to draw a new y with."
            )
        if (trials is not None) != family.trials:
            raise ValueError("Pass trials= if, and only if, the family is binomial.")
        new = self._new(X, offset, covariates)
        each = {}
        if trials is not None:
            trials = trials + np.zeros(len(new.X)) if np.ndim(trials) == 0 else trials
            each["trials"] = per_sample("trials", trials, new.X)[:, 0]

        def bounds(eta: Any, rows: np.ndarray) -> Any:
            more = {name: values[rows] for name, values in each.items()}
            y = sampled.new_responses(family, draws.parameters, draws.dispersion, eta, more)
            xp, count = namespace(eta), math.prod(y.shape[:2])
            ordered = xp.sort(xp.moveaxis(xp.asarray(y).reshape(count, *y.shape[2:]), 0, -1))
            return ordered[..., np.round(tails * (count - 1)).astype(int)]

        found = like_responses(self._over_draws(new, bounds), self.training, 1)
        return found[..., 0], found[..., 1]

    def to_arviz(self, X: Any = None, y: Any = None, **more: Any) -> Any:
        """The draws as ArviZ's own object, for its diagnostics and plots. Needs the ``arviz`` extra.

        It holds each sample's log-likelihood, for ``arviz.loo``, unless samples are tied by lots, drift
        or risk sets. Where X was large or weighted, or the model was loaded or indexed, pass the
        training data for that, with any ``offset``, ``covariates`` and ``trials``. Each sample then
        counts once, and several responses count as independent.
        """
        arviz, draws = require("arviz", "arviz"), jax.device_get(self._single().draws)
        modes = [label.replace("-", "_").replace(" ", "_") for label in mode_labels(self.live.ndim)]
        outputs = ["output"] * (self.family.n_outputs > 1)
        values = {name: getattr(draws, name) for name in ("rank", "dispersion", "loss")}
        coefs = curves.slopes(draws.pooled(), self.features, [*map(range, self.live.shape)])
        coefs = coefs.reshape(*draws.loss.shape, *coefs.shape[1:])
        values["coef"] = self._shown(coefs * np.asarray(self.live), 2)
        if draws.shapes is not None:
            values["curved"] = (draws.shapes.any((2, 3, 4)) & (draws.rank > 0)).astype(np.int8)
        dims = {"coef": outputs + modes}
        for mode, included in zip(modes, draws.included, strict=True):
            values[f"{mode}_matters"], dims[f"{mode}_matters"] = included.astype(np.int8), [mode]
        values |= {
            n: v
            for n in ("covariate_coef", "parameters", "spreads")
            if (v := getattr(draws, n)).size
        }
        coords = {mode: list(names) for mode, names in zip(modes, self.names, strict=True) if names}
        groups, dims["y"] = {"posterior": values}, ["observation"]
        data = log_likelihood.remembered(self) if X is None else self._checked(X, y, **more)
        if data is not None and not draws.spreads.size and self.family.coupling is None:
            found = self._log_likelihoods(*data)
            groups["log_likelihood"] = {"y": np.asarray(found).T.reshape(*draws.loss.shape, -1)}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords, dims=dims)
        return arviz.from_dict(groups, coords=coords, dims=dims)

    def _checked(
        self, X: Any, y: Any, offset: Any = None, covariates: Any = None, trials: Any = None
    ) -> tuple[NewData, Any]:
        given = by_sample(unlabelled(X)[1].samples, {"y": y, "trials": trials})[1]
        new = self._new(X, offset, covariates)
        y = as_response(self.family, given["y"], getattr(self.training, "grades", None))[0]
        if trials is not None:
            trials = (as_numbers("trials", given["trials"]) + np.zeros(len(new.X)))[:, None]
        y = per_sample("y", y, new.X, None, takes_gaps(self.family))
        return new, shape_response(self.family, y, trials, np.ones(len(y)))[1]

    def _log_likelihoods(self, new: NewData, y: Any) -> Any:
        draws = self._pooled()
        return self._over_draws(
            new,
            lambda eta, rows: log_likelihood.log_likelihoods(
                self.family, draws.parameters, draws.dispersion, eta, y[rows]
            ),
        )

    def _single(self) -> "Posterior":
        if np.ndim(self.status):
            raise TypeError("This is a batch of posteriors. Index it first, or use jax.vmap.")
        return self

    def _each(self, function: Callable[["Posterior"], Any]) -> Any:
        parts = [function(self[i]) for i in range(len(self.status))]
        return namespace(*parts).stack(parts)

    def _pooled(self) -> Draws:
        return self._single().draws.pooled()

    def _shown(self, coef: Any, axis: int) -> Any:
        """Without an axis for a single output, and without the shift that all classes share."""
        if self.family.classes and not self.family.reference:
            return coef - coef.mean(axis, keepdims=True)
        return (
            coef.squeeze(axis)
            if self.family.n_outputs == 1
            else like_responses(coef, self.training, axis)
        )

    def _new(self, X: Any, offset: Any, covariates: Any) -> NewData:
        outputs, n_covariates = self._pooled().covariate_coef.shape[1:]
        known: dict[str, Any] = {
            "shape": self.live.shape,
            "names": self.names,
            "training": self.training,
        }
        return check_new(
            X, offset, covariates, **known, n_covariates=n_covariates, n_outputs=outputs
        )

    @usual_promotion()
    def _over_draws(self, new: NewData, reduce: Callable[[Any, np.ndarray], Any]) -> Any:
        """``reduce(eta, rows)`` of the draws' linear predictors, for a few samples at a time."""
        draws, parts, first = self._pooled(), [], 0
        xp, dtype = namespace(draws.loss, new.X), draws.loss.dtype
        new = new._replace(X=curves.in_range(draws, self.features, self.live, new.X))
        with jax.enable_x64(True) if xp is np else contextlib.nullcontext():
            for batch in sampled.in_batches(new, 4 * draws.center_eta.size):
                with jax.default_matmul_precision("highest"):
                    eta = etas_of(self, batch)
                eta, count = eta.astype(dtype), eta.shape[1]
                # Repeating the last sample up to a power of two spares most compilations.
                length = max(2 ** (count - 1).bit_length(), 128) * (count > 0)
                rows = np.minimum(np.arange(length), count - 1)
                parts.append(xp.asarray(reduce(eta[:, rows], first + rows))[:count])
                first += count
        return xp.concatenate(parts)

    def lines(self) -> list[tuple[str, str]]:
        """The lines of a summary: what matters, the sets of near-copies, and how sure the chains are."""
        chances = jax.device_get(self.probabilities)
        lines = support_lines([chance > 0.5 for chance in chances], self.names, chances)
        for noun, found, names, size in zip(
            mode_labels(len(chances)), self.sets, self.names, self.live.shape, strict=True
        ):
            texts = [
                credible_sets.describe(members, labels_of(names, size))
                for members in found
                if len(members) > 1
            ]
            lines += [(f"{noun} sets", "; ".join(texts))] * bool(texts)
        lines += forced_lines(self.forced, self.names)
        learnt = () if self.neighbour_probs is None else np.asarray(self.neighbour_probs)
        for noun, own in zip(mode_labels(len(chances)), learnt, strict=False):
            text = "matter together with probability {:.2f}, and are alike with {:.2f}".format(*own)
            lines += [(f"{noun} neighbours", text)] * bool(own.any())
        error = f"each has a Monte Carlo error of {float(self.monte_carlo_error):.3f} at most"
        return [
            *lines,
            (
                "signal",
                "assumed, since each mode has an index forced in"
                if assumes_signal(self)
                else f"probability {float(self.signal_probability):.2f}",
            ),
            *curve_lines(self.curved, self.names, float(self.curve_probability))
            * (self.features is not None),
            ("probabilities", error),
        ]

    def _repr_html_(self) -> str:
        return super()._repr_html_() + heatmap_html(self)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        title = f"Posterior: {self.family.name}"
        if brief := self._in_brief(title):
            return brief
        return title, [*self.lines(), *notes_in(self.remarks)]


def assumes_signal(posterior: Posterior) -> bool:
    """Whether the prior left no mode that could be empty."""
    masks = [mask for mask in posterior.forced or () if len(mask) > 1]
    return bool(masks) and all(mask.any() for mask in masks)


def etas_of(posterior: Posterior, new: NewData) -> Any:
    """Each draw's linear predictors of checked data: (draws, n, outputs)."""
    draws, features = posterior.draws.pooled(), posterior.features
    more = 0 if features is None else curves.added(draws, features, new.X)
    return sampled.linear_predictors(draws, posterior.center, posterior.live, new, more)
