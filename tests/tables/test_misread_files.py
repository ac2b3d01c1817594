"""Files that are easily misread: labels, summary lines, lengths of time, missed visits, lone columns."""

import csv
import io
import json
import shutil
import struct

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from jaxpmr.cli.outcome import with_family
from jaxpmr.cli.scoring import as_csv
from jaxpmr.tables import TableError, combine, read
from tests.plants import EXPORTS, LAYOUTS, X, Y, assert_clean, frame

WIDE = frame("wide")[0]


def test_a_set_point_averages_to_itself_over_batches_of_any_length():
    lengths = np.random.default_rng(0).integers(40, 300, 30)
    runs = [np.stack([np.full(n, 1.3), np.arange(n)]) for n in lengths]
    lines = pd.DataFrame(np.concatenate(runs, 1).T ** [1, 0.5], columns=["set", "level"])
    lines["batch"] = np.repeat(range(30), lengths)
    for table in (combine(runs, slices=6), read(lines, slices=6)):
        assert (table.X[:, 0] == 1.3).all()


def test_long_codes_stay_apart_from_the_file_to_the_prediction(run):
    shutil.copy(EXPORTS / "long_codes.csv", "codes.csv")
    codes = pd.read_csv("codes.csv", dtype=str).code
    run("select codes.csv --response code --criterion bic --save m.pmr")
    predicted = pd.read_csv(io.StringIO(run("predict m.pmr codes.csv").out), dtype=str)["class"]
    assert set(predicted) == {"4100001", "4100002"} and (predicted == codes).mean() > 0.7


@pytest.mark.parametrize(
    ("labels", "family"),
    [
        (["007", "010"], None),
        (["0.1234567", "0.1234568"], None),
        (["1.1", "1.10", "1.2"], "multinomial"),
        (["1000001", "1000002", "1000003"], "ordinal"),
        (["89014103211118510720", "89014103211118510721"], None),
        (["-", "+"], None),
        (["+", "++", "-"], None),
        (["-", "1+", "2+"], None),
        (["-", "cracked"], None),
    ],
)
def test_labels_are_as_typed(labels, family):
    typed = np.resize(labels, len(WIDE))
    table, _ = with_family(read(WIDE.assign(result=typed), "result"), "result", family)
    assert list(table.classes) == labels
    assert np.array(labels)[table.y.astype(int)].tolist() == typed.tolist()


def test_a_number_is_one_label_however_it_is_padded_and_a_dash_among_words_is_missing():
    table = read(WIDE.assign(result=["1", "1", "1.0", "2"] * 3), "result")
    assert with_family(table, "result", None)[0].classes == ("1", "2")
    with pytest.raises(TableError, match="response is missing"):
        read(WIDE.assign(result=["A+", "65+", "-"] * 4), "result")


def test_signs_are_classes_and_reach_a_spreadsheet_as_typed():
    assert read(EXPORTS / "plus_minus.csv", "result").classes == ("-", "+")
    assert len(read(EXPORTS / "plus_grades.csv", "result", missing="drop")) == 24
    written = as_csv({"class": ["+", "-", "++", "-1.5", "-A1", "=1", "+1+1"]}).split()
    assert written[1:] == ["+", "-", "++", "-1.5", "'-A1", "'=1", "'+1+1"]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ["Max", "Total", "All", "Target", "Mean"])
@pytest.mark.parametrize("which", ["B01", "B06", "B12"])
@pytest.mark.filterwarnings("ignore:Kept as samples")
def test_a_sample_with_a_summarys_name_stays(layout, name, which):
    table, options = frame(layout)
    np.testing.assert_allclose(read(table.replace(which, name), "result", **options).X, X)


def test_the_last_sample_may_be_called_max():
    table = read(EXPORTS / "sample_called_max.csv", "yield")
    assert table.sample_names[-1] == "Max" and not table.warnings


