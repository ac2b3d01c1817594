"""Find the usual mistakes in a family of your own, and say what to fix."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr.checks.density import (
    check_against_sample,
    check_coupled,
    check_normalisation,
    is_lifetime,
    warn_if_biased,
)
from jaxpmr.checks.tracing import CheckError, traced
from jaxpmr.families import Family, as_family
from jaxpmr.families.labels import n_labels
from jaxpmr.models.likelihood import Likelihood
from jaxpmr.preprocessing.response import sized_to

_RESPONSES = (0.0, 0.25, 1.0, 2.0, 5.0)
_PLACES = np.array([-6, -2, -0.5, 0, 0.5, 2, 3])  # at which eta is tried
_STABLE = (
    "If that y is not allowed, set valid= or pass y=. Otherwise use stable forms such as "
    "jax.nn.softplus, and keep both branches of a jnp.where finite."
)


@usual_promotion()
def check_family(family: str | Family, y: Any = None) -> None:
    """Raise :class:`CheckError` unless ``fit`` can use the family.

    ``nll`` and ``mean`` must be finite and agree, and ``nll`` must be smooth and have curvature.
    It must also be the density of what ``sample`` draws. Without a ``sample``, a family of one number,
    or of a time and an event, that learns a parameter must have a density whose total does not depend on it.

    Args:
        family: The family.
        y: Some responses to try. By default, those of 0, 0.25, 1, 2 and 5 that ``valid`` accepts.
    """
    with jax.enable_x64(True):
        family, y = _with_responses(as_family(family), y)
        direction = np.ones(()) if family.n_outputs == 1 else np.linspace(-1, 1, family.n_outputs)
        etas = np.multiply.outer(_PLACES, direction)
        if family.coupling is None:
            nll = _check_nll(family, etas, y)
            _check_smooth(nll, direction, y)
            _check_learnt(family, etas, y)
        means = _check_mean(family, etas)
        if family.coupling is None and means.ndim == y.ndim == family.n_outputs == 1:
            _check_agreement(family, nll, etas, means)
            warn_if_biased(nll, etas, means, y)
        _check_on_all(family, direction, y)
        if family.coupling is not None:
            check_coupled(family, y)
        elif family.sample is not None and check_against_sample(family, direction):
            return
        elif family.constraints and family.n_outputs == 1 and (y.ndim == 1 or is_lifetime(family)):
            check_normalisation(family)


def _with_responses(family: Family, y: Any) -> tuple[Family, np.ndarray]:
    """The family as ``fit`` would size it, and the responses to try."""
    given, columns = y is not None, family.y_columns
    if not given and (family.classes or family.kind == "grades") and columns == 1:
        y = range(n_labels(family) if n_labels(family) > 1 else 3)
    elif not given and columns > 3:
        y = np.random.default_rng(0).choice(_RESPONSES, (200, columns))
    elif not given:
        y = list(itertools.product(_RESPONSES, repeat=columns))
    y = np.asarray(y, float)
    y = y[:, 0] if y.shape[1:] == (1,) else np.atleast_1d(y)
    if y.ndim > 2 or not y.size:
        raise CheckError(f"y must have shape (samples,) or (samples, columns), not {y.shape}.")
    family = sized_to(family, y, np.ones(len(y)))
    if y[0].size != family.y_columns:
        raise CheckError(
            f"y has {y[0].size} column(s), but the family has y_columns={family.y_columns}. Set "
            "y_columns, and have nll(eta, y) make one number of a whole row of y."
        )
    if family.valid is not None:
        hint = "It gets all of y, so take a column as y[..., 0], and combine tests with &."
        valid = np.asarray(traced("valid", family.valid, y.shape[:1], hint, y)(y), bool)
        if not valid.any():
            raise CheckError("valid accepts none of the responses tried. Pass some as y=.")
        y = y[valid]
    return family, y


def _on_grid(function: Any, etas: np.ndarray, y: np.ndarray) -> Any:
    """``function`` at every pair, as (eta, y, ...)."""
    return jax.device_get(jax.jit(jax.vmap(jax.vmap(function, (None, 0)), (0, None)))(etas, y))


def _check_finite(name: str, found: np.ndarray, etas: np.ndarray, y: np.ndarray) -> None:
    if len(bad := np.argwhere(~np.isfinite(found))):
        place = f"eta={etas[bad[0, 0]]}, y={y[bad[0, 1]]}"
        raise CheckError(f"{name} is NaN or non-finite at {place}. {_STABLE}")


def _check_nll(family: Family, etas: np.ndarray, y: np.ndarray) -> Any:
    hint = (
        "It is called as nll(eta, y, **params) for one sample, and must return one number. For a "
        "vector eta set n_outputs, and for a vector y set y_columns."
    )
    # As in a fit, the params are traced too.
    with_params = traced(
        "nll", lambda e, y, p: family.nll(e, y, **p), (), hint, etas[0], y[0], family.params
    )

    def nll(eta: Any, y: Any) -> Any:
        return with_params(eta, y, family.params)

    found = _on_grid(lambda *a: (nll(*a), jax.grad(nll)(*a), jax.hessian(nll)(*a)), etas, y)
    for name, values in zip(
        ("nll", "nll's gradient", "nll's second derivative"), found, strict=True
    ):
        _check_finite(name, values, etas, y)
    outputs = family.n_outputs
    curvature = np.einsum("eykk->eyk", found[2].reshape(len(etas), len(y), outputs, outputs))
    if (curvature.sum(2).mean(0) < 0).all():
        raise CheckError("nll curves downward, like a log-likelihood. Return its negative.")
    if outputs > 1 and len(idle := np.flatnonzero(~curvature.any((0, 1)))):
        raise CheckError(
            f"nll has no curvature in eta[{idle[0]}], so that output cannot be fitted."
        )
    return nll


def _check_smooth(nll: Any, direction: np.ndarray, y: np.ndarray) -> None:
    """Look for a jump in the slope, by narrowing in on the change that curvature does not explain."""
    slope = jax.grad(lambda t, y: nll(t * direction, y))

    def largest_jump(y: Any) -> tuple[Any, ...]:
        def narrow(ends: Any, _: None) -> tuple[Any, Any]:
            grid = jnp.linspace(ends[0], ends[1], 64)
            slopes, bends = jax.vmap(jax.value_and_grad(slope), (0, None))(grid, y)
            excess = abs(jnp.diff(slopes) - jnp.diff(grid) * (bends[1:] + bends[:-1]) / 2)
            size = abs(slopes[1:]) + abs(slopes[:-1]) + 1e-3
            worst = jnp.argmax(excess / size)
            found = (excess / size)[worst], grid[worst], abs(bends).max()
            return grid[worst + jnp.arange(2)], found

        jumps, places, bends = jax.lax.scan(narrow, jnp.array([-6.01, 3.02]), length=6)[1]
        return jumps[-1], places[-1], bends[0]

    jumps, places, bends = jax.device_get(jax.jit(jax.vmap(largest_jump))(y))
    remedy = "Round its corners, as families.quantile and families.huber do."
    if (jumps > 1e-4).any():
        worst = np.nanargmax(jumps)
        raise CheckError(
            f"nll is not smooth: it has a kink near eta={places[worst] * direction}, y={y[worst]}, "
            f"and the solvers need its curvature. {remedy}"
        )
    if not bends.any():
        raise CheckError(
            f"nll has no curvature for eta from -6 to 3, and the solvers need some. {remedy} Check too "
            "that its arguments are in the order (eta, y), and that any y you passed suits such an eta."
        )


def _check_learnt(family: Family, etas: np.ndarray, y: np.ndarray) -> None:
    for name, constraint in family.constraints.items():
        try:
            constraint.check(f"The starting value of {name}", family.params[name])
        except ValueError as error:
            raise CheckError(str(error)) from None

        def pull(eta: Any, y: Any, name: str = name) -> Any:
            value = jnp.asarray(family.params[name], float)
            return jax.grad(lambda v: family.nll(eta, y, **{**family.params, name: v}))(value)

        pulls = _on_grid(pull, etas, y)
        _check_finite(f"nll's gradient in {name}", pulls, etas, y)
        if (pulls >= 0).all() or (pulls <= 0).all():
            raise CheckError(
                f"{name} cannot be learnt: for every eta and y tried, nll moves only one way with it, "
                "or not at all. Include every term that depends on it, such as log(scale)."
            )


def _check_mean(family: Family, etas: np.ndarray) -> np.ndarray:
    hint = "It is called as mean(eta) for one sample, with any of the params that it names."
    traced("mean", lambda eta: jnp.sum(family.mean_at(eta)), (), hint, etas[0])
    if family.classes or (family.n_outputs == 1 and family.kind != "grades"):
        traced("mean", family.mean_at, etas.shape[1:], hint, etas[0])
    means = np.asarray(jax.jit(jax.vmap(family.mean_at))(etas))
    if not np.isfinite(means).all():
        raise CheckError("mean is NaN or non-finite for some eta between -6 and 3.")
    return means


def _check_agreement(family: Family, nll: Any, etas: np.ndarray, means: np.ndarray) -> None:
    """A response equal to the mean should be best explained by that eta, or by one nearby."""
    if family.valid is not None and (allowed := np.asarray(family.valid(means), bool)).sum() >= 3:
        etas, means = etas[allowed], means[allowed]  # a censored response's mean may be latent
    slopes = jax.jit(jax.vmap(jax.grad(nll)))
    before, after = slopes(etas - 1, means), slopes(etas + 1, means)
    if ((before > 0) | (after < 0)).sum() > len(etas) // 3:
        raise CheckError(
            "mean and nll disagree: y = mean(eta) is not best explained by eta. Check that both "
            "use the same link, that the arguments are in the order (eta, y), and that nll is the "
            "negative log-likelihood."
        )


def _check_on_all(family: Family, direction: np.ndarray, y: np.ndarray) -> None:
    """Trace the optional functions as a fit would call them."""
    n, eta = len(y), np.zeros((family.n_outputs, len(y)))
    likelihood = Likelihood(family, *map(jnp.asarray, (y, np.ones(n), eta, np.ones((1, n)))))
    if family.start is None and len(family.constraints) < len(family.learn):
        raise CheckError("A parameter marked 'start' needs start=, which gives its value.")
    if family.start is not None or family.coupling is not None:
        hint = "See start and coupling in help(Family) for how they are called."
        traced("The model without X", lambda at: at.calibrated().null().unit, (), hint, likelihood)
    if (draw := family.sample) is not None:
        hint = "It is called as sample(key, eta, dispersion, **params) for one sample."
        arguments = (jax.random.key(0), 0 * direction, 1.0)
        traced("sample", lambda *a: jnp.sum(draw(*a, **family.params)), (), hint, *arguments)
