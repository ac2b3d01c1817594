"""Run the posterior's chains from the host, until their probabilities are precise enough."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpmr.bayes import collect, diagnostics, doubts, starts, warmup
from jaxpmr.bayes.chain import Chain, Phase, Trace
from jaxpmr.bayes.model import MOST_ACTIVE, Target, effects_of, room_for
from jaxpmr.bayes.options import Prior
from jaxpmr.bayes.results import Posterior
from jaxpmr.bayes.sampler import advance
from jaxpmr.bayes.starts import Guess
from jaxpmr.engine.data import Data, active_modes
from jaxpmr.families import Family
from jaxpmr.fitting.results import Fit
from jaxpmr.inputs.padding import pad_samples
from jaxpmr.inputs.samples import Samples
from jaxpmr.support.compiling import compiled
from jaxpmr.support.parallel import devices_for, in_threads
from jaxpmr.support.trees import stack

PRECISION = 0.015
CHAINS, GUESSES = 4, 2
_ROUND = collect.KEPT  # sweeps of each chain between two looks at the error
_WARMUP = 40, 160  # the fewest sweeps and the most
_BUDGET = 3e10  # operations at the default precision; twice that while the chains disagree
_OVERHEAD = 2.5e5  # operations that the bookkeeping of one step is worth


class Effort(NamedTuple):
    """How the chains are run."""

    seed: int
    precision: float = PRECISION
    tell: Callable[[float], Any] = lambda share: None  #: hears what share of the work is done
    support: bool = True  #: whether it may move from that of the guesses


class Sampled(NamedTuple):
    """A posterior, and what it was drawn from."""

    posterior: Posterior
    target: Target
    fitted: doubts.Fitted  #: at the mean linear predictor


def _start(
    data: Data, effects: Any, prior: Prior, keys: Any, guess: Guess, most: int
) -> tuple[Target, Chain]:
    target = starts.make_target(data, effects, prior, most)
    return target._replace(X=None), starts.first_chains(target, keys, guess)  # X would be copied


_begin = compiled(_start, static_argnums=5)
_one_chain = compiled(functools.partial(advance, room=_ROUND), optimised=True)
_all_chains = compiled(jax.vmap(functools.partial(advance, room=_ROUND), (None, 0, None)))
fitted_at = compiled(doubts.fitted_at)


def parameters_of(family: Family) -> np.ndarray:
    """The learnt parameters, unconstrained."""
    return np.asarray(family.unconstrained()) if family.constraints else np.zeros(0)


def guess_from(fits: list[Fit], data: Data, n_factors: int) -> Guess:
    """Fits in the user's units, for these standardised data."""
    scaling, covariates, guesses = data.scaling, data.covariate_scaling, []
    for fit in fits:
        outputs, factors = fit.family.n_outputs, []
        for mode in active_modes(scaling.live.shape)[:n_factors]:
            own, scale = fit.factors[mode], scaling.scales[mode]
            own = own.reshape(outputs, *own.shape[-2:])
            factors.append(
                np.pad(own, [(0, 0), (0, len(scale) - own.shape[1]), (0, 0)]) * scale[:, None]
            )
        slopes, center = (
            fit.covariate_coef.reshape(outputs, -1),
            scaling.center[*map(slice, fit.center.shape)],
        )
        level = (
            fit.intercept
            + fit.coef.reshape(outputs, -1) @ center.ravel()
            + slopes @ covariates.center
        )
        family = fit.family
        if family.thresholds is not None and not family.intercept:
            family = family.with_params(
                **{family.thresholds: family.params[family.thresholds] - level}
            )
        parameters = parameters_of(family)
        guesses.append(
            Guess(tuple(factors), np.c_[level, slopes * covariates.scales[0]], parameters)
        )
    return stack(guesses)


def _started(
    data: Data, samples: Samples, prior: Prior, guess: Guess, seed: int, most: int
) -> tuple[Target, Chain]:
    weights, device = data.likelihood.weights, devices_for()[0]
    groups, order = (
        None if v is None else pad_samples(v, len(weights))
        for v in (samples.lots_with_effects, samples.order)
    )
    keys = np.random.default_rng(seed).integers(2**32, size=(CHAINS, 2), dtype=np.uint32)
    sizes = [data.X.shape[mode] for mode in active_modes(data.X.shape[:-1])]
    target, chains = _begin(data, effects_of(groups, order, weights), prior, keys, guess, most)
    target = target._replace(X=data.X.reshape(*sizes, len(weights)))
    return jax.device_put(target, device, may_alias=True), jax.device_get(chains)


def _is_cpu(target: Target) -> bool:
    return devices_for(target.X)[0].platform == "cpu"


def _advanced(target: Target, chains: Chain, phase: Phase) -> tuple[Chain, Trace, np.ndarray]:
    """A thread for each chain on a CPU, and one batch on an accelerator."""
    phase = warmup.as_arrays(phase)
    if not _is_cpu(target):
        return jax.device_get(_all_chains(target, chains, phase))
    each = [jax.tree.map(lambda leaf, i=i: leaf[i], chains) for i in range(len(chains.loss))]

    def run(chain: Chain) -> Any:
        return jax.device_get(_one_chain(target, chain, phase))

    return stack(list(in_threads(run, each, first_alone=False, data=target.X)))


