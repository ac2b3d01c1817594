"""Gather finished cells, in any order, into arrays that are allocated once."""

from dataclasses import fields
from typing import Any

import jax
import numpy as np

from jaxpmr.penalized.results import Fit
from jaxpmr.preprocessing.memory import check_memory
from jaxpmr.preprocessing.training import Training
from jaxpmr.results.base import Result
from jaxpmr.results.remarks import CAUTION, Remark
from jaxpmr.storage.fingerprint import digest
from jaxpmr.studies.sweeps import stacking
from jaxpmr.studies.sweeps.finished import Finished, Said, is_inexact, parts_of
from jaxpmr.studies.sweeps.grid import Grid
from jaxpmr.studies.sweeps.results import Sweep

_PLACE_OF_CRITERIA = [f.name for f in fields(Fit) if not f.metadata].index("criteria")


class Store:
    """A sweep's results so far, by the numbers of the cells."""

    def __init__(self, size: int) -> None:
        check_memory(f"A grid of {size:,} cells", 8 * size)
        self.done = np.zeros(size, bool)  #: has a result
        self.errors: dict[int, str] = {}
        self.said: dict[int, tuple[Said, ...]] = {}
        self.leaves: list[np.ndarray] | None = None
        self.structure: Any = None
        self.signature: str | None = None  #: of the structure, which a checkpoint may know alone

    def accepts(self, structure: Any) -> bool:
        """Whether results of this structure stack with the others. The first sets the pattern."""
        if structure is None or (self.structure is not None and structure == self.structure):
            return True
        # A family that was made in the cell, or came from a worker, is equal but not the same.
        signature = _signature(structure)
        if signature == self.signature and self.structure is not None:
            return True
        if self.signature in (None, signature) or self.signature in _if_narrowed(structure):
            self.structure, self.signature = structure, signature
            return True
        return self.structure is not None and signature in _if_narrowed(self.structure)

    def put(self, cells: Finished) -> bool:
        """Take in some cells, and return whether they gave results."""
        if cells.leaves is None:
            self.errors.update(cells.errors)
            return False
        if self.leaves is None:
            size = len(self.done)
            check_memory("The sweep's results", size * sum(a[:1].nbytes for a in cells.leaves))
            self.leaves = [_blank((size, *a.shape[1:]), a.dtype) for a in cells.leaves]
        leaves = self._aligned(cells.leaves, self.leaves) if self.accepts(cells.structure) else None
        if leaves is None:
            reason = "its result differs in structure or shape from the first cell's"
            self.errors.update(dict.fromkeys(cells.numbers.tolist(), reason))
            return False
        for i, (leaf, kept) in enumerate(zip(leaves, self.leaves, strict=True)):
            if leaf.dtype != kept.dtype and (dtype := _wider(leaf.dtype, kept.dtype)) != kept.dtype:
                self.leaves[i] = _blank(kept.shape, dtype)
                self.leaves[i][self.done] = kept[self.done]
            self.leaves[i][cells.numbers] = leaf
        self.errors.update(cells.errors)
        self.said.update(cells.said)
        self.done[cells.numbers] = True
        return True

    def _aligned(self, new: list[np.ndarray], kept: list[np.ndarray]) -> list[np.ndarray] | None:
        """``new`` in the shapes of ``kept``, which may be widened for it; or ``None``."""
        if [a.shape[1:] for a in new] == [a.shape[1:] for a in kept]:
            return new
        new = stacking.widened(new, kept, self.structure)
        kept[:] = stacking.widened(kept, new, self.structure)
        fills = {} if self.structure is None else _by_rank(self.structure)
        if len(new) != len(kept) or any(
            a.ndim != b.ndim or (i not in fills and a.shape[1:] != b.shape[1:])
            for i, (a, b) in enumerate(zip(new, kept, strict=True))
        ):
            return None
        new = list(new)
        for i, fill in fills.items():
            shape = tuple(map(max, new[i].shape[1:], kept[i].shape[1:]))
            new[i], kept[i] = _padded(new[i], shape, fill), _padded(kept[i], shape, fill)
        return new

    def part(self, numbers: np.ndarray) -> Finished:
        """These finished cells."""
        errors, said = _among(numbers, self.errors), _among(numbers, self.said)
        leaves = [leaf[numbers] for leaf in self.leaves or ()]
        return Finished(numbers, self.structure, leaves, errors, said)

    def result(self, grid: Grid, interrupted: bool) -> Sweep:
        """The results on the grid. Cells that have none count as failed."""
        reason = "it was not run, as the sweep " + (
            "was interrupted" if interrupted else "broke off"
        )
        errors = dict.fromkeys(np.flatnonzero(~self.done).tolist(), reason) | self.errors
        failed = np.zeros(grid.size, bool)
        failed[list(errors)] = True
        leaves = [leaf.reshape(*grid.shape, *leaf.shape[1:]) for leaf in self.leaves or ()]
        cautions = {
            number: tuple(dict.fromkeys(text for _, label, text in said if label == CAUTION))
            for number, said in self.said.items()
        }
        return Sweep(
            self._remarked(stacking.unflattened(self.structure, leaves)),
            grid.axes,
            failed.reshape(grid.shape),
            _by_index(errors, grid.shape),
            interrupted,
            _by_index({number: texts for number, texts in cautions.items() if texts}, grid.shape),
        )

    def _remarked(self, values: Any) -> Any:
        """Give the stacked results their remarks back, each marked with its cell."""
        (parts, outline), first = parts_of(values), 0
        for place, part in enumerate(parts):
            own = range(first, first := first + len(jax.tree.leaves(part)))
            if isinstance(part, Result):
                each = part.status.size // len(self.done)  # a cell's result may be a batch itself
                remarks = (
                    Remark(label, text, member)
                    for number in sorted(self.said)
                    for leaf, label, text in self.said[number]
                    if leaf is not None and leaf in own
                    for member in range(number * each, (number + 1) * each)
                )
                parts[place] = part.with_remarks(tuple(dict.fromkeys(remarks)))
        return outline.unflatten(parts)


