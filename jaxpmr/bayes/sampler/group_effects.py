"""What groups change beside their intercepts: the weight of variation within them, and random slopes.

A response may follow a lot's true level, of which each sample is only a noisy reading. So a component
acts on the lot's mean, and on a share of each sample's departure from it. That share is learnt.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr._internal.trees import in_chunks
from jaxpmr.bayes.sampler.dependence import means_within, totals
from jaxpmr.bayes.sampler.scores import Scores, ratio

SLOPES = 3  #: cells whose slope can differ between lots
COLUMNS = SLOPES + 1  #: of the model, that allow for it
_SHARES = np.linspace(0, 1, 9)
_DOUBTED = 2.0  # standard errors
_SLIGHT = 0.25  # of the scores' variance


class Within(NamedTuple):
    """For each component."""

    shares: Array  #: of what varies within a lot, that acts on y
    kept: Array  #: of its coefficient, that predicts best from one sample of a new lot
    unseen: Array  #: (outputs,): the variance of what that prediction leaves out

    @classmethod
    def whole(cls, components: int, unit: Array) -> "Within":
        """As without lots."""
        ones = jnp.ones(components, unit.dtype)
        return cls(ones, ones, jnp.zeros_like(unit))


def mixed(lots: Array, weights: Array, shares: Array, values: Array) -> Array:
    """``values``, (..., components, n), with those shares of their variation within lots."""
    means = means_within(lots, weights, values)
    return means + shares[:, None] * (values - means)


def redrawn(
    lots: Array,
    weights: Array,
    shares: Array,
    parts: Array,
    log_density: Any,
    prior: Any,
    luck: Array,
) -> tuple[Within, Array]:
    """A Gibbs step for one component's share. Also what it adds to the linear predictor.

    Args:
        parts: (outputs, components, n): each one's part of the linear predictor, at a share of 1.
        log_density: Of the data, given an addition to the linear predictor.
        prior: The probabilities of a share of 0, and of 1.
        luck: Two uniforms.
    """
    means, chosen = means_within(lots, weights, parts), jnp.floor(luck[0] * len(shares)).astype(int)
    gaps, grid = parts - means, jnp.asarray(_SHARES, parts.dtype)
    chances = jnp.full_like(grid, (1 - prior[0] - prior[1]) / (len(grid) - 2))
    chances = chances.at[0].set(prior[0]).at[-1].set(prior[1])
    changes = (grid - shares[chosen])[:, None, None] * gaps[:, chosen]
    logs = jnp.log(chances) + jax.vmap(log_density)(changes)
    below = jnp.cumsum(jax.nn.softmax(jnp.where(jnp.isnan(logs), -jnp.inf, logs)))
    drawn = jnp.minimum((below < luck[1]).sum(), len(grid) - 1)
    shares, share = shares.at[chosen].set(grid[drawn]), weights / weights.sum()
    between, inside = (means**2 @ share).sum(0), (gaps**2 @ share).sum(0)
    kept = 1 - ratio((1 - shares) * inside, between + inside)
    unseen = ((1 - kept)[:, None] * means + (shares - kept)[:, None] * gaps).sum(1) ** 2 @ share
    return Within(shares, kept, unseen), changes[drawn]


class Slopes(NamedTuple):
    """The cells whose scores agree most within lots."""

    cells: Array  #: (SLOPES,): flat indices
    errors: Array  #: (SLOPES,): by how many standard errors they agree; 0 if it is in doubt
    columns: Array  #: (outputs, COLUMNS, n): a twin of each cell, and what the lots' own slopes add
    overall: (
        Array  #: the variance of the lots' scores over the model's, in all other cells together
    )

    @classmethod
    def of(cls, X: Array, lots: Array, weights: Array, scores: Scores) -> "Slopes":
        """A lot's scores flip together. What that adds to a slope's variance goes to a twin column.

        Each cell is judged apart from those taken before it, with which it may be correlated.
        """
        cells, slopes = X.reshape(-1, X.shape[-1]), scores.slopes * weights
        singly = ratio((slopes**2).mean(0), weights)
        scale = ratio(1, singly.sum(1))

        def inside(x: Array) -> Array:
            return x - means_within(lots, weights, x)

        def apart(x: Array, taken: Array) -> Array:
            others = inside(taken)
            rest = x - ratio(others * weights @ x, others**2 @ weights) @ taken
            return rest * (rest**2 @ weights > 1e-6 * (x**2 @ weights))

        def agreement(x: Array) -> _Agreement:
            x = inside(x)
            own = scale @ totals(lots, singly * x**2)
            excess = ratio((scale @ (totals(lots, slopes * x) ** 2).mean(0)).sum(), own.sum())
            count = ratio(own.sum() ** 2, own @ own).clip(1)
            errors = (jnp.cbrt(excess) - 1 + 2 / (9 * count)) * jnp.sqrt(4.5 * count)
            errors = jnp.where((excess > 1 + _SLIGHT) & (errors > _DOUBTED), errors, 0)
            variance = ratio(singly @ x**2, (scores.expected * weights @ x**2) ** 2)
            return _Agreement(excess, errors, count, variance)

        def take(taken: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
            found = in_chunks(lambda x: agreement(apart(x, taken)), (cells,), slopes.size)
            best, others = found.errors.argmax(), (found.excess > 0).sum()
            is_many = (found.errors > 0).sum() > 1 + 0.1 * others
            overall = jnp.where(is_many, ratio(found.excess.sum(), others).clip(1), 1)
            x = apart(cells[best], taken) * (found.errors[best] > 0)
            return taken.at[k].set(x, mode="drop"), (best, overall)

        start = jnp.zeros((SLOPES, len(weights)), slopes.dtype)
        taken, steps = lax.scan(take, start, jnp.arange(SLOPES + 1))
        best, overall = steps
        excess, errors, counts, variances = jax.vmap(agreement)(taken)
        # An estimate from a few lots is rough, which Student's variance allows for.
        own = jnp.where(errors > 0, excess * counts / (counts - 3).clip(1), 1)
        columns = jnp.sqrt((own - 1) * variances.T)[..., None] * taken
        added = _own_slopes(inside(taken), lots, weights, scores, excess)
        return cls(best[:-1], errors, jnp.concatenate([columns, added[:, None]], 1), overall[-1])


class _Agreement(NamedTuple):
    excess: Array  # the variance of the lots' scores over the model's
    errors: Array  # by how many standard errors that is above 1; 0 if it is in doubt
    lots: Array  # how many, in effect
    variance: Array  # (outputs,): of the common slope, under the model


def _own_slopes(x: Array, lots: Array, weights: Array, scores: Scores, excess: Array) -> Array:
    """(outputs, n): each sample's departure from the common slopes, as its lot's other samples show it.

    Its own noise has no part in that, so the column cannot overfit.
    """
    pulls = -(scores.slopes.mean(0) * weights)[:, None] * x
    sizes = (scores.expected * weights)[:, None] * x**2
    pulls -= sizes * ratio(pulls.sum(-1), sizes.sum(-1))[..., None]
    pull, size = (totals(lots, values)[..., lots] for values in (pulls, sizes))
    usual, more = ratio((size * sizes).sum(-1), sizes.sum(-1)), (excess - 1).clip(0)[:, None]
    return (x * ratio(more * (pull - pulls), more * (size - sizes) + usual[..., None])).sum(1)
