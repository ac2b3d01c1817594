"""For simulation studies: generators, the papers' rival methods, and accuracy measures."""

from jaxpmr.studies.generators import (
    Simulation,
    block_classes,
    paper_coef,
    random_coef,
    shifted_classes,
    simulate,
)
from jaxpmr.studies.measures import Accuracy, accuracy
from jaxpmr.studies.rivals import column_row, row_column, structured_lasso

__all__ = [
    "Accuracy",
    "Simulation",
    "accuracy",
    "block_classes",
    "column_row",
    "paper_coef",
    "random_coef",
    "row_column",
    "shifted_classes",
    "simulate",
    "structured_lasso",
]
