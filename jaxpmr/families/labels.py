"""Whole-number labels: classes, and grades that have an order."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.nn import softplus

from jaxpmr._internal.limits import MAX_CLASSES, MAX_GRADES, check_limit
from jaxpmr.families.base import Family
from jaxpmr.families.common import logistic, one


def _is_label(y: Array) -> Array:
    return (y >= 0) & (y % 1 == 0)


_LIMITS = {"classes": MAX_CLASSES, "grades": MAX_GRADES}
_LABELS: dict[str, Any] = {
    "dispersion": "fixed",
    "valid": _is_label,
    "expects": "whole-number labels from 0",
}


def _within_limit(what: str, count: int) -> int:
    limit, advice = (
        _LIMITS[what],
        "If y is a measurement, use another family; or merge rare labels.",
    )
    check_limit(f"The number of {what}", count, limit, advice)
    return count


def count_labels(y: Any, weights: Any, what: str, remedy: str) -> int:
    """How many labels there are, from 0 to the highest of positive weight."""
    if isinstance(y, jax.core.Tracer):
        raise ValueError(
            f"The number of {what} cannot be read from a traced y. "
            f"Pass family=pmr.families.{remedy}."
        )
    used = y if isinstance(weights, jax.core.Tracer) else y[weights > 0]
    return _within_limit(
        what, int(np.clip(used.max() + 1, 2, len(y) + 1))
    )  # above n is refused later


def _multinomial(eta: Array, y: Array) -> Array:
    return jax.nn.logsumexp(eta) - jnp.where(jnp.arange(len(eta)) == y, eta, 0).sum()


def _softmax(eta: Array) -> Array:
    return jax.nn.softmax(eta)


def _draw_class(key: Array, eta: Array, dispersion: Array) -> Array:
    return random.categorical(key, eta).astype(eta.dtype)


def multinomial(n_classes: int = 0, *, reference: bool = False) -> Family:
    """Labels 0..K-1, with the softmax as the mean and a set of factors for each class.

    Args:
        n_classes: How many. If left out it is read from ``y``, which cannot be done under a trace.
        reference: Fix the last class's coefficient at zero, as Shi, Xu and Baraniuk do. By
            default every class has its own, so the answer does not depend on their order.
    """
    return Family(
        _multinomial,
        _softmax,
        name="multinomial_reference" if reference else "multinomial",
        lipschitz=one,
        n_outputs=_within_limit("classes", n_classes),
        classes=True,
        reference=reference,
        kind="classes",
        sample=_draw_class,
        **_LABELS,
    )


def _ordinal(eta: Array, y: Array, cuts: Array) -> Array:
    # sigmoid(b) - sigmoid(a) = sigmoid(b) sigmoid(-a) (1 - exp(a - b)), which loses nothing.
    grades = jnp.arange(len(cuts))
    is_upper, is_lower = grades == y, grades == y - 1
    upper, lower = jnp.where(is_upper, cuts, 0).sum(), jnp.where(is_lower, cuts, 0).sum()
    gaps = jnp.where(is_upper[1:], jnp.log(-jnp.expm1(-jnp.diff(cuts))), 0).sum()
    return (y < len(cuts)) * softplus(eta - upper) + (y > 0) * softplus(lower - eta) - gaps


def _grade_probabilities(eta: Array, cuts: Array) -> Array:
    return jnp.exp(-jax.vmap(_ordinal, (None, 0, None))(eta, jnp.arange(len(cuts) + 1), cuts))


def _draw_grade(key: Array, eta: Array, dispersion: Array, cuts: Array) -> Array:
    return (random.uniform(key) > logistic(cuts - eta)).sum().astype(eta.dtype)


def _start_cuts(eta: Array, y: Array, weights: Array, cuts: Array) -> tuple[Any, dict[str, Any]]:
    counts = (jnp.arange(len(cuts) + 1)[:, None] == y) @ weights + 1e-3 * weights.max()
    below = jnp.cumsum(counts)[:-1]
    return 0.0, {
        "cuts": jnp.log(below / (counts.sum() - below)) + jnp.average(eta, weights=weights)
    }


def _with_grades(family: Family, y: Any, weights: Any) -> Family:
    if np.size(family.params["cuts"]):
        return family
    count = count_labels(y, weights, "grades", "ordinal(n_grades)")
    return replace(family, params=ordinal(count).params)


def ordinal(n_grades: int = 0) -> Family:
    """Grades 0..K-1, with proportional odds: ``P(y <= k) = sigmoid(cuts[k] - eta)``.

    The K - 1 ``cuts`` are learnt, and stand in for the intercept. The mean is the K probabilities.

    Args:
        n_grades: How many. If left out it is read from ``y``, which cannot be done under a trace.
    """
    if n_grades < 0 or n_grades == 1:
        raise ValueError(f"An ordinal response needs at least 2 grades, not {n_grades}.")
    return Family(
        _ordinal,
        _grade_probabilities,
        {"cuts": np.arange(1, _within_limit("grades", n_grades)) - n_grades / 2},
        "ordinal",
        lipschitz=one,
        learn={"cuts": "ordered"},
        kind="grades",
        sample=_draw_grade,
        start=_start_cuts,
        intercept=False,
        thresholds="cuts",
        sized=_with_grades,
        **_LABELS,
    )


def n_labels(family: Family) -> int:
    """The number of classes or grades, or 0 where y holds no such labels."""
    if family.y_columns > 1:
        return 0
    if family.classes:
        return family.n_outputs
    graded = family.kind == "grades" and family.thresholds is not None
    return np.shape(family.params[family.thresholds or ""])[-1] + 1 if graded else 0
