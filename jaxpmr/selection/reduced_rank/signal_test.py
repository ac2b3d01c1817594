"""A test for any link between X and Y, which does not rely on the whitening being right."""

import numpy as np

from jaxpmr.preprocessing.samples import Samples
from jaxpmr.selection.reduced_rank.autoregression import sequence

_BLOCKS = 50  # that are flipped as wholes, unless lots are
_FEWEST_LOTS = 15  # with fewer, flipping whole lots could hardly show anything
_FLIPS = 999


def chance(samples: Samples, draws: np.random.Generator) -> float:
    """The p-value for any link between centred X and Y, from flipping the signs of whole blocks.

    It looks for one strong predictor, and for many weak ones.
    """
    rows = sequence(samples)
    units = np.arange(len(rows))
    if samples.groups is not None and len(np.unique(samples.groups[rows])) >= _FEWEST_LOTS:
        _, first, lots = np.unique(samples.groups[rows], return_index=True, return_inverse=True)
        units = first.argsort().argsort()[lots]
    blocks = units * _BLOCKS // (units.max() + 1)
    root = np.sqrt(samples.weights[rows, None])
    X, Y = root * samples.X[rows], root * samples.y[rows]
    X /= np.maximum(np.linalg.norm(X, axis=0), 1e-300)
    scores = np.stack([X[blocks == block].T @ Y[blocks == block] for block in np.unique(blocks)])
    signs = np.r_[np.ones((1, len(scores))), draws.choice([-1.0, 1.0], (_FLIPS, len(scores)))]
    strengths = sum(np.square(signs @ scores[..., k]) for k in range(Y.shape[1]))
    both = np.stack([np.max(strengths, 1), np.sum(strengths, 1)])
    rarest = (both[:, None] >= both[:, :, None]).sum(2).min(0)
    return float(np.mean(rarest <= rarest[0]))
