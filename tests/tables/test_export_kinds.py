"""Each kind of fault in an export, in every layout and format."""

import gzip

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import rdata
from hypothesis import given
from hypothesis import strategies as st

from jaxpmr.tables import TableError, TableWarning, limits, read
from jaxpmr.tables.cells.times import read_times
from jaxpmr.tables.formats import text
from tests.plants import (
    LAYOUTS,
    SAMPLES,
    STAGES,
    VARIABLES,
    X,
    Y,
    assert_clean,
    frame,
    rows_of,
    save,
)

pytestmark = pytest.mark.filterwarnings("ignore::jaxpmr.tables.TableWarning")
EVERY_LAYOUT = pytest.mark.parametrize("layout", LAYOUTS)
SEVERAL_LINES = pytest.mark.parametrize("layout", LAYOUTS[1:])
WORKBOOKS = ["xlsx", "xls", "ods"]


@pytest.fixture(params=["csv", "txt", "xlsx", "frame"])
def source(request, tmp_path):
    """Rows of cells as a plain file, a German one in UTF-16, a workbook or a DataFrame."""
    if request.param == "frame":
        return lambda rows: pd.DataFrame(rows[1:], columns=rows[0])
    return lambda rows: save(rows, tmp_path / f"a.{request.param}")


def is_reading(name):
    return name == "value" or name.startswith(VARIABLES)


def first_reading(table):
    return next(filter(is_reading, table))


def with_cell(table, row, column, value):
    table = table.astype(object)
    table.loc[row, column] = value
    return table


@EVERY_LAYOUT
def test_lines_that_are_no_data(layout, source):
    table, options = frame(layout)
    header, *body = rows_of(table)
    units = ["°C" if is_reading(name) else "" for name in header]

    def summary(label):
        return [label] + [
            123.5 if is_reading(name) or name == "result" else "" for name in header[1:]
        ]

    footer = ["Exported by the historian"] + [""] * (len(header) - 1)
    rows = [header, units, *body[:6], summary("B01 Total"), header, units, *body[6:]]
    found = read(
        source([*rows, summary("Average"), summary("Std Dev"), footer]), "result", **options
    )
    assert_clean(found)
    assert found.units == ("°C",) * 3


@pytest.mark.parametrize("layout", ["wide", "stages", "long"])
def test_a_total_is_known_by_its_numbers_or_as_a_stage(layout):
    table, _ = frame(layout)
    if layout == "wide":
        extra = table.assign(Temp_Total=X[:, 0].sum(1), Flow_Total=X[:, 2].sum(1))
        total = table.iloc[:, 1:].sum().to_frame().T.assign(batch="Yhteensä")
    else:
        extra = pd.concat(
            [table, table[table.stage == "Heat"].assign(stage="Subtotal", result=1.0)]
        )
        keys = [name for name in ("stage", "tag") if name in table]
        total = table.groupby(keys, as_index=False).sum().assign(batch="Yhteensä")
    assert_clean(read(extra, "result"))
    assert_clean(read(pd.concat([table, total]), "result"))


def test_names_that_only_sound_like_summaries_stay():
    table, _ = frame("long")
    found = read(table.replace({"Flow": "Total", "B05": "Max"}), "result")
    assert found.X.shape == (12, 3, 3)
    statistics = dict(zip(STAGES, ["min", "mean", "max"], strict=True))
    assert_clean(
        read(
            table.assign(brand=np.where(table.batch == "B03", "Total Care", "Soft")).iloc[:, ::-1],
            "result",
        )
    )
    assert read(table.replace(statistics), "result").col_names == ("min", "mean", "max")


