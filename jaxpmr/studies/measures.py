"""Jeong and Fang's measures of a selection."""

from typing import Any, NamedTuple

from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr._internal.tracing import namespace
from jaxpmr.penalized.units import supports_of
from jaxpmr.preprocessing.arrays import as_numbers


@pickled_by_name
class Accuracy(NamedTuple):
    """Percentages, over the rows and columns together."""

    accuracy: Any  #: of all indices, those classed rightly: the paper's (25)
    true_positive: Any  #: of the crucial indices, those selected
    true_negative: Any  #: of the others, those left out
    false_positive: Any  #: of the others, those selected
    false_negative: Any  #: of the crucial indices, those left out


def _supports(name: str, given: Any, other: Any) -> tuple[Any, ...]:
    """The supports of a result or a coefficient. An axis that ``other`` lacks is for classes."""
    if hasattr(given, "supports"):
        return given.supports
    coef = as_numbers(name, given)
    modes = len(other.supports) if hasattr(other, "supports") else coef.ndim
    if not 0 < modes <= coef.ndim <= modes + 1:
        raise ValueError(f"{name} has shape {coef.shape}, which is no coefficient of those modes.")
    return supports_of(coef.reshape(-1, *coef.shape[-modes:]))


@usual_promotion()
def accuracy(found: Any, truth: Any) -> Accuracy:
    """Compare two things that have ``supports``, such as a fit and a simulation.

    Either may be a coefficient instead. Leading axes, as of a path, are kept. A rate over
    no indices counts as faultless.
    """
    ours, theirs = _supports("found", found, truth), _supports("truth", truth, found)
    if (sizes := [s.shape[-1] for s in ours]) != (others := [s.shape[-1] for s in theirs]):
        raise ValueError(f"found has modes of sizes {sizes}, but truth has {others}.")
    xp = namespace(*ours, *theirs)
    selected, crucial = (xp.concatenate(one, axis=-1) for one in (ours, theirs))
    missed = 100 * (crucial & ~selected).sum(-1) / crucial.sum(-1).clip(min=1)
    spurious = 100 * (~crucial & selected).sum(-1) / (~crucial).sum(-1).clip(min=1)
    right = (100 - missed).clip(min=0), (100 - spurious).clip(min=0)  # rounding can pass 0
    return Accuracy(100 * (selected == crucial).mean(-1), *right, spurious, missed)
