"""Identifiers of samples, variables and stages. They stay text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxpmr._internal.missing import ONCE
from jaxpmr.tables.cells.durations import elapsed
from jaxpmr.tables.cells.names import counting_order, tidy

_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?")
_ROMAN = {name: i for i, name in enumerate("i ii iii iv v vi vii viii ix x xi xii".split())}  # noqa: SIM905


def spelling(label: str) -> str:
    """What ways of typing one word share: letter case, full-width forms and a final stop aside."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".") or label


def stage_key(label: str) -> str:
    """What spellings of one stage share: ``1``, ``01`` and ``1.0``; ``Heat`` and ``heat``."""
    return repr(float(label.replace(",", "."))) if _NUMBER.fullmatch(label) else spelling(label)


def unpadded(label: str) -> str:
    """What a spreadsheet may leave of an identifier: ``007`` and ``7.0`` are both ``7``."""
    return re.sub(r"(?<![\d.,])0+(?=\d)|(?<=\d)[.,]0+(?=$| / )", "", label.casefold())


class Keys(NamedTuple):
    """A code for each line, and the label of each code. A blank cell has the code -1."""

    codes: np.ndarray
    labels: list[str]

    @classmethod
    def of(cls, column: Any) -> "Keys":
        """Labels in order of first appearance, from an Arrow array or a list of text."""
        column = column if isinstance(column, pa.Array) else pa.array(column, pa.large_string())
        encoded = column.dictionary_encode()
        labels = [tidy(label) for label in encoded.dictionary.cast(pa.large_string()).to_pylist()]
        return cls(encoded.indices.fill_null(-1).to_numpy(), labels).merged(str)

    @classmethod
    def joined(cls, parts: Sequence["Keys"]) -> "Keys":
        """One key from several, labelled as ``lot / unit``. It is blank where any part is."""
        whole = parts[0]
        for part in parts[1:]:
            size, known = len(part.labels), (whole.codes >= 0) & (part.codes >= 0)
            codes = np.full(len(known), -1, np.int32)
            codes[known], pairs = pd.factorize(
                whole.codes[known] * np.int64(size) + part.codes[known]
            )
            tails = [repr(label) if " / " in label else label for label in part.labels]
            whole = cls(codes, [f"{whole.labels[k // size]} / {tails[k % size]}" for k in pairs])
        return whole

    def _recoded(self, new: Any, labels: list[str]) -> "Keys":
        return Keys(np.array([*new, -1], np.int32)[self.codes], labels)

    def take(self, rows: np.ndarray) -> "Keys":
        """The keys of some lines, without the labels that none of them has."""
        codes = self.codes[rows]
        used = pd.unique(codes[codes >= 0])
        new = np.full(len(self.labels), -1)
        new[used] = np.arange(len(used))
        return self._replace(codes=codes)._recoded(new, [self.labels[i] for i in used])

    def where(self, test: Callable[[str], Any]) -> np.ndarray:
        """A mask of the lines whose label passes a test."""
        return np.array([*(bool(test(label)) for label in self.labels), False])[self.codes]

    def counts(self) -> np.ndarray:
        """How many lines have each label."""
        return np.bincount(self.codes + 1, minlength=len(self.labels) + 1)[1:]

    def varies_within(self, other: "Keys") -> bool:
        """Whether two lines that share a label of ``other`` have different labels here."""
        known = (self.codes >= 0) & (other.codes >= 0)
        last = np.zeros(len(other.labels), self.codes.dtype)
        last[other.codes[known]] = self.codes[known]
        return bool((last[other.codes[known]] != self.codes[known]).any())

    def merged(self, key: Callable[[str], str]) -> "Keys":
        """Give labels that share a key one code, and the commonest of their spellings."""
        places: dict[str, int] = {}
        new = [places.setdefault(key(label), len(places)) if label else -1 for label in self.labels]
        if len(places) == len(self.labels):
            return self
        labels = [""] * len(places)
        for old in np.argsort(-self.counts(), kind="stable")[::-1]:
            if new[old] >= 0:
                labels[new[old]] = self.labels[old]
        return self._recoded(new, labels)

    def sorted_by(self, sort_keys: Sequence[Any]) -> "Keys":
        """The same keys, with the labels in another order."""
        order = sorted(range(len(self.labels)), key=sort_keys.__getitem__)
        return self._recoded(np.argsort(order), [self.labels[i] for i in order])


def stage_order(labels: Sequence[str]) -> list[Any] | None:
    """Sort keys that put 2 before 10, 1.9 before 1.10 and 30min before 1h; ``None`` without numbers."""
    if ONCE in labels and len(labels) > 1:  # it comes last
        keys = stage_order([label for label in labels if label != ONCE])
        rest = iter(keys or ())
        return keys and [(1,) if label == ONCE else (0, next(rest)) for label in labels]
    names = [label.casefold() for label in labels]
    if all(map(_NUMBER.fullmatch, names)):
        tails = {re.sub(r"^[^.,]*.?", "", name) for name in names}
        if any(re.fullmatch(r"[1-9]0", tail) for tail in tails) and tails & set("123456789"):
            return list(map(counting_order, names))
        return [float(name.replace(",", ".")) for name in names]
    if all(name in _ROMAN for name in names):
        return [_ROMAN[name] for name in names]
    if times := elapsed(names):
        return list(times)
    pieces = list(map(counting_order, names))
    return pieces if len({piece[0] for piece in pieces}) == 1 else None


def match(wanted: Sequence[str], labels: Sequence[str], *keys: Callable[[str], str]) -> np.ndarray:
    """Where each wanted label is, or -1: by an exact match, or else a unique one by each key."""
    places = np.full(len(wanted), -1)
    ways: list[Callable[[str], str]] = [str, *keys]
    for key in ways:
        taken = set(places.tolist())
        spare = [(key(label), i) for i, label in enumerate(labels) if i not in taken]
        waiting = [(key(wanted[i]), i) for i in np.flatnonzero(places < 0).tolist()]
        offered, asked = Counter(k for k, _ in spare), Counter(k for k, _ in waiting)
        place = dict(spare)
        for name, i in waiting:
            if offered[name] == asked[name] == 1:
                places[i] = place[name]
    return places
