"""The command line, and the files that it writes."""

import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxpmr import load
from tests.common import ROOT, B, planted

NAMES = ["flow", "<script>", "speed", "load", "=1+1", "heat"]


def wide(family="bernoulli", **options):
    X, y = planted(family, **options)
    columns = {f"{name}_{k + 1}": X[:, j, k] for j, name in enumerate(NAMES) for k in range(4)}
    return pd.DataFrame(
        {"batch": ["=1+1", *(f"{i:03}" for i in range(1, 100))], **columns, "result": y}
    )


def test_from_a_file_to_a_report_and_predictions(run, tmp_path):
    frame = wide(coef=2 * B).assign(result=lambda f: np.where(f.result, "fail", "pass"))
    frame.to_csv("plant.csv", index=False)
    output = run(
        "select plant.csv --response result --json --report report.html"
        " --save model.pmr --precision 0.1"
    )
    found = json.loads(output.out)
    assert (found["rows"], found["cols"]) == (["<script>", "=1+1"], ["1", "2", "3"])
    assert "Layout: wide" in output.err
    assert "The event is result = fail" in output.err
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page
    assert "http:" not in page
    assert all(
        part in page
        for part in ["&lt;script&gt;", "Association is not cause", "Null model", "image/png"]
    )

    expected = run("predict model.pmr plant.csv").out
    predicted = pd.read_csv(io.StringIO(expected), dtype={"sample": str})
    assert predicted["sample"][:2].tolist() == ["'=1+1", "001"]
    assert (predicted["class"] == frame.result).mean() > 0.85
    frame.iloc[:, ::-1].drop(columns="result").to_csv(
        "reordered.csv", index=False, sep=";", decimal=","
    )
    assert run("predict model.pmr reordered.csv").out == expected
    frame.filter(regex="^(?!<script>)").to_csv("short.csv", index=False)
    assert "variable '<script>'" in run("predict model.pmr short.csv", code=1).err


@pytest.mark.slow
def test_no_signal_is_said_first(run, tmp_path):
    wide("gaussian", coef=0 * B).to_csv("plant.csv", index=False)
    assert run("select plant.csv --response result --report r.html --precision 0.1").out.startswith(
        "No signal was found"
    )
    assert "<h1>No signal was found" in (tmp_path / "r.html").read_text()


@pytest.mark.slow
def test_stability_adds_rates(run):
    wide("gaussian").to_csv("plant.csv", index=False)
    found = json.loads(
        run("select plant.csv --response result --criterion bic --stability --json").out
    )
    assert found["row_rates"]["<script>"] == 1


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        ("select absent.csv --response y", 2, "does not exist"),
        ("select plant.csv", 2, "--response"),
        ("select plant.csv --response nope", 1, "no column 'nope'"),
        ("select plant.csv --response result", 1, "--family poisson, multinomial or gaussian"),
        ("select plant.csv --response result --family bernoulli", 1, "between 0 and 1"),
        ("select plant.csv --response result --report plant.csv", 2, "used twice"),
        ("select plant.csv --response result --save no/folder", 2, "does not exist"),
        ("predict plant.csv plant.csv", 1, "not a jaxpmr model"),
    ],
)
def test_errors_are_one_line(run, command, code, message):
    wide().assign(result=np.arange(100) % 4).to_csv("plant.csv", index=False)
    output = run(command, code)
    assert output.out == ""
    assert message in output.err.splitlines()[-1]
    assert "Traceback" not in output.err


def python(code):
    return subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)


def test_help_does_not_load_jax():
    result = python(
        "import sys; from jaxpmr.cli import main; main(['select', '--help']); assert 'jax' not in "
        "sys.modules"
    )
    assert result.returncode == 0, result.stderr
    assert "--response" in result.stdout


def test_the_core_needs_no_extra_and_changes_no_setting():
    result = python(
        "import sys, jax\n"
        "sys.modules.update(dict.fromkeys(['pandas', 'sklearn', 'matplotlib', 'tqdm', 'click']))\n"
        "before = dict(jax.config.values); from jaxpmr import *\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "import jaxpmr.plot"
    )
    assert "its 'plot' extra" in result.stderr.splitlines()[-1]


@pytest.mark.slow
def test_slices_of_time_are_taken_as_ordered_and_stages_are_not(run):
    X, y = planted()
    lines = pd.DataFrame(X.mT.reshape(-1, 6), columns=list("abcdef"))
    lines = lines.assign(batch=np.arange(400) // 4, stage=np.arange(400) % 4, result=y.repeat(4))
    lines.to_csv("stages.csv", index=False)
    lines.drop(columns="stage").to_csv("log.csv", index=False)
    for given, is_ordered in [("stages.csv", False), ("log.csv --slices 4", True)]:
        run(f"select {given} --response result --save model.pmr --precision 0.1 --basis linear")
        chances = load("model.pmr").posterior.neighbour_probs
        assert not chances[0].any() and chances[1].all() == is_ordered
