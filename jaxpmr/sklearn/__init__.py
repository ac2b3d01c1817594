"""Estimators for scikit-learn, which tune themselves by default. Needs the ``sklearn`` extra."""

from jaxpmr._internal.basics import require

require("sklearn", "sklearn")

from jaxpmr.sklearn.matrix import MatrixClassifier, MatrixRegressor  # noqa: E402
from jaxpmr.sklearn.reduced_rank import ReducedRankRegressor  # noqa: E402

__all__ = ["MatrixClassifier", "MatrixRegressor", "ReducedRankRegressor"]
