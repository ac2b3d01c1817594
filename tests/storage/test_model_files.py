"""Saved models, and a fixture for each format version."""

import io
import json
import os
import tracemalloc
import zipfile
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import is_dataclass, replace
from inspect import signature

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpmr as pmr
from jaxpmr.storage import FORMAT_VERSION
from jaxpmr.storage.nodes import RECORDS
from tests.common import ROOT, close, planted

FIXTURES = ROOT / "tests" / "fixtures"
X, y = planted()


def again(result, folder, **options):
    pmr.save(result, folder / "again")
    return pmr.load(folder / "again", **options)


def holding(values, **axes):
    return pmr.Sweep(values, axes or {"x": np.arange(1)}, np.zeros(1, bool), {})


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("*.pmr")), ids=lambda file: file.stem)
def test_every_format_version_opens_and_saves_again_whole(file, tmp_path):
    model, notes = pmr.load(file), pmr.load_notes(file)
    close(model.predict(np.array(notes["X"])), notes["predictions"], 1e-12)
    loaded = again(model, tmp_path)
    assert repr(loaded) == repr(model)
    jax.tree.map(np.testing.assert_array_equal, loaded, model)


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text()


@given(st.recursive(SCALARS, lambda inner: st.lists(inner).map(tuple), max_leaves=8))
def test_static_fields_come_back_with_their_types(tmp_path_factory, static):
    fit = replace(pmr.load(FIXTURES / "path-v1.pmr"), names=static)
    assert repr(again(fit, tmp_path_factory.mktemp("static")).names) == repr(static)


@pytest.mark.parametrize("name", RECORDS)
def test_every_listed_record_comes_back_as_its_class(name, tmp_path):
    kind = getattr(pytest.importorskip(f"jaxpmr.{RECORDS[name]}"), name)
    assert is_dataclass(kind) or hasattr(kind, "_fields")
    if name != "Sweep":
        needed = [n for n, p in signature(kind).parameters.items() if p.default is p.empty]
        record = kind(**{field: np.arange(i + 1.0) for i, field in enumerate(needed)})
        loaded = again(record, tmp_path)
        assert type(loaded) is kind
        assert [len(getattr(loaded, field)) - 1 for field in needed] == list(range(len(needed)))


def test_built_in_families_keep_their_options(tmp_path):
    families = [make() for make in pmr.families.BUILT_IN.values()] + [
        pmr.families.multinomial(4, reference=True),
        pmr.families.tweedie(1.2),
        pmr.families.cox("efron"),
        pmr.families.negative_binomial(size="learn"),
        pmr.families.huber(2.0),
        pmr.families.quantile(0.9),
        replace(pmr.families.gaussian(), dispersion="fixed"),
    ]
    # tree.map also requires the same functions and static fields.
    jax.tree.map(np.testing.assert_array_equal, again(holding(families), tmp_path).values, families)


def test_a_sweep_keeps_its_values_axes_and_errors(tmp_path):
    Score = namedtuple("Score", "error name half")
    keys, path = jax.random.split(jax.random.key(0), 2), pmr.load(FIXTURES / "path-v1.pmr")
    score = Score(np.array([0.5, np.nan]), np.array(["a", None]), np.ones(2, jax.numpy.bfloat16))
    things = [pmr.families.huber(2.0), np.mean, pmr.solvers.BCPD(), (1, "a")]
    axes = {"key": keys, "thing": things}
    sweep = pmr.Sweep((score, path), axes, np.array([False, True]), {(1,): "why"})
    loaded = again(sweep, tmp_path)
    np.testing.assert_equal(loaded[0], score._asdict())
    assert loaded[0]["half"].dtype == score.half.dtype
    close(loaded[1].predict(path.center), path.predict(path.center))
    assert (loaded.axes["key"] == keys).all()
    assert loaded.axes["thing"] == [things[0], "mean", 2, (1, "a")]
    assert (loaded.failed.tolist(), loaded.errors) == ([False, True], {(1,): "why"})
    with pytest.raises(TypeError, match="cannot hold"):
        pmr.save(holding(np.array([np.mean])), tmp_path / "m")


def test_your_own_family_is_asked_for(tmp_path):
    family = pmr.Family(lambda eta, y: (y - eta) ** 2, lambda eta: eta, name="gaussian")
    fit = pmr.fit(X, y, family, penalty="ridge")
    pmr.save(fit, tmp_path / "m")
    with pytest.raises(ValueError, match="family="):
        pmr.load(tmp_path / "m")
    close(pmr.load(tmp_path / "m", family=family).predict(X), fit.predict(X))


