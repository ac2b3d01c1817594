"""Exports as plants write them: each is read rightly, or refused with advice that works."""

import json
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxpmr.cli import main
from jaxpmr.tables import TableWarning, read
from tests import plants
from tests.common import ROOT
from tests.plants import EXPORTS, advised

TIMED = "--slices 3 --time timestamp"


@pytest.fixture
def inspect(capsys, monkeypatch):
    """What ``jaxpmr inspect --json`` finds; an error comes as its ``problem``."""
    monkeypatch.chdir(EXPORTS)

    def call(command, *more):
        code = main(["inspect", *shlex.split(command), *more, "--response", "result", "--json"])
        output = capsys.readouterr()
        return {"problem": output.err, "warnings": []} if code else json.loads(output.out)

    return call


@pytest.mark.parametrize(
    ("command", "stages", "said"),
    [
        ("total_row.csv", "1 2 3", "summary line(s), from line 32: 'Total'"),
        ("merged_batch.xlsx", "Heat Hold Cool", "Merged cells"),
        ("merged_batch.xlsx --missing drop", "Heat Hold Cool", "Merged cells"),
        ("zone_first.csv", "Zone1 Zone2 Zone3", "{stage}_{variable}"),
        ("two_headers.csv", "Heat Hold Cool", "Two header lines"),
        ("units_in_header.csv", "1 2 3", "wide"),
        (
            "two_sheets.xlsx --sheet Process --responses two_sheets.xlsx",
            "Heat Hold Cool",
            "'Quality'",
        ),
        ("two_sheets.xlsx --sheet Process", "Heat Hold Cool", "'Quality'"),
        ("two_sheets.xlsx", "Heat Hold Cool", "'Quality'"),
        ("padded_ids.csv --responses padded_ids_lab.csv", "Heat Hold Cool", "001 to 1"),
        ("gbk.csv --encoding gbk", "Heat Hold Cool", "stages"),
    ],
)
def test_files_that_hold_the_clean_wide_data(inspect, command, stages, said):
    found = inspect(command)
    assert (found["problem"], found["warnings"], found["stages"]) == (None, [], stages.split())
    assert found["digest"] == inspect("ok_wide.csv")["digest"]
    assert said in " ".join(found["notes"])


@pytest.mark.parametrize(
    "command",
    [
        "epoch_time.csv --slices 3",
        "step_1_10_profiles.csv --layout profiles",
        f"us_times.csv {TIMED}",
        f"de_times.csv {TIMED}",
        f"clock_times.csv {TIMED}",
        f"units_row.csv {TIMED}",
        f"units_row.csv {TIMED} --missing drop",
        f"repeated_header.csv {TIMED}",
        f"long_value_name.csv {TIMED} --value degrees",
        "two_keys.csv --slices 3 --sample lot --sample unit",
    ],
)
def test_files_that_hold_the_clean_profiles(inspect, command):
    found = inspect(command)
    assert (found["problem"], found["warnings"]) == (None, [])
    assert found["variables"] == ["Temp", "Pressure", "Flow"]
    assert found["digest"] == inspect("ok_profiles.csv --slices 3")["digest"]


def test_the_clean_files_are_read_as_pandas_reads_them():
    wide, lines = (pd.read_csv(EXPORTS / name) for name in ("ok_wide.csv", "ok_profiles.csv"))
    expected = wide.iloc[:, 1:10].to_numpy().reshape(30, 3, 3).swapaxes(1, 2)
    np.testing.assert_array_equal(read(EXPORTS / "ok_wide.csv", "result").X, expected)
    expected = lines.iloc[:, 2:5].to_numpy().reshape(30, 3, 2, 3).mean(2).swapaxes(1, 2)
    np.testing.assert_allclose(read(EXPORTS / "ok_profiles.csv", "result", slices=3).X, expected)


