"""Real data to try things on."""

from typing import NamedTuple

import numpy as np

from jaxpmr._internal.basics import require
from jaxpmr.preprocessing.options import check_count

__all__ = ["Dataset", "load_dryer"]

_ABNORMAL_BATCHES = range(34, 62)


class Dataset(NamedTuple):
    """Predictors of shape (n, s, t), a response, and what the rows and columns are called."""

    X: np.ndarray
    y: np.ndarray
    row_names: tuple[str, ...]
    col_names: tuple[str, ...]


def load_dryer(n_slices: int = 8) -> Dataset:
    """71 batches of an industrial dryer (Garcia-Munoz et al. 2003). Needs the ``data`` extra.

    The rows are ten process variables. Each batch's 89 to 201 readings are cut into ``n_slices``
    runs of equal length, and averaged. y is 1 for the 28 batches that the plant judged abnormal,
    and 0 for the 33 good and 10 high-solvent ones.

    ``AgitatorTorque`` and ``AgitatorSpeed`` look swapped at the source; their names are kept.
    """
    batches = require("process_improve.batch.datasets", "data").load_dryer()
    numbers = sorted(batches, key=int)
    tags = [tag for tag in batches[numbers[0]].columns if tag not in ("ClockTime", "batch_id")]
    readings = [batches[number][tags].to_numpy(float) for number in numbers]
    if check_count("n_slices", n_slices) > (shortest := min(map(len, readings))):
        raise ValueError(f"n_slices is {n_slices}, but the shortest batch has {shortest} readings.")
    X = np.array([[run.mean(0) for run in np.array_split(batch, n_slices)] for batch in readings])
    y = np.array([int(number) in _ABNORMAL_BATCHES for number in numbers], float)
    return Dataset(
        X.swapaxes(1, 2), y, tuple(tags), tuple(f"slice {k + 1}" for k in range(n_slices))
    )