def _among(numbers: np.ndarray, by_number: dict[int, Any]) -> dict[int, Any]:
    return {number: by_number[number] for number in numbers.tolist() if number in by_number}


def _signature(structure: Any) -> str:
    return digest(_nodes(structure), [])


def _if_narrowed(structure: Any) -> list[str]:
    return [*map(_signature, stacking.narrowed(structure))]


def _nodes(structure: Any) -> Any:
    """The structure as plain values. Fields that stored checkpoints predate count only if they are set."""
    data, children = structure.node_data(), structure.children()
    if data and issubclass(data[0], Fit) and not children[_PLACE_OF_CRITERIA].num_leaves:
        children = [child for place, child in enumerate(children) if place != _PLACE_OF_CRITERIA]
    if data and data[0] is Training and data[1][-1] is None:  # the shape of the response
        data = Training, data[1][:-1]
    return data, [_nodes(child) for child in children]


def _by_rank(structure: Any) -> dict[int, int | None]:
    """The leaves whose shapes follow a chosen rank, and their padding: zero, or that of a blank."""
    fills: dict[int, int | None] = {}
    numbered = structure.unflatten(range(structure.num_leaves))
    for part in parts_of(numbered)[0]:
        for path, number in jax.tree.leaves_with_path(part):
            names = {getattr(step, "name", None) for step in path}
            if names & {"factors", "shapes", "core", "rank_probs"}:
                fills[number] = 0
            elif names & {"paths", "scores", "cv", "grid"}:
                fills[number] = None
    return fills


def _padded(leaf: np.ndarray, shape: tuple[int, ...], fill: int | None) -> np.ndarray:
    if leaf.shape[1:] == shape:
        return leaf
    shape = (len(leaf), *shape)
    wide = _blank(shape, leaf.dtype) if fill is None else np.full(shape, fill, leaf.dtype)
    wide[*map(slice, leaf.shape)] = leaf
    return wide


def _wider(a: np.dtype, b: np.dtype) -> np.dtype:
    # NumPy would make floats of int64 and uint64, and so round large seeds.
    are_whole = a.kind in "iu" and b.kind in "iu"
    return (
        np.dtype(object) if are_whole and np.result_type(a, b).kind == "f" else np.result_type(a, b)
    )


def _blank(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    fill = np.nan if is_inexact(dtype) else {"i": -1, "b": False, "u": 0}.get(dtype.kind)
    return np.full(shape, fill, dtype)


def _by_index(by_number: dict[int, Any], shape: tuple[int, ...]) -> dict[tuple[int, ...], Any]:
    numbers = sorted(by_number)
    places = (place.tolist() for place in np.unravel_index(np.array(numbers, int), shape))
    return dict(zip(zip(*places, strict=True), map(by_number.get, numbers), strict=True))