@EVERY_LAYOUT
def test_percentages_and_switches(layout, source):
    table, options = frame(layout)
    table, expected = table.astype(object), X.copy()
    expected[:, 2] = X[:, 2] > 7
    for variable, spell in [("Temp", "{}%".format), ("Flow", lambda x: "ON" if x > 7 else "Off")]:
        rows = table.tag == variable if "tag" in table else table.index
        for name in [name for name in table if name.startswith((variable, "value"))]:
            table.loc[rows, name] = table.loc[rows, name].map(spell)
    found = read(
        source(rows_of(table.assign(result=table.result.map("{}%".format)))), "result", **options
    )
    assert_clean(found, expected)
    assert (found.units, found.response_unit) == (("%", "", ""), "%")


@EVERY_LAYOUT
def test_words_codes_and_flags_count_as_missing(layout, source):
    table, options = frame(layout)
    column = first_reading(table)
    flag = "Quality" if "long" in layout else f"{column}.Status"
    spoiled = with_cell(with_cell(table, 0, column, "Comm Fail"), 7, column, -999.25)
    spoiled = with_cell(spoiled.assign(**{flag: "Good"}), 10, flag, "Uncertain")
    file = source(rows_of(spoiled))
    blank = table.assign(**{column: table[column].where(~table.index.isin([0, 7, 10]))})
    found = read(file, "result", na=-999.25, missing="impute", **options)
    assert_clean(found, read(blank, "result", missing="impute", **options).X)
    (warning,) = read(file, "result", missing="impute", **options).warnings
    assert f"sample {table.batch[7]} at" in warning
    assert "--na -999.25" in warning


def test_bad_may_be_a_class_and_99_a_reading():
    table, _ = frame("stages")
    table = table.assign(
        Temp=table.Temp.round() + 19, result=np.where(table.result > 50, "Bad", "Good")
    )
    found = read(table, "result")
    assert (found.classes, found.warnings, (found.X == 99).any()) == (("Good", "Bad"), (), True)


@pytest.mark.parametrize("layout", ["stages", "profiles"])
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Unnamed: 0", lambda t: np.random.default_rng(0).permutation(500)[: len(t)]),
        ("n", lambda t: t.index + 1000),
        ("k", lambda t: t.groupby("batch").cumcount()),
        ("WorkOrder", lambda t: t.batch.str[1:].astype(int) * 7 + 41000),
        ("operator_id", lambda t: t.index % 5),
        ("logged", lambda t: 1709280000000 + 60000 * t.index),
        ("Elapsed (min)", lambda t: t.groupby("batch").cumcount() * 7.5),
        ("date", lambda t: 20240301 + t.batch.str[1:].astype(int)),
    ],
)
def test_counters_identifiers_and_clocks_are_left_out_with_a_note(layout, name, values):
    table, options = frame(layout)
    table[name] = values(table)
    found = read(table, "result", **options)
    assert_clean(found)
    assert f"{name!r} is a" in " ".join(found.notes)
    assert name in read(table, "result", keep=name, **options).row_names


def test_readings_with_such_names_stay_and_doubtful_ones_are_named():
    table, _ = frame("stages")
    draws = np.random.default_rng(0).integers(20, 60, (4, len(table)))
    named = table.assign(**dict(zip(["NO", "Kappa number", "Hold time", "T"], draws, strict=True)))
    assert read(named, "result").X.shape[1] == 7
    assert (
        "'meter' is used as a variable"
        in read(table.assign(meter=table.Temp.cumsum()), "result").warnings[0]
    )
    wide = frame("wide")[0].assign(**{f"Timestamp_{s}": 1.7e9 + 99 * np.arange(12) for s in STAGES})
    assert "may be a clock" in read(wide, "result").warnings[0]


