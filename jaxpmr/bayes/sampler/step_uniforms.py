"""All the uniforms of one step, drawn at once."""

from typing import NamedTuple

from jax import Array

from jaxpmr.bayes.sampler import pseudo_data, random_numbers
from jaxpmr.bayes.sampler.state import Chain
from jaxpmr.bayes.sampler.target import MOST_ACTIVE, Target


class StepUniforms(NamedTuple):
    """Each is named for what uses it. Padding X leaves those of the real entries as they are."""

    scalars: Array
    balance: Array
    within: Array  #: none without lots
    dispersion: Array
    test: Array  #: the Metropolis tests of the factor
    shape: Array  #: whether an effect's shape moves, and then where to
    moves: Array  #: of the support
    prior: Array  #: the prior's part of the coefficients' noise, and
    response: Array  #: the data's part
    effect: Array
    pseudo_data: Array

    @classmethod
    def of(cls, target: Target, chain: Chain) -> "StepUniforms":
        """From the chain's key."""
        position, has_effects = chain.position, bool(target.effects)
        _, outputs, _, width = position.factors.shape
        blocks = MOST_ACTIVE + -(-position.fixed.shape[1] // width)
        each = 1 + has_effects + pseudo_data.uniforms_needed(target.likelihood)
        scalars, balance, within, dispersion, choices, moves, prior, by_sample = (
            random_numbers.uniforms(
                chain.key,
                0,
                target.X.dtype,
                (2 + position.parameters.size, 4),
                (2, len(position.log_scales)),
                (2 * (position.within is not None),),
                (),
                (7,),
                (5, MOST_ACTIVE),
                (outputs, blocks * width),
                (target.X.shape[-1], outputs, each),
            )
        )
        by_sample = by_sample.T
        samples = by_sample[0], by_sample[1], by_sample[1 + has_effects :]
        factor = choices[:2], choices[2:], moves, prior
        return cls(scalars, balance, within, dispersion, *factor, *samples)
