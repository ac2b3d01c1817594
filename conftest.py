"""Settings for the whole test run, doctests included. They must precede the import of JAX."""

import os
import re
import signal
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

# The tests are small, so nearly all of their time is compilation: make it quick, and share it.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
_FLAGS = ["--xla_cpu_parallel_codegen_split_count=1", "--xla_llvm_disable_expensive_passes=true"]
if version("jaxlib").startswith("0.10."):
    _FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_experimental_ynn_fusion_type="]
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
_CACHE = tempfile.TemporaryDirectory(prefix="jaxpmr-tests-")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", _CACHE.name)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# A shell's background job ignores Ctrl-C, and some tests send one.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser: Any) -> None:
    parser.addoption("--slow", action="store_true", help="also run the tests in tests/slow.txt")


def pytest_collection_modifyitems(config: Any, items: list[Any]) -> None:
    if config.getoption("--slow"):
        return
    lines = (Path(__file__).parent / "tests/slow.txt").read_text().splitlines()
    slow = re.compile("|".join(line for line in lines if line and not line.startswith("#")))
    config.hook.pytest_deselected(items=[item for item in items if slow.search(item.nodeid)])
    items[:] = [item for item in items if not slow.search(item.nodeid)]
