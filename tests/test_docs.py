"""Every example in the README and the manual runs, and gives what its page says or its data hold."""

import re
from difflib import SequenceMatcher
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxpmr as pmr
from jaxpmr.cli import main
from tests.common import ROOT, close, distance

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [page for page in PAGES if "```python" in page.read_text("utf-8")]


def holds_for_the_dryer(selection):
    assert not selection.cautions
    assert selection.signal_probability > 0.95
    assert selection.col_probs.argmax() == 5 and selection.col_probs[5] > 0.9
    assert selection.row_probs.max() < 0.9


def check_readme(names, printed):
    holds_for_the_dryer(names.selection)
    assert float(printed.split()[-1]) == pytest.approx(90, abs=5)


def check_index(names, printed):
    holds_for_the_dryer(names.selection)
    assert names.skill.scores["auc"] > 0.85


def check_data(names, printed):
    assert names.model.names[0][abs(names.model.coef).max(1).argmax()] == "v"
    assert "moisture" in printed and "mixer" in printed and "oven" not in printed


def check_families(names, printed):
    assert names.fit.family.params["shape"] == pytest.approx(2, abs=0.3)
    assert names.fit.coef[1, 2] == pytest.approx(1, abs=0.15)


def check_fitting(names, printed):
    close(names.fits.coef[1], names.fit_at(1.0).coef, 1e-2)
    assert distance(names.fit.coef, names.data.coef) < 0.25


def check_noise(names, printed):
    assert "The noise is unequal: it follows row 4, column 3" in printed


def check_penalties(names, printed):
    assert re.search(r"rows +2 of 6: 0, 1\n", printed)


def check_plots(names, printed):
    assert "slice 6" in names.found.findings[0].sentence and Path("finding.png").stat().st_size


def check_priors(names, printed):
    assert re.search(r"pressure \(?1\.00", printed) and "spare" not in printed


def check_reduced_rank(names, printed):
    assert printed.count("3 of 10: 0, 1, 2") == 2


def check_scaling(names, printed):
    whole = pmr.fit(np.asarray(names.X), np.asarray(names.y), "bernoulli", rank=2, lam=1.0)
    close(names.fit.coef, whole.coef, 1e-2)


def check_scikit_learn(names, printed):
    assert (names.model.predict(names.X) == names.labels).mean() > 0.8


def check_solvers(names, printed):
    model = names.X, names.y, "bernoulli"
    by_adam = pmr.fit(*model, penalty="ridge", lam=5.0, solver=names.adam, tol=1e-2)
    close(
        by_adam.objective, pmr.fit(*model, penalty="ridge", lam=5.0, init=by_adam).objective, 1e-2
    )


def check_sweeps(names, printed):
    assert names.result.values.tolist() == [x**3 for x in range(1000)]
    assert names.score(0, 80).accuracy > 0.6


def reads_alike(pasted, printed):
    """Nearly every pasted word is printed, in order. Figures move with the machine."""
    pasted, printed = (re.findall("[A-Za-z]+", text) for text in (pasted, printed))
    blocks = SequenceMatcher(None, pasted, printed, autojunk=False).get_matching_blocks()
    return sum(block.size for block in blocks) >= 0.85 * len(pasted)


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, text = {}, page.read_text("utf-8")
    examples = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    for example in examples:
        exec(compile(example, page.name, "exec"), names)
    printed = capsys.readouterr().out
    print(printed)  # for pasting: pytest --slow -rP
    assert reads_alike("".join(re.findall(r"```text\n(.*?)```", text, re.DOTALL)), printed)
    if check := globals().get(f"check_{page.stem.lower().replace('-', '_')}"):
        check(SimpleNamespace(**names), printed)
    else:
        assert "assert " in "".join(examples), "the examples' results are compared with nothing"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / link).exists(), link


def test_the_reference_lists_every_top_level_name():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs/api").glob("*.rst"))
    assert set(pmr.__all__) <= set(re.findall(r"\.\. auto\w+:: (?:jaxpmr\.)?(\w+)\n", text))


@pytest.mark.slow
def test_the_demo_names_slices_and_scores_beside_a_flat_model(capsys):
    with jax.enable_x64(False):
        assert main(["demo"]) == 0
    output = capsys.readouterr().out
    assert "slice 6" in output and "ridge" in output and "forest" in output
    assert float(re.search(r"jaxpmr +AUC ([\d.]+)", output)[1]) > 0.85
