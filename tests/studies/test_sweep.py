"""Sweeps give the same under every strategy, and say when a cell is not to be trusted."""

import random
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpmr as pmr
from jaxpmr.results.cautions import warn_once, warn_unconverged
from jaxpmr.results.remarks import as_cautions
from tests.common import ROOT, close, planted

STRATEGIES = ["auto", "threads", "vmap"]
every_strategy = pytest.mark.parametrize("strategy", STRATEGIES)
X, y = planted()
RELEASED = ROOT / "tests/fixtures/69c4c91"
SHARED = np.random.default_rng(0)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.default_rng().normal(),
        lambda: np.random.normal(),
        lambda: SHARED.normal(),
        lambda: random.random(),
    ],
    ids=["fresh", "global", "shared", "python"],
)
def test_host_randomness_gives_independent_replicates(draw):
    result = pmr.sweep(lambda i: jnp.sin(draw() + 0 * i), i=range(6))
    assert len(set(result.values)) == 6


def test_replicates_of_a_fit_on_fresh_noise_differ():
    def cell(i):
        return pmr.fit(X, y + np.random.default_rng().normal(size=len(y)), penalty="ridge").loss

    assert len(set(pmr.sweep(cell, i=range(4)).values)) == 4


def test_side_effects_happen_in_each_cell_unless_it_is_compiled():
    seen = []

    def cell(x):
        seen.append(x)
        return 2 * x

    pmr.sweep(cell, x=range(4))
    assert sorted(seen) == [0, 1, 2, 3]
    assert pmr.sweep(cell, x=range(4), strategy="threads").values.tolist() == [0, 2, 4, 6]
    assert len(seen) == 5  # it is traced once, as by jax.jit


@pytest.mark.parametrize("strategy", ["auto", "python"])
def test_a_cell_runs_as_it_is_written(strategy):
    with jax.enable_x64(False):
        cubes = pmr.sweep(lambda x: x**3, x=[1000, 2000, 10**7], strategy=strategy)
        assert cubes.values.tolist() == [10**9, 8 * 10**9, 10**21]
        assert pmr.sweep(lambda x: (1 + x) - 1, x=[2.0**-40], strategy=strategy)[0] == 2.0**-40


def test_an_axis_of_jax_gives_jax_values():
    result = pmr.sweep(
        lambda v, key: v.at[0].set(5) + 0 * jax.random.normal(key),
        v=jnp.eye(2),
        key=jax.random.split(jax.random.key(0), 1),
    )
    assert result.values[:, 0].tolist() == [[5, 0], [5, 1]]


def test_an_axis_may_still_be_called_version():
    result = pmr.sweep(lambda version, x: 10 * version + x, version=[1, 2], x=[3])
    assert result.values.tolist() == [[13], [23]]


def test_a_caution_names_its_cell(tmp_path):
    def cell(name, x):
        warn_once(["Beware."] * (x == 7 and name == "b"))
        return x

    for _ in range(2):  # and again from the checkpoint
        with pytest.warns(
            pmr.CautionWarning, match=r"Cell \(1, 0\), with name=b, x=7: Beware"
        ) as given:
            result = pmr.sweep(cell, name=["a", "b"], x=[7, 8], checkpoint=tmp_path)
        assert len(given) == 1
        assert result.cautioned == {(1, 0): ("Beware.",)}
        assert "x=7: Beware" in repr(result)
        assert not result.failed.any()


@pytest.mark.filterwarnings("ignore::jaxpmr.CautionWarning")
def test_results_that_differ_in_their_cautions_stack_and_keep_them(tmp_path):
    selection, fit = (
        pmr.load(RELEASED / name) for name in ("../selection-v2.pmr", "reduced_rank.pmr")
    )

    def cell(x):
        return {
            "x": x,
            "of": [one.with_remarks(as_cautions("abc"[:x])) for one in (selection, fit)],
        }

    for _ in range(2):
        result = pmr.sweep(cell, x=[1, 0, 2], checkpoint=tmp_path / "cells")
        pmr.save(result, tmp_path / "saved")
        for selections, fits in (result["of"], pmr.load(tmp_path / "saved")["of"]):
            assert [selections[i].cautions for i in range(3)] == [("a",), (), ("a", "b")]
            assert selections[::-1][0].posterior.cautions == ("a", "b")
            assert fits.cautions == ("Fit (0,): a", "Fit (2,): a", "Fit (2,): b")