SPELLINGS = [
    "%m/%d/%Y %I:%M %p",
    "%m/%d/%y %H:%M:%S",
    "%d/%m/%Y %H:%M",
    "%d.%m.%Y %H:%M:%S,000",
    "%d.%m.%y %H.%M",
    "%d-%b-%y %H:%M:%S",
    "%d-%b-%Y %I.%M.%S.000000 %p",
    "%d%b%Y:%H:%M:%S",
    "%a, %b %d, %Y %I:%M:%S %p",
    "%d. Mär %Y %H:%M",
    "%Y/%m/%d %H:%M",
    "%Y年%m月%d日 %H:%M",
    "%Y-%m-%dT%H:%M:%S+01:00",
    "%Y-%m-%d %H:%M:%S CET",
    "%Y%m%d_%H%M%S",
    "%Y%m%d%H%M%S",
]


@pytest.mark.parametrize("spelling", [*SPELLINGS, "%H:%M:%S", "%I:%M %p", "two columns", "serial"])
@pytest.mark.parametrize("layout", ["profiles", "long profiles"])
def test_times_order_the_readings(layout, spelling):
    table = frame(layout)[0].sample(frac=1, random_state=0)
    times = pd.to_datetime(table.timestamp)
    if spelling == "two columns":
        table = table.assign(
            day=times.dt.strftime("%d/%m/%Y"), timestamp=times.dt.strftime("%H:%M")
        )
    elif spelling == "serial":
        table["timestamp"] = (times - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    else:
        table["timestamp"] = [time.strftime(spelling) for time in times]
    for options in ({}, {"time": "timestamp"}):
        assert_clean(found := read(table, "result", slices=3, **options))
        assert (found.time_unit, found.spans[2]) == ("s", pytest.approx((2 / 3, 1, 6000, 9000)))
    np.testing.assert_allclose(found.profiles[..., ::2], found.X, rtol=1e-6)


@given(
    times=st.lists(st.integers(10**7, 3 * 10**7), min_size=1, max_size=5),
    spelling=st.sampled_from([s for s in SPELLINGS if "Mär" not in s and "+" not in s]),
)
def test_any_time_comes_back(times, spelling):
    texts = [pd.Timestamp(60 * minutes, unit="s").strftime(spelling) for minutes in times]
    ways = read_times(pa.array(texts, pa.large_string()), None)
    assert any(np.array_equal(way, 60 * np.array(times)) for way in ways)


def test_day_and_month_are_asked_for_only_where_they_matter():
    table = frame("profiles")[0][:36]
    times = pd.to_datetime(table.timestamp)
    same_day = table.assign(timestamp=(times - pd.Timedelta(hours=5)).dt.strftime("%m/%d/%Y %H:%M"))
    np.testing.assert_array_equal(read(same_day, "result", slices=3, time="timestamp").X, X[:6])
    overnight = table.assign(timestamp=times.dt.strftime("%m/%d/%Y %H:%M"))
    with pytest.raises(TableError, match="--dates dmy or --dates mdy"):
        read(overnight, "result", slices=3, time="timestamp")
    np.testing.assert_array_equal(
        read(overnight, "result", slices=3, time="timestamp", dates="mdy").X, X[:6]
    )


@pytest.mark.parametrize("name", ["timestamp", "seq"])
def test_a_column_that_goes_backwards_is_named_even_if_it_is_not_used(name):
    table = frame("profiles")[0].assign(seq=lambda t: t.groupby("batch").cumcount())[::-1]
    table = table.drop(columns={"timestamp", "seq"} - {name})
    assert f"pass --time {name}." in read(table, "result", slices=3, ignore=name).warnings[0]
    assert_clean(read(table, "result", slices=3, ignore=name, time=name))


def test_ignoring_a_column_spares_a_variable_of_that_name():
    assert_clean(read(frame("wide")[0].assign(Temp=1.5), "result", ignore="Temp"))


def test_row_numbers_and_lots_are_not_taken_for_the_samples():
    assert_clean(read(frame("stages")[0].assign(id=range(36)), "result"))
    table = frame("wide")[0].rename(columns={"batch": "Charge"}).assign(lot=np.arange(12) // 4)
    assert_clean(read(table, "result", group="lot"))


def test_a_clock_orders_named_stages():
    table = frame("stages")[0].assign(timestamp=frame("profiles")[0].timestamp[::2].to_numpy())
    assert_clean(read(table[::-1], "result"))


@pytest.mark.parametrize("suffix", [*WORKBOOKS, "csv"])
@SEVERAL_LINES
def test_merged_cells(layout, suffix, tmp_path):
    table, options = frame(layout)
    rows, size = rows_of(table), 6 if options else 3
    columns = [0, list(table).index("result")]
    merged = [(top, top + size - 1, j) for top in range(1, len(rows), size) for j in columns]
    for top, bottom, j in merged:
        for row in rows[top + 1 : bottom + 1]:
            row[j] = ""
    assert_clean(read(save(rows, tmp_path / f"a.{suffix}", merged), "result", **options))


@pytest.mark.parametrize("suffix", WORKBOOKS)
def test_a_merged_reading_is_not_missing(suffix, tmp_path):
    rows, expected = rows_of(frame("stages")[0]), X.copy()
    rows[2][2], expected[0, 0, 1] = "", X[0, 0, 0]
    assert_clean(read(save(rows, tmp_path / f"a.{suffix}", [(1, 2, 2)]), "result"), expected)


@pytest.mark.parametrize("suffix", ["csv", *WORKBOOKS])
@pytest.mark.parametrize("style", ["sparse", "full", "keys above", "variables above"])
def test_two_header_lines(style, suffix, tmp_path):
    table = frame("wide")[0]
    if style == "variables above":
        table = table[["batch", *(f"{v}_{s}" for v in VARIABLES for s in STAGES), "result"]]
    names, *body = rows_of(table)
    lower, upper = map(list, zip(*((*name.split("_"), "")[:2] for name in names), strict=True))
    if style == "variables above":
        lower[1:-1], upper[1:-1] = upper[1:-1], lower[1:-1]
    if style != "full":
        upper = [name * (name != before) for before, name in zip(["", *upper], upper, strict=False)]
    if style == "keys above":
        upper[0], upper[-1], lower[0], lower[-1] = lower[0], lower[-1], "", ""
    assert_clean(read(save([["Line 4"], upper, lower, *body], tmp_path / f"a.{suffix}"), "result"))


def test_the_two_header_lines_of_pandas(tmp_path):
    table = frame("stages")[0].pivot(index="batch", columns="stage", values=list(VARIABLES))
    table = table.reindex(columns=STAGES, level=1)
    table["result", ""] = Y
    table.to_csv(tmp_path / "a.csv")
    assert_clean(read(tmp_path / "a.csv", "result"))


@pytest.mark.parametrize(
    ("header", "stage"),
    [
        ("Tank{k}_{v}", "Tank1"),
        ("Z{k}.{v}", "Z1"),
        ("Zone_{k}_{v}", "Zone_1"),
        ("Zone {k} {v} [kPa]", "Zone 1"),
        ("{s}_{v}", "Heat"),
        ("{v}{k}", "1"),
        ("{v} ({s})", "Heat"),
        ("{v}_{k} (l/min)", "1"),
    ],
)
def test_which_part_of_a_header_is_the_stage(header, stage):
    names = {
        f"{v}_{s}": header.format(v=v, s=s, k=k + 1)
        for v in VARIABLES
        for k, s in enumerate(STAGES)
    }
    found = read(frame("wide")[0].rename(columns=names), "result")
    assert (found.row_names, found.col_names[0]) == (VARIABLES, stage)
    np.testing.assert_array_equal(found.X, X)


@pytest.mark.parametrize("layout", ["wide", "stages", "long"])
def test_routes_are_described_and_can_be_taken_apart(layout):
    table = frame(layout)[0]
    is_early = table.batch < "B05"
    if layout == "wide":
        table.loc[is_early, table.filter(like="Hold").columns] = np.nan
        table.loc[~is_early, table.filter(like="Cool").columns] = np.nan
    else:
        table = table[table.stage != np.where(is_early, "Hold", "Cool")]
    with pytest.raises(
        TableError, match=f"through Cool: 4 samples, mean response {Y[:4].mean():.4g}"
    ):
        read(table, "result")
    np.testing.assert_array_equal(read(table, "result", route=1).X, X[4:, :, :2])


@EVERY_LAYOUT
def test_keys_filters_patterns_and_side_columns(layout):
    table, options = frame(layout)
    number = table.batch.str[1:].astype(int) - 1
    table = table.assign(
        lot=number // 4, unit=number % 4, shift=np.where(number % 2, "night", "day")
    )
    table = table.assign(
        made=(20 - number).map("{}.03.2024".format), wear=number / 4, CHAMBER=number
    )
    found = read(
        table.drop(columns=["batch", "result"]),
        "result",
        responses=table[["unit", "lot", "result"]].drop_duplicates()[::-1],
        sample=["lot", "unit"],
        where=["CHAMBER>=4", "made > 09.03.2024"],
        ignore=["pres*", "CHAMBER"],
        group="lot",
        order="made",
        covariate=["shift", "wear"],
        **options,
    )
    np.testing.assert_allclose(found.X, X[4:11, ::2])
    np.testing.assert_array_equal(found.y, Y[4:11])
    assert (found.sample_names[1], found.groups.tolist()) == ("1 / 1", list("1111222"))
    assert np.diff(found.order).tolist() == [-86400] * 6
    assert found.covariates.loc["1 / 1"].tolist() == ["night", 1.25]


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("Temp", "takes a column"),
        ("Temp>1 and Flow<2", "one comparison"),
        ("__import__('os').getcwd()==1", "no column"),
        ("stage>Heat", "only on numbers or times"),
        ("stage==Melt", "No line meets"),
    ],
)
def test_filters_are_plain_comparisons(condition, message):
    with pytest.raises(TableError, match=message):
        read(frame("stages")[0], "result", where=condition)


