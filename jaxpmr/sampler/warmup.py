"""The warm-up: its phases, and what is settled between them."""

import jax
import jax.numpy as jnp

from jaxpmr.sampler.state import Chain, Phase
from jaxpmr.sampler.target import Target

_HOPELESS = 15.0  # nats behind the best chain, beyond what the size of the model explains


def phases(sweeps: int, support: bool = True) -> list[Phase]:
    """Settle on the starting support, then let it move if ``support``, and last the rank."""
    return [
        Phase.of(max(sweeps // 8, 6), support=False, rank=False, tune=True),
        Phase.of(3 * sweeps // 8, support, rank=False, tune=True),
        Phase.of(sweeps // 2, support, tune=True),
    ]


def regrouped(target: Target, chains: Chain, phase: Phase) -> Chain:
    """Move each chain that has fallen decisively behind to where the best one is.

    Such a chain has lost a strong signal or is stuck in a poor optimum, and has no posterior weight.
    """
    at, sizes = chains.position, chains.position.active.sum(-1)
    entries = at.factors[0, 0, :, 0].size * sizes.sum(1) * at.in_use.mean(1) * sizes.all(1)
    prior = jnp.take_along_axis(target.log_sizes, sizes.T, 1).sum(0) * sizes.all(1)
    cost = (chains.loss - jnp.nanmin(chains.loss)) / at.dispersion.min() + entries - prior
    cost = jnp.where(jnp.isnan(cost), jnp.inf, cost)
    best = jnp.argmin(cost)
    behind = phase.support & (cost > cost[best] + _HOPELESS + 3 * jnp.sqrt(entries[best]))
    source = jnp.where(behind, best, jnp.arange(len(cost)))
    return jax.tree.map(lambda leaf: leaf[source], chains)._replace(key=chains.key)
