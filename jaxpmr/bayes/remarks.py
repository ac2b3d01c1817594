"""A result's cautions and notes, held as an array of bytes.

As text they would be part of the pytree's structure, and results that differ in them could not be
stacked or share a compilation.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxpmr.support.tracing import is_traced

CAUTION = "caution"
_BYTES = 8192
_LONGEST = 1000  # bytes of one remark


def packed(remarks: Iterable[tuple[str, str]] = ()) -> np.ndarray:
    """(label, text) pairs, cautions first, as a vector of fixed length."""
    ordered = sorted(dict.fromkeys(remarks), key=lambda remark: remark[0] != CAUTION)
    content = b"".join(
        f"{label}\x1f{text}".encode()[:_LONGEST] + b"\x1e" for label, text in ordered
    )
    return np.frombuffer(content[:_BYTES].ljust(_BYTES, b"\0"), np.uint8).copy()


def unpacked(array: Any) -> list[tuple[str, str]]:
    """The pairs again; of a batch, each that occurs."""
    if array is None or is_traced(array):
        return []
    content = np.asarray(array, np.uint8).tobytes().replace(b"\0", b"").decode(errors="ignore")
    parts = (remark.partition("\x1f") for remark in dict.fromkeys(content.split("\x1e")) if remark)
    return [(label, text) for label, _, text in parts]


def cautions_in(array: Any) -> tuple[str, ...]:
    """The cautions alone."""
    return tuple(text for label, text in unpacked(array) if label == CAUTION)


def notes_in(array: Any) -> list[tuple[str, str]]:
    """The rest, as lines of a summary."""
    return [remark for remark in unpacked(array) if remark[0] != CAUTION]
