"""The quick mode of paper_figures, and its resumption."""

import sys

import pandas as pd
import pytest

from paper_figures.__main__ import main
from tests.common import ROOT


@pytest.mark.figures
def test_quick_mode_writes_every_output_and_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["paper_figures", "--quick", "--out", str(tmp_path)])
    main()
    committed = {file.name for file in (ROOT / "paper_figures/results").iterdir()}
    assert committed <= {file.name for file in tmp_path.iterdir()}
    table = pd.read_csv(tmp_path / "jeong_fang_table2.csv")
    assert table.method.tolist() == (["proposed"] * 2 + ["row_column"] * 2 + ["posterior"]) * 2
    assert table.published.dropna().tolist() == [96.7, 92.9] * 2

    capsys.readouterr()
    monkeypatch.setattr(sys, "argv", [*sys.argv, "jeong_fang"])
    main()
    assert capsys.readouterr().out == ""  # each cell that is computed is announced
    assert pd.read_csv(tmp_path / "jeong_fang_table2.csv").equals(table)