@pytest.mark.filterwarnings("ignore::jaxpmr.tables.TableWarning")
@pytest.mark.parametrize(
    ("file", "options", "variables"),
    [
        ("newest_first.csv", {"slices": 3}, "Temp Pressure Flow"),
        ("index_column.csv", {}, "Temp Pressure"),
        ("percent_variable.csv", {}, "Valve Pressure Flow"),
        ("percent_response.csv", {}, "Temp Pressure Flow"),
        ("on_off.csv", {}, "Temp Pressure Flow Pump"),
        ("units_in_header_2vars.csv", {}, "Temp Pressure"),
        ("sentinel.csv", {"na": -9999, "missing": "drop"}, "Temp Pressure Flow"),
        (
            "quality_flag.csv",
            {"slices": 3, "time": "timestamp", "missing": "drop"},
            "Temp Pressure Flow",
        ),
        (
            "bad_cells.csv",
            {"slices": 3, "time": "timestamp"},
            "Temp Pressure Flow",
        ),
    ],
)
def test_the_result_follows_the_first_variable_at_the_last_stage(file, options, variables):
    table = read(EXPORTS / file, "result", **options)
    assert (table.row_names, len(table.col_names)) == (tuple(variables.split()), 3)
    assert np.corrcoef(table.X[:, 0, 2], table.y)[0, 1] > 0.95


def test_units_and_percentages(inspect):
    assert read(EXPORTS / "units_in_header.csv", "result").units == ("C", "bar", "l/min")
    table = read(EXPORTS / "units_row.csv", "result", slices=3)
    assert (table.units, table.response_unit) == (("degC", "bar", "l/min"), "%")
    response = inspect("percent_response.csv")["response"]
    assert (response["family"], response["min"], response["unit"]) == ("gaussian", 45, "%")
    assert inspect("on_off.csv")["values"]["Pump"]["max"] == 1


def test_a_folder_has_a_sample_in_each_file(inspect):
    found = inspect("per_batch --responses lab.csv --slices 3")
    assert found["samples"] == ["B01", "B02", "B03"]
    assert (
        found["digest"]
        == inspect("ok_profiles.csv --slices 3 --where 'timestamp<2024-03-04'")["digest"]
    )
    assert (
        found["digest"]
        == inspect(
            "per_batch/B01.csv per_batch/B02.csv per_batch/B03.csv --responses lab.csv --slices 3"
        )["digest"]
    )


@pytest.mark.parametrize(
    ("command", "said", "unsaid"),
    [
        (
            "two_routes.csv",
            "OvenA: 20 samples, mean response 70.12; route 2, through OvenB: 10",
            "--missing",
        ),
        ("two_routes.csv --missing drop", "different routes", "--missing"),
        ("two_routes.csv --missing impute", "mean response 150.1", "--missing"),
        ("sentinel.csv", "B05 at line 6, column 'Temp_3'; sample B18 at line 19", "B01"),
        (f"quality_flag.csv {TIMED}", "4 line(s) have quality = Bad", "B02"),
        (f"long_value_name.csv {TIMED}", "--value degrees", "--variable"),
        (
            "label_typo.csv",
            "only one sample, and may be a misspelling: '0K' (sample B04)",
            "--family",
        ),
        (
            "stage_typo.csv",
            "B02 has the stage 'Cooling', at line 7; is it a misspelling of 'Cool'?",
            "B01",
        ),
        ("ok_profiles.csv --time timestamp", "--slices 3", "--stage"),
        ("two_keys.csv --slices 3", "--sample lot --sample unit", "--stage"),
    ],
)
def test_messages_name_the_cause_and_their_flags_work(inspect, command, said, unsaid):
    found = inspect(command)
    message = found["problem"] or " ".join(found["warnings"])
    assert said in message
    assert unsaid not in message
    assert advised(message)
    for flags in advised(message):
        mended = inspect(command, *flags)
        assert (mended["problem"], mended["warnings"]) == (None, []), flags
        assert len(mended["samples"]) >= (10 if "--route" in flags else 27)


def test_a_clock_taken_for_the_stage_is_refused(inspect):
    message = inspect("ok_profiles.csv --stage timestamp --missing impute")["problem"]
    assert "most cells would be empty" in message
    assert inspect("ok_profiles.csv", *advised(message)[0])["shape"] == [30, 3, 3]


