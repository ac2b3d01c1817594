"""Redraw one factor with its support, the fixed coefficients and one effect.

With the other factors held, the model is linear in all of these.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr.bayes import collapsed, effects, noise, pseudo_data
from jaxpmr.bayes.chain import Chain, Phase
from jaxpmr.bayes.model import FIXED_SPREAD, MOST_ACTIVE, STRENGTH, State, Target, log_choose
from jaxpmr.support.trees import choose

_AT_ONCE = 3  # slices of X that are added to a design in one pass


def _design(X: Array, factors: Array, active: Array, mode: int) -> Array:
    """The design (outputs, size, width, n) of one factor. It reads only the active part of X."""
    (modes, outputs, size, width), n = factors.shape, X.shape[-1]
    if modes == 1:
        return jnp.broadcast_to(X.reshape(size, -1, n), (outputs, size, width, n))
    first = max((m for m in range(modes) if m != mode), key=lambda m: X.shape[m])
    left, seen = [m for m in range(modes) if m != first], jnp.cumsum(active[first])

    def add_some(start: Array, total: Array) -> Array:
        places = _AT_ONCE * start + jnp.arange(_AT_ONCE)
        for place, index in zip(places, (seen <= places[:, None]).sum(1), strict=True):
            weights = factors[first, :, index] * (place < seen[-1])
            layer = lax.dynamic_index_in_dim(X, index, first, keepdims=False)
            total += weights.reshape(outputs, *[1] * len(left), width, 1) * layer[..., None, :]
        return total

    zeros = jnp.zeros((outputs, *(X.shape[m] for m in left), width, n), X.dtype)
    design = lax.fori_loop(0, -(-seen[-1] // _AT_ONCE), add_some, zeros)
    for axis, m in reversed(list(enumerate(left, 1))):
        if m != mode:
            between = [*range(1, axis), *range(axis + 1, design.ndim - 2), -1]
            design = (design * jnp.expand_dims(factors[m, :, : X.shape[m]], between)).sum(axis)
    return jnp.pad(design, [(0, 0), (0, size - X.shape[mode]), (0, 0), (0, 0)])


def _window(target: Target, chain: Chain, mode: Array) -> tuple[Any, Array]:
    """The indices to work on, and the log prior of a support of each size among them.

    Of a long mode these are the active indices and a random few of the others.
    """
    active, live = chain.state.active, target.live[mode]
    sizes = jnp.arange(target.log_sizes.shape[1], dtype=target.X.dtype)
    others = (active.any(1) | (jnp.arange(len(active)) == mode)).all()
    log_sizes, room = (
        target.log_sizes[mode] + target.log_signal * (others & (sizes > 0)),
        len(sizes) - 1,
    )
    counts = jnp.where(jnp.arange(len(active)) == mode, sizes[:, None], active.sum(1))
    log_sizes += STRENGTH.log_density(
        chain.state.log_scales + target.log_root_cells(counts)[:, None]
    ).sum(1)
    if len(live) == room:
        return slice(None), log_sizes
    (luck,) = noise.uniforms(chain.key, 1, sizes.dtype, live.shape)
    outside = jnp.maximum(live.sum() - room, 0)
    window = lax.top_k(luck + active[mode] + live, room)[1]
    return window, log_sizes - log_choose(outside + room - sizes, room - sizes)


def shapes_of_noise(target: Target, state: State) -> list[tuple[int, ...]]:
    """Of the uniforms that :func:`update` takes. Only the last depends on the size of X."""
    _, outputs, _, width = state.factors.shape
    blocks = MOST_ACTIVE + -(-state.fixed.shape[1] // width)
    each = 1 + bool(target.effects) + pseudo_data.uniforms_needed(target.likelihood)
    return [(6,), (5, MOST_ACTIVE), (outputs, blocks * width), (target.X.shape[-1], outputs, each)]


def update(
    target: Target, chain: Chain, count: Array, phase: Phase, uniforms: list[Array]
) -> tuple[Chain, Array, Array]:
    """Returns the chain, each component's part of eta before scaling, and the chance of acceptance."""
    state = chain.state
    modes, outputs, _, width = state.factors.shape
    mode, room, n_fixed = count % modes, target.log_sizes.shape[1] - 1, state.fixed.shape[1]
    scalars, for_moves, for_prior, by_sample = *uniforms[:3], uniforms[3].T
    window, log_sizes = _window(target, chain, mode)

    branches = [functools.partial(_design, mode=m) for m in range(modes)]
    design = lax.switch(mode, branches, target.X, state.factors, state.active)[:, window]
    design *= target.unit[:, None, None, None]
    scaled = design * (jnp.exp(state.log_scales) * state.in_use)[:, None]
    fixed_rows = FIXED_SPREAD * target.unit[:, None, None] * target.likelihood.covariates

    def joined(own: Array, fixed: Array) -> Array:
        filler = jnp.zeros((outputs, -n_fixed % width, *fixed.shape[2:]), fixed.dtype)
        return jnp.concatenate([own.reshape(outputs, -1, *fixed.shape[2:]), fixed, filler], 1)

    factor, active = state.factors[mode], state.active[mode]
    rows, now = joined(scaled, fixed_rows), joined(factor[:, window], state.fixed)

    def fitted(coefficients: Array) -> Array:
        return (coefficients[:, None] @ rows)[:, 0]

    base = target.likelihood.baseline(target.fixed) + state.effects.sum(0)
    eta, likelihood = base + fitted(now), target.likelihood_at(state.parameters)
    loss, slope = jax.value_and_grad(likelihood.loss)(eta)
    data = pseudo_data.draw(
        likelihood,
        chain.tuning,
        eta,
        slope,
        state.dispersion,
        by_sample[1 + bool(target.effects) :],
    )

    def regress(response: Array, whitened: Any) -> tuple[Array, Array]:
        columns = whitened(jnp.concatenate([rows, response[:, None]], 1))
        shaken = columns[:, -1:] + noise.normal(by_sample[0])[:, None]
        jitter = noise.normal(for_prior)
        jitter = joined(jitter[:, : room * width], jitter[:, MOST_ACTIVE * width :][:, :n_fixed])
        products = (
            (columns[:, :-1] @ jnp.concatenate([columns, shaken], 1).mT).at[:, :, -1].add(jitter)
        )
        movable = target.live[mode][window] & phase.support
        return collapsed.draw(
            products, active[window], movable, log_sizes, for_moves[:, :room], width
        )

    proposal, response = state, eta + data.gap - base
    if target.effects:
        turn = count // modes % len(target.effects)
        effect = jax.tree.map(lambda *leaves: jnp.stack(leaves)[turn], *target.effects)
        shape, response = state.effect_shapes[turn], response + state.effects[turn]
        given = (effect, target.unit, data.precision)
        # Now and then the effect's shape moves instead. Each kind of proposal alone is reversible.
        support, new, shape = lax.cond(
            scalars[1] < 0.25,
            lambda: (
                active[window],
                now,
                effects.draw_shape(*given, shape, response - fitted(now), scalars[2:]),
            ),
            lambda: (*regress(response, functools.partial(effects.whitened, *given, shape)), shape),
        )
        drawn = effects.draw(*given, shape, response - fitted(new), noise.normal(by_sample[1]))
        base += drawn - state.effects[turn]
        proposal = state._replace(
            effects=state.effects.at[turn].set(drawn),
            effect_shapes=state.effect_shapes.at[turn].set(shape),
        )
    else:
        support, new = regress(
            response, lambda columns: columns * jnp.sqrt(data.precision)[:, None]
        )

    new_eta = base + fitted(new)
    new_loss, new_slope = jax.value_and_grad(likelihood.loss)(new_eta)
    odds = data.log_weight(new_loss / state.dispersion, new_slope / state.dispersion, new_eta - eta)
    odds -= data.log_weight(loss / state.dispersion, slope / state.dispersion)
    chance = jnp.where(jnp.isfinite(new_loss) & ~jnp.isnan(odds), jnp.exp(jnp.minimum(odds, 0)), 0)
    factor = factor.at[:, window].set(new[:, : room * width].reshape(outputs, room, width))
    proposal = proposal._replace(
        factors=state.factors.at[mode].set(factor),
        active=state.active.at[mode].set(active.at[window].set(support)),
        fixed=new[:, room * width : room * width + n_fixed],
    )
    state, eta, loss = choose(
        scalars[0] < chance, (proposal, new_eta, new_loss), (state, eta, loss)
    )
    parts = (state.factors[mode][:, window, :, None] * design).sum(1)
    return chain._replace(state=state, eta=eta, loss=loss), parts, chance
