"""The interface that built-in penalties and users' own share."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpmr._internal.basics import STATIC, check_choice, lookup
from jaxpmr.penalties import sums
from jaxpmr.penalties.iterative import smooth_prox
from jaxpmr.penalties.names import BUILT_IN, kind_of


@dataclass(frozen=True)
class _SmoothProx:
    """The prox of a penalty that was given none. It is equal for equal values, so none recompiles."""

    value: Callable[..., Array]

    def __call__(self, factor: Array, lam: Array, step: Array, **params: Any) -> Array:
        return smooth_prox(lambda z: 1.0 * self.value(z, lam, **params), factor, step)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Penalty:
    """A penalty on one factor, which has a row for each index of its mode and a column for each
    component; or, by ``on=``, on the coefficient or on all factors together.

    >>> nonnegative_lasso = Penalty(
    ...     value=lambda factor, lam: lam * factor.sum(),
    ...     prox=lambda factor, lam, step: jnp.maximum(factor - step * lam, 0.0),
    ... )

    A smooth penalty needs no prox. Penalties add, and scale by a number:

    >>> quartic = Penalty(lambda factor, lam: lam * (factor**4).sum(), name="quartic")
    >>> nonnegative_lasso + 0.5 * quartic
    Penalty(custom + 0.5 * quartic)

    Attributes:
        value: ``value(factor, lam, **params)``, a scalar.
        prox: ``prox(factor, lam, step, **params)``, the minimiser over ``z`` of
            ``|z - factor|^2 / 2 + step * value(z, lam)``. Leave it out if ``value`` is smooth.
        params: Numbers passed to both. They are pytree leaves: new values do not recompile. An
            entry ``width=None`` is replaced by the number of components in use. An entry
            ``noise_level`` is replaced by the size up to which an entry of the factor may be noise.
        name: Shown in summaries.
        adaptive: Pass both functions ``weights``: for each row, one over its norm in a pilot fit.
        kinks: Where ``value`` is not smooth: where whole ``"rows"`` are zero, where single
            ``"entries"`` are, or ``"none"``. Giving it promises that ``value`` is otherwise
            smooth. It shortens compilation, and does not change the fit.
        constrains: The penalty forbids some values. Needed only together with ``kinks``.
        check: ``check(size, **params)`` raises if the parameters do not suit a mode of that size.
        per_class: With several classes, penalise each class's factor alone. By default they
            stand side by side, so a row is kept or dropped for all classes at once.
        couples_rows: ``value`` is not a sum over rows. Needed only together with ``kinks``.
        on: What ``value`` and ``prox`` get. ``"factor"`` is one factor at a time, and ``"factors"`` the
            tuple of them all. ``"coef"`` is B itself, shaped like one predictor or (outputs, ...),
            which is then fitted without factors or a rank. An entry ``output_axes`` of ``params`` is
            set to the number of those leading axes, 0 or 1.
        df: ``df(coef, lam, **params)``, or the same of the factors: the degrees of freedom that the
            criteria charge. By default they are the divergence of the prox for ``on="coef"``, and
            otherwise the number of free parameters on the support.
    """

    value: Callable[..., Array] = field(metadata=STATIC)
    prox: Callable[..., Array] = field(default=None, metadata=STATIC)  # type: ignore[assignment]
    params: dict[str, Any] = field(default_factory=dict)
    name: str = field(default="custom", metadata=STATIC)
    adaptive: bool = field(default=False, metadata=STATIC)
    kinks: Literal["rows", "entries", "none"] | None = field(default=None, metadata=STATIC)
    constrains: bool = field(default=False, metadata=STATIC)
    check: Callable[..., None] | None = field(default=None, metadata=STATIC)
    per_class: bool = field(default=False, metadata=STATIC)
    couples_rows: bool = field(default=False, metadata=STATIC)
    on: Literal["factor", "factors", "coef"] = field(default="factor", metadata=STATIC)
    df: Callable[..., Array] | None = field(default=None, metadata=STATIC)

    __array_ufunc__ = None  # so that a NumPy number times a penalty is a penalty

    def __post_init__(self) -> None:
        check_choice("on", self.on, ["factor", "factors", "coef"])
        if self.on == "factor" and self.df is not None:
            raise ValueError("df= is for a penalty with on='coef' or on='factors'.")
        if self.on != "factor" and (self.adaptive or (self.per_class and self.on == "factors")):
            what = "adaptive" if self.adaptive else "per class"
            raise ValueError(f"A penalty on={self.on!r} cannot be {what}.")
        if self.on != "factor" and self.kinks in ("rows", "entries"):  # those speak of one factor
            object.__setattr__(self, "kinks", None)
        if self.on == "coef":
            object.__setattr__(self, "couples_rows", True)
        if self.kinks is not None:
            check_choice("kind of kinks", self.kinks, ["rows", "entries", "none"])
        if self.prox is None or self.is_smooth:
            if self.kinks not in (None, "none") or self.constrains:
                raise ValueError(
                    "A penalty with kinks or a constraint needs a prox. penalties.composed finds one "
                    "for a convex penalty on a linear function of the factor."
                )
            derived = {"prox": _SmoothProx(self.value), "kinks": "none", "couples_rows": True}
            for name, setting in derived.items():
                object.__setattr__(self, name, setting)

    @property
    def is_smooth(self) -> bool:
        """Whether it was given no prox, and gets one by iteration."""
        return isinstance(self.prox, _SmoothProx)

    @property
    def is_differentiable(self) -> bool:
        """Whether it has neither kinks nor a constraint, so that a solver may follow its gradient."""
        return self.kinks == "none" and not self.constrains

    @property
    def is_custom(self) -> bool:
        """Whether any term is not one of this package's."""
        for _, term in sums.terms_of(self):
            own = term.value if term.is_smooth else term.prox
            if not getattr(getattr(own, "func", own), "__module__", "").startswith("jaxpmr."):
                return True
        return False

    @property
    def may_be_bounded(self) -> bool:
        """False if it is known to grow without bound as its factor is scaled up, as a norm does."""
        return self.is_custom or any(
            kind_of(p) in ("folded", "none") for _, p in sums.terms_of(self)
        )

    @property
    def may_be_nonconvex(self) -> bool:
        """False if it is known to be convex."""
        return self.is_custom or any(kind_of(p) in sums.NOT_CONVEX for _, p in sums.terms_of(self))

    @property
    def may_spare_rows(self) -> bool:
        """Whether it has weights of the user's for each row, of which some could be 0."""
        has_arrays = any(np.ndim(x) for x in jax.tree.leaves(self.params))
        return has_arrays and not self.adaptive and self.on == "factor"

    @property
    def may_constrain(self) -> bool:
        """True unless the penalty has said enough about itself to rule that out."""
        is_unknown = self.on != "factor" and self.kinks is None and self.is_custom
        return self.constrains or self.needs_probing or is_unknown

    @property
    def needs_probing(self) -> bool:
        """Whether its kinks are unknown. Those of the fused lasso and SLOPE are known to be at ties."""
        return (
            self.kinks is None and self.on == "factor" and kind_of(self) not in ("fused", "slope")
        )

    def with_params(self, **params: Any) -> "Penalty":
        """A copy with some parameters changed."""
        return replace(self, params={**self.params, **params})

    def __add__(self, other: Any) -> "Penalty":
        if isinstance(other, int) and other == 0:  # where Python's sum() starts
            return self
        if not isinstance(other, Penalty | str):
            return NotImplemented
        return Penalty(**sums.weighted_sum((1.0, self), (1.0, as_penalty(other))))

    def __mul__(self, scale: ArrayLike) -> "Penalty":
        if not isinstance(scale, numbers.Real | np.ndarray | Array):
            return NotImplemented
        return Penalty(**sums.weighted_sum((scale, self)))

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisor: Any) -> "Penalty":
        return self * (1 / divisor)

    def __repr__(self) -> str:
        return f"Penalty({sums.describe(self)})"


