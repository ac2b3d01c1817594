"""The interface that built-in penalties and users' own share."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpmr._support import STATIC


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Penalty:
    """A penalty on one factor, which has a row for each index of its mode and a column for each
    component.

    >>> nonnegative_lasso = Penalty(
    ...     value=lambda factor, lam: lam * factor.sum(),
    ...     prox=lambda factor, lam, step: jnp.maximum(factor - step * lam, 0.0),
    ... )

    Attributes:
        value: ``value(factor, lam, **params)``, a scalar.
        prox: ``prox(factor, lam, step, **params)``, the minimiser over ``z`` of
            ``|z - factor|^2 / 2 + step * value(z, lam)``.
        params: Numbers passed to both. They are pytree leaves: new values do not recompile. An
            entry ``width=None`` is replaced by the number of components in use.
        name: Shown in summaries.
        adaptive: Pass both functions ``weights``: for each row, one over its norm in a pilot fit.
        kinks: Where ``value`` is not smooth: where whole ``"rows"`` are zero, where single
            ``"entries"`` are, or ``"none"``. Giving it promises that ``value`` is otherwise a
            smooth sum over rows, and lets the default solver take Newton steps.
        constrains: The penalty forbids some values. Needed only together with ``kinks``.
        check: ``check(size, **params)`` raises if the parameters do not suit a mode of that size.
        per_class: With several classes, penalise each class's factor alone. By default they
            stand side by side, so a row is kept or dropped for all classes at once.
    """

    value: Callable[..., Array] = field(metadata=STATIC)
    prox: Callable[..., Array] = field(metadata=STATIC)
    params: dict[str, Any] = field(default_factory=dict)
    name: str = field(default="custom", metadata=STATIC)
    adaptive: bool = field(default=False, metadata=STATIC)
    kinks: Literal["rows", "entries", "none"] | None = field(default=None, metadata=STATIC)
    constrains: bool = field(default=False, metadata=STATIC)
    check: Callable[..., None] | None = field(default=None, metadata=STATIC)
    per_class: bool = field(default=False, metadata=STATIC)

    @property
    def may_constrain(self) -> bool:
        """True unless the penalty has said enough about itself to rule that out."""
        return self.constrains or self.kinks is None

    def with_params(self, **params: Any) -> "Penalty":
        """A copy with some parameters changed."""
        return replace(self, params={**self.params, **params})

    def __repr__(self) -> str:
        return f"Penalty({'adaptive ' * self.adaptive}{self.name})"


def per_class(penalty: Penalty) -> Penalty:
    """Apply ``penalty`` to each class separately, so that each selects its own rows and columns."""
    return replace(penalty, per_class=True)


def row_norms(factor: ArrayLike) -> Array:
    """The Euclidean norm of each row, with derivative 0 and not NaN at a row of zeros."""
    squares = jnp.square(factor).sum(-1)
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def with_row_norms(factor: Array, norms: Array) -> Array:
    """Rescale the rows of ``factor`` to the given norms."""
    old = row_norms(factor)
    return factor * (norms / jnp.where(old == 0, 1, old))[:, None]


def soft_threshold(x: Array, threshold: ArrayLike) -> Array:
    """Move each entry toward zero by ``threshold``, and stop at zero."""
    return jnp.where(abs(x) <= threshold, 0, x - jnp.sign(x) * threshold)
