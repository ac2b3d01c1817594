"""Timing, and the lines of the table."""

import json
import subprocess
import tempfile
import time
import venv
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    """Seconds."""

    warm: float  #: the median of the calls after the first
    compile: float  #: what the first call took beyond that


def timed(call: Callable[[], Any], repeats: int = 5) -> Timing:
    """Time ``call`` until its results are ready."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    warm = float(np.median(times[1:]))
    return Timing(warm, max(times[0] - warm, 0))


def timed_over(call: Callable[..., Any], inputs: list[tuple[Any, ...]], repeats: int = 3) -> Timing:
    """The mean warm time over several data sets."""
    timings = [timed(lambda data=data: call(*data), repeats) for data in inputs]  # type: ignore[misc]
    return Timing(
        float(np.mean([timing.warm for timing in timings])),
        max(timing.compile for timing in timings),
    )


def line(
    case: str, ours: Timing, peer: float, target: float | None, notes: str = "", unit: str = "s"
) -> str:
    """One row of the table. The target is the most that ours over the peer's may be."""

    def shown(value: float) -> str:
        return f"{1e3 * value:.3g} ms" if unit == "s" and value < 1 else f"{value:.3g} {unit}"

    ratio = ours.warm / peer
    verdict = "" if target is None else f"{target:g}, {'met' if ratio <= target else '**missed**'}"
    compiling = f"{ours.compile:.1f} s" if ours.compile else ""
    cells = [case, shown(ours.warm), shown(peer), f"{ratio:.2g}", verdict, compiling, notes]
    return f"| {' | '.join(cells)} |"


def remark(case: str, notes: str) -> str:
    """A row without a ratio."""
    return f"| {case} | | | | | | {notes} |"


@dataclass(frozen=True)
class Context:
    """Where the real data and adelie are."""

    data: Path | None
    peer_env: Path

    def dataset(self, name: str) -> tuple[np.ndarray, np.ndarray] | None:
        """X and y, if the file is there."""
        if self.data is None or not (self.data / name).exists():
            return None
        arrays = np.load(self.data / name)
        return arrays["X"].astype(float), arrays["y"].astype(float)

    def adelie(self, case: str, inputs: list[tuple[Any, ...]]) -> float:
        """adelie's mean time. It needs NumPy below 2, so it runs in an environment of its own."""
        python = self.peer_env / "bin" / "python"
        if not python.exists():
            venv.create(self.peer_env, with_pip=True)
        if subprocess.run([python, "-c", "import adelie"], capture_output=True).returncode:
            subprocess.run(
                [python, "-m", "pip", "install", "--quiet", "adelie", "numpy<2"], check=True
            )
        with tempfile.TemporaryDirectory() as folder:
            X, y = map(np.stack, zip(*inputs, strict=True))
            np.savez(f"{folder}/data.npz", X=X, y=y)
            command = [
                python,
                Path(__file__).with_name("adelie_side.py"),
                case,
                f"{folder}/data.npz",
            ]
            return json.loads(subprocess.check_output(command).splitlines()[-1])