@every_strategy
def test_a_second_sweep_sees_changed_data_and_otherwise_compiles_nothing(strategy):
    data, compiled = np.ones(3), []

    def cell(x):
        return jnp.sum(x * data)

    def listen(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    assert pmr.sweep(cell, x=[1.0, 2.0], strategy=strategy).values.tolist() == [3, 6]
    data[0] = 2
    assert pmr.sweep(cell, x=[1.0, 2.0], strategy=strategy).values.tolist() == [4, 8]
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        pmr.sweep(cell, x=[3.0, 4.0], strategy=strategy)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled


@pytest.mark.float64
@every_strategy
def test_big_seeds_are_kept_or_reported(strategy):
    def draw(seed):
        return jax.random.normal(jax.random.key(seed))

    seeds = [1, 2**32 + 1]
    assert len(set(pmr.sweep(draw, seed=seeds, strategy=strategy).values)) == 2
    with jax.enable_x64(False):
        unsigned = pmr.sweep(draw, seed=[1, 2**32 - 1], strategy=strategy)
        close(unsigned.values, [draw(1), draw(2**32 - 1)])
        with (pytest.warns if strategy == "auto" else pytest.raises)(
            UserWarning if strategy == "auto" else ValueError,
            match="seed holds .* would not keep apart",
        ):
            pmr.sweep(draw, seed=seeds, strategy=strategy)


@pytest.mark.filterwarnings("ignore:seed holds")
def test_the_packages_own_seeds_may_be_big():
    with jax.enable_x64(False):
        found = pmr.sweep(lambda seed: pmr.studies.simulate(seed, 5).X.sum(), seed=[1, 2**32 + 1])
    assert found[0] != found[1]


@pytest.mark.filterwarnings("ignore:x holds")
@given(st.lists(st.integers(-(2**70), 2**70) | st.sampled_from([1e-60, 1e60]), min_size=1))
def test_every_cell_gets_its_value_exactly(values):
    with jax.enable_x64(False):
        if all(isinstance(value, int) for value in values):
            assert pmr.sweep(lambda x: x, x=values).values.tolist() == values
        assert not pmr.sweep(lambda x: x == 0, x=values).values[np.array(values) != 0].any()


def metric(max_iter):
    return fit_with(max_iter).loss


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_an_unconverged_fit_is_flagged_though_only_a_metric_is_returned(strategy):
    with pytest.warns(UserWarning, match="1 of 3 cells failed"):
        result = pmr.sweep(metric, max_iter=[500, 0, 400], strategy=strategy)
    reason = f"it {pmr.Status.MAX_ITER.message} or, for a posterior, run longer chains"
    assert result.errors == {(1,): f"a fit did not converge: {reason}"}
    close(result[0], metric(500))
    assert result[1] > result[0]


def fit_with(max_iter):
    return pmr.fit(X, y, penalty="ridge", max_iter=max_iter)


@every_strategy
def test_a_fit_inside_the_users_own_jit_is_flagged_if_it_is_returned(strategy):
    jitted = jax.jit(fit_with)
    with pytest.warns(UserWarning, match="1 of 2 cells failed"):
        result = pmr.sweep(lambda max_iter: jitted(max_iter), max_iter=[500, 0], strategy=strategy)
    assert result.failed.tolist() == [False, True]


def test_a_host_side_failure_to_converge_is_flagged():
    with pytest.warns(UserWarning, match="did not converge: the chains"):
        result = pmr.sweep(lambda x: bool(x and warn_unconverged("the chains differ")), x=[0, 1])
    assert result.failed.tolist() == [False, True]
    with pytest.warns(pmr.ConvergenceWarning, match="outside a sweep"):
        warn_unconverged("outside a sweep")


def test_ctrl_c_keeps_the_finished_cells():
    def cell(x):
        if x == 42:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        if x >= 42:
            assert returned.wait(60)
        return float(x)

    returned = threading.Event()
    with pytest.warns(UserWarning, match="interrupted after 42 of 100"):
        result = pmr.sweep(cell, x=range(100), workers=1)
    returned.set()
    assert result.interrupted
    np.testing.assert_array_equal(result.values, np.r_[:42, [np.nan] * 58])
    assert result.failed.tolist() == [False] * 42 + [True] * 58


@pytest.mark.parametrize("options", [{"workers": 2}, {"executor": ThreadPoolExecutor(1)}])
def test_ctrl_c_keeps_the_cells_of_other_threads(options, tmp_path):
    def cell(x):
        if x == 42:
            raise KeyboardInterrupt
        return x

    with pytest.warns(UserWarning, match="interrupted"):
        result = pmr.sweep(cell, x=range(500), checkpoint=tmp_path, **options)
    assert result.values[:43].tolist() == [*range(42), -1]


@every_strategy
def test_the_callers_settings_reach_every_cell(strategy):
    def cell(x):
        return jnp.log(x) + (jax.config.jax_default_matmul_precision == "bfloat16")

    with (
        jax.default_matmul_precision("bfloat16"),
        jax.debug_nans(True),
        pytest.warns(UserWarning, match="1 of 5 cells failed.*FloatingPointError"),
    ):
        result = pmr.sweep(cell, x=[1.0, 1, 1, -1, 1], strategy=strategy, workers=2)
    np.testing.assert_array_equal(result.values, [1, 1, 1, np.nan, 1])


@every_strategy
def test_a_number_from_the_grid_leaves_float32_data_as_they_are(strategy):
    narrow = jnp.ones(2, jnp.float32)
    assert pmr.sweep(lambda x: x * narrow, x=[0.5, 2], strategy=strategy).dtype == np.float32


BATCHED = """
import jax, jax.numpy as jnp, numpy as np, jaxpmr as pmr
jax.config.update("jax_enable_x64", True)
draws = np.random.default_rng(0)
A, X = draws.normal(size=(16, 60, 60)), draws.normal(size=(200, 10, 10))
y = X[:, 1, 2] + draws.normal(size=200)
expected = np.linalg.svd(A + np.arange(16)[:, None, None, None], compute_uv=False)
for part, strategy in ((0, "vmap"), (slice(None), "vmap"), (slice(None), "threads"), (slice(None), "auto")):
    values = lambda x: jnp.linalg.svd(A[part] + x, compute_uv=False)
    found = pmr.sweep(values, x=range(16), strategy=strategy, chunk_size=8)
    np.testing.assert_allclose(found, expected[:, part], atol=1e-9)
slope = jax.grad(lambda lam: (pmr.fit(X, y, rank=3, lam=lam, penalty="ridge").coef ** 2).sum())
found = pmr.sweep(lambda lam: slope(lam), lam=np.linspace(1, 5, 32), strategy="vmap", chunk_size=16)
assert (found.values < 0).all() and not found.failed.any()
"""


@pytest.mark.slow
def test_batched_linear_algebra_does_not_hang():
    command = [sys.executable, "-W", "error::UserWarning", "-c", BATCHED]
    assert subprocess.run(command, cwd=ROOT, timeout=400).returncode == 0


def test_cells_leave_a_core_free_only_while_a_large_batch_is_compiled(monkeypatch):
    monkeypatch.setattr("jaxpmr.studies.sweeps.runner.core_count", lambda: 3)

    def most_at_once(count):
        invert, stack = jax.jit(lambda a: jnp.linalg.inv(a)), jnp.tile(jnp.eye(60), (count, 1, 1))
        invert(stack)  # before the sweep, as when a cell is tried first
        all_three = threading.Barrier(3, timeout=1 if count > 1 else 60)

        def cell(x):
            try:
                return x > 0 and all_three.wait() >= 0
            except threading.BrokenBarrierError:
                return False

        return 3 if pmr.sweep(cell, x=range(4), workers=3, chunk_size=1).values.any() else 2

    assert (most_at_once(1), most_at_once(16)) == (3, 2)


def test_results_stack_although_each_cell_makes_its_own_family():
    def cell(x):
        return pmr.Family(lambda eta, y, x: (y - x * eta) ** 2, lambda eta: eta, {"x": x})

    assert pmr.sweep(cell, x=[0, 1], strategy="python").params["x"].tolist() == [0, 1]


def test_selections_of_different_ranks_stack(tmp_path):
    full = pmr.load(ROOT / "tests/fixtures/selection-v1.pmr")

    def cell(rank):
        factors = tuple(np.ones((len(factor), rank)) for factor in full.factors)
        return replace(
            full, factors=factors, paths=full.paths[:1] if rank < 2 else full.paths[[0, 0]]
        )

    for _ in range(2):
        result = pmr.sweep(cell, rank=[1, 0, 3, 2], workers=1, checkpoint=tmp_path)
        U, V = result.factors
        assert (U @ V.mT)[:, 0, 0].tolist() == [1, 0, 3, 2]
        assert result.paths.status[:, 1, 0].tolist() == [-1, -1, 0, 0]
    with pytest.warns(UserWarning, match="differs in structure or shape"):
        pmr.sweep(lambda n: {"factors": np.ones(n)}, n=[1, 2])


def test_the_html_view_shows_the_results():
    result = pmr.sweep(lambda name, x: {"error": x / 8}, name=["<b>"], x=range(25))
    page = result._repr_html_()
    assert "<td>&lt;b&gt;</td><td>3</td><td>0.375</td>" in page
    assert "mean 1.5, from 0 to 3" in page
    assert "5 more cells" in page
    assert "[2. 2.]" in pmr.sweep(lambda x: np.full(2, x), x=[2.0])._repr_html_()
