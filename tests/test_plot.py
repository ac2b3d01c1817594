"""Each picture shows the numbers that it claims to."""

import dataclasses
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxpmr as pmr
from jaxpmr import plot
from tests.common import ROOT, close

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


def test_what_cannot_be_drawn_says_why():
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(SELECTION)
    with pytest.raises(ValueError, match="by evidence"):
        plot.rates(CV)
