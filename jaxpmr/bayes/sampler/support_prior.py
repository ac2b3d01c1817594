"""What the prior says of single indices: their odds, those that are forced in, and their neighbours.

Among the supports ``s`` of one size, each is as likely as ``exp(log_odds @ s + pull * s @ links @ s)``.
The sizes keep their own prior, and so does the absence of a signal. On its support, each column of
a factor is normal with the precision ``I - likeness * links``, so an index with no active neighbour
has the usual prior. The pull and the likeness each take one of a few levels, the first of them zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxpmr._internal.trees import padded
from jaxpmr.bayes.sampler import random_numbers

LIKENESS = np.array([0, 0.6, 0.85, 0.96, 0.99])
POWERS = np.linspace(
    0, 1.5, len(LIKENESS)
)  #: a link multiplies the odds by the mode's size to these
_PARTICLES = 4096, 512  # for a short mode, and at least for a long one
_ENTRIES = 2**17  # of all particles, between those


class Known(NamedTuple):
    """Of one mode. What was not stated is ``None``."""

    log_odds: Any = None  #: minus infinity for an index that is never in
    forced: Any = None
    links: Any = None  #: the adjacency matrix, scaled so that no eigenvalue is beyond 1
    root: Any = None  #: a Cholesky factor of the precision at the highest likeness

    @property
    def binds(self) -> bool:
        """Whether any index is forced in, or kept out. The arrays must be concrete."""
        is_out = self.log_odds is not None and np.isinf(self.log_odds).any()
        return bool(is_out or (self.forced is not None and self.forced.any()))


def may_move(known: Known, varies: Array) -> Array:
    """Of the indices of a mode that vary, those that are neither forced in nor kept out."""
    if known.log_odds is not None:
        varies &= padded(known.log_odds > -jnp.inf, len(varies))
    return varies if known.forced is None else varies & ~padded(known.forced, len(varies))


def _square(matrix: Any, size: int, dtype: Any) -> Array:
    if matrix is None:
        return jnp.zeros((size, size), dtype)
    return padded(padded(matrix, size), size, 1)


class Structure(NamedTuple):
    """Of all modes, along a leading axis and padded to one size."""

    log_odds: Array
    forced: Array
    log_means: Array  #: (modes, levels, room + 1): what the odds of the supports of a size average
    pulls: Array  #: (modes, levels)
    links: Any  #: ``None`` if no mode has any
    root: Any

    @classmethod
    def of(cls, known: tuple[Known, ...], live: Array, capacity: int, dtype: Any) -> "Structure":
        """For these indices that may come and go, (modes, size)."""
        size, has_links, modes = live.shape[1], any(k.links is not None for k in known), []
        for own, free in zip((*known, Known()), live, strict=False):  # and a basis
            log_odds = jnp.zeros(size, dtype) if own.log_odds is None else own.log_odds
            log_odds = jnp.where(free, padded(log_odds, size), 0)
            forced = jnp.zeros(size, bool) if own.forced is None else padded(own.forced, size)
            pulls = POWERS.astype(dtype) * jnp.log((free | forced).sum().clip(1).astype(dtype))
            links, root = (_square(m, size, dtype) if has_links else None for m in own[2:])
            log_means = jnp.zeros((len(pulls), capacity + 1), dtype)
            if own.links is not None:
                at_pull = jax.vmap(_log_means, (None, None, None, None, None, 0))
                log_means += at_pull(log_odds, free, forced, capacity, links, pulls)
            elif own.log_odds is not None:
                log_means += _log_means(log_odds, free, forced, capacity)
            modes.append(cls(log_odds, forced, log_means, pulls, links, root))
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *modes)

    def first_levels(self) -> Array | None:
        """Where a chain starts: as if no index had neighbours."""
        return None if self.links is None else jnp.zeros((len(self.links), 2), jnp.int32)

    def log_tilts(self, active: Array) -> Array:
        """(modes, levels): the log prior of each mode's support, over that with nothing known."""
        inside = active.astype(self.log_odds.dtype)
        tilts = (self.log_odds * inside).sum(1, keepdims=True)
        if self.links is not None:
            tilts += self.pulls * jnp.einsum("mi,mij,mj->m", inside, self.links, inside)[:, None]
        return tilts - jnp.take_along_axis(self.log_means, active.sum(1)[:, None, None], 2)[..., 0]


