"""The prior for one X, and its densities.

On standardised X, the linear predictor is::

    eta = offset + b + covariates + lot effect + drift + cycles + unit * sum_k scale_k <u_k v_k', X>

``unit`` is the spread of y on the scale of ``eta``, in the model without X.

- Given a signal, each mode has at least one active index. Their share is Beta(1, 1 + sqrt(size)),
  which expects about the root of the size, and finds fewer likelier than more. An active index has
  standard normal entries in its factor, and the others have zeros.
- A component's scale is its strength over the root of the number of active cells, so a signal is
  expected to be as strong whether it lies in few cells or in many.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxpmr._internal.basics import STATIC
from jaxpmr.bayes.sampler.prior import Prior
from jaxpmr.bayes.sampler.support_prior import Known


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BoundPrior(Prior):
    """The prior's numbers, with what input validation made of all that depends on the modes of X."""

    log_ranks: Any  #: (components + 1,), from rank_prior
    expected: Any  #: active indices of each mode that has a factor; NaN if not stated
    known: tuple[Known, ...] | None = None  #: of the same modes, if anything is
    #: X is a network. A node then matters if it does as a row or as a column.
    symmetric: bool = field(default=False, metadata=STATIC)

    @property
    def components(self) -> int:
        """The highest rank."""
        return len(self.log_ranks) - 1

    def _forced_counts(self) -> Any:
        """How many indices of each mode are always in."""
        masks = [own.forced for own in self.known or ()]
        if all(mask is None for mask in masks):
            return np.zeros(len(self.expected), np.int32)
        return jnp.array([0 if mask is None else mask.sum() for mask in masks])

    def log_signal(self) -> Array:
        """What a support gains if no mode is empty. Any one empty mode means no signal."""
        ways_to_be_empty = (2 ** (self._forced_counts() == 0).sum() - 1).clip(1)
        odds = (1 - self.no_signal) / self.no_signal
        return jnp.log(ways_to_be_empty.astype(odds.dtype) * odds)

    def log_strength(self, log_value: Array) -> Array:
        """The density of the logarithm of a component's strength, up to a constant."""
        return _log_normal(log_value, self.strength, self.strength_spread)

    def log_sizes(self, available: Array, capacity: int) -> Array:
        """(modes, room + 1): the log prior of one support of each size, if so many indices may move."""
        sizes = jnp.arange(capacity + 1, dtype=self.expected.dtype)
        available, forced = available[:, None], self._forced_counts()[:, None].astype(sizes.dtype)
        # One index is certain given a signal, or all that are forced; the share applies to the others.
        count, certain = sizes - forced, forced.clip(1)
        others = jnp.maximum(available + forced - certain + 0.2, 0.2)
        share = jnp.clip((self.expected[:, None] - certain + 0.1) / others, 1e-4, 0.99)
        firmness = self.firmness / jnp.minimum(share, 1 - share)
        a = jnp.where(jnp.isnan(share), 1, firmness * share)
        b = jnp.where(
            jnp.isnan(share), 1 + self.sparsity * jnp.sqrt(available), firmness * (1 - share)
        )
        possible = (count >= 0) & (count <= available)
        subsets = _log_products(count - 1 + a, available - count + b, possible & (count > 0))
        by_size = jnp.where(possible, subsets + _log_choose(available, count), -jnp.inf)
        # A mode is as often empty as not: any value would do, and this helps chains to cross over.
        subsets = jnp.where(sizes > 0, subsets - logsumexp(by_size[:, 1:], 1, keepdims=True), 0)
        return jnp.where(possible, subsets, -jnp.inf)

    def log_features(self, available: Array, most: int, capacity: int) -> Array:
        """(room + 1,): the same for the basis, of which at most ``most`` count, the line included."""
        count = jnp.arange(-1, capacity, dtype=available.dtype)  # of the features beside the line
        possible = (count > 0) & (count <= available) & (count < most)
        by_size = jnp.where(possible, count * jnp.log(self.more_features), -jnp.inf)
        subsets = (
            jnp.log(self.curved) + by_size - logsumexp(by_size) - _log_choose(available, count)
        )
        straight = jnp.where(count == 0, jnp.log1p(-self.curved), -jnp.inf)
        return jnp.where(possible, subsets, straight)


def log_shape(prior: Prior, shape: Any) -> Array:
    """The density of the logs of an effect's spread and memory."""
    spread = _log_normal(shape[0], prior.effect, prior.effect_spread)
    return spread + _log_normal(shape[1], prior.memory, prior.memory_spread)


def _log_normal(log_value: Array, median: Array, spread: Array) -> Array:
    return -0.5 * ((log_value - jnp.log(median)) / spread) ** 2


def _log_products(above: Array, below: Array, wanted: Array) -> Array:
    """Logs of the running products of the ratios that are ``wanted``, along the last axis."""
    return jnp.cumsum(jnp.log(jnp.where(wanted, above / below, 1)), -1)


def _log_choose(total: Array, count: Array) -> Array:
    """The log of the number of subsets of each size. ``count`` rises in ones, from 0 or below."""
    return _log_products(total - count + 1, count, (count > 0) & (count <= total))


def rank_prior(ranks: tuple[int, ...]) -> np.ndarray:
    """``log_ranks``, under which each rank from the lowest to the highest is as likely as any other."""
    low, top = min(ranks), max(ranks)  # chains move by one component, so there can be no gaps
    return np.array([-math.log(math.comb(top, r)) if r >= low else -np.inf for r in range(top + 1)])
