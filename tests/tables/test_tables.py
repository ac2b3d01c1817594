"""Files as people really save them give the clean result, or an error that names the cause."""

from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import jaxpmr as pmr
from jaxpmr.preprocessing.axis_labels import unlabelled, with_holes
from jaxpmr.tables import TableError, read
from tests.common import shared

SAMPLES, VARIABLES, STAGES = (
    ("NA", "007", "7", "b4", "b5"),
    ("Température", "Pressure", "Flow"),
    ("1", "2", "10"),
)
X = np.random.default_rng(0).normal(3000, 2000, (5, 3, 3)).round(2)
Y = np.array([0.5, 1.25, 2, 3, 4])
LONG = pd.DataFrame(
    [
        (s, v, STAGES[k], X[i, j, k], Y[i])
        for i, s in enumerate(SAMPLES)
        for j, v in enumerate(VARIABLES)
        for k in (2, 0, 1)
    ],
    columns=["batch", "variable", "stage", "value", "yield"],
)
WIDE = pd.DataFrame(
    {
        "batch": SAMPLES,
        **{f"{v}_{STAGES[k]}": X[:, j, k] for j, v in enumerate(VARIABLES) for k in (2, 0, 1)},
        "yield": Y,
    }
)
BY_STAGE = pd.DataFrame(
    [(s, STAGES[k], *X[i, :, k], Y[i]) for i, s in enumerate(SAMPLES) for k in (2, 0, 1)],
    columns=["batch", "stage", *VARIABLES, "yield"],
)
LAYOUTS = pytest.mark.parametrize("frame", [LONG, WIDE, BY_STAGE], ids=["long", "wide", "stages"])


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def assert_clean(table):
    np.testing.assert_array_equal(table.X, X)
    np.testing.assert_array_equal(table.y, Y)
    assert (table.sample_names, table.row_names, table.col_names) == (SAMPLES, VARIABLES, STAGES)


def german(number):
    return f"{number:,.2f}".translate(str.maketrans(",.", ".,"))


VARIANTS = {
    "clean": csv,
    "decimal commas and thousands": lambda f: csv(f, sep=";", float_format=german),
    "quoted thousands": lambda f: csv(f, float_format="{:,.2f}".format),
    "tabs": lambda f: csv(f, sep="\t"),
    "utf-16": lambda f: csv(f, sep="\t").encode("utf-16"),
    "utf-16 without a mark": lambda f: csv(f).encode("utf-16-be"),
    "cp1252": lambda f: csv(f).encode("cp1252"),
    "bom and crlf": lambda f: csv(f).replace("\n", "\r\n").encode("utf-8-sig"),
    "title": lambda f: "Line 4, week 12\n\n" + csv(f),
    "padded title": lambda f: "Line 4" + "," * (f.shape[1] - 1) + "\n" + csv(f),
    "blank lines": lambda f: csv(f).replace("\n", "\n\n", 2) + "," * (f.shape[1] - 1) + "\n  \n",
    "spaces": lambda f: csv(f).replace(",", " , "),
    "trailing separator": lambda f: csv(f).replace("\n", ",\n"),
    "letter case": lambda f: csv(f.rename(columns={"batch": "BATCH", "yield": "Yield"})),
    "spaces in headers": lambda f: csv(f).replace("_", " "),
    "dashes for units": lambda f: csv(f).replace("\n", "\n" + ",-" * (f.shape[1] - 1) + "\n", 1),
    "code fence": lambda f: f"```\n{csv(f)}```\n",
    "full-width digits": lambda f: csv(f).replace("1.25", "\uff11\uff0e\uff12\uff15"),
    "padding with NUL": lambda f: csv(f).replace("b4", "b4\0\0"),
    "excel's hint": lambda f: "sep=;\n" + csv(f, sep=";"),
}


@LAYOUTS
@pytest.mark.parametrize("variant", VARIANTS)
def test_text_variants(frame, variant, saved):
    assert_clean(read(saved(VARIANTS[variant](frame)), "yield"))


@LAYOUTS
def test_frames_workbooks_and_parquet(frame, tmp_path):
    frame.to_excel(tmp_path / "a.xlsx", index=False, startrow=2)
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (frame, frame.set_index("batch"), tmp_path / "a.xlsx", tmp_path / "a.parquet"):
        assert_clean(read(source, "yield"))


@given(seed=st.integers(0, 1000))
def test_the_order_of_lines_does_not_matter(seed):
    table = read(LONG.sample(frac=1, random_state=seed), "yield")
    index = [
        [names.index(name) for name in wanted]
        for names, wanted in [(table.sample_names, SAMPLES), (table.row_names, VARIABLES)]
    ]
    np.testing.assert_array_equal(table.X[np.ix_(*index)], X)


