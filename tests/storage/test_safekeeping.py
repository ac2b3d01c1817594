"""Nothing that a user stored is harmed: checkpoints, interrupted sweeps, outputs, and odd names."""

import io
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent import futures
from multiprocessing import get_context
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import jaxpmr as pmr
from tests.common import planted, quick
from tests.plants import frame

RACER = """
import sys, time, pathlib, jaxpmr as pmr
scale, other = int(sys.argv[1]), sys.argv[2]
deadline = time.monotonic() + 120
def cell(x):
    time.sleep(0.002)
    return scale * x
for turn in range(20):
    for attempt in range(2):
        pathlib.Path(f"{scale} {turn} {attempt}").touch()
        while not pathlib.Path(f"{other} {turn} {attempt}").exists():
            assert time.monotonic() < deadline
        try:
            result = pmr.sweep(cell, x=range(1, 9), checkpoint=f"cells{turn}")
            print(attempt, result.reused, result.values.tolist() == [scale * x for x in range(1, 9)])
        except ValueError as error:
            assert "another function" in str(error)
"""


def test_two_scripts_that_race_on_a_checkpoint_never_get_each_others_values(tmp_path):
    racers = [
        subprocess.Popen([sys.executable, "-c", RACER, *pair], cwd=tmp_path, stdout=subprocess.PIPE)
        for pair in ("23", "32")
    ]
    lines = [line for racer in racers for line in racer.communicate(timeout=300)[0].splitlines()]
    assert [racer.returncode for racer in racers] == [0, 0]
    assert {*lines} == {b"0 0 True", b"1 8 True"} and len(lines) >= 40


def test_a_function_that_claimed_a_checkpoint_first_keeps_its_own_cells(tmp_path):
    def run(function):
        return pmr.sweep(function, x=[1, 2], checkpoint=tmp_path, workers=1)

    def first(x):
        if x == 1:  # while it has written nothing
            run(lambda x: -x)
        return x

    run(first)
    assert [(r.values.tolist(), r.reused) for r in map(run, [first, lambda x: -x])] == [
        ([1, 2], 2),
        ([-1, -2], 2),
    ]


def rewrite(path, text):
    time_before = path.stat().st_mtime_ns
    path.write_text(text)
    os.utime(path, ns=(time_before + 10**9,) * 2)


@pytest.mark.parametrize("held", ["path", "text", "literal", "folder and name"])
def test_a_changed_file_that_the_function_holds_is_refused(held, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    (folder := Path("data")).mkdir()
    (path := folder / "a.txt").write_text("1")
    text = str(path.resolve())
    function = {
        "path": lambda x: x * np.loadtxt(path),
        "text": lambda x: x * np.loadtxt(text),
        "literal": lambda x: x * np.loadtxt("data/a.txt"),
        "folder and name": lambda x: x * np.loadtxt(folder / "a.txt"),
    }[held]
    pmr.sweep(function, x=[1, 2], checkpoint="cells")
    assert "reused  2 from the checkpoint" in repr(
        pmr.sweep(function, x=[1, 2, 3], checkpoint="cells")
    )
    assert "Reusing 2 of 3 cells" in caplog.text
    rewrite(path, "5")
    with pytest.raises(ValueError, match=r"a change in the file .*a\.txt"):
        pmr.sweep(function, x=[1, 2], checkpoint="cells")
    assert pmr.sweep(function, x=[1, 2], checkpoint="others").values.tolist() == [5, 10]


def test_only_the_cells_of_a_changed_argument_run_again(tmp_path):
    files = [tmp_path / f"{k}.txt" for k in range(3)]
    for k, file in enumerate(files):
        file.write_text(str(k))

    def run():
        grid = {"file": files, "x": [1, 10]}
        return pmr.sweep(
            lambda file, x: x * np.loadtxt(file), checkpoint=tmp_path / "cells", **grid
        )

    run()
    rewrite(files[1], "7")
    assert ((again := run()).reused, again.values[:, 1].tolist()) == (4, [0, 70, 20])
    assert run().reused == 6


def test_a_compiled_sweep_reads_a_changed_file_again(tmp_path):
    (path := tmp_path / "a.txt").write_text("1")

    def cell(x):
        return x * np.loadtxt(path)

    pmr.sweep(cell, x=[1.0], strategy="threads")
    rewrite(path, "5")
    assert pmr.sweep(cell, x=[1.0], strategy="threads").values.tolist() == [5]


def test_a_file_that_is_named_on_an_axis_or_appears_later_is_known_too(tmp_path):
    (folder := tmp_path / "data").mkdir()
    (folder / "a.txt").write_text("1")
    late = tmp_path / "late.txt"

    def run():
        def cell(name):
            return np.loadtxt(folder / name) if name else np.loadtxt(late)

        with warnings.catch_warnings(action="ignore"):
            return pmr.sweep(
                cell, name=["a.txt", ""], checkpoint=tmp_path / "cells"
            ).values.tolist()

    run()
    late.write_text("2")
    rewrite(folder / "a.txt", "3")
    assert run() == [3, 2]
    rewrite(late, "4")
    with pytest.raises(ValueError, match=r"the file .*late\.txt"):
        run()


def test_a_killed_sweep_resumes_although_it_wrote_to_a_file(tmp_path):
    (tmp_path / "journal").write_text("")
    code = (
        "import os, sys, jaxpmr as pmr\n"
        "def cell(x):\n"
        "    print(x, file=open('journal', 'a'), flush=True)\n"
        "    return os._exit(9) if os.environ['STOP'] == str(x) else x\n"
        "print(pmr.sweep(cell, x=range(6), checkpoint='cells', workers=1).reused)"
    )
    for stop in "3-":
        command, env = [sys.executable, "-c", code], os.environ | {"STOP": stop}
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True)
    assert done.stdout.split() == [b"3"]