def test_another_family_than_the_files_is_refused(tmp_path):
    file, poisson = FIXTURES / "selection-v2.pmr", pmr.families.poisson()
    saved = pmr.load(file)
    assert pmr.load(file, family=saved.family).family.nll is saved.family.nll
    own = replace(poisson, nll=lambda eta, y: y - eta, name="mine")
    pmr.save(replace(saved, family=own), tmp_path / "own")
    pmr.save(holding(own), tmp_path / "only")
    for path, family in [
        (file, poisson),
        (file, own),
        (tmp_path / "only", replace(own, name="yours")),
    ]:
        with pytest.raises(ValueError, match="was fitted with the family"):
            pmr.load(path, family=family)
    loaded = pmr.load(tmp_path / "own", family=own)
    assert (loaded.family.nll, loaded.paths.family.nll) == (own.nll, saved.family.nll)


@pytest.mark.parametrize(
    "more",
    [{"basis": None}, {"core": {"novel": 1}}, {"family": {"family": "tobit", "built_in": True}}],
    ids=["field", "node", "family"],
)
def test_what_a_later_release_adds_is_put_down_to_it(more, tmp_path):
    header = json.loads(zipfile.ZipFile(FIXTURES / "path-v1.pmr").read("model.json"))
    header["model"]["fields"] |= more
    with pytest.raises(ValueError, match="a newer jaxpmr wrote it"):
        pmr.load(altered(tmp_path, {"model.json": [json.dumps(header | {"version": 2}).encode()]}))


def test_damaged_and_newer_files_get_clear_errors(tmp_path):
    content = (FIXTURES / "selection-v1.pmr").read_bytes()
    for damaged in (b"", content[: len(content) // 2], content[:200] + bytes(20) + content[220:]):
        (tmp_path / "m").write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            pmr.load(tmp_path / "m")
    with zipfile.ZipFile(tmp_path / "m", "w") as archive:
        archive.writestr(
            "model.json", json.dumps({"format": "jaxpmr", "version": FORMAT_VERSION + 1})
        )
    with pytest.raises(ValueError, match="newer"):
        pmr.load(tmp_path / "m")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "m").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        pmr.save(pmr.load(FIXTURES / "selection-v1.pmr"), tmp_path / "m")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("m", "old")]


def test_saving_keeps_a_mode_a_link_and_a_pipe(tmp_path):
    model = pmr.load(FIXTURES / "path-v1.pmr")
    file, link, pipe = (tmp_path / name for name in ("file", "link", "pipe"))
    link.symlink_to("file")
    pmr.save(model, link)
    for mode in (0o600, 0o664):
        file.chmod(mode)
        pmr.save(model, link, notes={"mode": mode})
        assert link.is_symlink()
        assert file.stat().st_mode & 0o777 == mode == pmr.load_notes(file)["mode"]
    os.mkfifo(pipe)
    with ThreadPoolExecutor(1) as pool:
        reader = pool.submit(pmr.load, pipe)
        pmr.save(model, pipe)
        close(reader.result().coef, model.coef)
    assert pipe.is_fifo()


def altered(folder, changes):
    """The path fixture with members replaced or added, each given as pieces of bytes."""
    with (
        zipfile.ZipFile(FIXTURES / "path-v1.pmr") as old,
        zipfile.ZipFile(folder / "m", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for name, pieces in ({n: [old.read(n)] for n in old.namelist()} | changes).items():
            with new.open(name, "w") as member:
                member.writelines(pieces)
    return folder / "m"


def npy_header(size):
    buffer = io.BytesIO()
    header = {"descr": "|u1", "fortran_order": False, "shape": (size,)}
    np.lib.format.write_array_header_1_0(buffer, header)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("member", "start", "megabytes", "error"),
    [
        ("unnamed.npy", b"", 40, None),
        ("model/loss.npy", npy_header(300 << 20), 300, "max_bytes"),
        ("model/loss.npy", npy_header(8), 40, "damaged"),
        ("model/loss.npy", npy_header(1 << 50), 0, "damaged"),
        ("model.json", b"{}", 40, "max_bytes"),
    ],
    ids=["unnamed", "too large", "padded", "shape too large", "header"],
)
def test_only_what_the_model_names_is_read_within_a_limit(
    tmp_path, member, start, megabytes, error
):
    file = altered(tmp_path, {member: [start, *[bytes(1 << 20)] * megabytes]})
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=error) if error else nullcontext():
            pmr.load(file)
        assert tracemalloc.get_traced_memory()[1] < 10 << 20
    finally:
        tracemalloc.stop()


def test_what_was_saved_loads_however_well_it_compresses(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxpmr.storage.archive._ARRAY_BYTES", 1000)
    assert again(holding(np.zeros(10**6)), tmp_path).values.shape == (10**6,)
    with pytest.raises(ValueError, match="max_bytes"):
        pmr.load(tmp_path / "again", max_bytes=10**6)


def test_a_file_cannot_name_a_class_that_is_not_listed(tmp_path):
    header = {"format": "jaxpmr", "version": 2, "model": {"type": "Family", "fields": {}}}
    with pytest.raises(ValueError, match="damaged"):
        pmr.load(altered(tmp_path, {"model.json": [json.dumps(header).encode()]}))
