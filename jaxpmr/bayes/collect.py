"""From the chains' records to a :class:`Posterior` in the user's units.

``xp`` is ``jax.numpy`` under a trace. The host's records have no fixed length, so it passes NumPy and
compiles nothing.
"""

import math
from typing import Any

import jax
import numpy as np

from jaxpmr.bayes import credible_sets, diagnostics
from jaxpmr.bayes.draws import Draws, product
from jaxpmr.bayes.model_checks import Fitted
from jaxpmr.bayes.results import Posterior
from jaxpmr.bayes.sampler.robustness_weights import Trust
from jaxpmr.bayes.sampler.state import Position, Trace
from jaxpmr.bayes.sampler.target import MOST_FEATURES, Target
from jaxpmr.models.cp import symmetrised_factors
from jaxpmr.preprocessing.data import Data, active_modes, outer
from jaxpmr.solvers.loop import Status

KEPT = 250  #: draws of each chain


def included_in(active: Any) -> Any:
    """(chain, draw, modes, size). An index matters only if no mode is empty."""
    return active & active.any(-1, keepdims=True).all(-2, keepdims=True)


def in_effect(target: Target, active: Any, live: Any, xp: Any = np) -> Any:
    """Those of the active indices that meet the other modes' in a cell that varies.

    A variable that is measured only at some stages does nothing while none of those is active.
    """
    modes = len(target.prior.expected)
    if target.prior.symmetric or modes < 2 or (xp is np and _is_full(live)):
        return active
    live = xp.asarray(live, np.float32).reshape([live.shape[m] for m in active_modes(live.shape)])
    own = [active[:, :, m, :size].astype(np.float32) for m, size in enumerate(live.shape)]
    axes, met = "ijklmnop"[:modes], []
    for mode, axis in enumerate(axes):
        others = "".join(f",cd{other}" for other in axes if other != axis)
        cells = xp.einsum(
            f"{axes}{others}->cd{axis}", live, *own[:mode], *own[mode + 1 :], optimize=True
        )
        met.append(xp.pad(cells > 0, [(0, 0), (0, 0), (0, active.shape[-1] - live.shape[mode])]))
    return xp.concatenate([active[:, :, :modes] & xp.stack(met, 2), active[:, :, modes:]], 2)


def _is_full(live: np.ndarray) -> bool:
    """Whether every cell varies, but for those of indices that never do."""
    return live.sum() == math.prod(len(np.unique(along)) for along in np.nonzero(live))


def _reported(target: Target, active: Any) -> Any:
    """(chain, draw, modes, size), without a basis. A node matters if its row or its column does."""
    modes = len(target.prior.expected)
    included = included_in(active)[:, :, :modes]
    if target.structure is not None:
        included = included | target.structure.forced[:modes]
    return (
        included | included[:, :, [1, 0, *range(2, modes)]] if target.prior.symmetric else included
    )


def _features_in_use(target: Target, active: Any) -> Any:
    """(chain, draw): none, where there is no signal."""
    return included_in(active)[:, :, len(target.prior.expected) :, 1:].sum((2, 3))


def indicators(target: Target, active: Any, xp: Any = np) -> Any:
    """(chain, draw, indicators): all whose probability is reported."""
    included = _reported(target, active)
    flat = included.reshape(*included.shape[:2], -1)
    return xp.concatenate([flat, _features_in_use(target, active)[..., None] > 0], -1)


