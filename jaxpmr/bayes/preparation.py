"""What the door adds for ``select`` and ``posterior``: counted samples, without wild cells."""

from jaxpmr._internal.tracing import surely
from jaxpmr.preprocessing.cellwise_outliers import tame_wild_cells
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.preprocessing.weights import as_counts, lots_as_samples


def for_sampling(samples: Samples, weight_kind: str | None, blind: bool = False) -> Samples:
    """Samples whose weights are counts, and whose wild cells are tamed; ``blind`` if folds follow."""
    samples = lots_as_samples(as_counts(samples, weight_kind))
    if surely(samples.weights.sum() <= 2 + samples.covariates.shape[1]):
        raise ValueError(
            f"There are too few samples to select from: they count for {samples.weights.sum():g}."
        )
    return tame_wild_cells(samples, blind)
