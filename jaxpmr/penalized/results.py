"""What ``fit`` and ``path`` return: pytrees, so that they can be batched."""

from dataclasses import InitVar, dataclass, field, fields, replace
from typing import Any, Self

import jax
import numpy as np

from jaxpmr._internal.basics import STATIC
from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr._internal.tracing import is_traced, namespace
from jaxpmr.families import Family
from jaxpmr.penalized import curves
from jaxpmr.penalized.curves import Curve
from jaxpmr.penalized.options import Start as Start
from jaxpmr.penalized.predictions import mean_of, survival_of
from jaxpmr.penalized.standard_errors import StandardErrors, standard_errors
from jaxpmr.penalized.units import supports_of
from jaxpmr.preprocessing.arrays import as_numbers
from jaxpmr.preprocessing.axis_labels import Names, by_sample, unlabelled
from jaxpmr.preprocessing.features import Features
from jaxpmr.preprocessing.training import NewData, Training, check_new, like_responses
from jaxpmr.results.accessors import RowsAndColumns
from jaxpmr.results.base import Result
from jaxpmr.results.summary import curve_lines, forced_lines, support_lines
from jaxpmr.results.svg import heatmap_html

CRITERIA_OF_A_FIT = ("df", "aic", "bic")


def _ranks(rank: Any) -> str:
    return " x ".join(str(int(size)) for size in np.ravel(rank))


