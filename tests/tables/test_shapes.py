"""Processes as they are: several logs, variables that are measured once, and odd responses."""

import json
import shlex
import warnings
from types import SimpleNamespace

import h5py
import numpy as np
import pandas as pd
import pytest
import rdata
from hypothesis import given
from hypothesis import strategies as st

from jaxpmr.cli import main
from jaxpmr.tables import TableError, TableWarning, read
from tests import plants
from tests.plants import EXPORTS, LAYOUTS, SAMPLES, VARIABLES, X, Y, advised, frame, rows_of, save

SHAPES = EXPORTS / "shapes"
EVERY_LAYOUT = pytest.mark.parametrize("layout", LAYOUTS)
MOISTURE = dict(zip(SAMPLES, np.random.default_rng(1).normal(9, 1, 12).round(2), strict=True))
pytestmark = pytest.mark.filterwarnings("error::jaxpmr.tables.TableWarning")


@pytest.fixture
def inspect(capsys, monkeypatch):
    """What ``jaxpmr inspect --json`` finds; an error comes as its ``problem``."""
    monkeypatch.chdir(SHAPES)

    def call(command, *more):
        code = main(["inspect", *shlex.split(command), *map(str, more), "--json"])
        output = capsys.readouterr()
        return {"problem": output.err} if code else json.loads(output.out)

    return call


def row(table, name):
    """A variable's cells, without its gaps."""
    j = table.row_names.index(name)
    return table.X[:, j, ~table.gaps[j]]


def written(folder, **tables):
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return folder


@pytest.mark.parametrize("time", [None, "heat_start", "sampling_time"])
def test_each_log_has_its_own_clock(time):
    table = read(SHAPES / "two_logs", slices=2, time=time)
    np.testing.assert_allclose(table.X.mean(0), [[15, 35], [150, 350]], atol=0.2)
    assert not table.gaps.any()
    assert table.left_out == ()


@pytest.mark.parametrize("is_long", [False, True])
def test_logs_differ_in_length_and_order_and_one_holds_the_response(tmp_path, is_long):
    lines = frame("profiles")[0]
    first = lines[["batch", "timestamp", "Temp", "Pressure", "result"]]
    second = lines[["batch", "Flow"]].assign(elapsed=np.arange(72) % 6 / 4)[::-2]
    if is_long:
        first = first.melt(["batch", "timestamp", "result"], var_name="tag")
        second = second.melt(["batch", "elapsed"], var_name="tag")
    plants.assert_clean(read(written(tmp_path, a=first, b=second), "result", slices=3))


def test_files_that_share_a_variable_are_one_log(tmp_path):
    lines = frame("profiles")[0]
    is_late = np.arange(72) % 6 > 2
    folder = written(tmp_path, a=lines[~is_late].drop(columns="Flow"), b=lines[is_late])
    np.testing.assert_allclose(row(read(folder, "result", slices=3), "Temp"), X[:, 0])


def test_one_name_in_two_logs_is_doubted(tmp_path):
    lines = frame("profiles")[0]
    folder = written(tmp_path, a=lines.drop(columns="Flow"), b=lines.drop(columns="Pressure"))
    with pytest.warns(TableWarning, match="'Temp' is in files that otherwise hold different"):
        read(folder, "result", slices=3)


def test_a_variable_that_is_read_in_one_slice_stays_there():
    lines = frame("profiles")[0]
    table = read(lines.assign(Flow=lines.Flow.where(np.arange(72) % 6 > 3)), "result", slices=3)
    assert table.gaps[2].tolist() == [True, True, False]


def test_replicates_in_a_lab_file_are_no_log(tmp_path):
    lab = pd.DataFrame({"batch": SAMPLES * 2, "result": [*Y, *Y], "hardness": np.arange(24) / 7})
    folder = written(tmp_path, a=frame("profiles")[0].drop(columns="result"), b=lab)
    plants.assert_clean(read(folder, "result", slices=3))


