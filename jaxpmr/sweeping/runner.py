"""Run a chunk of cells in one thread, here or in a worker."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import jax
import numpy as np

from jaxpmr.reporting.watch import Watch, failure_of, watching
from jaxpmr.support.parallel import devices_for, stop_if_interrupted
from jaxpmr.sweeping.blocks import Block, block_of, block_of_value, raised
from jaxpmr.sweeping.grid import Columns, cells
from jaxpmr.sweeping.program import Keywords, Program

_HOLD = 0.05  # seconds for which quick compiled cells are gathered, to be handed on together
Emit = Callable[[Block], None]


class Runner:
    """Calls a function by one strategy. "auto" here means compiled, in the way that suits the device."""

    def __init__(
        self, function: Callable[..., Any], strategy: str, unsigned: frozenset[str] = frozenset()
    ) -> None:
        self.function, self.strategy, self.unsigned = function, strategy, unsigned
        self._programs: dict[Any, Program] = {}
        self._turn, self._tracing = threading.Lock(), threading.Lock()
        self._is_warm = self._needs_turns = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, (self.function, self.strategy, self.unsigned)

    def batches_on(self, platform: str) -> bool:
        """Whether cells are batched there."""
        return self.strategy == "vmap" or (self.strategy == "auto" and platform != "cpu")

    def example(self, columns: Columns) -> Keywords:
        """The first cell's arguments, as a program takes them."""
        return self._typed(next(cells(columns)))

    def adopt(self, example: Keywords, program: Program) -> None:
        """Take a program that is traced already."""
        self._programs[_types(example)] = program
        # Two large batches at once can hang LAPACK; see models/linalg.py.
        self._needs_turns |= bool(program.traits & {"buried report", "large batch"})

    def run(self, numbers: np.ndarray, columns: Columns, batch: int, emit: Emit) -> None:
        """Run these cells, and hand on results as they come. A batch has room for ``batch`` cells."""
        platform = devices_for()[0].platform
        if self.strategy == "python":
            self._plain(numbers, columns, emit)
        elif not self.batches_on(platform):
            self._compiled(numbers, columns, emit)
        else:
            for first in range(0, len(numbers), batch):
                places = np.minimum(np.arange(first, first + batch), len(numbers) - 1)  # one shape
                part = {name: values[places] for name, values in columns.items()}
                self._batched(numbers[first : first + batch], part, platform, emit)

    @contextmanager
    def _call(self) -> Iterator[Watch]:
        """Around each call. The first is alone, to compile once; so are any that would interfere."""
        with self._turn if self._needs_turns or not self._is_warm else nullcontext():
            stop_if_interrupted()
            try:
                with watching() as watch:
                    yield watch
            finally:
                self._is_warm = True
                self._needs_turns |= watch.called_back

    def _plain(self, numbers: np.ndarray, columns: Columns, emit: Emit) -> None:
        for number, cell in zip(numbers, cells(columns), strict=False):
            try:
                with self._call() as watch:
                    value = jax.block_until_ready(self.function(**cell))
                block = block_of_value(number, value, watch.failure)
            except Exception as error:  # one bad cell must not end the sweep
                block = raised([number], error)
            emit(block)

    def _compiled(self, numbers: np.ndarray, columns: Columns, emit: Emit) -> None:
        held: list[tuple[int, list[np.ndarray], str | None]] = []
        holder, since = None, time.monotonic()

        def hand_on() -> None:
            if held and holder:
                done, leaves, failures = zip(*held, strict=True)
                stacked = [np.stack(leaf) for leaf in zip(*leaves, strict=True)]
                emit(block_of(done, holder.structure, stacked, failures))
                held.clear()

        is_mixed, program = any(isinstance(c, list) for c in columns.values()), None
        try:
            for number, cell in zip(numbers, map(self._typed, cells(columns)), strict=False):
                try:
                    program = self._program(cell) if is_mixed or not program else program
                    with self._call() as watch:
                        leaves, status = program.one(cell)
                        leaves, status = list(map(np.asarray, leaves)), int(status)
                except Exception as error:
                    emit(raised([number], error))
                    continue
                if program is not holder:
                    hand_on()
                    holder = program
                held.append((number, leaves, _failure(program, status) or watch.failure))
                if time.monotonic() > since + _HOLD:
                    hand_on()
                    since = time.monotonic()
        finally:
            hand_on()

    def _batched(self, numbers: np.ndarray, columns: Columns, platform: str, emit: Emit) -> None:
        try:
            program = self._program(self.example(columns))
        except Exception as error:
            emit(raised(numbers, error))
            return
        if "buried report" in program.traits:  # its callback could not say which cell failed
            self._compiled(numbers, columns, emit)
            return
        # On a CPU, a batch of LAPACK calls gains nothing, and a large one can hang.
        call = (
            program.in_turn if platform == "cpu" and "lapack" in program.traits else program.batch
        )
        try:
            with self._call():
                outputs = call(self._typed(columns))
                leaves, statuses = jax.tree.map(lambda x: np.asarray(x)[: len(numbers)], outputs)
        except Exception:  # find the cells that are to blame
            self._compiled(numbers, columns, emit)
            return
        failures = [_failure(program, status) for status in statuses.tolist()]
        emit(block_of(numbers, program.structure, leaves, failures))

    def _typed(self, arguments: Keywords) -> Keywords:
        unsigned = jax.dtypes.canonicalize_dtype(np.uint64) if self.unsigned else None
        return arguments | {name: np.asarray(arguments[name], unsigned) for name in self.unsigned}

    def _program(self, example: Keywords) -> Program:
        types = _types(example)
        with self._tracing:
            if types not in self._programs:
                self.adopt(example, Program(self.function, example))
        return self._programs[types]


def _types(cell: Keywords) -> Any:
    leaves, structure = jax.tree.flatten(cell)
    return structure, *map(jax.typeof, leaves)


def _failure(program: Program, status: int) -> str | None:
    return failure_of(status) if status else program.failure
