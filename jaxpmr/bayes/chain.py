"""What a chain carries, what it is told to do, and what it records."""

from typing import Any, NamedTuple

from jax import Array

from jaxpmr.bayes.model import State
from jaxpmr.bayes.pseudo_data import Tuning


class Chain(NamedTuple):
    """Everything that passes from one step to the next."""

    state: State
    tuning: Tuning
    key: Array  #: raw key data, counted up at each step
    eta: Array  #: (outputs, n)
    loss: Array


class Phase(NamedTuple):
    """A run of sweeps, and what it may change. These are values, so all share one compilation."""

    sweeps: Any
    support: Any = True
    rank: Any = True
    tune: Any = False


class Trace(NamedTuple):
    """A record of each sweep. Only the first ``phase.sweeps`` of the leading axis are filled."""

    states: State  #: without the effects' values
    loss: Array
