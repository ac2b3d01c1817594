"""The estimators in scikit-learn's own checks and tools."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.feature_selection import SelectFromModel
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from jaxpmr.results.cautions import CautionWarning
from jaxpmr.sklearn import MatrixClassifier, MatrixRegressor, ReducedRankRegressor
from tests.common import COLS, ROWS, classes, close, planted
from tests.preprocessing.test_labels import IDS, SENSORS, SHUFFLE, data_array, frames, table

X, y = planted()
LOTS = np.arange(100) // 5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpmr.ConvergenceWarning")
@parametrize_with_checks(
    [MatrixRegressor(precision=0.5), MatrixClassifier(precision=0.5), ReducedRankRegressor()]
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
def test_it_tunes_itself_in_a_pipeline_and_survives_pickle():
    X, y = planted()
    flat = X.reshape(100, -1)
    pipeline = make_pipeline(StandardScaler(), MatrixRegressor(shape=(6, 4))).fit(flat, y)
    assert np.array_equal(pipeline[-1].rows_, ROWS)
    assert np.array_equal(pipeline[-1].cols_, COLS)
    assert np.array_equal(
        pickle.loads(pickle.dumps(pipeline)).predict(flat), pipeline.predict(flat)
    )


@pytest.mark.slow
def test_grid_search_and_cross_val_score_take_matrices():
    X, y = planted(n=200)
    search = GridSearchCV(MatrixRegressor(rank=2), {"lam": [1.0, 1e4]}, cv=2, refit=False).fit(X, y)
    assert search.best_params_ == {"lam": 1.0}
    assert cross_val_score(MatrixRegressor(rank=2, lam=1.0), X, y, cv=2).min() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("multi_class", ["multinomial", "ovr"])
def test_several_classes_with_any_labels(multi_class):
    X, y = classes()
    labels = np.array(["dent", "crack", "ok"])[y]
    model = MatrixClassifier(multi_class=multi_class, rank=1).fit(X, labels)
    assert model.score(X, labels) > 0.7
    assert model.coef_.shape == (3, 6, 4)
    np.testing.assert_allclose(model.predict_proba(X).sum(1), 1)


@pytest.mark.parametrize("container", [table, frames, data_array])
def test_labelled_data_are_aligned_by_name(container):
    response = y if container is frames else pd.Series(y, IDS).iloc[SHUFFLE]
    model = MatrixRegressor(rank=2, lam=1.0).fit(container(X), response)
    expected = MatrixRegressor(rank=2, lam=1.0).fit(X, y).predict(X)
    close(model.predict(container(X[:, ::-1], SENSORS[::-1])), expected)
    assert model.results_[0].names[0] == tuple(SENSORS)


def test_a_mask_is_refused_or_imputed():
    masked, model = np.ma.masked_greater(X, 3), MatrixRegressor(rank=2, lam=1.0)
    for call in (
        lambda: model.fit(masked, y),
        lambda: model.fit(X, np.ma.masked_greater(y, 3)),
        lambda: model.fit(X, y).predict(masked),
    ):
        with pytest.raises(ValueError, match="masked values"):
            call()
    assert model.set_params(missing="impute").fit(masked, y).score(masked, y) > 0.9


def test_select_from_model_keeps_the_selected_cells():
    model = MatrixRegressor(rank=2, lam=2.0, shape=(6, 4))
    chooser = SelectFromModel(model, threshold=1e-12).fit(X.reshape(100, -1), y)
    assert np.array_equal(chooser.get_support(), np.outer(ROWS, COLS).ravel())
    assert chooser.estimator_.coef_.shape == (6, 4)


@pytest.mark.parametrize("getter", ["auto", "coef_", "feature_importances_"])
@pytest.mark.parametrize("how", ["frozen", "prefit", "fitted"])
def test_select_from_model_works_however_it_reaches_the_model(how, getter):
    flat, cells = X.reshape(100, -1), np.outer(ROWS, COLS).ravel()
    model = MatrixRegressor(rank=2, lam=2.0, shape=(6, 4)).fit(flat, y)
    options = {"threshold": 1e-12, "importance_getter": getter, "prefit": how == "prefit"}
    chooser = SelectFromModel(FrozenEstimator(model) if how == "frozen" else model, **options)
    assert np.array_equal(chooser.fit(flat, y).get_support(), cells)
    assert np.array_equal(chooser.transform(flat), flat[:, cells])


@pytest.mark.slow
def test_groups_reach_the_splitter_and_are_routed():
    seen = []

    class Watched(GroupKFold):
        def split(self, X, y, groups):
            seen.append(len(set(groups)))
            return super().split(X, y, groups)

    Y = np.c_[y, -y]
    model = ReducedRankRegressor(rank=1, cv=Watched(4))
    with sklearn.config_context(enable_metadata_routing=True):
        make_pipeline(StandardScaler(), model).fit(X[:, 1], Y, groups=LOTS)
    assert seen == [20]
    assert ReducedRankRegressor(rank=1, cv=None).fit(X[:, 1], Y).rows_[:3].all()


def test_what_cannot_take_effect_warns():
    with pytest.warns(UserWarning, match="groups has no effect"):
        MatrixRegressor(rank=2, lam=1.0).fit(X, y, groups=LOTS)
    with pytest.warns(UserWarning, match="cv has no effect"):
        MatrixRegressor(cv=GroupKFold(4)).fit(X, y)


def test_cautions_are_kept_and_given_once():
    wild = X.copy()
    wild[7, 1, 3] = -9999
    with pytest.warns(CautionWarning, match="sample 7, row 1, column 3") as caught:
        model = MatrixRegressor().fit(wild, y)
    assert len(caught) == 1
    assert "wild" in model.cautions_[0]
    assert np.array_equal(model.rows_, ROWS)


@pytest.mark.slow
def test_balanced_class_weights_add_no_certainty():
    noise, rare = planted(n=200, seed=1)[0], np.random.default_rng(0).permutation(200) < 10
    model = MatrixClassifier(class_weight="balanced", precision=0.2).fit(noise, rare)
    assert not model.rows_.any()
    assert model.predict_proba(noise)[:, 1].mean() == pytest.approx(0.5, abs=0.1)
