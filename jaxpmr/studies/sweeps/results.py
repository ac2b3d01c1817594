"""What a sweep returns."""

import html
import itertools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxpmr._internal.basics import printable, require
from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr.results.summary import Summarised, axis_label, axis_labels
from jaxpmr.studies.sweeps.stacking import unpadded

_MOST_CELLS, _MOST_COLUMNS = 20, 10  # in a view


@pickled_by_name
@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Summarised):
    """Results on a grid. Attributes, indexing and ``np.asarray`` pass through to ``values``.

    Attributes:
        values: What the function returns, with a leading axis for each keyword on every leaf.
        axes: The grid: each keyword's values, in order.
        failed: A mask of the cells that raised, gave NaN, made a fit that did not converge, or were
            not run.
        errors: For each failed cell's index, the reason. A cell that raised holds NaN, -1 or False.
        interrupted: Whether Ctrl-C ended the sweep early.
        cautioned: For each cell that had cautions, its index and those. ``None`` if the sweep was
            saved before these were kept.
        reused: How many cells came from a checkpoint.
    """

    values: Any
    axes: dict[str, Any]
    failed: np.ndarray
    errors: dict[tuple[int, ...], str]
    interrupted: bool = False
    cautioned: dict[tuple[int, ...], tuple[str, ...]] | None = None
    reused: int = 0

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "values":
            raise AttributeError(name)
        if isinstance(self.values, dict) and name in self.values and not hasattr(dict, name):
            return self.values[name]
        return getattr(self.values, name)

    def __getitem__(self, index: Any) -> Any:
        return unpadded(self.values[index])

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def _leaves(self) -> dict[str, np.ndarray]:
        return {
            jax.tree_util.keystr(path, simple=True, separator=".") or "value": leaf
            for path, leaf in jax.tree.leaves_with_path(self.values)
        }

    def columns(self) -> dict[str, np.ndarray]:
        """The results that are one number for each cell, by name."""
        return {name: x for name, x in self._leaves().items() if x.ndim == self.failed.ndim}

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
        lines += [("reused", f"{self.reused} from the checkpoint")] * bool(self.reused)
        lines += [(f"cell {i}", reason) for i, reason in itertools.islice(self.errors.items(), 3)]
        for name, leaf in itertools.islice(self.columns().items(), _MOST_COLUMNS):
            kept = leaf[~self.failed]
            if kept.size and kept.dtype.kind in "biuf":
                with np.errstate(invalid="ignore"):
                    mean = kept.mean(dtype=float)
                lines.append((name, f"mean {mean:.4g}, from {kept.min():.4g} to {kept.max():.4g}"))
        return f"Sweep over {grid}" + ", interrupted" * self.interrupted, lines

    def _with_cautions(self) -> tuple[str, list[tuple[str, str]]]:
        """A thousand selections may have a thousand cautions, so only the first few are shown."""
        title, lines = self._summary()
        cautions = self._named_cautions()
        if self.cautioned is None and isinstance(self.values, Summarised):
            cautions = getattr(self.values, "cautions", [])
        return title, [*(("caution", text) for text in cautions[:3]), *lines]

    def _named_cautions(self) -> list[str]:
        """The cautions of each cell that had any, after its name."""
        found = (self.cautioned or {}).items()
        return [f"{self._name_of(index)}: {' '.join(texts)}" for index, texts in found]

    def _name_of(self, index: tuple[int, ...]) -> str:
        """For example ``Cell (3, 0), with seed=3, n=80``."""
        places = zip(self.axes.items(), index, strict=True)
        values = [f"{name}={axis_label(axis[i], i)}" for (name, axis), i in places]
        return f"Cell {index}, with {', '.join(values)}"

    def _repr_html_(self) -> str:
        def row(tag: str, items: list[Any]) -> str:
            texts = (f"{x:.4g}" if isinstance(x, float | np.floating) else str(x) for x in items)
            return f"<tr>{''.join(f'<{tag}>{html.escape(printable(text))}</{tag}>' for text in texts)}</tr>"

        def shown(value: Any) -> Any:
            if np.ndim(value) == 0:
                return value
            return np.array2string(value, precision=3, threshold=4, edgeitems=1)

        leaves = dict(itertools.islice((self.columns() or self._leaves()).items(), _MOST_COLUMNS))
        labels = [axis_labels(values[:_MOST_CELLS]) for values in self.axes.values()]
        rows = [row("th", [*self.axes, *leaves, *["error"] * bool(self.errors)])]
        for number in range(min(self.failed.size, _MOST_CELLS)):
            index = tuple(map(int, np.unravel_index(number, self.failed.shape)))
            place = [names[i] for names, i in zip(labels, index, strict=True)]
            error = [self.errors.get(index, "")] * bool(self.errors)
            rows.append(row("td", [*place, *(shown(x[index]) for x in leaves.values()), *error]))
        hidden = self.failed.size - _MOST_CELLS
        rest = f"<p>and {hidden:,} more cells; see <code>to_frame()</code></p>" * (hidden > 0)
        return f"{super()._repr_html_()}<table>{''.join(rows)}</table>{rest}"
