"""Every example in the README and the manual runs, and every link leads somewhere."""

import re
import runpy

import jax
import pytest

from jaxpmr.cli import main
from tests.common import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    with jax.enable_x64(False):
        for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(compile(example, page.name, "exec"), names)
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_api_reference_is_current():
    expected = runpy.run_path(str(ROOT / "docs/make_api.py"))["render"]()
    assert (ROOT / "docs/api.md").read_text() == expected, "run: python docs/make_api.py"


def test_the_demo_names_variables_and_gives_an_auc(capsys):
    assert main(["demo"]) == 0
    output = capsys.readouterr().out
    assert "slice" in output
    assert float(re.search(r"AUC +([\d.]+)", output)[1]) > 0.85
