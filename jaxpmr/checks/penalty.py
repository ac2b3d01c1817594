"""Find the usual mistakes in a penalty of your own, and say what to fix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr.checks.tracing import CheckError, traced
from jaxpmr.penalties.base import Penalty
from jaxpmr.penalties.sums import at_width

_VALUE = "It is called as value(factor, lam, **params), and must sum over the factor."
_PROX = "It is called as prox(factor, lam, step, **params), and must return a whole factor."
_TRACED = " The params are traced, so keep whatever sets a shape or a branch out of them."
_WIDTH = " Paths and selection call it with any number of columns, from 1."
_SLOPE = "The solvers differentiate value twice, so it cannot hold a while_loop or a callback."
_NEEDS_A_PROX = (
    "It needs a prox. If it is a convex penalty on D @ factor, as total variation is, "
    "pmr.penalties.composed('lasso', D) has one."
)
#: The size of a factor, lam, and the step.
_TRIALS = [(1, 1.0, 1.0), (1, 0.3, 0.5), (3, 2.0, 0.2), (0.3, 0.5, 0.1), (1, 0.1, 3.0)]


@usual_promotion()
def check_penalty(penalty: Penalty, shape: Any = (6, 3)) -> None:
    """Raise :class:`CheckError` unless ``fit``, ``path`` and ``select`` can use the penalty.

    ``prox`` must minimise ``value``, both must be safe to compile, and what the penalty declares
    about its kinks must be true.

    >>> try:
    ...     check_penalty(Penalty(lambda u, lam: lam * abs(u).sum(), lambda u, lam, step: u))
    ... except CheckError as error:
    ...     print(error)
    prox does not minimise ...

    Args:
        penalty: The penalty.
        shape: Of the factors to try. Set it if the penalty has a parameter for each row. For
            ``on="coef"`` it is the coefficient's, and for ``on="factors"`` that of each of two factors.
    """
    is_gradient_only = penalty.on == "factors" and penalty.is_differentiable
    if penalty.on != "factor":
        penalty, shape = _as_one_matrix(penalty, shape)
    draws = np.random.default_rng(0)
    with jax.enable_x64(True):
        params = _params(penalty, shape, draws)
        _check_calls(penalty, params, shape)
        value = jax.jit(lambda factor, lam: penalty.value(factor, lam, **params))
        prox = jax.jit(lambda factor, lam, step: penalty.prox(factor, lam, step, **params))
        slope = jax.jit(jax.grad(lambda factor: 1.0 * value(factor, 1.0)))
        if penalty.is_smooth:
            _check_kinks(penalty, value, slope, draws.normal(size=shape))
        if is_gradient_only:
            return
        _check_zeros(value, prox, draws.normal(size=shape))
        for size, lam, step in _TRIALS:
            _check_minimises(value, prox, size * draws.normal(size=shape), lam, step, draws)
        moved = prox(draws.normal(size=shape), 0.1, 0.1)
        if not np.isfinite(np.where(moved != 0, slope(moved), 0)).all():
            raise CheckError(
                "value has a non-finite gradient at nonzero entries. Guard each root, log and "
                "division."
            )
        if penalty.kinks is not None and not penalty.is_smooth:
            _check_declared(penalty, value, prox, slope, draws.normal(size=shape))


def _as_one_matrix(penalty: Penalty, shape: tuple[int, ...]) -> tuple[Penalty, tuple[int, int]]:
    """A penalty on a coefficient, or on two factors, as one on the matrix of their entries."""

    def given(matrix: Any) -> Any:
        if penalty.on == "coef":
            return (
                matrix.reshape(shape)
                if matrix.size == np.prod(shape)
                else jnp.resize(matrix, shape)
            )
        return tuple(jnp.split(matrix, 2))

    def value(matrix: Any, lam: Any, **params: Any) -> Any:
        return penalty.value(given(matrix), lam, **params)

    def prox(matrix: Any, lam: Any, step: Any, **params: Any) -> Any:
        moved = penalty.prox(given(matrix), lam, step, **params)
        if penalty.on == "factors":
            return jnp.concatenate(moved)
        return moved.reshape(len(matrix), -1)[:, : matrix.shape[1]]

    flat = Penalty(value, None if penalty.is_differentiable else prox, penalty.params)  # type: ignore[arg-type]
    return flat, (shape[0] * (1 + (penalty.on == "factors")), int(np.prod(shape[1:])))


def _params(penalty: Penalty, shape: tuple[int, int], draws: np.random.Generator) -> dict[str, Any]:
    """The parameters as a fit passes them."""
    for leaf in jax.tree.leaves(penalty.params):
        if np.asarray(leaf).dtype.kind not in "biuf":
            raise CheckError(f"params must hold numbers and arrays only, not {leaf!r}.")
    if penalty.check is not None:
        try:
            penalty.check(shape[0], **jax.tree.map(np.asarray, penalty.params))
        except (TypeError, ValueError) as error:
            raise CheckError(f"{error} (Tried with shape={shape}.)") from error
    params = dict(at_width(penalty, float(shape[1])).params)
    if penalty.adaptive:
        params["weights"] = draws.uniform(0.5, 2, shape[0])
    return params


def _check_calls(penalty: Penalty, params: dict[str, Any], shape: tuple[int, int]) -> None:
    """Trace both functions in each way that a fit does."""

    def value(factor: Any, lam: Any, params: Any) -> Any:
        return penalty.value(factor, lam, **params)

    def prox(factor: Any, lam: Any, params: Any) -> Any:
        return penalty.prox(factor, lam, lam, **params)

    def bend(factor: Any, lam: Any, params: Any) -> Any:
        slope = jax.grad(lambda factor: 1.0 * value(factor, lam, params))
        return jax.jvp(slope, (factor,), (factor,))[1]

    extra = _TRACED * bool(params)
    for size, hint in [(shape, extra), ((shape[0], 1), _WIDTH)]:
        arguments = np.zeros(size), 1.0, params
        traced("value", value, (), _VALUE + hint, *arguments)
        traced("value's gradient", bend, size, _SLOPE, *arguments)
        traced("prox", prox, size, _PROX + hint, *arguments)


def _check_zeros(value: Any, prox: Any, factor: np.ndarray) -> None:
    for zeroed in (0 * factor, factor * (np.arange(len(factor)) > 0)[:, None]):
        for lam, step in [(1.0, 0.5), (0.0, 0.5), (1.0, 0.0)]:
            moved = prox(zeroed, lam, step)
            if not (np.isfinite(moved).all() and np.isfinite(value(moved, lam))):
                raise CheckError(
                    "prox, or value at its result, is NaN or infinite for a factor with a row "
                    f"of zeros (lam={lam}, step={step}). Guard each division, as in x / "
                    "jnp.where(norm > 0, norm, 1), and make prox return a point that value "
                    "allows."
                )


def _check_minimises(
    value: Any, prox: Any, factor: np.ndarray, lam: float, step: float, draws: np.random.Generator
) -> None:
    moved = np.asarray(prox(factor, lam, step))
    rivals = [factor, 0 * factor, *(prox(factor, lam, step * s) for s in (0, 0.5, 0.9, 1.1, 2))]
    rivals += [moved * (np.arange(len(moved)) != j)[:, None] for j in range(len(moved))]
    for size in (1e-4, 1e-2, 0.3):
        rivals += [
            moved + size * sign * toward for sign in (1, -1) for toward in (moved, factor - moved)
        ]
        rivals += list(moved + size * draws.normal(size=(50, *moved.shape)) * (moved != 0))
        rivals += [
            moved + size * sign * e.reshape(moved.shape)
            for sign in (1, -1)
            for e in np.eye(min(moved.size, 200), moved.size)
        ]
    # A constraint may live in the prox alone. Then a step of zero projects, and rivals must obey it.
    allowed = prox(factor, lam, 0.0)
    if np.any(allowed) and np.allclose(prox(allowed, lam, 0.0), allowed):
        rivals = [prox(rival, lam, 0.0) for rival in rivals]
    points = np.stack([moved, *rivals])
    values = np.asarray(jax.vmap(value, (0, None))(jnp.asarray(points), lam))
    costs = 0.5 * np.square(points - factor).sum((1, 2)) + step * values
    if not costs[0] <= np.nanmin(costs) + 1e-9 * (1 + abs(costs[0])) or not np.isfinite(costs[0]):
        raise CheckError(
            f"prox does not minimise |z - factor|^2 / 2 + step * value(z, lam): at lam={lam}, "
            f"step={step} it reaches {costs[0]:.6g}, and another point {np.nanmin(costs):.6g}. "
            "Check that it uses step * lam, and that value has the same constants."
        )


def _check_kinks(penalty: Penalty, value: Any, slope: Any, factor: np.ndarray) -> None:
    """Cross the places where kinks usually are, and see whether the gradient jumps."""
    if not penalty.constrains and not all(np.isfinite(value(s * factor, 1.0)) for s in (1, -30)):
        raise CheckError(
            "value is not finite everywhere. A constraint needs a prox, and constrains=True."
        )
    first_row = (np.arange(len(factor)) == 0)[:, None]
    places = {"a row is zero": factor * ~first_row, "all is zero": 0 * factor}
    if factor.shape[1] > 1 and penalty.kinks != "entries":
        places["an entry is zero"] = factor * ~(first_row & (np.arange(factor.shape[1]) == 0))
    if len(factor) > 1:
        places["two rows are equal"] = np.where(first_row, factor[1], factor)
    if penalty.kinks != "none":
        del places["a row is zero"], places["all is zero"]
    across = np.random.default_rng(1).normal(size=factor.shape)
    for where, place in places.items():
        near, far = (
            np.abs(slope(place + h * across) - slope(place - h * across)).max()
            for h in (1e-11, 1e-3)
        )
        if near > 0.1 * far + 1e-8:
            remedy = _NEEDS_A_PROX if penalty.is_smooth else "Correct kinks=, or leave it out."
            raise CheckError(f"value has a kink where {where}. {remedy}")


def _check_declared(
    penalty: Penalty, value: Any, prox: Any, slope: Callable[..., Any], factor: np.ndarray
) -> None:
    """The solvers take ``kinks`` at its word, and do not probe the penalty."""
    if penalty.constrains:
        return
    if not np.allclose(prox(100 * factor, 1.0, 0.0), 100 * factor):
        raise CheckError(
            "prox moves a factor at step 0, so it is a constraint: set constrains=True."
        )
    _check_kinks(penalty, value, slope, factor)
    changed = factor * np.where(np.arange(len(factor)) == 0, -3, 1)[:, None]
    if not penalty.couples_rows and not np.allclose(slope(changed)[1:], slope(factor)[1:]):
        raise CheckError("value is no sum over rows. With kinks=, also set couples_rows=True.")
