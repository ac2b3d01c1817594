"""The interface that built-in families and users' own share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpmr._internal.basics import STATIC, lookup
from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr.families.constraints import CONSTRAINTS, Constraint

Kind = Literal["auto", "quantity", "binary", "classes", "grades", "survival"]
_KINDS = dict.fromkeys(["auto", "quantity", "binary", "classes", "grades", "survival"])


class Coupling(NamedTuple):
    """For a loss in which samples meet, as in Cox's risk sets.

    The family's ``nll(eta, y, weights, layout, **params)`` then sees all samples at once, and
    returns each one's unweighted term.
    """

    arrange: Callable[[Array], Any]  #: ``arrange(y)`` makes the layout: arrays with n rows
    curvature: Callable[..., Array]  #: the diagonal of the loss's Hessian; called like ``nll``
    finish: Callable[..., dict[str, Array]]  #: more params, to predict with; called like ``nll``


@pickled_by_name
@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Family:
    """A likelihood, written for one sample. Only ``nll`` and ``mean`` are needed.

    >>> cloglog = Family(
    ...     nll=lambda eta, y: (1 - y) * jnp.exp(eta) - y * jnp.log(-jnp.expm1(-jnp.exp(eta))),
    ...     mean=lambda eta: -jnp.expm1(-jnp.exp(eta)),
    ... )

    Attributes:
        nll: ``nll(eta, y, **params)``, the negative log-likelihood, up to a constant in y alone.
        mean: ``mean(eta)``, the inverse link. It also gets any of the params that it names.
        params: Numbers passed to ``nll``. They are pytree leaves: new values do not recompile.
        name: Shown in summaries.
        dispersion: How selection treats the noise level: ``"fixed"`` at 1, ``"free"``, or
            ``"over"`` (estimated, at least 1). ``"auto"`` means fixed for a 0/1 response,
            over for counts, and free otherwise.
        valid: ``valid(y)`` is true for each sample that the family accepts. It gets all of y.
        expects: The same in words, for error messages.
        lipschitz: ``lipschitz(y, **params)`` bounds the second derivative of ``nll``. The
            fixed-step solvers use it, and search for their step where there is none.
        n_outputs: Length of ``eta`` where it is a vector. 1 means a scalar, and 0 means one for
            each class found in ``y``.
        y_columns: Length of one sample's ``y``. 1 means a scalar.
        learn: For each of the params that is learnt with the fit, its constraint:
            ``"positive"``, ``"unit"`` (between 0 and 1), ``"ordered"`` or ``"real"``. ``params``
            holds its starting value. With ``"start"``, it is set by ``start`` and stays there.
        classes: The outputs are classes, and adding a number to all of them changes nothing. If
            left out, it is true where ``mean`` gives a probability for each output.
        reference: The last class's coefficient is fixed at zero.
        kind: What the response is, for skill and folds: ``"quantity"``, ``"binary"``,
            ``"classes"``, ``"grades"``, or ``"survival"``, whose y starts with (time, event).
            ``"auto"`` chooses among the first three.
        sample: ``sample(key, eta, dispersion, **params)`` draws one new response, for intervals.
        start: ``start(eta, y, weights, **params)`` sees all samples. It returns a guess of what
            to add to ``eta``, and a dict of guesses for the params in ``learn``.
        survival: ``survival(eta, time, **params)``, the chance of lasting beyond ``time``.
        intercept: False where a shift of ``eta`` changes nothing, or only moves ``thresholds``.
        thresholds: The name of a learnt parameter that stands in for the intercept.
        trials: The last column of y is given apart from it, as ``trials=``.
        sized: ``sized(family, y, weights)`` is the family that suits this response.
        coupling: A :class:`Coupling`, where the loss is not a sum over independent samples.
    """

    nll: Callable[..., Array] = field(metadata=STATIC)
    mean: Callable[..., Array] = field(metadata=STATIC)
    params: dict[str, Any] = field(default_factory=dict)
    name: str = field(default="custom", metadata=STATIC)
    dispersion: Literal["auto", "fixed", "free", "over"] = field(default="auto", metadata=STATIC)
    valid: Callable[[Any], Any] | None = field(default=None, metadata=STATIC)
    expects: str = field(default="a valid response", metadata=STATIC)
    lipschitz: Callable[..., ArrayLike] | None = field(default=None, metadata=STATIC)
    n_outputs: int = field(default=1, metadata=STATIC)
    y_columns: int = field(default=1, metadata=STATIC)
    learn: Any = field(default=(), metadata=STATIC)
    classes: bool | None = field(default=None, metadata=STATIC)
    reference: bool = field(default=False, metadata=STATIC)
    kind: Kind = field(default="auto", metadata=STATIC)
    sample: Callable[..., Array] | None = field(default=None, metadata=STATIC)
    start: Callable[..., tuple[Any, dict[str, Any]]] | None = field(default=None, metadata=STATIC)
    survival: Callable[..., Array] | None = field(default=None, metadata=STATIC)
    intercept: bool = field(default=True, metadata=STATIC)
    thresholds: str | None = field(default=None, metadata=STATIC)
    trials: bool = field(default=False, metadata=STATIC)
    sized: Callable[..., "Family"] | None = field(default=None, metadata=STATIC)
    coupling: Coupling | None = field(default=None, metadata=STATIC)

    def __post_init__(self) -> None:
        lookup("kind", self.kind, _KINDS)
        try:  # static fields must be hashable
            object.__setattr__(self, "learn", tuple(sorted(dict(self.learn).items())))
        except (TypeError, ValueError):
            raise TypeError(
                f"learn maps names to constraints, as in {{'shape': 'positive'}}; not {self.learn}."
            ) from None
        for name, constraint in self.learn:
            lookup("constraint", constraint, {**CONSTRAINTS, "start": None})
            if isinstance(self.params, dict) and name not in self.params:
                raise ValueError(f"{name!r} is to be learnt, so params needs its starting value.")
        if self.classes is None:
            object.__setattr__(self, "classes", self._gives_probabilities())

    def _gives_probabilities(self) -> bool:
        if self.n_outputs <= 1:
            return self.n_outputs == 0
        try:
            with jax.ensure_compile_time_eval():
                mean = np.asarray(self.mean_at(jnp.linspace(-0.4, 1.3, self.n_outputs)))
        except (TypeError, ValueError, IndexError):  # check_family says what is wrong with it
            return False
        return bool(
            mean.shape == (self.n_outputs,) and mean.min() >= 0 and abs(mean.sum() - 1) < 1e-5
        )

    def mean_at(self, eta: Array) -> Array:
        """``mean`` for one sample, given those of the params that it names."""
        try:
            named = list(inspect.signature(self.mean).parameters.values())[1:]
        except (TypeError, ValueError):
            named = []
        wanted = {p.name for p in named if p.default is p.empty}
        return self.mean(eta, **{k: v for k, v in self.params.items() if k in wanted})

    def with_params(self, **params: Any) -> "Family":
        """A copy with some parameters changed."""
        return replace(self, params={**self.params, **params})

    @property
    def constraints(self) -> dict[str, Constraint]:
        """The constraint of each parameter that is learnt by lowering the loss."""
        return {name: CONSTRAINTS[kind] for name, kind in self.learn if kind != "start"}

    def unconstrained(self) -> Array:
        """The learnt parameters as one real vector, which is empty if there are none."""
        parts = [c.to_real(jnp.ravel(self.params[k] * 1.0)) for k, c in self.constraints.items()]
        return jnp.concatenate(parts) if parts else jnp.zeros(0)

    def with_unconstrained(self, vector: Array) -> "Family":
        """The inverse of :meth:`unconstrained`: the family at those values."""
        if not vector.size:
            return self
        params, first = {}, 0
        for name, constraint in self.constraints.items():
            old = self.params[name]
            part = vector[first : first + np.size(old)]
            params[name] = constraint.from_real(part).reshape(np.shape(old))
            first += len(part)
        return self.with_params(**params)

    def __repr__(self) -> str:
        shown = (f"{k}={v}" for k, v in self.params.items() if np.size(v) <= 12)
        return f"Family({', '.join([self.name, *shown])})"


def learnable(**given: tuple[Any, Any, str]) -> dict[str, Any]:
    """``params`` and ``learn`` from each keyword's (number or "learn", start, constraint)."""
    params, learn = {}, {}
    for name, (value, start, constraint) in given.items():
        if isinstance(value, str):
            if value != "learn":
                raise ValueError(f"{name} must be a number or 'learn', not {value!r}.")
            params[name], learn[name] = start, constraint
        else:
            params[name] = (
                value if isinstance(value, jax.Array | float) else np.asarray(value, float)[()]
            )
            CONSTRAINTS[constraint].check(name, params[name])
    return {"params": params, "learn": learn}
