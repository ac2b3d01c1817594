"""Checkpoints and executors."""

import functools
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import warnings
from collections import namedtuple
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import jaxpmr as pmr
from jaxpmr.storage.fingerprint import fingerprint
from tests.common import ROOT, close, planted

KILLED = """
import os, signal, sys, jaxpmr as pmr
WEIGHTS = {"a": 2.0, "b": {3, "c"}}
def cell(x):
    if x == int(os.environ["LAST"]):
        os.kill(os.getpid(), signal.SIGKILL)
    print(x, flush=True)
    return {"double": WEIGHTS["a"] * x, "name": str(x)}
result = pmr.sweep(cell, x=range(10), checkpoint=sys.argv[1], workers=1)
assert result["double"].tolist() == list(range(0, 20, 2)) and "".join(result.name) == "0123456789"
"""


def test_a_sweep_goes_on_after_a_kill_and_a_torn_record(tmp_path):
    def run(last):
        command, environment = [sys.executable, "-c", KILLED, tmp_path], os.environ | {"LAST": last}
        done = subprocess.run(command, cwd=ROOT, env=environment, stdout=-1, text=True, timeout=200)
        return done.returncode, "".join(done.stdout.split())

    assert run("6") == (-signal.SIGKILL, "012345")
    (log,) = tmp_path.glob("*.log")
    log.write_bytes(log.read_bytes()[:-3])
    assert run("-1") == (0, "56789")


def test_only_cells_that_raised_run_again(tmp_path):
    calls, fit = [], pmr.load(ROOT / "tests/fixtures/selection-v1.pmr")

    def cell(x):
        calls.append(x)
        if x == 2 and calls.count(2) == 1:
            raise MemoryError
        return fit, np.nan if x == 1 else x

    for expected, failed in [([0, 1, 2], 2), ([0, 1, 2, 2], 1), ([0, 1, 2, 2], 1)]:
        with pytest.warns(UserWarning, match=f"{failed} of 3"):
            result = pmr.sweep(cell, x=range(3), checkpoint=tmp_path)
        assert sorted(calls) == expected
    np.testing.assert_array_equal(result[1], [0, np.nan, 2])
    close(result[0][2].predict(fit.center[None]), fit.predict(fit.center[None]))
    assert len(list(tmp_path.glob("*.log"))) == 1


def test_a_class_of_the_users_comes_back_from_a_checkpoint(tmp_path):
    Score = namedtuple("Score", "draw")
    first, second = (
        pmr.sweep(lambda x: Score(np.random.rand()), x=range(3), checkpoint=tmp_path)
        for _ in range(2)
    )
    assert type(second.values) is Score
    close(second.draw, first.draw, 0)
    with pytest.raises(TypeError, match="checkpoint= needs"):
        pmr.sweep(lambda x: object(), x=range(3), checkpoint=tmp_path / "other")


def scaled(scale):
    return lambda a, b: scale * a + b


@pytest.mark.float64
def test_a_checkpoint_refuses_another_function(tmp_path):
    def run(function, **grid):
        return pmr.sweep(function, checkpoint=tmp_path, **grid)

    with pytest.raises(RuntimeError, match="Every cell"):
        run(lambda a: 1 / 0, a=[1])  # it leaves no cell, so it has no claim
    assert run(scaled(2), a=[1, 2], b=[3]).values.tolist() == [[5], [7]]
    for function, part in [(scaled(3), "scale"), (lambda a, b: a - b, "code")]:
        with pytest.raises(ValueError, match=f"another function.*{part}"):
            run(function, a=[1, 2], b=[3])
    with jax.enable_x64(False), pytest.raises(ValueError, match="x64"):
        run(scaled(2), a=[1, 2], b=[3])


class Study:
    def __init__(self, setting):
        self.setting, self.calls = setting, 0

    def __call__(self, x):
        self.calls += 1
        return x * self.setting


class Decorator:
    def __init__(self, function, setting):
        functools.update_wrapper(self, function)
        self.setting, self.itself = setting, self


@pytest.mark.parametrize(
    "holding",
    [
        scaled,
        Study,
        lambda value: Study(value).__call__,
        lambda value: functools.partial(jnp.add, value),
        lambda value: jax.jit(scaled(value)),
        lambda value: jax.grad(scaled(value)),
        lambda value: lambda x, default=value: x,
        lambda value: scaled({"deep": [np.arange(5000) == 2500 * value]}),
        lambda value: scaled(jnp.full(3, value)),
        lambda value: scaled(pmr.families.huber(value)),
        lambda value: scaled(Path(str(value))),
        lambda value: functools.update_wrapper(functools.partial(scaled, value), scaled),
        lambda value: Decorator(scaled, value),
        lambda value: jax.custom_jvp(scaled(value)),
        lambda value: scaled(norm(value)),
    ],
)
def test_a_function_is_known_by_all_that_it_holds(holding):
    one, same, other = (fingerprint(holding(value)) for value in (1, 1, 2))
    assert one == same != other
    assert not one.unseen


