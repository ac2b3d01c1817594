"""Penalties as a user would write them, from ``value`` and ``prox`` alone."""

import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxpmr as pmr
from jaxpmr import penalties
from jaxpmr.penalties import row_norms

OFFSET = 0.1


def _log_sum(factor, lam):
    return lam * jnp.log1p(row_norms(factor) / OFFSET).sum()


def _log_sum_prox(factor, lam, step):
    norms, tau = row_norms(factor), lam * step
    square = (norms + OFFSET) ** 2 - 4 * tau
    root = jnp.maximum(norms - OFFSET + jnp.sqrt(jnp.where(square > 0, square, 1)), 0) / 2
    gain = root * (norms - root / 2) - tau * jnp.log1p(root / OFFSET)
    return factor * jnp.where((square > 0) & (gain > 0), root / jnp.fmax(norms, 1e-30), 0)[:, None]


def _capped(factor, lam):
    return lam * jnp.minimum(abs(factor), 0.5).sum()


def _capped_prox(factor, lam, step):
    tau, size = lam * step, abs(factor)
    below, above = jnp.clip(size - tau, 0, 0.5), jnp.maximum(size, 0.5)
    costs = [(z - size) ** 2 / 2 + tau * jnp.minimum(z, 0.5) for z in (below, above)]
    return jnp.sign(factor) * jnp.where(costs[0] < costs[1], below, above)


def _zero(factor, lam):
    return 0 * factor.sum()


def _onto_ball(factor, lam, step):
    return factor / jnp.maximum(row_norms(factor.ravel()), 1)


def _onto_box(factor, lam, step):
    return jnp.clip(factor, -0.4, 0.4)


def _onto_orthonormal(factor, lam, step):
    left, _, right = jnp.linalg.svd(factor, full_matrices=False)
    return left @ right


def _onto_l1_ball(factor, lam, step):
    """By bisection, through which autodiff gives the wrong derivative."""

    def halve(_, ends):
        middle = ends.mean()
        outside = abs(penalties.soft_threshold(factor, middle)).sum() > 2
        return ends.at[jnp.where(outside, 0, 1)].set(middle)

    ends = lax.fori_loop(0, 60, halve, jnp.stack([0, abs(factor).max()]))
    return jnp.where(abs(factor).sum() > 2, penalties.soft_threshold(factor, ends[1]), factor)


LOG_SUM = pmr.Penalty(_log_sum, _log_sum_prox, name="log-sum")
CAPPED = pmr.Penalty(_capped, _capped_prox, name="capped lasso")
BALL = pmr.Penalty(_zero, _onto_ball, name="ball", constrains=True)
BOX = pmr.Penalty(_zero, _onto_box, name="box", constrains=True)
ORTHONORMAL = pmr.Penalty(_zero, _onto_orthonormal, name="orthonormal", constrains=True)
L1_BALL = pmr.Penalty(_zero, _onto_l1_ball, name="l1 ball", constrains=True)


def trend_filter(size):
    """A lasso on second differences, and a lighter one on the entries."""
    unit = np.eye(size)
    return penalties.composed("lasso", np.vstack([np.diff(unit, 2, axis=0), 0.5 * unit]))
