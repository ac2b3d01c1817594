"""Step 2: redraw one factor with its support, the fixed coefficients and one effect."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.sampler import collapsed, effects, noise
from jaxpmr.sampler.linear import Linear, joined
from jaxpmr.sampler.luck import Luck
from jaxpmr.sampler.pseudo_data import PseudoData
from jaxpmr.sampler.state import Chain, Phase, Position
from jaxpmr.sampler.target import MOST_ACTIVE, MOST_FEATURES, Target
from jaxpmr.support.trees import choose

_SHAPE_MOVES = 0.25  # the share of steps in which an effect's shape moves, and not the factor

#: From a response, and a function that whitens columns, to a support and coefficients.
Regress = Callable[[Array, Callable[[Array], Array]], tuple[Array, Array]]


def redraw(
    target: Target,
    chain: Chain,
    linear: Linear,
    data: PseudoData,
    count: Array,
    phase: Phase,
    luck: Luck,
) -> tuple[Chain, Array]:
    """Propose from the linear model, and test against the true one. Also the chance of acceptance."""
    position, response = chain.position, data.eta + data.gap - linear.base
    regress = functools.partial(_regress, target, position, linear, phase, luck)
    if target.effects:
        turn = count // len(target.live) % len(target.effects)
        proposal, eta = _with_effect(target, position, linear, data, turn, luck, response, regress)
    else:
        support, new = regress(response, lambda rows: rows * jnp.sqrt(data.precision)[:, None])
        proposal, eta = linear.placed(position, support, new), linear.base + linear.fitted(new)
    loss, chance = data.test(eta)
    proposal, prior_chance = _with_strengths(target, position, proposal)
    position, eta, loss = choose(
        luck.test < chance * prior_chance, (proposal, eta, loss), (position, data.eta, data.loss)
    )
    return chain._replace(position=position, eta=eta, loss=loss), chance


def _with_strengths(target: Target, before: Position, after: Position) -> tuple[Position, Any]:
    """A new factor for the basis changes the components' strengths, so the prior tests it too.

    A component that is idle keeps its strength instead.
    """
    if target.features is None:
        return after, 1
    growth = target.log_shape_sizes(after.factors) - target.log_shape_sizes(before.factors)
    strengths = after.log_scales + target.log_spreads(after.factors, after.active.sum(1))
    density = target.prior.strength.log_density
    odds = jnp.where(after.idle, 0, density(strengths) - density(strengths - growth)).sum()
    after = after._replace(log_scales=after.log_scales - after.idle * growth)
    return after, jnp.exp(jnp.minimum(odds, 0))


def _regress(
    target: Target,
    position: Position,
    linear: Linear,
    phase: Phase,
    luck: Luck,
    response: Array,
    whitened: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Move the support with the coefficients integrated out, and then draw those."""
    room, width, n_fixed = target.room, target.width, position.fixed.shape[1]
    columns = whitened(jnp.concatenate([linear.rows, response[:, None]], 1))
    shaken = columns[:, -1:] + noise.normal(luck.response)[:, None]
    jitter = noise.normal(luck.prior)
    jitter = joined(jitter[:, : room * width], jitter[:, MOST_ACTIVE * width :][:, :n_fixed], width)
    products = (columns[:, :-1] @ jnp.concatenate([columns, shaken], 1).mT).at[:, :, -1].add(jitter)
    active = position.active[linear.mode][linear.window]
    of_basis = (phase.support | phase.rank) & (jnp.arange(room) < MOST_FEATURES)
    movable = target.live[linear.mode][linear.window]
    movable &= jnp.where(target.is_basis(linear.mode), of_basis, phase.support)
    moves = luck.moves[:, :room]
    support, new = collapsed.draw(products, active, movable, linear.log_sizes, moves, width)
    # With next to no noise, rounding can lose an index that has to stay. The test refuses a NaN.
    return support, jnp.where(((support == active) | movable).all(), new, jnp.nan)


def _with_effect(
    target: Target,
    position: Position,
    linear: Linear,
    data: PseudoData,
    turn: Array,
    luck: Luck,
    response: Array,
    regress: Regress,
) -> tuple[Position, Array]:
    """A proposal with one effect integrated out and then drawn, and its linear predictor."""
    effect = jax.tree.map(lambda *leaves: jnp.stack(leaves)[turn], *target.effects)
    shape, response = position.effect_shapes[turn], response + position.effects[turn]
    given = (effect, target.unit, data.precision)

    def move_factor() -> tuple[Array, Array, Array]:
        return *regress(response, functools.partial(effects.whitened, *given, shape)), shape

    def move_shape() -> tuple[Array, Array, Array]:
        residual = response - linear.fitted(linear.coefficients)
        moved = effects.draw_shape(target.prior, *given, shape, residual, luck.shape[1:])
        return position.active[linear.mode][linear.window], linear.coefficients, moved

    # Each kind of proposal alone is reversible.
    support, new, new_shape = lax.cond(luck.shape[0] < _SHAPE_MOVES, move_shape, move_factor)
    fitted = linear.fitted(new)
    drawn = effects.draw(*given, new_shape, response - fitted, noise.normal(luck.effect))
    proposal = linear.placed(position, support, new)._replace(
        effects=position.effects.at[turn].set(drawn),
        effect_shapes=position.effect_shapes.at[turn].set(new_shape),
    )
    return proposal, linear.base + (drawn - position.effects[turn]) + fitted
