"""Weighted sums of penalties, which ``+`` and ``*`` make.

The prox of a sum is in general not one prox after the other. It is in these cases:

- A ridge only rescales the point and the step of any other prox.
- Let g be convex, positively homogeneous and a sum over blocks (entries, or rows), and let f grow
  with the blocks' norms and depend on nothing else. Whatever the norms are, each block's best
  direction is that of g's prox, so f's prox follows g's.
- The lasso and the sign constraint keep the order of neighbours, so they follow total variation.

Terms that these rules cannot join are joined by iteration.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpmr.penalties.iterative import Prox, as_floats, dykstra, smooth_prox
from jaxpmr.penalties.names import BUILT_IN, kind_of

_ENTRIES = {"lasso", "nonnegative"}
_ROWS = {*_ENTRIES, "sparse group", "group lasso"}
_LIMITS = {"l0", "top groups"}
NOT_CONVEX = {*_LIMITS, "folded"}

#: Each kind of prox, in the order of use, with those that it may follow.
_FOLLOWS: dict[str | None, set[str]] = {
    "fused": set(),
    "lasso": {"fused", *_ENTRIES},
    "nonnegative": {"fused", *_ENTRIES},
    "l0": _ENTRIES,
    "sparse group": _ENTRIES,
    "group lasso": _ROWS,
    "top groups": _ROWS,
    "folded": _ROWS,
    "row groups": _ROWS,
    "slope": _ROWS,
    "bounds": _ENTRIES,
    None: set(),
}

Part = Any  #: a Penalty, whose operators are made of this module
Term = tuple[Any, Part]  #: a scale, and what it multiplies


def _chains(terms: Sequence[Term]) -> list[list[Term]]:
    """Split the terms that have kinks into runs whose proxes compose exactly."""
    kinked = [t for t in terms if not t[1].is_smooth and kind_of(t[1]) not in ("ridge", "none")]
    chains: list[list[Term]] = []
    for term in sorted(kinked, key=lambda term: list(_FOLLOWS).index(kind_of(term[1]))):
        allowed = _FOLLOWS[kind_of(term[1])]
        chain = next((c for c in chains if all(kind_of(p) in allowed for _, p in c)), None)
        if chain is None:
            chains.append([term])
        else:
            chain.append(term)
    return chains


def _is_solvable(terms: Sequence[Term]) -> bool:
    """Dykstra's iteration needs convex terms, and proximal gradient steps cannot search subsets."""
    kinds = {kind_of(penalty) for _, penalty in terms}
    if len(_chains(terms)) > 1:
        return not kinds & NOT_CONVEX
    return not (kinds & _LIMITS and any(penalty.is_smooth for _, penalty in terms))


def asks_for_width(penalty: Part) -> bool:
    """Whether it has a ``width`` that a fit is to fill in."""
    return penalty.params.get("width", 0) is None


def at_width(penalty: Part, width: Any) -> Part:
    """With that ``width``, if it asks for one."""
    return penalty.with_params(width=width) if asks_for_width(penalty) else penalty


def _bound(terms: Sequence[Term], width: Any, weights: Any = 1.0) -> list[Term]:
    """Hand on what a fit has given to the sum."""

    def bind(penalty: Part) -> Part:
        penalty = at_width(penalty, width)
        return penalty.with_params(weights=weights) if penalty.adaptive else penalty

    return [(scale, bind(penalty)) for scale, penalty in terms]


def _total(terms: Sequence[Term], lam: Array, factor: Array) -> Array:
    values = [(scale, p.value(factor, lam, **p.params)) for scale, p in terms]
    # A constraint holds at any scale, even 0.
    return sum(jnp.where(jnp.isinf(v), v, scale * v) for scale, v in values)  # type: ignore[return-value]


def _value(factor: Array, lam: Array, terms: Any, width: Any = None, weights: Any = 1.0) -> Array:
    return _total(_bound(terms, width, weights), lam, factor)


def _df(argument: Any, lam: Array, terms: Any, **_: Any) -> Array:
    scale, penalty = next(term for term in terms if term[1].df is not None)
    return penalty.df(argument, scale * lam, **penalty.params)


def _composed(chain: Sequence[Term], lam: Array, factor: Array, step: Array) -> Array:
    for scale, penalty in chain:
        factor = penalty.prox(factor, lam, scale * step, **penalty.params)
    return factor


