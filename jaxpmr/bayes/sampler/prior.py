"""The prior, as a value that a user can change. docs/model.md gives it in words."""

from collections import OrderedDict
from dataclasses import dataclass, fields
from typing import Any

import jax
import numpy as np

from jaxpmr._internal.pickling import pickled_by_name


@jax.tree_util.register_static
class _Word(str):
    """A string that is no leaf."""


@jax.tree_util.register_static
class _Listed(tuple):
    """Indices or names that are no leaves."""


def _for_jax(entry: Any, is_numbers: bool) -> Any:
    if isinstance(entry, str):
        return _Word(entry)
    if isinstance(entry, dict):  # whose keys JAX would sort, which names and indices do not allow
        return OrderedDict(entry)
    is_listed = isinstance(entry, list | tuple | range | set) and all(map(np.isscalar, entry))
    if is_numbers or not is_listed:
        return entry
    is_mask = np.array([*entry]).dtype == bool  # to jit, (True, False) would be the indices (1, 0)
    return np.array([*entry]) if is_mask else _Listed(entry)


@pickled_by_name
@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Prior:
    """What is believed before the data are seen, for ``select`` and ``posterior``.

    >>> Prior(always=([7], []), neighbours=(None, "ordered"), no_signal=0.2)
    Prior(always=((7,), ()), neighbours=(None, 'ordered'), no_signal=0.2)

    The first three fields have an entry for each mode, and ``None`` leaves a mode as it is. Numbers
    and arrays are pytree leaves: a new value compiles nothing, and ``posterior`` can be vmapped
    over them. A *unit* is the spread of y on the scale of the linear predictor.

    Attributes:
        weights: The relative odds that each index matters: an array, a Series, or a dict from some
            names or indices to their odds, where the others have 1. They say which indices matter,
            and not how many. An index of weight 0 is never in the model.
        always: The indices that are in the model whatever the data say: indices, names or a mask.
        neighbours: ``"ordered"``, or a symmetric adjacency matrix. Neighbours then tend to matter
            together and to have like effects. How strongly they do is learnt.
        together: The probability that neighbours do tend to matter together, and
        alike: that their effects do tend to be alike.
        no_signal: The probability that X does not matter at all.
        sparsity: Of a mode's m indices, a share Beta(1, 1 + sparsity * sqrt(m)) matters.
        firmness: With ``expected=``, that beta distribution's smaller parameter.
        strength: The median spread of one component's part of the linear predictor, in units, and
        strength_spread: the standard deviation of its logarithm.
        curved: Given a signal and a basis, the probability that any effect is curved.
        more_features: Then each number of features is this likely beside one fewer.
        effect: The median spread of the lot effects, and of the drift, in units, and
        effect_spread: the standard deviation of its logarithm.
        memory: The median count of samples until the drift's correlation is 1 / e, and
        memory_spread: the standard deviation of its logarithm.
        within: The probabilities that what varies within lots has none of its effect, and all of it.
        cycle_spread: The standard deviation of a cycle's sine and cosine, in units.
        fixed_spread: That of the intercept and covariates about the model without X, in units.
        parameter_spread: The same for a family's learnt parameters, unconstrained.
    """

    weights: Any = None
    always: Any = None
    neighbours: Any = None
    together: Any = 0.75
    alike: Any = 0.75
    no_signal: Any = 0.5
    sparsity: Any = 1.0
    firmness: Any = 4.0
    strength: Any = 0.5
    strength_spread: Any = 1.25
    curved: Any = 0.25
    more_features: Any = 2 / 3
    effect: Any = 0.2
    effect_spread: Any = 1.5
    memory: Any = 10.0
    memory_spread: Any = 1.5
    within: Any = (0.15, 0.6)
    cycle_spread: Any = 1.0
    fixed_spread: Any = 10.0
    parameter_spread: Any = 3.0

    def __post_init__(self) -> None:
        for name in ("weights", "always", "neighbours"):
            if isinstance(entries := getattr(self, name), list | tuple):
                own = tuple(_for_jax(entry, name == "weights") for entry in entries)
                object.__setattr__(self, name, own)

    def __repr__(self) -> str:
        given = [(f.name, repr(getattr(self, f.name)), repr(f.default)) for f in fields(self)]
        changed = (f"{name}={value}" for name, value, default in given if value != default)
        return f"{type(self).__name__}({', '.join(changed)})"
