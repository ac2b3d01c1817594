"""Robustness weights: how much each sample may count, given the scores that the data really have.

A posterior is as wide as the curvature of the loss says, which is right if the scores vary as much as
the family expects. Their own squares say how much they do vary, whatever the noise's size or shape:
that is the variance under sign flips (Hemerik, Goeman and Finos, 2020). Any excess is first laid on
the samples that cause it, so that the others keep their weight, and what is left on all.

On data that suit the family every factor is exactly 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.bayes.sampler import outliers
from jaxpmr.bayes.sampler.dependence import NEAR, Ties, totals
from jaxpmr.bayes.sampler.heteroscedasticity import causes_of, distances, fitted_levels, unexplained
from jaxpmr.bayes.sampler.scores import Scores, ratio, typical
from jaxpmr.families.common import weighted_quantile
from jaxpmr.families.labels import n_labels
from jaxpmr.models.likelihood import Likelihood

FEWEST_DISTINCT = 20  #: samples; with fewer, copies are taken for repeats of a design
_ALIKE = 0.25, 3.5  # a correlation of copies' scores that matters, and its standard errors
_LOOSE = 0.01  # as a grade of nearness
_SLIGHT = 0.2  # of the scores' variance


class Trust(NamedTuple):
    """Each sample's weight is divided by the first four."""

    copied: Any  #: (n,): the samples that say the same as this one
    levels: Any  #: (n,): its noise variance, as far as that follows X
    outlying: Any  #: (n,): its deviance, over the most that one sample may have
    excess: Any  #: the variance that the scores then have, over the model's
    cause: Any  #: what ``levels`` follow most
    distinct: Any  #: how many samples are left without copies; 0 if none were found
    shares: Any  #: (n,): one over that product

    @classmethod
    def full(cls, weights: Array) -> "Trust":
        """Before anything is known."""
        ones = jnp.ones_like(weights)
        return cls(ones, ones, ones, ones[0], jnp.int32(0), jnp.int32(0), ones)

    def widened(self, factor: Array) -> "Trust":
        """With more excess."""
        return self._replace(excess=self.excess * factor, shares=self.shares / factor)


def checked(
    likelihood: Likelihood,
    X: Array,
    ties: Ties,
    scores: Scores,
    at: tuple[Array, Array],
    doubt: Array,
    unit: Array,
    dispersion: Array,
    is_first: Array,
    of_labels: bool,
) -> Trust:
    """The trust in each sample.

    Args:
        at: The chains' linear predictors and learnt parameters, where the scores were taken.
        doubt: How much of each sample's signal rests on imputed cells.
        unit: Of the linear predictors.
        dispersion: Its lowest value, and its highest.
        is_first: Whether X has yet to explain anything.
        of_labels: Whether y is known to hold labels, which spares compiling most of the check.
    """
    found, family, y = Trust.full(likelihood.weights), likelihood.family, likelihood.y
    if ties.copies is not None:
        copied, distinct = _copied(ties, scores, dispersion[0])
        found = found._replace(copied=copied, distinct=distinct, shares=1 / copied)
    # Labels and ranks have just the variance that their mean implies.
    if of_labels or n_labels(family) or family.coupling is not None:
        return found

    cells, weights = X.reshape(-1, X.shape[-1]), likelihood.weights * found.shares
    few = outliers.most_of(dispersion)
    deviance = outliers.unmasked(likelihood, *at, unit, few)
    scale = ratio(1, scores.expected @ weights[:, None])
    squares, expected = scale * scores.squares, scale * scores.expected
    sizes = deviance / jnp.maximum(typical(deviance, weights, few), dispersion[0])
    pulls = jnp.minimum(sizes, ratio(squares, typical(squares, weights, few))).max(0)
    # Where most responses are one value, the others are all that there is to explain.
    is_spread = ~((dispersion[0] < 1) & _is_spiked(y, weights))
    pulls *= jnp.minimum(likelihood.weights, 1) * is_spread
    sizes = sizes.mean(0)[None]
    causes, cause, suspects = causes_of(
        cells, at[0].mean(0)[0], doubt, weights, sizes[0] * is_spread, ties.effects
    )

    def by_turns(_: Any, found: tuple[Array, Array]) -> tuple[Array, Array]:
        left = scale * (unexplained(scores.slopes, suspects, weights / found[1]) ** 2).mean(0)
        levels = fitted_levels(causes, weights, left.sum(0) / found[1], expected.sum(0))
        usual = ratio(*(typical(one, weights, few)[0] for one in (sizes / levels, sizes)))
        return levels, outliers.factors(ratio(pulls, usual * levels), weights, few)

    start = found.levels, outliers.factors(pulls, weights, few)
    levels, outlying = lax.fori_loop(0, 3, by_turns, start)
    outlying = jnp.where((dispersion[1] == 1) & ~is_first, outlying**outliers.STEEP, outlying)
    excess = _excess(scores, cells, weights, 1 / (levels * outlying), dispersion)
    levels, outlying, excess = (
        jnp.where(holds_labels(y, dispersion) | ~jnp.isfinite(factor).all(), 1, factor)
        for factor in (levels, outlying, excess)
    )
    shares = found.shares / (levels * outlying * excess)
    return Trust(found.copied, levels, outlying, excess, cause, found.distinct, shares)


