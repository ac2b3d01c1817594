"""Simulated data from JAX keys. Every generator works under ``jit`` and ``vmap``."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.typing import ArrayLike

from jaxpmr._internal.basics import lookup
from jaxpmr._internal.jax_settings import usual_promotion
from jaxpmr._internal.linalg import lower_root
from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr._internal.tracing import namespace, surely
from jaxpmr.families import Family, as_family
from jaxpmr.penalized.units import supports_of
from jaxpmr.preprocessing.arrays import as_numbers
from jaxpmr.preprocessing.options import as_key
from jaxpmr.studies.responses import draw_responses

Sampler = Callable[..., Array]

_DEFAULT_LABELS = 3  # classes or grades, where the family leaves their number to the data


@pickled_by_name
class Simulation(NamedTuple):
    """A data set, and the truth behind it."""

    X: Array
    y: Array
    coef: Array
    supports: tuple[Array, ...]

    @property
    def rows(self) -> Array:
        """A mask of the rows that matter."""
        return self.supports[0]

    @property
    def cols(self) -> Array:
        """A mask of the columns that matter."""
        return self.supports[1]


def paper_coef() -> np.ndarray:
    """Jeong and Fang's 10 x 10 coefficient, rebuilt from MATLAB's default random stream."""
    stream = np.random.RandomState(5489)
    U, V = (2 * stream.rand(*shape).T - 1 for shape in [(3, 10), (10, 3)])
    U[::2], V[:, 1::2] = 0, 0
    return U @ V


@usual_promotion()
def random_coef(
    key: Any,
    shape: tuple[int, ...] = (10, 10),
    rank: int = 3,
    active: tuple[int, ...] | None = None,
) -> Array:
    """A coefficient whose factors are uniform on (-1, 1), and zero outside the active indices.

    Args:
        active: How many indices of each mode matter; they are placed at random. By default every
            second one does, as in the paper.
    """
    product = jnp.ones(rank)
    for mode, (size, mode_key) in enumerate(
        zip(shape, random.split(as_key(key), len(shape)), strict=True)
    ):
        values, places = random.split(mode_key)
        if active is None:
            kept = jnp.arange(size) % 2 == (mode + 1) % 2 if size > 1 else jnp.ones(1, bool)
        else:
            kept = random.permutation(places, size) < active[mode]
        factor = random.uniform(values, (size, rank), minval=-1, maxval=1) * kept[:, None]
        product = product[..., None, :] * factor
    return product.sum(-1)


def _correlate(X: Array, axis: int, correlation: Any) -> Array:
    """Give the indices along ``axis`` a matrix of correlations, or ``correlation ** distance``."""
    size, correlation = X.shape[axis], as_numbers("correlation", correlation)
    xp, index = namespace(correlation), np.arange(size)
    if correlation.ndim == 0 and not surely(~(abs(correlation) < 1)):
        root = xp.tril(correlation ** abs(index[:, None] - index))
        root = root * xp.where(index > 0, xp.sqrt(1 - correlation**2), 1)
    elif correlation.shape == (size, size):
        root = lower_root(jnp.asarray(correlation, X.dtype))
        if surely(jnp.isnan(root)) or surely(abs(correlation - correlation.T) > 1e-6):
            raise ValueError("A matrix of correlations must be symmetric and positive definite.")
    else:
        raise ValueError(
            f"The correlation of mode {axis - 1} must be a number between -1 and 1, or a matrix of "
            f"shape {size, size}. For one for each mode, pass a tuple."
        )
    return jnp.moveaxis(jnp.moveaxis(X, axis, -1) @ root.T.astype(X.dtype), -1, axis)


#: The correlation between neighbouring rows, and between neighbouring columns. For the last, the
#: draft gives only "0.5^|j-k|" and a spatial scale of 0.3; we read the scale as exp(-0.3 distance).
DESIGNS = {
    "iid": (),
    "row_correlated": (0.5,),
    "spatio_temporal": (float(np.exp(-0.3)), 0.5),
}


@usual_promotion()
def simulate(
    key: Any,
    n: int,
    family: str | Family = "bernoulli",
    *,
    coef: ArrayLike | None = None,
    design: str = "iid",
    correlation: Any = None,
    response: Literal["draw", "mean"] | Sampler = "draw",
    nsr: ArrayLike = 0.0,
    noise_scale: Literal["entry", "formula"] = "entry",
    observe: Literal["noisy", "clean"] = "noisy",
    intercept: ArrayLike = 0.0,
    dispersion: ArrayLike = 1.0,
    trials: ArrayLike = 10,
) -> Simulation:
    """Jeong and Fang's simulation, for any family, with each reading of their text as an option.

    The response always depends on ``X + E``, as their formula says.

    Args:
        key: A JAX key or a seed.
        n: The number of samples.
        family: Any family. If it has several linear predictors, ``coef`` has a leading axis for
            them. Classes and grades are three, unless the family or ``coef`` says otherwise.
        coef: The truth. By default a new :func:`random_coef` for each key; see :func:`paper_coef`.
        design: ``"iid"``, ``"row_correlated"`` or ``"spatio_temporal"``.
        correlation: In place of a design: that of neighbouring rows, which falls as its power with
            their distance, or a matrix. A tuple has one for each mode, or ``None``.
        response: ``"draw"`` samples y from the family. ``"mean"`` is its mean, such as a
            proportion. A function ``sampler(key, means)`` draws all of y in another way.
            Lifetimes are (time, event), uncensored, and Cox's baseline hazard is 1.
        nsr: The noise-to-signal ratio.
        noise_scale: The noise's spread is ``nsr`` times that of an ``"entry"`` of X, or, by the
            paper's ``"formula"``, times the mean Frobenius norm of X.
        observe: Return ``X + E``, or the ``"clean"`` X.
        intercept: Of the linear predictor.
        dispersion: For the families that have one.
        trials: For the binomial family.
    """
    family = as_family(family)
    if family.kind == "grades" and family.sized is not None:
        family = family.sized(family, np.arange(_DEFAULT_LABELS), np.ones(_DEFAULT_LABELS))
    classes = family.n_outputs != 1
    keys = random.split(as_key(key), 5)
    if coef is None:
        count = family.n_outputs or _DEFAULT_LABELS
        coef = (
            jax.vmap(random_coef)(random.split(keys[0], count)) if classes else random_coef(keys[0])
        )
    coef = jnp.asarray(coef, float)
    shape = coef.shape[classes:]
    X = random.normal(keys[1], (n, *shape))
    correlations = lookup("design", design, DESIGNS)
    if correlation is not None:
        if correlations:
            raise ValueError(
                f"design={design!r} sets the correlations, so pass only one of the two."
            )
        correlations = correlation if isinstance(correlation, tuple) else (correlation,)
    if len(correlations) > len(shape):
        raise ValueError(f"There are {len(correlations)} correlations for {len(shape)} mode(s).")
    for mode, own in enumerate(correlations):
        X = X if own is None else _correlate(X, mode + 1, own)
    norm = jnp.linalg.norm(X.reshape(n, -1), axis=1).mean()
    sigma = nsr * lookup("noise_scale", noise_scale, {"entry": 1.0, "formula": norm})
    noisy = X + sigma * random.normal(keys[2], X.shape)
    eta = noisy.reshape(n, -1) @ coef.reshape(*coef.shape[:classes], -1).T + intercept
    if callable(response):
        y = response(keys[3], jax.vmap(family.mean_at)(eta))
    elif lookup("response", response, {"draw": True, "mean": False}):
        y = draw_responses(keys[3], family, eta, dispersion, trials)
    else:
        y = jax.vmap(family.mean_at)(eta)
    seen = lookup("observe", observe, {"noisy": noisy, "clean": X})
    return Simulation(seen, y.astype(X.dtype), coef, supports_of(coef.reshape(-1, *shape)))


@usual_promotion()
def block_classes(
    key: Any, n: int, size: int, recipe: Literal["text", "fixed"] = "text", block: int = 20
) -> Simulation:
    """Yang and Min's two classes of normal noise, which differ in their upper left block.

    Classes alternate, so any leading share of the samples is balanced.

    Args:
        recipe: ``"text"`` conditions the block on ``v1' X v2 + 1`` being at least 0.5 (class 0) or
            at most -0.5 (class 1). ``"fixed"`` follows the authors' code, and plants one block in
            each class: plus or minus ``A'A`` for a normal A, less half the identity.
    """
    noise_key, first, second = random.split(as_key(key), 3)
    X, y = random.normal(noise_key, (n, size, size)), jnp.arange(n) % 2
    if lookup("recipe", recipe, {"text": True, "fixed": False}):
        pattern = -jnp.outer(*random.uniform(first, (2, block)))
        norm = jnp.linalg.norm(pattern)
        lower, upper = jnp.where(y == 1, 1.5, -jnp.inf), jnp.where(y == 1, jnp.inf, 0.5)
        wanted = random.truncated_normal(second, lower / norm, upper / norm)
        corner = X[:, :block, :block]
        shift = wanted - (corner * pattern).sum((1, 2)) / norm
        corner += shift[:, None, None] * pattern / norm
    else:
        A = random.normal(first, (block, block))
        pattern = A.T @ A
        corner = (2 * y - 1)[:, None, None] * pattern - 0.5 * jnp.eye(block)
    coef = jnp.zeros((size, size)).at[:block, :block].set(pattern)
    return Simulation(
        X.at[:, :block, :block].set(corner), y.astype(X.dtype), coef, supports_of(coef[None])
    )


@usual_promotion()
def shifted_classes(key: Any, n: int, size: int) -> Simulation:
    """Shi, Xu and Baraniuk's scaling test: normal noise, plus 1 in one class and less 1 in the other."""
    y = jnp.arange(n) % 2
    X = random.normal(as_key(key), (n, size, size)) + (2 * y - 1)[:, None, None]
    coef = jnp.ones((size, size))
    return Simulation(X, y.astype(X.dtype), coef, supports_of(coef[None]))
