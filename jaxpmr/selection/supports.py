"""Supports as the units of a search: their cached refits."""

import functools
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpmr.fitting.results import Fit
from jaxpmr.fitting.samples import Samples
from jaxpmr.fitting.standardize import Data
from jaxpmr.models.factored import max_rank_of
from jaxpmr.models.problem import Params, Problem
from jaxpmr.selection import laplace
from jaxpmr.selection.candidates import Settings, to_fit
from jaxpmr.selection.noise import Noise, noise_of
from jaxpmr.selection.prior import Prior

_CHEAP = 3e7  # samples times parameters squared, below which padding beats compiling again
_SMALLEST_ROOM = 12
_MOST_ENTRIES = 2000
_PASS_COST = 10  # operations that a pass over X is worth for each cell, since memory bounds it
_ROUGHLY, _CLOSELY = np.array([[0.02, 60], [1e-6, 2000]])  # tolerance in nats, and iteration limit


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


def _log_symmetry(refit: laplace.Refit, rank: int, outputs: int) -> float:
    """What Laplace's approximation misses because a matrix's factors are not unique.

    Rotating U and V together changes nothing, so the posterior's peak is a ring, whose volume
    takes the place of the prior's width in those directions. Trading scale between U and V meets
    twice the prior's curvature.
    """
    if len(refit.solution.params.factors) != 2 or rank == 0:
        return 0.0
    U = refit.solution.params.factors[0]
    U = U.reshape(len(U), outputs, -1).swapaxes(0, 1)
    strengths = np.linalg.eigvalsh(U.mT @ U)[:, -rank:] / refit.variance
    pairs = itertools.combinations(np.maximum(strengths.T, 1e-9), 2)
    radii = sum((0.5 * np.log((a + b) / np.pi) for a, b in pairs), np.zeros(outputs))
    spheres = sum(math.log(2 * math.pi ** (k / 2) / math.gamma(k / 2)) for k in range(1, rank + 1))
    return float(np.maximum(radii + spheres - rank * (rank + 1) / 4 * math.log(2), 0).sum())


def _suits(start: Params, support: Support, in_use: np.ndarray) -> bool:
    """Whether ``start`` has just the components in use, each of some size on the support."""
    for factor, kept in zip(start.factors, support.indices, strict=True):
        sizes = np.square(factor[list(kept)]).sum(0)
        if not np.array_equal(sizes > 1e-4 * sizes.max(), in_use):
            return False
    return True


