"""The limits of size, which docs/scaling.md lists. A request past one is refused before any work."""

MAX_FILE_CELLS = 250_000_000  #: 2 GB as float64
MAX_FILE_BYTES = 4 * 2**30  #: after decompression
MAX_CLASSES = 128
MAX_GRADES = 1000
MAX_STRENGTHS = 10_000
MAX_RANK = 1000
MAX_RUNS = 100_000  #: of starts, chains or subsamples
MAX_RECORDED = 10_000_000  #: iterations in a history, or sweeps of a chain
MAX_AXIS_VALUES = 10_000_000
MAX_SWEEP_CELLS = 100_000_000


def check_limit(what: str, size: int, limit: int, advice: str = "") -> None:
    """Raise ``ValueError`` if ``size`` is above ``limit``. ``what`` is the thing that was counted."""
    if size > limit:
        raise ValueError(f"{what} is {size:,}, above the limit of {limit:,}. {advice}".rstrip())
