"""The warm-up: its phases, and what is settled between them."""

import jax
import numpy as np

from jaxpmr.bayes.chain import Chain, Phase
from jaxpmr.bayes.model import Target
from jaxpmr.support.tracing import namespace

_HOPELESS = 15.0  # nats behind the best chain, beyond what the size of the model explains


def phases(sweeps: int) -> list[Phase]:
    """Settle on the starting support, then let the support move, and last the rank."""
    return [
        Phase(max(sweeps // 8, 6), support=False, rank=False, tune=True),
        Phase(3 * sweeps // 8, rank=False, tune=True),
        Phase(sweeps // 2, tune=True),
    ]


def as_arrays(phase: Phase) -> Phase:
    """With fixed dtypes, so that every phase has one signature."""
    return Phase(np.int32(phase.sweeps), *map(np.bool_, phase[1:]))


def regrouped(target: Target, chains: Chain, phase: Phase) -> Chain:
    """Move each chain that has fallen decisively behind to where the best one is.

    Such a chain has lost a strong signal or is stuck in a poor optimum, and has no posterior weight.
    """
    state, xp = chains.state, namespace(chains.loss)
    sizes = state.active.sum(-1)
    entries = state.factors[0, 0, :, 0].size * sizes.sum(1) * state.in_use.mean(1) * sizes.all(1)
    prior = xp.take_along_axis(target.log_sizes, sizes.T, 1).sum(0) * sizes.all(1)
    cost = (
        (chains.loss - xp.nan_to_num(chains.loss, nan=np.inf).min()) / state.dispersion.min()
        + entries
        - prior
    )
    cost = xp.where(xp.isnan(cost), xp.inf, cost)
    best = xp.argmin(cost)
    behind = phase.support & (cost > cost[best] + _HOPELESS + 3 * xp.sqrt(entries[best]))
    source = xp.where(behind, best, xp.arange(len(cost)))
    return jax.tree.map(lambda leaf: leaf[source], chains)._replace(key=chains.key)