def _prox(
    factor: Array, lam: Array, step: Array, terms: Any, width: Any = None, weights: Any = 1.0
) -> Array:
    terms = _bound(terms, width, weights)
    chains, smooth = _chains(terms), [term for term in terms if term[1].is_smooth]
    proxes = [functools.partial(_composed, chain, lam) for chain in chains]

    def iterated(factor: Array, step: Array) -> Array:
        # The iteration meets a constraint only in the limit, so end with a projection.
        constraints = [term for chain in chains for term in chain if term[1].may_constrain]
        return _composed(constraints, lam, dykstra(proxes, factor, step), 0 * step)

    kinked: Prox = iterated if len(proxes) > 1 else proxes[0] if proxes else lambda z, _: z
    shrink = 1 + step * lam * sum(scale for scale, penalty in terms if kind_of(penalty) == "ridge")
    factor, step = as_floats(factor) / shrink, step / shrink
    if not smooth:
        return kinked(factor, step)
    return smooth_prox(functools.partial(_total, smooth, lam), factor, step, kinked)


def _check(size: int, terms: Any, **_: Any) -> None:
    for scale, penalty in terms:
        _check_scale(scale)
        if penalty.check is not None:
            penalty.check(size, **penalty.params)


def _check_scale(scale: Any) -> None:
    is_traced = isinstance(scale, jax.core.Tracer)
    if np.ndim(scale) or not (is_traced or 0 <= scale < np.inf):
        raise ValueError(f"A penalty's scale must be one finite number of at least 0, not {scale}.")


def terms_of(penalty: Part, scale: Any = 1.0) -> list[Term]:
    """``scale * penalty`` as terms, none of which is a sum."""
    _check_scale(scale)
    if penalty.prox is _prox:
        return [(scale * own, term) for own, term in _bound(**penalty.params)]
    if kind_of(penalty) == "lasso" and penalty.params:
        parts = {"l1": BUILT_IN["lasso"](), "l2": BUILT_IN["ridge"]()}
        return [(scale * penalty.params[name], part) for name, part in parts.items()]
    return [(scale * 1.0, penalty)]


def without_smooth_terms(penalty: Part) -> Part:
    """What is left of a penalty without its ridge, or a sum without its smooth terms."""
    if kind_of(penalty) == "group lasso":
        return penalty.with_params(l2=None)
    if penalty.prox is not _prox:
        return penalty
    return penalty.with_params(
        terms=tuple(t for t in penalty.params["terms"] if t[1].kinks != "none")
    )


def describe(penalty: Part) -> str:
    """For example ``adaptive group lasso + 0.5 * ridge``."""
    if penalty.prox is not _prox:
        return "adaptive " * penalty.adaptive + penalty.name

    def times(scale: Any) -> str:
        if isinstance(scale, jax.core.Tracer) or not isinstance(np.asarray(scale)[()], np.number):
            return "c * "
        return "" if scale == 1 else f"{float(scale):g} * "

    return " + ".join(times(scale) + describe(term) for scale, term in penalty.params["terms"])


def weighted_sum(*given: Term) -> dict[str, Any]:
    """The fields of the penalty whose value is the sum of the given ones, each times its scale."""
    terms = tuple(term for scale, penalty in given for term in terms_of(penalty, scale))
    parts = [penalty for _, penalty in terms]
    name = " + ".join(part.name for part in parts)
    if len({penalty.per_class for _, penalty in given}) > 1:
        raise ValueError(f"Only some terms of {name} are per class. Write per_class(a + b).")
    if not _is_solvable(terms):
        raise ValueError(
            f"{name} is not convex and its prox has no closed form, so no iteration is sure to "
            "find it. Limits, MCP and SCAD add to ridge, lasso, elastic_net and nonnegative; all "
            "but l0 to group_lasso and sparse_group; and MCP and SCAD to smooth penalties."
        )
    targets = {part.on for part in parts} - {"factor"}
    if len(targets) > 1:
        raise ValueError(f"{name} has terms on the coefficient and terms on its factors.")
    if len(hooks := [(scale, part) for scale, part in terms if part.df is not None]) > 1:
        raise ValueError(f"Several terms of {name} have a df. Give it to one of them.")
    kinks = {part.kinks for part in parts}
    adaptive = any(part.adaptive for part in parts)
    return {
        "value": _value,
        "prox": _prox,
        "params": {"terms": terms, "width": None, **({"weights": 1.0} if adaptive else {})},
        "name": name,
        "adaptive": adaptive,
        "kinks": next(kind for kind in (None, "entries", "rows", "none") if kind in kinks),
        "constrains": any(part.constrains for part in parts),
        "check": _check,
        "per_class": given[0][1].per_class,
        "couples_rows": any(part.couples_rows for part in parts),
        "on": next(iter(targets), "factor"),
        "df": _df if hooks else None,
    }