@dataclass
class Scorer:
    """Refits supports, and remembers them."""

    settings: Settings
    data: Data
    problem: Problem
    noise: Noise
    prior: Prior
    live: list[np.ndarray]  #: for each mode, the indices that are not frozen
    refits: dict[Support, laplace.Refit] = field(default_factory=dict)
    scores: dict[Support, float] = field(default_factory=dict)  #: log posterior, up to a constant
    work: float = 0.0  #: floating-point operations so far, roughly
    _gains: dict[Support, list[np.ndarray]] = field(default_factory=dict)
    _problems: dict[int, Problem] = field(default_factory=dict)

    @classmethod
    def of(cls, settings: Settings, samples: Samples, data: Data) -> "Scorer":
        """A scorer that has scored nothing yet."""
        problem = settings.problem(data, settings.plan.max_rank)
        live = [np.asarray(r.free).any(1) for r in problem.regularizers]
        noise = noise_of(samples, problem)
        prior = Prior(live, settings.ranks, noise.strength.no_signal)
        scorer = cls(settings, data, problem, noise, prior, live)
        scorer._problems[settings.plan.max_rank] = problem
        return scorer

    @property
    def outputs(self) -> int:
        """The number of linear predictors."""
        return self.problem.model.n_outputs

    @functools.cached_property
    def _device_noise(self) -> Noise:
        return jax.device_put(self.noise)

    def admits(self, support: Support) -> bool:
        """Saturated models are out, and so are those too large to refit in bounded time."""
        count = self.problem.model.n_parameters(support.sizes, support.rank)
        entries = sum(support.sizes) * support.rank * self.outputs
        return count + len(self.problem.null.fixed) < self.noise.n and entries <= _MOST_ENTRIES

    def score(self, support: Support, start: Params, hyper: Any = None) -> float:
        """Refit ``support`` from ``start``, unless that has been done."""
        if support not in self.scores:
            refit = self.refits[support] = self._refit(support, start, hyper, _ROUGHLY)
            self.scores[support] = -math.inf
            if math.isfinite(refit.solution.objective):
                evidence = (
                    _log_symmetry(refit, support.rank, self.outputs) - refit.solution.objective
                )
                self.scores[support] = float(evidence) + self.prior.log_probability(
                    support.sizes, support.rank
                )
        return self.scores[support]

    def score_from(self, support: Support, neighbour: Support) -> float:
        """Refit ``support`` from a neighbour's fit, if it is admitted."""
        if support not in self.scores and not self.admits(support):
            return -math.inf
        refit = self.refits[neighbour]
        return self.score(support, refit.solution.params, refit.hyper)

    def flip_gains(self, support: Support) -> list[np.ndarray]:
        """For each mode, the predicted change of the score from flipping each index."""
        if support not in self._gains:
            self._gains[support] = []
            for mode, flips in enumerate(self.refits[support].flips):
                kept = list(support.indices[mode])
                more, fewer = (
                    self.prior.odds(support.sizes, support.rank, mode, c) for c in (1, -1)
                )
                gains = flips + np.where(support.mask(mode, len(flips)), fewer, more)
                gains[~self.live[mode] | np.isnan(gains)] = -np.inf
                if len(kept) == 1:  # dropping it would leave the empty model
                    gains[kept] = -np.inf
                self._gains[support].append(gains)
        return self._gains[support]

    def final_fit(self, support: Support, start: Params, lam: float) -> tuple[Fit, float]:
        """The posterior mode on ``support`` in the user's units, and its dispersion."""
        self.score(support, start)
        rough = self.refits[support]
        refit = self._refit(support, rough.solution.params, rough.hyper, _CLOSELY)
        dispersion, factors = refit.hyper[1], refit.solution.params.factors
        penalty = 0.5 * dispersion / refit.variance * sum(np.square(f).sum() for f in factors)
        solution = refit.solution._replace(objective=refit.loss + penalty)
        fit = to_fit(self.problem, self.data, solution, refit.loss, lam, support.rank)
        return jax.tree.map(np.asarray, fit), float(dispersion)

    def _refit(
        self, support: Support, start: Params, hyper: Any, stopping: np.ndarray
    ) -> laplace.Refit:
        rooms, rank_room = self._room_for(support)
        if rank_room not in self._problems:
            self._problems[rank_room] = self.settings.problem(self.data, rank_room)
        problem = self._problems[rank_room]
        slots = tuple(
            np.array([*sorted(kept), *[len(live)] * (room - len(kept))], np.int32)
            for kept, live, room in zip(support.indices, self.live, rooms, strict=True)
        )
        width = problem.regularizers[0].free.shape[1]
        in_use = np.arange(width) % rank_room < support.rank
        hyper = np.array([0.0, self.noise.null_dispersion]) if hyper is None else hyper
        if len(slots) > 1 and not _suits(start, support, in_use):
            start = self._resized(start, support, rank_room)
        refit = laplace.refit(problem, self._device_noise, slots, in_use, start, hyper, stopping)
        refit = jax.tree.map(np.asarray, refit)
        entries = sum(rooms) * width
        self.work += int(refit.solution.n_iter) * entries**2 * (2 * problem.X.shape[-1] + entries)
        self.work += _PASS_COST * len(rooms) * problem.X.size * width
        return refit

    def _room_for(self, support: Support) -> tuple[list[int], int]:
        """Padded sizes, from a short list, since each needs a compilation of its own."""
        n, rank_room = self.problem.X.shape[-1], self.settings.plan.max_rank
        while rank_room < support.rank:
            rank_room *= 2

        def is_cheap(rooms: list[int], limit: float) -> bool:
            entries = sum(rooms) * rank_room * self.outputs
            return entries**2 * (n + entries) <= limit

        rooms = [len(live) for live in self.live]
        if not is_cheap(rooms, _CHEAP / 4):
            room = _SMALLEST_ROOM
            while room < max(support.sizes):
                room *= 2
            rooms = [min(room, size) for size in rooms]
        return rooms, rank_room if is_cheap(rooms, 4 * _CHEAP) else max(support.rank, 1)

    def _resized(self, start: Params, support: Support, room: int) -> Params:
        """Order the components by strength, keep ``room`` of them, and revive those that are zero."""
        split = [f.reshape(len(f), self.outputs, -1).swapaxes(0, 1) for f in start.factors]
        if len(split) == 2:  # a matrix's components are only defined up to a rotation
            rotation = np.linalg.eigh(sum(f.mT @ f for f in split))[1]
            split = [f @ (rotation * np.where(rotation[:, :1] < 0, -1, 1)) for f in split]
        strengths: Any = math.prod(np.square(f).sum(1, keepdims=True) for f in split)
        order = np.argsort(-strengths, axis=2)[..., :room]
        size = (0.01 * float(self.problem.null.unit)) ** (1 / len(split))
        factors = []
        for f, kept in zip(split, support.indices, strict=True):
            padded = np.zeros((self.outputs, f.shape[1], room))
            padded[..., : order.shape[2]] = np.take_along_axis(f, order, 2)
            dead = np.square(padded[:, list(kept)]).sum(1, keepdims=True) < (0.1 * size) ** 2
            if dead[..., : support.rank].any():
                noise = np.random.default_rng(len(factors)).normal(size=padded.shape)
                padded += dead * noise * size / math.sqrt(len(kept))
            factors.append(padded.swapaxes(0, 1).reshape(f.shape[1], -1))
        return Params(tuple(factors), start.fixed)