def _first_room(data: Data) -> int:
    """How many indices of a mode to make room for. A step's cost goes with the square of it."""
    return 16 if data.likelihood.offset.size > 5000 else 32


def compile_ahead(data: Data, samples: Samples, prior: Prior, width: int) -> None:
    """Have the sampler's programs compiled, so that this can overlap with other work."""
    family, outputs = samples.family, samples.family.n_outputs
    modes = active_modes(data.X.shape[:-1])[: len(prior.expected)]
    guess = Guess(
        tuple(np.zeros((GUESSES, outputs, data.X.shape[mode], width)) for mode in modes),
        np.zeros((GUESSES, outputs, len(data.likelihood.covariates))),
        np.zeros((GUESSES, len(parameters_of(family)))),
    )
    target, chains = _started(data, samples, prior, guess, 0, _first_room(data))
    if _is_cpu(target):
        _advanced(target, jax.tree.map(lambda leaf: leaf[:1], chains), Phase(0))


def _operations(target: Target) -> float:
    """A rough count for one sweep of every chain. Unlike a clock, it gives the same answer twice."""
    (modes, size), n, outputs = target.live.shape, target.X.shape[-1], len(target.unit)
    room = target.log_sizes.shape[1]
    side = room * target.width + len(target.fixed)
    by_sample = side**2 / 4 + 400 * (1 + len(target.effects)) + target.X.size / n * target.width / 2
    step = outputs * (
        n * by_sample + side**2 * target.width * (8 + room / 2) + 4 * n * size * target.width
    )
    return CHAINS * modes * (_OVERHEAD + step)


def _round(effort: Effort) -> int:
    """Sweeps between two looks at the error. A rough answer looks sooner."""
    return int(np.clip(25 / effort.precision, 2 * _WARMUP[0], _ROUND))


def sample(data: Data, samples: Samples, prior: Prior, guess: Guess, effort: Effort) -> Sampled:
    """Warm the chains up, and run them in rounds until they are precise or the budget is spent."""
    most = _first_room(data) if effort.support else MOST_ACTIVE
    while True:
        target, chains = _started(data, samples, prior, guess, effort.seed, most)
        on_host, cost = jax.device_get(target._replace(X=None)), _operations(target)
        affordable = int(_BUDGET * PRECISION / effort.precision / cost)
        warm = int(np.clip(min(affordable, _round(effort)), *_WARMUP))
        room = target.log_sizes.shape[1] - 1
        limit, spent = max(affordable - warm, _WARMUP[0]), 0
        for phase in warmup.phases(warm):
            phase = phase._replace(support=phase.support and effort.support)
            chains = warmup.regrouped(on_host, _advanced(target, chains, phase)[0], phase)
            spent += phase.sweeps
            effort.tell(spent / (warm + limit))
        is_roomy = np.median(chains.state.active.sum(-1).max(-1)) < 0.85 * room
        if is_roomy or room == room_for(max(samples.shape), target.width) or most == MOST_ACTIVE:
            break
        most *= 2
    trace, eta = _rounds(target, chains, effort, limit)
    fitted = jax.device_get(fitted_at(target, trace.states.parameters.mean((0, 1)), eta))
    kept = min(limit, _round(effort))
    posterior = collect.posterior_of(on_host, trace, data, samples.shape, fitted.family, kept)
    return Sampled(replace(posterior, names=samples.names), target, fitted)


def _rounds(target: Target, chains: Chain, effort: Effort, limit: int) -> tuple[Trace, np.ndarray]:
    """The sweeps that count, and their mean linear predictor."""
    length, traces, etas = min(limit, _round(effort)), [], []
    while True:
        chains, trace, eta = _advanced(target, chains, Phase(length, effort.support))
        traces.append(jax.tree.map(lambda leaf: leaf[:, :length], trace))
        etas.append(eta.mean(0) / length)
        # A run that is long, or whose warm-up had to be short, counts its start as warm-up too.
        first = len(traces) // (3 if length < _ROUND else 12)
        active = np.concatenate([trace.states.active for trace in traces[first:]], 1)
        loss = np.concatenate([trace.loss for trace in traces[first:]], 1)
        error = diagnostics.monte_carlo_error(collect.included_in(active))
        agree = diagnostics.converged(error, diagnostics.r_hat(loss))
        done = len(traces) * length / (limit if agree else 2 * limit)
        done = max(done, agree * (effort.precision / max(error, 1e-9)) ** 2)
        if done >= 1 or not np.isfinite(loss).all():
            trace = jax.tree.map(lambda *leaves: np.concatenate(leaves, 1), *traces[first:])
            return trace, np.mean(etas[first:], 0)
        effort.tell(done)
