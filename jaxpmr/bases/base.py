"""The interface that built-in bases and users' own share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpmr._internal.basics import STATIC
from jaxpmr._internal.pickling import pickled_by_name


@pickled_by_name
@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Basis:
    """A few features of one cell's value. Each cell's effect is a line plus a sum of them.

    >>> waves = Basis(lambda z: [jnp.sin(2 * z), jnp.cos(2 * z)], name="waves")
    >>> waves
    Basis(waves)

    The line is always there, and features need no centring or scaling. They are never evaluated
    beyond a cell's training range. A plain function serves as a basis too.

    Attributes:
        features: ``features(z, **params)`` or ``features(z, u, **params)``, of one value: a number
            or a list of them. ``z`` is the value's standard score among its cell's training values,
            and ``u`` its rank among them, from 0 to 1.
        params: Numbers passed to it. They are pytree leaves: new values do not recompile.
        name: Shown in summaries.
        each: Every entry of ``params`` is a vector, and ``features`` makes one feature of one
            number from each. The sampler then computes only those in use, so many cost little.
    """

    features: Callable[..., Any] = field(metadata=STATIC)
    params: dict[str, Any] = field(default_factory=dict)
    name: str = field(default="custom", metadata=STATIC)
    each: bool = field(default=False, metadata=STATIC)

    @property
    def size(self) -> int:
        """How many features there are."""
        if self.each:
            return np.shape(next(iter(self.params.values())))[-1]
        return jax.eval_shape(self._all, 0.0, 0.5, self.params).size

    def feature(self, number: Any, z: Array, u: Array) -> Array:
        """The feature of that number. The three arguments broadcast."""

        def one(number: Array, z: Array, u: Array) -> Array:
            if not self.each:
                return self._all(z, u, self.params)[number]
            own = {name: jnp.asarray(values)[number] for name, values in self.params.items()}
            return self._all(z, u, own).reshape(())

        return jnp.vectorize(one)(number, z, u).astype(z.dtype)

    def _all(self, z: Any, u: Any, params: dict[str, Any]) -> Array:
        required = [
            p
            for p in inspect.signature(self.features).parameters.values()
            if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD and p.name not in params
        ]
        return jnp.asarray(self.features(*(z, u)[: max(len(required), 1)], **params)).ravel()

    def __repr__(self) -> str:
        return f"Basis({self.name})"
