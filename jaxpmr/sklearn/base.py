"""What the estimators share: taking in labelled data, and choosing between tuning and fitting."""

import inspect
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

import jaxpmr as pmr
from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr.preprocessing.arrays import as_numbers, is_pandas
from jaxpmr.preprocessing.axis_labels import (
    Labelled,
    Labels,
    by_sample,
    declared_by,
    is_labelled,
    names_of,
    unlabelled,
)
from jaxpmr.preprocessing.samples import check_weights
from jaxpmr.preprocessing.training import aligned
from jaxpmr.results.cautions import quietly, warn_once, warn_unused
from jaxpmr.selection.host import on_host

_SMALL = 100_000  # entries of X, below which compiling takes far longer than fitting
_FOLDS = 5
_DECLARED = ("groups", "order", "covariates")
_FOR_TUNING = (
    "criterion",
    "folds",
    "groups",
    "order",
    "weight_kind",
    "expected",
    "precision",
    "prior",
)


@pickled_by_name
class Estimator(BaseEstimator):
    """``lam=None`` and ``rank=None`` mean that the estimator chooses them."""

    __metadata_request__fit: ClassVar = {"groups": True, "order": True}

    rank: int | None
    lam: float | None
    criterion: str
    cv: Any
    random_state: Any
    weight_kind: str | None = None
    missing: str | None = None

    @property
    def _is_fixed(self) -> bool:
        return self.lam is not None and self.rank is not None

    @property
    def _allows_nan(self) -> bool:
        return self.missing not in (None, "error")

    def _numbers(self, name: str, value: Any) -> Any:
        """Masked values as NaN, where scikit-learn would drop the mask and use what is under it."""
        parts = value if isinstance(value, list | tuple) else [value]
        if not any(map(np.ma.is_masked, parts)):
            return value
        if name == "X" and self._allows_nan:
            return as_numbers(name, value)
        raise ValueError(
            f"{name} has masked values, which count as missing (NaN). Remove those samples"
            + (", or set missing='drop' or missing='impute'." if name == "X" else ".")
        )

    def _check_training(
        self, X: Any, y: Any, columns: dict[str, Any], **checks: Any
    ) -> tuple[Labelled, np.ndarray, dict[str, Any]]:
        """X with its names, and y and the other ``columns`` in the order of its samples."""
        labels, sides = Labels(), {name: columns.get(name) for name in _DECLARED}
        columns = columns | {k: v for k, v in declared_by(X, **sides).items() if v is not None}
        if is_pandas(X) and X.ndim == 2:  # scikit-learn keeps its columns' names too
            labels = Labels(names_of(X.index), (names_of(X.columns),))
        elif is_labelled(X):
            X, labels = unlabelled(X)
        samples, columns = by_sample(labels.samples, {"y": y, **columns})
        y = self._numbers("y", columns.pop("y"))
        shape = y.shape if checks.get("multi_output") and getattr(y, "ndim", 0) > 2 else None
        X, y = validate_data(
            self,
            self._numbers("X", X),
            y if shape is None else np.reshape(y, (len(y), -1)),
            dtype=np.float64,
            ensure_min_samples=3,
            ensure_all_finite="allow-nan" if self._allows_nan else True,
            **checks,
        )
        y = y if shape is None else y.reshape(shape)
        if columns["weights"] is not None:
            columns["weights"] = check_weights(columns["weights"], X)
        return Labelled(X, labels._replace(samples=samples)), y, columns

    def _check_new(self, X: Any, **checks: Any) -> np.ndarray:
        check_is_fitted(self)
        if is_labelled(X) and not is_pandas(X):
            result = self.results_[0]
            X = aligned(X, result.names, getattr(result, "training", None))[0]
        return validate_data(
            self,
            self._numbers("X", X),
            dtype=np.float64,
            reset=False,
            ensure_all_finite="allow-nan" if self._allows_nan else True,
            **checks,
        )

    def _changed(self, *names: str) -> dict[str, Any]:
        """Those of these parameters that are not at their defaults."""
        defaults = inspect.signature(type(self).__init__).parameters
        values = {name: getattr(self, name) for name in names}
        return {
            name: value
            for name, value in values.items()
            if not isinstance(value, str | int | None)
            or name not in defaults
            or value != defaults[name].default
        }

    @on_host
    def _tuned_or_fixed(
        self,
        select: Callable[..., Any],
        fit: Callable[..., Any],
        X: Labelled,
        y: np.ndarray,
        **options: Any,
    ) -> Any:
        options = {"weight_kind": self.weight_kind, "missing": self.missing, **options}
        options |= self._changed("criterion")
        if not (self.cv is None or (isinstance(self.cv, int) and self.cv == _FOLDS)):
            options["folds"] = self.cv
        options = {name: value for name, value in options.items() if value is not None}
        if "weights" not in options and options.pop("weight_kind", None):
            warn_unused("weight_kind", "there is no sample_weight")
        if self._is_fixed:
            for name in _FOR_TUNING:
                if options.pop(name, None) is not None:
                    reason = "rank and lam are both given, so nothing is chosen"
                    warn_unused("cv" if name == "folds" else name, reason)
        elif "folds" in options and self.criterion != "cv" and "penalty" not in options:
            warn_unused("cv", "it is for criterion='cv'")
            del options["folds"]
        has_labels = options.keys() & _DECLARED or not isinstance(options.get("folds", 0), int)
        if not has_labels and (self._is_fixed or select is not pmr.select):  # which pads by itself
            X, y, options["weights"] = _padded(X, y, options.get("weights"))
        with quietly():
            if self._is_fixed:
                return jax.device_get(fit(X, y, rank=self.rank, lam=self.lam, **options))
            if not isinstance(seed := self.random_state, int | np.integer):
                seed = check_random_state(seed).randint(2**31 - 1)
            if seed != 0:
                options["key"] = seed
            if self.lam is not None:
                options["lams"] = [self.lam]
            return select(X, y, ranks=self.rank, **options)

    def _keep_cautions(self, results: list[Any]) -> None:
        self.results_ = results
        found = (text for result in results for text in getattr(result, "cautions", ()))
        self.cautions_ = tuple(dict.fromkeys(found))
        warn_once(self.cautions_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._allows_nan
        return tags


def _padded(X: Labelled, y: np.ndarray, weights: Any) -> tuple[Labelled, np.ndarray, Any]:
    """Fill small data up to a power of two with samples of weight 0.

    Folds of slightly different sizes then share one compilation.
    """
    (array, labels), n = (X.array, X.labels), len(y)
    if array.size > _SMALL:
        return X, y, weights
    rows = np.arange(max(256, 2 ** math.ceil(math.log2(n)))) % n
    samples = labels.samples and tuple(labels.samples[row] for row in rows)
    weights = np.pad(check_weights(weights, array), (0, len(rows) - n))
    return Labelled(array[rows], labels._replace(samples=samples)), y[rows], weights