def test_a_slice_is_missing_only_if_it_has_no_reading(tmp_path):
    lines = pd.read_csv(SHAPES / "sparse_readings.csv")
    table = read(SHAPES / "sparse_readings.csv", "result", slices=2, time="hour")
    means = lines.groupby(["batch", lines.hour >= lines.hour.max() / 2]).Assay.mean()
    np.testing.assert_allclose(row(table, "Assay").ravel(), means)
    assert f"{lines.Assay.isna().sum()} reading(s) are missing" in " ".join(table.notes)

    profiles = np.repeat(X, 2, 2)
    profiles[0, 0, 0] = np.nan
    np.savez(tmp_path / "a.npz", X=profiles)
    np.testing.assert_allclose(read(tmp_path / "a.npz", slices=3).X, X)
    profiles[0, 0, 1] = np.nan
    np.savez(tmp_path / "a.npz", X=profiles)
    with pytest.raises(TableError, match="1 cell"):
        read(tmp_path / "a.npz", slices=3)


@pytest.mark.parametrize("sheets", ["--sheet Mixer --sheet Oven", "--sheet '*'"])
def test_sheets_are_joined_by_batch(inspect, sheets):
    found = inspect(f"two_blocks.xlsx {sheets}")
    assert (found["variables"], found["problem"]) == (["Speed", "Torque", "Temp", "Fan"], None)
    assert len(found["samples"]) == 12


@pytest.mark.parametrize("results", ["Mixer", "Lab"])
def test_flat_sheets_in_different_orders(tmp_path, results):
    flat = pd.DataFrame({"batch": SAMPLES, **dict(zip(VARIABLES, X[..., 0].T, strict=True))})
    parts = {"Mixer": flat.iloc[:, :3], "Oven": flat.iloc[::-1, [0, 3]], "Lab": flat[["batch"]]}
    parts[results] = parts[results].assign(result=Y)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for title, part in parts.items():
            part.to_excel(book, sheet_name=title, index=False)
    table = read(tmp_path / "a.xlsx", "result", sheet=["Mixer", "Oven"])
    np.testing.assert_array_equal(table.X, X[..., :1])
    np.testing.assert_array_equal(table.y, Y)


@pytest.mark.parametrize("suffix", ["csv", "txt", "xlsx"])
@pytest.mark.parametrize("has_clock", [False, True])
def test_a_first_line_of_numbers_is_data(tmp_path, suffix, has_clock):
    for file in sorted((SHAPES / "no_header").iterdir()):
        lines = pd.read_csv(file, header=None)
        if has_clock:
            lines.insert(0, "t", [f"2024-03-01 10:0{k}:00" for k in range(len(lines))])
        save(rows_of(lines)[1:], tmp_path / f"{file.stem}.{suffix}")
    first = np.loadtxt(SHAPES / "no_header/cell1.csv", delimiter=",")
    for folder in (tmp_path, SHAPES / "no_header"):
        table = read(folder, slices=2)
        np.testing.assert_allclose(table.X[0].T, first.reshape(2, -1, 3).mean(1))
        assert "no header" in table.notes[0]


@pytest.mark.parametrize("header", [[0, 1, 2], [400, 402, 404], [400.1, 402.3, 404.2]])
def test_numbers_can_still_be_names(tmp_path, header):
    file = save([header, *X[:, 2].tolist()], tmp_path / "a.csv")
    with warnings.catch_warnings(action="ignore"):
        table = read(file)
    np.testing.assert_array_equal(table.X[..., 0], X[:, 2])
    assert "--header no" in " ".join(table.notes + table.warnings)
    assert len(read(file, header=False)) == 1 + len(read(file, header=True)) == 13


def test_a_measurement_called_stage(inspect):
    command = "variable_called_stage.csv --response status"
    (flags,) = advised(inspect(command)["problem"])
    assert flags[0] == "--slices"
    found = inspect(command, *flags)
    assert (found["variables"], found["problem"]) == (["marker", "albumin", "stage"], None)


