"""Every example in the README and the manual runs, and what the manual says of the dryer holds."""

import re
from difflib import SequenceMatcher

import jax
import pytest

import jaxpmr as pmr
from jaxpmr.cli import main
from tests.common import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def reads_as_on_the_first_page(names):
    selection, skill = names["selection"], names["skill"]
    assert not selection.cautions
    assert selection.signal_probability > 0.95
    assert selection.col_probs.argmax() == 5 and selection.col_probs[5] > 0.9
    assert selection.row_probs.max() < 0.9
    assert skill.scores["auc"] > 0.85


def reads_alike(pasted, printed):
    """Nearly every pasted word is printed, in order. Figures move with the machine."""
    pasted, printed = (re.findall("[A-Za-z]+", text) for text in (pasted, printed))
    blocks = SequenceMatcher(None, pasted, printed, autojunk=False).get_matching_blocks()
    return sum(block.size for block in blocks) >= 0.85 * len(pasted)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, text = {}, page.read_text("utf-8")
    with jax.enable_x64(False):
        for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(compile(example, page.name, "exec"), names)
    printed = capsys.readouterr().out
    print(printed)  # for pasting: pytest --slow -rP
    assert reads_alike("".join(re.findall(r"```text\n(.*?)```", text, re.DOTALL)), printed)
    if page.name == "index.md":
        reads_as_on_the_first_page(names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / link).exists(), link


def test_the_reference_lists_every_top_level_name():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs/api").glob("*.rst"))
    assert set(pmr.__all__) <= set(re.findall(r"\.\. auto\w+:: (?:jaxpmr\.)?(\w+)\n", text))


def test_the_demo_names_slices_and_scores_beside_a_flat_model(capsys):
    with jax.enable_x64(False):
        assert main(["demo"]) == 0
    output = capsys.readouterr().out
    assert "slice 6" in output and "ridge" in output and "forest" in output
    assert float(re.search(r"jaxpmr +AUC ([\d.]+)", output)[1]) > 0.85
