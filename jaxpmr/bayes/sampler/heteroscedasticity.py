"""Heteroscedastic noise: a variance that follows one cell, the distance from the mean, the fit, or gaps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr._internal.linalg import solve_positive
from jaxpmr._internal.trees import in_chunks
from jaxpmr.bayes.sampler.kalman import Effect
from jaxpmr.bayes.sampler.scores import ratio

DISTANCE, PREDICTION, GAPS = -1, -2, -3  #: as causes; a cell is named by its flat index
_FALSE_ALARMS = 0.01  # for each data set
_SLIGHT = 0.25  # a spread of the log level, below which it harms nothing
_FURTHEST = 3.0  # of a log level from its mean
_CELLS = 2  # that the level can follow at once
_KNOTS = np.arange(-3.0, 4.0)  # standard scores
_PROBED = 1024  # cells, from which distances are taken


def _standardised(values: Array, share: Array) -> Array:
    centred = values - (values @ share)[..., None]
    spread = jnp.sqrt(centred**2 @ share)[..., None]
    return ratio(centred, spread * (spread > 1e-4 * (abs(values) @ share)[..., None]))


def distances(cells: Array, share: Array) -> Array:
    """Each sample's mean squared standard score. ``cells`` is (cells, n)."""
    return (_standardised(cells[:: -(-len(cells) // _PROBED)], share) ** 2).mean(0)


def _shapes(x: Array, share: Array) -> Array:
    """The two ways in which a level can follow one cell."""
    z = _standardised(x, share).clip(-2, 2)
    return _standardised(jnp.stack([z, z**2]), share)


def _news(values: Array, share: Array, effects: tuple[Effect, ...]) -> Array:
    """Standard scores, less what the sample before in the lot or in time foretells of them."""
    for path, linked, _ in effects:
        own = _standardised(values, share)[path]
        before = jnp.roll(own, 1) * linked
        link = ratio(own * before @ share[path], before**2 @ share[path]).clip(0, 1)
        values = values.at[path].set(own - link * before)
    return _standardised(values, share)


def causes_of(
    cells: Array,
    eta: Array,
    doubt: Array,
    weights: Array,
    sizes: Array,
    effects: tuple[Effect, ...],
) -> tuple[Array, Array, Array]:
    """What the noise level clearly follows, as (causes, n) with zeros for the rest.

    Also the clearest of them, and the cells that were considered.

    Args:
        cells: X, (cells, n).
        eta: The linear predictor, (n,).
        doubt: How much of each sample's signal rests on imputed cells. It needs no test.
        weights: Counts of independent samples.
        sizes: Each sample's deviance over the typical one.
        effects: A drift or a lot that is not fitted yet makes a run of large sizes, which is one sign.
    """
    share, n = weights / weights.sum(), len(weights)
    pull = _news(jnp.sqrt(sizes.clip(0, 9)), share, effects) * share * jnp.sqrt(weights.sum())
    errors = abs(in_chunks(lambda x: _shapes(x, share) @ pull, (cells,), 2 * n))
    best = lax.top_k(errors.max(1), min(_CELLS, len(cells)))[1]
    far = jnp.log(distances(cells, share).clip(1e-6))
    causes = jnp.concatenate(
        [
            _standardised(jnp.stack([far, eta, doubt]), share).clip(-3, 3),
            jnp.stack([_shapes(cells[cell], share)[errors[cell].argmax()] for cell in best]),
        ]
    )
    # The prediction was itself chosen among the cells.
    tried = jnp.where(jnp.arange(len(causes)) == 0, 4, 4 + 2 * (errors > 0).sum())
    margins = (causes @ pull) ** 2 - 2 * jnp.log(tried.astype(share.dtype) / _FALSE_ALARMS)
    margins = margins.at[2].set(jnp.where(causes[2] @ pull > 0, margins[2].clip(1e-3), -1))
    names = jnp.concatenate([jnp.array([DISTANCE, PREDICTION, GAPS], best.dtype), best])
    return causes * (margins > 0)[:, None], names[margins.argmax()], cells[best]


def unexplained(slopes: Array, cells: Array, weights: Array) -> Array:
    """``slopes``, (chains, outputs, n), less what the other samples show of any curve in those cells.

    An effect that is not fitted yet would otherwise pass for noise, and lose the weight to be found.
    """
    for z in _standardised(cells, weights / weights.sum()):
        near = (1 - abs(z.clip(-3, 3) - _KNOTS.astype(z.dtype)[:, None])).clip(0)
        pulls, own = slopes.mean(0) * weights, (near**2).sum(0)
        others = (near @ weights) @ near - own * weights
        slopes = slopes - (pulls @ near.T @ near - own * pulls) / (others + 1)
    return slopes


def fitted_levels(causes: Array, weights: Array, squares: Array, expected: Array) -> Array:
    """Each sample's noise variance, log-linear in ``causes``. Its inverse averages 1.

    Along each cause, the squared scores over it then add up to what the model expects of them.
    """
    share = weights / weights.sum()
    design = jnp.vstack([jnp.ones_like(share), causes])
    squares, expected = (share * ratio(values, values @ share) for values in (squares, expected))

    def improve(_: Any, coef: Array) -> Array:
        left = squares * jnp.exp(-coef @ design)
        hessian = design * left @ design.T + 1e-3 * jnp.eye(len(design), dtype=share.dtype)
        step = solve_positive(hessian, design @ (left - expected) - 1e-3 * coef)
        return coef + step / jnp.maximum(abs(step).max(), 1)

    logs = lax.fori_loop(0, 12, improve, jnp.zeros_like(design[:, 0])) @ design
    logs = (logs - logs @ share).clip(-_FURTHEST, _FURTHEST)
    return jnp.where(logs**2 @ share > _SLIGHT**2, jnp.exp(logs) * (jnp.exp(-logs) @ share), 1)
