"""Repeating a selection on parts of the samples, as ``cross_validate`` and ``stability`` do."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxpmr.bayes.prior_checks import by_position
from jaxpmr.bayes.serial_dependence import alike_neighbours
from jaxpmr.families import Family
from jaxpmr.models.likelihood import Likelihood
from jaxpmr.penalized.criteria import CRITERIA
from jaxpmr.preprocessing.cellwise_outliers import winsorise_cellwise_outliers
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.preprocessing.standardize import prepare
from jaxpmr.results.cautions import quietly, warn_unused
from jaxpmr.results.remarks import texts_of
from jaxpmr.selection.host import of_rows, samples_of
from jaxpmr.selection.select import basis_for, select

_ALIKE = 30  # characters; cautions that start alike are of one kind
_PRECISION = 0.05  # rough chains do, since the runs are averaged


@dataclass(frozen=True)
class Resampling:
    """Data that were checked, aligned and tamed once, and a selector to run on parts of them."""

    samples: Samples
    selector: Callable[..., Any]
    options: dict[str, Any]
    cautions: tuple[str, ...]
    X: np.ndarray  #: for the selector; as given, where y has a say in what becomes of wild cells

    @classmethod
    def of(
        cls, X: Any, y: Any, family: str | Family, selector: Callable[..., Any], **options: Any
    ) -> "Resampling":
        """The selector is to get plain arrays, and only those keywords that the user gave."""
        basis = basis_for(**options) if selector is select else None
        given = replace(samples_of(X, y, family, options), basis=basis)
        samples = winsorise_cellwise_outliers(given, blind=True)
        if options.get("weight_kind") is not None and not samples.weighted:
            warn_unused("weight_kind", "there are no weights")
            options["weight_kind"] = None
        checked = {
            **of_rows(samples, slice(None)),
            "trials": samples.y[:, -1] if samples.family.trials else None,
            "groups": samples.groups,
            "order": samples.order if samples.clock.times is None else samples.clock.times,
            "weight_kind": options.get("weight_kind"),
            "missing": _policy(samples) if is_ours(selector) else None,
        }
        if options.get("prior") is not None:  # the selector will not see the names
            checked["prior"] = by_position(options["prior"], samples)
        if is_ours(selector) and options.get("criterion", "evidence") == "evidence":
            checked["precision"] = options.get("precision", _PRECISION)
        elif is_ours(selector) and options["criterion"] in CRITERIA:
            checked |= {"groups": None, "order": None}  # they shape the parts, and nothing else
        options = {name: value for name, value in options.items() if name not in checked}
        options |= {name: value for name, value in checked.items() if value is not None}
        as_fitted = (
            samples if basis is None or samples is given else winsorise_cellwise_outliers(given)
        )
        return cls(
            samples, selector, options, texts_of(as_fitted.remarks), (given if basis else samples).X
        )

    def select(self, part: Samples) -> Any:
        """Run the selector with the weights of ``part``, keeping its cautions quiet."""
        y = part.y[:, 0] if part.family.trials else part.y
        X = self.X
        if part.gaps is not None:
            X = np.where(part.gaps, np.nan if is_ours(self.selector) else part.X, X)
        with quietly():
            return self.selector(X, y, part.family, **self.options | {"weights": part.weights})

    def drift(self, family: Family, eta: np.ndarray, rows: np.ndarray) -> tuple[str, ...]:
        """A caution if neighbours' residuals are alike and the user gave neither lots nor times."""
        samples = self.samples
        if samples.groups is not None or samples.order is not None:
            return ()
        everyone, weights = np.zeros((len(samples.X), *eta.shape[1:])), np.zeros(len(samples.X))
        everyone[rows], weights[rows] = eta, 1
        slopes = _slopes(family, everyone.reshape(len(weights), -1).T, samples.y, weights)
        return alike_neighbours(np.asarray(slopes).T, replace(samples, weights=weights))


def _policy(samples: Samples) -> str | None:
    """The ``missing=`` with which to repeat a selection on these samples."""
    if samples.gaps is not None:
        return "impute"
    return "drop" if np.isnan(samples.y).any() else None


def is_ours(selector: Callable[..., Any]) -> bool:
    """Whether this is ``select`` or one of its rivals, which take its keywords."""
    return getattr(selector, "__module__", "").startswith("jaxpmr.")


def null_model(part: Samples, rows: np.ndarray) -> tuple[Family, np.ndarray]:
    """Fit the intercept and covariates to ``part``: the family, and the linear predictors of ``rows``."""
    data = prepare(
        replace(part, X=np.zeros((len(part.X), 1)), symmetric=False), True, np.dtype(np.float64)
    )
    (family, fixed), scaling = jax.device_get(_null_fit(data.likelihood)), data.covariate_scaling
    covariates = (part.covariates[rows] - scaling.center) / scaling.scales[0] * scaling.live
    eta = fixed[0] + covariates @ fixed[1:] + (0 if part.offset is None else part.offset[rows])
    return family, eta[:, 0] if family.n_outputs == 1 else eta


def recurring(found: Sequence[Iterable[str]], own: tuple[str, ...]) -> tuple[str, ...]:
    """The kinds of caution that most of the runs gave, and that are not among ``own``."""
    kinds: dict[str, list[str]] = {}
    for text in (text for cautions in found for text in cautions):
        kinds.setdefault(_kind(text), []).append(text)
    known = set(map(_kind, own))
    return tuple(
        f"In {min(len(texts), len(found))} of {len(found)} runs: {texts[0]}"
        for kind, texts in kinds.items()
        if kind not in known and 2 * len(texts) > len(found)
    )


def _kind(caution: str) -> str:
    return "".join(c for c in caution if not c.isdigit())[:_ALIKE]


@jax.jit
def _null_fit(likelihood: Likelihood) -> tuple[Family, jax.Array]:
    likelihood = likelihood.calibrated()
    return likelihood.family, likelihood.null().fixed


@jax.jit
def _slopes(family: Family, eta: jax.Array, y: jax.Array, weights: jax.Array) -> jax.Array:
    return Likelihood(family, y, weights, 0 * eta, 0 * eta).gradient(eta)
