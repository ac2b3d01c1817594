"""From the plant's exports to findings and predictions. Every model here has one shape."""

import json
import shlex
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest

import jaxpmr as pmr
from jaxpmr import cache
from jaxpmr.cli import main
from tests.plants import EXPORTS

QUICK = "--response result --precision 0.1"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return shutil.copytree(EXPORTS, tmp_path_factory.mktemp("cli") / "exports")


@pytest.fixture
def run(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("JAXPMR_CACHE", "off")

    def call(command, code=0):
        assert main(shlex.split(command)) == code, capsys.readouterr().err
        return capsys.readouterr()

    return call


@pytest.fixture
def predict(run, folder):
    def call(model, file):
        training = {"m.pmr": "ok_wide.csv", "p.pmr": "ok_profiles.csv --slices 3"}
        if not (folder / model).exists():
            run(f"select {training[model]} {QUICK} --save {model}")
        output = run(f"predict {model} {file} --json")
        return pd.DataFrame(json.loads(output.out)), output.err

    return call


def test_sets_and_intervals_agree_with_least_squares(run):
    found = json.loads(run(f"select units_in_header.csv {QUICK} --json").out)
    assert (found["row_sets"], found["col_sets"], found["cautions"]) == ([["Temp"]], [["3"]], [])
    wide = pd.read_csv("ok_wide.csv")
    (effect,), slope = found["effects"], np.polyfit(wide.Temp_3, wide.result, 1)[0]
    assert (effect["variable"], effect["stage"], effect["unit"]) == ("Temp", "3", "C")
    assert 0.8 * slope < effect["low"] < slope < effect["high"] < 1.2 * slope


def test_a_caution_is_in_the_result_and_is_one_warning(run):
    for form in ("--json", ""):
        output = run(f"select sentinel.csv {QUICK} {form}")
        assert output.out.count("--na -9999") == output.err.count("--na -9999") == 1
        assert "missing='" not in output.out + output.err


def test_intervals_hold_the_outcomes_and_widen_with_the_level(predict):
    found, said = predict("m.pmr", "ok_wide.csv")
    narrow, _ = predict("m.pmr", "ok_wide.csv --level 0.5")
    assert pd.read_csv("ok_wide.csv").result.between(found.low, found.high).mean() >= 0.8
    assert ((found.low < narrow.low) & (narrow.high < found.high)).all()
    assert "warning" not in said


def test_readings_far_outside_the_training_range(predict):
    assert predict("m.pmr", "new_fahrenheit.csv")[1].count("far outside") == 1
    pd.read_csv("units_in_header.csv").rename(columns=lambda c: c.replace("(C)", "(F)")).to_csv(
        "f.csv"
    )
    pmr.save(pmr.load("m.pmr"), "c.pmr", notes=pmr.load_notes("m.pmr") | {"units": ["°C", "", ""]})
    assert "'Temp' is in F here, but was in °C" in predict("c.pmr", "f.csv")[1]


def test_a_batch_shorter_than_any_in_training(predict):
    assert (
        "shorter than any in training (2.5 h): B01 (60 min)"
        in predict("p.pmr", "new_half_batch.csv")[1]
    )
    full, said = predict("p.pmr", "new_full_batch.csv")
    assert "warning" not in said
    assert predict("p.pmr", "per_batch")[0].prediction[0] == pytest.approx(full.prediction[0])


def test_only_the_variables_that_carry_weight_are_needed(predict, run):
    wide = pd.read_csv("ok_wide.csv")
    wide.assign(**wide.filter(like="Flow").mean())[:3].to_csv("level.csv", index=False)
    found, level = (predict("m.pmr", f)[0] for f in ("new_no_unused_variable.csv", "level.csv"))
    np.testing.assert_allclose(found.prediction, level.prediction, rtol=1e-6)
    wide[["batch", "Temp_3"]][:3].assign(Flow_1=[6, None, 7]).to_csv("few.csv", index=False)
    few = predict("m.pmr", "few.csv")[0]
    assert few.prediction.between(level.low, level.high).all()
    wide.drop(columns="Temp_3").to_csv("lacking.csv", index=False)
    assert "Temp at stage 3" in run("predict m.pmr lacking.csv", code=1).err


@pytest.mark.slow
def test_lots_order_and_covariates_reach_every_procedure(run, monkeypatch):
    wide, number = pd.read_csv("ok_wide.csv"), np.arange(30)
    wide = wide.assign(lot=number // 5, turn=30 - number, line=number % 3 + 1)
    wide.assign(result=wide.result + 20 * (wide.line == 2)).to_csv("lots.csv", index=False)
    seen = []

    def spy(table, y, family, **options):
        seen.append(table)  # which declares them to each procedure
        raise ValueError("Not run.")

    monkeypatch.setattr(pmr, "cross_validate", spy)
    monkeypatch.setattr(pmr, "stability", spy)
    flags = "--group lot --order turn --categorical line --stability --report r.html --save l.pmr"
    assert json.loads(run(f"select lots.csv {QUICK} {flags} --json").out)["rows"] == ["Temp"]
    assert pmr.load("l.pmr").posterior.draws.spreads.shape[2] == 2  # one for lots, one for drift
    assert [(t.groups[7], t.order[7], t.covariates.line.iloc[7]) for t in seen] == [
        ("1", 23, "2")
    ] * 2

    new = wide[wide.line == 2].drop(columns=["lot", "turn"])
    new.to_csv("line2.csv", index=False)
    predicted = json.loads(run("predict l.pmr line2.csv --json").out)["prediction"]
    np.testing.assert_allclose(predicted, new.result + 20, atol=2)
    assert "no column 'line'" in run("predict l.pmr ok_wide.csv", code=1).err


@pytest.mark.parametrize(
    "file", ["newest_first.csv", "zone_first.csv", "index_column.csv", "plain.h5"]
)
def test_models_of_the_first_release_predict_as_they_did(predict, file):
    wide = pd.read_csv("ok_wide.csv")
    with h5py.File("plain.h5", "w") as arrays:
        arrays["X"] = wide.iloc[:, 1:10].to_numpy().reshape(30, 3, 3)
    name = file.split(".")[0]
    expected = pd.read_csv("first_release/predictions.csv")[name]
    np.testing.assert_allclose(
        predict(f"first_release/{name}.pmr", file)[0].prediction, expected, rtol=1e-9
    )


def test_the_cache_is_on_unless_a_flag_turns_it_off(run, monkeypatch):
    calls = []
    monkeypatch.setattr(cache, "enable_cache", lambda: calls.append("on"))
    for flags in ("--no-cache", ""):
        run(f"predict first_release/zone_first.pmr zone_first.csv {flags}")
        assert calls == ["on"] * (not flags)
