"""All that depends on the form of the response: its columns and its labels."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpmr._internal.basics import listing, number_label
from jaxpmr._internal.tracing import is_traced, namespace
from jaxpmr.families import Family, as_family
from jaxpmr.families.labels import count_labels, n_labels


def shape_response(family: str | Family, y: Any, trials: Any, weights: Any) -> tuple[Family, Any]:
    """The family that suits this response, and y as it wants it: (n,) or (n, columns).

    Args:
        family: A name or a family.
        y: Finite floats, (n, columns).
        trials: The same with one column, or ``None``.
        weights: (n,).
    """
    family = as_family(family)
    if (trials is not None) != family.trials:
        raise ValueError(
            "family='binomial' and trials= go together: y holds the successes. "
            "For 0/1 outcomes or plain proportions, use family='bernoulli'."
        )
    given = y.shape
    if trials is not None:
        y = namespace(y, trials).concatenate([y, trials], axis=1)
    y = y[:, 0] if y.shape[1] == 1 else y
    family = sized_to(family, y, weights)
    if (columns := family.y_columns - family.trials) != given[1]:
        wanted = given[:1] if columns == 1 else (given[0], columns)
        shown = given[:1] if given[1] == 1 else given
        hint = f" It needs {family.expects}." if family.valid and family.y_columns > 1 else ""
        raise ValueError(
            f"y has shape {shown}, where {wanted} is needed for the {family.name} family.{hint}"
        )
    for name, constraint in family.constraints.items():
        constraint.check(f"The starting value of {name}", family.params[name])
    return family, y


def sized_to(family: Family, y: Any, weights: Any) -> Family:
    """Fill in what the family leaves to the response: its classes, grades or columns."""
    if family.sized is not None:
        family = family.sized(family, y, weights)
    if family.n_outputs == 0:
        count = count_labels(y, weights, "classes", "multinomial(n_classes)")
        family = replace(family, n_outputs=count)
    if y.ndim == 2 and family.y_columns == 1 and _takes(family, y.shape[1:]):
        if n_labels(family) and _takes(family, ()):  # a label is one number, though it broadcasts
            return family
        family = replace(family, y_columns=y.shape[1])
    return family


def _takes(family: Family, shape: tuple[int, ...]) -> bool:
    """Whether ``nll`` makes one number of a y of this shape."""
    eta = np.zeros(family.n_outputs).squeeze()
    try:
        term = jax.eval_shape(lambda *a: family.nll(*a, **family.params), eta, np.ones(shape))
    except (TypeError, ValueError, IndexError):
        return False
    return np.shape(term) == ()


def observed(family: Family, y: Any) -> Any:
    """The response on the scale of the mean, or the labels or times. (n, k) for k responses."""
    if family.trials:
        return y[:, 0] / np.maximum(y[:, 1], 1e-300)
    if family.classes and y.ndim == 2:
        return y.argmax(1)
    return y if y.ndim == 1 or family.y_columns == family.n_outputs else y[:, 0]


def kind_of(family: Family, y: Any, weights: Any) -> str:
    """``family.kind``, with ``"auto"`` settled as classes, binary or quantity."""
    if family.kind != "auto":
        return family.kind
    if family.classes:
        return "classes"
    return "binary" if np.isin(observed(family, y)[weights > 0], (0, 1)).all() else "quantity"


def strata_of(family: Family, y: Any, weights: Any) -> np.ndarray | None:
    """What folds should share evenly: classes, grades, events, or the two values that y takes."""
    kind, values = kind_of(family, y, weights), observed(family, y)
    if kind == "survival":
        return y[:, 1]
    two_values = values.ndim == 1 and len(np.unique(values[weights > 0])) == 2
    return values if kind != "quantity" or two_values else None


def class_counts(y: np.ndarray) -> str:
    """For example ``0: 58, 1: 2``."""
    counts = zip(*np.unique(y, return_counts=True), strict=True)
    return listing((f"{number_label(value)}: {count}" for value, count in counts), 20)


def check_response(family: Family, y: Any, weights: Any, offset: Any, subject: str = "y") -> None:
    """Raise unless the family can be fitted to the samples of positive weight."""
    if is_traced(y, weights):
        return
    used = weights > 0
    valid = True if family.valid is None else family.valid(y)
    if not is_traced(valid):
        if np.shape(valid) not in [(), used.shape]:
            raise ValueError(
                f"The {family.name} family's valid(y) gets all of y, and must give one value for "
                f"each sample, not shape {np.shape(valid)}. Take a column as y[..., 0]."
            )
        if (invalid := used & ~np.asarray(valid)).any():
            first = int(invalid.argmax())
            raise ValueError(
                f"The {family.name} family needs {family.expects}, but sample {first} has "
                f"y = {y[first].tolist()} ({invalid.sum()} such in all)."
            )
    values = observed(family, y)[used]
    if len(values) == 0:
        raise ValueError(f"{subject} has no sample of positive weight.")
    count = n_labels(family)
    if count and (len(np.unique(values)) != count or values.max() >= count):
        noun = "class" if family.classes else "grade"
        raise ValueError(
            f"{subject} must hold every {noun} from 0 to {count - 1} and no other, but a {noun} "
            f"is missing or extra. {noun.capitalize()} counts: {class_counts(values)}."
        )
    if family.kind == "survival" and not y[used, 1].any():
        raise ValueError(f"{subject} has no events: its second column is 0 for every sample.")
    if y.ndim == 2 and values.ndim == 1 and not family.trials and np.ptp(y[used], axis=0).any():
        return
    for j, column in enumerate(values.reshape(len(values), -1).T):
        if not len(column := column[column == column]):
            raise ValueError(f"{subject}, in column {j}, is missing in every sample.")
        if np.ptp(column) == 0 and (offset is None or column[0] == 0 or len(column) == 1):
            where = f", in column {j}," if values.ndim == 2 else ""
            raise ValueError(
                f"{subject}{where} is constant, with one class or value only, so there is nothing "
                f"to explain. Counts: {class_counts(column)}."
            )
