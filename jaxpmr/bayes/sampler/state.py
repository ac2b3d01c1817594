"""What a chain carries, what it is told to do, and what it records."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpmr.bayes.sampler.group_effects import Within
from jaxpmr.bayes.sampler.pseudo_data import Tuning


class Position(NamedTuple):
    """One point of the posterior, in the units of the prior."""

    factors: Array  #: (modes, outputs, size, width)
    active: Array  #: (modes, size)
    log_scales: Array  #: (components,)
    in_use: Array  #: (components,)
    fixed: Array  #: (outputs, 1 + covariates + the target's nuisance columns)
    dispersion: Array
    parameters: Array  #: the family's learnt ones, unconstrained
    effects: Array  #: (effects, outputs, n), on the scale of eta
    effect_shapes: Array  #: (effects, 2): the logs of the spread and of the memory
    within: Within | None  #: if there are lots
    levels: Any = None  #: (modes, 2): of the pull and the likeness, if there are neighbours

    @property
    def scales(self) -> Array:
        """Of each component; 0 where it is not in use."""
        return jnp.exp(self.log_scales) * self.in_use

    @property
    def idle(self) -> Array:
        """The components that add nothing to eta."""
        return ~(self.in_use & self.active.any(1).all())


class Draw(NamedTuple):
    """What the check of the noise reads of a position."""

    eta: Array
    parameters: Array
    fixed: Array


class Chain(NamedTuple):
    """Everything that passes from one step to the next."""

    position: Position
    tuning: Tuning
    key: Array  #: raw key data, counted up at each step
    eta: Array  #: (outputs, n)
    loss: Array
    recent: Any = None  #: a few of :attr:`draw` from the last phase, along a leading axis

    @property
    def draw(self) -> Draw:
        """Where it is now."""
        return Draw(self.eta, self.position.parameters, self.position.fixed)


class Phase(NamedTuple):
    """A run of sweeps, and what it may change. These are values, so all share one compilation."""

    sweeps: Any
    support: Any
    rank: Any  #: and with it the features of a basis, even on a fixed support
    tune: Any

    @classmethod
    def of(
        cls, sweeps: int, support: bool = True, rank: bool = True, tune: bool = False
    ) -> "Phase":
        """With fixed dtypes, so that every phase has one signature."""
        return cls(np.int32(sweeps), np.bool_(support), np.bool_(rank), np.bool_(tune))


class Trace(NamedTuple):
    """A record of each sweep. Only the first ``phase.sweeps`` of the leading axis are filled."""

    positions: Position  #: without the effects' values
    loss: Array
