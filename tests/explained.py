"""Results that the tests of findings, pictures and the report share."""

import functools
from dataclasses import replace

import numpy as np

import jaxpmr as pmr
from jaxpmr.tables.table import Span, Table
from tests.common import ROOT

NAMES = ("Level", "Temp <A>", "Temp $B$", "Flow", "Valve", "pH")
SLOPE = 0.25  #: of y on the first temperature, in each of the last two slices


@functools.cache
def plant():
    """Two thermometers that agree, and a response that follows them in the last half."""
    draws = np.random.default_rng(0)
    X = draws.normal(size=(100, 6, 4))
    X[:, 1] = 180 + 5 * X[:, 1]
    X[:, 2] = 32 + 1.8 * X[:, 1] + 0.01 * X[:, 2]
    return Table(
        X,
        NAMES,
        tuple("1234"),
        tuple(f"B{i}" for i in range(100)),
        np.zeros((6, 4), bool),
        SLOPE * (X[:, 1, 2:].sum(1) - 360) + 0.5 * draws.normal(size=100),
        units=("m", "C", "F", "", "%", ""),
        response_unit="kg",
        spans=tuple(Span(k / 4, (k + 1) / 4, 900.0 * k, 900.0 * (k + 1)) for k in range(4)),
        time_unit="s",
    )


@functools.cache
def noise():
    return replace(plant(), y=np.random.default_rng(1).normal(size=100))


@functools.cache
def selected(table):
    return pmr.select(table, table.y, precision=0.1, key=0)


def stated(coef, family="gaussian", intercept=0.0):
    """A selection with no posterior, whose coefficient is given."""
    fit, outputs = pmr.load(ROOT / "tests/fixtures/cv-v1.pmr"), np.shape(intercept)
    cells = (coef != 0).any(tuple(range(len(outputs))))
    axes = range(cells.ndim)
    return replace(
        fit,
        coef=coef,
        center=np.zeros(cells.shape),
        center_eta=np.asarray(intercept, float),
        covariate_coef=np.zeros((*outputs, 0)),
        supports=tuple(cells.any(tuple(a for a in axes if a != mode)) for mode in axes),
        family=pmr.families.as_family(family),
        names=(None,) * cells.ndim,
    )


def skill_of(y, predictions):
    r2 = 1 - np.mean((y - predictions) ** 2) / y.var()
    return pmr.Skill({"r2": r2, "loss": 1 - r2}, {"r2": 0.0, "loss": 1.0}, predictions, [()] * 5)
