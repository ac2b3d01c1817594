"""What a user waits for: the first ``select``, the next shape, the command line, classes and size."""

import functools
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxpmr as pmr
from benchmarks.measure import Context, Timing, line, timed

RELEASE = "ed96bfe"
_ROOT = Path(__file__).parents[1]
_FIRST = """
import numpy as np, jaxpmr as pmr
draws = np.random.default_rng(0)
X = draws.normal(size=(200, 10, 10))
pmr.select(X, X[:, 1, 2] + X[:, 3, 4] > draws.logistic(size=200), family="bernoulli")
"""
_WARM = """
import json, sys, time, numpy as np, jaxpmr as pmr
data, times = np.load(sys.argv[1]), []
X, y = data["X"], data["y"]
for _ in range(1 + int(sys.argv[2])):
    start = time.perf_counter()
    pmr.select(X, y, "bernoulli")
    times.append(time.perf_counter() - start)
print(json.dumps(float(np.median(times[1:]))))
"""


def _process(*arguments: str, **settings: str) -> float:
    """Seconds for one run of Python."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | settings
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, env=environment, capture_output=True)
    return time.perf_counter() - start


@functools.cache
def _importing() -> float:
    return float(np.median([_process("-c", "import jax") for _ in range(5)]))


def _in_the_release(X: np.ndarray, y: np.ndarray, repeats: int) -> float:
    """A warm select by the earlier release, which is taken from the repository's history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxpmr"], cwd=_ROOT)
        tarfile.open(fileobj=io.BytesIO(archive)).extractall(folder, filter="data")  # noqa: SIM115
        np.savez(f"{folder}/data.npz", X=X, y=y)
        command = [sys.executable, "-c", _WARM, "data.npz", str(repeats)]
        return json.loads(subprocess.check_output(command, cwd=folder).splitlines()[-1])


def first_select(context: Context) -> Iterator[str]:
    first = Timing(_process("-c", _FIRST), 0)
    yield line("First `select` in a new process, against `import jax`", first, _importing(), 5)
    with tempfile.TemporaryDirectory() as folder:
        X = np.random.default_rng(0).normal(size=(60, 3, 3))
        header = ",".join([f"{name}_{stage}" for name in "ABC" for stage in "123"] + ["result"])
        table = np.c_[X.reshape(60, -1), X[:, 0, 2] + 0.3 * X[::-1, 1, 1]]
        np.savetxt(f"{folder}/plant.csv", table, delimiter=",", header=header, comments="")
        command = ["-m", "jaxpmr", "select", f"{folder}/plant.csv", "--response", "result"]
        runs = [_process(*command, XDG_CACHE_HOME=folder, JAXPMR_CACHE="") for _ in range(3)]
    yield line(
        "A second run of the command line, against `import jax`",
        Timing(min(runs[1:]), 0),
        _importing(),
        2.5,
    )


def dryer(context: Context) -> Iterator[str]:
    X, y, *_ = pmr.datasets.load_dryer()
    earlier = _in_the_release(X, y, 5)
    ours = timed(lambda: pmr.select(X, y, "bernoulli"), 2)
    yield line(f"A warm `select` on the dryer, against {RELEASE}", ours, earlier, 1.5)
    rough = timed(lambda: pmr.select(X, y, "bernoulli", precision=0.05), 3)
    yield line("The same with `precision=0.05`", rough._replace(compile=0), earlier, None)
    start = time.perf_counter()
    pmr.select(X[1:, 1:], y[1:], "bernoulli", precision=0.05)
    first = Timing(time.perf_counter() - start, 0)
    yield line(
        "Its first call with a sample and a row fewer, against that", first, rough.warm, None
    )


def classes(context: Context) -> Iterator[str]:
    from sklearn.datasets import load_digits
    from sklearn.linear_model import LogisticRegressionCV
    from sklearn.preprocessing import scale

    digits = load_digits()
    for name, data in {
        "robot_lp1": context.dataset("robot_lp1.npz"),
        "digits": (digits.images, digits.target),
    }.items():
        if data is None:
            continue
        X, y = data
        with warnings.catch_warnings(action="ignore"):
            ours = timed(lambda X=X, y=y: pmr.select(X, y, "multinomial"), 1)
            peer, start = (
                LogisticRegressionCV(l1_ratios=[1], solver="saga", scoring="neg_log_loss"),
                time.perf_counter(),
            )
            peer.fit(scale(X.reshape(len(X), -1)), y)
        case = f"A warm `select` on {name}, against L1 `LogisticRegressionCV`"
        yield line(
            case, ours, time.perf_counter() - start, 1, "saga, with its default limit of 100 passes"
        )


def many_samples(context: Context) -> Iterator[str]:
    draws, coef = np.random.default_rng(0), np.zeros((40, 30))
    coef[:10, :10] = pmr.studies.paper_coef()
    X = draws.normal(size=(20_000, 40, 30))
    y = 1.0 * (np.tensordot(X, coef) > draws.logistic(size=len(X)))
    ours = timed(lambda: pmr.select(X, y, "bernoulli"), 1)
    yield line(
        f"A warm `select` at 20,000 x 40 x 30, against {RELEASE}",
        ours,
        _in_the_release(X, y, 1),
        1 / 3,
    )
    tenth = timed(lambda: pmr.select(X[:2000], y[:2000], "bernoulli"), 1)
    yield line("The same against a tenth of the samples", ours._replace(compile=0), tenth.warm, 10)