@EVERY_LAYOUT
@pytest.mark.parametrize("split", ["by samples", "by variables", "one each", "with the lab's"])
def test_several_files(layout, split, tmp_path):
    table, options = frame(layout)
    lab = save(rows_of(pd.DataFrame({"batch": SAMPLES, "result": Y})), tmp_path / "lab.csv")
    if split == "by samples":
        parts = {
            "a.csv": table[table.batch < "B05"],
            "b.xlsx": table[table.batch >= "B05"].iloc[:, ::-1],
        }
    elif split == "by variables" and "tag" in table:
        parts = {f"{tag}.csv": lines for tag, lines in table.groupby("tag")}
    elif split == "by variables":
        parts = {
            "a.csv": table.filter(regex="^(?!Flow)"),
            "b.csv": table.filter(regex="^(?!Temp|Pres)"),
        }
    elif split == "one each":
        parts = {
            f"{name}.csv": lines.drop(columns=["batch", "result"])
            for name, lines in table.groupby("batch")
        }
        options["responses"] = lab
    else:
        parts = {"a.csv": table.drop(columns="result")}
    if split.startswith("by"):
        lab.unlink()
    for name, part in parts.items():
        save(rows_of(part), tmp_path / name)
    assert_clean(read(tmp_path, "result", **options))


