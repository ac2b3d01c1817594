"""Programs that are kept between processes."""

import json
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpmr as pmr
from jaxpmr import cache
from jaxpmr._internal import lowered
from tests.common import ROOT, close

CACHED = """
import jax
before = dict(jax.config.values)
from jaxpmr.cache import enable_cache
assert jax.config.values == before
jax.numpy.ones(3)
enable_cache()
jax.monitoring.register_event_listener(print)
jax.jit(lambda x: x @ x)(jax.numpy.ones(3))
"""


@pytest.mark.slow
def test_a_second_process_finds_its_programs_in_the_users_cache_folder(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    command = [sys.executable, "-W", "error", "-c", CACHED]

    def is_found():
        done = subprocess.check_output(command, cwd=ROOT, env=environment, text=True, timeout=200)
        return "cache_hits" in done

    assert [is_found(), is_found()] == [False, True]
    assert (tmp_path / "jaxpmr").stat().st_mode & 0o777 == 0o700


def test_the_cache_gives_way_to_the_user_and_to_an_unusable_folder(tmp_path, monkeypatch):
    settings = {"jax_enable_compilation_cache": True, "jax_compilation_cache_dir": None}
    # This stand-in has no update(), so any change of a setting would fail.
    monkeypatch.setattr(cache, "jax", SimpleNamespace(config=SimpleNamespace(values=settings)))
    (tmp_path / "file").touch()
    assert cache.enable_cache(tmp_path / "file" / "below") is None
    monkeypatch.setenv("JAXPMR_CACHE", "off")
    assert cache.enable_cache(tmp_path / "new") is None
    monkeypatch.delenv("JAXPMR_CACHE")
    settings["jax_compilation_cache_dir"] = str(tmp_path / "own")
    assert cache.enable_cache(tmp_path / "new") == tmp_path / "own"
    settings["jax_enable_compilation_cache"] = False
    assert cache.enable_cache(tmp_path / "new") is None
    assert [file.name for file in tmp_path.iterdir()] == ["file"]


def test_the_cache_drops_what_was_used_longest_ago(tmp_path):
    for name, used in {"a-cache": 4, "b-lowered": 2, "c-cache": 3, "notes": 1}.items():
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (used, 1))
    cache.trim_cache(tmp_path, 250)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a-cache", "c-cache", "notes"]


def mean_of(family, eta):
    return family, family.mean(eta, **family.params)


@pytest.fixture
def through(tmp_path, monkeypatch):
    """Calls a function as a kept program. This file counts as part of the package."""
    lowered._source()
    monkeypatch.setattr(lowered, "_PACKAGE", ROOT)

    def call(function, *args, static=()):
        described, arrays = lowered.Call.of(function, args, static)
        program = lowered.program(described, tmp_path)
        return program and program(*arrays)

    return call


def test_a_kept_program_is_read_back_with_the_callers_own_functions(through, tmp_path, monkeypatch):
    eta, family = np.arange(3.0), pmr.families.poisson()
    through(mean_of, family, eta)
    monkeypatch.setattr(lowered, "_written", None)
    same, mean = through(mean_of, family, -eta)
    close(mean, np.exp(-eta))
    assert jax.tree.structure(same) == jax.tree.structure(family)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.float64
def test_all_that_a_trace_depends_on_is_in_its_name(through, tmp_path, monkeypatch):
    def times(factor):
        return lambda x, power: factor * x**power * jnp.ones(())

    x = np.float32(2)
    assert through(times(1), x, 2, static=(1,)) == 4
    assert through(times(3), x, 2, static=(1,)) == 12
    assert through(times(3), x, 3, static=(1,)) == 24
    assert through(times(3), x[None], 3, static=(1,)).shape == (1,)
    assert through(times(3), x, 3, static=(1,)).dtype == np.float64
    with jax.enable_x64(False):
        assert through(times(3), x, 3, static=(1,)).dtype == np.float32
    monkeypatch.setattr(lowered, "_source", lambda: b"edited")
    through(times(1), x, 2, static=(1,))
    assert len(list(tmp_path.iterdir())) == 6


def test_a_damaged_program_is_replaced(through, tmp_path):
    through(mean_of, pmr.families.poisson(), 1.0)
    (file,) = tmp_path.iterdir()
    whole = file.read_bytes()
    file.write_bytes(whole[:200] + bytes(8) + whole[208:])
    close(through(mean_of, pmr.families.poisson(), 1.0)[1], np.e)
    assert file.read_bytes()[200:208] != bytes(8)


@pytest.mark.parametrize("wrapped", [lambda f: f, jax.jit, jax.vmap, jax.custom_jvp])
def test_no_program_with_a_users_function_is_kept(wrapped, tmp_path):
    family = pmr.Family(pmr.families.poisson().nll, wrapped(lambda eta: eta))
    assert lowered.program(lowered.Call.of(jax.tree.leaves, (family,), ())[0], tmp_path) is None
    assert not list(tmp_path.iterdir())
    builtin = lowered.Call.of(jax.tree.leaves, (pmr.families.poisson(),), ())[0]
    assert lowered.program(builtin, tmp_path)


FITS = """
import json, jax, numpy as np, jaxpmr as pmr
from jaxpmr._internal import lowered
pmr.enable_cache()
written, write = [], lowered._written
lowered._written = lambda *args: written.append(str(args[0].function)) or write(*args)
draws = np.random.default_rng(0)
X = draws.normal(size=(60, 3, 3))
y = X[:, 0, 2] + draws.normal(size=60)
found = pmr.select(X, y, precision=0.2).posterior.row_probs, pmr.fit(X, y, rank=1).coef.ravel()
pmr.path(X, y, n_lams=2)
print(json.dumps([sorted(written), np.concatenate(found).tolist()]))
"""


@pytest.mark.slow
def test_a_second_process_traces_nothing_until_the_source_changes(tmp_path):
    shutil.copytree(ROOT / "jaxpmr", tmp_path / "code" / "jaxpmr")
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k and k != "XLA_FLAGS"}
    environment["XDG_CACHE_HOME"] = str(tmp_path)

    def run(**settings):
        command, folder = [sys.executable, "-c", FITS], tmp_path / "code"
        return json.loads(subprocess.check_output(command, cwd=folder, env=environment | settings))

    plain, first, second = run(JAXPMR_CACHE="off"), run(), run()
    assert plain[0] == second[0] == []
    assert all(name in str(first[0]) for name in ("advance", "fit_program", "path_program"))
    assert first[1] == second[1] == pytest.approx(plain[1], abs=1e-4)
    with (tmp_path / "code" / "jaxpmr" / "bayes/sampler/chain.py").open("a") as file:
        file.write("# edited\n")
    assert len(run()[0]) == len(first[0])
