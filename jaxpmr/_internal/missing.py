"""The rule for missing values, for arrays and tables alike. The samples come first.

A cell that no sample has is a structural gap. Any other value that is missing is a hole.
"""

from typing import Any

import numpy as np

POLICIES = ("error", "drop", "impute")
ONCE = "once"  #: the stage of the variables that have no other; their other cells are gaps
#: Readings that stand for a missing one, of either sign: runs of nines, and the ends of 16-bit integers.
SURE_CODES = np.r_[
    10.0 ** np.arange(3, 9) - 1, 999.25, 999.9, 999.99, 9999.9, 9999.99, 32767, 32768, 65535
]
#: With those that may be real readings, and so get only a warning; sorted.
LIKELY_CODES = np.sort(
    [
        *SURE_CODES,
        *(int("8" * length) for length in range(3, 10)),
        *(99, 99.9, 99.99, 7777, 9998, 99999.9, 10**9 - 1, 2**31 - 1, 2**31, 2**32 - 1),
    ]
)
HUGE_CODE = 1e20  #: any reading of this size or more is a code too


def unmasked(values: Any) -> np.ndarray:
    """Floats, with NaN where ``values`` are masked."""
    return np.ma.filled(np.ma.asarray(values).astype(float, copy=False), np.nan)


def dropped_by(policy: str, has_holes: Any, is_empty: Any) -> Any:
    """A mask of the samples to drop. One that has no cell at all is never filled in."""
    return has_holes & (is_empty | (policy == "drop"))


def known_means(values: Any, weights: Any, xp: Any = np) -> Any:
    """Each cell's mean, where ``weights`` is 0 at what is missing. A gap gets 0."""
    known, total = weights > 0, weights.sum(0)
    # Measured from one of its own values, a constant cell stays constant.
    anchor = xp.max(values, 0, where=known, initial=-np.inf)
    anchor = xp.where(total > 0, anchor, 0)
    return anchor + (xp.where(known, values - anchor, 0) * weights).sum(0) / (total + (total == 0))