def test_an_error_names_its_file_and_line(tmp_path):
    table = frame("stages")[0]
    save(rows_of(table[:18]), tmp_path / "a.csv")
    save(rows_of(with_cell(table, 20, "Temp", "oops")[18:]), tmp_path / "b.csv")
    with pytest.raises(TableError, match=r"'oops' at line 4 of b\.csv"):
        read([tmp_path / "a.csv", tmp_path / "b.csv"], "result")


def test_padded_identifiers_match_only_where_that_is_unique():
    table = (
        frame("wide")[0]
        .drop(columns="result")
        .assign(batch=["007", "07", *map("{:03}".format, range(10, 20))])
    )
    lab = pd.DataFrame({"batch": [7, *range(10, 20)], "result": Y[1:]})
    found = read(table, "result", responses=lab, missing="drop")
    assert (found.sample_names[0], found.y.tolist()) == ("010", Y[2:].tolist())


@EVERY_LAYOUT
def test_r_files_and_packed_text(layout, tmp_path):
    table, options = frame(layout)
    table = table.astype({name: object for name in table if table[name].dtype != float})
    rdata.write_rds(tmp_path / "a.rds", table)
    lab = table[["batch", "result"]].drop_duplicates().reset_index(drop=True)
    rdata.write_rda(
        tmp_path / "a.rda", {"process": table.drop(columns="result"), "lab": lab}, compression="xz"
    )
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(table.to_csv(index=False).encode()))
    for name in ["a.rds", "a.rda", "a.csv.gz"]:
        assert_clean(read(tmp_path / name, "result", **options))