@pytest.mark.parametrize(("file", "response"), [("flat", "result"), ("one_stage", "quality")])
def test_a_flat_table_has_one_stage(file, response):
    lines, table = pd.read_csv(SHAPES / f"{file}.csv"), read(SHAPES / f"{file}.csv", response)
    assert (table.row_names, table.col_names) == (tuple(lines.columns[:3]), ("once",))
    np.testing.assert_array_equal(table.X[..., 0], lines.iloc[:, :3])
    assert "measured once" in table.notes[0]


def test_a_misspelt_keep_is_warned_of():
    with pytest.warns(TableWarning, match="--keep Suplier names no column"):
        table = read(SHAPES / "flat.csv", "result", keep="Suplier")
    assert repr(table).splitlines()[0].endswith(" variables x 1 stage")


def test_a_model_that_has_the_one_stage_still_finds_it():
    names = ("T1", "T2", "T3"), ("hour",)
    model = SimpleNamespace(names=names, coef=np.ones((3, 1)), center=np.zeros((3, 1)))
    table = read(SHAPES / "one_stage.csv", like=model)
    np.testing.assert_array_equal(table.X, read(SHAPES / "one_stage.csv", "quality").X)


def test_lines_with_unknown_keys_are_not_taken_for_a_flat_table():
    lines = frame("stages")[0].rename(columns={"batch": "Charge", "stage": "Abschnitt"})
    with pytest.raises(TableError, match="pass --sample Charge, with --stage"):
        read(lines, "result")
    with pytest.raises(TableError, match="--last needs several readings"):
        read(lines, "Flow", last=True)


def test_a_flat_table_keeps_a_sorted_first_column_and_labels_that_are_digits():
    lines = pd.DataFrame({"age": 20 + 3 * np.arange(9), "line": list("AB7") * 3, "y": Y[:9]})
    assert read(lines, "y").row_names == ("age",)
    with pytest.raises(TableError, match="'about 20' at row 1"):
        read(lines.assign(age=["about 20", *lines.age[1:]]), "y")
    assert read(lines, "y", keep="line").row_names == ("age", "line = 7", "line = A", "line = B")


def test_a_stage_that_few_batches_have(inspect):
    message = inspect("rare_stage.csv --response result")["problem"]
    assert "are blank" in message
    assert "misspelling" not in message
    for flags in advised(message):
        assert inspect("rare_stage.csv --response result", *flags)["problem"] is None
    lines = pd.read_csv(SHAPES / "rare_stage.csv")
    long = lines.melt(["batch", "result"]).dropna()
    long[["variable", "stage"]] = long.variable.str.split(expand=True)
    with pytest.raises(TableError, match="blank for all but 3"):
        read(long, "result")
    for source in (SHAPES / "rare_stage.csv", long):
        table = read(source, "result", blank=0)
        np.testing.assert_array_equal(table.X.reshape(60, -1), lines.iloc[:, 1:-1].fillna(0))


def test_runs_are_joined_by_their_numbers():
    results = pd.read_csv(SHAPES / "runs_results.csv")
    for other in (SHAPES / "runs_results.csv", results[::-1].assign(feed=3)):
        table = read(SHAPES / "runs", "result", responses=other, slices=2)
        np.testing.assert_array_equal(table.y, results.result)
    with pytest.raises(TableError):  # either column could be the key
        read(SHAPES / "runs", "result", responses=results.assign(rank=9 - results.No), slices=2)
    for labels in ([f"trial{k}" for k in results.No], results.No - 1):
        with pytest.raises(TableError, match="No identifier matches"):
            read(SHAPES / "runs", "result", responses=results.assign(No=labels), slices=2)


def test_a_blank_response_gets_one_message(inspect):
    found = inspect("blank_response.csv --response result")
    assert "B03" in found["problem"]
    assert "ropped" not in " ".join(found["notes"] + found["warnings"])
    found = inspect("blank_response.csv --response result --missing drop")
    assert found["problem"] is None
    assert "Dropped 1 sample(s) with no response: B03." in found["notes"]