@pickled_by_name
@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Fit(RowsAndColumns, Result):
    """A fitted model, in the units of the X that was passed.

    Attributes:
        coef: B, shaped like one predictor; with K classes, (K, ...). With a basis, each cell's
            entry is the slope of the best line through its curve.
        intercept: b; with K classes, (K,).
        covariate_coef: One for each covariate; with K classes, (K, covariates).
        factors: One (size, rank) array for each mode, so that ``coef = U @ V.T`` for a matrix,
            except at constant cells, where ``coef`` is 0. With K classes, (K, size, rank). A basis
            has one more, and the product is then the weight of each cell's value and features. For
            a network, each component is there twice: as it is, and transposed.
        supports: For each mode, a mask of the indices that have any effect.
        rank: The rank that was asked for. Under a penalty on the coefficient, the components that it has.
        lam: The penalty's strength.
        objective: Loss plus penalty, where the penalty acts on the standardised factors.
        loss: The negative log-likelihood alone, summed over samples.
        residual: The stationarity residual, which has no units.
        n_iter: Iterations taken, not counting the pilot fit's.
        status: A :class:`Status` code.
        history: The objective at the start and after each iteration, then NaN; or ``None``.
        center: A typical X, and
        center_eta: the linear predictor there. Predicting from these loses no precision when X
            has a large mean.
        family: The family that was fitted.
        names: For each mode, its names or ``None``.
        training: What it remembers of its data, to align and check new data.
        core: A Tucker model's core, with one axis for each factor's columns; otherwise ``None``.
        features: The basis as it was learnt, or ``None`` if all effects are straight.
        curve_coef: Then ``coef`` with a last axis: the weight of each feature, less its best line.
        forced: For each mode, a mask of the indices that were not open to selection: those that
            the penalty spares, or that the prior has ``always``. ``None`` in older files.
        criteria: What :attr:`df`, :attr:`aic` and :attr:`bic` read. ``None`` for a posterior's fit, and
            in older files.
        penalty: The penalty's name, or each mode's. It is empty for a posterior's fit, in older
            files, and once JAX or a sweep has rebuilt the fit from its arrays.
    """

    coef: Any
    intercept: Any
    covariate_coef: Any
    factors: tuple[Any, ...]
    supports: tuple[Any, ...]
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
    family: Family
    names: Names = field(default=(), metadata=STATIC)
    training: Training | None = None
    core: Any = None
    features: Features | None = None
    curve_coef: Any = None
    forced: tuple[Any, ...] | None = None
    criteria: dict[str, Any] | None = None
    # No field, and so no part of the pytree: fits stack whatever their penalties, also with stored ones.
    penalty: InitVar[str] = field(default="", kw_only=True)

    def __post_init__(self, penalty: str) -> None:
        object.__setattr__(self, "penalty", penalty)

    def __getitem__(self, index: Any) -> Self:
        return replace(super().__getitem__(index), penalty=self.penalty)  # type: ignore[attr-defined]

    @property
    def df(self) -> Any:
        """The degrees of freedom of the coefficient, as on a :class:`Path`."""
        return self.criteria and self.criteria["df"]

    @property
    def aic(self) -> Any:
        """Akaike's criterion, up to a constant; lower is better."""
        return self.criteria and self.criteria["aic"]

    @property
    def bic(self) -> Any:
        """Schwarz's criterion, up to a constant; lower is better."""
        return self.criteria and self.criteria["bic"]

    @usual_promotion()
    def standard_errors(
        self,
        X: Any,
        y: Any,
        kind: str = "model",
        *,
        weights: Any = None,
        offset: Any = None,
        covariates: Any = None,
        trials: Any = None,
    ) -> StandardErrors:
        """The standard errors of ``coef``, ``intercept`` and ``covariate_coef``, from the fitted data.

        **They ignore the selection.** The support and the rank are taken as known beforehand, and a
        penalty's bias is not allowed for. For intervals that allow for both, use :func:`select`.

        Args:
            kind: ``"model"`` trusts the family's variance. ``"sandwich"`` (HC0) needs only the mean
                to be right, and the samples to be independent.
        """
        return standard_errors(self, X, y, kind, weights, offset, covariates, trials)

    @property
    def grades(self) -> tuple[str, ...] | None:
        """The labels of ``predict``'s columns, if y had grades other than 0, 1, 2 and so on."""
        return None if self.training is None else self.training.grades

    @property
    def curved(self) -> Any:
        """A mask of the cells whose effect is not a straight line."""
        if self.features is None:
            return np.zeros(self.center.shape, bool)
        bends = (self.curve_coef != 0).any(-1)
        return bends if self.family.n_outputs == 1 else bends.any(np.ndim(self.status))

    @usual_promotion()
    def curve(self, *cell: int | str, at: Any = None) -> Curve:
        """The effect of one cell, such as ``curve(2, "drying")``, over its range or ``at`` some values."""
        indices, outputs = curves.cell_of(self, cell), self.family.n_outputs
        values, own = curves.values_of(self, self.features, indices, at), np.ix_(*indices)
        center = self.center if self.features is None else self.features.center
        slope = self.coef.reshape(outputs, *center.shape)[:, *own].reshape(outputs, 1)
        effect = slope * (values - center[own].ravel())
        if self.features is not None:
            weights = self.curve_coef.reshape(outputs, *center.shape, -1)[:, *own]
            X = values.reshape(-1, *[1] * len(cell))
            features = curves.within(self.features, indices)
            line = slope.reshape(weights.shape[:-1])
            effect = effect + curves.curve_correction(features, line, weights, X)
        return Curve(values, effect[0] if outputs == 1 else effect)

    def new_data(self, X: Any, offset: Any = None, covariates: Any = None) -> NewData:
        """Data to predict from: aligned by name, encoded and checked.

        It warns if X lies far outside what was fitted, or if the fit had an offset and this has none.
        """
        return check_new(
            X,
            offset,
            covariates,
            shape=self.center.shape[np.ndim(self.status) :],
            names=self.names,
            training=self.training,
            n_covariates=self.covariate_coef.shape[-1],
            n_outputs=self.family.n_outputs,
        )

    @usual_promotion()
    def linear_predictor(self, X: Any, *, offset: Any = None, covariates: Any = None) -> Any:
        """``b + <B, X>`` plus any curves, offset and covariates: (n,), or (n, K) with classes."""
        batch, outputs = np.shape(self.status), self.family.n_outputs
        X, offset, covariates = self.new_data(X, offset, covariates)
        shape, wanted = X.shape[1:], covariates.shape[1]
        parts = (self.coef, self.center, self.center_eta, self.covariate_coef)
        coef, center, center_eta, slopes = (as_numbers("the fit", part) for part in parts)
        cells = int(np.prod(shape))
        coef, center = coef.reshape(*batch, outputs, cells), center.reshape(*batch, cells, 1)
        origin = center.reshape(-1, cells, 1)[0]
        with jax.default_matmul_precision("highest"):
            eta = coef @ (X.reshape(len(X), cells).T - origin) + coef @ (origin - center)
            eta += center_eta.reshape(*batch, outputs, 1)
            if self.features is not None:
                eta = eta + curves.curve_correction_of_fit(self, X)
            if wanted:
                eta = eta + slopes.reshape(*batch, outputs, wanted) @ covariates.T
        if offset is not None:
            eta = eta + offset.T
        eta = eta[..., 0, :] if outputs == 1 else eta.swapaxes(-1, -2)
        eta = like_responses(eta, self.training)
        return namespace(self.coef, eta).asarray(eta.astype(self.coef.dtype))

    def predict(self, X: Any, *, offset: Any = None, covariates: Any = None) -> Any:
        """The mean of y: a value, a probability or a rate; (n, K) probabilities with classes."""
        return self._mean(self.linear_predictor(X, offset=offset, covariates=covariates))

    def _mean(self, eta: Any) -> Any:
        batch = np.ndim(self.status)
        eta = (
            eta.reshape(*eta.shape[: batch + 1], self.family.n_outputs)
            if self.family.n_outputs > 1
            else eta
        )
        return like_responses(mean_of(self.family, eta, batch), self.training)

    def survival(
        self, X: Any, times: Any, *, strata: Any = None, offset: Any = None, covariates: Any = None
    ) -> Any:
        """The chance that each sample lasts beyond each of ``times``, (n, times), for cox and weibull."""
        given = {"offset": offset, "covariates": covariates, "strata": strata}
        _, given = by_sample(unlabelled(X)[1].samples, given)
        strata = None if strata is None else as_numbers("strata", given["strata"])
        eta = self.linear_predictor(X, offset=offset, covariates=covariates)
        return survival_of(self.family, eta, times, strata, np.ndim(self.status))

    def _penalty_lines(self) -> list[tuple[str, str]]:
        return [("penalty", self.penalty)] if self.penalty else []  # type: ignore[attr-defined]

    def _output_lines(self) -> list[tuple[str, str]]:
        """Each class's or response's own selection, if they differ, as under ``per_class``."""
        if self.family.n_outputs == 1:
            return []
        nonzero = np.asarray(self.coef != 0).reshape(-1, *self.center.shape) | (
            self.features is not None and self.curve_coef.any(-1)
        )
        each = [supports_of(own[None]) for own in nonzero[: len(nonzero) - self.family.reference]]
        if all(np.array_equal(*pair) for own in each for pair in zip(own, each[0], strict=True)):
            return []
        noun = "class" if self.family.classes else "output"
        return [
            (f"{noun} {k} {label}", text)
            for k, own in enumerate(each)
            for label, text in support_lines(own, self.names)
        ]

    def _learnt_lines(self) -> list[tuple[str, str]]:
        values = {name: np.asarray(self.family.params[name]) for name, _ in self.family.learn}
        lines = [(name, np.array2string(value, precision=4)) for name, value in values.items()]
        return [("grades", " < ".join(self.grades)), *lines] if self.grades else lines

    def _repr_html_(self) -> str:
        return super()._repr_html_() + heatmap_html(self)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        title = f"{type(self).__name__}: {self.family.name}"
        if brief := self._in_brief(title):
            return brief
        lam = ", ".join(f"{value:.4g}" for value in np.ravel(self.lam))
        lines = [
            *support_lines(self.supports, self.names),
            *self._output_lines(),
            *forced_lines(self.forced, self.names),
            *curve_lines(self.curved, self.names),
            *self._penalty_lines(),
            *self._learnt_lines(),
            self._status_line(),
        ]
        if self.training is not None and np.any(counts := self.training.n_missing):
            text = "{:,.0f} sample(s) dropped, {:,.0f} value(s) imputed".format(*counts.tolist())
            lines.append(("missing", text))
        return f"{title}, rank {_ranks(self.rank)}, lam {lam}", lines