def test_an_r_array_keeps_its_dimnames(tmp_path):
    rdata.write_rda(tmp_path / "a.rda", {"plant": {"X": X, "y": Y}})
    np.testing.assert_array_equal(read(tmp_path / "a.rda", "plant.y").X, X)

    def strings(labels):
        return [16, len(labels), *(part for x in labels for part in (262153, len(x), x))]

    # As saveRDS(ascii=TRUE) writes an array: its values by columns, then dim and dimnames.
    parts = [
        "A",
        2,
        262400,
        131840,
        526,
        X.size,
        *X.ravel("F"),
        1026,
        1,
        262153,
        3,
        "dim",
        13,
        3,
        *X.shape,
    ]
    parts += [
        1026,
        1,
        262153,
        8,
        "dimnames",
        19,
        3,
        *strings(SAMPLES),
        *strings(VARIABLES),
        *strings(STAGES),
        254,
    ]
    (tmp_path / "a.rds").write_text("".join(f"{part}\n" for part in parts))
    found = read(tmp_path / "a.rds")
    assert (found.sample_names, found.row_names, found.col_names) == (SAMPLES, VARIABLES, STAGES)
    np.testing.assert_array_equal(found.X, X)


@pytest.mark.parametrize("name", ["a.h5", "a.mat"])
def test_h5py_keeps_its_axes(name, tmp_path):
    values = np.random.default_rng(0).normal(size=(30, 6, 4))
    with h5py.File(tmp_path / name, "w") as file:
        file["X"], file["y"], file["row_names"] = values, values[:, 0, 0], list("abcdeé")
    found = read(tmp_path / name, "y")
    np.testing.assert_array_equal(found.X, values)
    assert found.row_names == tuple("abcdeé")


@pytest.mark.parametrize("layout", ["wide", "stages", "long"])
@pytest.mark.parametrize("column", [0, -2, -1])
def test_formulas_without_saved_values_are_named(layout, column, tmp_path):
    rows = rows_of(frame(layout)[0])
    for row in rows[1:]:
        row[column] = "=1+1"
    with pytest.raises(
        TableError, match=f"formulas with no saved values, as at row 2, column '{rows[0][column]}'"
    ):
        read(save(rows, tmp_path / "a.xlsx"), "result")


def test_formulas_that_are_not_needed_do_no_harm(tmp_path):
    rows = rows_of(frame("wide")[0].assign(check="=1+1"))
    assert_clean(read(save(rows, tmp_path / "a.xlsx"), "result"))


def test_a_file_is_the_same_whatever_pieces_it_is_read_in(tmp_path, monkeypatch):
    table = frame("long")[0].assign(remark='two\nlines, "quoted"')
    file = save([*rows_of(table), ["(108 rows affected)"]], tmp_path / "a.csv")
    monkeypatch.setattr(text, "_PIECE", 700)
    assert_clean(read(file, "result"))


