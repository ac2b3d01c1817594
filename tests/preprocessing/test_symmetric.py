"""Networks: an X whose rows and columns are the same nodes."""

import jax
import numpy as np
import pytest
import xarray as xr

import jaxpmr as pmr
from jaxpmr.sklearn import MatrixRegressor
from tests.common import close, quick

NODES = [1, 2, 5, 6]
EDGES = np.zeros((8, 8))
EDGES[1, [2, 5, 6]] = 1.0, -0.8, 0.6
B = (EDGES + EDGES.T) / 2


def network(n=150, seed=0, noise=0.5):
    draws = np.random.default_rng(seed)
    X = np.triu(draws.normal(size=(n, 8, 8)), 1)
    X = X + X.mT + np.eye(8) * (1 + 1e-15 * draws.normal(size=(n, 8, 8)))  # as corrcoef leaves it
    return X, np.tensordot(X, B, 2) + noise * draws.normal(size=n)


def is_of_nodes(result):
    np.testing.assert_array_equal(result.rows, result.cols)
    np.testing.assert_allclose(result.coef, np.swapaxes(result.coef, -1, -2), atol=1e-12)
    assert not np.diagonal(result.coef, axis1=-1, axis2=-2).any()


@pytest.mark.parametrize("key", [0, 1, 2])
def test_each_key_gives_the_same_nodes_and_a_symmetric_coefficient(key):
    X, y = network()
    found = quick(X, y, symmetric=True, key=key)
    assert np.flatnonzero(found.rows).tolist() == NODES and not found.cautions
    np.testing.assert_array_equal(found.row_probs, found.col_probs)
    for result in (found, found.posterior):
        is_of_nodes(result)
        np.testing.assert_allclose(result.coef, B, atol=0.08)
    low, high = found.interval(0.99)
    close(low, low.T)
    exact = np.linalg.lstsq(np.c_[X[:, 1, [2, 5, 6]], np.ones(len(y))], y)[0][:3] / 2
    assert ((low[1, [2, 5, 6]] < exact) & (exact < high[1, [2, 5, 6]])).all()
    np.testing.assert_allclose(found.predict(X), found.predict(X, average=False), atol=0.15)


@pytest.mark.slow
def test_a_light_penalty_gives_least_squares_on_the_edges():
    X, y = network()
    found = pmr.fit(X, y, rank=8, lam=1e-7, penalty="ridge", symmetric=True)
    upper = np.triu_indices(8, 1)
    exact = np.linalg.lstsq(np.c_[X[:, *upper], np.ones(len(y))], y)[0]
    close(2 * found.coef[upper], exact[:-1], 1e-4)


def test_fit_and_path_find_a_star_at_rank_one_and_restart_from_it():
    X, y = network()
    path = pmr.path(X, y, symmetric=True)
    is_of_nodes(path)
    best = path[int(np.argmax(path.df == 3))]
    assert np.flatnonzero(best.rows).tolist() == NODES
    U, V = best.factors
    close(U @ V.T * (1 - np.eye(8)), best.coef)
    close(0.5 * ((best.predict(X) - y) ** 2).sum(), best.loss)
    again = pmr.fit(X, y, lam=best.lam, symmetric=True, init=best)
    close(again.coef, best.coef, 1e-3)
    assert again.n_iter <= 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"criterion": "bic"}, {"criterion": "cv", "relax": True}, {"penalty": "group_mcp"}]
)
def test_a_point_on_the_paths_is_symmetric_too(options):
    X, y = network()
    found = quick(X, y, symmetric=True, **options)
    is_of_nodes(found)
    U, V = found.factors
    close(U @ V.T * (1 - np.eye(8)), found.coef)
    np.testing.assert_allclose(found.coef, B, atol=0.1)


@pytest.mark.slow
def test_posterior_is_traced_with_further_modes_and_a_prior_for_the_nodes():
    X, y = network()
    X = np.stack([network(seed=1)[0], X], -1)
    prior = pmr.Prior(always=([7], None, None))
    options = {"symmetric": True, "prior": prior, "sweeps": 100, "chains": 2, "basis": "linear"}
    found = jax.jit(lambda X, y: pmr.posterior(X, y, **options))(X, y)
    assert np.flatnonzero(found.cols).tolist() == [*NODES, 7]
    np.testing.assert_allclose(found.coef, np.stack([0 * B, B], -1), atol=0.08)


