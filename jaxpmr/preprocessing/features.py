"""A basis as it was learnt for each cell: what turns X into an array with one more mode.

A feature loses its mean in each cell, and the straight part that it has on average over the cells.
So it overlaps little with the line, and yet one sum of features is the same shape in every cell.
Taking out each cell's own straight part would lose that, and predicts worse where tails are heavy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpmr._internal.fusion import stored
from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr._internal.trees import in_chunks
from jaxpmr.bases import Basis

LEVELS = 255  #: of the ranks that the sampler keeps, one byte for each entry of X
_STRAIGHT = 1e-4  # of a feature's variance; with less left beside its line, it is one


@pickled_by_name
class Features(NamedTuple):
    """Feature k of a centred value x is ``unit * sizes[k] * (basis[k] - means[k]) - lines[k] * x``.

    Attributes:
        basis: The basis.
        sizes: For each feature, what gives it a mean variance of 1; 0 if it is straight in all cells.
        lines: For each feature, its straight part on average over the cells.
        center: Each cell's mean, and
        spread: its standard deviation, or 1 if it is frozen.
        unit: The scale of each cell's row and column; 0 if it has no curve, as with two values.
        knots: ``(*modes, knots)``: evenly spaced quantiles of x, from the least to the greatest.
        means: ``(*modes, features)``.
        slopes: ``(*modes, features)``: of the best line through each feature of each cell.
    """

    basis: Basis
    sizes: Any
    lines: Any
    center: Any
    spread: Any
    unit: Any
    knots: Any
    means: Any
    slopes: Any

    def of_cells(self, function: Callable[[Any], Any]) -> "Features":
        """These features with ``function`` applied to each array that has the modes of X."""
        return Features(self.basis, self.sizes, self.lines, *map(function, self[3:]))

    def unstandardised(self, center: Any, scale: Any) -> "Features":
        """The same features for ``center + scale * X``, if these were learnt from X."""
        return self._replace(
            center=center,
            spread=self.spread * scale,
            unit=self.unit * scale,
            knots=self.knots * scale[..., None],
        )

    def one(self, number: Array, x: Array, u: Array) -> Array:
        """A feature of centred values ``(*modes, n)``, which lie within their ranges and have these ranks.

        ``number`` is one for all cells, or one for each.
        """
        number = jnp.expand_dims(number, -1)
        value = self.basis.feature(number, x * (1 / self.spread)[..., None], u)
        value -= jnp.take_along_axis(
            self.means, jnp.broadcast_to(number, (*self.unit.shape, 1)), -1
        )
        value = self.unit[..., None] * self.sizes[number] * value - self.lines[number] * x
        return jnp.where((self.unit > 0)[..., None] & jnp.isfinite(value), value, 0)

    def all(self, x: Array) -> Array:
        """``(features, *modes, n)``, of any values. Beyond a cell's range, each runs along its best line."""
        within = jnp.clip(x, self.knots[..., :1], self.knots[..., -1:])
        each = jax.vmap(self.one, (0, None, None))
        found = each(jnp.arange(len(self.sizes)), within, ranks_of(within, self.knots))
        return found + jnp.moveaxis(self.slopes, -1, 0)[..., None] * (x - within)

    def typical(self) -> Any:
        """``(values, *modes)``: one from each equal share of the training samples."""
        middles = (self.knots[..., 1:] + self.knots[..., :-1]) / 2
        return self.center + middles.transpose(-1, *range(middles.ndim - 1))


def ranks_of(x: Array, knots: Array) -> Array:
    """Each value's rank from 0 to 1, interpolated between the quantiles in ``knots``.

    Tied knots share the middle of their ranks.
    """
    count = knots.shape[-1]
    ahead = jnp.sign(lax.stop_gradient(knots[..., :, None] - knots[..., None, :]))
    levels, widths = 0.5 + ahead.sum(-1) / (2 * count - 2), jnp.diff(knots)
    rates = jnp.diff(levels) / jnp.where(widths > 0, widths, 1)
    u = levels[..., :1]
    for k in range(count - 1):
        u += rates[..., k, None] * jnp.clip(x - knots[..., k, None], 0, widths[..., k, None])
    return u


@jax.default_matmul_precision("highest")
def learn(basis: Basis, X: Array, weights: Array, knots: Array) -> tuple[Features, Array]:
    """Learn each cell's features from centred X, ``(*modes, n)``, and its quantiles in ``knots``.

    It also returns each entry's rank, in ``LEVELS``.
    """
    (*shape, n), share, numbers = X.shape, weights / weights.sum(), np.arange(basis.size)

    def of_cell(x: Array, knots: Array) -> tuple[Array, ...]:
        variance, u = x**2 @ share, stored(ranks_of(x, knots))
        spread = jnp.sqrt(jnp.where(variance > 0, variance, 1))
        z = x / spread
        values = jnp.where((weights > 0) & (variance > 0), basis.feature(numbers[:, None], z, u), 0)
        means, slopes = values @ share, values @ (share * z)
        left = (values - means[:, None] - slopes[:, None] * z) ** 2 @ share
        floor = _STRAIGHT * slopes**2 + (100 * jnp.finfo(x.dtype).eps * means) ** 2
        left = jnp.where(left <= floor, 0, left)
        return spread, means, slopes, left, jnp.round(LEVELS * u).astype(jnp.uint8)

    cells = X.reshape(-1, n), knots.reshape(-1, knots.shape[-1])
    spread, means, slopes, left, codes = in_chunks(of_cell, cells, n * len(numbers))
    bends = (left != 0).any(1).astype(X.dtype)
    lines = (spread * bends) @ slopes / jnp.where(bends.any(), spread**2 @ bends, 1)
    slopes = (slopes - lines * spread[:, None]) * bends[:, None]
    is_curve, variances = (left != 0).any(0), (left + slopes**2).sum(0) / bends.sum().clip(1)
    sizes = is_curve * lax.rsqrt(jnp.where(is_curve, variances, 1))
    parts = (0 * spread, spread, bends, cells[1], means, sizes * slopes / spread[:, None])
    features = Features(basis, sizes, sizes * lines, *parts)
    return features.of_cells(lambda a: a.reshape(*shape, *a.shape[1:])), codes.reshape(X.shape)
