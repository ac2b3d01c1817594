"""What ``select`` and ``posterior`` do to checked samples: count the weights, and winsorise outliers."""

from jaxpmr._internal.tracing import surely
from jaxpmr.preprocessing.cellwise_outliers import winsorise_cellwise_outliers
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.preprocessing.weights import as_counts, groups_as_samples


def for_sampling(samples: Samples, weight_kind: str | None, blind: bool = False) -> Samples:
    """Samples whose weights are counts, and whose wild cells are tamed; ``blind`` if folds follow."""
    samples = groups_as_samples(as_counts(samples, weight_kind))
    if surely(samples.weights.sum() <= 2 + samples.covariates.shape[1]):
        raise ValueError(
            f"There are too few samples to select from: they count for {samples.weights.sum():g}."
        )
    return winsorise_cellwise_outliers(samples, blind)