def as_penalty(penalty: str | Penalty) -> Penalty:
    """Look a penalty up by name, or pass one through."""
    return penalty if isinstance(penalty, Penalty) else lookup("penalty", penalty, BUILT_IN)()


def split_off_joint(penalty: Any) -> tuple[Any, Penalty | None]:
    """What was given as ``penalty=``, less its terms ``on="factors"``; and the sum of those, if any."""
    if isinstance(penalty, list | tuple):
        pairs = [split_off_joint(one) for one in penalty]
        joints = [joint for _, joint in pairs if joint is not None]
        rest = [own for own, joint in pairs if own is not None or joint is None]
        if not joints:
            return penalty, None
        return rest[0] if len(rest) == 1 else rest or None, sum(joints)  # type: ignore[return-value]
    if not isinstance(penalty, Penalty) or penalty.on != "factors":
        return penalty, None

    def total(on: str) -> Any:
        terms = [(scale, term) for scale, term in sums.terms_of(penalty) if term.on == on]
        is_plain = len(terms) == 1 and isinstance(terms[0][0], float) and terms[0][0] == 1
        return terms[0][1] if is_plain else Penalty(**sums.weighted_sum(*terms)) if terms else None

    return total("factor"), total("factors")


def at_noise_level(penalty: Penalty, size: Array, n: Array) -> Penalty:
    """Set each parameter called ``noise_level``, in every term, to ``size * sqrt(log(n) / n)``.

    If an entry of that ``size`` would explain all of y, its standard error from n samples is about
    ``size / sqrt(n)``. BIC keeps an entry that is ``sqrt(log(n))`` times as large.
    """
    n = jnp.maximum(n, 3)
    return with_every(penalty, "noise_level", size * jnp.sqrt(jnp.log(n) / n))


def with_every(penalty: Penalty, name: str, value: Any) -> Penalty:
    """Set each parameter of that name, in every term that has one."""

    def filled(path: tuple[Any, ...], leaf: Any) -> Any:
        return value if path[-1] == jax.tree_util.DictKey(name) else leaf

    return jax.tree.map_with_path(filled, penalty)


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
