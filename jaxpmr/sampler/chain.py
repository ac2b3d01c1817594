"""One chain: ``init``, ``step``, and the loop that records its steps."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.sampler import factor_step, pseudo_data, scalars, starts
from jaxpmr.sampler.linear import Linear
from jaxpmr.sampler.luck import Luck
from jaxpmr.sampler.starts import Guess
from jaxpmr.sampler.state import Chain, Phase, Trace
from jaxpmr.sampler.target import Target


def init(target: Target, key: Array, number: Array, guesses: Guess | None = None) -> Chain:
    """The chain of that number, from raw key data. The first few start from ``guesses``."""
    likelihood = target.likelihood
    eta = likelihood.baseline(target.fixed)
    slope, curvature = likelihood.derivatives(eta)
    tuning = pseudo_data.Tuning.at(likelihood.weights, jnp.einsum("kkn->kn", curvature))
    position = starts.first_position(target, slope, key, number, guesses)
    return Chain(position, tuning, key, eta, jnp.zeros((), eta.dtype))


def step(target: Target, chain: Chain, count: Array, phase: Phase) -> Chain:
    """The three steps of docs/model.md, for the mode whose turn it is."""
    chain = chain._replace(key=chain.key + jnp.array([0, 1], chain.key.dtype))
    position, luck = chain.position, Luck.of(target, chain)
    linear = Linear.of(target, chain, count % len(target.live))
    eta = linear.base + linear.fitted(linear.coefficients)
    likelihood = target.likelihood_at(position.parameters)

    data = pseudo_data.draw(likelihood, chain.tuning, eta, position.dispersion, luck.pseudo_data)
    chain, accepted = factor_step.redraw(target, chain, linear, data, count, phase, luck)
    return scalars.move(target, chain, linear, accepted, count, phase, luck)


def init_all(target: Target, keys: Array, guesses: Guess | None = None) -> Chain:
    """A chain for each key, along a leading axis."""
    return jax.vmap(init, (None, 0, 0, None))(target, keys, jnp.arange(len(keys)), guesses)


@jax.default_matmul_precision("highest")
def advance(target: Target, chain: Chain, phase: Phase, length: int) -> tuple[Chain, Trace, Array]:
    """Run a phase of at most ``length`` sweeps over the modes. Also returns eta's mean over them."""
    modes = len(target.live)

    def record(chain: Chain) -> Trace:
        return Trace(chain.position._replace(effects=chain.position.effects[..., :0]), chain.loss)

    def once(count: Array, carry: tuple[Chain, Trace, Array]) -> tuple[Chain, Trace, Array]:
        chain = step(target, carry[0], count, phase)
        trace = jax.tree.map(
            lambda kept, new: lax.dynamic_update_index_in_dim(kept, new, count // modes, 0),
            carry[1],
            record(chain),
        )
        return chain, trace, carry[2] + chain.eta

    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), record(chain))
    steps = phase.sweeps * modes
    chain, trace, total = lax.fori_loop(0, steps, once, (chain, blank, jnp.zeros_like(chain.eta)))
    return chain, trace, total / jnp.maximum(steps, 1)
