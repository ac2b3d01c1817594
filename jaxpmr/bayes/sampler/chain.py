"""One chain: ``init``, ``step``, and the loop that records its steps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.bayes.sampler import factor_step, hyperparameters, pseudo_data, starts
from jaxpmr.bayes.sampler.conditional_model import Linear
from jaxpmr.bayes.sampler.starts import Guess
from jaxpmr.bayes.sampler.state import Chain, Draw, Phase, Trace
from jaxpmr.bayes.sampler.step_uniforms import StepUniforms
from jaxpmr.bayes.sampler.target import Target

# The fewer the samples, the more a verdict on the noise depends on the draw at which it is taken.
_RECENT = 6, 2048  # the most draws that a chain keeps for it, and their most entries together


def init(target: Target, key: Array, number: Array, guesses: Guess | None = None) -> Chain:
    """The chain of that number, from raw key data. The first few start from ``guesses``."""
    likelihood = target.likelihood
    eta = likelihood.baseline(target.fixed)
    slope, curvature = likelihood.derivatives(eta)
    tuning = pseudo_data.Tuning.at(likelihood.weights, jnp.einsum("kkn->kn", curvature))
    position = starts.first_position(target, slope, key, number, guesses)
    chain = Chain(position, tuning, key, eta, jnp.zeros((), eta.dtype))
    count = max(min(_RECENT[0], _RECENT[1] // eta.size), 1)
    recent = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), chain.draw)
    return chain._replace(recent=recent)


def step(target: Target, chain: Chain, count: Array, phase: Phase) -> Chain:
    """The three steps of docs/model.md, for the mode whose turn it is."""
    chain = chain._replace(key=chain.key + jnp.array([0, 1], chain.key.dtype))
    position, luck = chain.position, StepUniforms.of(target, chain)
    linear = Linear.of(target, chain, count % len(target.live))
    eta = linear.base + linear.fitted(linear.coefficients)
    likelihood = target.likelihood_at(position.parameters)

    data = pseudo_data.draw(likelihood, chain.tuning, eta, position.dispersion, luck.pseudo_data)
    chain, accepted = factor_step.redraw(target, chain, linear, data, count, phase, luck)
    return hyperparameters.move(target, chain, linear, accepted, count, phase, luck)


def init_all(target: Target, keys: Array, guesses: Guess | None = None) -> Chain:
    """A chain for each key, along a leading axis."""
    return jax.vmap(init, (None, 0, 0, None))(target, keys, jnp.arange(len(keys)), guesses)


@jax.default_matmul_precision("highest")
def advance(target: Target, chain: Chain, phase: Phase, length: int) -> tuple[Chain, Trace, Array]:
    """Run a phase of at most ``length`` sweeps over the modes. Also returns eta's mean over them."""
    modes, kept = len(target.live), len(chain.recent.eta)
    steps = phase.sweeps * modes
    spacing = jnp.maximum(steps // (2 * kept), 1)  # the recent draws span the second half

    def record(chain: Chain) -> Trace:
        return Trace(chain.position._replace(effects=chain.position.effects[..., :0]), chain.loss)

    def once(count: Array, carry: tuple[Chain, Draw, Trace, Array]) -> tuple:
        chain, recent, trace, total = step(target, carry[0], count, phase), *carry[1:]
        recent = _put(recent, chain.draw, jnp.minimum((steps - 1 - count) // spacing, kept - 1))
        return chain, recent, _put(trace, record(chain), count // modes), total + chain.eta

    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), record(chain))
    start = chain._replace(recent=None), chain.recent, blank, jnp.zeros_like(chain.eta)
    chain, recent, trace, total = lax.fori_loop(0, steps, once, start)
    return chain._replace(recent=recent), trace, total / jnp.maximum(steps, 1)


def _put(records: Any, new: Any, place: Array) -> Any:
    return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, place, 0), records, new)
