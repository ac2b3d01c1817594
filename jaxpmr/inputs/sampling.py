"""What the door adds for ``select`` and ``posterior``: the prior, and counted samples."""

from typing import Any

import numpy as np

from jaxpmr.bases import Basis
from jaxpmr.engine.data import active_modes
from jaxpmr.inputs.arrays import as_numbers
from jaxpmr.inputs.options import check_rank, check_ranks
from jaxpmr.inputs.samples import Samples
from jaxpmr.inputs.weights import as_counts, lots_as_samples
from jaxpmr.inputs.wild import tame_wild_cells
from jaxpmr.models.factored import max_rank_of
from jaxpmr.sampler.prior import Prior, rank_prior
from jaxpmr.support.tracing import namespace, surely
from jaxpmr.support.trees import cast_floats

DEFAULT_MAX_RANK = 3


def check_prior(
    shape: tuple[int, ...], ranks: Any, expected: Any, dtype: np.dtype, basis: Basis | None = None
) -> Prior:
    """The default prior, with ``ranks`` and ``expected``.

    Curves that differ need a component each. So with a basis any X may have three, and a vector more.
    """
    highest = DEFAULT_MAX_RANK if basis else min(DEFAULT_MAX_RANK, max_rank_of(shape))
    tried = check_ranks(ranks, highest)
    if tried[-1] > highest:
        check_rank(
            tried[-1],
            None,
            (*shape, 1 + basis.size) if basis and max_rank_of(shape) == 1 else shape,
        )
    given = list(expected) if np.iterable(expected) else [expected] * len(shape)
    if len(given) != len(shape):
        raise ValueError(f"expected needs one number, or one for each of the {len(shape)} modes.")
    counts = [as_numbers("expected", np.nan if count is None else count) for count in given]
    for mode in active_modes(shape):
        if surely((counts[mode] < 1) | (counts[mode] > shape[mode])):
            raise ValueError(
                f"expected is how many indices matter if any do, so for mode {mode} it must be "
                f"between 1 and {shape[mode]}, not {counts[mode]:g}."
            )
    stated = namespace(*counts).stack([counts[mode] for mode in active_modes(shape)])
    return cast_floats(Prior(rank_prior(tried), stated.astype(dtype)), dtype)


def for_sampling(samples: Samples, weight_kind: str | None, blind: bool = False) -> Samples:
    """Samples whose weights are counts, and whose wild cells are tamed; ``blind`` if folds follow."""
    samples = lots_as_samples(as_counts(samples, weight_kind))
    if surely(samples.weights.sum() <= 2 + samples.covariates.shape[1]):
        raise ValueError(
            f"There are too few samples to select from: they count for {samples.weights.sum():g}."
        )
    return tame_wild_cells(samples, blind)
