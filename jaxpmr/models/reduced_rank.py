"""Sparse reduced-rank regression, with V eliminated as in Dubois, Delmas and Obozinski.

For ``V'V = I``, the least ``|Y - X U V'|^2 / 2`` is ``|Y|^2 / 2 + |X U|^2 / 2 - |Y' X U|_*``.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpmr._internal.linalg import solve_positive, thin_svd
from jaxpmr.models.regularizer import Regularizer


def polar(matrix: Array) -> Array:
    """The orthonormal factor of a polar decomposition, and a subgradient of the trace norm."""
    left, _, right = thin_svd(matrix)
    return left @ right


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ReducedRank:
    """The objective in U, of shape (p, rank). X is centred and carries the root of the weights."""

    X: Array  #: (p, n)
    gram: Array | None  #: X'X, where that is the smaller thing to multiply by
    cross: Array  #: X'Y
    total: Array  #: |Y|^2
    regularizer: Regularizer

    def rotation(self, U: Array) -> Array:
        """The orthonormal V, (responses, rank), that minimises the loss for this U (Procrustes)."""
        in_use = self.regularizer.free.any(0)
        return jnp.where(in_use, polar(self.cross.T @ U), 0)

    def standardized_coef(self, U: Array) -> Array:
        """U, which the stopping rule watches: it has the row norms of ``U V'``, and is cheaper."""
        return U

    def identifiable_coef(self, U: Array) -> Array:
        """U, less the part that X does not see if there is no penalty to settle it."""

        def seen() -> Array:
            left, _, _, kept = self._singular()
            return left @ (kept[:, None] * (left.T @ U))

        return lax.cond(self.regularizer.lam == 0, seen, lambda: U)

    def _singular(self) -> tuple[Array, Array, Array, Array]:
        """The SVD of X, and which of its singular values are more than rounding error."""
        left, values, right = thin_svd(self.X)
        least = values.max() * max(self.X.shape) * jnp.finfo(values.dtype).eps
        return left, values, right, values > least

    def spread(self, U: Array) -> Array:
        """``|X U|^2 / 2``, the loss's only curved term once V is fixed."""
        return 0.5 * (
            jnp.square(U.T @ self.X).sum() if self.gram is None else jnp.vdot(U, self.gram @ U)
        )

    def loss_given(self, U: Array, rotated_cross: Array) -> Array:
        """The loss with V held fixed, where ``rotated_cross = X'Y V``. It bounds the loss from above."""
        return 0.5 * self.total + self.spread(U) - jnp.vdot(U, rotated_cross)

    def rotated_cross(self, U: Array) -> Array:
        """``X'Y V`` at the best V. No gradient flows through the SVD, where it could be NaN.

        None is needed: V is optimal, so its change has no first-order effect on the loss.
        """
        return self.cross @ lax.stop_gradient(self).rotation(lax.stop_gradient(U))

    def loss(self, U: Array) -> Array:
        """Half the residual sum of squares."""
        return self.loss_given(U, self.rotated_cross(U))

    def objective(self, U: Array) -> Array:
        """Loss plus penalty."""
        return self.loss(U) + self.regularizer.value(U)

    def rounding(self, objective: Array) -> Array:
        """Changes of the objective below this are rounding error."""
        return 16 * jnp.finfo(self.total.dtype).eps * (self.total + abs(objective))

    def curvatures(self, U: Array | None = None) -> Array:
        """The diagonal of X'X, as a column. It is the same at every U."""
        diagonal = jnp.square(self.X).sum(1) if self.gram is None else jnp.diag(self.gram)
        return jnp.where(diagonal > 0, diagonal, jnp.maximum(diagonal.max(), 1e-30))[:, None]

    def coef_unit(self) -> Array:
        """The size of a coefficient that would explain all of Y through one typical predictor."""
        return jnp.sqrt(self.total / self.curvatures().mean())

    def short_steps(self, U: Array) -> Array:
        """A step that is short, yet long enough for float32 to resolve."""
        return 1 / (8 * self.curvatures().max())

    def prox(self, U: Array, step: Array) -> Array:
        """The penalty's proximal map."""
        return self.regularizer.prox(U, step)

    def residual(self, U: Array) -> Array:
        """The proximal gradient, as the share of Y's size by which it would move the fit."""
        curvatures, step = self.curvatures(), self.short_steps(U)
        slope = (U - self.prox(U - step * jax.grad(self.loss)(U), step)) / step
        return jnp.sqrt(jnp.sum(jnp.square(slope) / curvatures) / self.total)

    def pilot(self, Y: Array, ridge: Array) -> Array:
        """:meth:`ridge_solution` for a ridge that is far from 0, which needs no SVD of X."""
        if self.gram is None:
            return self.ridge_solution(Y, ridge)
        ridged = self.gram + ridge * jnp.eye(len(self.gram), dtype=self.gram.dtype)
        full, free = solve_positive(ridged, self.cross), self.regularizer.free
        directions = thin_svd(self.cross.T @ full)[2][: free.shape[1]].T
        return jnp.where(free, full @ directions, 0)

    def ridge_solution(self, Y: Array, ridge: Array) -> Array:
        """The paper's closed form, ``W* Q_r``. With ``ridge = 0`` it is the least-norm solution."""
        left, values, right, kept = self._singular()
        scale = jnp.where(kept, lax.rsqrt(jnp.where(kept, values**2 + ridge, 1)), 0)[:, None]
        whitened = scale * values[:, None] * (right @ Y)
        width = self.regularizer.free.shape[1]
        directions = thin_svd(whitened)[2][:width].T
        directions = jnp.pad(directions, ((0, 0), (0, width - directions.shape[1])))
        return jnp.where(self.regularizer.free, left @ (scale * whitened @ directions), 0)