def _spoiled(layout, change):
    table, options = plants.frame(layout)
    return change(table.astype(object)), " ".join(f"--{k} {v}" for k, v in options.items())


def _set(column, rows, value):
    def change(table):
        table.loc[table.index[rows], column] = value
        return table

    return change


SPOILED = {
    "an unknown word": _spoiled("stages", _set("Temp", [4], "kaputt")),
    "an unknown word in a long table": _spoiled("long", _set("value", [4], "no luck")),
    "a word for the response": _spoiled("wide", _set("result", [4], "pending")),
    "a text tag": _spoiled(
        "long", lambda t: pd.concat([t, t[:36].assign(tag="Recipe", value="A")])
    ),
    "infinity": _spoiled("wide", _set("Temp_Heat", [4], "inf")),
    "a blank key": _spoiled("stages", _set("stage", [4], "")),
    "a blank time": _spoiled("profiles", lambda t: _set("timestamp", [2], "")(t[::-1])),
    "a sensor that few have": _spoiled("stages", _set("Flow", slice(9, None), "")),
    "a cell missing in most samples": _spoiled("long", lambda t: t.drop(index=range(0, 108, 10))),
    "repeated readings": _spoiled("stages", lambda t: pd.concat([t, t[:2]])),
    "two keys": _spoiled("stages", lambda t: t.assign(batch=t.index // 9, unit=t.index // 3 % 3)),
    "unnamed tags": _spoiled(
        "long profiles", lambda t: t.rename(columns={"tag": "point", "value": "x"})
    ),
    "tags under another name": _spoiled(
        "long", lambda t: t.rename(columns={"tag": "point", "value": "x"})
    ),
    "stages under another name": _spoiled("stages", lambda t: t.rename(columns={"stage": "where"})),
    "no stages": (plants.frame("profiles")[0], ""),
    "no stages in a long table": (plants.frame("long profiles")[0], ""),
    "too many slices": (plants.frame("profiles")[0], "--slices 9"),
    "a misspelt tag": _spoiled("long", _set("tag", [4], "Tmep")),
    "a code in the response": _spoiled("wide", _set("result", [4], -999)),
    "days or months": (
        plants.frame("profiles")[0][:36].assign(
            timestamp=lambda t: pd.to_datetime(t.timestamp).dt.strftime("%d/%m/%Y %H:%M")
        ),
        TIMED,
    ),
}


@pytest.mark.parametrize("fault", SPOILED)
def test_advice_leads_to_a_table_with_most_of_the_data(inspect, fault, tmp_path):
    table, flags = SPOILED[fault]
    command = f"{shlex.quote(str(plants.save(plants.rows_of(table), tmp_path / 'a.csv')))} {flags}"

    def follow(flags, depth):
        found = inspect(command, *flags)
        if not (message := found["problem"] or " ".join(found["warnings"])):
            assert depth, "the fault went unnoticed"
            assert 2 * len(found["samples"]) >= table.batch.nunique()
            return
        assert advised(message) and depth < 2, message
        for run in advised(message):
            follow(flags + run, depth + 1)

    follow([], 0)


def test_read_issues_the_warnings_that_the_table_keeps():
    with pytest.warns(TableWarning, match="-9999") as caught:
        table = read(EXPORTS / "sentinel.csv", "result")
    assert [str(warning.message) for warning in caught] == list(table.warnings)
    assert "-9999" not in " ".join(table.notes)


def test_inspect_shows_the_axes_without_jax():
    code = (
        "import sys; from jaxpmr.cli import main\n"
        "assert not main(['inspect', 'tests/exports/index_column.csv', '--response', 'result'])\n"
        "assert 'jax' not in sys.modules"
    )
    result = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    for line in [
        "Stages: Heat, Hold, Cool",
        "Response: result; 45.2",
        "Gaps: none",
        "Left out: column 1",
    ]:
        assert line in result.stdout
