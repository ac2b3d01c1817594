"""The keywords that ``select`` and ``posterior`` share, checked."""

from typing import Any, NamedTuple

import numpy as np

from jaxpmr.bayes.model import rank_prior
from jaxpmr.bayes.remarks import CAUTION
from jaxpmr.engine.data import active_modes
from jaxpmr.inputs.arrays import as_numbers
from jaxpmr.inputs.options import check_rank, check_ranks
from jaxpmr.inputs.samples import Samples
from jaxpmr.inputs.weights import as_counts, lots_as_samples
from jaxpmr.inputs.wild import tame_wild_cells
from jaxpmr.models.factored import max_rank_of
from jaxpmr.support.tracing import is_traced, namespace

DEFAULT_MAX_RANK = 3


class Prior(NamedTuple):
    """The parts of the prior that the user sets."""

    log_ranks: Any
    expected: Any  #: for each mode that has a factor; NaN where nothing is stated


def check_prior(shape: tuple[int, ...], ranks: Any, expected: Any, dtype: np.dtype) -> Prior:
    """``ranks`` and ``expected`` as arrays."""
    tried = check_ranks(ranks, min(DEFAULT_MAX_RANK, max_rank_of(shape)))
    check_rank(tried[-1], None, shape)
    given = list(expected) if np.iterable(expected) else [expected] * len(shape)
    if len(given) != len(shape):
        raise ValueError(f"expected needs one number, or one for each of the {len(shape)} modes.")
    counts = [as_numbers("expected", np.nan if count is None else count) for count in given]
    for mode in active_modes(shape):
        if not is_traced(counts[mode]) and (counts[mode] < 1 or counts[mode] > shape[mode]):
            raise ValueError(
                f"expected is how many indices matter if any do, so for mode {mode} it must be "
                f"between 1 and {shape[mode]}, not {counts[mode]:g}."
            )
    stated = namespace(*counts).stack([counts[mode] for mode in active_modes(shape)])
    return Prior(rank_prior(tried).astype(dtype), stated.astype(dtype))


def for_sampling(
    samples: Samples, weight_kind: str | None
) -> tuple[Samples, list[tuple[str, str]]]:
    """Samples whose weights are counts and whose wild cells are tamed, and remarks on what was done."""
    samples, line = as_counts(samples, weight_kind)
    samples, of_lots = lots_as_samples(samples)
    if not is_traced(samples.weights) and samples.weights.sum() <= 2 + samples.covariates.shape[1]:
        raise ValueError(
            f"There are too few samples to select from: they count for {samples.weights.sum():g}."
        )
    samples, cautions = tame_wild_cells(samples)
    said = [(CAUTION, text) for text in cautions] + [("data", text) for text in samples.notes]
    return samples, said + [(k, text) for k, text in [("weights", line), ("lots", of_lots)] if text]