def test_the_global_generators_are_no_part_of_a_function():
    cell = scaled([norm, np.random.normal, random.random])
    before = fingerprint(cell)
    np.random.normal(), random.random()
    assert fingerprint(cell) == before


def test_a_function_that_counts_its_calls_is_still_itself(tmp_path):
    count, seen, study = 0, {}, Study(2)

    def cell(x):
        nonlocal count
        count += 1
        seen[x] = count
        return study(x)

    with warnings.catch_warnings(action="error"):
        for size in (20, 25, 10, 25):
            result = pmr.sweep(cell, x=range(size), checkpoint=tmp_path, workers=1)
            assert result.values.tolist() == list(range(0, 2 * size, 2))
    assert count == 25


AXIS = st.lists(st.integers(0, 3), min_size=1, max_size=4)


@given(st.lists(st.tuples(AXIS, AXIS, st.booleans()), min_size=2, max_size=4))
def test_any_later_grid_runs_just_the_cells_that_are_new(tmp_path_factory, grids):
    folder, calls, expected = tmp_path_factory.mktemp("grown"), [], set()

    def cell(a, b):
        calls.append((a, b))
        return 10 * a + b

    for a, b, swapped in grids:
        result = pmr.sweep(
            cell, checkpoint=folder, **{"b": b, "a": a} if swapped else {"a": a, "b": b}
        )
        assert np.array_equal(result.values.T if swapped else result.values, 10 * np.c_[a] + b)
        # A value that is repeated is a replicate, and so a cell of its own.
        each = [[(value, axis[:i].count(value)) for i, value in enumerate(axis)] for axis in (a, b)]
        expected |= {(first, second) for first in each[0] for second in each[1]}
        assert len(calls) == len(expected)


def test_cells_are_known_by_what_their_arguments_hold(tmp_path):
    def draw(seed):
        return np.random.default_rng(seed).random()

    for entropy in (2, 3, 2):
        seeds = np.random.SeedSequence(entropy).spawn(2)
        found = pmr.sweep(draw, seed=seeds, checkpoint=tmp_path)
        assert found.values.tolist() == list(map(draw, seeds))
    assert len(list(tmp_path.glob("*.log"))) == 2


def through_a_class():
    class Settings:
        scales = [2]  # noqa: RUF012

    return lambda x: Settings.scales[0] * x, lambda: Settings.scales.insert(0, 3)


def through_a_dict_that_it_writes_to():
    config = {"scale": 2}

    def cell(x):
        config["last"] = x
        return config["scale"] * x

    return cell, lambda: config.update(scale=3)


def through_a_module():
    module = ModuleType("settings")
    exec("scale = 2\ndef times(x): return scale * x", vars(module))
    return functools.partial(lambda x, of: of.times(x), of=module), lambda: vars(module).update(
        scale=3
    )


@pytest.mark.parametrize(
    "make", [through_a_class, through_a_dict_that_it_writes_to, through_a_module]
)
def test_a_change_in_what_a_function_holds_is_refused(make, tmp_path):
    cell, change = make()
    for _ in range(2):
        with warnings.catch_warnings(action="error"):
            assert pmr.sweep(cell, x=[1, 2], checkpoint=tmp_path).values.tolist() == [2, 4]
    change()
    with pytest.raises(ValueError, match="another function"):
        pmr.sweep(cell, x=[1, 2], checkpoint=tmp_path)


def test_a_module_on_an_axis_is_known_by_its_contents(tmp_path):
    module = ModuleType("settings")
    for module.scale in (2, 3):
        assert pmr.sweep(lambda of: of.scale, of=[module], checkpoint=tmp_path)[0] == module.scale


def imports_as_it_runs(x):
    from tests.plants import __doc__ as text

    return x * len(text)


LOCK = threading.Lock()


