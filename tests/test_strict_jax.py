"""A user's strict rules of promotion are for their code, and ours works under them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpmr as pmr
from tests.common import close, planted, quick

X, y = planted()
SHORT = {"sweeps": 40, "warmup": 40, "chains": 2, "ranks": 2}


def sampled(y):
    found = pmr.posterior(jnp.asarray(X), y, **SHORT)
    return (
        found.predict(X)
        + found.predict_interval(X)[0]
        + found.interval()[1].sum()
        + found.coef.sum()
    )


CALLS = {
    "fit": lambda: pmr.fit(X, y, rank=2).predict(jnp.asarray(X)),
    "vmap of jit": lambda: jax.vmap(jax.jit(lambda y: pmr.fit(X, y, rank=2).predict(X)))(y[None]),
    "grad": lambda: jax.grad(lambda lam: pmr.fit(X, y, lam=lam, penalty="ridge").loss)(2.0),
    "grad of learnt": lambda: jax.grad(
        lambda lam: pmr.fit(X, y, "student_t", lam=lam, penalty="ridge").loss
    )(2.0),
    "path": lambda: pmr.path(X, y, rank=2).predict(X),
    "posterior": lambda: sampled(y),
    "jit of posterior": lambda: jax.jit(sampled)(y),
    "select": lambda: pmr.explain(quick(X, y), X, y).predictions,
    "reduced rank": lambda: pmr.reduced_rank(X[:, 1], np.c_[y, -y]).predict(jnp.asarray(X[:, 1])),
    "study": lambda: pmr.studies.accuracy(*(pmr.studies.simulate(seed, 9) for seed in (0, 1))),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpmr.CautionWarning")
@pytest.mark.parametrize("name", CALLS)
def test_strict_promotion_changes_nothing(name):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = CALLS[name]()
        assert jax.config.jax_numpy_dtype_promotion == "strict"
    close(strict, np.asarray(CALLS[name]()))
