"""Influential observations: single samples that sway a result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpmr.bayes.noise_cautions import HEAVIER_TAILS, sample_name
from jaxpmr.preprocessing.axis_labels import mode_labels
from jaxpmr.preprocessing.response import check_response
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.results.summary import labels_of

_LARGE_SHARE = 1 / 3  # of a sum over all samples, that one sample holds
_LOST = 0.4  # fall of a probability, to below one half, when one sample is left out
_FAR = 7.0  # standard deviations of the other samples


def outlying_response(residuals: Any, samples: Samples) -> tuple[str, ...]:
    """If one sample holds much of the noise of a penalised fit. A posterior gives it less weight."""
    residuals, weights = np.asarray(residuals)[: len(samples.X)], np.asarray(samples.weights)
    squares = (residuals**2).sum(1) * (weights > 0)
    worst, count = int(squares.argmax()), np.count_nonzero(weights)
    others = max((squares.sum() - squares[worst]) / (count - 1), 1e-300)
    alone = squares[worst] > max(_LARGE_SHARE * squares.sum(), _FAR**2 * others)
    if not alone or count < 20:
        return ()
    return (
        f"{sample_name(samples, worst)} has a response {(squares[worst] / others) ** 0.5:.0f} "
        "standard deviations from its prediction, which raises the noise level and can hide a "
        f"signal. Check it, give it weight 0, or {HEAVIER_TAILS}.",
    )


def decisive_sample(
    chances: tuple[np.ndarray, ...],
    gains: Any,
    samples: Samples,
    refit: Callable[[Samples], tuple[np.ndarray, ...]],
) -> tuple[str, ...]:
    """If one sample holds much of what X gains, see what is found without it."""
    gains = np.asarray(gains)[: len(samples.X)]
    index = int(gains.argmax())
    if not any((p > 0.5).any() for p in chances) or gains[index] < _LARGE_SHARE * gains.sum():
        return ()
    fewer = replace(samples, weights=samples.weights * (np.arange(len(gains)) != index))
    try:
        check_response(fewer.family, fewer.y, fewer.weights, fewer.offset)
    except ValueError:  # it was the only one of its kind
        without = tuple(np.zeros(len(p)) for p in chances)
    else:
        without = refit(fewer)
    lost = [
        f"{noun} {labels_of(names, len(before))[i]}"
        for noun, names, before, after in zip(
            mode_labels(len(chances)), samples.names, chances, without, strict=True
        )
        for i in np.flatnonzero((before > 0.5) & (after < np.minimum(0.5, before - _LOST)))
    ]
    if not lost:
        return ()
    return (
        f"{sample_name(samples, index)} alone decides the finding: without this one sample, "
        f"{', '.join(lost[:6])} would not be selected. Check it, or give it weight 0.",
    )
