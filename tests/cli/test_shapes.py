"""From raw readings of any shape to findings, a report and predictions."""

import io
import json
import re

import numpy as np
import pandas as pd
import pytest

import jaxpmr as pmr
from jaxpmr.cli.commands import select
from jaxpmr.cli.messages import with_flags
from tests.common import ROOT, shared

QUICK = "--precision 0.1"


def predicted(output):
    return pd.read_csv(io.StringIO(output.out)).prediction


@pytest.mark.slow
def test_a_rise_in_vibration_is_found_by_flags_alone(run):
    draws = np.random.default_rng(0)
    is_faulty, readings = np.arange(60) % 3 == 0, draws.normal(size=(60, 90, 4))
    readings[is_faulty, 60:, 2] *= 1.8
    lines = pd.DataFrame(readings.reshape(-1, 4), columns=["Temp", "Flow", "Bearing", "Load"])
    lines.assign(
        batch=np.repeat(np.arange(60), 90), result=np.repeat(np.where(is_faulty, "bad", "ok"), 90)
    ).to_csv("raw.csv", index=False)
    command = f"select raw.csv --response result --slices 3 {QUICK}"
    assert run(command).out.startswith("No signal was found")
    found = json.loads(run(f"{command} --statistic spread --json --save m.pmr").out)
    (finding,) = found["explanation"]["findings"]
    assert (finding["variables"], finding["statistics"]) == (["Bearing"], ["spread"])
    assert finding["place"] == "in the last third of the batch"
    pd.read_csv("raw.csv")[["batch", "Bearing"]].to_csv("new.csv", index=False)
    assert ((predicted(run("predict m.pmr new.csv")) > 0.5) == is_faulty).mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("is_flat", [False, True])
def test_causes_that_are_measured_once(run, is_flat):
    draws = np.random.default_rng(1)
    names = ["Melt", "Cushion"] if is_flat else ["Temp_1", "Temp_2", "Flow_1", "Flow_2"]
    lines = pd.DataFrame(draws.normal(size=(90, len(names) + 2)), columns=[*names, "Damp", "Ash"])
    lines["Supplier"] = draws.choice(["Alder", "Birch", "Cedar"], 90)
    lines["result"] = lines.Damp + 2 * (lines.Supplier == "Birch") + 0.3 * draws.normal(size=90)
    lines.to_csv("a.csv", index=False)
    found = json.loads(
        run(f"select a.csv --response result --keep Supplier --json --save m.pmr {QUICK}").out
    )
    assert found["rows"] == ["Damp", "Supplier = Birch"]
    assert found["row_probs"]["Ash"] < 0.3
    assert [finding["place"] for finding in found["explanation"]["findings"]] == ["", ""]
    every = predicted(run("predict m.pmr a.csv"))
    assert np.corrcoef(every, lines.result)[0, 1] > 0.95
    lines[lines.Supplier != "Birch"].drop(columns="result")[:2].to_csv("b.csv", index=False)
    np.testing.assert_allclose(
        predicted(run("predict m.pmr b.csv")), every[lines.Supplier != "Birch"][:2]
    )
    lines.assign(Supplier="Damson").to_csv("b.csv", index=False)
    assert "Supplier = Birch" in run("predict m.pmr b.csv", code=1).err
    lines.assign(Damp=np.nan, Ash=np.nan)[:1].to_csv("b.csv", index=False)
    assert "Damp at stage once" in run("predict m.pmr b.csv", code=1).err


@pytest.mark.slow
def test_survival_and_a_report_that_states_its_command(run, tmp_path, monkeypatch, capsys):
    draws = np.random.default_rng(2)
    lines = pd.DataFrame(draws.normal(size=(120, 4)), columns=["a_1", "a_2", "b_1", "b_2"])
    life = draws.exponential(size=120) * np.exp(-lines.b_2)
    lines.assign(hours=life.clip(upper=2), failed=life < 2).to_csv("a.csv", index=False)
    before, validate = [], pmr.cross_validate

    def watched(*args, **options):
        before.append(capsys.readouterr().out)
        return validate(*args, **options)

    monkeypatch.setattr(pmr, "cross_validate", watched)
    command = f"select a.csv --response hours --event failed --report r.html --save m.pmr {QUICK}"
    after = run(command)
    assert re.search(r"1\. b higher by 1 at stage 2 goes with a rise of .* the hazard", before[0])
    assert "concordance" in after.out
    assert "b higher by" not in after.out
    assert "cross-validation:" in after.err
    assert f"<code>jaxpmr {command}</code>" in (tmp_path / "r.html").read_text()
    assert np.corrcoef(np.log(predicted(run("predict m.pmr a.csv"))), lines.b_2)[0, 1] > 0.95
    assert "--event" in run("select a.csv --response hours --family weibull", code=1).err


def test_a_loss_keeps_its_digits():
    skill = pmr.Skill({"r2": 0.5, "loss": 1.234e-11}, {"r2": 0.0, "loss": 2.5e-11}, np.ones(2), [])
    assert "1.23e-11 (without X: 2.50e-11)" in str(skill)


def test_advice_names_flags_that_exist():
    flags = {name for option in select.params for name in option.opts}
    for folder in ("tables", "cli"):
        for file in (ROOT / "jaxpmr" / folder).rglob("*.py"):
            named = set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", file.read_text()))
            named |= {f"--{name}" for name in re.findall(r"\bflag\('([a-z-]+)'", file.read_text())}
            assert named - flags <= {"--help", "--level", "--output"}, file
    cautioning = "bayes/serial_dependence", "bayes/noise_cautions", "bayes/model_checks"
    for module in (*cautioning, "preprocessing/cellwise_outliers"):
        texts = re.findall(r'"([^"\n]* [^"\n]*)"', (ROOT / f"jaxpmr/{module}.py").read_text())
        assert not re.findall(r"\b[a-z_]+=(?![={])", with_flags(" ".join(texts))), module


def test_a_wide_export_keeps_every_column():
    table = pmr.tables.read(shared("liveline_wide.csv"), "Stage1_Output_Measurement0_U_Actual")
    assert table.left_out == ("time_stamp",)
    assert (~table.gaps).sum() == 114
    assert table.col_names[:3] == ("Machine1", "Machine2", "Machine3")
