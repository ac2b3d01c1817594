"""The loop of ``select``: run chains from the host, until their probabilities are precise enough."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpmr._internal.compiling import compiled
from jaxpmr._internal.machine import give_back_memory
from jaxpmr._internal.parallel import devices_for, in_threads
from jaxpmr._internal.trees import stack
from jaxpmr.bayes import collect, diagnostics, model_checks
from jaxpmr.bayes.budget import CHAINS, ROUND, Effort, Plan
from jaxpmr.bayes.find_dependence import ties_of
from jaxpmr.bayes.results import Posterior
from jaxpmr.bayes.sampler import warmup
from jaxpmr.bayes.sampler.bound_prior import BoundPrior
from jaxpmr.bayes.sampler.chain import advance, init_all
from jaxpmr.bayes.sampler.dependence import Ties
from jaxpmr.bayes.sampler.robustness_weights import holds_labels
from jaxpmr.bayes.sampler.starts import Guess
from jaxpmr.bayes.sampler.state import Chain, Phase, Trace
from jaxpmr.bayes.sampler.target import MOST_ACTIVE, Target, capacity_for, cells_of, make_target
from jaxpmr.preprocessing.data import Data
from jaxpmr.preprocessing.padding import LARGE
from jaxpmr.preprocessing.samples import Samples

_SMALL = 2**16  # entries of X, up to which a pass over it takes no time beside compiling one


class Sampled(NamedTuple):
    """A posterior, and what it was drawn from."""

    posterior: Posterior
    target: Target
    fitted: model_checks.Fitted  #: at the mean linear predictor
    verdict: warmup.Verdict


def sample(
    data: Data, samples: Samples, prior: BoundPrior, guess: Guess | None, effort: Effort
) -> Sampled:
    """Warm the chains up, and run them in rounds until they are precise or the budget is spent."""
    most = _first_capacity(data, prior) if effort.support else MOST_ACTIVE
    ties = ties_of(samples, data.X)
    while True:
        target, chains, verdict = _started(data, ties, prior, guess, effort.seed, most)
        plan, spent = effort.plan(target), 0
        for phase in warmup.phases(plan.warm, effort.support):
            chains = jax.device_get(_regrouped(target, _advanced(target, chains, phase)[0], phase))
            target, chains, verdict = _checked(target, chains)
            effort.tell((spent := spent + int(phase.sweeps)) / (plan.warm + plan.limit))
        sizes = chains.position.active[:, : len(prior.expected)].sum(-1)
        is_roomy = np.median(sizes.max(-1)) < 0.85 * target.capacity
        is_widest = most == MOST_ACTIVE or target.capacity >= capacity_for(
            max(samples.shape), target.width
        )
        if is_roomy or is_widest:
            break
        most *= 2

    _tidy(data)
    chains, trace, eta = _rounds(target, chains, np.asarray(data.scaling.live), effort, plan)
    centre = trace.positions.parameters.mean((0, 1)), eta
    fitted = jax.device_get(_after_sampling(target, verdict.trust.levels, *centre, chains))
    on_host = jax.device_get(_lean(target))
    found = collect.posterior_of(
        on_host, verdict.trust, trace, data, samples.shape, fitted, effort.draws, np
    )
    return Sampled(found, target, fitted, verdict)


def _checked(
    target: Target, chains: Chain, is_first: bool = False
) -> tuple[Target, Chain, warmup.Verdict]:
    of_labels = bool(holds_labels(*jax.device_get((target.likelihood.y, target.dispersion))))
    verdict, chains = _reviewed(target, chains, np.bool_(is_first), of_labels)
    return verdict.applied(target), *jax.device_get((chains, verdict))


def _rounds(
    target: Target, chains: Chain, live: np.ndarray, effort: Effort, plan: Plan
) -> tuple[Chain, Trace, np.ndarray]:
    """Where the chains end, the sweeps that count, and their mean linear predictor."""
    traces, etas = [], []
    while True:
        chains, trace, eta = _advanced(target, chains, Phase.of(plan.round, effort.support))
        traces.append(jax.tree.map(lambda leaf: leaf[:, : plan.round], trace))
        etas.append(eta.mean(0))
        first = plan.dropped(len(traces))
        active = np.concatenate([trace.positions.active for trace in traces[first:]], 1)
        active = collect.in_effect(target, active, live)
        loss = np.concatenate([trace.loss for trace in traces[first:]], 1)
        error = diagnostics.monte_carlo_error(included := collect.indicators(target, active))
        agree = diagnostics.converged(error, diagnostics.r_hat(loss))
        if target.prior.symmetric:  # a network's nodes are to be the same for any key
            agree &= not diagnostics.is_close_call(included[..., :-1])
        # A further round begins only if most of it is within the budget.
        done = (len(traces) + 0.5) * plan.round / (plan.limit if agree else plan.utmost)
        done = max(done, agree * (effort.precision / max(error, 1e-9)) ** 2)
        if done >= 1 or not np.isfinite(loss).all():
            trace = jax.tree.map(lambda *leaves: np.concatenate(leaves, 1), *traces[first:])
            return chains, trace, np.mean(etas[first:], 0)
        effort.tell(done)


def _tidy(data: Data) -> None:
    if data.X.size > LARGE:
        give_back_memory()


def _start(
    data: Data, ties: Ties, prior: BoundPrior, keys: Any, guess: Guess | None, most: int
) -> tuple[Target, Chain]:
    target = make_target(data, ties, prior, most)
    return _lean(target), init_all(target, keys, guess)


def _lean(target: Target) -> Target:
    """The target without its arrays of X's size, which a program would copy in order to return them."""
    return target._replace(X=None, features=None, ranks=None)