def test_a_function_may_write_files(tmp_path):
    (journal := tmp_path / "journal.txt").write_text("")
    fresh = tmp_path / "fresh.txt"

    def cell(x):
        fresh.write_text(str(x))
        journal.write_text("x" * x)
        return x

    pmr.sweep(cell, x=[1, 2], checkpoint=tmp_path / "cells")
    with pytest.warns(UserWarning, match=r"journal.txt changed while the sweep ran\. If"):
        assert pmr.sweep(cell, x=[1, 2], checkpoint=tmp_path / "cells").reused == 2


def press_ctrl_c():
    time.sleep(0.3)  # Python misses a signal that comes just as its main thread begins to wait
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


def until_it_waits(caplog):
    deadline = time.monotonic() + 30
    while "Ctrl-C again" not in caplog.text:
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("on_executor", [False, True])
def test_ctrl_c_keeps_the_cells_that_were_running(on_executor, tmp_path, caplog):
    ended, both = [], threading.Barrier(2, timeout=60)

    def cell(x):
        if x in (2, 3):
            if both.wait():
                press_ctrl_c()
            until_it_waits(caplog)
        ended.append(x)
        return x

    with futures.ThreadPoolExecutor(2) as pool, pytest.warns(UserWarning, match="interrupted"):
        where = {"executor": pool} if on_executor else {"workers": 2}
        result = pmr.sweep(cell, x=range(50), **where)
    assert sorted(ended) == np.flatnonzero(~result.failed).tolist() == [0, 1, 2, 3]


def test_a_second_ctrl_c_does_not_wait(caplog):
    returned = threading.Event()

    def cell(x):
        if x == 1:
            press_ctrl_c()
            until_it_waits(caplog)
            press_ctrl_c()
        return x == 0 or returned.wait(60)

    with pytest.warns(UserWarning, match="interrupted after 1 of 9"):
        pmr.sweep(cell, x=range(9), workers=2)
    returned.set()


def test_a_worker_process_hands_back_the_part_of_its_chunk_that_finished():
    def cell(x):
        if x == 3:
            raise KeyboardInterrupt
        return x

    pool = futures.ProcessPoolExecutor(1, get_context("spawn"))
    with pool, pytest.warns(UserWarning, match="interrupted after 3 of 20"):
        pmr.sweep(cell, x=range(20), executor=pool, chunk_size=5)


def write_planted(path, names="ABCDEF"):
    X, y = planted()
    columns = [f"{name}x_{k + 1}" for name in names for k in range(4)]
    table = pd.DataFrame(X.reshape(len(X), -1), columns=columns).assign(y=y)
    table.assign(batch=[f"{names[1]}{i}" for i in range(len(X))]).to_csv(path, index=False)


@pytest.mark.parametrize(
    "command",
    ["select --response result --save", "select --response result --report", "predict --output"],
)
def test_a_flag_that_swallows_a_data_file_does_not_replace_it(command, run):
    for name in ("feb.csv", "jan.csv", "mar.csv"):
        frame("wide")[0].rename(columns={"batch": "sample"}).to_csv(name, index=False)
    before = Path("feb.csv").read_bytes()
    assert "would replace feb.csv" in run(f"{command} feb.csv jan.csv mar.csv", 2).err
    assert Path("feb.csv").read_bytes() == before


def test_our_own_outputs_are_replaced(run):
    write_planted("a.csv")
    for _ in range(2):
        run("select a.csv --response y --criterion bic --save m.pmr --report r.html")
        run("predict m.pmr a.csv --output p.csv")
        run("predict m.pmr a.csv --json --output p.json")
    assert "would replace r.html" in run("select a.csv --response y --save r.html", 2).err


@pytest.mark.skipif(sys.platform != "linux", reason="not even root can write in /sys")
def test_a_folder_that_cannot_be_written_is_found_first(run):
    Path("a.csv").write_text("")
    assert "cannot be written" in run("select a.csv --response y --save /sys/m.pmr", 2).err


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs a full device")
def test_a_save_that_fails_late_does_not_cost_the_findings(run):
    write_planted("a.csv")
    said = run("select a.csv --response y --criterion bic --json --save /dev/full", 1)
    assert '"rows"' in said.out and "No space left" in said.err


ODD = [f"{name}\x1b[31m\x07\x9b\u202e" for name in "ABCDEF"]


def assert_text(text):
    assert not {*text} & {*"\x1b\x07\x9b\u202e"}
    assert "\\x1b" in text


@pytest.mark.filterwarnings("ignore::jaxpmr.CautionWarning")
def test_control_characters_in_names_stay_text_in_summaries_and_pictures():
    found = quick(*planted(), row_names=ODD, col_names=ODD[:4])
    explanation = pmr.explain(found, *planted())
    for text in (repr(found), found._repr_html_(), repr(explanation), explanation._repr_html_()):
        assert_text(text)
    assert_text(repr(explanation.findings[0]))
    for axes in (pmr.plot.coef(found), pmr.plot.effects(explanation)):
        axes.figure.savefig(picture := io.StringIO(), format="svg")
        ElementTree.fromstring(picture.getvalue())
        assert_text(picture.getvalue())
    assert found.names[0] == tuple(ODD)


def test_control_characters_in_a_file_stay_text_on_the_command_line(run):
    write_planted("a.csv", ODD)
    said = run("select a.csv --response y --criterion bic --save m.pmr --report r.html")
    assert_text(said.out + said.err)
    assert_text(Path("r.html").read_text())
    assert_text(run("inspect a.csv").out)
    assert_text(run("predict m.pmr a.csv").out)
