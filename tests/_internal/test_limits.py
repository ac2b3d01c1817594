"""Each limit of size refuses by name, and a long process releases its programs."""

import itertools
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import jaxpmr as pmr
from jaxpmr._internal import compiling, limits
from jaxpmr.sklearn import MatrixClassifier
from jaxpmr.tables import read
from tests.common import ROOT

X = np.random.default_rng(0).normal(size=(200, 6, 4))
y = X[:, 0, 0]
REQUESTS = {
    "classes": (128, lambda: pmr.select(X, np.arange(200), "multinomial")),
    "stated classes": (128, lambda: pmr.families.multinomial(10**9)),
    "classifier": (128, lambda: MatrixClassifier(multi_class="ovr").fit(X, np.arange(200))),
    "grades": (1000, lambda: pmr.families.ordinal(10**10)),
    "n_lams": (10**4, lambda: pmr.path(X, y, n_lams=10**9)),
    "select n_lams": (10**4, lambda: pmr.select(X, y, n_lams=10**9)),
    "lams": (10**4, lambda: pmr.path(X, y, lams=range(10**9))),
    "reduced rank": (10**4, lambda: pmr.reduced_rank_select(X[:, 0], X[:, 1], n_lams=10**9)),
    "rank": (1000, lambda: pmr.fit(X, y, rank=2**32 + 1)),
    "ranks": (1000, lambda: pmr.select(X, y, ranks=range(1, 10**10))),
    "posterior's ranks": (1000, lambda: pmr.posterior(X, y, ranks=range(1, 10**10))),
    "starts": (10**5, lambda: pmr.fit(X, y, n_starts=10**9)),
    "subsamples": (10**5, lambda: pmr.stability(X, y, n_subsamples=10**9)),
    "chains": (10**5, lambda: pmr.posterior(X, y, chains=10**9)),
    "sweeps": (10**7, lambda: pmr.posterior(X, y, sweeps=10**10)),
    "history": (10**7, lambda: pmr.fit(X, y, history=True, max_iter=10**9)),
    "axis": (10**7, lambda: pmr.sweep(abs, x=range(10**10))),
    "longest axis": (10**7, lambda: pmr.sweep(abs, x=range(10**30))),
    "endless axis": (10**7, lambda: pmr.sweep(abs, x=itertools.repeat(1))),
    "sweep": (10**8, lambda: pmr.sweep(abs, a=range(10**7), b=range(10**7), c=range(10**7))),
}


@pytest.mark.filterwarnings("ignore:The number of unique classes")
@pytest.mark.parametrize("name", REQUESTS)
def test_a_request_past_a_limit_is_refused_by_name(name):
    limit, request = REQUESTS[name]
    with pytest.raises(ValueError, match=f"above the limit of {limit:,}\\b"):
        request()


def test_a_file_of_too_many_cells_is_refused_before_it_is_read(tmp_path):
    shape = (600, 1000, 1000)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("X.npy", "w") as member:
        header = {"descr": "|u1", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for part in "XYZ":
            file.create_dataset(part, (200, *shape[1:]), "u1", chunks=True)
    for name in ("a.npz", "a.h5"):
        with pytest.raises(ValueError, match="600,000,000 cells, above the limit of 250,000,000"):
            read(tmp_path / name)


def test_the_manual_states_every_limit():
    table = (ROOT / "docs/scaling.md").read_text().partition("## Limits")[2]
    stated = set(
        re.findall(r"\d[\d,]*\d", table.partition("\n## ")[0].replace("4 GiB", f"{2**32:,}"))
    )
    assert {f"{value:,}" for name, value in vars(limits).items() if name[:4] == "MAX_"} <= stated


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_cap_on_addresses_counts_as_memory():
    code = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))\n"
        "from jaxpmr._internal.machine import host_memory; print(host_memory())"
    )
    assert float(subprocess.check_output([sys.executable, "-c", code])) <= 2**32


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("cause", ["_MOST_PROGRAMS", "_MOST_MAPS"])
def test_old_programs_are_released_and_those_in_use_are_kept(cause, monkeypatch):
    monkeypatch.setattr(compiling, cause, 16 if cause == "_MOST_PROGRAMS" else 0)
    traced = []
    double = compiling.compiled(lambda x: traced.append(len(x)) or np.float32(2) * x)

    def maps_after(sizes):
        for size in sizes:
            assert double(np.ones(size)).sum().item() == 2 * size
        return Path("/proc/self/maps").read_text().count("\n")

    maps_after([*range(1, 11)] * 20)
    assert len(traced) == 10
    first = maps_after(range(11, 33))
    assert maps_after(range(33, 97)) < first + 50
