"""The paper's headline figure, reproduced; and the quick mode of paper_figures, with its resumption."""

import sys

import pandas as pd
import pytest

from paper_figures.__main__ import main
from paper_figures.jeong_fang import penalised
from tests.common import ROOT


@pytest.mark.slow
def test_the_papers_method_reaches_its_published_accuracy():
    cell = {"design": "iid", "nsr": 0.5, "n": 200}
    published = pd.read_csv(ROOT / "paper_figures/jeong_fang_published.csv")
    (expected,) = published.merge(pd.DataFrame([cell | {"method": "proposed"}])).published
    found = penalised("proposed", 20, **cell, response="mean", observe="noisy")["aic"]
    assert found["converged"].all()
    assert float(found["accuracy"].mean()) == pytest.approx(expected, abs=3)


@pytest.mark.figures
def test_quick_mode_writes_every_output_and_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["paper_figures", "--quick", "--out", str(tmp_path)])
    main()
    committed = {file.name for file in (ROOT / "paper_figures/results").iterdir()}
    assert committed <= {file.name for file in tmp_path.iterdir()}
    table = pd.read_csv(tmp_path / "jeong_fang_table2.csv")
    assert table.method.tolist() == (["proposed"] * 2 + ["row_column"] * 2 + ["posterior"]) * 2
    assert table.published.notna().tolist() == (table.criterion == "aic").tolist()

    capsys.readouterr()
    monkeypatch.setattr(sys, "argv", [*sys.argv, "jeong_fang"])
    main()
    assert capsys.readouterr().out == ""  # each cell that is computed is announced
    assert pd.read_csv(tmp_path / "jeong_fang_table2.csv").equals(table)
