"""The samples as every compiled program takes them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

from jax import Array

from jaxpmr.models.likelihood import Likelihood
from jaxpmr.preprocessing.features import Features

if TYPE_CHECKING:
    from jaxtyping import Float


class Scaling(NamedTuple):
    """How an array was standardised: ``(array - center) / outer product of scales``."""

    center: Any
    center_error: Any  #: what rounding ``center`` to the working dtype lost
    scales: tuple[Any, ...]
    live: Any  #: the cells that vary; the rest are constant, and are zero after centring
    mean_square: Any  #: each cell's weighted mean square afterwards


class Data(NamedTuple):
    """The samples as a compiled program takes them: standardised, in one dtype, with the samples last."""

    X: Float[Array, "*modes n"]
    likelihood: Likelihood
    scaling: Scaling
    covariate_scaling: Scaling
    features: Features | None = None  #: if effects may be curved
    ranks: Any = None  #: for the sampler, which gets X without the features' mode
    imprecise: Any = False  #: float32 has lost the variation of y, or of a cell


def along(vector: Any, mode: int, order: int) -> Any:
    """Reshape ``vector`` to broadcast along one of ``order`` axes."""
    return vector.reshape([-1 if m == mode else 1 for m in range(order)])


def outer(vectors: tuple[Any, ...]) -> Any:
    """The outer product of vectors."""
    return math.prod(along(vector, m, len(vectors)) for m, vector in enumerate(vectors))


def active_modes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The modes that get a factor. One of length 1 does not, which leaves a plain lasso problem."""
    return tuple(m for m, size in enumerate(shape) if size > 1) or (0,)