def _by_mode(target: Target, active: Any, data: Data, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """A mode without a factor of its own matters wherever anything does."""
    included = _reported(target, active)
    own = dict(zip(active_modes(data.X.shape[:-1]), range(included.shape[2]), strict=False))
    signal, live = included_in(active).any((2, 3))[..., None], _live(data, shape)
    axes = range(len(shape))
    return tuple(
        included[:, :, own[m], :size]
        if m in own
        else signal & live.any(tuple(a for a in axes if a != m))
        for m, size in enumerate(shape)
    )


def _live(data: Data, shape: tuple[int, ...]) -> Any:
    return data.scaling.live[tuple(map(slice, shape))]


def _spreads(target: Target, at: Position, xp: Any) -> Any:
    """The spreads of the group effects and of the AR(1) effect, with what else predictions omit."""
    variances = (xp.exp(at.effect_shapes[..., :1]) * target.unit) ** 2
    places, weights = np.arange(len(target.effects))[:, None], target.likelihood.weights
    if at.within is not None:
        variances = variances + (places == 0) * at.within.unseen[..., None, :]
    if target.nuisance.size:
        squares = target.nuisance**2 @ weights / weights.sum()
        unseen = (at.fixed[..., len(target.fixed) :] ** 2 * squares).sum(-1)
        variances = variances + (places == places[-1]) * unseen[..., None, :]
    return xp.sqrt(variances)


def _draws(target: Target, trace: Trace, data: Data, shape: tuple[int, ...], xp: Any) -> Draws:
    at, scaling, covariates = trace.positions, data.scaling, data.covariate_scaling
    included = _by_mode(target, at.active, data, shape)
    leading, width = at.factors[:, :, 0].shape[:3], at.factors.shape[-1]
    own = dict(zip(active_modes(data.X.shape[:-1]), xp.moveaxis(at.factors, 2, 0), strict=False))
    sizes = xp.exp(at.log_scales) * at.in_use * (1 if at.within is None else at.within.kept)
    first = min(own)
    own[first] = own[first] * target.unit[:, None, None] * sizes[:, :, None, None]
    shapes = None
    if data.features is not None:  # the line is always active, so its weight is never 0
        basis = at.factors[:, :, -1, :, : 1 + len(data.features.sizes)]
        own[first], shapes = own[first] * basis[..., :1, :], basis[..., 1:, :] / basis[..., :1, :]
    factors = []
    for mode, size in enumerate(shape):
        stand_in = (np.ones((1, width)) if size == 1 else np.eye(size, width)).astype(sizes.dtype)
        factor = (
            own[mode][..., :size, :]
            if mode in own
            else xp.broadcast_to(stand_in, (*leading, size, width))
        )
        factors.append(factor / scaling.scales[mode][:size, None])
    fixed = (
        target.fixed.T
        + target.prior.fixed_spread * target.unit[:, None] * at.fixed[..., : len(target.fixed)]
    )
    slopes = fixed[..., 1:] * covariates.live / covariates.scales[0]
    center_eta = fixed[..., 0] * target.likelihood.family.intercept - slopes @ covariates.center
    if sizes.dtype != np.float64:  # what rounding the centre lost
        lost = (scaling.center_error * scaling.live)[tuple(map(slice, shape))]
        center_eta -= product(tuple(factors)).reshape(*leading, -1) @ lost.ravel()
    if target.prior.symmetric:
        factors = list(symmetrised_factors(tuple(factors), xp))
        shapes = None if shapes is None else xp.repeat(shapes, 2, -1)
    return Draws(
        tuple(factors),
        included,
        center_eta,
        slopes,
        _ranks(trace),
        at.dispersion,
        at.parameters,
        _spreads(target, at, xp),
        trace.loss,
        shapes,
    )


def _ranks(trace: Trace) -> Any:
    """The components in use, or as many as the support can hold."""
    sizes = trace.positions.active.sum(-1)
    return trace.positions.in_use.sum(-1).clip(max=sizes.prod(-1) // sizes.max(-1).clip(min=1))


def _of_structure(
    target: Target, trace: Trace, data: Data, shape: tuple[int, ...], xp: Any
) -> dict[str, Any]:
    """For each mode of X, the indices that were forced in, and what was learnt of neighbours."""
    structure, levels, dtype = target.structure, trace.positions.levels, trace.loss.dtype
    forced, chances = [xp.zeros(size, bool) for size in shape], [xp.zeros(2, dtype)] * len(shape)
    modes = active_modes(data.X.shape[:-1])
    for own, mode in enumerate(modes[: len(target.prior.expected)]):
        if structure is not None:
            forced[mode] = structure.forced[own, : shape[mode]]
        if structure is not None and levels is not None:
            is_linked = structure.links[own].any()
            chances[mode] = ((levels[:, :, own] > 0) & is_linked).mean((0, 1), dtype=dtype)
    return {"forced": tuple(forced), "neighbour_probs": xp.stack(chances)}


def posterior_of(
    target: Target,
    trust: Trust,
    trace: Trace,
    data: Data,
    shape: tuple[int, ...],
    fitted: Fitted,
    kept: int,
    xp: Any,
) -> Posterior:
    """Probabilities come from every sweep, and everything else from ``kept`` evenly spaced ones.

    Of a shorter chain, sweeps are kept more than once.
    """
    dtype, sweeps = trace.loss.dtype, trace.loss.shape[1]
    active = in_effect(target, trace.positions.active, data.scaling.live, xp)
    cells = tuple(map(slice, shape))
    trace = trace._replace(positions=trace.positions._replace(active=active))
    probabilities = tuple(
        mode.mean((0, 1), dtype=dtype) for mode in _by_mode(target, active, data, shape)
    )
    spaced = np.linspace(0, sweeps - 1, kept).round().astype(int)
    thinned, weights = jax.tree.map(lambda leaf: leaf[:, spaced], trace), target.likelihood.weights
    draws, level = _draws(target, thinned, data, shape, xp), (trust.levels - 1) @ weights
    dispersion = draws.dispersion * (1 + (target.dispersion[1] > 1) * level / weights.sum())
    ranks = _ranks(trace)[..., None] == np.arange(len(target.prior.log_ranks))
    error, ratio = (
        diagnostics.monte_carlo_error(indicators(target, active, xp)),
        diagnostics.r_hat(trace.loss),
    )
    status = xp.where(
        diagnostics.converged(error, ratio), int(Status.CONVERGED), int(Status.MAX_ITER)
    )
    usable = xp.isfinite(trace.loss).all() & xp.isfinite(target.unit).all()
    features, feature_probs = data.features, None
    if features is not None:
        features = features.of_cells(lambda array: array[cells]).unstandardised(
            data.scaling.center[cells], outer(data.scaling.scales)[cells]
        )
        counts = _features_in_use(target, active)[..., None] == np.arange(MOST_FEATURES)
        feature_probs = counts.mean((0, 1), dtype=dtype)
    return Posterior(
        probabilities=probabilities,
        signal_probability=included_in(active).any((2, 3)).mean(dtype=dtype),
        rank_probs=ranks.mean((0, 1), dtype=dtype),
        draws=draws._replace(dispersion=dispersion, parameters=draws.parameters + fitted.shift),
        monte_carlo_error=error.astype(dtype),
        r_hat=ratio,
        status=xp.where(usable, status, int(Status.NON_FINITE)).astype(np.int32)[()],
        likeness=credible_sets.likeness(data.X[cells], data.likelihood.weights, probabilities, xp),
        center=data.scaling.center[cells],
        live=_live(data, shape),
        family=fitted.family,
        features=features,
        feature_probs=feature_probs,
        **_of_structure(target, trace, data, shape, xp),
    )
