"""Run a chunk of cells in one thread, here or in a worker."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmr._internal.linalg import holds_large_batch
from jaxpmr._internal.machine import core_count
from jaxpmr._internal.parallel import devices_for, stop_if_interrupted
from jaxpmr.results.sweep_watch import Watch, failure_of, watching
from jaxpmr.studies.sweeps.finished import Finished, judged, judged_alone, raised
from jaxpmr.studies.sweeps.grid import Columns, cells
from jaxpmr.studies.sweeps.program import Keywords, Program, programs_of

_HOLD = 0.05  # seconds for which quick compiled cells are gathered, to be handed on together

Emit = Callable[[Finished], None]


class Runner:
    """Calls a function by one strategy. ``unsigned`` and ``of_jax`` are axes, as a grid names them."""

    def __init__(
        self,
        function: Callable[..., Any],
        strategy: str,
        unsigned: frozenset[str],
        of_jax: frozenset[str],
    ) -> None:
        self.function, self.strategy, self.unsigned = function, strategy, unsigned
        self.of_jax = of_jax if strategy == "auto" else frozenset()
        self._is_compiled = strategy in ("threads", "vmap")
        self._programs = programs_of(function) if self._is_compiled else {}
        self._turn, self._tracing = threading.Lock(), threading.Lock()
        self._is_warm = self._needs_turns = False
        self._free_cores: AbstractContextManager[Any] = nullcontext()

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, (self.function, self.strategy, self.unsigned, self.of_jax)

    def run(self, numbers: np.ndarray, columns: Columns, batch: int, emit: Emit) -> None:
        """Run these cells, and hand on results as they come. A batch has room for ``batch`` cells."""
        if not self._is_compiled:
            self._as_written(numbers, columns, emit)
        elif self.strategy == "threads":
            self._compiled(numbers, columns, emit)
        else:
            for first in range(0, len(numbers), batch):
                places = np.minimum(np.arange(first, first + batch), len(numbers) - 1)  # one shape
                part = {name: values[places] for name, values in columns.items()}
                self._batched(numbers[first : first + batch], part, emit)

    @contextmanager
    def _call(self) -> Iterator[Watch]:
        """Around each call. The first is alone, to compile once; so are any that would interfere."""
        with (
            self._turn if self._needs_turns or not self._is_warm else nullcontext(),
            self._free_cores,
        ):
            stop_if_interrupted()
            try:
                with watching() as watch:
                    yield watch
            finally:
                if not (self._is_warm or self._is_compiled) and holds_large_batch(devices_for()[0]):
                    # Nothing tells whether the cell ran it. With a core to spare, it cannot hang.
                    self._free_cores = threading.Semaphore(max(core_count() - 1, 1))
                self._is_warm = True

    def _as_written(self, numbers: np.ndarray, columns: Columns, emit: Emit) -> None:
        for number, cell in zip(numbers, cells(columns), strict=False):
            try:
                cell |= {name: jnp.asarray(cell[name], columns[name].dtype) for name in self.of_jax}
                with self._call() as watch:
                    value = jax.block_until_ready(self.function(**cell))
                finished = judged_alone(number, value, watch)
            except Exception as error:  # one bad cell must not end the sweep
                finished = raised([number], error)
            emit(finished)

    def _compiled(self, numbers: np.ndarray, columns: Columns, emit: Emit) -> None:
        held: list[tuple[int, list[np.ndarray], str | None]] = []
        holder, since = None, time.monotonic()

        def hand_on() -> None:
            if held and holder:
                done, leaves, failures = zip(*held, strict=True)
                stacked = [np.stack(leaf) for leaf in zip(*leaves, strict=True)]
                emit(judged(done, holder.structure, stacked, failures, holder.cautions))
                held.clear()

        is_mixed, program = any(isinstance(c, list) for c in columns.values()), None
        try:
            for number, cell in zip(numbers, map(self._typed, cells(columns)), strict=False):
                try:
                    program = self._program(cell) if is_mixed or not program else program
                    with self._call():
                        leaves, status = program.one(cell)
                        leaves, status = list(map(np.asarray, leaves)), int(status)
                except Exception as error:
                    emit(raised([number], error))
                    continue
                if program is not holder:
                    hand_on()
                    holder = program
                held.append((number, leaves, _failure(program, status)))
                if time.monotonic() > since + _HOLD:
                    hand_on()
                    since = time.monotonic()
        finally:
            hand_on()

    def _batched(self, numbers: np.ndarray, columns: Columns, emit: Emit) -> None:
        try:
            program = self._program(self._typed(next(cells(columns))))
        except Exception as error:
            emit(raised(numbers, error))
            return
        # On a CPU, a batch of LAPACK calls gains nothing, and a large one can hang.
        call = program.in_turn if program.lapack else program.batch
        try:
            with self._call():
                outputs = call(self._typed(columns))
                leaves, statuses = jax.tree.map(lambda x: np.asarray(x)[: len(numbers)], outputs)
        except Exception:  # find the cells that are to blame
            self._compiled(numbers, columns, emit)
        else:
            failures = [_failure(program, status) for status in statuses.tolist()]
            emit(judged(numbers, program.structure, leaves, failures, program.cautions))

    def _typed(self, arguments: Keywords) -> Keywords:
        unsigned = jax.dtypes.canonicalize_dtype(np.uint64) if self.unsigned else None
        return arguments | {name: np.asarray(arguments[name], unsigned) for name in self.unsigned}

    def _program(self, example: Keywords) -> Program:
        leaves, structure = jax.tree.flatten(example)
        types = structure, *map(jax.typeof, leaves)
        with self._tracing:
            if types not in self._programs:
                self._programs[types] = Program(self.function, example)
        self._needs_turns |= any(self._programs[types].lapack)  # two large batches at once can hang
        return self._programs[types]


def _failure(program: Program, status: int) -> str | None:
    return failure_of(status) if status else program.failure