@pytest.mark.slow
def test_each_edge_is_told_once_with_its_whole_effect(tmp_path):
    X, y = network()
    y = y + 0.7 * X[:, 1, 6] ** 2
    pmr.save(quick(X, y, symmetric=True, row_names=list("abcdefgh")), tmp_path / "model")
    found = pmr.load(tmp_path / "model")
    assert np.argwhere(found.curved).tolist() == [[1, 6], [6, 1]]
    told = {frozenset(sum(f.indices, ())): f for f in pmr.explain(found, X, y).findings}
    assert len(pmr.explain(found, X, y).findings) == 3
    edge = told[frozenset({1, 2})]
    assert edge.name in ("edge (b, c)", "edge (c, b)")
    assert edge.changes[0].effect / edge.steps[0] == pytest.approx(1, abs=0.15)
    course = told[frozenset({1, 6})].course
    truth = 0.6 * course.values + 0.7 * course.values**2
    assert np.polyfit(truth, course.mean, 1)[0] == pytest.approx(1, abs=0.25)
    ax = pmr.plot.curve(found, "b", "c", X=X, y=y)
    assert ax.get_xlabel() == "edge (b, c)"
    for points in (ax.lines[0].get_xydata(), ax.collections[-1].get_offsets()):
        assert np.polyfit(*points.T, 1)[0] == pytest.approx(1, abs=0.15)
    assert pmr.plot.finding(pmr.explain(found, X, y)).get_ylabel().startswith("edges of ")


@pytest.mark.slow
def test_gaps_wild_cells_names_folds_and_estimators_keep_it_symmetric():
    X, y = network()
    X[3, 1, 2], X[4, [0, 3], [3, 0]], X[5, [1, 5], [5, 1]] = np.nan, np.nan, -9999
    names = list("abcdefgh")
    given = xr.DataArray(X, {"a": names, "b": names}, ["sample", "a", "b"]).isel(
        b=slice(None, None, -1)
    )
    options = {"symmetric": True, "missing": "impute", "precision": 0.1}
    with pytest.warns(pmr.CautionWarning, match="wild"):
        found = pmr.select(given, y, **options)
        assert pmr.cross_validate(given, y, folds=2, **options).scores["r2"] > 0.7
        is_of_nodes(MatrixRegressor(**options).fit(X, y).results_[0])
    np.testing.assert_allclose(found.coef, B, atol=0.1)
    close(found.predict(given[6:]), found.predict(X[6:]))


def test_an_undeclared_network_gets_a_caution():
    X, y = network()
    assert "symmetric=True" in " ".join(quick(X, y).cautions)
    for call in (pmr.fit, pmr.path):
        with pytest.warns(pmr.CautionWarning, match="symmetric=True"):
            call(X, y)
    X[-1, 0, 1] += 1
    assert "symmetric" not in " ".join(quick(X, y).cautions)


def test_new_data_must_be_a_network_too():
    X, y = network()
    found = pmr.fit(X, y, symmetric=True)
    close(found.predict(np.where(np.tri(8, k=-1), np.nan, X)), found.predict(X))
    close(jax.jit(found.predict)(X), found.predict(X))
    for call in (found.predict, lambda X: pmr.explain(found, X, y)):
        with pytest.raises(ValueError, match="needs a symmetric X"):
            call(np.triu(X))


def test_what_is_no_network_is_refused():
    X, y = network()
    with pytest.raises(ValueError, match=r"sample 0 has .* at \(0, 1\) and 0 at \(1, 0\)"):
        pmr.select(np.triu(X), y, symmetric=True)
    with pytest.raises(ValueError, match="nodes, nodes"):
        pmr.fit(X[:, :, :5], y, symmetric=True)
    with pytest.raises(ValueError, match="'a' as a row and 'h' as a column"):
        pmr.fit(X, y, symmetric=True, row_names=[*"abcdefgh"], col_names=[*"hgfedcba"])
    with pytest.raises(ValueError, match="model='cp'"):
        pmr.fit(X, y, symmetric=True, model="tucker")
    for given in ({"prior": pmr.Prior(always=([1], [2]))}, {"expected": (3, 6)}):
        with pytest.raises(ValueError, match="same nodes"):
            pmr.select(X, y, symmetric=True, **given)


@pytest.mark.parametrize(("dtype", "weight"), [(bool, 1), (np.uint8, 200)])
def test_booleans_and_small_integers_count_as_their_values(dtype, weight):
    X, y = network()
    X = weight * (X > 0)
    found, exact = (pmr.fit(X.astype(kind), y, symmetric=True) for kind in (dtype, float))
    assert exact.coef.any()
    close(found.coef, exact.coef)
