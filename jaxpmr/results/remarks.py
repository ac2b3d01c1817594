"""A result's cautions and notes."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxpmr._internal.pickling import pickled_by_name

CAUTION = "caution"


@pickled_by_name
class Remark(NamedTuple):
    """One line of a summary."""

    label: str  #: CAUTION, or what a note is about
    text: str
    member: int | None = None  #: in a batch of results, the flat index of the one that it is about


Remarks = tuple[Remark, ...]


def as_cautions(texts: Iterable[str]) -> Remarks:
    """A caution for each text."""
    return tuple(Remark(CAUTION, text) for text in texts)


def texts_of(remarks: Remarks, label: str = CAUTION) -> tuple[str, ...]:
    """The texts of the remarks that have this label, each once."""
    return tuple(dict.fromkeys(remark.text for remark in remarks if remark.label == label))


def notes_in(remarks: Remarks) -> list[tuple[str, str]]:
    """All but the cautions, as lines of a summary."""
    return list(dict.fromkeys((label, text) for label, text, _ in remarks if label != CAUTION))


def _by_member(remarks: Remarks) -> dict[int | None, list[Remark]]:
    by_member: dict[int | None, list[Remark]] = {}
    for remark in remarks:
        by_member.setdefault(remark.member, []).append(remark)
    return by_member


def taken(remarks: Remarks, members: np.ndarray) -> Remarks:
    """The remarks of a part of a batch. ``members`` holds that part's former flat indices."""
    by_member = _by_member(remarks)
    own = (
        remark._replace(member=new if members.ndim else None)
        for new, old in enumerate(members.ravel().tolist())
        for remark in by_member.get(old, ())
    )
    return (*by_member.get(None, ()), *own)


def to_stored(remarks: Remarks, batch: tuple[int, ...]) -> np.ndarray:
    """Remarks as a model file holds them: a row of UTF-8 bytes for each member of a batch."""
    members, by_member = range(int(np.prod(batch))), _by_member(remarks)
    shared = by_member.get(None, [])
    each = [(*shared, *by_member.get(member, ())) for member in members] if batch else [remarks]
    rows = np.array(
        ["".join(f"{r.label}\x1f{r.text}\x1e" for r in own).encode() for own in each], bytes
    )
    return rows.view(np.uint8).reshape(*batch, rows.itemsize)


def from_stored(array: Any) -> Remarks:
    """The inverse of :func:`to_stored`. 69c4c91's pickles and checkpoints hold that form too."""
    if not np.ndim(array):
        return ()
    rows = np.asarray(array, np.uint8).reshape(-1, array.shape[-1])
    return tuple(
        Remark(label, text, number if array.ndim > 1 else None)
        for number, row in enumerate(rows)
        for line in row.tobytes().replace(b"\0", b"").decode(errors="ignore").split("\x1e")
        for label, _, text in [line.partition("\x1f")]
        if label
    )
