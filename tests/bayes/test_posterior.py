"""The pure posterior under JAX's transformations, and ``select`` for every kind of response."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpmr as pmr
from tests.common import COLS, ROWS, B, classes, close, planted, quick

pytestmark = pytest.mark.slow

X, y = planted()


def test_it_works_under_jit_and_vmap_in_float32():
    responses = np.stack([y, planted(coef=0 * B)[1], y + np.inf])
    shifted = X + 1000

    def run(y, key):
        found = pmr.posterior(shifted, y, key=key, sweeps=600, warmup=100, chains=2)
        return found, found.predict(shifted), found.at_fdr(0.05)[0], found.interval(0.9)

    with jax.enable_x64(False):
        found, predicted, kept, (low, high) = jax.jit(jax.vmap(run))(responses, jnp.arange(3))
    assert predicted.dtype == np.float32
    assert np.array_equal(found.rows[0], ROWS)
    assert np.array_equal(kept[0], ROWS)
    assert np.array_equal(found[0].cols, COLS)
    assert not found.rows[1].any()
    assert found.converged.tolist() == [True, True, False]
    close(predicted[0], (X * B).sum((1, 2)), 0.06)
    assert ((low[0] <= B) & (high[0] >= B)).mean() > 0.8
    assert "batch" in repr(found)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators_without_calls_to_the_host(platform):
    def run(X, y):
        return pmr.posterior(X, y, "bernoulli", groups=np.arange(100) // 5).row_probs

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(run), platforms=[platform])(X, 1.0 * (y > 0))
    assert "callback" not in exported.mlir_module()


def test_the_batch_that_an_accelerator_runs_agrees_with_the_threads(monkeypatch):
    from jaxpmr.bayes import until_precise

    threaded = quick(X, y)
    monkeypatch.setattr(until_precise, "_is_cpu", lambda target: False)
    close(quick(X, y).coef, threaded.coef, 0.01)


def test_short_chains_say_so_and_the_draws_open_in_arviz():
    arviz = pytest.importorskip("arviz")
    copies = X[:, :1] + 0.01 * X
    with pytest.warns(pmr.CautionWarning, match="have not converged"):
        assert not pmr.posterior(
            copies, copies[:, 2, 1] + y[::-1] / 4, sweeps=6, warmup=8
        ).converged
    found = quick(X, y, row_names=list("abcdef"))
    draws = found.to_arviz()
    assert draws.posterior["coef"].sel(row="b").shape == (4, 250, 4)
    assert float(arviz.rhat(draws, var_names=["dispersion"])["dispersion"]) < 1.05


def test_classes_and_tensors():
    few = quick(*classes(100), "multinomial")  # which can be separated, so that chains are slow
    assert (few.row_probs[[1, 4]] > 0.95).all()
    assert few.rows.sum() == 2 or "have not converged" in " ".join(few.cautions)
    X, labels = classes(300)
    found = quick(X, labels, "multinomial")
    assert np.flatnonzero(found.rows).tolist() == [1, 4]
    close(found.predict(X).sum(1), np.ones(300))
    assert (found.predict(X).argmax(1) == labels).mean() > 0.7
    assert found.interval()[0].shape == found.coef.shape == (3, 6, 4)
    coef = np.zeros((3, 1, 4, 2))
    coef[1, 0, :2, 1] = 1
    found = quick(*planted(coef=coef))
    assert np.array_equal(found.coef != 0, coef != 0)
    close(found.coef, coef, 0.1)


def test_a_family_of_ones_own_gets_intervals():
    family = pmr.Family(lambda eta, y: 0.5 * (y - eta) ** 2 + 7, lambda eta: eta)
    own, known = quick(X, y, family), quick(X, y)
    close(own.predict_interval(X), np.array(known.predict_interval(X)), 0.02)


def response(name, eta, draws):
    noise, n = draws.normal(size=(3, len(eta))), len(eta)
    times = draws.weibull(1.5, n) * np.exp(-eta / 1.5)
    return {
        "cox": np.c_[times.clip(max=3), times < 3],
        "ordinal": np.digitize(eta + draws.logistic(size=n) / 2, [-1, 0, 1]),
        "gaussian": (eta + noise * [[0.3], [1], [2]]).T * [1, 100, 0.01],
    }[name]


@pytest.mark.parametrize("name", ["cox", "ordinal", "gaussian"])
def test_other_responses_find_the_support(name):
    eta, shifted = (X * B).sum((1, 2)), X + 5
    y = response(name, eta, np.random.default_rng(0))
    found = quick(shifted, y, name, ranks=2)
    assert np.array_equal(found.rows, ROWS)
    assert np.array_equal(found.cols, COLS)
    averaged, plain = (found.predict(shifted, average=average) for average in (True, False))
    assert (
        np.corrcoef(np.log(abs(averaged) + 0.1).ravel(), np.log(abs(plain) + 0.1).ravel())[0, 1]
        > 0.98
    )
    if name == "gaussian":
        low, high = found.predict_interval(shifted)
        np.testing.assert_allclose((high - low).mean(0) / 3.29, [0.3, 100, 0.02], rtol=0.25)
