"""Each picture shows the numbers that it claims to."""

import dataclasses
import itertools
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxpmr as pmr
from jaxpmr import plot
from jaxpmr.reports.explain import explain
from jaxpmr.results.summary import shortened
from jaxpmr.results.svg import heatmap_html
from tests.common import ROOT, close
from tests.explained import NAMES, noise, plant, selected, skill_of, stated

SELECTION, CV, PATH, REDUCED = (
    pmr.load(ROOT / f"tests/fixtures/{kind}-v1.pmr")
    for kind in ["selection", "cv", "path", "reduced_rank"]
)


@pytest.fixture(autouse=True)
def _draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_the_heatmap_marks_what_is_crucial():
    given = plt.subplots()[1]
    assert plot.coef(SELECTION, given) is given
    close(given.images[0].get_array(), SELECTION.coef)
    assert [
        text.get_fontweight() == "bold" for text in given.get_yticklabels()
    ] == SELECTION.rows.tolist()
    assert plot.coef(REDUCED).images[0].get_array().shape == REDUCED.coef.shape


def test_sixty_labels_do_not_overlap():
    crucial = np.arange(60) == 9
    names = (SELECTION.names[0], tuple(f"$second_{k}^" for k in range(60)))
    ax = plot.coef(
        dataclasses.replace(
            SELECTION,
            coef=np.outer(SELECTION.rows, crucial),
            supports=(SELECTION.rows, crucial),
            names=names,
        )
    )
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.get_xticklabels()]
    assert 9 in ax.get_xticks()
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


def test_lines_and_bars():
    assert len(plot.path(PATH, mode="cols").lines) == 4
    close(plot.criterion(CV).lines[0].get_ydata(), CV.scores[0])
    close([bar.get_width() for bar in plot.rates(SELECTION).patches], SELECTION.row_probs)
    assert plot.convergence({"one": PATH[0]}).lines[0].get_ydata()[0] == pytest.approx(
        PATH.history[0, 0] - PATH.objective[0]
    )
    result = pmr.sweep(lambda seed, n, k: seed + n * k, seed=[0, 2], n=[1, 2, 3], k=[1, 10])
    close(plot.sweep(result, hue="k").containers[1].lines[0].get_ydata(), [11, 21, 31])


def test_the_heatmap_shows_sets_where_coef_is_zero():
    selection = selected(plant())
    ax = plot.coef(dataclasses.replace(selection, coef=0 * selection.coef))
    close(ax.images[0].get_array(), selection.posterior.coef)
    assert [set(line.get_ydata()) for line in ax.lines if line.get_label() == "_set"] == [{1, 2}]
    lengths = ax.containers[1].datavalues / ax.containers[0].datavalues
    close(lengths, selection.row_probs)
    close(plot.coef(selection, average=False).images[0].get_array(), selection.coef)
    faint = plot.coef(selected(noise())).images[0]
    assert abs(faint.get_array()).max() < faint.get_clim()[1] / 2


def test_a_path_names_what_was_selected():
    last = np.arange(len(CV.rows)) == len(CV.rows) - 1
    ax = plot.path(dataclasses.replace(CV, supports=(last, CV.cols)))
    names = [text.get_text().strip() for text in ax.get_legend().get_texts()]
    assert names == [CV.names[0][-1], "chosen"]


def test_the_pictures_of_an_explanation():
    table, selection = plant(), selected(plant())
    found = explain(selection, table, skill=skill_of(table.y, table.y / 2))
    first, ax = found.findings[0], plot.finding(found)
    high = table.y >= np.sort(table.y)[66]
    close(ax.lines[-1].get_ydata(), np.median(table.X[high, first.indices[0][0]], 0))
    shaded = ax.patches[0].get_window_extent().transformed(ax.transData.inverted())
    close(shaded.intervalx, [30, 60])
    close(plot.effects(found).lines[0].get_xdata(), [first.changes[0].effect])
    close(plot.predictions(found).collections[0].get_offsets(), np.c_[table.y / 2, table.y])
    sizes = [reason.contribution for extreme in found.extremes for reason in extreme.reasons]
    close([bar.get_width() for bar in plot.contributions(found).patches], sizes)
    with pytest.raises(ValueError, match="no finding"):
        plot.finding(explain(selected(noise()), noise()))


def test_the_notebook_heatmap_is_escaped_and_bounded():
    for result in (selected(plant()), selected(plant()).posterior):
        page = ElementTree.fromstring(f"<div>{heatmap_html(result)}</div>")
        assert [text.text for text in page.iter("text")][:6] == list(NAMES)
        assert sum("stroke" in path.attrib for path in page.iter("path")) == 1
    large = heatmap_html(stated(np.random.default_rng(0).normal(size=(300, 200, 3))))
    assert len(large) < 120_000
    assert "24 of 300 rows" in large
    assert heatmap_html(PATH) == heatmap_html(selected(noise())) == ""


def test_long_names_still_differ():
    tags = [f"PLANT07.LINE2.REACTOR.{tag}.PV_FILTERED_1MIN_AVERAGE" for tag in ("TT1", "TT2")]
    assert shortened([*tags, "pH"]) == ["…TT1…", "…TT2…", "pH"]
    assert len(set(shortened(["a" * 30 + middle + "b" * 30 for middle in "xy"]))) == 2


def test_what_cannot_be_drawn_says_why():
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(SELECTION)
    with pytest.raises(ValueError, match="by evidence"):
        plot.rates(CV)
