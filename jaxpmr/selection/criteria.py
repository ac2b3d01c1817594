"""Information criteria of the penalised fits."""

import math

import numpy as np

from jaxpmr.selection.scorer import Scorer
from jaxpmr.selection.supports import Support

CRITERIA = ("aic", "bic", "ebic")


def log_choose(size: int, count: int) -> float:
    """The log of the number of subsets of that size."""
    return math.lgamma(size + 1) - math.lgamma(count + 1) - math.lgamma(size - count + 1)


def information(criterion: str, scorer: Scorer, support: Support, loss: float) -> float:
    """``-2 log-likelihood + price * parameters``, up to a constant; infinite if saturated.

    A rank-r matrix on p rows and q columns has ``r (p + q - r)`` parameters. EBIC adds twice the
    log of the number of supports of that size.
    """
    noise, problem = scorer.noise, scorer.problem
    outputs = int(
        np.asarray(problem.regularizers[0].free).any(0).reshape(scorer.outputs, -1).any(1).sum()
    )
    count = problem.model.n_parameters(support.sizes, support.rank) * outputs
    # An estimated dispersion heads for zero long before the parameters use up the samples.
    room = (noise.n if noise.lowest >= 1 else 2 * noise.n / 3) * outputs
    if not math.isfinite(loss) or (count and count + problem.null.fixed.size >= room):
        return math.inf
    price = 2 if criterion == "aic" else math.log(noise.n)
    score = 2 * noise.cost(loss, noise.estimate(loss)) + price * count
    if criterion == "ebic":
        pairs = zip(scorer.live, support.sizes, strict=True)
        score += 2 * sum(log_choose(int(live.sum()), size) for live, size in pairs)
    return float(score)
