"""Jeong and Fang's measures of a selection."""

from typing import Any, NamedTuple

from jaxpmr.support.settings import usual_promotion
from jaxpmr.support.tracing import namespace


class Accuracy(NamedTuple):
    """Percentages, over the rows and columns together."""

    accuracy: Any  #: of all indices, those classed rightly: the paper's (25)
    true_positive: Any  #: of the crucial indices, those selected
    true_negative: Any  #: of the others, those left out
    false_positive: Any  #: of the others, those selected
    false_negative: Any  #: of the crucial indices, those left out


@usual_promotion()
def accuracy(found: Any, truth: Any) -> Accuracy:
    """Compare two things that have ``supports``, such as a fit and a simulation.

    Leading axes, as of a path, are kept. A rate over no indices counts as faultless.
    """
    xp = namespace(*found.supports, *truth.supports)
    selected, crucial = (xp.concatenate(one.supports, axis=-1) for one in (found, truth))
    missed = 100 * (crucial & ~selected).sum(-1) / crucial.sum(-1).clip(min=1)
    spurious = 100 * (~crucial & selected).sum(-1) / (~crucial).sum(-1).clip(min=1)
    return Accuracy(
        100 * (selected == crucial).mean(-1), 100 - missed, 100 - spurious, spurious, missed
    )