def test_spellings_that_differ_in_case_are_merged_unless_both_exist():
    mixed = LONG.copy()
    mixed.loc[3, "variable"] = "PRESSURE"
    assert_clean(read(mixed, "yield"))
    assert read(LONG.replace("Flow", "PRESSURE"), "yield").row_names == (
        "Température",
        "Pressure",
        "PRESSURE",
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "id;a_1;a_2;y\nu;1.234;5;1\nv;2.500;6;0\n",
            r"'1.234' at line 2, column 'a_1' is ambiguous.*--decimal",
        ),
        ("id;a_1;a_2;y\nu;1,5;5;1\n\nv;2.5;6;0\n", "marks are mixed: '2.5' at line 4"),
        (
            "id,a_1,a_2,y\nu,1,5,1\nv,12 bar,6,0\n",
            "'12 bar' at line 3, column 'a_1' is not a number",
        ),
        ("id,a_1,a_2,y\nu,1,5,1\nv,inf,6,0\n", "line 3"),
        ("id,a_1,a_1,y\nu,1,5,1\nv,2,6,0\n", "More than one column is called 'a_1'"),
        ("id,a_1,a_2,y\nu,1,5,1\nv,2,6\nw,1,5,1\n", "Line 3 has 3 cells"),
        ("id,a_1,a_2,y\nu,1,5,1\nu,2,6,0\n", "line 3 has the 'id' of line 2"),
        ("id,a_1,a_2,z\nu,1,5,1\nv,2,6,0\n", "no column 'y'"),
        ("id,a,b,y\nu,1,5,1\nu,2,6,1\n", "--stage.*--slices"),
        ("id,stage,b,y\nu,1,5,1\nu,1,6,1\n", "--layout profiles"),
        ("id,stage,b,y\nu,1,5,1\nu,2,6,0\n", "Sample 'u' has two responses"),
        ("id,a_1,a_2,y\n", "no data"),
        ("", "empty"),
        ("id,Сила_1,Сила_2,y\nu,1,5,1\n".encode("cp1251"), "--encoding"),
        ("id,é_1,é_2,y\n".encode() + b"\xff,1,5,1\n", "a stray byte"),
        (b"PK\3\4 cut short", "damaged"),
    ],
)
def test_doubtful_files_name_their_cause(text, message, saved):
    with pytest.raises(TableError, match=message):
        read(saved(text), "y")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "cp1252"])
def test_an_accent_far_down_a_large_file_is_read(saved, encoding):
    lines = [f"batch {i},{i % 7}.25,{i % 5}.75,{i % 3}\n" for i in range(60_000)]
    text = "".join(["id,a_1,a_2,y\n", *lines, "Müller,1.5,2.5,1\n"])
    assert read(saved(text.encode(encoding)), "y").sample_names[-1] == "Müller"


def test_stages_saved_as_floats_keep_their_names(saved):
    assert_clean(read(saved(csv(LONG.astype({"stage": float}))), "yield"))


def test_a_stated_decimal_mark_settles_the_doubt(saved):
    file = saved("id;a_1;a_2;y\nu;1.234;5;1\nv;2.500;6;0\n")
    assert [read(file, "y", decimal=mark).X[0, 0, 0] for mark in ".,"] == [1.234, 1234]


def test_structural_gaps_are_noted_and_frozen():
    table = read(LONG[(LONG.variable != "Flow") | (LONG.stage != "2")], "yield")
    assert np.argwhere(table.gaps).tolist() == [[2, 1]]
    assert not table.X[:, 2, 1].any()
    assert "Flow at stage 2" in repr(table)


def test_a_model_fills_a_tables_missing_cells_from_the_others():
    draws = np.random.default_rng(0)
    cells = draws.normal(size=(80, 3, 1)) + 0.1 * draws.normal(size=(80, 3, 4))
    holed = np.where(draws.random(cells.shape) < 0.2, np.nan, cells)
    names = [f"{variable}_{stage}" for variable in "abc" for stage in range(1, 5)]
    frame = pd.DataFrame(holed.reshape(80, -1), columns=names).assign(y=cells[:, 1, 2])
    table = read(frame, "y", missing="impute")
    assert (table.imputed == np.isnan(holed)).all()
    model, same = pmr.fit(table, table.y), pmr.fit(holed, table.y, missing="impute")
    new = read(frame[:20], like=model, missing="impute")
    np.testing.assert_allclose(model.predict(new), same.predict(holed[:20]), atol=1e-3)
    assert np.std(model.predict(new) - table.y[:20]) < 0.15
    assert not np.isnan(np.asarray(unlabelled(with_holes(replace(table, X=cells)))[0])).any()