def test_what_cannot_fit_is_refused_before_it_is_read(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_bytes(b"id,a_1,a_2\n" + b"1,2,3\n" * 10**6 + b"\xff\0")
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "a", "stray"
    book.save(tmp_path / "a.xlsx")
    monkeypatch.setattr(limits, "free_memory", lambda: 2**25)
    for name in ("a.csv", "a.xlsx"):
        with pytest.raises(
            TableError, match=r"would need about .* GiB of memory, and 0.03 GiB is free"
        ):
            read(tmp_path / name)


def dated(draws, y):
    """A shuffled table of hourly samples."""
    made = pd.date_range("2024-03-01", periods=len(y), freq="h").astype(str)
    table = pd.DataFrame(draws.normal(size=(len(y), 2)), columns=["Temp_1", "Temp_2"])
    batches = [f"B{k}" for k in draws.permutation(len(y))]
    return table.assign(batch=batches, made=made, result=y).sample(frac=1, random_state=0)


@pytest.mark.parametrize("kind", ["numbers", "labels", "beside the response", "timestamps"])
def test_a_response_that_drifts_along_an_unused_time_gets_a_warning(kind):
    draws = np.random.default_rng(0)
    y = np.sin(np.arange(80) / 8) + 0.3 * draws.normal(size=80)
    table, options = dated(draws, np.where(y > 0, "ok", "bad") if kind == "labels" else y), {}
    if kind == "beside the response":
        options["responses"] = table[["batch", "made", "result"]]
        table = table.drop(columns=["made", "result"])
    elif kind == "timestamps":
        table["made"] = pd.to_datetime(table.made)
    with pytest.warns(TableWarning, match=r"close in 'made'.* pass --order made\."):
        read(table, "result", **options)
    assert not read(table, "result", order="made", **options).warnings


def test_times_that_say_nothing_of_the_response_get_no_warning():
    draws = np.random.default_rng(0)
    tables = [dated(draws, draws.lognormal(size=80)) for _ in range(20)]
    by_day = tables[0].assign(made=tables[0].made.str[:10]).sort_values("result")
    unreadable = tables[0].assign(made=["soon", *tables[0].made[1:]])
    rare_pair = dated(draws, np.arange(80) // 2 == 7)
    durations = tables[0].assign(
        made=[f"{k // 60}:{k % 60:02}" for k in range(80)], result=range(80)
    )
    for table in (*tables, by_day, unreadable, rare_pair, durations):
        assert not any("--order" in text for text in read(table, "result").warnings)


@pytest.fixture
def drifting():
    return dated(np.random.default_rng(0), 2 + np.sin(np.arange(80) / 8))


def test_a_date_that_may_be_an_outcome_gets_no_warning_of_drift(drifting):
    assert not read(drifting, "result", ignore="ma*").warnings
    assert not read(drifting.assign(failed=[0, 1] * 40), "result", event="failed").warnings


def test_the_warning_of_drift_is_about_the_column_that_order_would_take(drifting):
    responses = drifting[["batch", "made", "result"]].rename(columns={"made": "Made"})
    shuffled = np.random.default_rng(1).permutation(drifting.made)
    table = drifting.drop(columns="result").assign(made=shuffled)
    assert not read(table, "result", responses=responses).warnings


def test_the_warning_of_drift_counts_the_blank_dates(drifting):
    drifting.loc[[3, 30, 60], "made"] = None
    with pytest.warns(TableWarning, match=r"--order made, and fill in its blanks \(3\)"):
        read(drifting, "result")


@pytest.mark.parametrize(
    "junk", ["9" * 400 + " days", "mar 1 " + "9" * 40 + "m", "9" * 400 + ":00"]
)
def test_a_huge_number_among_dates_is_an_unreadable_cell(drifting, junk):
    drifting.loc[5, "made"] = junk
    assert len(read(drifting, "result").y) == 80
    with pytest.raises(TableError, match="neither a number nor a date"):
        read(drifting, "result", order="made")