@given(
    statistics=st.lists(
        st.sampled_from(["sum", "mean", "median", "min", "max", "std"]), unique=True
    ),
    layout=st.sampled_from(["wide", "stages", "long"]),
    on_top=st.booleans(),
    digits=st.integers(2, 8),
)
def test_a_summary_is_known_by_its_values_in_any_language(statistics, layout, on_top, digits):
    table, _ = frame(layout)
    keys = [name for name in ("stage", "tag") if name in table] or (lambda _: 0)
    names = iter(["Toplam", "Ortalama", "Ortanca", "En az", "En çok", "Sapma"])
    groups = table.drop(columns="batch").groupby(keys, as_index=layout == "wide", sort=False)
    lines = [groups.agg(what).round(digits).assign(batch=next(names)) for what in statistics]
    whole = pd.concat([*lines, table] if on_top else [table, *lines], ignore_index=True)
    assert_clean(read(whole[table.columns], "result"))


@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([6, 10, 24, 100]),
    shared=st.sampled_from([0, 1, 20]),
    form=st.sampled_from([np.positive, np.exp, np.floor, lambda x: x.clip(0)]),
)
def test_no_ordinary_sample_is_taken_for_a_summary(seed, n, shared, form):
    draws = np.random.default_rng(seed)
    cells = form((draws.normal(size=(n, 6)) + shared * draws.normal(size=(n, 1))) / (1 + shared))
    names = ["".join(draws.choice(list("bdfgkpvz"), 9)) for _ in range(n - 1)]
    table = pd.DataFrame(cells.round(2), columns=WIDE.columns[1:7]).assign(batch=[*names, "Max"])
    assert len(read(table)) == n


def test_a_summary_that_passes_a_filter_and_a_specification_limit_are_dropped():
    table = WIDE.assign(line=np.arange(12) % 4)
    mean = table.iloc[:, 1:].mean().to_frame().T
    whole = pd.concat([table, mean.assign(batch="Average"), (mean + 4).assign(batch="USL")])
    found = read(whole, "result", where="line>=1", ignore="line")
    np.testing.assert_array_equal(found.X, X[table.line >= 1])


def test_summaries_of_tied_scores_and_an_average_that_is_out_of_date():
    scores = np.random.default_rng(0).integers(1, 6, (12, 10))
    table = pd.DataFrame(scores, columns=WIDE.columns[1:]).assign(batch=WIDE.batch)
    lines = table.iloc[:, :-1].agg(["min", "max", "median", "mean"]).round(1)
    assert len(read(pd.concat([table, lines.reset_index(names="batch")]), "result")) == 12
    stale = WIDE.iloc[:11, 1:].mean().to_frame().T.assign(batch="Average")
    assert_clean(read(pd.concat([WIDE, stale]), "result"))


