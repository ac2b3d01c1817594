"""A missing cell's expected value, given the cells of the same sample that were read.

The cells' standard scores are taken to be jointly normal, with one correlation matrix for each mode. Those
are learnt by expectation-maximisation. Samples come first, and nothing here looks at y.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpmr._internal.linalg import solve_positive
from jaxpmr._internal.missing import known_means
from jaxpmr._internal.tracing import namespace
from jaxpmr.preprocessing.data import along, outer

_ROUNDS, _STEPS_IN_A_ROUND, _STEPS = 12, 8, 60
_LONGEST = 512  # indices of a mode; those of a longer one are taken to be uncorrelated
_LEARNT_FROM = 2**20  # entries of X
_WILD = 10.0  # times as far from the median as most values; nothing is learnt from such a one
_FURTHEST = 5.0  # standard scores, so that a wild value does not spread


class Imputer(NamedTuple):
    """What was learnt from the training samples."""

    mean: Any
    spread: Any  #: 0 for a constant cell
    precisions: tuple[Any, ...]  #: for each mode, the inverse covariance; empty if it is too long

    @classmethod
    def of(cls, X: Any, weights: Any) -> "Imputer":
        """Learn to impute from X, which has NaN where it is missing, and a weight for each sample."""
        xp = namespace(X, weights)
        frozen = jax.lax.stop_gradient if xp is not np else lambda array: array
        count = max(_LEARNT_FROM // X[0].size, 64)
        stride = ((weights > 0).sum() // count).clip(1)
        rows = xp.argsort(weights == 0, stable=True)[np.arange(min(count, len(X))) * stride]
        X, weights = xp.where(along(weights, 0, X.ndim) > 0, X, np.nan), xp.asarray(weights)
        median = _quantiles(frozen(X)[rows], 0.5)
        reach = _WILD * _quantiles(abs(frozen(X)[rows] - median), 0.8)
        X = xp.where((abs(X - median) > reach) & (reach > 0), np.nan, X)
        known = along(weights, 0, X.ndim) * ~xp.isnan(X)
        mean = known_means(X, known, xp)
        variance = known_means(xp.where(known > 0, X - mean, 0) ** 2, known, xp)
        found = cls(mean.astype(X.dtype), xp.sqrt(frozen(variance)).astype(X.dtype), ())
        scores, unknown = found._scores(X[rows])
        # Weights that are no counts stand for as many samples as they are worth.
        relative = weights / weights.max()
        worth = relative * relative.sum() / (relative @ relative)
        counts = frozen(xp.where((weights % 1 == 0).all(), weights, worth))[rows].astype(X.dtype)
        return found._replace(precisions=_precisions(frozen(scores), unknown, counts))

    def _scores(self, X: Any) -> tuple[Any, Any]:
        xp = namespace(X, self.mean)
        unknown = xp.isnan(X) | (self.spread == 0)
        scores = (xp.where(unknown, self.mean, X) - self.mean) / xp.where(unknown, 1, self.spread)
        return scores.clip(-_FURTHEST, _FURTHEST), unknown

    def filled(self, X: Any) -> Any:
        """X without NaN. Each sample's values depend on no other sample."""
        xp, gaps = namespace(X, self.mean), namespace(X).isnan(X)

        def values(X: Any) -> Any:
            scores = _conditional(*self._scores(X), self.precisions, _STEPS)
            return self.mean + self.spread * scores.clip(-_FURTHEST, _FURTHEST)

        if xp is not np:
            return xp.where(gaps, values(X), X)
        rows, X = np.flatnonzero(gaps.reshape(len(X), -1).any(1)), X.copy()
        for some in np.array_split(rows, 1 + len(rows) * self.mean.size // _LEARNT_FROM):
            X[some] = np.where(gaps[some], values(X[some]), X[some])
        return X


def _quantiles(values: Any, share: float) -> Any:
    """Each cell's quantile at ``share``, over the samples in which it is not NaN."""
    xp = namespace(values)
    places = (share * (~xp.isnan(values)).sum(0)).astype(int)
    return xp.take_along_axis(xp.sort(values, 0), places[None], 0)[0]


def _repeated(count: int, function: Callable[[Any], Any], state: Any) -> Any:
    if namespace(*jax.tree.leaves(state)) is not np:
        return jax.lax.fori_loop(0, count, lambda _, state: function(state), state)
    for _ in range(count):
        state = function(state)
    return state


def _times(scores: Any, precisions: Any, but: int | None = None) -> Any:
    for mode, precision in enumerate(precisions):
        if mode != but and precision.size:
            scores = (scores.swapaxes(mode + 1, -1) @ precision).swapaxes(mode + 1, -1)
    return scores


def _conditional(scores: Any, unknown: Any, precisions: Any, steps: int) -> Any:
    """Conjugate gradients for each sample, from the unknown scores as they are."""
    xp, axes = namespace(scores, *precisions), tuple(range(1, scores.ndim))
    sizes = zip(precisions, scores.shape[1:], strict=True)
    scale = unknown / outer(
        tuple(p.diagonal() if p.size else np.ones(n, p.dtype) for p, n in sizes)
    )

    def over(top: Any, bottom: Any) -> Any:
        return xp.where(bottom > 1e-12, top, 0) / xp.where(bottom > 1e-12, bottom, 1)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        scores, left, way, size = state
        pushed = _times(way, precisions) * unknown
        length = over(size, (way * pushed).sum(axes, keepdims=True))
        left = left - length * pushed
        new = (scale * left**2).sum(axes, keepdims=True)
        return scores + length * way, left, scale * left + over(new, size) * way, new

    left = -_times(scores, precisions) * unknown
    start = scores, left, scale * left, (scale * left**2).sum(axes, keepdims=True)
    return _repeated(steps, step, start)[0]


def _precisions(scores: Any, unknown: Any, weights: Any) -> tuple[Any, ...]:
    xp, shape = namespace(scores, weights), scores.shape[1:]
    weights = along(weights, 0, scores.ndim)

    def products(left: Any, right: Any, mode: int) -> Any:
        axes = [a for a in range(scores.ndim) if a != mode + 1]
        return xp.tensordot(left * weights, right, (axes, axes))

    def is_correlated(mode: int) -> Any:
        """By the sum of the squared correlations, which is chi-squared if there are none."""
        sums, variances = products(scores, scores, mode), products(scores**2, scores**2, mode)
        pairs = (variances > 0) & ~np.eye(shape[mode], dtype=bool)
        squares = xp.where(pairs, sums**2 / xp.where(pairs, variances, 1), 0).sum() / 2
        return squares > pairs.sum() / 2 + 3 * xp.sqrt(1.0 * pairs.sum()) + 5

    units = tuple(xp.eye(size * (size <= _LONGEST), dtype=scores.dtype) for size in shape)
    modes = [mode for mode, unit in enumerate(units) if len(unit) > 1]
    tests = {mode: is_correlated(mode) for mode in modes}
    gaps = {mode: products(unknown, unknown, mode).diagonal() for mode in modes}

    def improve(state: tuple[Any, Any]) -> tuple[Any, Any]:
        scores, precisions = (
            _conditional(state[0], unknown, state[1], _STEPS_IN_A_ROUND),
            [*state[1]],
        )
        for mode in modes:
            unit, count = units[mode], weights.sum() * (math.prod(shape) // shape[mode])
            # Each unknown cell adds the variance that it has given all others.
            total = products(scores, _times(scores, precisions, mode), mode)
            total += unit * gaps[mode] / precisions[mode].diagonal()
            # As many uncorrelated samples as the mode has indices keep the estimate definite.
            level = (total.trace() / len(unit) / count).clip(1e-6)
            covariance = (total + len(unit) * level * unit) / (count + len(unit))
            inverse = (np.linalg.solve if xp is np else solve_positive)(covariance, unit)
            precisions[mode] = xp.where(tests[mode], inverse, unit).astype(unit.dtype)
        return scores, tuple(precisions)

    if xp is np and not any(tests.values()):
        return units
    return _repeated(_ROUNDS, improve, (scores, units))[1]