def test_no_sample_vanishes_in_silence():
    short = LONG[(LONG.batch != "007") | (LONG.stage != "10")]
    with pytest.raises(TableError, match="sample 007: Température at stage 10"):
        read(short, "yield")
    assert "Dropped 1 sample(s) with missing cells: 007" in repr(
        read(short, "yield", missing="drop")
    )
    np.testing.assert_allclose(
        read(short, "yield", missing="impute").X[1, :, 2], np.delete(X, 1, 0)[:, :, 2].mean(0)
    )
    empty = LONG.assign(value=LONG.value.where(LONG.batch != "b4"))
    with pytest.raises(TableError, match="sample b4"):
        read(empty, "yield")
    assert "missing cells: b4" in repr(read(empty, "yield", missing="impute"))
    with pytest.raises(TableError, match="'batch' is blank at row 4"):
        read(LONG.assign(batch=LONG.batch.where(LONG.index != 3)), "yield")


def test_responses_join_by_identifier(saved):
    answers = pd.DataFrame({"Batch": [*SAMPLES, "extra"], "yield": [*Y, 9]})[::-1]
    table = read(LONG.drop(columns="yield"), "yield", responses=saved(csv(answers)))
    assert_clean(table)
    assert "no data, and were not used: extra" in repr(table)
    with pytest.raises(TableError, match=r"missing for sample.* NA"):
        read(LONG.drop(columns="yield"), "yield", responses=answers[:-1])


def test_text_responses_put_the_event_last():
    table = read(WIDE.assign(result=["pass", "FAIL", "Pass", "fail", "pass"]), "result")
    assert table.y.tolist() == [0, 1, 0, 1, 0]


def test_profiles_are_averaged_by_stage_or_by_time():
    lines = pd.DataFrame(
        {"batch": "a", "phase": list("hhhcc"), "t": [0, 1, 2, 3, 10], "v": [1.0, 2, 3, 4, 8]}
    )
    assert read(lines, layout="profiles", ignore="t").X.tolist() == [[[2, 6]]]
    assert read(lines, slices=2, time="t").X.tolist() == [[[2.5, 8]]]


def test_the_raw_dryer_export_gives_the_built_in_data_set():
    from importlib.resources import files

    table = read(
        files("process_improve") / "datasets/batch/dryer.csv", slices=8, ignore=["ClockTime"]
    )
    dryer = pmr.datasets.load_dryer()
    np.testing.assert_allclose(table.X, dryer.X)
    assert (table.row_names, table.col_names, dryer.y.sum()) == (
        dryer.row_names,
        dryer.col_names,
        28,
    )


def test_a_wrong_key_is_refused_before_the_array_is_made():
    unique = np.arange(20_000)
    with pytest.raises(TableError, match=r"20,000 samples x 20,000 variables.*GiB"):
        read(
            pd.DataFrame({"sample": unique, "variable": unique, "stage": unique % 9, "value": 1.0})
        )


def save_mat_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T


@pytest.mark.parametrize("write", [scipy.io.savemat, save_mat_73])
@pytest.mark.parametrize("shape", [(7, 3, 2), (7, 1, 2), (7, 3, 1)])
@pytest.mark.parametrize("samples_last", [False, True])
def test_mat_files_equal_the_npz(write, shape, samples_last, tmp_path):
    whole = np.random.default_rng(0).integers(0, 256, shape).astype(np.uint8)
    np.savez(tmp_path / "a.npz", X=whole.astype(float), y=np.arange(7.0))
    stored = np.moveaxis(whole, 0, -1) if samples_last else whole
    write(
        tmp_path / "a.mat",
        {
            "X": stored[..., 0] if stored.shape[-1] == 1 else stored,
            "y": np.arange(7, dtype=np.uint8),
        },
    )
    expected, found = (read(tmp_path / name, "y") for name in ["a.npz", "a.mat"])
    np.testing.assert_array_equal(found.X, expected.X, strict=True)
    np.testing.assert_array_equal(found.y, expected.y, strict=True)


def test_an_unclear_sample_axis_is_asked_for(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"X": np.ones((4, 2, 4)), "y": np.arange(4)})
    with pytest.raises(TableError, match="--sample-axis"):
        read(tmp_path / "a.mat", "y")


def test_a_plants_wide_export():
    table = read(
        shared("liveline_wide.csv"),
        "Stage1_Output_Measurement0_U_Actual",
        pattern="Machine{stage}_{variable}",
    )
    assert table.col_names[:3] == ("1", "2", "3")
    assert (~table.gaps[:, :3]).sum(0).tolist() == [12, 12, 12]


def test_stacked_batches_from_matlab():
    table = read(shared("FMC.mat"), "Y:Y1", slices=8, missing="impute")
    assert table.X.shape[1:] == (11, 8)
    assert table.row_names[0] == "CTankLvl"