def test_subtotals_of_lots_are_dropped():
    parts = []
    for k, lot in WIDE.groupby(np.arange(12) // 4):
        parts += [lot, lot.iloc[:, 1:].mean().to_frame().T.assign(batch=f"Lot {k} average")]
    assert_clean(read(pd.concat(parts), "result"))


def test_a_centre_point_and_a_blank_are_samples():
    corners = 10 + np.array(list(np.ndindex(2, 2, 2, 2, 2, 2)))[:, :, None] * [[100.0]]
    cells = np.concatenate([corners[:, :, 0], np.full((1, 6), 60.0), np.zeros((1, 6))])
    design = pd.DataFrame(cells, columns=[f"{v}_{k}" for v in ("Temp", "Flow") for k in (1, 2, 3)])
    design.insert(0, "batch", [*(f"R{i}" for i in range(64)), "Centre", "Blank"])
    assert len(read(design)) == 66


@pytest.mark.parametrize(
    "stages",
    [
        ["30min", "1h", "2h"],
        ["0", "90s", "1h30"],
        ["t45m", "t1.5h", "t2d"],
        ["10d", "2w", "1m"],
        ["-1h", "-30min", "5 min"],
        ["T-1h", "T-30min", "T1h"],
        ["t-30min", "t-1h", "t-2h"],
        ["6 months", "1 year", "18 months"],
    ],
)
def test_stages_with_units_are_in_order_of_time(stages):
    table = frame("stages")[0].replace(dict(zip(["Heat", "Hold", "Cool"], stages, strict=True)))
    found = read(table.sort_values(["batch", "stage"]), "result")
    assert list(found.col_names) == stages
    np.testing.assert_array_equal(found.X, X)


def test_the_exports_with_lengths_of_time():
    assert read(EXPORTS / "stages_with_units.csv", "yield").col_names == ("30min", "1h", "2h")
    table = read(EXPORTS / "durations.xlsx", "yield")
    assert (table.row_names[-1], table.units[-1]) == ("Hold", "h")
    np.testing.assert_allclose(table.X[:2, -1], [[21, 22, 23], np.array([21, 22, 23]) + 1 / 3])


@pytest.mark.parametrize("layout", ["wide", "stages"])
def test_durations_are_numbers_as_a_variable_and_as_the_response(layout):
    table, _ = frame(layout)
    for name in (*table.filter(like="Flow"), "result"):
        table[name] = pd.to_timedelta(table[name], "h").dt.round("ms")
    found = read(table, "result")
    np.testing.assert_allclose(found.X, X)
    np.testing.assert_allclose(found.y, Y)


def test_missed_visits_are_missing_cells_and_parallel_machines_are_routes():
    options = {"sample": "subject", "stage": "visit"}
    with pytest.raises(TableError, match=r"cell\(s\) are missing"):
        read(EXPORTS / "visits.csv", "y", **options)
    lines = pd.DataFrame(list(np.ndindex(90, 6)), columns=["subject", "visit"])
    lines["level"] = np.random.default_rng(0).normal(size=len(lines))
    with pytest.raises(TableError, match=r"cell\(s\) are missing"):  # a third drop out
        read(lines[(lines.visit < 5) | (lines.subject % 3 > 0)], **options)
    chosen = np.where(lines.visit < 3, lines.subject % 3, 3 + lines.subject // 30)
    with pytest.raises(TableError, match="different routes"):
        read(lines[lines.visit == chosen], **options)


def test_responses_may_be_one_column(tmp_path):
    options = {"sample": "V1", "stage": "V2"}
    table = read(EXPORTS / "units.txt", "V1", responses=EXPORTS / "life.txt", **options)
    np.testing.assert_array_equal(table.y, np.loadtxt(EXPORTS / "life.txt"))
    (short := tmp_path / "short.txt").write_text("life\n1\n5\n3\n")
    with pytest.raises(TableError, match="one column of 3 values, for 20 samples"):
        read(EXPORTS / "units.txt", "life", responses=short, **options)
    with pytest.raises(TableError, match="identifiers or their order"):
        read(WIDE.drop(columns="result")[2::-1], "life", responses=short)
    short.write_text("life\n1,5\n5,25\n3\n")
    assert read(WIDE.drop(columns="result")[:3], "life", responses=short).y.tolist() == [
        1.5,
        5.25,
        3,
    ]
    short.write_text("")
    with pytest.raises(TableError, match=r"In short.txt \(--responses\): The file is empty"):
        read(EXPORTS / "units.txt", "life", responses=short, **options)


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_mat_file_may_also_hold_a_matlab_string(tmp_path, compressed):
    scipy.io.savemat(
        inner := io.BytesIO(), {"a": np.uint32([[0xDD000000], [2], [1], [1], [1], [1]])}
    )
    names = b"".join(element(1, name) for name in (b"title", b"MCOS", b"string"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + inner.getvalue()[128:])
    scipy.io.savemat(whole := io.BytesIO(), {"X": X, "y": Y}, do_compression=compressed)
    (path := tmp_path / "a.mat").write_bytes(
        whole.getvalue()[:128] + opaque + whole.getvalue()[128:]
    )
    np.testing.assert_array_equal(scipy.io.loadmat(path)["X"], X)
    table = read(path, "y")
    np.testing.assert_array_equal(table.X, X)
    np.testing.assert_array_equal(table.y, Y)


def test_a_huge_cell_and_an_unclosed_quote_are_told_apart(tmp_path):
    path, lines = tmp_path / "a.csv", WIDE.assign(note="x").to_csv(index=False).splitlines()
    path.write_text("\n".join([*lines[:3], lines[3] + "x" * 200_000, *lines[4:]]))
    with pytest.raises(TableError, match=r"A cell in line 4 is longer .* Shorten"):
        read(path, "result")
    path.write_text("\n".join([*lines[:3], '"' + lines[3], *lines[4:] * 300]))
    with pytest.raises(TableError, match=r"line 4 .* is its quote unclosed"):
        read(path, "result")
    assert csv.field_size_limit() == 131_072


def test_inspect_shows_the_classes_as_typed(run):
    found = json.loads(run(f"inspect {EXPORTS / 'long_codes.csv'} --response code --json").out)
    assert list(found["response"]["classes"]) == ["4100001", "4100002"]
