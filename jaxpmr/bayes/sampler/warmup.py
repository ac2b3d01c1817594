"""The warm-up: its phases, and what is settled between them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr._internal.trees import in_chunks
from jaxpmr.bayes.sampler.group_effects import COLUMNS, Slopes
from jaxpmr.bayes.sampler.robustness_weights import Trust, checked
from jaxpmr.bayes.sampler.scores import Scores
from jaxpmr.bayes.sampler.state import Chain, Phase, Position
from jaxpmr.bayes.sampler.target import Target
from jaxpmr.preprocessing.data import outer

_HOPELESS = 15.0  # nats behind the best chain, beyond what the size of the model explains
_PRICES = 0.25, 1.0  # nats for each entry of a factor: where classes are separated, and elsewhere


def phases(sweeps: int, support: bool = True) -> list[Phase]:
    """Settle on the starting support, then let it move if ``support``, and last the rank."""
    return [
        Phase.of(max(sweeps // 8, 6), support=False, rank=False, tune=True),
        Phase.of(3 * sweeps // 8, support, rank=False, tune=True),
        Phase.of(sweeps // 2, support, tune=True),
    ]


def regrouped(target: Target, chains: Chain, phase: Phase) -> Chain:
    """Move each chain that has fallen decisively behind others to where the best of those is.

    Such a chain has lost a strong signal or is stuck in a poor optimum, and has no posterior weight.
    What a larger model costs is known only roughly, so it must be behind at either price.
    """
    at, sizes = chains.position, chains.position.active.sum(-1)
    entries = at.factors[0, 0, :, 0].size * sizes.sum(1) * at.in_use.mean(1) * sizes.all(1)
    prior = jnp.take_along_axis(target.log_sizes, sizes.T, 1).sum(0) * sizes.all(1)
    if target.structure is not None:  # at the pull that suits each support best
        prior += jax.vmap(target.structure.log_tilts)(at.active).max(2).sum(1) * sizes.all(1)
    costs = (chains.loss - jnp.nanmin(chains.loss)) / at.dispersion.min() - prior
    costs += jnp.array(_PRICES, costs.dtype)[:, None] * entries
    costs = jnp.where(jnp.isnan(costs), jnp.inf, costs)
    # The loss is at one draw, so it varies with every value that is drawn: those of the effects too.
    is_real = target.likelihood.weights > 0
    drawn = entries + sum(((e.decays | ~e.linked) & is_real[e.path]).sum() for e in target.effects)
    behind = (costs[..., None] > costs[:, None] + _HOPELESS + 3 * jnp.sqrt(drawn)).all(0)
    best = jnp.where(behind, costs[1], jnp.inf).argmin(1)
    source = jnp.where(phase.support & behind.any(1), best, jnp.arange(len(best)))
    return jax.tree.map(lambda leaf: leaf[source], chains)._replace(key=chains.key)


class Verdict(NamedTuple):
    """What the check of the noise found."""

    trust: Trust
    slopes: Slopes | None  #: if there are lots

    def applied(self, target: Target) -> Target:
        """The target from now on."""
        target = target._replace(trust=self.trust.shares)
        if self.slopes is None:
            return target
        columns = [target.nuisance[:, :-COLUMNS], self.slopes.columns]
        return target._replace(nuisance=jnp.concatenate(columns, 1))


def _doubt(target: Target, positions: Position) -> Array:
    """For each sample, the root of the squared coefficients that the chains give its imputed cells."""
    gaps, modes = target.ties.gaps, target.X.shape[: len(target.prior.expected)]
    if gaps is None:
        return jnp.zeros_like(target.trust)

    def of_component(squares: Array) -> Array:
        return outer(tuple(squares[m, :size] for m, size in enumerate(modes)))

    sizes = (positions.factors**2).sum(2).at[:, 0].multiply(positions.scales[:, None] ** 2)
    cells = jax.vmap(jax.vmap(of_component, -1, -1))(sizes).mean(0)
    cells = cells if target.X.ndim > len(modes) + 1 else cells.sum(-1)
    return jnp.sqrt(in_chunks(lambda own: own @ cells.ravel(), (gaps.T,), len(gaps)))


@jax.default_matmul_precision("highest")
def reviewed(
    target: Target, chains: Chain, is_first: Array, of_labels: bool = False
) -> tuple[Verdict, Chain]:
    """Check the noise at the chains' recent draws, and make the chains ready for the verdict.

    The first check is at the model without X, since a spurious fit would hide the noise that it feeds
    on. Each starts afresh, so a sample that the others come to explain gets its weight back.
    """
    likelihood, ties, position = target.likelihood, target.ties, chains.position
    null = likelihood.family.unconstrained().astype(chains.eta.dtype)
    draws = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), chains.recent)
    at = draws.eta, jnp.where(is_first, null, draws.parameters)
    scores, slopes = Scores.at(likelihood, *at), None
    doubt = _doubt(target, position) * ~is_first
    scale = target.unit, target.dispersion
    trust = checked(likelihood, target.X, ties, scores, at, doubt, *scale, is_first, of_labels)
    if ties.lots is not None:
        fitted = draws.fixed[..., -1:] * target.nuisance[:, -1]  # the lots' own slopes
        scores = scores._replace(slopes=scores.slopes - scores.expected * fitted)
        slopes = Slopes.of(target.X, ties.lots, likelihood.weights * trust.shares, scores)
        # Until it is fitted, a slope that all lots share looks like one of their own.
        slopes = slopes._replace(
            columns=slopes.columns * ~is_first, overall=jnp.where(is_first, 1, slopes.overall)
        )
        trust = trust.widened(slopes.overall)
        position = position._replace(fixed=position.fixed.at[..., -COLUMNS:].set(0))
    change, (curvature, variation, *_) = trust.shares / target.trust, chains.tuning
    tuning = chains.tuning._replace(curvature=curvature * change, variation=variation * change)
    return Verdict(trust, slopes), chains._replace(position=position, tuning=tuning)
