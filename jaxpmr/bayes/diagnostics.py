"""How far the chains can be trusted. Arrays have leading axes (chain, draw), in NumPy or JAX."""

from typing import Any

_BATCHES = 6  # of each chain
_TOO_ROUGH = 0.075  # Monte Carlo error of a probability
_TOO_FAR_APART = 1.2  # R-hat


def _batch_means(draws: Any, count: int) -> Any:
    count = min(count, draws.shape[1])
    length = draws.shape[1] // count
    return draws[:, -count * length :].reshape(len(draws) * count, length, *draws.shape[2:]).mean(1)


def monte_carlo_error(included: Any) -> Any:
    """The largest standard error of the mean of any indicator, from batch means.

    Batches miss what changes more slowly than they last, so the halves of the chains count too.
    """
    means = [_batch_means(included, count) for count in (_BATCHES, 2)]
    variances = [mean.var(0) / max(len(mean) - 1, 1) for mean in means]
    return ((variances[0] + variances[1]) / 2).clip(min=variances[0]).max() ** 0.5


def r_hat(draws: Any) -> Any:
    """Gelman and Rubin's ratio, with each chain split in two. It is near 1 if the chains agree."""
    length = max(draws.shape[1] // 2, 1)
    halves = (draws - draws[0, 0])[:, -2 * length :].reshape(-1, length)
    return (1 + halves.mean(1).var() / halves.var(1).mean().clip(min=1e-30)) ** 0.5


def converged(error: Any, ratio: Any) -> Any:
    """Whether a Monte Carlo error and an R-hat are small enough to rely on."""
    return (error <= _TOO_ROUGH) & (ratio <= _TOO_FAR_APART)
