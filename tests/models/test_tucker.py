"""The Tucker model, and the interface that every model implements."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from tensorly.regression import TuckerRegressor

import jaxpmr as pmr
from jaxpmr.models.base import Model
from jaxpmr.models.cp import CP
from jaxpmr.models.tucker import Tucker
from tests.common import close, planted

RANKS, KEPT = (2, 3, 2), ([0, 2, 4], [0, 1, 3], [0, 2])
draws = np.random.default_rng(0)
SIDES = [
    np.eye(size)[:, kept] @ np.linalg.qr(draws.normal(size=(len(kept), rank)))[0]
    for size, kept, rank in zip((6, 4, 3), KEPT, RANKS, strict=True)
]
COEF = np.einsum("abc,ia,jb,kc->ijk", draws.normal(size=RANKS), *SIDES)
X, y = planted(n=200, coef=COEF)


@pytest.mark.slow
@pytest.mark.float64
def test_it_fits_as_well_as_tensorly_on_the_same_objective():
    options = {"model": "tucker", "rank": RANKS, "penalty": "ridge", "standardize": False}
    centred = X - X.mean(0), y - y.mean()  # TensorLy has no intercept
    fit = pmr.fit(*centred, lam=1.0, **options)
    other = TuckerRegressor(RANKS, tol=0, n_iter_max=400, random_state=0, verbose=0).fit(*centred)
    core, sides = other.tucker_weight_
    parts = (other.predict(centred[0]) - centred[1], core, *sides)
    assert fit.objective <= sum(np.square(part).sum() for part in parts) / 2 + 1e-9
    close(fit.coef, other.weight_tensor_, 1e-2)  # its sweeps are still creeping toward ours
    close(np.einsum("abc,ia,jb,kc->ijk", fit.core, *fit.factors), fit.coef, 1e-12)
    assert pmr.fit(*centred, lam=1.0, init=fit, **options).n_iter == 1


@pytest.mark.slow
def test_a_path_passes_through_the_planted_support_and_is_saved(tmp_path):
    path = pmr.path(X, y, model="tucker", rank=RANKS)
    exact = [
        fit for fit in path if all(map(np.array_equal, map(np.flatnonzero, fit.supports), KEPT))
    ]
    close(exact[0].coef, COEF, 0.1)
    assert not path.coef[-1].any()
    assert "rank 2 x 3 x 2" in repr(exact[0])
    pmr.save(path, tmp_path / "model")
    close(pmr.load(tmp_path / "model").core, path.core, 0)


@pytest.mark.float64
@pytest.mark.parametrize("model", [CP(2), Tucker(2, RANKS)], ids=["cp", "tucker"])
def test_designs_and_couplings_are_the_derivatives_of_the_coefficient(model):
    rank = np.array(RANKS) if isinstance(model, Tucker) else 2
    masks = model.free(np.ones(COEF.shape), np.ones(2, bool), rank, 2)
    factors = tuple(draws.normal(size=mask.shape) for mask in masks)
    cells, slope = np.moveaxis(X[:5], 0, -1), draws.normal(size=(2, *COEF.shape))

    @jax.jit
    def pairs(factors):
        jacobians = jax.jacfwd(lambda f: jnp.tensordot(model.coef(f), cells, 3).sum(0))(factors)
        designs = [jnp.moveaxis(model.design(cells, factors, m), -1, 0) for m in range(len(masks))]
        ours = designs, model.coupling(slope, factors)
        return ravel_pytree(ours)[0], ravel_pytree(
            (jacobians, Model.coupling(model, slope, factors))
        )[0]

    close(*pairs(factors), 1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "parafac"}, "Unknown model"),
        ({"rank": RANKS}, "model='tucker'"),
        ({"model": "tucker", "rank": (2, 2)}, "each of the 3 modes"),
        ({"model": "tucker", "rank": (2, 2, 4)}, "limit of 3 in mode 2"),
        ({"model": "tucker", "rank": (3, 1, 2)}, "limit of 2 in mode 0"),
        ({"model": "tucker", "rank": RANKS, "init": SIDES}, "then the core"),
    ],
)
def test_bad_ranks_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        pmr.fit(X, y, **options)