def holds_labels(y: Any, dispersion: Any) -> Any:
    """Whether y is two labels, under a fixed dispersion."""
    return (dispersion[1] == 1) & (((y == 0) | (y == 1)).all() | (abs(y) == 1).all())


def _copied(ties: Ties, scores: Scores, lowest: Array) -> tuple[Array, Array]:
    """The design effect of samples with the same X, from how alike their scores are; and ``distinct``."""
    repeats = ties.repeats
    scale = ratio(1, scores.squares @ repeats)
    slopes = scores.slopes * jnp.sqrt(scale / len(scores.slopes))[:, None]
    # Samples that are all well predicted agree too, but their scores are smaller than expected.
    own, least = repeats * (scale @ scores.squares), repeats * (scale @ scores.expected) * lowest

    def within(sets: Array, is_loose: Array) -> tuple[Array, ...]:
        sizes = totals(sets, repeats)
        others = sizes[sets] - 1
        # Loose sets may be pieces of one dense cluster. What they all share is signal.
        rest = slopes - is_loose * ratio(slopes @ (repeats * others), repeats @ others)[..., None]
        together = (totals(sets, repeats * rest) ** 2).sum() - (repeats * rest**2).sum()
        correlation = ratio(together, jnp.maximum(own @ others, least @ others)).clip(0, 1)
        # One product is large by chance as often as not, so the large scores have to be many.
        large = ratio((own @ others) ** 2, ratio(own**2, repeats) @ others)
        errors = correlation * jnp.sqrt(jnp.minimum(repeats @ others / 2, large))
        return errors * (correlation > _ALIKE[0]), correlation * others.clip(0), (sizes > 0).sum()

    errors, alike, counts = jax.vmap(within)(ties.copies, jnp.asarray(NEAR > _LOOSE))
    is_clear = errors > _ALIKE[1]
    distinct = (counts[errors.argmax()] * is_clear.any()).astype(jnp.int32)
    # A set that one grade breaks up is whole in another.
    counted = is_clear & (counts >= FEWEST_DISTINCT) & (distinct >= FEWEST_DISTINCT)
    return 1 + (counted[:, None] * alike).max(0), distinct


def _is_spiked(y: Array, weights: Array) -> Array:
    first = y.reshape(len(y), -1)[:, 0]
    return 2 * weights @ (first == weighted_quantile(first, weights)) > weights.sum()


def _excess(
    scores: Scores, cells: Array, weights: Array, shares: Array, dispersion: Array
) -> Array:
    """Over all cells, and in the mixture of outputs where it is largest; 1 if it may be chance."""
    counted = weights * shares
    noise = ratio(scores.squares.sum(0) @ counted, scores.expected.sum(0) @ counted)
    counted *= distances(cells, weights / weights.sum())
    modelled = scores.curvature @ counted * noise.clip(dispersion[0], dispersion[1])
    seen = (scores.slopes * counted * shares @ scores.slopes.mT).mean(0)
    scale = ratio(1, jnp.sqrt(abs(jnp.diagonal(modelled))))
    modelled, seen = (matrix * scale * scale[:, None] for matrix in (modelled, seen))
    leading = seen - modelled + len(seen) * jnp.eye(len(seen), dtype=seen.dtype)
    for _ in range(6 * (len(seen) > 1)):  # repeated squaring leaves the leading eigenvector
        leading = leading @ leading / (leading**2).sum()
    found = ratio((leading * seen).sum(), (leading * modelled).sum())
    count = ratio(counted.sum() ** 2, ratio(counted**2, weights).sum())
    by_chance = (3 + 2 * len(seen) ** 0.5) / jnp.sqrt(count)
    return jnp.where(found > 1 + jnp.maximum(by_chance, _SLIGHT), found, 1)
