"""Refits of supports, scored and remembered."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxpmr.fitting.results import Fit
from jaxpmr.fitting.samples import Samples
from jaxpmr.fitting.standardize import Data
from jaxpmr.models.problem import Params, Problem
from jaxpmr.selection import laplace
from jaxpmr.selection.candidates import Settings, to_fit
from jaxpmr.selection.noise import Noise, noise_of
from jaxpmr.selection.prior import Prior
from jaxpmr.selection.supports import Support, resized, suits

_CHEAP = 3e7  # samples times parameters squared, below which padding beats compiling again
_SMALLEST_ROOM = 12
_MOST_ENTRIES = 2000
_PASS_COST = 10  # operations that a pass over X is worth for each cell, since memory bounds it
_ROUGHLY, _CLOSELY = np.array([[0.05, 60], [1e-6, 2000]])  # tolerance in nats, and iteration limit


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
        live: list[Any] = [np.asarray(r.free).any(1) for r in problem.regularizers]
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
                    laplace.log_symmetry(refit, support.rank, self.outputs)
                    - refit.solution.objective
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
                gains: Any = flips + np.where(support.mask(mode, len(flips)), fewer, more)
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
        if len(slots) > 1 and not suits(start, support, in_use):
            start = resized(start, support, rank_room, float(problem.null.unit))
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