@pytest.mark.parametrize(
    ("cell", "doubt"),
    [
        (imports_as_it_runs, "imports tests.plants"),
        (lambda x: x + LOCK.locked(), "lock cannot be hashed"),
    ],
)
def test_what_a_hash_cannot_see_is_said_unless_a_version_vouches(cell, doubt, tmp_path):
    with warnings.catch_warnings(action="error"):
        pmr.sweep(cell, x=[1], checkpoint=tmp_path / "plain")
        for _ in range(2):
            pmr.sweep(cell, x=[1], checkpoint=tmp_path / "vouched", version="a")
    with pytest.warns(UserWarning, match=f"cannot be sure.*{doubt}"):
        pmr.sweep(cell, x=[1], checkpoint=tmp_path / "plain")
    with pytest.warns(UserWarning, match="run without version="):
        pmr.sweep(cell, x=[1], checkpoint=tmp_path / "plain", version="a")
    with pytest.raises(ValueError, match=r"another function.*version"):
        pmr.sweep(cell, x=[1], checkpoint=tmp_path / "plain", version="b")


def test_values_that_pickle_refuses_in_part_are_told_apart_by_the_rest(tmp_path):
    for order in ([1, 2], [2, 1]):
        settings = [{"k": k, "lock": LOCK} for k in order]
        found = pmr.sweep(lambda of: of["k"], of=settings, checkpoint=tmp_path, version=1)
        assert found.values.tolist() == order


def test_a_full_disk_costs_the_checkpoint_and_not_the_sweep(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("jaxpmr.studies.sweeps.checkpoint._append", full)
    with pytest.warns(UserWarning, match="No space"):
        assert pmr.sweep(lambda x: x, x=range(4), checkpoint=tmp_path).values.sum() == 6


def test_a_million_cells_take_one_small_log(tmp_path):
    grid = {"a": np.arange(1000), "b": np.arange(1000), "checkpoint": tmp_path}
    for _ in range(2):
        result = pmr.sweep(scaled(1000), strategy="vmap", chunk_size=10_000, **grid)
        np.testing.assert_array_equal(result.values.ravel(), np.arange(10**6))
    assert [log.stat().st_size < 17e6 for log in tmp_path.glob("*.log")] == [True]


def traced_in(folder):
    """A cell that leaves a line for each process that traces it, and that shows two settings."""

    def cell(seed):
        with open(folder / "traces", "a") as file:
            print(os.getpid(), file=file)
        is_set = jax.config.jax_default_matmul_precision == "highest"
        return jax.random.normal(jax.random.key(seed)) * is_set

    return cell


@pytest.mark.float64
@pytest.mark.parametrize("kind", ["threads", "fork"])
def test_an_executor_gives_the_serial_results_and_compiles_once_in_each_worker(kind, tmp_path):
    cell, threads = traced_in(tmp_path), kind == "threads"
    pool = (
        ThreadPoolExecutor(2)
        if threads
        else ProcessPoolExecutor(1, multiprocessing.get_context(kind))
    )
    with pool, jax.default_matmul_precision("highest"), warnings_of(kind):
        found = pmr.sweep(cell, seed=range(20), strategy="vmap", chunk_size=3, executor=pool)
        assert found.dtype == np.float64
        close(found.values, pmr.sweep(cell, seed=range(20), workers=1).values, 1e-14)
    others = [pid for pid in (tmp_path / "traces").read_text().split() if int(pid) != os.getpid()]
    assert len(others) == (not threads)


def warnings_of(kind):
    return pytest.warns(UserWarning, match="forks") if kind == "fork" else nullcontext()


def test_a_broken_pool_keeps_what_was_finished(tmp_path):
    def cell(x):
        return os._exit(1) if x == 3 and multiprocessing.parent_process() else x

    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(UserWarning, match="3 of 6 cells failed.*BrokenProcessPool"),
    ):
        pmr.sweep(cell, x=range(6), executor=pool, checkpoint=tmp_path)
    assert pmr.sweep(cell, x=range(6), checkpoint=tmp_path).values.tolist() == list(range(6))


@pytest.mark.slow
def test_dask_gives_the_serial_results_although_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    (X, y), tester = planted(), os.getpid()

    def cell(lam, max_iter):
        if lam == 6 and os.getpid() != tester and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return pmr.fit(X, y, lam=lam, penalty="ridge", max_iter=max_iter)

    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    grid = {"lam": np.arange(1.0, 11), "max_iter": [500, 0]}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            local_directory=tmp_path,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **loopback,
        ) as cluster,
        distributed.Client(cluster) as client,
        pytest.warns(UserWarning, match="10 of 20 cells failed"),
    ):
        found = pmr.sweep(cell, executor=client, chunk_size=2, **grid)
        serial = pmr.sweep(cell, workers=1, **grid)
    assert (tmp_path / "killed").exists()
    assert found.errors == serial.errors
    jax.tree.map(np.testing.assert_array_equal, found.values, serial.values)
