"""Step 2: redraw one factor with its support, the fixed coefficients and one effect."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr._internal.trees import choose
from jaxpmr.bayes.sampler import hamiltonian, kalman, random_numbers, spike_and_slab
from jaxpmr.bayes.sampler.conditional_model import Linear, joined
from jaxpmr.bayes.sampler.pseudo_data import PseudoData, may_creep
from jaxpmr.bayes.sampler.state import Chain, Phase, Position
from jaxpmr.bayes.sampler.step_uniforms import StepUniforms
from jaxpmr.bayes.sampler.target import MOST_ACTIVE, MOST_FEATURES, Target

_SHAPE_MOVES = 0.25  # the share of steps in which an effect's shape moves, and not the factor
_AT_ONCE = 2000  # samples of all outputs, whose columns stay in a processor's cache

#: From rows, a response and the root of their precision, to a support, coefficients and products.
Regress = Callable[[Array, Array, Array], tuple[Array, Array, Array]]


def redraw(
    target: Target,
    chain: Chain,
    linear: Linear,
    data: PseudoData,
    count: Array,
    phase: Phase,
    luck: StepUniforms,
) -> tuple[Chain, Array]:
    """Propose from the linear model, and test against the true one; then leap, if that is needed.

    Also returns the chance that each of the two was accepted.
    """
    position, response = chain.position, data.eta + data.gap - linear.base
    regress = functools.partial(_regress, target, chain, linear, phase, luck)
    if target.effects:
        turn = count // len(target.live) % len(target.effects)
        proposal, eta = _with_effect(target, position, linear, data, turn, luck, response, regress)
    else:
        support, new, products = regress(linear.rows, response, jnp.sqrt(data.precision))
        proposal, eta = linear.placed(position, support, new), linear.base + linear.fitted(new)
    loss, chance = data.test(eta)
    chain = chain._replace(eta=data.eta, loss=data.loss)
    chain = _tested(target, chain, proposal, eta, loss, luck.test[0] / chance)
    if target.effects or not may_creep(data.likelihood):
        return chain, jnp.stack([chance, jnp.nan])

    position = chain.position
    support = position.active[linear.mode][linear.window]
    covariance = spike_and_slab.covariance(products, support, target.width, linear.local)
    now = joined(position.factors[linear.mode][:, linear.window], position.fixed, target.width)
    new, second = hamiltonian.proposal(linear, data, chain.tuning, now, covariance, chain.key)
    proposal, eta = linear.placed(position, support, new), linear.base + linear.fitted(new)
    chain = _tested(target, chain, proposal, eta, data.likelihood.loss(eta), luck.test[1] / second)
    return chain, jnp.stack([chance, second])


def _tested(
    target: Target, chain: Chain, proposal: Position, eta: Array, loss: Array, needed: Array
) -> Chain:
    """At the proposal, if the prior's chance of accepting it is more than ``needed``."""
    proposal, chance = _with_strengths(target, chain.position, proposal)
    return choose(needed < chance, chain._replace(position=proposal, eta=eta, loss=loss), chain)


def _with_strengths(target: Target, before: Position, after: Position) -> tuple[Position, Any]:
    """A new factor for the basis changes the components' strengths, so the prior tests it too.

    A component that is idle keeps its strength instead.
    """
    if target.features is None:
        return after, 1
    growth = target.log_shape_sizes(after.factors) - target.log_shape_sizes(before.factors)
    strengths = after.log_scales + target.log_spreads(after.factors, after.active.sum(1))
    density = target.prior.log_strength
    odds = jnp.where(after.idle, 0, density(strengths) - density(strengths - growth)).sum()
    after = after._replace(log_scales=after.log_scales - after.idle * growth)
    return after, jnp.exp(jnp.minimum(odds, 0))


