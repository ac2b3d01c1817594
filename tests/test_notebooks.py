"""Every notebook runs from top to bottom in a new kernel, and is stored with its outputs."""

import re

import nbformat
import pytest
from nbclient import NotebookClient

from tests.common import ROOT

pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize(
        "file", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda file: file.stem
    ),
]


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def test_notebook_runs_without_errors_or_warnings(file, tmp_path):
    notebook = nbformat.read(file, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert outputs_of(notebook)
    assert not [out.text for out in outputs_of(notebook) if "Warning" in out.get("text", "")]


def test_stored_outputs_are_fit_for_the_site(file):
    notebook = nbformat.read(file, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    assert any("image/png" in output.get("data", {}) for output in outputs_of(notebook))
    for output in outputs_of(notebook):
        assert output.output_type != "error" and output.get("name") != "stderr"
        text = output.get("text") or output.data.get("text/plain", "")
        assert not re.search(r"(^|\s)/\w+/", text), "a path of the machine that ran it"
