"""Blocks of different shapes, and runs of unequal length, in one table."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpmr as pmr
from jaxpmr.bayes.draws import product
from jaxpmr.tables import TableError, combine, read
from tests.plants import SAMPLES, STAGES, VARIABLES, X, Y, frame

DRAWS = np.random.default_rng(0)
RUNS = [DRAWS.normal(size=(2, length)) for length in DRAWS.integers(9, 30, 12)]


def test_each_block_keeps_its_own_cells():
    mixer, moisture = X[:, :2, :2], X[:, 2, 0]
    table = combine({"mixer": mixer, "oven": RUNS, "moisture": moisture}, Y, slices=3)
    assert table.row_names == ("mixer 1", "mixer 2", "oven 1", "oven 2", "moisture")
    assert table.col_names[1:] == ("mixer stage 2", *(f"oven slice {k}" for k in "123"), "once")
    np.testing.assert_array_equal(table.X[:, :2, :2], mixer)
    np.testing.assert_array_equal(table.X[:, 4, 5], moisture)
    means = [[part.mean(1) for part in np.array_split(run, 3, 1)] for run in RUNS]
    np.testing.assert_allclose(table.X[:, 2:4, 2:5], np.swapaxes(means, 1, 2))
    assert (~table.gaps).sum() == 4 + 6 + 1
    assert not table.X[:, table.gaps].any()


def test_runs_give_what_their_file_would():
    frames = {n: pd.DataFrame(r.T, columns=["a", "b"]) for n, r in zip(SAMPLES, RUNS, strict=True)}
    lines = pd.concat(frames, names=["batch", None]).droplevel(1)
    expected = read(lines, slices=3, statistic="all")
    for runs in (frames, RUNS, [run.T for run in RUNS]):
        table = combine({"oven": runs}, slices=3, statistic="all")
        np.testing.assert_allclose(table.X, expected.X)
    assert combine({"oven": frames}, slices=3, statistic="all").measures == expected.measures


def test_samples_are_matched_by_name():
    recipe = pd.DataFrame({"Dose": np.arange(12.0)}, SAMPLES)[:0:-1]
    blocks = {"line": read(frame("wide")[0], "result"), "recipe": recipe}
    y = pd.Series(np.where(Y > 50, "fail", "ok"), SAMPLES).sort_values()
    with pytest.raises(TableError, match="sample B01: Dose"):
        combine(blocks, y)
    table = combine(blocks, y, missing="drop")
    assert (table.row_names, table.col_names) == ((*VARIABLES, "Dose"), (*STAGES, "once"))
    np.testing.assert_array_equal(table.X[:, 3, 3], np.arange(1, 12))
    np.testing.assert_array_equal(table.y, Y[1:] > 50)
    assert table.classes == ("ok", "fail")


@pytest.mark.parametrize("first", [0, 1])
def test_an_index_of_numbers_is_matched_too(first):
    lab = pd.Series(Y, pd.RangeIndex(first, first + 12))
    pairs = {k: pd.Series({"a": v, "b": -v})[:: (-1) ** k] for k, v in lab[::-1].items()}
    table = combine({"lab": lab, "pairs": pairs}, lab[::-1])
    rows = [table.row_names.index(name) for name in ("lab", "a", "b")]
    np.testing.assert_array_equal(table.X[:, rows, 0], np.outer(table.y, [1, 1, -1]))


@pytest.mark.parametrize(
    ("blocks", "options", "cause"),
    [
        ({}, {}, "no block"),
        (RUNS, {}, "differ in length. Pass slices="),
        ({"a": X, "b": X[1:]}, {}, "a has 12, b has 11"),
        ({"a": X}, {"slices": 2}, "need runs to cut"),
        ({"a": X}, {"slices": {"b": 2}}, "slices names b"),
        ({"a": X[..., None]}, {}, "one, two or three axes"),
        ({"a": pd.DataFrame({"who": SAMPLES})}, {}, "block 'a': who holds no numbers"),
        ({"a": [np.ones((2, 5)), np.ones((3, 6))]}, {"slices": 2}, "the same variables"),
        ({"a": Y, "b": pd.Series(Y, SAMPLES), "c": pd.Series(Y, SAMPLES[::-1])}, {}, "by position"),
        ({"a": pd.Series(Y, SAMPLES), "b": pd.Series(Y, list("abcdefghijkl"))}, {}, "No sample's"),
    ],
)
def test_what_does_not_fit_names_its_cause(blocks, options, cause):
    with pytest.raises(TableError, match=cause):
        combine(blocks, **options)


@pytest.mark.parametrize("X", [RUNS, {"oven": RUNS}])
def test_select_points_to_combine(X):
    with pytest.raises(TypeError, match=r"pmr\.tables\.combine"):
        pmr.select(X, Y)


@pytest.mark.slow
@pytest.mark.parametrize("is_traced", [False, True])
def test_an_index_matters_only_in_a_cell_that_varies(is_traced):
    draws = np.random.default_rng(2)
    table = combine({name: draws.normal(size=(80, 4, 2)) for name in "abc"})
    y = table.X[:, :4, 0].sum(1) + draws.normal(size=80)
    if is_traced:
        found = jax.jit(lambda X: pmr.posterior(X, y, sweeps=200, basis="linear"))(table.X)
    else:
        found = pmr.select(table, y, precision=0.1).posterior
    pooled = found.draws.pooled()
    cells = (product(pooled.factors)[:, 0] != 0) & ~table.gaps
    np.testing.assert_array_equal(pooled.included[0], cells.any(2))
    np.testing.assert_array_equal(pooled.included[1], cells.any(1))
    assert found.row_probs[:4].min() > 0.95 > 0.3 > found.row_probs[4:].max()


@pytest.mark.slow
def test_select_finds_a_cause_in_each_block():
    draws = np.random.default_rng(1)
    mixer, once = draws.normal(size=(200, 4, 3)), draws.normal(size=(200, 5))
    runs = [draws.normal(size=(3, length)) for length in draws.integers(20, 40, 200)]
    late = np.array([np.array_split(run[2], 2)[1].mean() for run in runs])
    y = mixer[:, 1, 0] + 4 * late - once[:, 3] + draws.normal(size=200)
    table = combine({"mixer": mixer, "oven": runs, "lab": once}, y, slices=2)
    found = pmr.select(table, table.y)
    chances = dict(zip(table.row_names, found.row_probs, strict=True))
    assert min(chances.pop(name) for name in ("mixer 2", "oven 3", "lab 4")) > 0.95
    assert max(chances.values()) < 0.5
    places = {f.name: f.place for f in pmr.explain(found, table).findings}
    assert places == {"mixer 2": "at mixer stage 1", "oven 3": "at oven slice 2", "lab 4": ""}
