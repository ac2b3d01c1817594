"""Look into a traced function: what it computes, what it holds, and the statuses of its fits."""

import hashlib
import math
import re
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxpmr.reporting.watch import REPORT
from jaxpmr.support.basics import is_key

#: LAPACK's operations, each with a generous multiple of rows x columns x longest side as its cost.
_LAPACK = {
    **dict.fromkeys(["cholesky", "triangular_solve"], 1),
    **dict.fromkeys(["eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product"], 20),
    **dict.fromkeys(["lu", "ormqr", "qr", "schur", "svd", "tridiagonal", "tridiagonal_solve"], 20),
}
_SPLIT_WORK = 100_000  # half of the work at which jaxlib splits a batch; see models/linalg.py


class Survey(NamedTuple):
    """A digest of a jaxpr, and its traits.

    The traits are "lapack"; "large batch", of a LAPACK call; "callback"; "report", of a status;
    and "buried report", where that is within a loop or a branch.
    """

    digest: str
    traits: frozenset[str]


_surveys: weakref.WeakKeyDictionary[Any, Survey] = weakref.WeakKeyDictionary()


def _inner(value: Any) -> Iterator[Any]:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _inner(item)


def _text(value: Any) -> str:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return survey(value).digest
    if isinstance(value, tuple | list):
        return f"({','.join(map(_text, value))})"
    if hasattr(type(value), "__array__") and not isinstance(value, jax.core.Tracer):
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        return hashlib.sha256(array.tobytes()).hexdigest()
    return "" if callable(value) else re.sub(r" at 0x\w+", "", repr(value))


def _traits(equation: Any) -> set[str]:
    name, traits = equation.primitive.name, set[str]()
    inner = list(_inner(list(equation.params.values())))
    if platforms := equation.params.get("branches_platforms"):
        inner = [inner[next((i for i, p in enumerate(platforms) if p and "cpu" in p), -1)]]
    for jaxpr in inner:
        traits |= survey(jaxpr).traits
    if "report" in traits and name != "jit":
        traits.add("buried report")
    if equation.primitive is REPORT:
        traits.add("report")
    if "callback" in name:
        traits.add("callback")
    if name in _LAPACK:
        shapes = [variable.aval.shape for variable in equation.invars]
        work = _LAPACK[name] * max(map(math.prod, shapes)) * max(shapes[0][-2:])
        is_large = math.prod(shapes[0][:-2]) > 1 and work >= _SPLIT_WORK
        traits |= {"lapack", "large batch"} if is_large else {"lapack"}
    return traits


def survey(closed: Any) -> Survey:
    """Two jaxprs with one digest compute the same, but for their callbacks."""
    if closed not in _surveys:
        jaxpr, numbers = getattr(closed, "jaxpr", closed), dict[Any, int]()

        def names(variables: Sequence[Any]) -> list[Any]:
            return [
                (
                    _text(v.val) if isinstance(v, Literal) else numbers.setdefault(v, len(numbers)),
                    v.aval.str_short(),
                )
                for v in variables
            ]

        lines: list[Any] = [_text(list(getattr(closed, "consts", ())))]
        lines.append(names([*jaxpr.constvars, *jaxpr.invars]))
        traits: set[str] = set()
        for equation in jaxpr.eqns:
            options = _text(list(equation.params.values()))
            lines.append(
                (equation.primitive.name, options, names([*equation.invars, *equation.outvars]))
            )
            traits |= _traits(equation)
        digest = hashlib.sha256(repr([lines, names(jaxpr.outvars)]).encode()).hexdigest()
        _surveys[closed] = Survey(digest, frozenset(traits))
    return _surveys[closed]


def with_status(closed: ClosedJaxpr, inputs: Sequence[Any]) -> tuple[list[Any], Any]:
    """The outputs of a jaxpr, and the worst of the statuses that it reports and does not bury."""
    jaxpr, worst = closed.jaxpr, jnp.zeros((), jnp.int32)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    outputs: Any
    for equation in jaxpr.eqns:
        primitive, arguments, status = equation.primitive, read(equation.invars), None
        if primitive is REPORT:
            outputs, status = [], jnp.max(arguments[0], initial=0).astype(jnp.int32)
        elif primitive.name == "jit" and "report" in survey(equation.params["jaxpr"]).traits:
            outputs, status = with_status(equation.params["jaxpr"], arguments)
        else:
            with equation.ctx.manager:
                outputs = primitive.bind(*arguments, **primitive.get_bind_params(equation.params))
            outputs = outputs if primitive.multiple_results else [outputs]
        values.update(zip(equation.outvars, outputs, strict=True))
        worst = worst if status is None else jnp.maximum(worst, status)
    return read(jaxpr.outvars), worst
