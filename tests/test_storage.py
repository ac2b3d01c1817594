"""Saved models, and a fixture for each format version."""

import json
import zipfile

import jax
import numpy as np
import pytest

import jaxpmr as pmr
from jaxpmr.storage import FORMAT_VERSION
from tests.common import ROOT, close, planted

FIXTURES = ROOT / "tests" / "fixtures"
X, y = planted()


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("kind", ["selection", "cv", "path", "reduced_rank"])
def test_every_format_version_opens_and_saves_again_whole(version, kind, tmp_path):
    file = FIXTURES / f"{kind}-v{version}.pmr"
    model, notes = pmr.load(file), pmr.load_notes(file)
    close(model.predict(np.array(notes["X"])), notes["predictions"], 1e-12)
    pmr.save(model, tmp_path / "again")
    again = pmr.load(tmp_path / "again")
    assert repr(again) == repr(model)
    jax.tree.map(np.testing.assert_array_equal, again, model)


def test_your_own_family_is_asked_for(tmp_path):
    family = pmr.Family(lambda eta, y: (y - eta) ** 2, lambda eta: eta, name="gaussian")
    fit = pmr.fit(X, y, family, penalty="ridge")
    pmr.save(fit, tmp_path / "m")
    with pytest.raises(ValueError, match="family="):
        pmr.load(tmp_path / "m")
    close(pmr.load(tmp_path / "m", family=family).predict(X), fit.predict(X))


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