def _regress(
    target: Target,
    chain: Chain,
    linear: Linear,
    phase: Phase,
    luck: StepUniforms,
    rows: Array,
    response: Array,
    root: Array,
) -> tuple[Array, Array, Array]:
    """Move the support with the coefficients integrated out, and then draw those."""
    position, capacity, width = chain.position, target.capacity, target.width
    n_fixed = position.fixed.shape[1]
    jitter = random_numbers.normal(luck.prior)
    jitter = joined(
        jitter[:, : capacity * width], jitter[:, MOST_ACTIVE * width :][:, :n_fixed], width
    )
    products = _products(rows, response, root, luck.response)
    products = products.at[..., -1].add(products[..., -2] + linear.shaken(jitter, chain.key, 3))
    active = position.active[linear.mode][linear.window]
    of_basis = (phase.support | phase.rank) & (jnp.arange(capacity) < MOST_FEATURES)
    movable = target.live[linear.mode][linear.window]
    movable &= jnp.where(target.is_basis(linear.mode), of_basis, phase.support)
    given = linear.log_sizes, luck.moves[:, :capacity], width, linear.local
    support, new = spike_and_slab.draw(products, active, movable, *given)
    # With next to no noise, rounding can lose an index that has to stay. The test refuses a NaN.
    return support, jnp.where(((support == active) | movable).all(), new, jnp.nan), products


def _products(rows: Array, response: Array, root: Array, uniforms: Array) -> Array:
    """Of the rows with themselves, with the response and last with noise, all of variance 1."""
    (outputs, count, n), last = rows.shape, rows.shape[1] + 1
    chunks = -(-n * outputs // _AT_ONCE) if n > _AT_ONCE else 1
    size = -(-n // chunks)

    def of(rows: Array, response: Array, root: Array, uniforms: Array) -> Array:
        columns = jnp.concatenate([rows, *[response[:, None]] * 2], 1) * root[:, None]
        # Set in place, the noise does not keep XLA from vectorising the copy of the others.
        columns = lax.dynamic_update_index_in_dim(columns, random_numbers.normal(uniforms), last, 1)
        return jnp.einsum("kin,kjn->kij", columns, columns)[:, :count]

    def add(number: Array, total: Array) -> Array:
        first = jnp.minimum(number * size, n - size)  # the last chunk overlaps the one before
        own = [
            lax.dynamic_slice_in_dim(x, first, size, -1) for x in (rows, response, root, uniforms)
        ]
        own[2] *= first + jnp.arange(size) >= number * size
        return total + of(*own)

    if chunks == 1:
        return of(rows, response, root, uniforms)
    return lax.fori_loop(0, chunks, add, jnp.zeros((outputs, count, last + 1), rows.dtype))


def _with_effect(
    target: Target,
    position: Position,
    linear: Linear,
    data: PseudoData,
    turn: Array,
    luck: StepUniforms,
    response: Array,
    regress: Regress,
) -> tuple[Position, Array]:
    """A proposal with one effect integrated out and then drawn, and its linear predictor."""
    effect = jax.tree.map(lambda *leaves: jnp.stack(leaves)[turn], *target.effects)
    shape, response = position.effect_shapes[turn], response + position.effects[turn]
    given = (effect, target.unit, data.precision)

    def move_factor() -> tuple[Array, Array, Array]:
        white = kalman.whitened(*given, shape, jnp.concatenate([linear.rows, response[:, None]], 1))
        return *regress(white[:, :-1], white[:, -1], jnp.ones_like(response))[:2], shape

    def move_shape() -> tuple[Array, Array, Array]:
        residual = response - linear.fitted(linear.coefficients)
        moved = kalman.draw_shape(target.prior, *given, shape, residual, luck.shape[1:])
        return position.active[linear.mode][linear.window], linear.coefficients, moved

    # Each kind of proposal alone is reversible.
    support, new, new_shape = lax.cond(luck.shape[0] < _SHAPE_MOVES, move_shape, move_factor)
    fitted = linear.fitted(new)
    drawn = kalman.draw(*given, new_shape, response - fitted, random_numbers.normal(luck.effect))
    proposal = linear.placed(position, support, new)._replace(
        effects=position.effects.at[turn].set(drawn),
        effect_shapes=position.effect_shapes.at[turn].set(new_shape),
    )
    return proposal, linear.base + (drawn - position.effects[turn]) + fitted