@EVERY_LAYOUT
@pytest.mark.parametrize("is_apart", [False, True])
def test_a_variable_that_is_measured_once_is_kept(tmp_path, layout, is_apart):
    lines, options = frame(layout)
    if is_apart:
        once = pd.DataFrame({"batch": MOISTURE.keys(), "Moisture": MOISTURE.values()})[::-1]
        source = written(tmp_path, a=lines, b=once)
    else:
        source = lines.assign(Moisture=lines.batch.map(MOISTURE))
    table = read(source, "result", **options)
    assert (row(table, "Moisture") == np.c_[[*MOISTURE.values()]]).all()
    np.testing.assert_allclose(row(table, "Flow"), X[:, 2])
    assert table.left_out == ()
    assert "gaps" not in " ".join(table.notes) or layout == "stages"


def test_once_in_a_long_table_and_at_any_time_of_a_profile():
    lines = frame("long")[0]
    more = pd.DataFrame({"batch": SAMPLES, "tag": "Moisture", "value": MOISTURE.values()})
    table = read(pd.concat([more, lines]), "result")
    assert ([*MOISTURE.values()] == row(table, "Moisture").T).all()
    lines = frame("profiles")[0]
    is_read = np.arange(72) % 6 == np.arange(72) // 6 % 6
    table = read(
        lines.assign(Moisture=lines.batch.map(MOISTURE).where(is_read)), "result", slices=3
    )
    assert ([*MOISTURE.values()] == row(table, "Moisture").T).all()


def test_a_column_that_fits_no_pattern_never_stops_the_reading():
    values = [*MOISTURE.values()]
    lines = frame("wide")[0].assign(
        Moisture=[np.nan, *values[1:]], Ash=["<0.1", *values[1:]], Supplier=list("ABC") * 4
    )
    with pytest.warns(TableWarning, match="'Ash' was left out. '<0.1' at row 1"):
        table = read(lines, "result")
    assert row(table, "Moisture")[0] == pytest.approx(np.mean(values[1:]))
    assert table.left_out == ("Ash", "Supplier")
    assert "--keep Supplier" in " ".join(table.notes)
    table = read(lines, "result", keep="Supplier", ignore="Ash")
    np.testing.assert_array_equal(row(table, "Supplier = B").ravel(), [0, 1, 0] * 4)


def test_columns_beside_the_response_are_variables_on_request():
    results = pd.DataFrame({"batch": SAMPLES, "result": Y, "Moisture": MOISTURE.values()})
    lines = frame("wide")[0].drop(columns="result")
    assert "--keep Moisture" in " ".join(read(lines, "result", responses=results).notes)
    table = read(lines, "result", responses=results[::-1], keep="Moisture")
    np.testing.assert_array_equal(row(table, "Moisture").ravel(), results.Moisture)


@pytest.mark.parametrize("layout", ["profiles", "long profiles", "by stage"])
@given(seed=st.integers(0, 1000))
def test_statistics_agree_with_pandas(layout, seed):
    draws = np.random.default_rng(seed)
    lines = pd.DataFrame(
        {
            "batch": np.repeat(SAMPLES[:4], 12),
            "stage": np.arange(48) // 4 % 3,
            "seconds": draws.uniform(1, 90, (4, 12)).cumsum(1).ravel(),
            "Temp": np.where(np.arange(48) == seed % 48, np.nan, draws.normal(1e4, 1, 48)),
            "Setting": np.repeat(draws.normal(size=4), 12),
        }
    )
    source, options = lines.drop(columns="stage"), {"slices": 3}
    if layout == "long profiles":
        source = source.melt(["batch", "seconds"])
    elif layout == "by stage":
        source, options = lines, {"layout": "profiles", "time": "seconds"}
    table = read(source, statistic="all", **options)
    cells = lines.dropna().groupby(["batch", "stage"])
    slopes = cells[["seconds", "Temp"]].apply(lambda c: np.polyfit(c.seconds / 60, c.Temp, 1)[0])
    expected = cells.Temp.agg(spread="std", least="min", greatest="max").assign(slope=slopes)
    for what, values in expected.items():
        np.testing.assert_allclose(row(table, f"{what} of Temp").ravel(), values, 1e-6, 1e-8)
    spans = lines.groupby(["batch", "stage"] if layout == "by stage" else "batch").seconds
    assert np.allclose(row(table, "duration"), spans.agg(np.ptp).to_numpy().reshape(4, -1) / 60)
    assert table.measures[:3] == (("Temp", "mean"), ("Setting", "mean"), ("Temp", "spread"))
    assert len(table.row_names) == 7  # a setting has only its mean


