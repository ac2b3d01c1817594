"""The promises: what worked with 69c4c91, or was stored by it, works today."""

import gzip
import importlib
import json
import pickle
import shutil
import sys
import warnings

import jax
import numpy as np
import pytest

import jaxpmr as pmr
from tests import released
from tests.common import ROOT, close

FOLDER = ROOT / "tests/fixtures/69c4c91"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.fixture(scope="module")
def pickled():
    with warnings.catch_warnings(action="ignore"):  # of scikit-learn's version
        return pickle.loads(gzip.decompress((FOLDER / "results.pickle.gz").read_bytes()))


def test_every_public_name_imports_from_where_it_did():
    for module, names in EXPECTED["names"].items():
        assert [name for name in names if not hasattr(importlib.import_module(module), name)] == []


@pytest.mark.parametrize("name", EXPECTED["summaries"])
def test_a_pickle_or_a_file_opens_and_predicts_as_before(name, pickled):
    file = FOLDER / f"{name}.pmr"
    for model in [pickled[name], *([pmr.load(file)] if file.exists() else [])]:
        assert repr(model) == EXPECTED["summaries"][name]
        if name in EXPECTED["predictions"]:
            expected = EXPECTED["predictions"][name]
            if name == "classifier":
                assert released.predicted(model) == expected
            else:
                close(released.predicted(model), expected, 1e-5)


def test_old_results_keep_their_cautions_and_estimators_their_coefficients(pickled):
    for selections in (pickled["selections"], pmr.load(FOLDER / "selections.pmr").values):
        assert selections[0].cautions == ()
        assert "wild cell" in selections[1].cautions[0]
    assert pickled["regressor"].results_[0].cautions == pickled["regressor"].cautions_ != ()
    assert pickled["regressor"].coef_.shape == (3, 2)
    refitted = pickled["penalised"].fit(released.FLAT, released.y)
    close(released.predicted(refitted), EXPECTED["predictions"]["penalised"], 1e-5)


@pytest.fixture
def checkpoint(tmp_path):
    def copied(name):
        folder = shutil.copytree(FOLDER / name, tmp_path / name)
        if sys.version_info[:2] != (3, 11):  # the hash of code is that of one Python's
            known = json.loads((folder / "sweep-function.json").read_text())
            (folder / "sweep-function.json").write_text(json.dumps(known | {"code": ""}))
        return folder

    with jax.enable_x64(False):
        yield copied


def test_an_old_checkpoint_resumes_and_then_grows(checkpoint, pickled):
    (function, grid), folder = released.sweeps()["numbers"], checkpoint("numbers")
    with pytest.warns(UserWarning, match="an earlier jaxpmr wrote it"):
        resumed = pmr.sweep(function, checkpoint=folder, **grid)
    np.testing.assert_equal(resumed.values, pickled["numbers"].values)
    with pytest.warns(UserWarning, match="an earlier jaxpmr wrote it"):
        grown = pmr.sweep(function, checkpoint=folder, **grid | {"x": [0, 1, 2, 3]})
    assert np.array_equal(grown.draw[1:], resumed.draw)
    assert grown.product[:, 0].tolist() == [0, 3, 6, 9]


def test_an_old_checkpoint_still_refuses_another_grid_or_function(checkpoint, monkeypatch):
    (function, grid), folder = released.sweeps()["numbers"], checkpoint("numbers")
    with pytest.raises(ValueError, match=r"another grid.* x"):
        pmr.sweep(function, checkpoint=folder, **grid | {"x": [1, 2, 4]})
    monkeypatch.setattr(released, "SCALE", 4.0)
    with pytest.raises(ValueError, match=r"another function.*SCALE"):
        pmr.sweep(function, checkpoint=folder, **grid)


def test_an_old_checkpoint_knows_its_families_penalties_and_dicts(checkpoint):
    (function, grid), folder = released.sweeps()["parts"], checkpoint("parts")
    for name, values in grid.items():
        with pytest.raises(ValueError, match=f"another grid.* {name}"):
            pmr.sweep(function, checkpoint=folder, **grid | {name: values[::-1]})
    with pytest.warns(UserWarning, match=r"gives 8 of the cells.*changed: an earlier"):
        assert pmr.sweep(function, checkpoint=folder, **grid)[1, 0, 1] == "student_t, lasso, 2"


def test_fits_in_the_last_releases_checkpoint_stack_with_those_that_have_criteria(tmp_path):
    folder = shutil.copytree(FOLDER.parent / "d54dede/penalised", tmp_path / "penalised")
    for reused in (2, 3):
        grown = pmr.sweep(released.penalised, lam=[1.0, 2.0, 3.0], checkpoint=folder)
        (fits, paths), (fit, path) = grown.values, released.penalised(1.0)
        assert grown.reused == reused and not grown.errors
        assert np.isnan(fits.bic).tolist() == [True, True, False]
        close(fits.coef[0], fit.coef, 1e-3)
        close(paths.bic[0], path.bic, 1e-3)


def test_old_selections_in_a_checkpoint_stack_with_new_ones(checkpoint, pickled):
    (function, grid), folder = released.sweeps()["selections"], checkpoint("selections")
    with warnings.catch_warnings(action="ignore"):
        old = pmr.sweep(function, checkpoint=folder, **grid)
        pmr.sweep(function, checkpoint=folder, wild=[0, 1, 2])
        grown = pmr.sweep(function, checkpoint=folder, wild=[0, 1, 2])
    assert not grown.errors
    assert old.values.posterior.features is None
    assert [cell.posterior.features is None for cell in grown] == [True, True, False]
    for kept in (old[0], grown[0], grown.values[0]):
        close(kept.predict(released.X), pickled["selections"][0].predict(released.X), 1e-12)
    assert repr(grown[0]) == repr(old[0])
    assert np.array_equal(grown.coef[:2], pickled["selections"].coef)
    assert list(grown.cautioned) == [(1,), (2,)]
    assert grown[1].cautions == grown[2].cautions != grown[0].cautions
    close(grown.row_probs[2], grown.row_probs[1], 0.1)
