import jax
import pytest
from hypothesis import settings

from jaxpmr._internal import compiling
from jaxpmr.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _precision(request):
    """float32, as users have it, unless the test is marked ``float64``."""
    with jax.enable_x64(request.node.get_closest_marker("float64") is not None):
        yield


@pytest.fixture(params=[True, False], ids=["float64", "float32"])
def x64(request, _precision):
    with jax.enable_x64(request.param):
        yield request.param


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Compiled programs hold memory mappings, of which a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _no_release_midway(monkeypatch):
    """Some tests count compilations, so earlier tests' programs must not bring on a release."""
    monkeypatch.setattr(compiling, "_programs", compiling._Programs())


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder, and give its output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXPMR_CACHE", "off")

    def call(command, code=0):
        assert main(command.split()) == code, capsys.readouterr().err
        return capsys.readouterr()

    return call
