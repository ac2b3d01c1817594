"""The cautions that say what the check of the noise found, and how it reweighted the samples."""

from typing import Any

import numpy as np

from jaxpmr.bayes.sampler.heteroscedasticity import DISTANCE, GAPS, PREDICTION
from jaxpmr.bayes.sampler.warmup import Verdict
from jaxpmr.preprocessing.arrays import place_of
from jaxpmr.preprocessing.axis_labels import mode_labels
from jaxpmr.preprocessing.samples import Samples

_NAMED = 3  # samples
_CLEAR = 0.01  # false alarms for each data set, at which slopes are said to differ between lots
HEAVIER_TAILS = "use heavier tails, such as family='student_t' or family='negative_binomial'"


def sample_name(samples: Samples, index: int) -> str:
    """As the user knows it, also where samples were merged."""
    if samples.source:
        samples, places = samples.source
        index = int((places == index).argmax())
    names = samples.sample_names
    return f"Sample {names[index]} (index {index})" if names else f"Sample {index}"


def _cell(samples: Samples, shape: tuple[int, ...], flat: Any) -> str:
    cell = np.unravel_index(flat, shape)
    return place_of(cell, mode_labels(len(cell)), samples.names)


def cautions_of(verdict: Verdict, samples: Samples, shape: tuple[int, ...]) -> tuple[str, ...]:
    """One for each reason why the posterior is wider than the family alone would make it.

    ``shape`` is that of one predictor, with any padding.
    """
    (trust, slopes), found = verdict, []
    used = np.flatnonzero(np.asarray(samples.weights) > 0)
    if distinct := int(trust.distinct):
        total = np.count_nonzero((samples.source[0] if samples.source else samples).weights)
        done = (
            "Repeats of a design look the same where the model lacks an interaction, so they still "
            "count in full. If they are copies, remove them: the probabilities may be far too sure."
            if (trust.copied == 1).all()
            else "So they count for less, which widens the posterior. If they are real repeats, "
            "pass each once, with its count in weights=."
        )
        found.append(
            f"{total - distinct:,} of the {total:,} samples are copies or near copies of others, in X "
            f"and in their noise, which leaves {distinct:,}. {done}"
        )
    if np.ptp(levels := trust.levels[used]) > 0 and trust.cause != GAPS:
        causes = {
            DISTANCE: "how far a sample's X is from the average",
            PREDICTION: "the prediction",
        }
        cause = causes.get(int(trust.cause)) or _cell(samples, shape, trust.cause)
        low, high = np.quantile(levels, [0.02, 0.98])
        found.append(
            f"The noise is unequal: it follows {cause}, and is {(high / low) ** 0.5:.1f} times as "
            "large in some samples as in others. Those count for less, so that their noise does not "
            "pass for signal. predict_interval gives the average noise."
        )
    if count := np.count_nonzero(trust.outlying > 1):
        worst = np.argsort(-trust.outlying)[: min(count, _NAMED)]
        names = ", ".join(sample_name(samples, int(i)) for i in worst).replace(
            ", Sample", ", sample"
        )
        subject = f"{names} has a response" if count == 1 else f"{names} have responses"
        subject = f"{names} and {count - _NAMED} more have responses" if count > _NAMED else subject
        found.append(
            f"{subject} further from the prediction than the {samples.family.name} family allows. "
            "Such a sample counts for less, so that it can neither make a finding nor hide one. "
            f"Check it, or {HEAVIER_TAILS}."
        )
    if slopes is not None:
        clear = slopes.errors**2 > 2 * np.log(samples.X[0].size / _CLEAR) - 3
        if cells := [_cell(samples, shape, cell) for cell in slopes.cells[clear]]:
            found.append(
                f"The effect of {'; '.join(cells)} differs from lot to lot. Only what the lots have "
                "in common is reported, and the posterior is wider there."
            )
    if trust.excess > 1:
        reasons = ["lots differ in their slopes"] * bool(slopes is not None and slopes.overall > 1)
        reasons += ["the responses share their noise"] * (samples.family.n_outputs > 1)
        found.append(
            f"The data vary {trust.excess:.1f} times as much as the {samples.family.name} family "
            f"expects, as when {' or '.join([*reasons, 'the noise has heavier tails'])}. So the "
            f"posterior was widened: each sample counts as {1 / trust.excess:.2f} of one."
        )
    return tuple(found)
