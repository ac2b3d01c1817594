"""Supports, the units of a search, and how one's fit becomes a start for another."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxpmr.models.factored import max_rank_of
from jaxpmr.models.problem import Params


class Support(NamedTuple):
    """A candidate model: the indices kept in each mode, and a rank. Rank 0 is the empty model."""

    indices: tuple[frozenset[int], ...]
    rank: int

    @classmethod
    def of(cls, indices: tuple[frozenset[int], ...], rank: int) -> "Support":
        """Lower the rank to what these indices can hold."""
        sizes = tuple(map(len, indices))
        if min(sizes) == 0:
            return cls((frozenset(),) * len(indices), 0)
        return cls(indices, min(rank, max_rank_of(sizes)))

    @classmethod
    def of_params(cls, params: Params, rank: int) -> "Support":
        """Where the factors are not zero."""
        return cls.of(
            tuple(frozenset(np.flatnonzero(f.any(1)).tolist()) for f in params.factors), rank
        )

    @property
    def sizes(self) -> tuple[int, ...]:
        """How many indices each mode keeps."""
        return tuple(map(len, self.indices))

    def flipped(self, mode: int, flips: Iterable[int]) -> "Support":
        """With some indices of one mode added or dropped."""
        changed = self.indices[mode].symmetric_difference(flips)
        return Support.of((*self.indices[:mode], changed, *self.indices[mode + 1 :]), self.rank)

    def mask(self, mode: int, size: int) -> np.ndarray:
        """One mode's indices as a boolean mask."""
        mask = np.zeros(size, bool)
        mask[list(self.indices[mode])] = True
        return mask


def suits(start: Any, support: Support, in_use: np.ndarray) -> bool:
    """Whether ``start`` has just the components in use, each of some size on the support."""
    for factor, kept in zip(start.factors, support.indices, strict=True):
        sizes = np.square(factor[list(kept)]).sum(0)
        if not np.array_equal(sizes > 1e-4 * sizes.max(), in_use):
            return False
    return True


def resized(start: Any, support: Support, room: int, unit: float) -> Params:
    """Order the components by strength, keep ``room`` of them, and revive those that are zero."""
    outputs = start.fixed.shape[1]
    split = [f.reshape(len(f), outputs, -1).swapaxes(0, 1) for f in start.factors]
    if len(split) == 2:  # a matrix's components are only defined up to a rotation
        rotation = np.linalg.eigh(sum(f.mT @ f for f in split))[1]
        split = [f @ (rotation * np.where(rotation[:, :1] < 0, -1, 1)) for f in split]
    strengths: Any = math.prod(np.square(f).sum(1, keepdims=True) for f in split)
    order = np.argsort(-strengths, axis=2)[..., :room]
    size = (0.01 * unit) ** (1 / len(split))
    factors: list[Any] = []
    for f, kept in zip(split, support.indices, strict=True):
        padded = np.zeros((outputs, f.shape[1], room))
        padded[..., : order.shape[2]] = np.take_along_axis(f, order, 2)
        dead = np.square(padded[:, list(kept)]).sum(1, keepdims=True) < (0.1 * size) ** 2
        if dead[..., : support.rank].any():
            noise = np.random.default_rng(len(factors)).normal(size=padded.shape)
            padded += dead * noise * size / math.sqrt(len(kept))
        factors.append(padded.swapaxes(0, 1).reshape(f.shape[1], -1))
    return Params(tuple(factors), start.fixed)
