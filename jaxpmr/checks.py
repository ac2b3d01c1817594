"""Find the usual mistakes in a penalty or a family of your own, and say what to fix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmr.families import Family
from jaxpmr.penalties.base import Penalty


class CheckError(ValueError):
    """A penalty or a family does not do what the solvers rely on."""


def _traced(
    name: str, function: Callable[..., Any], shape: tuple[int, ...], hint: str, *args: Any
) -> Any:
    """Compile ``function`` as a solver would, and check the shape of its result."""
    try:
        found = np.shape(jax.eval_shape(function, *args))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise CheckError(
            f"{name} cannot be compiled ({type(error).__name__}). Use jax.numpy and jnp.where in "
            "place of NumPy, Python's if, and boolean indexing."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise CheckError(f"{name} failed: {error}. {hint}") from error
    if found != shape:
        raise CheckError(f"{name} returns shape {found}, where {shape} is needed. {hint}")
    return jax.jit(function)


def check_penalty(penalty: Penalty, shape: tuple[int, int] = (6, 3)) -> None:
    """Raise :class:`CheckError` unless ``prox`` minimises ``value``, and both are safe to compile.

    >>> check_penalty(Penalty(lambda u, lam: lam * abs(u).sum(), lambda u, lam, step: u))
    Traceback (most recent call last):
    jaxpmr.checks.CheckError: prox does not minimise ...

    Args:
        penalty: The penalty.
        shape: Of the factors to try. Set it if the penalty has a parameter for each row.
    """
    draws = np.random.default_rng(0)
    params = {
        **penalty.params,
        **({"weights": draws.uniform(0.5, 2, shape[0])} if penalty.adaptive else {}),
    }
    if params.get("width", 0) is None:
        params["width"] = shape[1]
    zeros = np.zeros(shape)
    with jax.enable_x64(True):
        hint = "It is called as value(factor, lam, **params), and must sum over the factor."
        value = _traced(
            "value", lambda u, lam: penalty.value(u, lam, **params), (), hint, zeros, 1.0
        )
        hint = "It is called as prox(factor, lam, step, **params), and must return a whole factor."
        prox = _traced(
            "prox", lambda *args: penalty.prox(*args, **params), shape, hint, zeros, 1.0, 1.0
        )
        one_zero_row = draws.normal(size=shape) * (np.arange(shape[0]) > 0)[:, None]
        for factor in (zeros, one_zero_row):
            for lam, step in [(1.0, 0.5), (0.0, 0.5), (1.0, 0.0)]:
                moved = prox(factor, lam, step)
                if not (np.isfinite(moved).all() and np.isfinite(value(moved, lam))):
                    raise CheckError(
                        "prox, or value at its result, is NaN or infinite for a factor with a row "
                        f"of zeros (lam={lam}, step={step}). Guard each division, as in x / "
                        "jnp.where(norm > 0, norm, 1), and make prox return a point that value "
                        "allows."
                    )
        for size, lam, step in [
            (1, 1.0, 1.0),
            (1, 0.3, 0.5),
            (3, 2.0, 0.2),
            (0.3, 0.5, 0.1),
            (1, 0.1, 3.0),
        ]:
            _check_minimises(value, prox, size * draws.normal(size=shape), lam, step, draws)
        moved = prox(draws.normal(size=shape), 0.1, 0.1)
        if not np.isfinite(np.where(moved != 0, jax.grad(value)(moved, 1.0), 0)).all():
            raise CheckError(
                "value has a non-finite gradient at nonzero entries. Guard each root, log and "
                "division."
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
            for e in np.eye(moved.size)[:200]
        ]
    # A constraint may live in the prox alone. Then a step of zero projects, and rivals must obey it.
    allowed = prox(factor, lam, 0.0)
    if np.any(allowed) and np.allclose(prox(allowed, lam, 0.0), allowed):
        rivals = [prox(rival, lam, 0.0) for rival in rivals]
    points = jnp.asarray(np.stack([moved, *rivals]))
    costs = 0.5 * jnp.square(points - factor).sum((1, 2)) + step * jax.vmap(value, (0, None))(
        points, lam
    )
    if not costs[0] <= np.nanmin(costs) + 1e-9 * (1 + abs(costs[0])) or not np.isfinite(costs[0]):
        raise CheckError(
            f"prox does not minimise |z - factor|^2 / 2 + step * value(z, lam): at lam={lam}, "
            f"step={step} it reaches {costs[0]:.6g}, and another point {np.nanmin(costs):.6g}. "
            "Check that it uses step * lam, and that value has the same constants."
        )


def check_family(family: Family, y: Any = None) -> None:
    """Raise :class:`CheckError` unless ``nll`` and ``mean`` are finite, smooth and agree.

    Args:
        family: The family.
        y: Some responses to try. By default, those of 0, 0.25, 1, 2 and 5 that ``valid`` accepts.
    """
    given = y is not None
    y = np.asarray(y if given else [0, 0.25, 1, 2, 5], float)
    if not given and family.trials:
        y = np.stack([y, np.full(len(y), 5.0)], 1)
    if not given and family.valid is not None:
        y = y[np.asarray(family.valid(y))]
    scalar = family.n_outputs == 1
    direction = np.ones(()) if scalar else np.linspace(-1, 1, family.n_outputs or int(y.max()) + 1)
    etas = np.multiply.outer([-6, -2, -0.5, 0, 0.5, 2, 3], direction)
    with jax.enable_x64(True):
        hint = "It is called as nll(eta, y, **params) for one sample, and must return one number."
        nll = _traced(
            "nll", lambda eta, y: family.nll(eta, y, **family.params), (), hint, etas[0], y[0]
        )
        mean = _traced(
            "mean",
            family.mean,
            direction.shape,
            "It is called as mean(eta) for one sample.",
            etas[0],
        )
        derivatives = {
            "nll": nll,
            "nll's gradient": jax.grad(nll),
            "nll's second derivative": jax.hessian(nll),
        }
        found = {}
        for name, function in derivatives.items():
            found[name] = np.asarray(
                jax.jit(jax.vmap(jax.vmap(function, (None, 0)), (0, None)))(etas, y)
            )
            if len(bad := np.argwhere(~np.isfinite(found[name]))):
                raise CheckError(
                    f"{name} is NaN or non-finite at eta={etas[bad[0, 0]]}, y={y[bad[0, 1]]}. If "
                    "that y is not allowed, set valid= or pass y=. Otherwise use stable forms "
                    "such as jax.nn.softplus, and keep both branches of a jnp.where finite."
                )
        means = np.asarray(jax.vmap(mean)(etas))
        if not np.isfinite(means).all():
            raise CheckError("mean is NaN or non-finite for some eta between -6 and 3.")
        if scalar and (found["nll's second derivative"].mean(0) < 0).all():
            raise CheckError("nll curves downward, like a log-likelihood. Return its negative.")
        if scalar and y.ndim == 1:
            _check_agreement(nll, etas, means)


def _check_agreement(nll: Any, etas: np.ndarray, means: np.ndarray) -> None:
    """A response equal to the mean should be best explained by that eta, or by one nearby."""
    slopes = jax.vmap(jax.grad(nll))
    before, after = slopes(etas - 1, means), slopes(etas + 1, means)
    if ((before > 0) | (after < 0)).sum() > len(etas) // 3:
        raise CheckError(
            "mean and nll disagree: y = mean(eta) is not best explained by eta. Check that both "
            "use the same link, that the arguments are in the order (eta, y), and that nll is the "
            "negative log-likelihood."
        )