_begin = compiled(_start, static_argnums=5)
_begin_small = compiled(_start, optimised=False, static_argnums=5)
_one_chain = compiled(functools.partial(advance, length=ROUND), optimised=True)
_all_chains = compiled(jax.vmap(functools.partial(advance, length=ROUND), (None, 0, None)))
_regrouped = compiled(warmup.regrouped, optimised=False)
_reviewed = compiled(warmup.reviewed, optimised=False, static_argnums=3)
_after_sampling = compiled(model_checks.after_sampling)
fitted_at = compiled(model_checks.fitted_at)


def _started(
    data: Data, ties: Ties, prior: BoundPrior, guess: Guess | None, seed: int, most: int
) -> tuple[Target, Chain, warmup.Verdict]:
    """The chains at their starts. Meanwhile, another core compiles the programs that come next."""
    keys = np.random.default_rng(seed).integers(2**32, size=(CHAINS, 2), dtype=np.uint32)
    given, device = (data, ties, prior, keys, guess, most), devices_for()[0]
    begin = _begin if data.X.size > _SMALL else _begin_small
    shapes = begin.eval_shape(*given)

    def placed(target: Target, chains: Chain) -> tuple[Target, Chain]:
        target = target._replace(**cells_of(data))
        return jax.device_put(target, device, may_alias=True), jax.device_get(chains)

    def rehearse() -> None:
        if device.platform == "cpu":
            target, chains = placed(*jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))
            _advanced(target, jax.tree.map(lambda leaf: leaf[:1], chains), Phase.of(0))

    def start() -> Any:
        target, chains, verdict = _checked(*placed(*begin(*given)), is_first=True)
        _regrouped(target, chains, Phase.of(0))
        return target, chains, verdict

    started, _ = in_threads(lambda job: job(), [start, rehearse], first_alone=False)
    return started


def _is_cpu(target: Target) -> bool:
    return devices_for(target.X)[0].platform == "cpu"


def _advanced(target: Target, chains: Chain, phase: Phase) -> tuple[Chain, Trace, np.ndarray]:
    """A thread for each chain on a CPU, and one batch on an accelerator."""
    if not _is_cpu(target):
        return jax.device_get(_all_chains(target, chains, phase))
    each = [jax.tree.map(lambda leaf, i=i: leaf[i], chains) for i in range(len(chains.loss))]

    def run(chain: Chain) -> Any:
        return jax.device_get(_one_chain(target, chain, phase))

    return stack(list(in_threads(run, each, first_alone=False, data=target.X)))


def _first_capacity(data: Data, prior: BoundPrior) -> int:
    """How many indices of a mode to make room for. A step's cost goes with the square of it."""
    capacity = 16 if data.likelihood.offset.size > 5000 else 32
    is_crowded = any(
        2 * own.forced.sum() > capacity for own in prior.known or () if own.forced is not None
    )
    return MOST_ACTIVE if is_crowded else capacity