def test_statistics_need_several_readings():
    with pytest.raises(TableError, match="--statistic needs several readings"):
        read(frame("wide")[0], "result", statistic="spread")
    with pytest.raises(TableError, match="--statistic takes"):
        read(frame("wide")[0], "result", statistic="median")


@EVERY_LAYOUT
def test_the_response_is_a_last_reading(layout):
    lines, options = frame(layout)
    table = read(lines.drop(columns="result"), "flow", last=True, **options)
    np.testing.assert_allclose(table.y, X[:, 2, 2])
    np.testing.assert_allclose(table.X, X[:, :2])


def test_the_last_reading_is_the_latest_that_is_not_blank():
    lines = frame("profiles")[0].assign(Yield=np.arange(72) ** 1.5)
    lines.loc[5, "Yield"] = np.nan
    table = read(lines[::-1], "Yield", last=True, slices=2, ignore="result")
    np.testing.assert_allclose(table.y[::-1], np.array([4, *range(11, 72, 6)]) ** 1.5)


@pytest.mark.parametrize("name", ["{batch}_y={result}", "{result}/{batch}"])
def test_the_response_is_in_the_name_of_the_file(tmp_path, name):
    lines, paths = frame("profiles")[0], []
    for (batch, result), part in lines.groupby(["batch", "result"]):
        paths.append(tmp_path / f"{name.format(batch=batch, result=result)}.csv")
        paths[-1].parent.mkdir(exist_ok=True)
        part.drop(columns=["batch", "result"]).to_csv(paths[-1], index=False)
    plants.assert_clean(read(paths, "result", filename=name, slices=3))
    with pytest.raises(TableError, match="does not fit"):
        read(paths, "result", filename="run_{result}", slices=3)


@EVERY_LAYOUT
@pytest.mark.parametrize(
    ("labels", "event"), [((0, 1), "end"), (("alive", "dead"), "end"), ((1, 2), "end=2")]
)
def test_a_time_and_an_event(layout, labels, event):
    lines, options = frame(layout)
    lines["end"] = np.where(lines.result > 50, labels[1], labels[0])
    table = read(lines, "result", event=event, **options)
    np.testing.assert_array_equal(table.y, np.c_[Y, Y > 50])
    assert table.row_names == VARIABLES


@pytest.mark.parametrize(("name", "labels"), [("status", (1, 2)), ("censored", (0, 1))])
def test_an_event_that_is_in_doubt_is_asked_for(name, labels):
    with pytest.raises(TableError, match=f"--event {name}="):
        read(frame("wide")[0].assign(**{name: labels * 6}), "result", event=name)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ("Обороты", "Напряжение", "Влажность")),
        ("gbk", ("温度", "压力", "流量")),
        ("cp932", ("回転数", "しつど", "圧力")),
        ("cp949", ("회전수", "전류", "전압과습도")),
    ],
)
def test_another_code_page_is_read_once_it_is_named(tmp_path, encoding, names):
    lines = frame("stages")[0].rename(columns=dict(zip(VARIABLES, names, strict=True)))
    lines.to_csv(tmp_path / "a.csv", index=False, encoding=encoding)
    plants.assert_clean(read(tmp_path / "a.csv", "result", encoding=encoding), variables=names)
    try:
        said = read(tmp_path / "a.csv", "result").notes[0]
    except TableError as error:
        said = str(error)
    assert "--encoding" in said