@pickled_by_name
@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Path(Fit):
    """Fits along a grid: every field of :class:`Fit`, with a leading axis. ``path[i]`` is a Fit.

    Attributes:
        df: The degrees of freedom of the coefficient: ``r (p + q - r)`` for each output, where it
            has rank r on p rows and q columns of its own. Shrinkage is not allowed for, except
            under a penalty on the coefficient.
        dispersion: The noise level that each fit leaves; 1 where the family has none.
        aic: Akaike's criterion, and
        bic: Schwarz's, and
        ebic: that with a price for the search among supports. They are those of :func:`select`.
            Lower is better, and a fit that failed or is saturated has infinity. All five are
            ``None`` in older files.
    """

    df: Any = None
    dispersion: Any = None
    aic: Any = None
    bic: Any = None
    ebic: Any = None

    @property
    def lams(self) -> Any:
        """The grid of regularisation strengths."""
        return self.lam

    def __len__(self) -> int:
        return len(self.lam)

    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        criteria = (
            None if part.df is None else {name: getattr(part, name) for name in CRITERIA_OF_A_FIT}
        )
        return part if np.ndim(part.status) else retyped(part, Fit, criteria=criteria)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        if is_traced(self) or np.ndim(self.status) != 1:
            return super()._summary()
        sizes = np.stack([np.sum(support, -1) for support in self.supports], 1)
        ranks = [f", rank {_ranks(rank)}" for rank in np.asarray(self.rank)]
        varies = len(set(ranks)) > 1
        texts = [
            " x ".join(map(str, own)) + " selected" + rank * varies
            for own, rank in zip(sizes, ranks, strict=True)
        ]
        lines = [
            (f"lam {float(self.lam[i]):.4g}", text)
            for i, text in enumerate(texts)
            if not i or text != texts[i - 1]
        ]
        title = f"Path: {self.family.name}{ranks[0] * (not varies)}, {len(self)} lambdas"
        return title, [*lines, *self._penalty_lines(), self._status_line()]


def retyped(fit: Fit, kind: Any, **more: Any) -> Any:
    """The fields of a :class:`Fit`, in one of its relatives."""
    return kind(
        **{**{f.name: getattr(fit, f.name) for f in fields(Fit)}, "penalty": fit.penalty, **more}  # type: ignore[attr-defined]
    )
