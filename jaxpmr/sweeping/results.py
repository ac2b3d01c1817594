"""What a sweep returns, and how its cells are gathered."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxpmr._support import require
from jaxpmr.fitting.memory import check_memory
from jaxpmr.fitting.results import Solved
from jaxpmr.fitting.summary import Summarised


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Summarised):
    """Results on a grid. Attributes, indexing and ``np.asarray`` pass through to ``values``.

    Attributes:
        values: What the function returns, with a leading axis for each keyword on every leaf.
        axes: The grid: each keyword's values, in order.
        failed: A mask of the cells that raised, or gave NaN or a fit that did not converge.
        errors: For each failed cell's index, the reason. A cell that raised holds NaN, -1 or False.
    """

    values: Any
    axes: dict[str, Any]
    failed: np.ndarray
    errors: dict[tuple[int, ...], str]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "values":
            raise AttributeError(name)
        if isinstance(self.values, dict) and name in self.values and not hasattr(dict, name):
            return self.values[name]
        return getattr(self.values, name)

    def __getitem__(self, index: Any) -> Any:
        return self.values[index]

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def columns(self) -> dict[str, np.ndarray]:
        """The results that are one number for each cell, by name."""
        leaves = jax.tree.leaves_with_path(self.values)
        named = {
            jax.tree_util.keystr(path, simple=True, separator=".") or "value": leaf
            for path, leaf in leaves
        }
        return {name: leaf for name, leaf in named.items() if leaf.ndim == self.failed.ndim}

    def to_frame(self) -> Any:
        """A pandas DataFrame with a line for each cell. Needs the ``tables`` extra."""
        pandas = require("pandas", "tables")
        places = np.indices(self.failed.shape).reshape(len(self.axes), -1)
        table: dict[str, Any] = {}
        for (name, values), place in zip(self.axes.items(), places, strict=True):
            labels = axis_labels(values)
            table[name] = [labels[i] for i in place]
        for name, leaf in {**self.columns(), "failed": self.failed}.items():
            table[f"result.{name}" if name in table else name] = leaf.ravel()
        return pandas.DataFrame(table)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        grid = " x ".join(f"{name} ({len(values)})" for name, values in self.axes.items())
        lines = [("failed", f"{self.failed.sum()} of {self.failed.size}")]
        lines += [(f"cell {index}", reason) for index, reason in list(self.errors.items())[:3]]
        return f"Sweep over {grid}", lines


def axis_labels(values: Any) -> list[Any]:
    """An axis's values where they are numbers or text; otherwise their names or positions."""
    if isinstance(values, np.ndarray) and values.ndim == 1:
        return values.tolist()
    simple = (str, int, float, type(None))
    return [
        value
        if isinstance(value, simple)
        else getattr(value, "name", getattr(value, "__name__", i))
        for i, value in enumerate(values)
    ]


class Store:
    """Results in arrays that are allocated once, when the first arrives."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.failed = np.zeros(shape, bool)
        self.errors: dict[tuple[int, ...], str] = {}
        self.structure: Any = None
        self.leaves: list[np.ndarray] = []

    def put(self, index: tuple[int, ...], value: Any, error: str | None) -> None:
        error = error or self._keep(index, value) or _fault(value)
        if error:
            self.failed[index], self.errors[index] = True, error

    def _keep(self, index: tuple[int, ...], value: Any) -> str | None:
        flat, structure = jax.tree.flatten(value)
        leaves, shape = list(map(np.asarray, flat)), self.failed.shape
        if self.structure is None:
            check_memory(
                "The sweep's results", self.failed.size * sum(leaf.nbytes for leaf in leaves)
            )
            self.structure, self.leaves = structure, [_blank(shape, leaf) for leaf in leaves]
        if structure != self.structure or [a.shape for a in leaves] != [
            a.shape[len(shape) :] for a in self.leaves
        ]:
            return "its result differs in structure or shape from the first cell's"
        for i, leaf in enumerate(leaves):
            if not np.can_cast(leaf.dtype, self.leaves[i].dtype):
                self.leaves[i] = self.leaves[i].astype(np.result_type(leaf, self.leaves[i]))
            self.leaves[i][index] = leaf.item() if leaf.ndim == 0 else leaf
        return None


def _blank(shape: tuple[int, ...], like: np.ndarray) -> np.ndarray:
    fill = {"f": np.nan, "i": -1, "b": False, "u": 0}.get(like.dtype.kind)
    return np.full((*shape, *like.shape), fill, object if fill is None else like.dtype)


def _fault(value: Any) -> str | None:
    for part in jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Solved)):
        if isinstance(part, Solved):
            if not np.all(part.converged):
                return f"a fit did not converge: {part.message}"
        elif np.asarray(part).dtype.kind == "f" and np.isnan(part).any():
            return "its result holds NaN"
    return None
