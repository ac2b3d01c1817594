"""The estimators in scikit-learn's own checks and tools."""

import pickle

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from jaxpmr.sklearn import MatrixClassifier, MatrixRegressor, ReducedRankRegressor
from tests.common import COLS, ROWS, classes, planted


@pytest.mark.filterwarnings("ignore::jaxpmr.fitting.results.ConvergenceWarning")
@parametrize_with_checks([MatrixRegressor(), MatrixClassifier(), ReducedRankRegressor()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_it_tunes_itself_in_a_pipeline_and_survives_pickle():
    X, y = planted()
    flat = X.reshape(100, -1)
    pipeline = make_pipeline(StandardScaler(), MatrixRegressor(shape=(6, 4))).fit(flat, y)
    assert np.array_equal(pipeline[-1].rows_, ROWS)
    assert np.array_equal(pipeline[-1].cols_, COLS)
    assert np.array_equal(
        pickle.loads(pickle.dumps(pipeline)).predict(flat), pipeline.predict(flat)
    )


def test_grid_search_and_cross_val_score_take_matrices():
    X, y = planted(n=200)
    search = GridSearchCV(MatrixRegressor(rank=2), {"lam": [1.0, 1e4]}, cv=2, refit=False).fit(X, y)
    assert search.best_params_ == {"lam": 1.0}
    assert cross_val_score(MatrixRegressor(rank=2, lam=1.0), X, y, cv=2).min() > 0.9


@pytest.mark.parametrize("multi_class", ["multinomial", "ovr"])
def test_several_classes_with_any_labels(multi_class):
    X, y = classes()
    labels = np.array(["dent", "crack", "ok"])[y]
    model = MatrixClassifier(multi_class=multi_class, rank=1).fit(X, labels)
    assert model.score(X, labels) > 0.7
    assert model.coef_.shape == (3, 6, 4)
    np.testing.assert_allclose(model.predict_proba(X).sum(1), 1)