def r_file(path, **columns):
    """A data frame in R's text format. A column is its type, its values and its attributes."""

    def vector(kind, values, attributes=None):
        cells = [f"262153\n{len(v)}\n{v}" if kind == 16 else v for v in values]
        pairs = [f"1026\n1\n262153\n{len(k)}\n{k}\n{v}" for k, v in (attributes or {}).items()]
        flags = kind + 512 * bool(pairs) + 256 * ("class" in (attributes or {}))
        return "\n".join(map(str, [flags, len(cells), *cells, *pairs, *["254"] * bool(pairs)]))

    parts = [
        vector(kind, values, {name: vector(16, texts) for name, texts in attributes.items()})
        for kind, values, attributes in columns.values()
    ]
    about = {
        "names": vector(16, list(columns)),
        "class": vector(16, ["data.frame"]),
        "row.names": vector(13, ["NA", -len(next(iter(columns.values()))[1])]),
    }
    text = path.with_suffix(".txt")
    text.write_text(f"A\n2\n262402\n131840\n{vector(19, parts, about)}\n")
    with path.open("wb") as file:
        file.write(rdata.unparser.unparse_data(rdata.parser.parse_file(text, extension=".rds")))
    return path


def test_long_integers_and_missing_dates_in_r(tmp_path):
    bits = np.array([3000000001, 7, 5]).view(float).tolist()
    file = r_file(
        tmp_path / "a.rds",
        Pulses=(14, bits, {"class": ["integer64"]}),
        day=(13, [19000, "NA", 19002], {"class": ["Date"]}),
        result=(14, [0.5, 1.5, 2.5], {}),
    )
    np.testing.assert_array_equal(read(file, "result").X.ravel(), [3000000001, 7, 5])
    with pytest.raises(TableError, match=r"'day' is missing for sample\(s\) 2"):
        read(file, "result", order="day")


@pytest.mark.parametrize("kind", ["frame", "parquet", "csv", "rds"])
def test_where_compares_times_in_their_own_zone(tmp_path, kind):
    times = pd.date_range("2024-07-01 06:00", periods=12, freq="h", tz="America/New_York")
    source = pd.DataFrame({"began": times, "Temp": X[:, 0, 0]})
    if kind == "rds":
        about = {"class": ["POSIXct", "POSIXt"], "tzone": ["America/New_York"]}
        began = 14, [time.timestamp() for time in times], about
        source = r_file(tmp_path / "a.rds", began=began, Temp=(14, X[:, 0, 0].tolist(), {}))
    elif kind != "frame":
        getattr(source, f"to_{kind}")(source := tmp_path / f"a.{kind}", index=False)
    for test, kept in [
        (">=2024-07-01 11:00", slice(5, None)),
        (">=2024-07-01 11:00Z", slice(1, None)),
        ("==2024-07-01 11:00", slice(5, 6)),
    ]:
        np.testing.assert_array_equal(read(source, where=f"began{test}").X.ravel(), X[kept, 0, 0])


def test_a_latin_string_in_hdf5_does_no_harm(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["X"], file["site"] = X, "Düsseldorf".encode("latin-1")
        file["row_names"] = np.array([name.encode("latin-1") for name in ("°C", "µm", "Öl")])
    table = read(tmp_path / "a.h5", array="X")
    np.testing.assert_array_equal(table.X, X)
    assert table.row_names == ("°C", "µm", "Öl")


def test_a_tiny_response_is_no_proportion(inspect, tmp_path):
    frame("wide")[0].assign(result=Y * 2e-7).to_csv(tmp_path / "a.csv", index=False)
    assert inspect("--response result", tmp_path / "a.csv")["response"]["family"] == "gaussian"
