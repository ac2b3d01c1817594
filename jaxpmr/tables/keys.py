"""Identifiers of samples, variables and stages. They stay text."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxpmr.tables.sheet import tidy

_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?")
_ROMAN = {name: i for i, name in enumerate("i ii iii iv v vi vii viii ix x xi xii".split())}  # noqa: SIM905


def stage_key(label: str) -> str:
    """What spellings of one stage share: ``1``, ``01`` and ``1.0``; ``Heat`` and ``heat``."""
    return repr(float(label.replace(",", "."))) if _NUMBER.fullmatch(label) else label.casefold()


class Keys(NamedTuple):
    """A code for each line, and the label of each code. A blank cell has the code -1."""

    codes: np.ndarray
    labels: list[str]

    @classmethod
    def of(cls, column: pa.Array | Sequence[str]) -> "Keys":
        """Labels in order of first appearance."""
        encoded = (column if isinstance(column, pa.Array) else pa.array(column)).dictionary_encode()
        labels = [tidy(label) for label in encoded.dictionary.cast(pa.large_string()).to_pylist()]
        return cls(encoded.indices.fill_null(-1).to_numpy().astype(np.int64), labels).merged(str)

    def merged(self, key: Callable[[str], str]) -> "Keys":
        """Give labels that share a key one code, and the commonest of their spellings."""
        places: dict[str, int] = {}
        new = [places.setdefault(key(label), len(places)) if label else -1 for label in self.labels]
        if len(places) == len(self.labels):
            return self
        labels = [""] * len(places)
        counts = np.bincount(self.codes.ravel() + 1, minlength=len(new) + 1)[1:]
        for old in np.argsort(-counts, kind="stable")[::-1]:
            if new[old] >= 0:
                labels[new[old]] = self.labels[old]
        return Keys(np.array([*new, -1])[self.codes], labels)

    def in_stage_order(self) -> "Keys":
        """Numbered stages by their numbers, so that 2 comes before 10; named ones as they appear."""
        names = [label.casefold() for label in self.labels]
        parts = [re.split(r"(\d+)", name) for name in names]
        if all(map(_NUMBER.fullmatch, names)):
            sort_keys: list = [float(name.replace(",", ".")) for name in names]
        elif all(name in _ROMAN for name in names):
            sort_keys = [_ROMAN[name] for name in names]
        elif len({part[0] for part in parts}) == 1:
            sort_keys = [
                [int(piece) if i % 2 else piece for i, piece in enumerate(part)] for part in parts
            ]
        else:
            return self
        order = sorted(range(len(names)), key=sort_keys.__getitem__)
        return Keys(np.append(np.argsort(order), -1)[self.codes], [self.labels[i] for i in order])


def match(
    wanted: Sequence[str], labels: Sequence[str], key: Callable[[str], str] = str.casefold
) -> np.ndarray:
    """Where each wanted label is, or -1. An exact match wins; otherwise a unique one by ``key``."""
    exact = {label: i for i, label in enumerate(labels)}
    taken = set(wanted)
    loose: dict[str, int] = {}
    for i, label in enumerate(labels):
        if label not in taken:
            loose[key(label)] = -1 if key(label) in loose else i
    return np.array([exact.get(label, loose.get(key(label), -1)) for label in wanted], np.int64)
