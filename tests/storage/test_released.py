"""What users stored with each release opens today: model files, pickles and checkpoints."""

import copy
import functools
import gzip
import io
import json
import pickle
import shutil
import sys
import warnings
from dataclasses import replace

import jax
import joblib
import numpy as np
import pytest

import jaxpmr as pmr
from tests import released
from tests.common import close
from tests.released import FIXTURES

RELEASES = ["ed96bfe", "69c4c91", "d54dede"]
EXPECTED = {name: json.loads((FIXTURES / name / "expected.json").read_text()) for name in RELEASES}
STORED = [(release, name) for release in RELEASES for name in EXPECTED[release]["summaries"]]
FOLDER = FIXTURES / "69c4c91"


@functools.cache
def unpickled(release, name="results"):
    with warnings.catch_warnings(action="ignore"), pmr.old_pickles():  # of scikit-learn's version
        return pickle.loads(
            gzip.decompress((FIXTURES / release / f"{name}.pickle.gz").read_bytes())
        )


@pytest.fixture
def pickled():
    return unpickled("69c4c91")


def assert_as_stored(model, release, name):
    if release != "ed96bfe":  # whose summaries had other lines
        assert repr(model) == EXPECTED[release]["summaries"][name]
    assert repr(model).split()[0] == EXPECTED[release]["summaries"][name].split()[0]
    expected = EXPECTED[release]["predictions"].get(name)
    if name == "classifier":
        assert released.predicted(model) == expected
    elif expected:
        close(released.predicted(model), expected, 1e-5)


@pytest.mark.parametrize(("release", "name"), STORED)
def test_a_pickle_or_a_file_opens_and_predicts_as_before(release, name):
    file, model = FIXTURES / release / f"{name}.pmr", unpickled(release)[name]
    for each in [model, pickle.loads(pickle.dumps(model)), *map(pmr.load, [file] * file.exists())]:
        assert_as_stored(each, release, name)


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_families_and_penalties_work_as_todays(release):
    factor = np.array([[1.5, 0.2], [0.1, 0.0], [2.0, 1.0]], np.float32)
    for part in unpickled(release, "parts"):
        if isinstance(part, pmr.Family):
            name = "cox_breslow" if (release, part.name) == ("69c4c91", "cox") else part.name
            today = pmr.families.BUILT_IN[name]()
            assert (part.nll, part.mean, part.kind) == (today.nll, today.mean, today.kind)
        elif isinstance(part, pmr.Penalty) and not part.adaptive:
            moved = part.prox(factor, 1.0, 0.5, **part.params)
            before, after = (part.value(z, 1.0, **part.params) for z in (factor, moved))
            assert np.square(moved - factor).sum() + after <= before, part


def modules_named_by(model):
    found = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(module)
            return super().find_class(module, name)

    Spy(io.BytesIO(pickle.dumps(model))).load()
    return {module for module in found if module.startswith("jaxpmr")}


def test_a_new_pickle_names_no_private_module():
    models = dict(unpickled("d54dede"))
    del models["penalised"], models["parts"]  # which hold penalties, and so their functions
    assert modules_named_by(models) == {"jaxpmr.storage"}


def test_the_migration_acts_only_inside_its_block(tmp_path):
    old = gzip.decompress((FIXTURES / "d54dede/results.pickle.gz").read_bytes())
    (tmp_path / "model.joblib").write_bytes(old)
    with warnings.catch_warnings(action="ignore"), pmr.old_pickles():
        with pmr.old_pickles():
            pass
        joblib.dump(joblib.load(tmp_path / "model.joblib"), tmp_path / "model.joblib")
    with pytest.raises(ModuleNotFoundError, match=r"jaxpmr\.fitting"):
        pickle.loads(old)
    assert not hasattr(pmr.Family, "__setstate__")
    assert_as_stored(joblib.load(tmp_path / "model.joblib")["regressor"], "d54dede", "regressor")


class MyFit(pmr.Fit):
    pass


def test_what_the_user_has_altered_is_pickled_whole():
    fit = unpickled("d54dede")["fit"]
    altered = replace(fit, family=replace(fit.family, expects="anything"), penalty="mine")
    for twin in (pickle.loads(pickle.dumps(altered)), copy.deepcopy(altered), copy.copy(altered)):
        assert (twin.family.expects, twin.penalty) == ("anything", "mine")
        assert jax.tree.structure(twin) == jax.tree.structure(altered)
    assert type(copy.copy(MyFit(**vars(fit)))) is MyFit
    with pytest.raises(ValueError, match="A newer jaxpmr"):
        pmr.storage.restore(pmr.storage.FORMAT_VERSION + 1, "Fit", {})


def test_old_results_keep_their_cautions_and_estimators_their_coefficients(pickled):
    for selections in (pickled["selections"], pmr.load(FOLDER / "selections.pmr").values):
        assert selections[0].cautions == ()
        assert "wild cell" in selections[1].cautions[0]
    assert pickled["regressor"].results_[0].cautions == pickled["regressor"].cautions_ != ()
    assert pickled["regressor"].coef_.shape == (3, 2)


@pytest.mark.filterwarnings("ignore:precision has no effect")
@pytest.mark.parametrize("release", RELEASES)
def test_an_old_estimator_fits_again(release):
    refitted = copy.copy(unpickled(release)["penalised"]).fit(released.FLAT, released.y)
    close(released.predicted(refitted), EXPECTED[release]["predictions"]["penalised"], 1e-4)


@pytest.fixture
def checkpoint(tmp_path):
    def copied(name, release="69c4c91"):
        folder = shutil.copytree(FIXTURES / release / name, tmp_path / name)
        if sys.version_info[:2] != (3, 11):  # the hash of code is that of one Python's
            file = folder / "sweep-function.json"
            if release == "69c4c91":
                file.write_text(json.dumps(json.loads(file.read_text()) | {"code": ""}))
            else:
                file.unlink()
        return folder

    return copied


@pytest.mark.filterwarnings("ignore:The checkpoint", "ignore::jaxpmr.CautionWarning")
@pytest.mark.parametrize("name", ["parts", "numbers", "selections", "held"])
def test_a_checkpoint_of_the_second_format_resumes_whole(name, checkpoint):
    held = released.holding_our_objects(), {"lam": [1.0, 2.0]}
    function, grid = (released.sweeps() | {"held": held})[name]
    resumed = pmr.sweep(function, checkpoint=checkpoint(name, "d54dede"), **grid)
    stored = unpickled("d54dede")["held_sweep" if name == "held" else name]
    assert resumed.reused == resumed.failed.size and not resumed.errors
    np.testing.assert_equal(jax.tree.leaves(resumed.values), jax.tree.leaves(stored.values))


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


@pytest.mark.slow
def test_fits_in_the_last_releases_checkpoint_stack_with_those_that_have_criteria(checkpoint):
    folder = checkpoint("penalised", "d54dede")
    for reused in (2, 3):
        grown = pmr.sweep(released.penalised, lam=[1.0, 2.0, 3.0], checkpoint=folder)
        (fits, paths), (fit, path) = grown.values, released.penalised(1.0)
        assert grown.reused == reused and not grown.errors
        assert np.isnan(fits.bic).tolist() == [True, True, False]
        close(fits.coef[0], fit.coef, 1e-3)
        close(paths.bic[0], path.bic, 1e-3)


@pytest.mark.slow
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
