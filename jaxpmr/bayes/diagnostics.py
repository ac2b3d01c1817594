"""How far the chains can be trusted. Arrays have leading axes (chain, draw), in NumPy or JAX."""

from statistics import NormalDist
from typing import Any

import numpy as np
from jax.scipy.special import ndtri

from jaxpmr._internal.tracing import namespace

_BATCHES = 32  # of each half of a chain
_TOO_ROUGH = 0.075  # Monte Carlo error of a probability
_TOO_FAR_APART = 1.2  # R-hat
_CLEAR = 2.5  # standard errors
_SCORES = np.linspace(-5.5, 5.5, 1101)
_SHARES = np.array([*map(NormalDist().cdf, _SCORES)])


def monte_carlo_error(included: Any) -> Any:
    """The largest standard error of the mean of any indicator."""
    return _variances(included).max() ** 0.5


def is_close_call(included: Any) -> Any:
    """Whether other chains might well put some indicator's mean on the other side of one half."""
    return ((included.mean((0, 1)) - 0.5) ** 2 < _CLEAR**2 * _variances(included)).any()


def _variances(included: Any) -> Any:
    """The Monte Carlo variance of the mean of each indicator (Vehtari et al., 2021).

    It sums the autocorrelations of short batches. Halves of chains that differ count as correlated
    at every lag, so a chain that is stuck is worth one draw.
    """
    xp, (chains, draws, _) = namespace(included), included.shape
    length = max(draws // (2 * _BATCHES), 1)
    count = draws // (4 * length) * 2
    batches = included[:, -2 * count * length :].reshape(2 * chains, count, length, -1).mean(2)
    centred = batches - batches.mean(1, keepdims=True)
    spectrum = (abs(xp.fft.rfft(centred, 2 * count, 1)) ** 2).mean(0)
    between = batches.mean(1).var(0, ddof=1)
    lagged = xp.fft.irfft(spectrum, 2 * count, 0)[:count] / count
    lagged += between - lagged[0] / (count - 1) * (np.arange(count) > 0)[:, None]
    pairs = xp.minimum.accumulate(lagged[::2] + lagged[1::2]).clip(min=0)  # Geyer's rule
    return xp.maximum(2 * pairs.sum(0) - lagged[0], lagged[0]) / (2 * chains * count)


def _ratio_of_ranks(halves: Any) -> Any:
    xp, length = namespace(halves), halves.shape[1]
    ordered = xp.sort(halves.ravel())
    ranks = sum(xp.searchsorted(ordered, halves, side) for side in ("left", "right")) / 2 + 0.5
    shares = (ranks - 3 / 8) / (halves.size + 1 / 4)
    scores = ndtri(shares) if xp is not np else np.interp(shares, _SHARES, _SCORES)
    within = scores.var(1, ddof=1).mean().clip(min=1e-12)
    return (1 - (ordered[0] < ordered[-1]) / length + scores.mean(1).var(ddof=1) / within) ** 0.5


def r_hat(draws: Any) -> Any:
    """Near 1 if the halves of the chains agree, in place and in spread (Vehtari et al., 2021)."""
    xp, length = namespace(draws), draws.shape[1] // 2
    grain = 64 * np.finfo(draws.dtype).eps * abs(draws).max() + np.finfo(draws.dtype).tiny
    draws = xp.round((draws - draws[0, 0]) / grain)  # differences in rounding are none
    halves = xp.concatenate([draws[:, :length], draws[:, -length:]])
    found = xp.maximum(_ratio_of_ranks(halves), _ratio_of_ranks(abs(halves - xp.median(halves))))
    return found.astype(draws.dtype)


def converged(error: Any, ratio: Any) -> Any:
    """Whether a Monte Carlo error and an R-hat are small enough to rely on."""
    return (error <= _TOO_ROUGH) & (ratio <= _TOO_FAR_APART)
