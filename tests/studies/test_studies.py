"""Generators, measures and sweeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpmr as pmr
from jaxpmr import studies
from tests.common import close, planted


def test_the_papers_coefficient_has_its_known_singular_values():
    np.testing.assert_allclose(
        np.linalg.svd(studies.paper_coef())[1][:4], [4.16, 1.04, 0.64, 0], atol=0.005
    )


@pytest.mark.parametrize(
    ("design", "down", "across"),
    [("iid", 0, 0), ("row_correlated", 0.5, 0), ("spatio_temporal", 0.74, 0.5)],
)
def test_designs_have_their_correlations(design, down, across):
    X = np.asarray(studies.simulate(0, 2000, design=design).X)
    found = [X.var(), (X[:, 1:] * X[:, :-1]).mean(), (X[..., 1:] * X[..., :-1]).mean()]
    np.testing.assert_allclose(found, [1, down, across], atol=0.03)


def test_readings_of_the_noise():
    noisy = studies.simulate(0, 2000, nsr=0.5, response="mean")
    close(noisy.y, jax.nn.sigmoid((noisy.X * noisy.coef).sum((1, 2))))
    clean = studies.simulate(0, 2000, nsr=0.5, observe="clean")
    assert (noisy.X - clean.X).std() == pytest.approx(0.5, rel=0.02)
    assert (
        studies.simulate(0, 2000, nsr=0.5, noise_scale="formula").X - clean.X
    ).std() == pytest.approx(5, rel=0.02)


@pytest.mark.parametrize(
    ("family", "variance"),
    [
        ("gamma", 0.5 * 4),
        ("inverse_gaussian", 0.5 * 8),
        ("tweedie", 0.5 * 2**1.5),
        ("negative_binomial", 6),
    ],
)
def test_draws_have_their_moments(family, variance):
    y = studies.simulate(
        0, 50_000, family, coef=np.zeros((1, 1)), intercept=np.log(2), dispersion=0.5
    ).y
    np.testing.assert_allclose([y.mean(), y.var()], [2, variance], rtol=0.07)


def test_yang_and_mins_classes_are_separated_as_the_text_says():
    data = studies.block_classes(0, 200, 30)
    margin = 1 - (data.X * data.coef).sum((1, 2))
    assert margin[data.y == 0].min() >= 0.5
    assert margin[data.y == 1].max() <= -0.5


def test_accuracy_counts_rows_and_columns_together():
    truth = studies.Simulation(
        None, None, None, (np.array([1, 1, 0], bool), np.array([0, 0], bool))
    )
    found = truth._replace(supports=(np.array([1, 0, 0], bool), np.array([1, 0], bool)))
    np.testing.assert_allclose(studies.accuracy(found, truth), [60, 50, 200 / 3, 100 / 3, 50])


@pytest.mark.parametrize("strategy", ["auto", "vmap", "python"])
def test_sweep_has_its_axes_in_keyword_order(strategy):
    result = pmr.sweep(
        lambda b, a: {"sum": a + b, "pair": jnp.stack([a, b])},
        a=range(5),
        b=[0.5, 10],
        strategy=strategy,
        chunk_size=3,
    )
    close(result["sum"], np.add.outer(range(5), [0.5, 10]))
    assert result["pair"].shape == (5, 2, 2)
    assert result.to_frame().iloc[3].to_dict() == {"a": 1, "b": 10, "sum": 11, "failed": False}


def test_sweep_takes_keys_and_names_and_shows_progress(capsys):
    keys = jax.random.split(jax.random.key(0), 3)
    result = pmr.sweep(
        lambda key, name: getattr(jax.random, name)(key),
        key=keys,
        name=["normal", "uniform"],
        progress=True,
    )
    assert np.asarray(result)[2, 1] == jax.random.uniform(keys[2])
    assert "sweep" in capsys.readouterr().err


def test_a_failed_cell_is_flagged_and_the_rest_finish():
    with pytest.warns(UserWarning, match="1 of 3 cells failed"):
        result = pmr.sweep(lambda x: 1 / int(x), x=[0, 1, 2])
    np.testing.assert_array_equal(result.values, [np.nan, 1, 0.5])
    assert "ZeroDivisionError" in result.errors[0,]
    X, y = planted()
    with pytest.warns(UserWarning, match="lam must be finite and at least 0"):
        fits = pmr.sweep(lambda lam: pmr.fit(X, y, lam=lam, penalty="ridge"), lam=[1.0, -1.0, 2.0])
    assert fits.failed.tolist() == [False, True, False]
    assert fits.coef.shape == (3, 6, 4)
