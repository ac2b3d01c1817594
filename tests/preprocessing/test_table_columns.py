"""What a table declares reaches the model, and variation that is only rounding does not."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import GroupKFold, cross_val_predict

import jaxpmr as pmr
from jaxpmr.preprocessing.rounding_error import without_rounding
from jaxpmr.sklearn import MatrixClassifier, MatrixRegressor
from jaxpmr.tables import combine, read
from tests.common import close, quick

pytestmark = pytest.mark.filterwarnings("ignore::jaxpmr.CautionWarning")
DRAWS = np.random.default_rng(0)
LOT, WEAR = DRAWS.permutation(np.arange(100) % 10), DRAWS.normal(size=100)
X = DRAWS.normal(size=(100, 6, 4))
X[:, 2, 1] += 2 * WEAR
FRAME = pd.DataFrame(X.reshape(100, -1), columns=[f"{v}x_{k}" for v in "ABCDEF" for k in "1234"])
FRAME = FRAME.assign(batch=[f"B{i}" for i in range(100)], lot=LOT, wear=WEAR, day=range(100))
FRAME["y"] = 2 * WEAR + X[:, 4, 3] + DRAWS.normal(size=100)
ADJUSTED = read(FRAME, "y", covariate="wear", ignore=["lot", "day"])
IN_LOTS = read(FRAME, "y", group="lot", order="day", covariate="wear")


def test_select_uses_a_tables_groups_order_and_covariates():
    t = IN_LOTS
    told = quick(t.X, t.y, groups=t.groups, order=t.order, covariates=t.covariates)
    found = quick(t, t.y)
    close(found.row_probs, told.row_probs, 1e-12)
    assert found.rows[4] and not found.rows[2] and quick(t.X, t.y).rows[2]
    close(found.predict(t), told.predict(t.X, covariates=t.covariates))
    assert pmr.explain(found, t).findings[0].indices[0] == (4,)


def test_cross_validation_keeps_a_tables_lots_whole():
    t = replace(IN_LOTS, order=None)
    skill = pmr.cross_validate(t, t.y, criterion="bic", ranks=1)
    assert all(not {*LOT[train]} & {*LOT[test]} for train, test in skill.folds)
    assert np.corrcoef(skill.predictions, t.y)[0, 1] > 0.85


def test_fit_uses_the_covariates_and_says_that_it_cannot_use_lots():
    t = ADJUSTED
    close(
        pmr.fit(t, t.y).predict(t), pmr.fit(t.X, t.y, covariates=WEAR).predict(X, covariates=WEAR)
    )
    assert pmr.fit(t, t.y, covariates=np.c_[WEAR, LOT]).covariate_coef.shape == (2,)
    close(pmr.fit(t.X, t.y).predict(t), pmr.fit(t.X, t.y).predict(t.X))
    with pytest.warns(UserWarning, match="The table's groups has no effect"):
        pmr.fit(replace(IN_LOTS, order=None), t.y)


def test_estimators_use_them_also_in_scikit_learns_folds():
    t, model = ADJUSTED, MatrixRegressor(rank=1, lam=3.0)
    assert model.fit(t, t.y).results_[0].covariate_coef == pytest.approx([2], abs=0.4)
    held_out = cross_val_predict(model, t, t.y, cv=list(GroupKFold(2).split(X, groups=LOT)))
    train, test = next(GroupKFold(2).split(X, groups=LOT))
    fit = pmr.fit(X[train], t.y[train], rank=1, lam=3.0, covariates=WEAR[train])
    close(held_out[test], fit.predict(X[test], covariates=WEAR[test]), 1e-3)
    assert MatrixClassifier(rank=1, lam=1.0).fit(t, t.y > 0).score(t, t.y > 0) > 0.85


def test_combining_and_slicing_keep_them():
    extra = pd.Series(WEAR, FRAME.batch)[::-1]
    both = combine({"extra": extra, "line": IN_LOTS})[::-1][:10]
    assert both.sample_names == IN_LOTS.sample_names[:10]
    assert both.groups.tolist() == list(map(str, LOT[:10]))
    close(both.order, IN_LOTS.order[:10])
    close(both.covariates.wear, WEAR[:10])


@pytest.mark.parametrize("storage", [np.float64, np.float32])
def test_a_constant_that_rounding_has_stirred_is_no_finding(storage, x64):
    y = np.random.default_rng(1).normal(size=100)
    stirred = X.astype(storage)
    stirred[:, 0] = storage(1.3) + np.spacing(storage(1.3)) * np.digitize(y, [-1, 0, 1])[:, None]
    for given_as in (stirred, stirred.astype(float)):
        assert not pmr.fit(given_as, y, rank=1, lam=3.0).rows[0]
    if x64 and storage is np.float64:
        assert not jax.jit(lambda X: pmr.fit(X, y, rank=1, lam=3.0).rows[0])(stirred)
        assert quick(stirred, y).row_probs[0] == 0


@given(size=st.integers(-20, 20), ratio=st.integers(0, 12), seed=st.integers(0, 100))
def test_real_variation_is_left_alone_however_small_or_far_from_zero(size, ratio, seed):
    values = 10.0**size * (10.0**ratio + np.random.default_rng(seed).normal(size=(20, 3)))
    values[:10, 0] = values[0, 0]
    assert without_rounding(values, np.ones(20)) is values
    codes = 2.0**23 + np.arange(20) % 2
    assert without_rounding(codes[:, None], np.ones(20)).ravel().tolist() == codes.tolist()
