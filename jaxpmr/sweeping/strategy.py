"""Choose how to call the function, so that the choice cannot change what it gives."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpmr.sweeping.grid import Grid
from jaxpmr.sweeping.program import probe, reusing
from jaxpmr.sweeping.reach import Reach
from jaxpmr.sweeping.runner import Runner

STRATEGIES = ("auto", "threads", "vmap", "python")


def runner_for(function: Callable[..., Any], grid: Grid, strategy: str, reach: Reach) -> Runner:
    """A runner of the strategy that was asked for, or of "python" where a trace would mislead."""
    too_wide, plain = grid.too_wide(), Runner(function, "python")
    for name, value in too_wide.items():
        is_seed = reach.makes_keys and isinstance(value, int | np.integer)
        if is_seed or strategy in ("threads", "vmap"):
            raise ValueError(
                f"{name} holds {value}, which JAX would not keep apart from other values. Use "
                "smaller seeds, an axis of keys from jax.random.split, or jax.enable_x64."
            )
    if strategy == "vmap" and (names := grid.of_objects()):
        raise TypeError(
            f'strategy="vmap" needs numbers, arrays or keys, and {names[0]} holds none.'
        )
    is_doubtful = too_wide or grid.of_objects() or reach.may_be_impure or reach.source
    if strategy == "python" or (strategy == "auto" and is_doubtful):
        return plain

    runner = Runner(function, strategy, grid.unsigned())
    example = runner.example(grid.take(np.zeros(1, int)))
    why: str | None = f"it takes values from a {reach.source}"
    if reach.source is None:
        try:
            program, why = probe(function, example)
        except Exception:  # if compiling was asked for, each cell gives the reason why it fails
            return plain if strategy == "auto" else runner
    changed = why is None and Reach(function).parts != reach.parts
    if strategy == "auto" and (why or changed):
        return plain
    if why:
        warnings.warn(
            f'strategy="{strategy}" would trace the function once and repeat that in every cell, '
            f'but {why}. It is run with strategy="python". To compile it, draw with jax.random '
            "from a seed on the grid.",
            stacklevel=3,
        )
        return plain
    if changed:
        warnings.warn(
            f'The function changes something outside itself. With strategy="{strategy}" that '
            'happens when it is traced, and not for each cell as with strategy="python".',
            stacklevel=3,
        )
    runner.adopt(example, reusing(function, program))
    return runner