def _log_means(
    log_odds: Array, free: Array, forced: Array, capacity: int, links: Any = None, pull: Any = 0
) -> Array:
    """For each size, the log of the mean odds of its supports. On a graph this has no closed form.

    Supports grow by one index at a time, as the particles of a sequential Monte Carlo sampler (Del
    Moral, Doucet and Jasra, 2006). Its uniforms are evenly spaced and always the same. An index
    joins as the root of its odds, and is thought to leave as one over that.
    """
    size, dtype = len(free), log_odds.dtype
    count = max(min(_PARTICLES[0], _ENTRIES // size), _PARTICLES[1])
    spots = (np.arange(count) + 0.5) / count
    start = jnp.zeros((), dtype) if links is None else pull * links @ forced.astype(dtype)

    def grow(state: Any, given: Any) -> tuple[Any, Array]:
        (joined, roots, shares), (left, uniforms) = state, given
        ways = jnp.where(free & ~joined, roots * shares[:, None], 0)
        below = jnp.cumsum(ways.sum(1))
        parents = jnp.searchsorted(below, spots.astype(dtype) * below[-1]).clip(max=count - 1)
        ways = jnp.cumsum(ways[parents], 1)
        new = (ways[:, :-1] < uniforms[:, None] * ways[:, -1:]).sum(1)
        joined = joined[parents] | (jnp.arange(size) == new[:, None])
        roots = roots[parents] * (1 if links is None else jnp.exp(pull * links)[new])
        shares = 1 / jnp.where(joined, 1 / roots, 0).sum(1)
        ratio = below[-1] * shares.mean() * (free.sum() - left + 1) / left
        return (joined, roots, shares / shares.sum()), jnp.where(left > 0, jnp.log(ratio), 0)

    roots = jnp.broadcast_to(jnp.exp(log_odds / 2 + start), (count, size))
    first = jnp.zeros(roots.shape, bool), roots, jnp.full(count, 1 / count, dtype)
    uniforms = (
        np.random.default_rng(0).permuted(np.tile(spots, (capacity, 1)), axis=1).astype(dtype)
    )
    steps = lax.scan(grow, first, ((free.sum() - jnp.arange(capacity)).astype(dtype), uniforms))[1]
    means = jnp.cumsum(jnp.concatenate([(start * forced).sum()[None], steps]))
    return means[(jnp.arange(capacity + 1) - forced.sum()).clip(0)]


class Local(NamedTuple):
    """The same for the indices that one step works on, at the chain's levels."""

    log_odds: Array
    links: Any
    pull: Any
    likeness: Any
    root: Any  #: (window, size)

    @classmethod
    def of(cls, structure: Structure, levels: Any, mode: Array, window: Array) -> "Local":
        """``levels`` are that mode's."""
        log_odds = structure.log_odds[mode, window]
        if structure.links is None:
            return cls(log_odds, None, None, None, None)
        links = structure.links[mode, window[:, None], window]
        is_linked = structure.root[mode, 0, 0] > 0
        likeness = jnp.where(is_linked, jnp.asarray(LIKENESS, links.dtype)[levels[1]], 0)
        return cls(
            log_odds,
            links,
            structure.pulls[mode, levels[0]],
            likeness,
            structure.root[mode, window],
        )

    def log_gains(self, active: Array, moves: Array) -> Array:
        """Of the prior, from toggling each pair of ``moves``; one that names an index twice, once."""
        signs = jnp.where(active[moves], -1, 1).astype(self.log_odds.dtype)
        signs = signs.at[1].multiply((moves[0] != moves[1]).astype(signs.dtype))
        if self.links is None:
            return (signs * self.log_odds[moves]).sum(0)
        odds = self.log_odds + 2 * self.pull * jnp.where(active, self.links, 0).sum(1)
        shared = 2 * self.pull * self.links[moves[0], moves[1]] * signs.prod(0)
        return (signs * odds[moves]).sum(0) + shared

    def precision(self, blocks: int) -> Array:
        """Of a column of the factor, and then of other blocks up to that count."""
        shared = jnp.pad(self.likeness * self.links, (0, blocks - len(self.links)))
        return jnp.eye(blocks, dtype=shared.dtype) - shared

    def shaken(self, normals: Array, key: Array, stream: int) -> Array:
        """From standard normals (outputs, window, width), those whose covariance is the precision."""
        (outputs, _, width), share = normals.shape, self.likeness / LIKENESS[-1].item()
        more = random_numbers.uniforms(
            key, stream, normals.dtype, (self.root.shape[1], outputs, width)
        )
        linked = jnp.einsum("ij,jkw->kiw", self.root, random_numbers.normal(*more))
        return jnp.sqrt((1 - share).clip(0)) * normals + jnp.sqrt(share) * linked


def redrawn_levels(
    local: Local, log_tilts: Array, active: Array, factor: Array, chances: Array, uniforms: Array
) -> Array:
    """One mode's levels of the pull and of the likeness, given its factor (outputs, window, width).

    ``chances`` are the prior's that each is not zero.
    """
    likeness = jnp.asarray(LIKENESS, factor.dtype)

    def eliminate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, matrices, total = state
        line = matrices[:, k := jnp.argmax(left)]
        matrices -= line[:, None] * (line / line[:, k, None])[..., None]
        return left.at[k].set(False), matrices, total + jnp.log(line[:, k])

    matrices = jnp.eye(len(active), dtype=factor.dtype) - likeness[:, None, None] * local.links
    linked = active & (active & (local.links > 0)).any(1)
    log_dets = lax.while_loop(lambda s: s[0].any(), eliminate, (linked, matrices, 0 * likeness))[2]
    agreement = jnp.vdot(factor, local.links @ factor)
    logs = jnp.stack([log_tilts, 0.5 * (factor[:, 0].size * log_dets + likeness * agreement)])
    chances = chances[:, None]
    logs += jnp.log(jnp.where(likeness > 0, chances / (len(likeness) - 1), 1 - chances))
    below = jnp.cumsum(jnp.exp(logs - logsumexp(logs, 1, keepdims=True)), 1)
    return (below[:, :-1] < uniforms[:, None]).sum(1, dtype=jnp.int32)
