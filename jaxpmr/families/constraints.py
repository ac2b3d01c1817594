"""Maps between a constrained parameter, as a vector, and the real line."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Constraint(NamedTuple):
    """A set of allowed values, and a smooth map onto it."""

    words: str
    holds: Callable[[np.ndarray], Any]
    to_real: Callable[[Array], Array]
    from_real: Callable[[Array], Array]
    unitless: bool  #: a step of 1 on the real line is a large one, whatever the data's units

    def check(self, name: str, value: Any) -> None:
        """Raise if a concrete value is not allowed."""
        if isinstance(value, jax.core.Tracer):
            return
        flat = np.ravel(value)
        if not (np.isfinite(flat).all() and np.all(self.holds(flat))):
            raise ValueError(f"{name} must be {self.words}, not {value}.")


CONSTRAINTS = {
    "real": Constraint("finite", np.isfinite, lambda x: x, lambda u: u, False),
    "positive": Constraint("above 0", lambda x: x > 0, jnp.log, jnp.exp, True),
    "unit": Constraint(
        "strictly between 0 and 1",
        lambda x: (x > 0) & (x < 1),
        lambda x: jnp.log(x) - jnp.log1p(-x),
        jax.nn.sigmoid,
        True,
    ),
    "ordered": Constraint(
        "increasing",
        lambda x: np.diff(x) > 0,
        lambda x: jnp.concatenate([x[:1], jnp.log(jnp.diff(x))]),
        lambda u: jnp.cumsum(jnp.concatenate([u[:1], jnp.exp(u[1:])])),
        True,
    ),
}
